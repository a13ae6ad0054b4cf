"""Read a fit that `Fit.save` wrote."""

import json
from collections.abc import Callable
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpyro.infer import autoguide

from ssm_ppl import handlers
from ssm_ppl.analysis.draws import Basis, Draws
from ssm_ppl.analysis.labels import LabelledModel
from ssm_ppl.analysis.resources import in_float64
from ssm_ppl.data.dataset import Data
from ssm_ppl.data.panels import Panel
from ssm_ppl.handlers.marginalize import Marginalized
from ssm_ppl.methods.outcome import Correction, Outcome
from ssm_ppl.results.encoding import decode
from ssm_ppl.results.fit import Fit
from ssm_ppl.results.pipeline import fit_data
from ssm_ppl.results.saving import FORMAT_VERSION, GROUP, describe_handler, digest, signature


@in_float64
def load(path: str | PathLike, model: Callable) -> Fit:
    """The fit in a file. A file holds no code, so `model` must be the function that was fitted."""
    saved = _read(Path(path).expanduser())
    model = _under_saved_handler(model, saved["handler"])
    data = Data(
        *(
            {name: Panel(**x) for name, x in saved[part].items()}
            for part in ("observed", "covariates")
        )
    )
    draws = Draws(saved["draws"], saved["shape"])
    wrong = f"The fit in {path} was made with another model"
    try:
        labelled = LabelledModel.create(
            model, data, saved["constants"], {k: x.shape[2:] for k, x in draws.values.items()}
        )
    except (TypeError, ValueError) as error:
        sites = {name: x.shape[2:] for name, x in draws.values.items()}
        raise ValueError(
            f"{wrong}, whose sites are {sites}. Pass that model, with the same options."
        ) from error
    found = signature(labelled, draws.at(0))
    for name in sorted(found.keys() | saved["signature"].keys()):
        now, then = (x.get(name, np.zeros(0)) for x in (found, saved["signature"]))
        # Loose enough for constants that the model made in float32 in one run, and not in another.
        if now.shape != then.shape or np.any(np.abs(now - then) > 1e-5 * then[:, :1]):
            raise ValueError(
                f'{wrong}: the site "{name}" differs. Pass that model, with the same options.'
            )
    correction = saved["correction"] and Correction(**saved["correction"])
    parts = (saved[name] for name in ("params", "objective", "statistics", "inclusion"))
    outcome = Outcome(draws, *parts)
    outcome = replace(outcome, correction=correction, problems=saved["problems"])
    options = {
        k: getattr(autoguide, x, x) if k == "guide" and x else x
        for k, x in saved["options"].items()
    }
    bases = {name: Basis(**x) for name, x in saved["bases"].items()}
    fit = Fit(model, labelled, saved["method"], saved["seed"], options, outcome, fit_data, bases)
    fit._groups = {
        name: xr.Dataset(x["variables"], _unnamed(x["coords"]), x["attrs"])
        for name, x in saved["groups"].items()
    }
    return fit


def _unnamed(coords: dict[str, Any]) -> dict[str, Any]:
    return {name: (dims, index.rename(None)) for name, (dims, index) in coords.items()}


def _read(path: Path) -> dict[str, Any]:
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    damaged = f"{path} is damaged, or was not written by Fit.save. Restore a copy, or fit again."
    try:
        with xr.open_dataset(path, group=GROUP, engine="h5netcdf", decode_cf=False) as group:
            version = int(group.attrs["format_version"])
            if version <= FORMAT_VERSION:
                names = [*(f"array_{i}" for i in range(len(group.data_vars) - 1)), "contents"]
                arrays, expected = [group[name].to_numpy() for name in names], group.attrs["sha256"]
    except PermissionError:
        raise
    except Exception as error:  # HDF5 reports damage with errors of many classes
        raise ValueError(damaged) from error
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format {version}, and this version of ssm-ppl reads up to format "
            f"{FORMAT_VERSION}. Upgrade ssm-ppl."
        )
    if digest(arrays) != expected:
        raise ValueError(damaged)
    return decode(json.loads(arrays[-1].tobytes()), arrays)


def _under_saved_handler(model: Callable, saved: dict[str, Any] | None) -> Callable:
    if not callable(model):
        raise TypeError(
            f"load takes the path and then the model function, but got a {type(model).__name__}."
        )
    if isinstance(model, Marginalized):
        given = describe_handler(model)
        if saved and given and given["name"] != saved["name"]:
            raise ValueError(
                f"The fit was made under {saved['name']}, not {model.name}. Pass the plain model."
            )
        return model
    if saved is None:
        return model
    if functions := [
        name for name, x in saved["options"].items() if isinstance(x, str) and x == "function"
    ]:
        raise ValueError(
            f"The fit was made under {saved['name']} with a function for {functions[0]}, which a "
            "file cannot hold. Pass the model under that handler."
        )
    return getattr(handlers, saved["name"])(model, **saved["options"])
