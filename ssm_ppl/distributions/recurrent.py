"""Dynamics that follow regimes which are no site, and so are summed out within them."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ssm_ppl.filtering.recursion import steps
from ssm_ppl.filtering.switching import hidden


def stepper(chain: Any, dynamics: Any) -> Any:
    """For one sequence, `advance(key, regimes, states, t)`: both at step t, row by row."""
    choose = chain.stepper()
    moves = [dynamics.in_regime(j).stepper() for j in range(chain.num_regimes)]

    def advance(key: Array, regimes: Array, states: Array, t: Array) -> tuple[Array, Array]:
        regime_key, state_key = jax.random.split(key)
        regimes = choose(hidden.positive_uniforms(regime_key, regimes.shape), regimes, states, t)
        options = jnp.stack([move(state_key, states, t) for move in moves], 1)
        return regimes, options[jnp.arange(len(states)), regimes]

    return advance


def draw_sequence(chain: Any, dynamics: Any, key: Array) -> Array:
    keys, advance = jax.random.split(key, 3), stepper(chain, dynamics)
    regime = hidden.choose(chain.start(), hidden.positive_uniforms(keys[0], (1,)))
    first = dynamics.in_regime(regime[0]).draw_start(keys[1], 1)

    def step(both: tuple[Array, Array], t: Array) -> tuple[tuple[Array, Array], Array]:
        both = advance(jax.random.fold_in(keys[2], t), *both, t)
        return both, both[1][0]

    later = jax.lax.scan(step, (regime, first), steps(dynamics.event_shape[0])[1:])[1]
    return jnp.concatenate([first, later])


def sequence_log_prob(chain: Any, dynamics: Any, path: Array) -> Array:
    terms = [dynamics.in_regime(j).step_log_probs(path) for j in range(chain.num_regimes)]
    probs = jnp.exp(chain.log_transitions(jnp.roll(path, 1, 0)))
    return hidden.log_likelihood(hidden.Hidden(chain.start(), probs, jnp.stack(terms, 1)))
