"""Replicates of each step given all the others, which ArviZ's LOO-PIT needs.

ArviZ reweights the draws of the parameters to leave a step out. The path is integrated out, so no
weight takes the step out of that: a replicate from the smoothed path would still have seen it.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax import Array
from scipy.special import wrightomega

from ssm_ppl.analysis.draws import for_each_draw
from ssm_ppl.analysis.labels import LabelledModel
from ssm_ppl.program.model_trace import Values
from ssm_ppl.program.program import Program
from ssm_ppl.results.export import all_groups
from ssm_ppl.results.record import Record
from ssm_ppl.solvers.path import Path

_INSTEAD = "Check each step given those before it instead, with fit.residuals()."


def groups(record: Record, posterior: xr.Dataset, seed: int) -> dict[str, xr.Dataset]:
    """The data and its replicates have the axes of the log-likelihood, which skips the gaps."""
    path = _gaussian_series(record.model)
    if len(record.draws) == 1:
        raise ValueError(
            f'leave_out needs posterior draws, which method="{record.method}" does not give here. '
            f"{_INSTEAD}"
        )
    known = all_groups(record, posterior)
    if reason := known["sample_stats"].attrs.get("no_log_likelihood"):
        raise ValueError(f"No step can be left out: {reason}")
    terms = next(iter(known["log_likelihood"].values()))
    seen = np.asarray(path.seen_rows())
    data = np.asarray(path.values())[..., 0][seen].reshape(terms.shape[2:])
    slopes = for_each_draw(_slopes, (path.name,), record.model.program, record.draws)
    mean, sd = _normal_from(data, terms.to_numpy(), slopes[..., 0][:, :, seen].reshape(terms.shape))
    return {
        "posterior": posterior,
        "log_likelihood": terms.to_dataset(),
        "observed_data": terms.isel(chain=0, draw=0, drop=True).copy(data=data).to_dataset(),
        "posterior_predictive": terms.copy(
            data=np.random.default_rng(seed).normal(mean, sd)
        ).to_dataset(),
    }


def _gaussian_series(model: LabelledModel) -> Path:
    (path, site), *others = model.emissions.values()
    if others or site.emission.event_shape[1] > 1:
        raise ValueError(
            "leave_out takes data with one channel, since the log-likelihood leaves out all the "
            f"channels of a step together. {_INSTEAD}"
        )
    is_warped = site.emission.inner is not site.emission
    if is_warped or not path.is_linear_gaussian or not model.solver(path).exact:
        raise ValueError(
            f"leave_out takes a linear-Gaussian model, with no flow and no regimes. {_INSTEAD}"
        )
    return path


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
