"""Replicates and weights that leave a step out together, as ArviZ's LOO-PIT needs.

The weights of `idata` take a step out of the parameters alone, and a replicate from the smoothed
path would still have seen it. So a linear-Gaussian model draws each step given all the others. Any
other draws the path, and its weights are then those of the step given that path.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax import Array
from scipy.special import wrightomega

from ssm_ppl.analysis.draws import for_each_draw, over_draws, stack
from ssm_ppl.analysis.labels import LabelledModel
from ssm_ppl.distributions.gaussian import singular_argument
from ssm_ppl.limits import require_memory
from ssm_ppl.program.model_trace import Values
from ssm_ppl.program.program import Program
from ssm_ppl.results.export import all_groups
from ssm_ppl.results.record import Record
from ssm_ppl.solvers.path import Path

_INSTEAD = "Check each step given those before it instead, with fit.residuals()."


def groups(record: Record, posterior: xr.Dataset, seed: int) -> dict[str, xr.Dataset]:
    """The data and its replicates have the axes of the log-likelihood, which skips the gaps."""
    path = _one_channel(record.model)
    if len(record.draws) == 1:
        raise ValueError(
            f'leave_out needs posterior draws, which method="{record.method}" does not give here. '
            f"{_INSTEAD}"
        )
    is_gaussian = path.is_linear_gaussian and record.model.solver(path).exact
    terms, replicates = (_given_other_steps if is_gaussian else _given_path)(
        record, posterior, path, seed
    )
    data = np.asarray(path.values())[..., 0][path.seen_rows()].reshape(terms.shape[2:])
    return {
        "posterior": posterior,
        "log_likelihood": terms.to_dataset(),
        "observed_data": terms.isel(chain=0, draw=0, drop=True).copy(data=data).to_dataset(),
        "posterior_predictive": terms.copy(data=replicates).to_dataset(),
    }


def _one_channel(model: LabelledModel) -> Path:
    path, site = model.emission(min(model.emissions, default=None))
    if len(model.trace.emission_names() - {""}) > 1 or site.emission.event_shape[1] > 1:
        raise ValueError(
            "leave_out takes data with one channel, since the log-likelihood leaves out all the "
            f"channels of a step together. {_INSTEAD}"
        )
    return path


def _given_other_steps(
    record: Record, posterior: xr.Dataset, path: Path, seed: int
) -> tuple[xr.DataArray, np.ndarray]:
    known = all_groups(record, posterior)
    if reason := known["sample_stats"].attrs.get("no_log_likelihood"):
        raise ValueError(f"No step can be left out: {reason}")
    terms, seen = next(iter(known["log_likelihood"].values())), path.seen_rows()
    data = np.asarray(path.values())[..., 0][seen].reshape(terms.shape[2:])
    slopes = for_each_draw(_slopes, (path.name,), record.model.program, record.draws)
    mean, sd = _normal_from(data, terms.to_numpy(), slopes[..., 0][:, :, seen].reshape(terms.shape))
    return terms, np.random.default_rng(seed).normal(mean, sd)


def _given_path(
    record: Record, _: xr.Dataset, path: Path, seed: int
) -> tuple[xr.DataArray, np.ndarray]:
    model, draws, site = record.model, record.draws, path.observed[0]
    if singular_argument(site.emission.inner):
        raise ValueError(f'leave_out needs noise in "{site.name}" to weigh a path by. {_INSTEAD}')
    require_memory(4 * len(draws) * path.num_rows, "These replicates", "Keep fewer draws.")
    found = stack(
        over_draws(_at_drawn_path, (path.name,), model.program, draws, seed=seed), len(draws)
    )
    terms, replicates = (x[:, path.seen_rows()].reshape(*draws.shape, -1) for x in found)
    labelled = model.dataset({site.name: (("chain", "draw", "observation"), terms)})
    return next(iter(labelled.values())), replicates


def _at_drawn_path(program: Program, values: Values, key: Array, _: None, name: str) -> tuple:
    """Each step's log density and a replicate of it."""
    keys, path = jax.random.split(key, 3), program.run(values).paths[name]
    drawn = program.solver(path, keys[0]).sample_sites(keys[1])
    emission, data = path.observed[0][1:]
    regimes = drawn.get(path.regimes.name) if path.regimes else None
    given = emission if regimes is None else emission.given_regimes(regimes)
    given = given.given_paths(drawn, name)
    return given.step_log_prob(data), given.sample(keys[2])[..., 0]


def _slopes(program: Program, values: Values, key: Array, _: None, name: str) -> Array:
    """Of the log-likelihood in each cell, and so of that cell's density given the others."""
    path = program.run(values).paths[name]

    def log_likelihood(data: Array) -> Array:
        moved = replace(path, observed=(path.observed[0]._replace(value=data),))
        return jnp.sum(program.solver(moved, key).log_likelihood())

    return jax.grad(log_likelihood)(path.values())


def _normal_from(
    point: np.ndarray, log_density: np.ndarray, slope: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and sd of the normal that has this log density and slope at the point."""
    # With u the squared z-score, u exp(u) = slope² / (2π density²).
    log_scale = -2 * log_density - np.log(2 * np.pi)
    with np.errstate(divide="ignore"):
        squared = wrightomega(log_scale + 2 * np.log(np.abs(slope)))
    variance = np.exp(log_scale - squared)
    return point + slope * variance, np.sqrt(variance)
