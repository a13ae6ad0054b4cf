"""A way round a deadlock in the CPU's linear algebra of jaxlib 0.10, the last for Python 3.11.

There, a call to LAPACK with a large stack of matrices hands parts of the stack to XLA's threads,
and waits for them on one of those threads. Once every thread waits so, as under one chain for each
core, the process hangs for good. A small stack is not handed on, so large ones are cut up here.
"""

import warnings
from collections.abc import Callable
from functools import partial
from math import prod
from typing import Any

import jax
import numpy as np

FIXED_IN = (0, 11, 2)
# jaxlib keeps a stack on one thread if it reckons on fewer operations than this.
MOST_WORK = 200_000
# Bounds on its reckoning for one matrix, in rows × columns × the order of the factorization.
COSTS = {
    "cholesky": 1,
    "lu": 1,
    "triangular_solve": 1,
    "geqrf": 4,
    "householder_product": 4,
    "eig": 32,
    "eigh": 32,
    "svd": 32,
}


def prevent_deadlock() -> None:
    """This holds for the whole process, since a model's code is also compiled by its user."""
    if jax.__version_info__ >= FIXED_IN:
        return
    try:
        from jax._src.interpreters import mlir
        from jax._src.lax import linalg

        for name, cost in COSTS.items():
            primitive = getattr(linalg, f"{name}_p")
            whole = mlir._platform_specific_lowerings["cpu"][primitive].rule
            rule = partial(_lower, mlir.lower_fun, primitive, whole, cost)
            mlir.register_lowering(primitive, rule, platform="cpu")
    except (ImportError, AttributeError, KeyError) as error:
        warnings.warn(
            f"JAX {jax.__version__} can hang in linear algebra on several threads, and ssm-ppl "
            f"could not guard against that ({error!r}). Upgrade to JAX "
            f"{'.'.join(map(str, FIXED_IN))} or later.",
            RuntimeWarning,
            stacklevel=2,
        )


def _lower(
    lower_fun: Callable,
    primitive: Any,
    whole: Callable,
    cost: int,
    context: Any,
    *operands: Any,
    **params: Any,
) -> Any:
    types = context.avals_in
    # Shapes that are symbolic, or explicitly split over devices, cannot be cut up.
    if any(any(x.sharding.spec) or not all(isinstance(n, int) for n in x.shape) for x in types):
        return whole(context, *operands, **params)
    stack, order = types[0].shape[:-2], min(types[0].shape[-2:])
    work = cost * order * max(x.size for x in types) * (3 if np.iscomplexobj(types[0]) else 1)
    if work < MOST_WORK or prod(stack) == 1:
        return whole(context, *operands, **params)

    def in_parts(*arrays: Any) -> Any:
        results = jax.lax.map(
            lambda one: primitive.bind(*one, **params),
            [x.reshape(-1, *x.shape[len(stack) :]) for x in arrays],
            batch_size=max(1, (MOST_WORK - 1) * prod(stack) // work),
        )
        return jax.tree.map(lambda x: x.reshape(*stack, *x.shape[1:]), results)

    return lower_fun(in_parts, primitive.multiple_results)(context, *operands)
