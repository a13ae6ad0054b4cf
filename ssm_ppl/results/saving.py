"""Write a fit to one NetCDF file. docs/saving.md specifies the format."""

import hashlib
import json
from dataclasses import asdict
from os import PathLike
from typing import Any

import numpy as np
import xarray as xr

from ssm_ppl.compat.arviz import in_axis_order
from ssm_ppl.filtering.nonlinear.rules import RULES
from ssm_ppl.handlers.marginalize import Marginalized
from ssm_ppl.results.encoding import encode, plain_labels, plain_text
from ssm_ppl.results.export import all_groups
from ssm_ppl.results.files import file_to_write, replace_file
from ssm_ppl.results.rebinding import describe_model
from ssm_ppl.results.record import Record

FORMAT_VERSION = 2
GROUP = "ssm_ppl"


def save(record: Record, posterior: xr.Dataset, path: str | PathLike) -> None:
    target = file_to_write(path)
    model = describe_model(record.model, record.draws)
    groups = {name: _storable(group) for name, group in all_groups(record, posterior).items()}
    arrays: list[np.ndarray] = []
    text = json.dumps(encode(_contents(record) | model, arrays))
    flat = [
        array.ravel().astype(np.int8 if array.dtype == bool else array.dtype) for array in arrays
    ]
    flat.append(np.frombuffer(text.encode(), np.uint8))
    names = [*(f"array_{i}" for i in range(len(arrays))), "contents"]
    own = xr.Dataset(
        {name: (f"{name}_entry", array) for name, array in zip(names, flat, strict=True)}
    )
    groups[GROUP] = own.assign_attrs(format_version=FORMAT_VERSION, sha256=digest(flat))
    # The file is made in memory, since HDF5 ends the process if one of its own writes fails.
    with xr.DataTree.from_dict(groups).to_netcdf(engine="h5netcdf") as content:
        replace_file(target, content)


def digest(arrays: list[np.ndarray]) -> str:
    total = hashlib.sha256()
    for array in arrays:
        total.update(np.ascontiguousarray(array, array.dtype.newbyteorder("<")).data)
    return total.hexdigest()


def _contents(record: Record) -> dict[str, Any]:
    outcome, data = record.outcome, record.model.data
    groups = {
        name: {
            "variables": {str(k): (x.dims, x.to_numpy()) for k, x in group.data_vars.items()},
            "coords": {str(k): (x.dims, x.to_index()) for k, x in group.coords.items()},
            "attrs": group.attrs,
        }
        for name, group in record.groups.items()
    }
    return {
        "method": record.method,
        "seed": record.seed,
        "options": {
            name: x.__name__ if name == "guide" and x else x for name, x in record.options.items()
        },
        "handler": describe_handler(record.model.function),
        "observed": {name: panel._asdict() for name, panel in data.observed.items()},
        "covariates": {name: panel._asdict() for name, panel in data.covariates.items()},
        "draws": outcome.draws.values,
        "shape": outcome.draws.shape,
        "params": outcome.params,
        "objective": outcome.objective,
        "statistics": outcome.statistics,
        "inclusion": outcome.inclusion,
        "correction": outcome.correction and outcome.correction._asdict(),
        "proposal": outcome.proposal and outcome.proposal._asdict(),
        "problems": outcome.problems,
        "thinning": outcome.thinning,
        "num_divergences": outcome.num_divergences,
        "starts": outcome.starts,
        "bases": {name: basis._asdict() for name, basis in record.bases.items()},
        "groups": groups,
        "state_names": record.model.state_names,
    }


def describe_handler(model: Any) -> dict[str, Any] | None:
    """The handler's name and keyword arguments. A function stands as "function"."""
    if not isinstance(model, Marginalized) or model.draws_paths:
        return None
    options = dict(model.solver.options)
    if rule := options.get("rule"):
        options |= {
            "rule": next(name for name, kind in RULES.items() if type(rule) is kind),
            **asdict(rule),
        }
    return {
        "name": model.name,
        "options": {name: "function" if callable(x) else x for name, x in options.items()},
    }


def _storable(group: xr.Dataset) -> xr.Dataset:
    """With names and labels that NetCDF can hold. The exact ones are among the fit's contents."""
    group = in_axis_order(group).assign_coords(
        {name: (x.dims, plain_labels(x.to_index())) for name, x in group.coords.items()}
    )
    names = {x: plain_text(str(x)) for x in {*group.dims, *group.variables}}
    # To HDF5, a dot is the group itself.
    names = {old: new if new.strip(".") else f"{new}_" for old, new in names.items()}
    return group.rename({old: new for old, new in names.items() if old != new})
