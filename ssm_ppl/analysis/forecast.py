"""Forecasts: from each sequence's last belief, forward through the model's own dynamics."""

from collections.abc import Mapping
from math import prod
from numbers import Integral
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax import Array

from ssm_ppl.analysis.draws import Draws, mix, over_draws, warn_of_faults
from ssm_ppl.analysis.estimates import diagnose_result, to_dataset
from ssm_ppl.analysis.future import Window, extend
from ssm_ppl.analysis.labels import LabelledModel
from ssm_ppl.analysis.periods import by_own_period, steps_to_cover
from ssm_ppl.analysis.regime_forecast import forecast_draw
from ssm_ppl.analysis.resources import require_memory
from ssm_ppl.distributions import LinearDynamics
from ssm_ppl.distributions.arguments import Index
from ssm_ppl.distributions.batching import over_batch_with_keys
from ssm_ppl.filtering.chain import Gaussian, at_step
from ssm_ppl.filtering.linalg import eigen_root, sandwich
from ssm_ppl.program.model_trace import Values
from ssm_ppl.program.program import Program
from ssm_ppl.solvers.beliefs import Belief, Cloud, summarize_data
from ssm_ppl.solvers.laplace import Laplace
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
    exact = isinstance(path.dynamics, LinearDynamics) and not past.solver(path).monte_carlo
    exact = exact and not (path.regimes and path.regimes.chain.is_recurrent)
    each = -(-(num_draws if exact else max(num_draws, LEAST_FUTURES)) // len(indices))
    wanted = np.bincount(np.arange(num_draws) * len(indices) // num_draws, minlength=len(indices))
    options = (future.program, path.name, observed.name, num_steps, each, exact)
    extra = (future.program.inputs, lengths)
    results = over_draws(
        forecast_draw if path.regimes else _forecast,
        options,
        past.program,
        draws,
        indices,
        seed,
        shared=extra,
    )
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
    exact: bool,
) -> Any:
    (inputs, lengths), keys = extra, jax.random.split(key, 3)
    solver = program.solvers(program.run(values).as_markov(), keys[0])[name]
    # At the last step the two agree, but Laplace's smoother is the better approximation.
    # Under a diffuse start the smoother is also the cheaper.
    smooths = isinstance(solver, Laplace) or solver.path.dynamics.diffuse
    belief = solver.smoothed() if smooths else solver.filtered()
    path = future.with_inputs(inputs).run(values).as_markov().paths[name]
    emission = path.emission(site)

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
        places = Window(lengths[index], num_steps).places(path.num_steps)
        return jax.tree.map(lambda x: x[places], beliefs), points

    beliefs, points = over_batch_with_keys(ahead, path.batch_shape, keys[1])
    window = Window(lengths, num_steps)
    places = window.places(path.num_steps)[..., None]

    def observe(inputs: tuple[Array, Array]) -> Array:
        given = emission.with_states(jnp.take_along_axis(inputs[0], places, -2))
        return window.cut(given.sample(inputs[1]))

    futures = jax.lax.map(observe, (jnp.moveaxis(points, -2, 0), jax.random.split(keys[2], count)))
    summary = jax.tree.map(window.cut, summarize_data(beliefs, emission))
    return (summary, futures), diagnose_result(solver, belief[0])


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
