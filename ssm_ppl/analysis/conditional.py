"""Forecasts given some of the cells to come, which the longer model takes as data."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import softmax

from ssm_ppl.analysis.checked_draws import diagnosed_draws, worth_padding
from ssm_ppl.analysis.comparison import log_densities
from ssm_ppl.analysis.draws import MOST_DRAWS, Draws, mix, stack
from ssm_ppl.analysis.future import Future
from ssm_ppl.analysis.labels import LabelledModel
from ssm_ppl.analysis.resources import require_memory
from ssm_ppl.analysis.sampled import with_fresh_shocks
from ssm_ppl.filtering.linalg import diagonal, matvec, outer
from ssm_ppl.program.model_trace import Values
from ssm_ppl.program.program import Program
from ssm_ppl.solvers.beliefs import Summary
from ssm_ppl.solvers.forecasting import at_steps
from ssm_ppl.validation import warn

# A sampled path gets so many futures for each that is kept, and the given cells choose among them.
CANDIDATES, LEAST_EFFECTIVE = 8, 100


def conditional_forecast(
    past: LabelledModel, future: Future, draws: Draws, site: str, num_draws: int, seed: int
) -> tuple[Summary, np.ndarray]:
    """The moments, and joint draws along a first axis."""
    path, observed = future.model.emission(site)
    emission, has_shocks = observed.emission, bool(past.trace.sampled_paths())
    times = future.lengths[..., None] + np.arange(len(future.labels))
    seen = ~np.isnan(np.take_along_axis(np.asarray(observed.value), times[..., None], -2))
    is_coupled = emission.inner.has_correlated_noise and (seen.any(-1) & ~seen.all(-1)).any()
    if is_coupled and emission.inner is not emission:
        raise ValueError(
            f'"{site}" has a transform on top of correlated noise, so given= takes only whole rows.'
        )
    # Otherwise the moments are those of the draws.
    predicts = not is_coupled or emission.is_linear
    if has_shocks or not predicts:
        indices = draws.spread(max(num_draws, MOST_DRAWS) * (CANDIDATES if has_shocks else 1))
    else:
        indices = draws.for_moments(future.model, path)
    count = len(indices)
    require_memory(
        3 * max(count, num_draws) * seen.size,
        "This forecast",
        "Ask for fewer draws or fewer steps.",
    )

    def run(indices: np.ndarray, predicts: bool) -> tuple[Summary, np.ndarray, np.ndarray]:
        results = diagnosed_draws(
            _conditional,
            (path.name, site, bool(is_coupled), predicts),
            future.model,
            path,
            draws,
            indices,
            padded=worth_padding(future.model, path, len(indices)),
            seed=seed,
            shared=times,
        )
        return stack(results, len(indices))

    summaries, futures, log_likelihoods = run(indices, predicts)
    chosen = np.arange(count)
    if has_shocks:
        before = log_densities(past, draws)[0].ravel()[indices]
        chosen = _resampled(log_likelihoods - before, seed)
    each = (Summary(summaries.mean[i], summaries.variance[i], None) for i in chosen)
    summary = mix(each, emission.wrap)
    if count < num_draws:  # a draw alone may cost far less than the moments
        return summary, run(draws.spread(num_draws), predicts=False)[1]
    return summary, futures[chosen[np.arange(num_draws) * count // num_draws]]


def _resampled(log_weights: np.ndarray, seed: int) -> np.ndarray:
    if not np.isfinite(log_weights).any():
        raise ValueError("The model gives the given cells no density. Check their values.")
    weights, count = softmax(np.nan_to_num(log_weights, nan=-np.inf)), len(log_weights)
    if (size := 1 / (weights @ weights)) < LEAST_EFFECTIVE:
        warn(
            f"Only {size:.0f} of {count} futures of the sampled paths suit the given cells, so "
            "this forecast is rough. Give fewer cells, raise num_draws, or fit the model with "
            "those cells as data and use predict()."
        )
    places = (np.arange(count) + np.random.default_rng(seed).random()) / count
    return np.minimum(np.searchsorted(weights.cumsum(), places), count - 1)


def _conditional(
    program: Program,
    values: Values,
    key: Array,
    times: Array,
    name: str,
    site: str,
    is_coupled: bool,
    predicts: bool,
) -> Any:
    keys = jax.random.split(key, 3)
    trace = program.run(with_fresh_shocks(program, values, keys[0]))
    solver = program.solvers(trace, keys[1])[name]
    _, emission, value = next(x for x in trace.paths[name].observed if x.name == site)
    fresh = solver.sample_data(site, keys[2])
    moments = (
        solver.predict(site, "smoothed", is_coupled)
        if predicts
        else Summary(fresh, jnp.zeros_like(fresh), None)
    )
    (mean, variance, cov, _), draw = at_steps((moments, fresh), times)
    value = at_steps(
        jnp.broadcast_to(value, trace.paths[name].batch_shape + value.shape[-2:]), times
    )
    seen = ~jnp.isnan(value)
    if is_coupled:
        # A given cell also tells of the noise in the rest of its row.
        noise = emission.timed("noise_cov")
        noise = at_steps(jnp.broadcast_to(noise, fresh.shape + noise.shape[-1:]), times)
        gain = noise @ jnp.linalg.pinv(noise * outer(seen, seen), hermitian=True)
        mean, draw = (
            emission.wrap(x + matvec(gain, jnp.where(seen, emission.difference(value, x), 0)))
            for x in (mean, draw)
        )
        kept = jnp.eye(gain.shape[-1]) - gain
        variance = diagonal(kept @ cov @ kept.mT) if predicts else variance
    summary = Summary(jnp.where(seen, value, mean), jnp.where(seen, 0, variance), None)
    log_likelihood = program.log_likelihood(trace, keys[1]) if trace.sampled_paths() else 0.0
    result = summary, jnp.where(seen, value, draw), jnp.asarray(log_likelihood)
    return result, lambda: solver.diagnose(moments.mean)
