"""Checks on plain options, and the one way to warn, shared by every layer."""

import inspect
import os
import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Integral, Real
from typing import Any

import numpy as np


def require_count(name: str, value: Any, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be an integer of at least {least}, but is {value!r}.")


def require_positive(name: str, value: Any, allow_zero: bool = False) -> None:
    if not isinstance(value, Real) or not (float(value) > 0 or (allow_zero and value == 0)):
        kind = "non-negative" if allow_zero else "positive"
        raise ValueError(f"{name} must be a {kind} number, but is {value!r}.")


def require_probability(name: str, value: Any) -> None:
    if not (isinstance(value, Real) and 0 < float(value) < 1):
        raise ValueError(f"{name} must lie between 0 and 1, but is {value!r}.")


def require_choice(name: str, value: Any, choices: Collection[Any]) -> None:
    if value not in list(choices):
        raise ValueError(
            f"{name} must be one of {', '.join(map(repr, choices))}, but is {value!r}."
        )


def first_index(mask: Any) -> tuple[int, ...]:
    return tuple(int(i) for i in np.argwhere(mask)[0])


class BadCell(ValueError):
    """A value of the data that a model cannot take. A fit adds the labels of its cell."""

    cell: tuple[int, ...]
    value: float
    remedy: str


def refuse_cells(y: np.ndarray, bad: np.ndarray, remedy: str) -> None:
    if bad.any():
        cell = first_index(bad)
        error = BadCell(f"y holds {y[cell]:g} at {cell}. {remedy}")
        error.cell, error.value, error.remedy = cell, y[cell], remedy
        raise error


class FitWarning(UserWarning):
    """A result that should not be trusted as it stands."""


_PACKAGE = os.path.dirname(__file__) + os.sep
_collected: ContextVar[list[str] | None] = ContextVar("collected warnings", default=None)


def warn(message: str) -> None:
    """A `FitWarning`, at the line outside this package that led to it."""
    if (collected := _collected.get()) is not None:
        collected.append(message)
        return
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, FitWarning, stacklevel=level)


@contextmanager
def collect_warnings() -> Iterator[list[str]]:
    """Keep this thread's `FitWarning`s in a list. `warnings.catch_warnings` would affect all."""
    token = _collected.set(collected := list[str]())
    try:
        yield collected
    finally:
        _collected.reset(token)
