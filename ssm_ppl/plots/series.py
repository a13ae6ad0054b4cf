"""A fit's data over time, as the figures need it, and as a raster."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ssm_ppl.analysis.any_times import own_times
from ssm_ppl.analysis.periods import labelled_data
from ssm_ppl.data.calendar import is_temporal
from ssm_ppl.data.uneven import TIMES
from ssm_ppl.plots.canvas import (
    axes_or_new,
    label_channels,
    literal,
    one_trial,
    set_heading,
    times,
    trial_label,
)
from ssm_ppl.results.fit import Fit


def observed_data(fit: Fit, site: str | None) -> xr.DataArray:
    return labelled_data(fit.record.model, site)


def has_own_times(fit: Fit) -> bool:
    """Whether the data's times are a covariate, and not labels that all trials share."""
    data = fit.record.model.data
    return TIMES in data.covariates and data.first.time is None


def one_sequence(fit: Fit, array: Any, dims: tuple, trial: Any) -> Any:
    """One trial of a result by step, without its padding, and at its own times if it has any."""
    model, (*batch, time, _) = fit.record.model, dims
    array = one_trial(array, dims, trial)
    index = tuple(model.coords[dim].get_loc(array[dim].item()) for dim in batch)
    if has_own_times(fit):
        array = array.assign_coords({time: own_times(model.data)[index]})
    if not batch or any(panel.period for panel in model.data.observed.values()):
        return array
    paths = (x for x in model.trace.paths.values() if model.dims(x.name, ())[:-1] == dims[:-1])
    length = max(int(path.active_steps()[index].sum()) for path in paths)
    return array.isel({time: slice(max(length, 1))})


def time_label(fit: Fit) -> str:
    time = fit.record.model.data.first.time
    if has_own_times(fit):
        return "time"
    return "step" if time is None else literal(time.name or "time")


def past_and_future(past: Any, ahead: Any, time: Any, in_steps: bool) -> list[np.ndarray]:
    """Their places on one axis."""
    before, after = times(past, time), times(ahead, time)
    if in_steps or not is_temporal(past.get_index(time)):
        return np.split(np.arange(len(before) + len(after)), [len(before)])
    return [before, after]


def raster(fit: Fit, *, trial: Any = None, site: str | None = None, ax: Any = None) -> Any:
    """One trial's counts as ticks, longer for higher counts, over the expected counts."""
    counts = observed_data(fit, site)
    rates = fit.predict(site=site)["mean"].reindex_like(counts)
    dims, channels = counts.dims, counts.get_index(counts.dims[-1])
    heading = trial_label(one_trial(counts, dims, trial), dims)
    counts, rates = (one_trial(x, dims, trial).to_numpy() for x in (counts, rates))
    length = np.flatnonzero(~np.isnan(counts).all(1)).max(initial=0) + 1
    ax, is_signed = axes_or_new(ax, (8, 4.5)), (counts < 0).any()
    image = ax.imshow(
        rates[:length].T,
        aspect="auto",
        origin="lower",
        cmap="Oranges",
        vmin=None if is_signed else 0,
        interpolation="nearest",
    )
    step, unit = np.nonzero(counts > 0)
    reach = 0.15 + 0.3 * counts[step, unit] / np.nanmax(counts, initial=1)
    ax.vlines(step, unit - reach, unit + reach, color="black", linewidth=0.9)
    ax.figure.colorbar(image, ax=ax, label="expected value" if is_signed else "expected count")
    ax.set(xlabel="step", ylabel="channel")
    ax.locator_params(integer=True)
    if not channels.equals(pd.RangeIndex(len(channels))):
        label_channels(ax, channels)
    set_heading(ax, heading)
    return ax
