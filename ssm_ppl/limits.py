"""The limits of size, past which a request is refused before it makes any large array."""

import os
from pathlib import Path
from typing import Any

from ssm_ppl.validation import require_count

# A filter's step costs the cube of the states. The same bound holds for regimes, lags and bins.
MOST_STATES = 2500
# Of an impulse response, each of whose steps is a turn of a loop in Python.
MOST_RESPONSE_STEPS = 10_000_000
# Merely reading a model holds at least this many matrices of its states' size.
MODEL_MATRICES = 4


def require_size(count: int, what: str, remedy: str, most: int = MOST_STATES) -> None:
    """`what` has `{}` in the place of the count."""
    if count > most:
        fact = f"{count:,}".join(what.rsplit("{}", 1))
        raise ValueError(f"{fact}, and the limit is {most:,}. {remedy}")


def require_dimension(name: str, value: Any, least: int = 1) -> None:
    """An option that counts states, regimes, lags or the like."""
    require_count(name, value, least)
    require_size(value, f"{name} is {{}}", "Lower it.")


def require_matrices(size: int, owner: str, remedy: str) -> None:
    what = f"The matrices of the {size:,} states of {owner}"
    require_memory(MODEL_MATRICES * int(size) ** 2, what, remedy)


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
            f"{what} would take at least {size / 1e9:,.1f} GB, and this machine has "
            f"{limit / 1e9:,.1f} GB. "
            f"{remedy}"
        )
