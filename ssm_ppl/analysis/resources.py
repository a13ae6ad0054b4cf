"""The precision that a fit works in, and the memory that it may ask for."""

import functools
import os
from collections.abc import Callable
from pathlib import Path
from typing import ParamSpec, TypeVar

import jax

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def in_float64(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    @functools.wraps(function)
    def wrapped(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with jax.enable_x64(True):
            return function(*args, **kwargs)

    return wrapped


def memory_limit() -> float:
    """Bytes of memory in this machine, or in this container if that is less."""
    limit = float("inf")
    if hasattr(os, "sysconf"):
        limit = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        file = Path("/sys/fs/cgroup") / name
        if os.access(file, os.R_OK) and (text := file.read_text().strip()).isdigit():
            limit = min(limit, int(text))
    return limit


def require_memory(num_floats: float, what: str, remedy: str) -> None:
    size, limit = 8 * num_floats, memory_limit()
    if size > 0.75 * limit:
        raise MemoryError(
            f"{what} would take {size / 1e9:,.1f} GB, and this machine has {limit / 1e9:,.1f} GB. "
            f"{remedy}"
        )
