"""Write an update such as `x.at[1:].add(...)` as a choice between arrays.

That gives it a wiring. It also keeps XLA from doing it in place, which on a CPU can overwrite
entries that the update has yet to read, if they are of the same array.
"""

from collections.abc import Callable
from operator import add, mul
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ssm_ppl.compat.graphs import Node, graph_on
from ssm_ppl.tracing.wiring import ABSENT, known_value

_UPDATES: dict[str, Callable] = {
    "scatter": lambda old, new: new,
    "dynamic_update_slice": lambda old, new: new,
    "scatter-add": add,
    "scatter-mul": mul,
}


def take_rows(array: Any, table: np.ndarray) -> Array:
    """The entries in the table, by a slice where that will do. Absent ones are arbitrary."""
    flat, wanted = jnp.ravel(array), table.ravel()
    places = np.flatnonzero(wanted != ABSENT)
    if len(places) and len(shifts := np.unique(wanted[places] - places)) == 1:
        shift = int(shifts[0])
        ends = max(-shift, 0), max(shift + len(wanted) - len(flat), 0)
        padded = jnp.pad(flat, ends, mode="edge") if any(ends) else flat
        return padded[max(shift, 0) :][: len(wanted)].reshape(table.shape)
    return flat[np.maximum(table, 0)]


def rewrite_update(node: Node) -> None:
    """If it is one, at known places that are each updated once."""
    if not node.varies or node.operation not in _UPDATES:
        return
    is_scatter, combine = node.operation.startswith("scatter"), _UPDATES[node.operation]
    old, new = node.operands[0], node.operands[1 + is_scatter]
    places = node.operands[1:2] if is_scatter else node.operands[2:]
    indices: list[Any] = list(map(known_value, places))
    if any(x is None for x in indices):
        return
    untouched = np.full(old.shape, ABSENT, np.int32)
    numbers = np.arange(new.size, dtype=np.int32).reshape(new.shape)
    with jax.ensure_compile_time_eval():
        if is_scatter:
            options = {name: node.params[name] for name in ("dimension_numbers", "mode")}
            sources = np.asarray(jax.lax.scatter(untouched, indices[0], numbers, **options))
        else:
            sources = np.asarray(node.apply(untouched, numbers, *indices))
    if not 0 < np.count_nonzero(sources != ABSENT) == new.size:
        return

    def updated(old: Array, new: Array) -> Array:
        return jnp.where(sources != ABSENT, combine(old, take_rows(new, sources)), old)

    (node.body,) = node.operands = tuple(graph_on(updated, [old, new]))
    node.operation, node.compute = "copy", lambda value: value
