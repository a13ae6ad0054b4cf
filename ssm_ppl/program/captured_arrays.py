"""What a model closes over, and what JAX remembers of that from earlier use.

`fit` works in float64 inside a process that may otherwise use float32, with the same objects. And
JAX traces the body of a loop or a jitted helper only once, whatever globals that reads.
"""

import gc
import sys
from collections.abc import Callable, Iterator
from types import CodeType, FunctionType, ModuleType
from typing import Any

import jax
import numpy as np
from numpyro.distributions import Distribution

from ssm_ppl.compat.jax import forget_traces, has_stale_precision, known_numbers
from ssm_ppl.compat.numpyro import fill_lazy_properties

MOST_OBJECTS = 5000
_LIBRARIES = ("jax", "numpy", "numpyro", "pandas", "scipy", "ssm_ppl", "xarray")


def settle_captured_arrays(model: Callable) -> None:
    """Make what the model holds read the same now and later, in the present precision."""
    held = list(_reachable(model))
    forget_traces([x for x in held if callable(x) and not _is_library_code(x)])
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


def _is_library_code(value: Any) -> bool:
    module = str(getattr(value, "__module__", "")).partition(".")[0]
    return isinstance(value, type) or module in _LIBRARIES


def _is_users_module(module: Any) -> bool:
    if not isinstance(module, ModuleType):
        return False
    package, file = module.__name__.partition(".")[0], str(vars(module).get("__file__"))
    is_known = package in _LIBRARIES or package in sys.stdlib_module_names
    return not (is_known or "site-packages" in file or "dist-packages" in file)


def _children(value: Any) -> list[Any]:
    if isinstance(value, type) and _is_users_module(sys.modules.get(value.__module__)):
        return [*vars(value).values(), *value.__bases__]
    if isinstance(value, ModuleType | type | CodeType | jax.Array):
        return []
    if not isinstance(value, FunctionType):
        return gc.get_referents(value)
    own = [value.__closure__, value.__defaults__, value.__kwdefaults__]
    if _is_library_code(value):
        return own
    return own + _named(value.__globals__, _names(value.__code__))


def _named(namespace: dict[str, Any], names: list[str]) -> list[Any]:
    """What the names may stand for: there, and as attributes of the user's modules among those."""
    found = [namespace[name] for name in names if name in namespace]
    seen = set[int]()
    for value in found:
        if _is_users_module(value) and id(value) not in seen:
            seen.add(id(value))
            found += [vars(value)[name] for name in names if name in vars(value)]
    return found


def _names(code: CodeType) -> list[str]:
    inner = (x for x in code.co_consts if isinstance(x, CodeType))
    return [*code.co_names, *(name for x in inner for name in _names(x))]
