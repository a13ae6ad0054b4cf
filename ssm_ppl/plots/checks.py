"""Figures that show whether a fit can be trusted."""

from typing import Any

import numpy as np
from scipy.special import ndtri

from ssm_ppl.analysis.any_times import own_times
from ssm_ppl.plots.canvas import (
    DATA_COLOR,
    axes_or_new,
    axis_label,
    label_time,
    pick,
    require_panels,
    times,
)
from ssm_ppl.plots.series import has_own_times, time_label
from ssm_ppl.results.display import objective_name
from ssm_ppl.results.fit import Fit

MOST_LAGS = 20


def objective(fit: Fit, *, ax: Any = None) -> Any:
    """An optimiser's history."""
    if fit.objective is None:
        raise ValueError(
            f'method="{fit.method}" has no objective. For its chains, use az.plot_trace(fit.idata).'
        )
    ax, history = axes_or_new(ax, (6, 3.2)), fit.objective
    ax.plot(
        np.arange(1, len(history) + 1),
        history,
        marker="." if len(history) < 50 else None,
        linewidth=1.2,
    )
    ax.set(xlabel="iteration", ylabel=objective_name(fit.record))
    ax.ticklabel_format(axis="y", useOffset=False)
    return ax


def residuals(fit: Fit, *, channel: Any = None, site: str | None = None, ax: Any = None) -> Any:
    """One channel's standardised residuals over time, against the normal, and by lag.

    `ax` holds three axes. Trials are pooled.

    Example:
        >>> over_time, quantiles, by_lag = ssm.plots.residuals(fit)
    """
    if ax is not None:
        require_panels(ax, 3)
    errors = fit.residuals(site=site)
    *_, time, axis = errors.dims
    errors = pick(errors, axis, channel, "channel")
    rows = errors.to_numpy().reshape(-1, errors.sizes[time])
    ordered = np.sort(rows[~np.isnan(rows)])
    if len(ordered) < 3:
        raise ValueError(
            "This channel has too few observations to check. Choose another with channel=."
        )
    axes = over_time, quantiles, by_lag = np.ravel(
        axes_or_new(ax, (11, 3.1), ncols=3, width_ratios=(2, 1.1, 1.4))
    )

    places = times(errors, time)
    if has_own_times(fit):
        places = own_times(fit.record.model.data).reshape(rows.shape).T
    over_time.plot(places, rows.T, ".", color="C0", markersize=4)
    over_time.axhspan(-1.96, 1.96, color="0.92", zorder=0)
    over_time.set_ylabel(f"residual of {axis_label(errors, axis, 'channel')}")
    label_time(over_time, places, time_label(fit))

    normal = ndtri((np.arange(len(ordered)) + 0.5) / len(ordered))
    quantiles.plot(normal, ordered, ".", color="C0", markersize=4)
    quantiles.axline((0, 0), slope=1, color=DATA_COLOR, linewidth=1)
    quantiles.set(xlabel="normal quantile", ylabel="residual quantile")

    centered, lags = rows - ordered.mean(), np.arange(1, min(MOST_LAGS + 1, rows.shape[1]))
    by_lag.bar(
        lags,
        [
            np.nansum(centered[:, lag:] * centered[:, :-lag]) / np.nansum(centered**2)
            for lag in lags
        ],
        0.5,
    )
    by_lag.axhspan(*np.array([-1.96, 1.96]) / np.sqrt(len(ordered)), color="0.92", zorder=0)
    by_lag.set(xlabel="lag", ylabel="autocorrelation")
    by_lag.locator_params(axis="x", integer=True)
    return axes
