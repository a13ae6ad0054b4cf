"""The forecasts of a back-test, over the data."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ssm_ppl.plots.canvas import (
    DATA_COLOR,
    axes_or_new,
    axis_label,
    band,
    label_time,
    legend_in_headroom,
    one_trial,
    pick,
    set_heading,
    times,
    trial_label,
)
from ssm_ppl.results.backtests import Backtest
from ssm_ppl.validation import require_probability

# Beyond this many origins that overlap, only so many are drawn, evenly spread.
MOST_FANS = 12


def backtest(
    result: Backtest,
    *,
    channel: Any = None,
    trial: Any = None,
    step: int | None = None,
    prob: float = 0.9,
    ax: Any = None,
) -> Any:
    """One channel's data, with a band from each origin; or with `step`, one band of that step.

    Example:
        >>> flow, model = ssm.datasets.nile(), ssm.zoo.local_level()
        >>> result = ssm.backtest(model, flow, origins=[1940, 1955], horizon=10, method="map")
        >>> ax = ssm.plots.backtest(result)
    """
    require_probability("prob", prob)
    *_, time, axis = dims = result.observed.dims
    observed, found = (
        pick(one_trial(x, dims, trial), axis, channel, "channel")
        for x in (result.observed, result.forecasts)
    )
    steps = found.get_index("step")
    if step is not None and step not in steps:
        raise ValueError(f"step must lie between 1 and {len(steps)}, but is {step!r}.")
    lower, upper = np.quantile(found["draws"], [(1 - prob) / 2, (1 + prob) / 2], axis=0)
    curves, places = np.stack([found["mean"], lower, upper]), _places(found["time"])
    ax, before = axes_or_new(ax), times(observed, time)
    heading = f"{prob:.0%} bands from {len(places)} origins"
    if step is not None or len(steps) == 1:
        row = (step or 1) - 1
        band(ax, places[:, row], curves[..., row], "C0", label="forecast", marker=".")
        heading += f", at step {row + 1}"
    else:
        overlap = (places[1:, 0] <= places[:-1, -1]).any()
        count = min(len(places), MOST_FANS) if overlap else len(places)
        for rank, row in enumerate(np.linspace(0, len(places) - 1, count).round().astype(int)):
            label = None if rank else "forecast"
            band(ax, places[row], curves[:, row], f"C{rank % 2}", label=label)
        heading += f", of which {count} are shown" * (count < len(places))
    first = int(np.searchsorted(before, places[0, 0]))
    shown = slice(max(first - max(2 * len(steps), 20), 0), None)
    style = {"color": DATA_COLOR, "markersize": 3, "linewidth": 0.6, "zorder": 1}
    ax.plot(before[shown], observed[shown], ".-", label="data", **style)
    ax.set_ylabel(axis_label(observed, axis, "channel"))
    label_time(ax, before, "time")
    set_heading(ax, trial_label(observed, dims), heading)
    legend_in_headroom(ax)
    return ax


def _places(labels: xr.DataArray) -> np.ndarray:
    index = pd.Index(
        labels.to_numpy().ravel().tolist() if labels.dtype == object else labels.data.ravel()
    )
    return times(xr.Dataset(coords={"time": index}), "time").reshape(labels.shape)
