"""Compute a few entries of a traced function, at a cost that does not grow with the path's length.

A table has a row for each step, with the numbers of the entries that are wanted there. Going back
through the graph, each table becomes one for each operand, until only constants and the path are
left.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ssm_ppl.compat.graphs import Node, evaluate, in_order
from ssm_ppl.tracing.reach import Reach
from ssm_ppl.tracing.updates import take_rows
from ssm_ppl.tracing.wiring import ABSENT, Link, Wiring

Demand = tuple[Node, int]  # a node, and the number of a table


def by_step(array: Any, table: np.ndarray) -> Callable[[Array], Array]:
    """The row of `take_rows` at a step."""
    if (shared := _shared_row(table)) is not None:
        row = take_rows(array, shared)
        return lambda step: row
    rows = take_rows(array, table)
    return lambda step: rows[step]


def _shared_row(table: np.ndarray) -> np.ndarray | None:
    row = table.max(0)
    return row if ((table == row) | (table == ABSENT)).all() else None


def _look_up(numbers: np.ndarray, table: np.ndarray) -> np.ndarray:
    is_absent = (table == ABSENT).reshape(table.shape + (1,) * (numbers.ndim - 1))
    return np.where(is_absent, ABSENT, numbers[table]).reshape(len(table), -1)


def _of_known(numbers: np.ndarray, table: np.ndarray) -> Callable[[Array], Any]:
    """For numbers that are not negative."""
    found = _look_up(numbers, table)
    if (shared := _shared_row(found)) is not None:
        return lambda step: np.maximum(shared, 0)
    return lambda step: jnp.asarray(np.maximum(found, 0))[step]


class Slice:
    """`slice(step, window)` gives that step's row of each wanted table.

    `positions` turns a table of the input's entries into one of places in the window. Constants
    are computed now, so make it outside any loop that calls it.
    """

    def __init__(
        self,
        reach: Reach,
        wanted: Sequence[tuple[Node, np.ndarray]],
        positions: Callable[[np.ndarray], np.ndarray],
    ) -> None:
        self._tables: list[np.ndarray] = []
        self._numbers: dict[tuple, int] = {}
        self._demands: dict[Node, dict[int, None]] = defaultdict(dict)
        self._constants: dict[Node, Any] = {}
        self._steps: list[tuple[Demand, Callable, list[Demand]]] = []
        self._wanted = [self._demand(node, self._number(table)) for node, table in wanted]
        nodes = in_order([x for x, _ in wanted], lambda x: (y.operand for y in reach.links(x)))
        for node in reversed(nodes):
            for number in self._demands[node]:
                table, needs = self._tables[number], []
                if node is reach.source:
                    run = partial(_from_window, _of_places(positions(table)), table != ABSENT)
                elif not node.varies:
                    run = partial(_from_constant, by_step(self._value(node), table))
                else:
                    wiring: Any = reach.wiring(node)
                    needs = [self._through(link, number) for link in wiring.links]
                    run = partial(_combined, wiring, table.shape[1], self._pick(wiring, table))
                self._steps.append(((node, number), run, needs))

    def __call__(self, step: Array, window: Array) -> list[Array]:
        found: dict[Demand, Array] = {}
        for demand, run, needs in reversed(self._steps):
            found[demand] = run(step, window, *(found[x] for x in needs))
        return [found[demand] for demand in self._wanted]

    def _number(self, table: np.ndarray) -> int:
        key = table.shape, table.astype(np.int32).tobytes()
        if key not in self._numbers:
            self._numbers[key] = len(self._tables)
            self._tables.append(table)
        return self._numbers[key]

    def _demand(self, node: Node, number: int) -> Demand:
        self._demands[node][number] = None
        return node, number

    def _through(self, link: Link, number: int) -> Demand:
        table = self._tables[number]
        for numbers in (x for x in (link.group, link.members) if x is not None):
            table = _look_up(numbers, table)
        is_same = table is self._tables[number]
        return self._demand(link.operand, number if is_same else self._number(table))

    def _value(self, node: Node) -> Any:
        return evaluate([node], self._constants)[0]

    def _pick(self, wiring: Wiring, table: np.ndarray) -> Callable | None:
        if isinstance(wiring.pick, Node):
            return by_step(self._value(wiring.pick), table)
        return None if wiring.pick is None else _of_known(wiring.pick, table)


def _of_places(places: np.ndarray) -> Callable[[Array], Any]:
    return _of_known(np.arange(places.max(initial=0) + 1), places)


def _from_window(places: Callable, is_present: np.ndarray, step: Array, window: Array) -> Array:
    own = places(step)
    found = take_rows(window, own) if isinstance(own, np.ndarray) else window[own]
    if is_present.all():
        return found
    # What is computed from an absent entry is arbitrary, and its slope may be NaN.
    return jnp.where(jnp.asarray(is_present)[step], found, jax.lax.stop_gradient(found))


def _from_constant(row: Callable, step: Array, window: Array) -> Array:
    return row(step)


def _combined(
    wiring: Wiring, width: int, pick: Callable | None, step: Array, window: Array, *entries: Array
) -> Array:
    blocks = (
        x if link.members is None else x.reshape(width, *link.members.shape[1:])
        for link, x in zip(wiring.links, entries, strict=True)
    )
    return wiring.combine(*blocks, **({} if pick is None else {"pick": pick(step)}))
