"""One-step residuals, which are independent standard normals if the model is right."""

from typing import Any

import jax
import numpy as np
import xarray as xr
from jax import Array
from scipy.special import ndtri

from ssm_ppl.analysis.checked_draws import draws_by_step
from ssm_ppl.analysis.draws import Draws, mix
from ssm_ppl.analysis.estimates import check_request, predictions
from ssm_ppl.analysis.labels import LabelledModel
from ssm_ppl.program.model_trace import Values
from ssm_ppl.program.program import Program
from ssm_ppl.solvers.base import FEW_DRAWS

# A cell's probability averages over so many states in all: the most that the budget affords.
STATE_LIMITS, BUDGET = (200, 4000), 5e7


def residuals(model: LabelledModel, draws: Draws, site: str | None, seed: int) -> xr.DataArray:
    path, (name, emission, value) = model.emission(site)
    if model.trace.sampled_paths():
        # Such a path has seen each step, so residuals averaged over its draws would be too small.
        # Those of any one draw have the right distribution.
        draws = Draws({k: x[-1:, -1:] for k, x in draws.values.items()}, (1, 1))
    if not emission.is_gaussian:
        compute = _inner_residuals if emission.is_rescaled else _quantile_residuals
        scores = compute(model, draws, name, seed)
        return model.dataset({"residual": (model.dims(name, ()), scores)})["residual"]
    ahead = predictions(model, draws, site, "predicted", False)
    errors = emission.difference(np.asarray(value), ahead["mean"].to_numpy())
    is_open = np.isposinf(ahead["sd"]) & bool(path.dynamics.diffuse)
    return (errors / ahead["sd"]).where(~is_open).rename("residual")


def _inner_prediction(
    program: Program, values: Values, key: Array, _: None, path: str, site: str
) -> Any:
    solver = program.solvers(program.run(values), key)[path]
    return solver.predicted().data(solver.path.emission(site)), solver.diagnose


def _inner_residuals(model: LabelledModel, draws: Draws, site: str, seed: int) -> np.ndarray:
    """Those of the transformed data, which are exact, and which a diffuse start allows."""
    path, (_, emission, value) = model.emission(site)
    check_request(model, path, emission.event_shape[1], False)
    options, indices = (path.name, site), draws.for_moments(model, path)
    ahead = mix(draws_by_step(_inner_prediction, options, model, path, draws, indices, seed=seed))
    errors = (emission.invert(value)[0] - ahead.mean) / np.sqrt(ahead.variance)
    return np.where(np.isposinf(ahead.variance), np.nan, errors)


def _probabilities(
    program: Program, values: Values, key: Array, _: None, path: str, site: str, count: int
) -> Any:
    solver = program.solvers(program.run(values), key)[path]
    found = solver.probabilities(site, jax.random.fold_in(key, 1000), count)
    return found, solver.diagnose


def _quantile_residuals(model: LabelledModel, draws: Draws, site: str, seed: int) -> np.ndarray:
    """The normal score of a point drawn between P(Y < y) and P(Y ≤ y), as by Dunn and Smyth."""
    path, (_, emission, value) = model.emission(site)
    check_request(model, path, emission.event_shape[1], False)
    indices = draws.spread(min(len(draws), FEW_DRAWS))
    count = -(-int(np.clip(BUDGET / np.size(value), *STATE_LIMITS)) // len(indices))
    options = path.name, site, count
    results = draws_by_step(_probabilities, options, model, path, draws, indices, seed=seed)
    below, mass = sum(map(np.array, results)) / len(indices)  # type: ignore[misc]
    uniform, total = np.random.default_rng(seed).random(below.shape), count * len(indices)
    levels = below + uniform * mass
    if jax.eval_shape(lambda: emission.probabilities(value)) is None:
        levels = (total * levels + uniform) / (total + 1)  # the data's rank among the draws
    edge = np.finfo(float).eps
    return np.where(np.isnan(value), np.nan, ndtri(np.clip(levels, edge, 1 - edge)))
