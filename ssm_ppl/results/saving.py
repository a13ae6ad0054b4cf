"""Write a fit to one NetCDF file. docs/saving.md specifies the format."""

import hashlib
import json
import os
from dataclasses import asdict
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any
from uuid import uuid4

import jax
import numpy as np
import pandas as pd
import xarray as xr

from ssm_ppl.analysis.labels import LabelledModel
from ssm_ppl.distributions import FlowEmission
from ssm_ppl.distributions.emissions import GaussianNoiseEmission
from ssm_ppl.distributions.flow import inner_emission
from ssm_ppl.filtering.nonlinear.rules import RULES
from ssm_ppl.handlers.marginalize import Marginalized
from ssm_ppl.program.reading import Values
from ssm_ppl.results.encoding import encode
from ssm_ppl.results.fitted import FittedModel

FORMAT_VERSION = 1
GROUP = "ssm_ppl"


def save(fit: FittedModel, path: str | PathLike) -> None:
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir() or target.is_dir():
        raise FileNotFoundError(f"Cannot save to {path}: give a file name in a folder that exists.")
    groups = {name: _storable(group) for name, group in fit._all_groups().items()}
    arrays: list[np.ndarray] = []
    text = json.dumps(encode(_contents(fit), arrays))
    flat = [
        array.ravel().astype(np.int8 if array.dtype == bool else array.dtype) for array in arrays
    ]
    flat.append(np.frombuffer(text.encode(), np.uint8))
    names = [*(f"array_{i}" for i in range(len(arrays))), "contents"]
    own = xr.Dataset(
        {name: (f"{name}_entry", array) for name, array in zip(names, flat, strict=True)}
    )
    groups[GROUP] = own.assign_attrs(format_version=FORMAT_VERSION, sha256=digest(flat))
    temporary = target.with_name(f".{target.name}.{uuid4().hex}.tmp")
    try:
        xr.DataTree.from_dict(groups).to_netcdf(temporary, engine="h5netcdf")
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


def digest(arrays: list[np.ndarray]) -> str:
    total = hashlib.sha256()
    for array in arrays:
        total.update(np.ascontiguousarray(array, array.dtype.newbyteorder("<")).data)
    return total.hexdigest()


def _contents(fit: FittedModel) -> dict[str, Any]:
    outcome, data = fit._outcome, fit._labelled.data
    groups = {
        name: {
            "variables": {str(k): (x.dims, x.to_numpy()) for k, x in group.data_vars.items()},
            "coords": {str(k): (x.dims, x.to_index()) for k, x in group.coords.items()},
            "attrs": group.attrs,
        }
        for name, group in fit._groups.items()
    }
    return {
        "method": fit.method,
        "seed": fit._seed,
        "options": {
            name: x.__name__ if name == "guide" and x else x for name, x in fit._options.items()
        },
        "handler": describe_handler(fit._model),
        "observed": {name: panel._asdict() for name, panel in data.observed.items()},
        "covariates": {name: panel._asdict() for name, panel in data.covariates.items()},
        "constants": fit._labelled.program.constants,
        "signature": signature(fit._labelled, fit._draws.at(0)),
        "draws": outcome.draws.values,
        "shape": outcome.draws.shape,
        "params": outcome.params,
        "objective": outcome.objective,
        "statistics": outcome.statistics,
        "inclusion": outcome.inclusion,
        "correction": outcome.correction and outcome.correction._asdict(),
        "problems": outcome.problems,
        "bases": {name: basis._asdict() for name, basis in fit._bases.items()},
        "groups": groups,
    }


def describe_handler(model: Any) -> dict[str, Any] | None:
    """The handler's name and keyword arguments. A function stands as "function"."""
    if not isinstance(model, Marginalized) or model.draws_paths:
        return None
    options = dict(model.solver.keywords) if isinstance(model.solver, partial) else {}
    if rule := options.get("rule"):
        options |= {
            "rule": next(name for name, kind in RULES.items() if type(rule) is kind),
            **asdict(rule),
        }
    return {
        "name": model.name,
        "options": {name: "function" if callable(x) else x for name, x in options.items()},
    }


def signature(labelled: LabelledModel, values: Values) -> dict[str, np.ndarray]:
    """By site, a few numbers computed from one draw, which tell this model from others."""
    reading, found = labelled.program.read(values), {}
    for name, site in reading.trace.items():
        if site["type"] == "sample" and name not in labelled.emissions:
            found[name] = [site["fn"].log_prob(site["value"])]
    for name, path in reading.paths.items():
        own = path.dynamics.sequence((0,) * len(path.batch_shape))
        states = np.cos(np.arange(np.prod(own.event_shape))).reshape(own.event_shape) / 2
        start = [
            own.array(x) for x in ("initial_mean", "initial_cov", "initial_var") if x in own.given()
        ]
        found[name] = [
            jax.vmap(own.step_function())(states, np.arange(len(states)))[1:],
            own.array(own.noise_name),
            *start,
        ]
        for label, emission, value in path.observed:
            given: Any = inner_emission(emission).with_states(states)
            noise = (
                given.variance
                if isinstance(given, GaussianNoiseEmission)
                else given.step_log_prob(value)
            )
            found[label] = [
                given.mean,
                noise,
                *(emission.invert(value) if isinstance(emission, FlowEmission) else ()),
            ]
    return {name: np.array([_sums(x) for x in parts]) for name, parts in found.items()}


def _sums(array: Any) -> tuple[float, float]:
    """The entries' size, and a sum that also feels their signs and their order."""
    entries = np.nan_to_num(np.asarray(array, float).ravel(), posinf=0, neginf=0)
    return np.abs(entries).sum(), float(entries @ np.cos(np.arange(len(entries))))


def _storable(group: xr.Dataset) -> xr.Dataset:
    """The group with labels that NetCDF can hold. The exact ones are among the fit's contents."""

    def plain(index: pd.Index) -> np.ndarray:
        if isinstance(index, pd.PeriodIndex):
            index = index.to_timestamp()
        if isinstance(index, pd.DatetimeIndex):
            index = index.tz_localize(None)
        return (
            index.to_numpy()
            if index.dtype.kind in "iufmM"
            else np.array([str(x) for x in index], object)
        )

    return group.assign_coords(
        {name: (x.dims, plain(x.to_index())) for name, x in group.coords.items()}
    )
