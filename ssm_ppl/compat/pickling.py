"""Pickle what `pickle` alone would refuse or round: closures, and JAX's float64 arrays."""

import functools
import pickle
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import jax


def pack(value: Any, what: str) -> bytes:
    """With cloudpickle, if that is installed, which also takes lambdas and local functions."""
    with suppress(Exception):  # `pickle` copies no function's globals, so it may still succeed
        import cloudpickle

        return cloudpickle.dumps(value)
    try:
        return pickle.dumps(value)
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        raise pickle.PicklingError(
            f"{what} cannot be pickled: {error}. Define its functions at the top level of a "
            "module; lambdas and local functions need cloudpickle to be installed. Fit.save and "
            "copy.deepcopy work with any model."
        ) from error


def unpack(packed: bytes) -> Any:
    """JAX would round its arrays to the precision of the process that reads them."""
    with jax.enable_x64(True):
        return pickle.loads(packed)


class Remakable:
    """A closure that is pickled as the call that made it. Otherwise it acts as the function."""

    def __init__(self, function: Callable, remake: Callable[[], "Remakable"]) -> None:
        functools.update_wrapper(self, function)
        self._function, self._remake = function, remake

    def __call__(self, /, *args: Any, **kwargs: Any) -> Any:
        return self._function(*args, **kwargs)

    def __repr__(self) -> str:
        return repr(self._function)

    def __reduce__(self) -> tuple:
        return _remade, (pack(self._remake, f"The model {self._function.__name__}"),)

    def __copy__(self) -> "Remakable":
        return self

    def __deepcopy__(self, memo: dict) -> "Remakable":
        return self


def _remade(packed: bytes) -> Remakable:
    return unpack(packed)()
