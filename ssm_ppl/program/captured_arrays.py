"""The arrays and distributions that a model closes over, and what float32 may have left in them.

`fit` works in float64 inside a process that may otherwise use float32, with the same objects.
"""

import gc
from collections.abc import Callable, Iterator
from types import CodeType, FunctionType, ModuleType
from typing import Any

import jax
import numpy as np
from numpyro.distributions import Distribution

from ssm_ppl.compat.jax import has_stale_precision, known_numbers
from ssm_ppl.compat.numpyro import fill_lazy_properties

MOST_OBJECTS = 5000
_LIBRARIES = ("jax", "numpy", "numpyro", "pandas", "scipy", "ssm_ppl", "xarray")


def settle_captured_arrays(model: Callable) -> None:
    """Make what the model holds read the same now and later, in the present precision."""
    held = list(_reachable(model))
    arrays = [x for x in held if type(x) is np.ndarray]
    if any(map(has_stale_precision, arrays)):
        jax.clear_caches()
        gc.collect()
    if any(map(has_stale_precision, arrays)):
        raise ValueError(
            "The model closes over a NumPy array that JAX still holds in another precision. Call "
            "numpyro.enable_x64() at the start of the program, or give the model a copy of it."
        )
    with known_numbers():
        for distribution in (x for x in held if isinstance(x, Distribution)):
            fill_lazy_properties(distribution)


def _reachable(model: Callable) -> Iterator[Any]:
    """Nearest first, through closures, defaults, containers, attributes and the globals named."""
    queue: list[Any] = [model]
    seen = {id(model)}
    for value in queue:
        yield value
        for child in _children(value)[: MOST_OBJECTS - len(queue)]:
            if id(child) not in seen and not isinstance(child, str | int | float):
                seen.add(id(child))
                queue.append(child)


def _children(value: Any) -> list[Any]:
    if isinstance(value, ModuleType | type | CodeType | jax.Array):
        return []
    if not isinstance(value, FunctionType):
        return gc.get_referents(value)
    own = [value.__closure__, value.__defaults__, value.__kwdefaults__]
    if str(value.__module__).partition(".")[0] in _LIBRARIES:
        return own
    return own + [value.__globals__.get(name) for name in _names(value.__code__)]


def _names(code: CodeType) -> list[str]:
    inner = (x for x in code.co_consts if isinstance(x, CodeType))
    return [*code.co_names, *(name for x in inner for name in _names(x))]
