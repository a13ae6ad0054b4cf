"""Moments of fresh data, averaged over values of the paths."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ssm_ppl.distributions.emissions import Emission
from ssm_ppl.filtering.linalg import diagonal, diagonal_matrix, outer
from ssm_ppl.solvers.beliefs import Summary


def first_member(members: Any) -> Any:
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), members)


def average(function: Callable[[Any], Any], members: Any) -> Any:
    """Of `function` over a first axis, with one result in memory at a time."""

    def add(total: Any, member: Any) -> tuple[Any, None]:
        return jax.tree.map(jnp.add, total, function(member)), None

    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(function, first_member(members)))
    count = len(jax.tree.leaves(members)[0])
    return jax.tree.map(lambda x: x / count, jax.lax.scan(add, zeros, members)[0])


def given_states(emission: Emission, key: Array, cov: bool = False) -> Summary:
    """At its own states. What has no closed form comes from one draw, and is right on average."""
    drawn = emission.sample(key) if cov or not emission.has_moments else None
    if not emission.has_moments:
        return Summary(drawn, jnp.zeros_like(drawn), 0 * outer(drawn, drawn) if cov else None)  # type: ignore[arg-type]
    mean, variance = emission.moments_given(emission.states)
    if not cov:
        return Summary(mean, variance, None)
    scatter = outer(*[emission.difference(drawn, mean)] * 2)
    return Summary(mean, variance, scatter + diagonal_matrix(variance - diagonal(scatter)))


def mixture(summary_of: Callable[[Any], Summary], members: Any, wrap: Callable) -> Summary:
    """The moments of an equal mixture, by Welford's update. `wrap` turns angles back."""

    def add(total: Summary, inputs: tuple[Array, Any]) -> tuple[Summary, None]:
        count, new = inputs[0], summary_of(inputs[1])
        gap, share = wrap(new.mean - total.mean), (count - 1) / count
        variance = share * total.variance + (new.variance + share * gap**2) / count
        cov = (
            None
            if new.cov is None
            else share * total.cov + (new.cov + share * outer(gap, gap)) / count
        )
        return Summary(total.mean + gap / count, variance, cov), None

    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(summary_of, first_member(members)))
    counts = jnp.arange(1.0, len(jax.tree.leaves(members)[0]) + 1)
    return jax.lax.scan(add, zeros, (counts, members))[0]


def probabilities_given(emission: Emission, value: Any, key: Array) -> tuple[Array, Array]:
    """P(Y < y) and P(Y = y) at its own states: in closed form, or from one draw."""
    if (found := emission.probabilities(value)) is not None:
        return found
    drawn = emission.sample(key)
    return tuple(jnp.where(jnp.isnan(drawn), jnp.nan, x) for x in (drawn < value, drawn == value))  # type: ignore[return-value]
