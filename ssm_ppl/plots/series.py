"""A fit's data over time, as the figures need it, and as a raster."""

from typing import Any

import numpy as np
import xarray as xr

from ssm_ppl.analysis.periods import labelled_data
from ssm_ppl.data.calendar import is_temporal
from ssm_ppl.plots.canvas import axes_or_new, literal, one_trial, set_heading, times, trial_label
from ssm_ppl.results.fit import Fit


def observed_data(fit: Fit, site: str | None) -> xr.DataArray:
    return labelled_data(fit.record.model, site)


def time_label(fit: Fit) -> str:
    time = fit.record.model.data.first.time
    return "step" if time is None else literal(time.name or "time")


def until_last_seen(series: xr.DataArray) -> xr.DataArray:
    return series[: np.flatnonzero(series.notnull()).max(initial=0) + 1]


def past_and_future(past: Any, ahead: Any, time: Any, in_steps: bool) -> list[np.ndarray]:
    """Their places on one axis."""
    before, after = times(past, time), times(ahead, time)
    if in_steps or not is_temporal(past.get_index(time)):
        return np.split(np.arange(len(before) + len(after)), [len(before)])
    return [before, after]


def raster(fit: Fit, *, trial: Any = None, site: str | None = None, ax: Any = None) -> Any:
    """One trial's counts as ticks, longer for higher counts, over the expected counts."""
    counts, rates = observed_data(fit, site), fit.predict(site=site)["mean"]
    dims = counts.dims
    heading = trial_label(one_trial(counts, dims, trial), dims)
    counts, rates = (one_trial(x, dims, trial).to_numpy() for x in (counts, rates))
    length = np.flatnonzero(~np.isnan(counts).all(1)).max(initial=0) + 1
    ax = axes_or_new(ax, (8, 4.5))
    image = ax.imshow(
        rates[:length].T,
        aspect="auto",
        origin="lower",
        cmap="Oranges",
        vmin=0,
        interpolation="nearest",
    )
    step, unit = np.nonzero(counts > 0)
    reach = 0.15 + 0.3 * counts[step, unit] / np.nanmax(counts, initial=1)
    ax.vlines(step, unit - reach, unit + reach, color="black", linewidth=0.9)
    ax.figure.colorbar(image, ax=ax, label="expected count")
    ax.set(xlabel="step", ylabel="channel")
    ax.locator_params(integer=True)
    set_heading(ax, heading)
    return ax
