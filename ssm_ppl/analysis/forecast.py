"""Forecasts, mixed over parameter draws."""

from collections.abc import Mapping
from math import prod
from numbers import Integral
from typing import Any

import jax
import numpy as np
import xarray as xr
from jax import Array

from ssm_ppl.analysis.draws import Draws, mix, over_draws, warn_of_faults
from ssm_ppl.analysis.estimates import to_dataset
from ssm_ppl.analysis.future import extend
from ssm_ppl.analysis.labels import LabelledModel
from ssm_ppl.analysis.periods import by_own_period, steps_to_cover
from ssm_ppl.analysis.prediction_checks import warn_of_far_tail
from ssm_ppl.analysis.resources import require_memory
from ssm_ppl.analysis.sampled import with_fresh_shocks
from ssm_ppl.program.model_trace import Values
from ssm_ppl.program.program import Program
from ssm_ppl.solvers.forecasting import Outlook
from ssm_ppl.validation import warn

# Where moments have no closed form, they come from at least this many simulated futures in all.
LEAST_FUTURES = 2000


def forecast(
    past: LabelledModel,
    draws: Draws,
    horizon: Any,
    covariates: Mapping[str, Any] | None,
    site: str | None,
    num_draws: int,
    seed: int,
) -> xr.Dataset:
    path, observed = past.emission(site)
    *_, time, _ = dims = past.dims(observed.name, ())
    horizon = steps_to_cover(horizon, past, site)
    num_steps = int(horizon) if isinstance(horizon, Integral) else np.size(horizon)
    size = prod(path.batch_shape) * observed.emission.event_shape[1] * num_steps
    require_memory(
        2 * (num_draws + 4) * size, "This forecast", "Ask for fewer draws or fewer steps."
    )
    future, lengths, index = extend(past, draws, horizon, covariates, site)

    indices = draws.for_moments(past, path)
    exact = past.solver(path).forecasts_in_closed_form(path)
    if past.trace.sampled_paths():  # each run gives them one future
        indices, exact = draws.spread(max(len(indices), num_draws, LEAST_FUTURES)), True
    each = -(-(num_draws if exact else max(num_draws, LEAST_FUTURES)) // len(indices))
    wanted = np.bincount(np.arange(num_draws) * len(indices) // num_draws, minlength=len(indices))
    options = (future.program, path.name, observed.name, num_steps, each)
    extra = (future.program.inputs, lengths)
    results = over_draws(_forecast, options, past.program, draws, indices, seed, shared=extra)
    kept = []

    def summaries() -> Any:
        for count, (summary, futures) in zip(
            wanted, warn_of_faults(results, past, path), strict=True
        ):
            kept.append(futures[:count].copy())
            yield summary

    dataset = to_dataset(past, mix(summaries(), observed.emission.wrap), dims, **{time: index})
    if not all(np.isfinite(x).all() for x in (dataset["sd"], *kept)):
        warn(
            "The forecast is not finite: some draws of the dynamics explode, or the emission has "
            "no finite variance."
        )
    warn_of_far_tail(dataset, observed, "the forecast")
    dataset = dataset.assign(draws=(("draw", *dims), np.concatenate(kept)))
    return by_own_period(dataset.assign_coords(draw=np.arange(num_draws)), past, site)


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
