"""Compile a function that runs a model, reusing earlier code only where it is the same program.

`jax.jit` knows a function by its address, and a model may read globals, closures and arrays that
have changed since. So the function is traced each time, that trace is what gets compiled, and its
identity is the key.
"""

from collections import OrderedDict
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from ssm_ppl.compat.jax import (
    Identity,
    Traced,
    as_function,
    identify,
    is_concrete,
    with_own_constants,
)
from ssm_ppl.compat.numpyro import ONE_THREAD

# The least recently used programs beyond this many are dropped.
MOST_PROGRAMS = 64
_compiled: OrderedDict[Identity, tuple[Identity, Callable]] = OrderedDict()


def stage(function: Callable, *examples: Any, options: dict | None = None) -> Callable:
    """`function` as it is now, compiled with XLA's options for arguments like the examples."""
    structure: Any
    results: Any
    leaves, structure = jax.tree.flatten(examples)

    def flat(*leaves: Any) -> Any:
        return jax.tree.map(_strongly_typed, function(*structure.unflatten(leaves)))

    with ONE_THREAD:
        traced, shapes = jax.make_jaxpr(flat, return_shape=True)(*leaves)
        run, results = _reuse(with_own_constants(traced), options), jax.tree.structure(shapes)
    return lambda *args: results.unflatten(run(*structure.flatten_up_to(args)))


def _strongly_typed(leaf: Any) -> Any:
    """So that a state which is fed back in has one type, and compiles once."""
    return jnp.asarray(leaf, jax.typeof(leaf).dtype) if jax.typeof(leaf).weak_type else leaf


def _reuse(traced: Traced, options: dict | None) -> Callable:
    if not all(map(is_concrete, traced.consts)):
        return _compile(traced, None)
    identity = identify(traced)
    entry = _compiled.pop(identity, None)
    # Code may still point to an array within a jitted function, which its owner may have changed.
    if entry is None or not entry[0].is_intact():
        entry = identity, _compile(traced, options)
    _compiled[entry[0]] = entry
    while len(_compiled) > MOST_PROGRAMS:
        _compiled.popitem(last=False)
    return entry[1]


def _compile(traced: Traced, options: dict | None) -> Callable:
    def run(*leaves: Any) -> Any:
        for leaf, example in zip(leaves, traced.in_avals, strict=True):
            if (leaf.shape, leaf.dtype) != (example.shape, example.dtype):
                raise ValueError(
                    f"The engine was set up for an array {example}, but got {jax.typeof(leaf)}. "
                    "Call init again."
                )
        return as_function(traced.jaxpr, traced.consts)(*leaves)

    plain = jax.jit(run)
    if not options:
        return plain
    own = jax.jit(run, compiler_options=options)  # which JAX allows only outermost
    return lambda *leaves: (own if all(map(is_concrete, leaves)) else plain)(*leaves)
