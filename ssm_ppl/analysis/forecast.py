"""Forecasts: from each sequence's last belief, forward through the model's own dynamics."""

import warnings
from collections.abc import Mapping
from math import prod
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr
from jax import Array

from ssm_ppl.analysis.draws import Draws, heed, mix, over_draws
from ssm_ppl.analysis.estimates import to_dataset, trouble_in
from ssm_ppl.analysis.labels import LabelledModel
from ssm_ppl.analysis.resources import require_memory
from ssm_ppl.data.calendar import continue_index
from ssm_ppl.data.covariates import read_covariates
from ssm_ppl.data.dataset import Data
from ssm_ppl.data.panels import Panel
from ssm_ppl.distributions import LinearDynamics
from ssm_ppl.distributions.arguments import Index
from ssm_ppl.distributions.batching import over_batch_with_keys
from ssm_ppl.distributions.emissions import require_inputs
from ssm_ppl.distributions.flow import inner_emission
from ssm_ppl.filtering.chain import Gaussian, at_step
from ssm_ppl.filtering.linalg import eigen_root, sandwich
from ssm_ppl.program.program import Program
from ssm_ppl.program.reading import Values
from ssm_ppl.solvers.beliefs import Belief, Cloud, summarize_data
from ssm_ppl.solvers.laplace import Laplace
from ssm_ppl.validation import FitWarning

# Where moments have no closed form, they come from at least this many simulated futures in all.
LEAST_FUTURES = 2000

_FROZEN = "Wrap any statistic that the model takes of its data in ssm.priors.from_data."


