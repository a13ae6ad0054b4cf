"""Importance sampling from an approximate marginal to the exact posterior."""

from collections.abc import Mapping
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ssm_ppl.analysis.draws import Draws, over_draws, stack
from ssm_ppl.compat import arviz
from ssm_ppl.methods.outcome import Correction, Outcome
from ssm_ppl.program.model_trace import Values, scale_of
from ssm_ppl.program.program import Program
from ssm_ppl.solvers.base import Correctable

LARGEST_K = 0.7
# Weights that leave less than this share of the draws are no better than the approximation.
LEAST_EFFECTIVE_SHARE = 0.1


def _log_weight(
    program: Program,
    values: Values,
    key: Array,
    _: None,
    paths: tuple[str, ...],
    num_particles: int,
) -> Array:
    trace, total = program.run(values), jnp.zeros(())
    for index, name in enumerate(paths):
        gap = program.solver(trace.paths[name]).log_weight(
            jax.random.fold_in(key, index), num_particles
        )
        total += (scale_of(trace.hidden[name]) * gap).sum()
    return total


def correct(
    outcome: Outcome,
    program: Program,
    paths: Mapping[str, Correctable],
    num_particles: int,
    seed: int,
) -> Outcome:
    """Resample within each chain, in order, so that the autocorrelation stays readable."""
    draws = outcome.draws
    raw = stack(
        over_draws(_log_weight, (tuple(paths), num_particles), program, draws, seed=seed),
        len(draws),
    )
    log_weights, k = arviz.pareto_smooth(raw)
    size = float(1 / np.exp(2 * log_weights).sum()) if np.isfinite(raw).all() else 0.0
    reliable = bool(k <= LARGEST_K and size >= LEAST_EFFECTIVE_SHARE * len(draws))
    record = Correction(log_weights.reshape(draws.shape), size, k, reliable, draws.values)
    if not reliable:
        approximation, method, _ = max(paths.values(), key=lambda x: x.num_particles)
        problem = (
            f"The importance weights that correct {approximation} are not reliable "
            f"(Pareto k {k:.2f}, effective size {size:.0f} of {len(draws)}), so the draws are left "
            f'uncorrected. Raise num_particles or num_samples, or use method="{method}".'
        )
        return replace(outcome, correction=record, problems=(*outcome.problems, problem))
    totals = np.cumsum(np.exp(record.log_weights), axis=1)
    positions = (
        np.arange(draws.shape[1]) + np.random.default_rng(seed).random((draws.shape[0], 1))
    ) / draws.shape[1]
    chosen = np.stack(
        [np.searchsorted(total, total[-1] * x) for total, x in zip(totals, positions, strict=True)]
    )
    chains = np.arange(draws.shape[0])[:, None]
    statistics = outcome.statistics | {"log_weight": record.log_weights}
    values, statistics = (
        {name: x[chains, chosen] for name, x in group.items()}
        for group in (draws.values, statistics)
    )
    return replace(
        outcome,
        draws=Draws(values, draws.shape),
        statistics=statistics,
        correction=record,
        num_divergences=int(outcome.statistics["diverging"].sum()),
    )
