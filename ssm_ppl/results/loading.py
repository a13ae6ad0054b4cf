"""Read a fit that `Fit.save` wrote."""

import json
from collections.abc import Callable
from os import PathLike
from pathlib import Path
from typing import Any

import xarray as xr
from numpyro.infer import autoguide

from ssm_ppl import handlers
from ssm_ppl.analysis.draws import Basis, Draws
from ssm_ppl.analysis.labels import LabelledModel, file_safe
from ssm_ppl.analysis.resources import in_float64
from ssm_ppl.data.dataset import Data
from ssm_ppl.data.panels import Panel
from ssm_ppl.handlers.marginalize import Marginalized
from ssm_ppl.methods.dispatch import corrects_states
from ssm_ppl.methods.outcome import Correction, Outcome, Proposal
from ssm_ppl.priors.constants import call_name, is_same, static_constants
from ssm_ppl.results.encoding import decode
from ssm_ppl.results.fit import Fit
from ssm_ppl.results.rebinding import rebind
from ssm_ppl.results.record import Record
from ssm_ppl.results.saving import FORMAT_VERSION, GROUP, describe_handler, digest
from ssm_ppl.results.signature import differing_site
from ssm_ppl.validation import warn


@in_float64
def load(path: str | PathLike, model: Callable) -> Fit:
    """The fit in a file. A file holds no code, so `model` must be the function that was fitted.

    Example:
        >>> fit.save("nile.nc")
        >>> again = ssm.load("nile.nc", ssm.zoo.local_level())
    """
    saved = _read(file := Path(path).expanduser())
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
        labelled = rebind(model, data, draws, saved)
    except (TypeError, ValueError) as error:
        sites = {name: x.shape[2:] for name, x in draws.values.items()}
        raise ValueError(
            f"{wrong}, whose sites are {sites}. Pass that model, with the same options."
        ) from error
    if "details" not in saved:
        saved = _from_format_1(saved, file, labelled)
    if name := differing_site(labelled, draws.at(0), saved):
        raise ValueError(
            f'{wrong}: the site "{name}" differs. Pass that model, with the same options.'
        )
    _warn_of_shared_constants(labelled, draws, saved["constants"], path)
    correction = saved["correction"] and Correction(**saved["correction"])
    parts = (
        "params",
        "objective",
        "statistics",
        "inclusion",
        "problems",
        "thinning",
        "num_divergences",
    )
    outcome = Outcome(
        draws,
        correction=correction,
        proposal=saved.get("proposal") and Proposal(**saved["proposal"]),
        starts=saved.get("starts", ()),
        **{name: saved[name] for name in parts},
    )
    options = {
        k: getattr(autoguide, x, x) if k == "guide" and x else x
        for k, x in saved["options"].items()
    }
    bases = {name: Basis(**x) for name, x in saved["bases"].items()}
    groups = {
        name: xr.Dataset(x["variables"], _unnamed(x["coords"]), x["attrs"])
        for name, x in saved["groups"].items()
    }
    corrects = corrects_states(saved["method"], options)
    labelled = labelled.correcting(corrects).named(saved.get("state_names"))
    return Fit(Record(labelled, saved["method"], saved["seed"], options, outcome, bases, groups))


def _warn_of_shared_constants(
    model: LabelledModel, draws: Draws, kept: dict[str, Any], path: str | PathLike
) -> None:
    """Older files hold one constant for each name, and their fits gave it to every call."""
    constants = model.program.constants
    if not (repeated := [name for name in kept if call_name(name, 2) in constants]):
        return
    fresh = LabelledModel.create(
        model.function, model.data, static_constants(constants), draws.at(0)
    ).program.constants
    for name in repeated:
        own = [x for key, x in fresh.items() if key.rpartition("#")[0] == name]
        if not all(is_same(own[0], x) for x in own[1:]):
            warn(
                f"The fit in {path} was made by a version of ssm-ppl that gave every call of "
                f'from_data("{name}") the value of the last, so parts of its model have the '
                "priors of another part. It opens as it was saved. Fit it again."
            )
            return


def _from_format_1(saved: dict[str, Any], file: Path, model: LabelledModel) -> dict[str, Any]:
    """It has no details, but ArviZ's group holds the data as the model saw it at the start."""
    moving = {use.user for x in model.program.uses.values() for use in x if use.argument == "data"}
    with xr.open_datatree(file, engine="h5netcdf", decode_times=False) as tree:
        seen = tree["observed_data"].data_vars if "observed_data" in tree.children else {}
        details = {
            f"{name}: data": seen[file_safe(name)].to_numpy()
            for name in model.emissions.keys() - moving
            if file_safe(name) in seen
        }
    return saved | {
        "details": details,
        "probe_states": {},
        "thinning": None,
        "num_divergences": None,
    }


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
