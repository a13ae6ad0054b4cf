"""A primitive that runs in float64 within a float32 program. It is imported on first use."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir


def call(function: Callable[..., Any], arguments: tuple) -> Any:
    leaves, structure = jax.tree.flatten(arguments)
    results = []

    @jax.jit
    def flat(*leaves: Any) -> list[Any]:
        result = function(*jax.tree.unflatten(structure, _cast(leaves, jnp.float64)))
        results.append(jax.tree.structure(result))
        return _cast(jax.tree.leaves(result), jnp.float32)

    outputs = _call.bind(*leaves, function=flat)
    return jax.tree.unflatten(results[0], outputs)


def _cast(leaves: Sequence[Any], dtype: Any) -> list[Any]:
    return [x.astype(dtype) if jnp.issubdtype(x.dtype, jnp.floating) else x for x in leaves]


def _run(*operands: Any, function: Callable) -> list[Any]:
    with jax.enable_x64(True):
        return function(*operands)


def _shapes(*operands: Any, function: Callable) -> list[Any]:
    with jax.enable_x64(True):
        return jax.make_jaxpr(function)(*operands).out_avals


def _lower(context: Any, *operands: Any, function: Callable) -> Any:
    with jax.enable_x64(True):
        return mlir.lower_fun(function, multiple_results=True)(context, *operands)


def _batch(operands: Any, axes: Any, *, function: Callable) -> tuple[list[Any], list[int]]:
    outputs = _call.bind(*operands, function=jax.vmap(function, tuple(axes)))
    return outputs, [0] * len(outputs)


def _varying(function: Callable, operands: Sequence[Any], places: list[int], *values: Any) -> Any:
    """The function with other values at some places."""
    changed = dict(zip(places, values, strict=True))
    return function(*(changed.get(i, x) for i, x in enumerate(operands)))


def _jvp(primals: Any, tangents: Any, *, function: Callable) -> tuple[list[Any], list[Any]]:
    places, count = [i for i, x in enumerate(tangents) if type(x) is not ad.Zero], len(primals)

    def push(*operands: Any) -> list[Any]:
        moved = partial(_varying, function, operands[:count], places)
        return jax.jvp(moved, tuple(operands[i] for i in places), operands[count:])[1]

    slopes = _call.bind(*primals, *(tangents[i] for i in places), function=push)
    return _call.bind(*primals, function=function), slopes


def _transpose(cotangents: Any, *operands: Any, function: Callable) -> list[Any]:
    places, count = [i for i, x in enumerate(operands) if ad.is_undefined_primal(x)], len(operands)

    def pull(*operands: Any) -> list[Any]:
        moved = partial(_varying, function, operands[:count], places)
        return list(jax.vjp(moved, *(operands[i] for i in places))[1](list(operands[count:])))

    at = [ad.zeros_like_aval(x.aval) if i in places else x for i, x in enumerate(operands)]
    pulled = _call.bind(*at, *map(ad.instantiate_zeros, cotangents), function=pull)
    return [pulled[places.index(i)] if i in places else None for i in range(count)]


_call = Primitive("in_float64")
_call.multiple_results = True
_call.def_impl(_run)
_call.def_abstract_eval(_shapes)
mlir.register_lowering(_call, _lower)
batching.primitive_batchers[_call] = _batch
ad.primitive_jvps[_call] = _jvp
ad.primitive_transposes[_call] = _transpose
