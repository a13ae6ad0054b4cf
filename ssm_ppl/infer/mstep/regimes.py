"""The M-step of a chain of regimes, given the probabilities of its pairs of steps."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ssm_ppl.distributions.batching import over_batch
from ssm_ppl.filtering.linalg import sum_to
from ssm_ppl.filtering.switching.hidden import safe_log
from ssm_ppl.infer.mstep.estimate import Estimate, Extraction
from ssm_ppl.infer.mstep.plan import Probabilities
from ssm_ppl.infer.randomness import Randomness
from ssm_ppl.program.model_trace import ModelTrace
from ssm_ppl.solvers.expectation import States
from ssm_ppl.solvers.path import Path
from ssm_ppl.solvers.switching.conditionals import expected_log_transitions
from ssm_ppl.solvers.switching.paths import regime_log_likelihoods

# Keeps a probability off the edge of its support, and a regime that is never left as it was.
LEAST_COUNT = 1e-10


def _counted(path: Path, states: States) -> Array:
    """Steps after a trial's last data say nothing, and would only slow the updates."""
    active = path.active_steps() | (jnp.arange(path.num_steps) == 0)
    return states.pairs * active[..., None, None]


def _counts(path: Path, states: States) -> dict[str, Array]:
    pairs = _counted(path, states)
    return {
        "initial_probs": pairs[..., 0, :, :].sum(-2),
        "transition_probs": pairs[..., 1:, :, :].sum(-3),
    }


def expected_log_prob(path: Path, states: States) -> Array:
    """Of the regimes, and of the data that sees only them."""
    chain, pairs = path.regimes.chain, _counted(path, states)
    probs = pairs.sum(-2)
    total = jnp.where(probs > 0, probs * regime_log_likelihoods(path), 0).sum()
    if not (chain.is_recurrent or chain.varies("transition_probs")):
        first, later = _counts(path, states).values()
        log_probs = safe_log(chain.start()), safe_log(chain.array("transition_probs"))
        return total + (first * log_probs[0]).sum() + (later * log_probs[1]).sum()

    def one(index: Any) -> Array:
        known = jax.tree.map(lambda x: x[index], states) if chain.is_recurrent else states
        return (pairs[index] * expected_log_transitions(chain.sequence(index), known)).sum()

    return total + over_batch(one, path.batch_shape).sum()


def update(
    block: Probabilities,
    trace: ModelTrace,
    estimate: Estimate,
    states: States,
    how: Extraction,
    random: Randomness,
) -> Estimate:
    current = estimate.values[block.site]
    counts = sum_to(_counts(trace.paths[block.path], states)[block.argument], current.shape)
    counts += 1.0 if block.flat else trace.prior(block.site).concentration
    if how is Extraction.DRAW:
        weights = jax.nn.softmax(random.log_gamma(counts)) + jnp.finfo(counts.dtype).tiny ** 0.5
    else:
        weights = jnp.maximum(counts - 1, 0) + LEAST_COUNT * (current + LEAST_COUNT)
    return estimate.with_values({block.site: weights / weights.sum(-1, keepdims=True)})
