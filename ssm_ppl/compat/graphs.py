"""A traced function of one array as a graph of operations. It rests on JAX's form of programs."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from math import prod
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from ssm_ppl.compat.jax import as_function

_CALLS = ("jit", "pjit", "closed_call", "core_call", "checkpoint", "remat", "remat2")
_WITH_RULES = ("custom_jvp_call", "custom_vjp_call")


@dataclass(eq=False)
class Node:
    """One array that the function computes."""

    shape: tuple[int, ...]
    dtype: Any
    operation: str  # a primitive's name, "input" or "constant"
    compute: Callable[..., Any]  # from its operands, with any rule of differentiation
    operands: tuple["Node", ...] = ()
    params: Mapping[str, Any] = field(default_factory=dict)
    apply: Any = None  # the primitive, for operands of other shapes and with other params
    body: "Node | None" = None  # the same value, from the operations within a custom rule
    varies: bool = False  # with the input

    @property
    def size(self) -> int:
        return prod(self.shape)

    @property
    def holds_program(self) -> bool:
        """As a loop does, or a branch."""
        return any(hasattr(x, "eqns") for x in jax.tree.leaves(dict(self.params)))


def graph_of(function: Callable[[Any], Sequence[Any]], like: Any) -> tuple[Node, list[Node]]:
    """The input, and each result."""
    source = Node(like.shape, like.dtype, "input", lambda: None, varies=True)
    return source, _inlined(jax.make_jaxpr(function)(like), [source])


def graph_on(function: Callable[..., Any], operands: Sequence[Node]) -> list[Node]:
    """The results of a function of those nodes."""
    shapes = (jax.ShapeDtypeStruct(x.shape, x.dtype) for x in operands)
    return _inlined(jax.make_jaxpr(function)(*shapes), operands)


def _inlined(traced: Any, operands: Sequence[Node]) -> list[Node]:
    jaxpr = getattr(traced, "jaxpr", traced)
    constants = zip(jaxpr.constvars, getattr(traced, "consts", ()), strict=True)
    nodes = {name: _constant(name, value) for name, value in constants}
    nodes |= dict(zip(jaxpr.invars, operands, strict=True))

    def node_of(atom: Any) -> Node:
        return _constant(atom, atom.val) if isinstance(atom, Literal) else nodes[atom]

    for equation in jaxpr.eqns:
        results = _results(jaxpr, equation, tuple(map(node_of, equation.invars)))
        nodes |= dict(zip(equation.outvars, results, strict=True))
    return list(map(node_of, jaxpr.outvars))


def _constant(atom: Any, value: Any) -> Node:
    if isinstance(value, bool | int | float):
        value = np.asarray(value, atom.aval.dtype)
    return Node(atom.aval.shape, atom.aval.dtype, "constant", lambda: value)


def _results(jaxpr: Any, equation: Any, operands: tuple[Node, ...]) -> list[Node]:
    name, params = equation.primitive.name, equation.params
    varies, inner = any(x.varies for x in operands), params.get("jaxpr", params.get("call_jaxpr"))
    if varies and name in _CALLS:
        return _inlined(inner, operands)
    bodies = _inlined(inner, operands) if varies and name in _WITH_RULES else None
    return [
        Node(
            getattr(result.aval, "shape", ()),
            getattr(result.aval, "dtype", None),
            name,
            partial(_compute, jaxpr, equation, index),
            operands,
            params,
            partial(_apply, equation, index),
            bodies[index] if bodies else None,
            varies,
        )
        for index, result in enumerate(equation.outvars)
    ]


def _compute(jaxpr: Any, equation: Any, index: int, *values: Any) -> Any:
    pairs = zip(equation.invars, values, strict=True)
    given = {atom: value for atom, value in pairs if not isinstance(atom, Literal)}
    alone = jaxpr.replace(
        constvars=[],
        invars=list(given),
        outvars=[equation.outvars[index]],
        eqns=[equation],
        effects=equation.effects,
        **({"consts": []} if hasattr(jaxpr, "consts") else {}),
    )
    return as_function(alone, [])(*given.values())[0]


def _apply(equation: Any, index: int, *values: Any, **params: Any) -> Any:
    found = equation.primitive.bind(*values, **{**equation.params, **params})
    return found[index] if equation.primitive.multiple_results else found


def in_order(nodes: Iterable[Node], operands_of: Callable[[Node], Iterable[Node]]) -> list[Node]:
    """The nodes and all that they need, each after its operands."""
    done: dict[Node, None] = {}
    pending = [(node, False) for node in nodes]
    while pending:
        node, is_ready = pending.pop()
        if is_ready:
            done[node] = None
        elif node not in done:
            pending += [(node, True), *((x, False) for x in operands_of(node))]
    return list(done)


def evaluate(nodes: Sequence[Node], known: dict[Node, Any]) -> list[Any]:
    """The values of the nodes. Those of all that they need are added to `known`."""
    for node in in_order(nodes, lambda x: () if x in known else x.operands):
        if node not in known:
            known[node] = node.compute(*(known[x] for x in node.operands))
    return [known[node] for node in nodes]
