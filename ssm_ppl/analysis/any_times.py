"""Results at times of the user's choice, for a model that takes `times`."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ssm_ppl.analysis.draws import Draws
from ssm_ppl.analysis.labels import LabelledModel
from ssm_ppl.data.dataset import Data, takes_index_as_times
from ssm_ppl.data.uneven import TIMES, as_numbers, read_times


def wanted_times(data: Data, times: Any) -> pd.Index:
    if TIMES not in data.covariates:
        raise ValueError(
            "times= is for a model with an argument `times`, such as ssm.zoo.continuous_lds. This "
            "one moves in steps."
        )
    return read_times(times, data.first.time if takes_index_as_times(data) else None)


def own_times(data: Data) -> np.ndarray:
    """Shaped (..., time), with the trials' axis if the data has one."""
    panel = data.covariates[TIMES]
    values = panel.values.reshape(panel.values.shape[: panel.time_axis + 1])
    return np.broadcast_to(values, data.first.values.shape[:-1])


def future_times(
    data: Data, times: Any, covariates: Mapping[str, Any] | None
) -> tuple[pd.Index, dict[str, Any]]:
    """The labels of a forecast at those times, and its covariates."""
    labels = wanted_times(data, times)
    if TIMES in (covariates or {}):
        raise ValueError("The times are given twice. Leave them out of covariates.")
    seen = ~np.isnan(data.first.values).all(-1) | (data.first.time_axis == 0)
    if as_numbers(labels)[0] < np.nanmax(own_times(data)[seen]):
        raise ValueError(
            f"A forecast's times must follow the data, but {labels[0]} lies within it. For such "
            "times, use predict(times=)."
        )
    return labels, {**(covariates or {}), TIMES: as_numbers(labels)}


def at_times(
    model: LabelledModel, draws: Draws, times: Any, compute: Callable[[LabelledModel], xr.Dataset]
) -> xr.Dataset:
    """What `compute` gives for empty rows at the times, or with no times for the data's own."""
    if times is None:
        return compute(model)
    data = model.data
    labels, own = wanted_times(data, times), own_times(data)
    if others := [name for name in data.covariates if name != TIMES]:
        raise ValueError(
            f"The covariates {others} are not known at other times. Pass y and covariates with "
            "rows for those times, and NaN for y in them."
        )
    wanted = np.broadcast_to(as_numbers(labels), (*own.shape[:-1], len(labels)))
    paths = model.trace.paths.values()
    is_stationary = all(x.dynamics.starts_stationary for x in paths)
    if (wanted[..., 0] < own[..., 0]).any() and not is_stationary:
        raise ValueError(
            f"The time {labels[0]} is before the data's first, where the model starts. Leave it "
            "out, or give the dynamics a stationary start."
        )
    merged = np.concatenate([own, wanted], -1)
    order = np.argsort(merged, axis=-1, kind="stable")

    def spread(values: np.ndarray) -> np.ndarray:
        blank = np.full((*wanted.shape, values.shape[-1]), np.nan)
        return np.take_along_axis(np.concatenate([values, blank], -2), order[..., None], -2)

    observed = {k: x._replace(values=spread(x.values), time=None) for k, x in data.observed.items()}
    panel, in_order = data.covariates[TIMES], np.take_along_axis(merged, order, -1)
    in_order = in_order.reshape(-1, in_order.shape[-1])[0] if panel.time_axis == 0 else in_order
    values = in_order.reshape(in_order.shape + panel.values.shape[panel.time_axis + 1 :])
    wider = model.on(Data(observed, {TIMES: panel._replace(values=values, time=None)}), draws.at(0))
    found = compute(wider)
    *batch, time, _ = found["mean"].dims
    places = xr.Variable((*batch, time), np.argsort(order, axis=-1)[..., own.shape[-1] :])
    return found.drop_vars([time]).isel({time: places}).assign_coords({time: labels})
