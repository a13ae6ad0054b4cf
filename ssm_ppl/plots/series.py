"""Figures over time."""

from typing import Any

import numpy as np
import xarray as xr

from ssm_ppl.analysis.periods import by_own_period
from ssm_ppl.data.calendar import is_temporal
from ssm_ppl.plots.canvas import (
    DATA_COLOR,
    axes_or_new,
    half_width,
    literal,
    one_trial,
    pick,
    times,
)
from ssm_ppl.program.companion import num_lags
from ssm_ppl.results.fit import Fit
from ssm_ppl.validation import require_probability


def observed_data(fit: Fit, site: str | None) -> xr.DataArray:
    model = fit.record.model
    observed = model.emission(site)[1]
    data = model.dataset({"data": (model.dims(observed.name, ()), observed.value)})["data"]
    return by_own_period(data, model, site)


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


def states(
    fit: Fit,
    *,
    state: int | str | None = None,
    trial: Any = None,
    prob: float = 0.9,
    filtered: bool = False,
    data: bool = False,
    site: str | None = None,
    ax: Any = None,
) -> Any:
    """Each state's mean with a normal band, or one `state`'s. `data` adds the observations."""
    width, moments = half_width(prob), fit.states(filtered=filtered, site=site)
    *_, time, axis = dims = moments["mean"].dims
    moments, ax = one_trial(moments, dims, trial), axes_or_new(ax)
    x = times(moments, time)
    if data:
        observed = observed_data(fit, fit.record.model.path(site).observed[0].name)
        lines = ax.plot(
            times(observed, time),
            one_trial(observed, dims, trial),
            ".",
            color=DATA_COLOR,
            markersize=4,
        )
        lines[0].set_label("data")
    model = fit.record.model
    count = moments.sizes[axis] // num_lags(model.program, model.path(site).name)
    for index in range(count) if state is None else [state]:
        own = pick(moments, axis, index, "state")
        name = own[axis].item()
        name = literal(name) if isinstance(name, str) else f"state {index}"
        label = name if count > 1 else f"mean and {prob:.0%} band"
        (line,) = ax.plot(x, own["mean"], label=label, linewidth=1.3)
        band = own["mean"] - width * own["sd"], own["mean"] + width * own["sd"]
        ax.fill_between(x, *band, color=line.get_color(), alpha=0.25, linewidth=0)
    ax.set(xlabel=time_label(fit), ylabel=f"state, with {prob:.0%} band")
    ax.legend(ncols=min(count + data, 6), frameon=False, fontsize="small")
    return ax


def forecast(
    fit: Fit,
    future: xr.Dataset | int,
    *,
    covariates: Any = None,
    channel: Any = None,
    trial: Any = None,
    probs: tuple[float, ...] = (0.5, 0.9),
    history: int | None = None,
    site: str | None = None,
    ax: Any = None,
) -> Any:
    """A fan for one channel, after its last `history` steps.

    `future` is the result of `fit.forecast`, or a number of steps with their `covariates`.
    """
    ahead = (
        future
        if isinstance(future, xr.Dataset)
        else fit.forecast(future, covariates=covariates, site=site)
    )
    if ahead is future and covariates is not None:
        raise ValueError("covariates would be ignored, since the forecast is already made.")
    observed = observed_data(fit, site)
    *batch, time, axis = dims = observed.dims
    past, ahead = (
        pick(one_trial(x, dims, trial), axis, channel, "channel") for x in (observed, ahead)
    )
    past = until_last_seen(past) if batch else past
    before, after = past_and_future(past, ahead, time, bool(batch))
    ax, shown = axes_or_new(ax), slice(-(history or max(5 * len(after), 40)), None)
    ax.plot(
        before[shown],
        past[shown],
        ".-",
        color=DATA_COLOR,
        markersize=4,
        linewidth=0.8,
        label="data",
    )
    for rank, prob in enumerate(sorted(probs, reverse=True)):
        require_probability("Each of probs", prob)
        band = np.quantile(ahead["draws"], [(1 - prob) / 2, (1 + prob) / 2], axis=0)
        ax.fill_between(
            after,
            *band,
            color="C0",
            alpha=0.2 + 0.15 * rank,
            linewidth=6 * (len(after) == 1),
            label=f"{prob:.0%}",
        )
    ax.plot(after, ahead["mean"], ".-", color="C0", markersize=4, label="forecast")
    name = past[axis].item()
    ax.set(
        xlabel="step" if batch else time_label(fit),
        ylabel=literal(name) if isinstance(name, str) else f"channel {name}",
    )
    ax.legend(ncols=4, frameon=False, fontsize="small")
    return ax


def raster(fit: Fit, *, trial: Any = None, site: str | None = None, ax: Any = None) -> Any:
    """One trial's counts as ticks, longer for higher counts, over the expected counts."""
    counts, rates = observed_data(fit, site), fit.predict(site=site)["mean"]
    dims = counts.dims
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
    return ax
