"""Forecasts, mixed over parameter draws."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from math import prod
from numbers import Integral
from typing import Any

import jax
import numpy as np
import xarray as xr
from jax import Array

from ssm_ppl.analysis.checked_draws import diagnosed_draws
from ssm_ppl.analysis.conditional import conditional_forecast
from ssm_ppl.analysis.draws import Draws, mix
from ssm_ppl.analysis.estimates import to_dataset
from ssm_ppl.analysis.future import Future, extend
from ssm_ppl.analysis.labels import LabelledModel
from ssm_ppl.analysis.periods import by_own_period, steps_to_cover
from ssm_ppl.analysis.prediction_checks import warn_of_far_tail
from ssm_ppl.analysis.resources import require_memory, require_room
from ssm_ppl.analysis.sampled import with_fresh_shocks
from ssm_ppl.program.model_trace import Values
from ssm_ppl.program.program import Program
from ssm_ppl.solvers.beliefs import Summary
from ssm_ppl.solvers.forecasting import Outlook
from ssm_ppl.validation import require_count, warn

# Where moments have no closed form, they come from at least this many simulated futures in all.
LEAST_FUTURES = 2000
# A padded model's horizon is rounded up to a multiple of this.
HORIZON_BLOCK = 6


def forecast(
    past: LabelledModel,
    draws: Draws,
    horizon: Any,
    covariates: Mapping[str, Any] | None,
    site: str | None,
    num_draws: int,
    seed: int,
    given: Any = None,
    from_last_row: bool = False,
    trained: LabelledModel | None = None,
) -> xr.Dataset:
    """With `from_last_row`, trials too go on from there, and not from their last observed row.

    `trained` is the model on its training data, if `past` is on other data.
    """
    require_count("num_draws", num_draws)
    path, observed = past.emission(site)
    *_, time, _ = dims = past.dims(observed.name, ())
    horizon = steps_to_cover(horizon, past, site)
    num_steps = int(horizon) if isinstance(horizon, Integral) else np.size(horizon)
    require_room(past.program, path, num_steps, num_draws // len(draws))
    size = prod(path.batch_shape) * observed.emission.event_shape[1] * num_steps
    require_memory(
        2 * (num_draws + 4) * size, "This forecast", "Ask for fewer draws or fewer steps."
    )
    arguments, padded = (past, draws, horizon, covariates, site, from_last_row), None
    if given is None and past.padded:
        rounded = -(-num_steps // HORIZON_BLOCK) * HORIZON_BLOCK
        spare = past.padded.trace.paths[path.name].num_steps - path.num_steps + rounded - num_steps
        with suppress(ValueError, TypeError, IndexError):  # the model may not reach so far
            future, padded = extend(*arguments, spare=spare, trained=trained), past.padded
    if not padded:
        future, rounded = extend(*arguments, given=given, trained=trained), num_steps
    if given is None:
        summary, futures = _simulated(past, padded, future, draws, site, rounded, num_draws, seed)
    else:
        summary, futures = conditional_forecast(past, future, draws, observed.name, num_draws, seed)

    dataset = to_dataset(past, summary, dims, futures, **{time: future.labels})
    if not (np.isfinite(summary.variance).all() and np.isfinite(futures).all()):
        warn(
            "The forecast is not finite: some draws of the dynamics explode, or the emission has "
            "no finite variance."
        )
    warn_of_far_tail(dataset, observed, "the forecast")
    return by_own_period(dataset, past, site)


def _simulated(
    past: LabelledModel,
    padded: Program | None,
    future: Future,
    draws: Draws,
    site: str | None,
    num_steps: int,
    num_draws: int,
    seed: int,
) -> tuple[Summary, np.ndarray]:
    """It runs `num_steps` ahead, and keeps those that the future has labels for."""
    path, observed = past.emission(site)
    indices = draws.for_moments(past, path)
    exact = past.solver(path).forecasts_in_closed_form(path)
    if past.trace.sampled_paths():  # each run gives them one future
        indices, exact = draws.spread(max(len(indices), num_draws, LEAST_FUTURES)), True
    each = -(-(num_draws if exact else max(num_draws, LEAST_FUTURES)) // len(indices))
    wanted = np.bincount(np.arange(num_draws) * len(indices) // num_draws, minlength=len(indices))
    onward, kept, cut = future.model.program, [], np.s_[..., : len(future.labels), :]
    if padded:  # its gaps are never filtered, and must not tell one length from another
        onward = replace(onward, most_gaps={})
    results = diagnosed_draws(
        _forecast,
        (onward, path.name, observed.name, num_steps, each),
        past,
        path,
        draws,
        indices,
        padded=padded,
        seed=seed,
        shared=(onward.inputs, future.lengths),
    )

    def summaries() -> Any:
        for count, (summary, futures) in zip(wanted, results, strict=True):
            kept.append(futures[:count][cut].copy())
            yield Summary(summary.mean[cut], summary.variance[cut], None)

    return mix(summaries(), observed.emission.wrap), np.concatenate(kept)


def _forecast(
    program: Program,
    values: Values,
    key: Array,
    extra: Any,
    future: Program,
    name: str,
    site: str,
    num_steps: int,
    count: int,
) -> Any:
    (inputs, lengths), keys = extra, jax.random.split(key, 3)
    path = future.with_inputs(inputs).run(with_fresh_shocks(future, values, key)).paths[name]
    solver = program.solvers(program.run(values), keys[0])[name]
    return solver.forecast(Outlook(path, site, lengths, num_steps, count, keys[1:]))