def forecast(
    past: LabelledModel,
    draws: Draws,
    num_steps: int,
    covariates: Mapping[str, Any] | None,
    site: str | None,
    num_draws: int,
    seed: int,
) -> xr.Dataset:
    path, observed = past.emission(site)
    *batch, time, _ = dims = past.dims(observed.name, ())
    size = prod(path.batch_shape) * observed.emission.event_shape[1] * num_steps
    require_memory(
        2 * (num_draws + 4) * size, "This forecast", "Ask for fewer draws or fewer steps."
    )
    lengths = np.maximum(path.active_steps().sum(-1), 1) if batch else np.array(path.num_steps)
    # Trials that end at different steps have no dates in common, only the count of steps ahead.
    together = (lengths == path.num_steps).all()
    index = (
        continue_index(past.coords[time], num_steps)
        if together
        else pd.RangeIndex(1, num_steps + 1)
    )
    data = _extended(
        past.data, covariates, index, lengths, together and past.data.first.time is not None
    )
    past.program.survey.require_unchanged()
    try:
        future = LabelledModel.create(past.function, data, past.program.constants, draws.at(0))
    except ValueError as error:
        error.add_note(f"This arose on the data with empty rows added for the forecast. {_FROZEN}")
        raise
    extended, own = future.emission(observed.name)
    if extended.num_steps != path.num_steps + num_steps:
        raise ValueError(
            f'The length of "{path.name}" does not follow the data. Take num_steps from the shape '
            "of y."
        )
    needed = np.arange(extended.num_steps) < (lengths + num_steps)[..., None]
    for user in (extended.dynamics, inner_emission(own.emission)):
        require_inputs(user, needed)
    before, after = past.program.read(draws.at(0)).paths[path.name], extended
    _require_same_past(before.dynamics, after.dynamics, lengths)
    for old, new in zip(before.observed, after.observed, strict=True):
        _require_same_past(inner_emission(old.emission), inner_emission(new.emission), lengths)

    indices = draws.for_moments(past, path)
    exact = isinstance(path.dynamics, LinearDynamics) and not past.solver(path).monte_carlo
    each = -(-(num_draws if exact else max(num_draws, LEAST_FUTURES)) // len(indices))
    wanted = np.bincount(np.arange(num_draws) * len(indices) // num_draws, minlength=len(indices))
    options = (future.program, path.name, observed.name, num_steps, each, exact)
    extra = (future.program.inputs, lengths)
    results = over_draws(_forecast, options, past.program, draws, indices, seed, shared=extra)
    kept = []

    def summaries() -> Any:
        for count, (summary, futures) in zip(wanted, heed(results, past, path), strict=True):
            kept.append(futures[:count].copy())
            yield summary

    dataset = to_dataset(past, mix(summaries(), observed.emission.wrap), dims, **{time: index})
    if not all(np.isfinite(x).all() for x in (dataset["sd"], *kept)):
        warnings.warn(
            "The forecast is not finite: some draws of the dynamics explode, or the emission has "
            "no finite variance.",
            FitWarning,
            stacklevel=2,
        )
    return dataset.assign(draws=(("draw", *dims), np.concatenate(kept))).assign_coords(
        draw=np.arange(num_draws)
    )


def _require_same_past(old: Any, new: Any, lengths: np.ndarray) -> None:
    """A model that, say, standardises a covariate would let the future rewrite the past."""
    for name in (name for name in old.given() if name != "states"):
        before = np.asarray(old.raw(name))
        after = np.asarray(new.raw(name))
        axes = old.own_axes(name)
        if axes[:1] == ("time",):
            after = np.take(after, np.arange(old.event_shape[0]), axis=-len(axes))
            counted = np.arange(old.event_shape[0]) < lengths[..., None]
            after = np.where(counted.reshape(counted.shape + (1,) * (len(axes) - 1)), after, before)
        if not np.allclose(before, after, rtol=1e-9, atol=0, equal_nan=True):
            raise ValueError(
                f"Adding future rows changes the model's {name} at the past steps. {_FROZEN}"
            )


def _extended(
    data: Data, covariates: Any, index: pd.Index, lengths: np.ndarray, dated: bool
) -> Data:
    """The data with empty rows added, and each sequence's future covariates after its own end."""
    count, first = len(index), data.first
    blank = np.zeros((*first.values.shape[:-2], count, 1))
    future = read_covariates(
        covariates,
        Panel(blank, first.time_axis, index if dated else None, trials=first.trials),
        data.covariates,
    )

    def padded(panel: Panel) -> Panel:
        widths = [(0, count * (axis == panel.time_axis)) for axis in range(panel.values.ndim)]
        return panel._replace(
            values=np.pad(panel.values, widths, constant_values=np.nan), time=None
        )

    joined = {}
    for name, panel in data.covariates.items():
        new, panel = future[name], padded(panel)
        if np.isnan(new.values).any():
            raise ValueError(
                f"The future covariate {name!r} holds NaN. Give it a value at every step."
            )
        values, starts = panel.values, np.unique(lengths)
        if panel.time_axis == new.time_axis == 0 and len(starts) == 1:
            values[starts[0] : starts[0] + count] = new.values
        else:
            values = values if panel.time_axis else np.repeat(values[None], len(lengths), 0)
            for trial, start in enumerate(lengths):
                values[trial, start : start + count] = (
                    new.values[trial] if new.time_axis else new.values
                )
            panel = panel._replace(time_axis=1)
        joined[name] = panel._replace(values=values)
    return Data({name: padded(panel) for name, panel in data.observed.items()}, joined)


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
    exact: bool,
) -> Any:
    (inputs, lengths), keys = extra, jax.random.split(key, 3)
    solver = program.solvers(program.read(values), keys[0])[name]
    # At the last step the two agree, but Laplace's smoother is the better approximation.
    belief = solver.smoothed() if isinstance(solver, Laplace) else solver.filtered()
    path = future.with_inputs(inputs).read(values).paths[name]
    emission = next(x.emission for x in path.observed if x.name == site)

    def ahead(index: Index, key: Array) -> tuple[Belief, Array]:
        last = jax.tree.map(lambda x: x[index][lengths[index] - 1], belief)
        times = lengths[index] + jnp.arange(num_steps)
        dynamics = path.dynamics.sequence(index)
        points = _simulate(key, dynamics, last, times, count)
        beliefs = (
            _propagate(dynamics, last, times)
            if exact
            else Cloud(points, jnp.full(points.shape[:-1], 1 / count))
        )
        # An emission spans every step, so these are placed at their own, among copies of the first.
        places = jnp.clip(jnp.arange(path.num_steps) - lengths[index], 0, num_steps - 1)
        return jax.tree.map(lambda x: x[places], beliefs), points

    beliefs, points = over_batch_with_keys(ahead, path.batch_shape, keys[1])
    window = (lengths[..., None] + jnp.arange(num_steps))[..., None]
    places = jnp.clip(jnp.arange(path.num_steps) - lengths[..., None], 0, num_steps - 1)[..., None]

    def observe(inputs: tuple[Array, Array]) -> Array:
        given = emission.with_states(jnp.take_along_axis(inputs[0], places, -2))
        return jnp.take_along_axis(given.sample(inputs[1]), window, -2)

    futures = jax.lax.map(observe, (jnp.moveaxis(points, -2, 0), jax.random.split(keys[2], count)))
    summary = jax.tree.map(
        lambda x: jnp.take_along_axis(x, window, -2), summarize_data(beliefs, emission)
    )
    return (summary, futures), trouble_in(solver, belief[0])


def _propagate(dynamics: LinearDynamics, last: Gaussian, times: Array) -> Gaussian:
    f, A, Q = dynamics.step_function(), dynamics.array("transition"), dynamics.noise_matrix()

    def step(belief: Gaussian, t: Array) -> tuple[Gaussian, Gaussian]:
        belief = Gaussian(f(belief.mean, t), sandwich(at_step(A, t), belief.cov) + at_step(Q, t))
        return belief, belief

    return jax.lax.scan(step, last, times)[1]


def _simulate(key: Array, dynamics: Any, last: Belief, times: Array, count: int) -> Array:
    """Futures of the state, shaped (step, count, K)."""
    start_key, noise_key = jax.random.split(key)
    if isinstance(last, Cloud):
        states = jax.random.choice(start_key, last.points, (count,), p=last.weights)
    else:
        states = (
            last.mean
            + jax.random.normal(start_key, (count, len(last.mean))) @ eigen_root(last.cov).T
        )
    advance = dynamics.stepper()

    def step(states: Array, t: Array) -> tuple[Array, Array]:
        states = advance(jax.random.fold_in(noise_key, t), states, t)
        return states, states

    return jax.lax.scan(step, states, times)[1]
