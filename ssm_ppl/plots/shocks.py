"""Figures of shocks: how large they were, and what they do."""

from typing import Any

import numpy as np
import xarray as xr

from ssm_ppl.plots.canvas import (
    DATA_COLOR,
    axes_or_new,
    axis_label,
    band,
    half_width,
    label_time,
    one_trial,
    panels,
    pick,
    require_panels,
    set_heading,
    times,
    trial_label,
)
from ssm_ppl.plots.series import time_label
from ssm_ppl.results.fit import Fit

MOST_ROWS = 8


def volatility(
    fit: Fit,
    *,
    shocks: Any = None,
    trial: Any = None,
    prob: float = 0.9,
    site: str | None = None,
    ax: Any = None,
) -> np.ndarray:
    """A panel for the standard deviation of each of the `shocks`, with a log-normal band."""
    width, found = half_width(prob), fit.volatility(site=site)
    *_, time, axis = dims = found["mean"].dims
    found = one_trial(found, dims, trial)
    chosen = [pick(found, axis, x, "shocks") for x in _labels(found, axis, shocks, "shocks")]
    axes, places = panels(ax, len(chosen)), times(found, time)
    for own, shock in zip(axes, chosen, strict=True):
        spread = np.log1p((shock["sd"] / shock["mean"]) ** 2)
        edges = (shock["mean"] * np.exp(x * width * spread**0.5 - spread / 2) for x in (-1, 1))
        band(own, places, (shock["mean"], *edges), "C0")
        own.set(ylabel=axis_label(shock, axis, "shock"), ylim=(0, None))
    set_heading(axes[0], trial_label(found, dims), f"standard deviations, with {prob:.0%} bands")
    label_time(axes[-1], places, time_label(fit))
    return axes


def responses(
    fit: Fit,
    num_steps: int | xr.Dataset = 20,
    *,
    shocks: Any = None,
    channels: Any = None,
    prob: float | None = None,
    site: str | None = None,
    ax: Any = None,
) -> np.ndarray:
    """A panel for each of the `channels`, in rows, after each of the `shocks`, in columns.

    `num_steps` may be a result of `fit.impulse_response` instead, which has its own `prob`.

    Example:
        >>> axes = ssm.plots.responses(ssm.fit(ssm.zoo.var(1), growth), 8, shocks="realgdp")
    """
    if not isinstance(num_steps, xr.Dataset):
        found = fit.impulse_response(num_steps, prob=0.9 if prob is None else prob, site=site)
    elif prob is None and site is None:
        found = num_steps
    else:
        raise ValueError("prob and site would be ignored, since the responses are already made.")
    lag, channel, shock = found["mean"].dims
    rows, columns = (
        _labels(found, channel, channels, "channels"),
        _labels(found, shock, shocks, "shocks"),
    )
    size = 1.2 + max(1.9 * len(columns), 4), 0.9 + 1.4 * len(rows)
    axes = axes_or_new(ax, size, nrows=len(rows), ncols=len(columns), sharex=True, sharey="row")
    require_panels(axes, len(rows) * len(columns))
    axes = np.reshape(axes, (len(rows), len(columns)))
    for (i, j), own in np.ndenumerate(axes):
        one = pick(pick(found, channel, rows[i], "channels"), shock, columns[j], "shocks")
        band(own, found[lag], [one[name] for name in ("mean", "lower", "upper")], "C0")
        own.axhline(0, color=DATA_COLOR, linewidth=0.6)
        own.set_ylabel(axis_label(one, channel, "channel"), visible=j == 0)
        own.set_xlabel("steps later", visible=i == len(rows) - 1)
        own.xaxis.get_major_locator().set_params(integer=True)
        if i == 0:
            name = axis_label(one, shock, str(shock))
            set_heading(own, name if name.startswith(str(shock)) else f"{name} {shock}")
    return axes


def _labels(found: xr.Dataset, dim: Any, wanted: Any, option: str) -> list:
    if wanted is not None:
        return list(wanted) if np.ndim(wanted) else [wanted]
    if len(labels := found.get_index(dim)) > MOST_ROWS:
        raise ValueError(
            f"There are {len(labels)} {option}, too many for one figure. Choose some, as with "
            f"{option}={labels[:3].tolist()}."
        )
    return labels.tolist()
