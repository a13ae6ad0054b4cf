"""The standard deviations that a model lets move, from its deterministic site `volatility`."""

import numpy as np
import pandas as pd
import xarray as xr

from ssm_ppl.analysis.draws import MOST_DRAWS, Draws, mix
from ssm_ppl.analysis.estimates import site_draws, to_dataset
from ssm_ppl.analysis.labels import LabelledModel
from ssm_ppl.solvers.beliefs import Summary


def volatility(model: LabelledModel, draws: Draws, site: str | None) -> xr.Dataset:
    dependent = model.program.structure.path_dependent
    found = [x for x in dependent if x == site or (not site and x.split("/")[-1] == "volatility")]
    if len(found) != 1:
        raise ValueError(
            f"Set site= to one of {found or dependent}."
            if found or (site and dependent)
            else "The model has no volatility that moves. Use zoo.stochastic_volatility, or "
            'volatility=True; or name your own: numpyro.deterministic("volatility", sd).'
        )
    message, path = model.message(found[0]), next(iter(model.trace.paths.values()))
    shape, leading = np.shape(message["value"]), path.dynamics.shape()[:-1]
    if shape[: len(leading)] != leading or len(shape) > len(leading) + 1:
        raise ValueError(
            f'"{found[0]}" must have the shape {leading} of the steps, with an axis of shocks or '
            f"none, but has shape {shape}."
        )
    each = site_draws(model, draws, {}, path, found[0], MOST_DRAWS, 0)
    summary = mix(Summary(x.reshape(*leading, -1), np.zeros((*leading, 1)), None) for x in each)
    names, count = message.get("infer", {}).get("shock_names"), summary.mean.shape[-1]
    if names is None:
        channels = model.data.first.columns
        names = channels if channels is not None and len(channels) == count else range(count)
    dims = *model.dims(path.name, ())[:-1], "shock"
    return to_dataset(model, summary, dims, shock=pd.Index(names).rename(None))
