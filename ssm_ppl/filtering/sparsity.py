"""Products with a transition that is mostly zeros, in O(K²) in place of O(K³).

Trends, seasons and companion forms are a few bands, with here and there a full row or column.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce
from operator import add
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ssm_ppl.filtering.linalg import computed_once

# With fewer states a dense product is as fast. A row or column with more entries counts as full.
FEWEST_STATES, MOST_IN_BANDS = 10, 3

Places = tuple[tuple[int, int], ...]


@jax.tree_util.register_static
@dataclass(frozen=True)
class Pattern:
    """Where a matrix may be other than zero, and which of those entries may be differentiated."""

    size: int
    filled: Places
    free: Places = ()

    @classmethod
    def of(cls, filled: np.ndarray, free: np.ndarray | None = None) -> "Pattern":
        def places(mask: np.ndarray) -> Places:
            return tuple((row, column) for row, column in np.argwhere(mask).tolist())

        return cls(len(filled), places(filled), () if free is None else places(free))

    def mask(self) -> np.ndarray:
        mask = np.zeros((self.size, self.size), bool)
        mask[indices(self.filled)] = True
        return mask

    def corner(self, size: int) -> "Pattern":
        """That of the first diagonal block."""
        inside = (tuple(x for x in own if max(x) < size) for own in (self.filled, self.free))
        return Pattern(size, *inside)


def indices(places: Places) -> tuple[np.ndarray, np.ndarray]:
    rows, columns = np.array(places, int).reshape(-1, 2).T
    return rows, columns


class _Terms(NamedTuple):
    rows: np.ndarray
    columns: np.ndarray
    offsets: np.ndarray  # of the bands that hold the rest


def _terms(mask: np.ndarray) -> _Terms:
    is_row, is_column = mask.sum(1) > MOST_IN_BANDS, mask.sum(0) > MOST_IN_BANDS
    rows, columns = np.nonzero(mask & ~is_row[:, None] & ~is_column)
    return _Terms(np.flatnonzero(is_row), np.flatnonzero(is_column), np.unique(columns - rows))


def is_sparse(mask: np.ndarray) -> bool:
    return len(mask) >= FEWEST_STATES and 0 < sum(map(len, _terms(mask))) <= len(mask) / 2


def multiplier(matrix: Array, mask: np.ndarray) -> Callable[[Array], Array]:
    """X ↦ matrix @ X, for a matrix that is zero outside the mask."""
    (rows, columns, offsets), size = _terms(mask), len(mask)
    places = np.arange(size)
    outside_rows = jnp.where(np.isin(places, rows)[:, None], 0, matrix)
    banded = jnp.where(np.isin(places, columns), 0, outside_rows)

    def band(entries: Array, offset: int, X: Array) -> Array:
        return entries * jax.lax.pad(X, jnp.zeros((), X.dtype), [(-offset, offset, 0), (0, 0, 0)])

    def column(entries: Array, index: int, X: Array) -> Array:
        return entries * X[index]

    def row(entries: Array, index: int, X: Array) -> Array:
        return jnp.where((places == index)[:, None], computed_once((entries * X).sum(0)), 0)

    terms: list[Any] = [partial(row, matrix[i, :, None], i) for i in rows.tolist()]
    terms += [partial(column, outside_rows[:, j, None], j) for j in columns.tolist()]
    for offset in offsets.tolist():
        entries = jnp.pad(jnp.diagonal(banded, offset), (max(-offset, 0), max(offset, 0)))
        terms.append(partial(band, entries[:, None], offset))

    def multiply(X: Array) -> Array:
        X = computed_once(X)
        return reduce(add, (term(X) for term in terms))

    return multiply
