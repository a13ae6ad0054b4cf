"""A traced log density of a path, as one term for each step that reads a short window of it."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ssm_ppl.compat.graphs import Node, evaluate, in_order
from ssm_ppl.tracing.reach import FARTHEST, Reach
from ssm_ppl.tracing.slicing import Slice, by_step
from ssm_ppl.tracing.updates import take_rows
from ssm_ppl.tracing.wiring import ABSENT


class Window(NamedTuple):
    """Step s holds (z[s], z[s-1], ...) and the terms of the data's row s - lead."""

    lead: int = 0
    length: int = 1

    def joined(self, other: "Window") -> "Window":
        lead = max(self.lead, other.lead)
        return Window(lead, lead + max(self.length - self.lead, other.length - other.lead))

    def around(self, states: Array) -> Array:
        """From (..., T, K) to (..., T + lead, length × K). The path's ends are repeated."""
        num_steps = states.shape[-2]
        widths = [(0, 0)] * (states.ndim - 2) + [(self.length - 1, self.lead), (0, 0)]
        padded = jnp.pad(states, widths, mode="edge")
        lags = (padded[..., x : x + num_steps + self.lead, :] for x in range(self.length))
        return jnp.concatenate(list(lags)[::-1], -1)

    def states(self, windows: Array) -> Array:
        """By row of the data, its own state as the step that holds that row has it."""
        size = windows.shape[-1] // self.length
        return windows[..., self.lead :, self.lead * size : (self.lead + 1) * size]

    def by_row(self, function: Callable[[Array], Any], windows: Array) -> Any:
        """A function from paths to arrays by (sequence, row), with each row at its own window.

        Rows that lie a window's length apart read different steps, so one path serves them all.
        """
        if self.length == 1:
            return function(windows)
        rows = np.arange(windows.shape[1] - self.lead)
        lagged, found = windows.reshape(*windows.shape[:2], self.length, -1), None
        for turn in range(self.length):
            lags = (turn + self.lead - rows) % self.length
            lags = np.where(
                (rows + lags < self.lead) | (rows + lags >= windows.shape[1]), self.lead, lags
            )
            new = function(lagged[:, rows + lags, lags])

            def merge(new: Array, old: Array, turn: int = turn) -> Array:
                is_own = rows % self.length == turn
                return jnp.where(is_own.reshape(-1, *[1] * (new.ndim - 2)), new, old)

            found = new if found is None else jax.tree.map(merge, new, found)
        return found


class _Part(NamedTuple):
    node: Node
    rows: np.ndarray  # of each entry, counted through all sequences
    weights: Any = None


class StepTerms:
    """The sum of the arrays that a function of paths returns.

    `rows` gives, for each of those arrays, the row of the data that each entry belongs to. Without
    it an entry belongs to the last step that it reads. The function must be `is_local`.
    """

    def __init__(self, reach: Reach, rows: Sequence[np.ndarray | None]) -> None:
        self.reach, self.remainder = reach, jnp.zeros(())
        self.count = reach.source.size // reach.num_states // reach.num_steps
        self._constants: dict[Node, Any] = {}
        for node in in_order(reach.results, lambda x: x.operands if x.varies else ()):
            if not node.varies:  # computed now, so that no loop repeats it
                evaluate([node], self._constants)
        self._parts = [x for y in zip(reach.results, rows, strict=True) for x in self._split(*y)]
        self.window = Window()
        for part in self._parts:
            self.window = self.window.joined(self._window_of(part))

    def _split(self, result: Node, rows: np.ndarray | None) -> list[_Part]:
        reach = self.reach
        if rows is not None and reach.is_local(result):
            first, last = reach.span(result)
            is_near = (rows - first <= FARTHEST) & (last - rows <= FARTHEST)
            is_near &= last // reach.num_steps == rows // reach.num_steps
            if (is_near | (last == ABSENT)).all():
                return [_Part(result, rows)]
        terms: Any = reach.local_terms(result)
        rows_of = [np.maximum(reach.span(x).last, 0) for x in terms]
        if terms == [result]:
            return [_Part(result, rows_of[0])]

        def total(values: list[Array]) -> Array:
            known = self._constants | dict(zip(terms, values, strict=True))
            return evaluate([result], known)[0].sum()

        rest, weights = jax.value_and_grad(total)([jnp.zeros(x.shape, x.dtype) for x in terms])
        self.remainder += rest
        return list(map(_Part, terms, rows_of, weights))

    def _window_of(self, part: _Part) -> Window:
        first, last = self.reach.span(part.node)
        reads = last != ABSENT
        lead, lag = (int(x[reads].max(initial=0)) for x in (last - part.rows, part.rows - first))
        return Window(lead, lead + lag + 1)

    @cached_property
    def _tables(self) -> list[np.ndarray]:
        return [_table(part.rows, self.count * self.reach.num_steps) for part in self._parts]

    def by_row(self, paths: Array) -> Array:
        """From (sequence, time, state) to (sequence, row). It is differentiable."""
        known = self._constants | {self.reach.source: paths.reshape(self.reach.source.shape)}
        values, total = evaluate([x.node for x in self._parts], known), jnp.zeros(paths.shape[:2])
        for part, table, value in zip(self._parts, self._tables, values, strict=True):
            rows = take_rows(value if part.weights is None else part.weights * value, table)
            total += _row_sums(rows, table != ABSENT).reshape(total.shape)
        return total

    def one_row(self, window: Window) -> Callable[[Array, Array, Array], Array]:
        """`term(sequence, row, window)`. Make it outside any loop that calls it."""
        size, num_steps = self.reach.num_states, self.reach.num_steps

        def positions(table: np.ndarray) -> np.ndarray:
            lags = np.arange(len(table))[:, None] + window.lead - table // size
            return np.where(table == ABSENT, ABSENT, lags * size + table % size)

        pairs = list(zip(self._parts, self._tables, strict=True))
        entries = Slice(self.reach, [(part.node, table) for part, table in pairs], positions)
        weights = [x.weights is not None and by_step(x.weights, table) for x, table in pairs]

        def term(sequence: Array, row: Array, states: Array) -> Array:
            step, total = sequence * num_steps + row, jnp.zeros(())
            for found, weight, table in zip(
                entries(step, states), weights, self._tables, strict=True
            ):
                is_present = (table != ABSENT).all() or jnp.asarray(table != ABSENT)[step]
                total += _row_sums(weight(step) * found if weight else found, is_present)
            return total

        return term


def is_local(reach: Reach) -> bool:
    """Whether every result is a sum of terms that each read a few neighbouring steps."""
    return all(reach.local_terms(result) is not None for result in reach.results)


def _table(rows: np.ndarray, count: int) -> np.ndarray:
    """The numbers of each row's entries."""
    order, sizes = np.argsort(rows, kind="stable"), np.bincount(rows, minlength=count)
    table = np.full((count, int(sizes.max(initial=1))), ABSENT, np.int32)
    table[np.arange(table.shape[1]) < sizes[:, None]] = order
    return table


def _row_sums(entries: Array, is_present: Any) -> Array:
    is_whole = isinstance(is_present, np.ndarray | np.bool_) and is_present.all()
    entries = entries if is_whole else jnp.where(is_present, entries, 0)
    return entries[..., 0] if entries.shape[-1] == 1 else entries.sum(-1)
