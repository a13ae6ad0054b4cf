"""Forecasts from different steps, side by side."""

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr


class Steps(NamedTuple):
    """One forecast as plain arrays, which are light to keep and to send."""

    arrays: dict[str, np.ndarray]
    labels: dict[Any, pd.Index]  # of any trials, then of the steps and the channels

    @classmethod
    def of(cls, forecast: xr.Dataset) -> "Steps":
        arrays = {str(name): x.to_numpy() for name, x in forecast.data_vars.items()}
        return cls(arrays, {dim: forecast.get_index(dim) for dim in forecast["mean"].dims})


def stacked_forecasts(forecasts: Mapping[Hashable, Steps], axis: str) -> xr.Dataset:
    """Along a new `axis`, with steps counted from one, and their own labels as `time`."""
    (name, first), *_ = forecasts.items()
    *trials, time, channel = first.labels
    for other, own in forecasts.items():
        is_alike = own.arrays["mean"].shape == first.arrays["mean"].shape
        if not (is_alike and (own.arrays["mean"].shape[-1] == 1 or _same(own, first, channel))):
            raise ValueError(
                f"The forecasts of {name!r} and {other!r} have different channels or trials, so "
                "they make no one table. Forecast each by itself."
            )
    dims = axis, *trials, "step", channel
    variables = {
        name: (
            ("draw", *dims) if name == "draws" else dims,
            np.stack([x.arrays[name] for x in forecasts.values()], int(name == "draws")),
        )
        for name in first.arrays
    }
    times = np.stack([x.labels[time].to_numpy() for x in _of_one_kind(forecasts, time)])
    coords = {
        axis: pd.Index(list(forecasts), tupleize_cols=False),
        "step": np.arange(1, times.shape[1] + 1),
        "draw": np.arange(len(first.arrays["draws"])),
        "time": ((axis, "step"), times),
    }
    return xr.Dataset(variables, coords | {dim: first.labels[dim] for dim in (*trials, channel)})


def _same(one: Steps, other: Steps, dim: Any) -> bool:
    return one.labels[dim].equals(other.labels[dim])


def _of_one_kind(forecasts: Mapping[Hashable, Steps], time: Any) -> list[Steps]:
    each = list(forecasts.values())
    if len({x.labels[time].dtype for x in each}) == 1:
        return each
    return [x._replace(labels={time: x.labels[time].astype(object)}) for x in each]
