"""Which entries of its operands each entry of an operation's result is made from.

The answer comes from the operation's kind and from known indices, and never from the values. So it
holds at every parameter, even where a weight of zero would hide a coupling.
"""

import re
from collections.abc import Callable, Sequence
from functools import partial
from math import prod
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ssm_ppl.compat.graphs import Node, evaluate, graph_on, in_order
from ssm_ppl.compat.jax import is_concrete

ABSENT = -1
_AXIS = re.compile("dim|ax[ie]s|length|shape|size|window|stride|aval")

# By operation that only moves entries, how many operands hold those. Any others hold indices.
MOVES: dict[str, int | None] = {
    **dict.fromkeys(("concatenate", "stack", "pad")),
    **dict.fromkeys(("broadcast_in_dim", "reshape", "squeeze", "transpose", "rev", "tile"), 1),
    **dict.fromkeys(("slice", "dynamic_slice", "gather", "split", "unstack"), 1),
}
REDUCTIONS: dict[str, Callable] = {
    "reduce_sum": jnp.sum,
    "reduce_prod": jnp.prod,
    "reduce_max": jnp.max,
    "reduce_min": jnp.min,
    "reduce_and": jnp.all,
    "reduce_or": jnp.any,
    "argmax": jnp.argmax,
    "argmin": jnp.argmin,
}
RUNNING = ("cumsum", "cumprod", "cummax", "cummin", "cumlogsumexp")


class Link(NamedTuple):
    """Entry i of the result reads the entries `members[group[i]]` of the flattened operand."""

    operand: Node
    members: np.ndarray | None = None  # by default, each group is that entry alone
    group: np.ndarray | None = None  # by default, i


class Wiring(NamedTuple):
    links: Sequence[Link]
    # From each link's members, for some entries of the result, and from their `pick` if any.
    combine: Callable[..., Array]
    pick: np.ndarray | Node | None = None  # one number for each entry of the result


def wiring_of(node: Node) -> Wiring | None:
    """None for an operation in which, for all we know, each entry reads every other."""
    name = node.operation
    if node.body:
        return Wiring([Link(node.body)], _unchanged)
    if name == "select_n" and (cases := known_value(node.operands[0], floats=False)) is not None:
        return _chosen(node, cases)
    if name in MOVES:
        return _moved(node)
    if name in REDUCTIONS:
        members = _blocks(node.operands[0], node.params["axes"])
        reduce = partial(_reduced, REDUCTIONS[name], node.dtype)
        return Wiring([Link(node.operands[0], members)], reduce)
    if name in RUNNING:
        return _blockwise(node, [(node.params["axis"],)], partial(node.apply, axis=1))
    if name in ("cholesky", "triangular_solve"):
        return _blockwise(node, [(-2, -1)], node.apply) if name == "cholesky" else _solved(node)
    if name == "dot_general":
        return _contracted(node)
    if _is_elementwise(node):
        return Wiring([Link(x, group=_spread(x, node)) for x in node.operands], node.apply)
    return None


_takes_numbers: dict[tuple, bool] = {}


def _is_elementwise(node: Node) -> bool:
    """Whether it names no axis, and the very same operation takes single numbers to one."""
    if node.holds_program or any(map(_AXIS.search, node.params)):
        return False
    if not all(_broadcasts(x.shape, node.shape) for x in node.operands):
        return False
    key = node.operation, repr(node.params), *(x.dtype for x in node.operands)
    if key not in _takes_numbers:
        try:
            numbers = (jax.ShapeDtypeStruct((), x.dtype) for x in node.operands)
            _takes_numbers[key] = jax.eval_shape(node.apply, *numbers).shape == ()
        except Exception:  # each operation has its own complaint
            _takes_numbers[key] = False
    return _takes_numbers[key]


def _broadcasts(shape: tuple[int, ...], to: tuple[int, ...]) -> bool:
    return not shape or (
        len(shape) == len(to) and all(x in (1, y) for x, y in zip(shape, to, strict=True))
    )


def _unchanged(entries: Array) -> Array:
    return entries


def _numbered(shape: Sequence[int]) -> np.ndarray:
    return np.arange(prod(shape), dtype=np.int32).reshape(shape)


def _spread(operand: Node, result: Node) -> np.ndarray | None:
    if operand.shape == result.shape:
        return None
    return np.broadcast_to(_numbered(operand.shape), result.shape).ravel()


def known_value(node: Node, floats: bool = True) -> np.ndarray | None:
    """Its value, if that is no function of the input or of any traced array."""
    if node.varies:
        return None
    leaves = [x for x in in_order([node], lambda x: x.operands) if x.operation == "constant"]
    # Data is floats. Left out, it gives one wiring whether or not it is traced.
    has_floats = any(x.shape and jnp.issubdtype(x.dtype, jnp.floating) for x in leaves)
    if (has_floats and not floats) or not all(is_concrete(x.compute()) for x in leaves):
        return None
    with jax.ensure_compile_time_eval():
        return np.asarray(evaluate([node], {})[0])


def _select(*entries: Array, pick: Array) -> Array:
    return jax.lax.select_n(jnp.clip(pick, 0, len(entries) - 1).astype(jnp.int32), *entries)


