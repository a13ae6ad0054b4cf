"""The steps of a path that each entry of a traced function reads."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from ssm_ppl.compat.graphs import Node, graph_of, in_order
from ssm_ppl.tracing.powers import rewrite_power
from ssm_ppl.tracing.updates import rewrite_update
from ssm_ppl.tracing.wiring import ABSENT, MOVES, Link, Wiring, wiring_of

# A term is local if its first and last step are at most so far apart. The cost is cubic in that.
FARTHEST = 4
_NEVER = np.iinfo(np.int32).max
_ADDITIVE = {"add", "add_any", "sub", "neg", "reduce_sum", "convert_element_type", "copy"}


class Span(NamedTuple):
    """By entry. Steps are counted through all sequences, and `last` is -1 if none is read."""

    first: np.ndarray
    last: np.ndarray


class Reach:
    """Of a function that takes paths shaped (..., time, state), and returns a list of arrays."""

    def __init__(self, function: Callable[[Any], Sequence[Any]], like: Any) -> None:
        self.source, self.results = graph_of(function, like)
        for node in in_order(self.results, lambda x: x.operands if x.varies else ()):
            rewrite_update(node)
            rewrite_power(node)
        self.num_steps, self.num_states = like.shape[-2:]
        self.wiring: Callable[[Node], Wiring | None] = cache(wiring_of)
        steps = np.arange(self.source.size, dtype=np.int32) // self.num_states
        self._spans = {self.source: Span(steps, steps)}

    def links(self, node: Node) -> Sequence[Link]:
        wiring = self.wiring(node) if node.varies and node is not self.source else None
        return wiring.links if wiring else ()

    def span(self, node: Node) -> Span:
        def needed(node: Node) -> list[Node]:
            links = () if node in self._spans else self.links(node)
            return [link.operand for link in links if link.operand.varies]

        for own in in_order([node], needed):
            if own not in self._spans:
                self._spans[own] = self._from_operands(own)
        return self._spans[node]

    def _from_operands(self, node: Node) -> Span:
        if node.varies and not self.links(node):
            return Span(np.zeros(node.size, np.int32), np.full(node.size, _NEVER - 1))
        first, last = np.full(node.size, _NEVER), np.full(node.size, ABSENT)
        for link in (x for x in self.links(node) if x.operand.varies):
            own = _through(link, self._spans[link.operand])
            first, last = np.minimum(first, own.first), np.maximum(last, own.last)
        return Span(first, last)

    def is_local(self, node: Node) -> bool:
        first, last = self.span(node)
        is_near = (last - first <= FARTHEST) & (first // self.num_steps == last // self.num_steps)
        return bool((is_near | (last == ABSENT)).all())

    def local_terms(self, node: Node) -> list[Node] | None:
        """Local nodes of which it is a weighted sum, as under `.sum()`; None if there are none."""

        def summands(node: Node) -> list[Node]:
            is_split = not self.is_local(node) and _is_additive(node)
            return [x for x in node.operands if x.varies] if is_split else []

        found = [x for x in in_order([node], summands) if not summands(x)]
        return found if all(map(self.is_local, found)) else None


def _through(link: Link, span: Span) -> Span:
    def gathered(steps: np.ndarray, neutral: int, reduce: Any) -> np.ndarray:
        if link.members is not None:
            blocks = np.append(steps, neutral)[link.members]
            steps = reduce(blocks, tuple(range(1, blocks.ndim)), initial=neutral)
        return steps if link.group is None else steps[link.group]

    return Span(gathered(span.first, _NEVER, np.min), gathered(span.last, ABSENT, np.max))


def _is_additive(node: Node) -> bool:
    name, varies = node.operation, [x.varies for x in node.operands]
    is_float = all(np.issubdtype(x.dtype, np.floating) for x in (node, *node.operands) if x.varies)
    if name in ("mul", "dot_general"):
        return is_float and not all(varies)
    return is_float and (
        name in _ADDITIVE
        or name in MOVES
        or name == "select_n"
        or (name == "div" and not varies[1])
    )
