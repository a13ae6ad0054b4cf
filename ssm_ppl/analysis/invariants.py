"""What a linear model's parameters mean: its modes, its loadings and its factors' shares."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from jax import Array

from ssm_ppl.analysis.alignment import Sizes, channel_scales
from ssm_ppl.analysis.draws import Basis, Draws, over_draws, stack
from ssm_ppl.analysis.labels import LabelledModel
from ssm_ppl.distributions.arguments import as_float
from ssm_ppl.program.companion import num_lags
from ssm_ppl.program.model_trace import Values
from ssm_ppl.program.program import Program
from ssm_ppl.solvers.path import Path

# A state counts as active if it explains more than this share of the variance.
ACTIVE_SHARE = 0.02


def _loadings(program: Program, values: Values, key: Array, _: None, path: str, site: str) -> Array:
    return program.run(values).paths[path].users()[site].array("loadings")


def require_linear(what: str, distribution: Any, *constant: str) -> None:
    if not distribution.is_linear:
        raise ValueError(
            f"{what} need a linear model, but this one has a {distribution.describe()}."
        )
    for name in (name for name in constant if name in distribution.given()):
        if distribution.varies(name) or distribution.batch_of(name):
            raise ValueError(
                f"{what} need one matrix as {name}, but it varies by step, trial or regime."
            )


def _transition(program: Program, values: Values, key: Array, _: None, path: str) -> Array:
    return as_float(program.run(values).paths[path].dynamics.source("transition"))


def _drift(program: Program, values: Values, key: Array, _: None, path: str) -> Array:
    return program.run(values).paths[path].dynamics.drift


def _modes_of_drift(model: LabelledModel, draws: Draws, path: Path) -> dict[str, np.ndarray]:
    if path.dynamics.drift.ndim > 2:
        raise ValueError("Eigenvalues need one drift, but it varies by trial.")
    drifts = stack(over_draws(_drift, (path.name,), model.program, draws), len(draws))
    rates = np.linalg.eigvals(drifts).astype(complex)
    rates = np.take_along_axis(rates, np.lexsort((-rates.imag, -rates.real)), -1)
    with np.errstate(divide="ignore"):
        return {
            "real": rates.real,
            "imag": rates.imag,
            "modulus": np.abs(rates),
            "time_constant": np.where(rates.real < 0, -1 / rates.real, np.inf),
            "period": 2 * np.pi / np.abs(rates.imag),
        }


def eigenvalues(model: LabelledModel, draws: Draws, path: Path) -> xr.Dataset:
    if not path.has_states:
        raise ValueError(f'"{path.name}" has regimes but no states. Use fit.durations().')
    is_continuous = path.dynamics.is_continuous
    found = (_modes_of_drift if is_continuous else _modes_of_transition)(model, draws, path)
    dims = ("chain", "draw", *["regime"] * (found["real"].ndim > 2), "mode")
    return model.dataset(
        {k: (dims, x.reshape(*draws.shape, *x.shape[1:])) for k, x in found.items()}
    )


def _modes_of_transition(model: LabelledModel, draws: Draws, path: Path) -> dict[str, np.ndarray]:
    if "transition" not in set(path.dynamics.switches or ()) - {*path.dynamics.timed_switches}:
        require_linear("Eigenvalues", path.dynamics, "transition")
    transitions = stack(over_draws(_transition, (path.name,), model.program, draws), len(draws))
    values = np.linalg.eigvals(transitions).astype(complex)
    values = np.take_along_axis(values, np.lexsort((-values.imag, -np.abs(values).round(12))), -1)
    with np.errstate(divide="ignore"):
        return {
            "real": values.real,
            "imag": values.imag,
            "modulus": np.abs(values),
            "time_constant": np.where(np.abs(values) < 1, -1 / np.log(np.abs(values)), np.inf),
            "period": 2 * np.pi / np.abs(np.angle(values)),
        }


def loadings(
    model: LabelledModel, draws: Draws, basis: Basis | None, site: str | None
) -> xr.DataArray:
    path, observed = model.emission(site)
    require_linear("Loadings", path.dynamics)
    require_linear("Loadings", observed.emission.inner, "loadings")
    C = stack(over_draws(_loadings, (path.name, observed.name), model.program, draws), len(draws))
    dims = tuple(model.dims(name, ())[-1] for name in (observed.name, path.name))
    size = path.dynamics.event_shape[1] // num_lags(model.program, path.name)
    C = C if C[..., size:].any() else C[..., :size]
    size = C.shape[-1]
    C = C if basis is None else C @ np.linalg.inv(basis.matrix)[:, :size, :size]
    labels: Any = {dims[1]: model.coords[dims[1]][:size]}
    return model.dataset({"loadings": (("draw", *dims), C)}, **labels)["loadings"]


def factor_table(sizes: Sizes, path: Path, threshold: float, lags: int) -> pd.DataFrame:
    """From the mean loadings, so that loadings that are merely uncertain explain nothing."""
    signal = sizes.loadings**2 * sizes.state_variances
    signal = signal.reshape(len(signal), lags, -1).sum(1)
    emissions = [site.emission.inner for site in path.observed]
    is_gaussian = np.repeat(
        [x.has_gaussian_noise for x in emissions], [x.event_shape[1] for x in emissions]
    )
    scales = channel_scales(path)
    totals = np.where(
        is_gaussian, scales**2, signal[~is_gaussian].sum() / max((~is_gaussian).sum(), 1) + 1e-300
    )
    shares = (signal / totals[:, None]).sum(0) / max(np.isfinite(scales).sum(), 1)
    return pd.DataFrame({"variance_explained": shares, "active": shares > threshold}).rename_axis(
        "state"
    )
