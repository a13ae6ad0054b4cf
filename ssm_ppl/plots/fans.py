"""A forecast, as a fan of central intervals."""

from typing import Any

import numpy as np
import xarray as xr
from scipy.ndimage import gaussian_filter1d

from ssm_ppl.data.uneven import TIMES, as_numbers
from ssm_ppl.plots.canvas import (
    DATA_COLOR,
    axes_or_new,
    axis_label,
    label_time,
    legend_in_headroom,
    one_trial,
    pick,
    set_heading,
    trial_label,
)
from ssm_ppl.plots.series import (
    has_own_times,
    observed_data,
    one_sequence,
    past_and_future,
    time_label,
)
from ssm_ppl.results.fit import Fit
from ssm_ppl.validation import require_count, require_probability

# A smoothed quantile stays within this many Monte Carlo errors of that of the draws.
LEEWAY = 3
SMOOTHING_STEPS = 5


def smooth_quantile(ahead: xr.Dataset, level: float) -> np.ndarray:
    """The draws give its distance from the mean in sds, which changes slowly from step to step."""
    draws, mean, sd = (ahead[name].to_numpy() for name in ("draws", "mean", "sd"))
    error = LEEWAY * np.sqrt(level * (1 - level) / len(draws))
    levels = np.clip([level - error, level, level + error], 0, 1)
    lowest, rough, highest = np.quantile(draws, levels, axis=0)
    with np.errstate(all="ignore"):
        distance = (rough - draws.mean(0)) / draws.std(0)
        smooth = mean + sd * gaussian_filter1d(distance, SMOOTHING_STEPS)
    return np.where(np.isfinite(smooth), np.clip(smooth, lowest, highest), rough)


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

    Example:
        >>> ax = ssm.plots.forecast(fit, 10, probs=(0.5, 0.8, 0.95))
    """
    if history is not None:
        require_count("history", history)
    if isinstance(future, xr.Dataset) and covariates is not None:
        raise ValueError("covariates would be ignored, since the forecast is already made.")
    if not isinstance(future, xr.Dataset):
        future = fit.forecast(future, covariates=covariates, site=site)
    observed = observed_data(fit, site)
    *batch, time, axis = dims = observed.dims
    past = pick(one_sequence(fit, observed, dims, trial), axis, channel, "channel")
    ahead = pick(one_trial(future, dims, trial), axis, channel, "channel")
    in_steps = bool(batch) and TIMES not in fit.record.model.data.covariates
    if has_own_times(fit):
        ahead = ahead.assign_coords({time: as_numbers(ahead.get_index(time))})
    before, after = past_and_future(past, ahead, time, in_steps)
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
    for rank, prob in enumerate(sorted(np.atleast_1d(probs).tolist(), reverse=True)):
        require_probability("Each of probs", prob)
        edges = (smooth_quantile(ahead, (1 + sign * prob) / 2) for sign in (-1, 1))
        style = {"color": "C0", "alpha": 0.2 + 0.15 * rank, "linewidth": 6 * (len(after) == 1)}
        ax.fill_between(after, *edges, label=f"{prob:.0%}", **style)
    ax.plot(after, ahead["mean"], ".-", color="C0", markersize=4, label="forecast")
    ax.set_ylabel(axis_label(past, axis, "channel"))
    label_time(ax, before, "step" if in_steps else time_label(fit))
    set_heading(ax, trial_label(past, dims))
    legend_in_headroom(ax)
    return ax