def _chosen(node: Node, cases: np.ndarray) -> Wiring:
    owners, own = np.broadcast_to(cases, node.shape).ravel().astype(int), _numbered([node.size])
    links = [Link(x, np.where(owners == i, own, ABSENT)) for i, x in enumerate(node.operands[1:])]
    return Wiring(links, _select, owners)


def _moved(node: Node) -> Wiring | None:
    """The operation itself, run on the entries' numbers, shows where each one goes."""
    name, operands = node.operation, node.operands
    if name == "squeeze" or (name == "reshape" and node.params["dimensions"] is None):
        return Wiring([Link(operands[0])], _unchanged)
    sources = list(range(len(operands)))[: MOVES[name]]
    given = [None if i in sources else known_value(x) for i, x in enumerate(operands)]
    if any(x is None for i, x in enumerate(given) if i not in sources):
        return _looked_up(node) if name == "gather" and not operands[1].varies else None
    starts = np.cumsum([0, *(operands[i].size for i in sources)])
    for index, start in zip(sources, starts, strict=False):
        given[index] = (_numbered(operands[index].shape) + start).astype(np.int32)
    with jax.ensure_compile_time_eval():
        found = np.asarray(node.apply(*given, **_filled(node))).ravel()
    if (found == ABSENT).any():
        return None
    if len(sources) == 1:
        return Wiring([Link(operands[0], group=found)], _unchanged)
    owners = np.searchsorted(starts, found, "right") - 1
    links = [
        Link(operands[index], np.where(owners == i, found - starts[i], ABSENT))
        for i, index in enumerate(sources)
    ]
    return Wiring(links, _select, owners)


def _filled(node: Node) -> dict[str, int]:
    return {"fill_value": ABSENT} if node.operation == "gather" else {}


def _looked_up(node: Node) -> Wiring:
    """Under traced indices, an entry may come from anywhere in its own part of the batch."""
    operand, indices = node.operands
    batched = node.params["dimension_numbers"].operand_batching_dims
    axes = [axis for axis in range(len(operand.shape)) if axis not in batched]
    groups, places = _places(operand, axes)
    with jax.ensure_compile_time_eval():
        group = np.asarray(
            node.apply(groups, np.zeros(indices.shape, indices.dtype), **_filled(node))
        )
    (pick,) = graph_on(lambda at: node.apply(places, at, **_filled(node)), [indices])
    return Wiring([Link(operand, _blocks(operand, axes), group.ravel())], _picked, pick)


def _picked(blocks: Array, pick: Array) -> Array:
    return jnp.take_along_axis(blocks.reshape(len(blocks), -1), pick[:, None], 1, mode="clip")[:, 0]


def _reduced(reduce: Callable, dtype: Any, blocks: Array) -> Array:
    return reduce(blocks.reshape(len(blocks), -1), 1).astype(dtype)


def _blocks(node: Node, axes: Sequence[int]) -> np.ndarray:
    """The numbers of its entries, with those axes last and all others merged in front."""
    moved = np.moveaxis(_numbered(node.shape), list(axes), list(range(-len(axes), 0)))
    return moved.reshape(-1, *(node.shape[axis] for axis in axes))


def _places(node: Node, axes: Sequence[int]) -> list[np.ndarray]:
    """For each entry, the number of its block and its place in that."""
    blocks = _blocks(node, axes)
    ranks = np.empty(node.size, np.int32)
    ranks[blocks.ravel()] = _numbered([node.size])
    return list(np.divmod(ranks.reshape(node.shape), prod(blocks.shape[1:])))


def _blockwise(node: Node, axes: Sequence[Sequence[int]], function: Callable) -> Wiring:
    group, place = _places(node, axes[0])
    link = Link(node.operands[0], _blocks(node.operands[0], axes[0]), group.ravel())
    return Wiring([link], lambda blocks, pick: _picked(function(blocks), pick), place.ravel())


def _solved(node: Node) -> Wiring:
    """Each column, or each row, of the right-hand side is solved by itself."""
    matrix, right = node.operands
    axis = -2 if node.params["left_side"] else -1
    group, place = _places(node, [axis])
    by_matrix = Link(matrix, _blocks(matrix, (-2, -1)), _places(node, (-2, -1))[0].ravel())

    def combine(matrices: Array, vectors: Array, pick: Array) -> Array:
        return _picked(node.apply(matrices, jnp.expand_dims(vectors, -3 - axis)), pick)

    links = [by_matrix, Link(right, _blocks(right, [axis]), group.ravel())]
    return Wiring(links, combine, place.ravel())


def _contracted(node: Node) -> Wiring:
    summed, batched = node.params["dimension_numbers"]
    count, numbers = _size(node.operands[0], batched[0]), []
    for operand, inner, outer in zip(node.operands, summed, batched, strict=True):
        free = [axis for axis in range(len(operand.shape)) if axis not in (*inner, *outer)]
        numbers.append(_blocks(operand, [*outer, *free, *inner]).reshape(-1, _size(operand, inner)))
    left, right = (_numbered([len(x)]).reshape(count, -1) for x in numbers)
    groups = np.broadcast_arrays(left[:, :, None], right[:, None, :])
    links = [Link(x, y, z.ravel()) for x, y, z in zip(node.operands, numbers, groups, strict=True)]
    return Wiring(links, lambda left, right: (left * right).sum(1).astype(node.dtype))


def _size(node: Node, axes: Sequence[int]) -> int:
    return prod(node.shape[axis] for axis in axes)
