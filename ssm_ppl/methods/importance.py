"""Judge importance weights, and resample draws by them."""

from dataclasses import replace

import numpy as np

from ssm_ppl.analysis.draws import Draws
from ssm_ppl.compat import arviz
from ssm_ppl.methods.outcome import Correction, Outcome

# Above this Pareto k the weights cannot serve.
LARGEST_K = 0.7
# Weights that leave less than this share of the draws are no better than the approximation.
LEAST_EFFECTIVE_SHARE = 0.1


def judged(raw: np.ndarray, draws: Draws) -> Correction:
    """The raw log weights smoothed, and `applied` if they are reliable."""
    # For a Gaussian likelihood the weights are only rounding, whose tail means nothing.
    log_weights, k = arviz.pareto_smooth(raw * (not np.ptp(raw) < 1e-4))
    size = float(1 / np.exp(2 * log_weights).sum()) if np.isfinite(raw).all() else 0.0
    reliable = bool(k <= LARGEST_K and size >= LEAST_EFFECTIVE_SHARE * len(draws))
    return Correction(log_weights.reshape(draws.shape), size, k, reliable, draws.values)


def resampled(outcome: Outcome, record: Correction, seed: int) -> Outcome:
    """Within each chain, in order, so that the autocorrelation stays readable."""
    draws = outcome.draws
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
    diverging = outcome.statistics.get("diverging")
    return replace(
        outcome,
        draws=Draws(values, draws.shape),
        statistics=statistics,
        correction=record,
        num_divergences=outcome.num_divergences if diverging is None else int(diverging.sum()),
    )
