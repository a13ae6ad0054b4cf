"""Prior and posterior predictive checks of a series."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from ssm_ppl.analysis.labels import file_safe
from ssm_ppl.data.uneven import TIMES
from ssm_ppl.plots.canvas import (
    DATA_COLOR,
    axes_or_new,
    axis_label,
    label_time,
    legend_in_headroom,
    literal,
    one_trial,
    pick,
    require_panels,
    set_heading,
    times,
    trial_label,
)

NUM_SHOWN = 5
# Replicates are cut off once they are this many times the data's range beyond it.
WIDEST_VIEW = 5


def _autocorrelation(series: np.ndarray) -> float:
    centered = series - series.mean()
    return centered[1:] @ centered[:-1] / (centered @ centered)


STATISTICS: Mapping[str, Callable] = {
    "sd": np.std,
    "sd of changes": lambda series: np.diff(series).std(),
    "autocorrelation": _autocorrelation,
}


def predictive(
    idata: Any,
    *,
    prior: bool | None = None,
    statistics: Mapping[str, Callable] | None = None,
    channel: Any = None,
    trial: Any = None,
    site: str | None = None,
    ax: Any = None,
) -> np.ndarray:
    """One channel beside five replicates, and statistics of it among those of all the replicates.

    Each histogram's p is the share of replicates above the data, with ties counted half. Near 0
    or 1, the model hardly ever makes data like this.

    Args:
        idata: What `sample_prior_predictive` or `Fit.sample_posterior_predictive` returns. To test
            the dynamics, and not only the noise, draw the latter with `new_states=True`, and
            for a model with a wide start also `keep_start=True`.
        prior: Whether to show the prior's replicates. By default, only if there are no others.
        statistics: By name, functions from a series without its gaps to a number. By default its
            sd, the sd of its changes, and its autocorrelation at lag one.
        channel: The label or number of the channel; the first by default.
        trial: Likewise, of the trial.
        site: The observed site, if the model has several.
        ax: Axes for the series, and then for each statistic.

    Returns:
        Those axes.

    Example:
        >>> replicated = fit.sample_posterior_predictive()
        >>> axes = ssm.plots.predictive(replicated, statistics={"driest year": np.min})
    """
    group, observed, replicates = _read_groups(idata, prior, site)
    *_, axis = dims = observed.dims
    observed, replicates = (
        pick(one_trial(x, dims, trial), axis, channel, "channel") for x in (observed, replicates)
    )
    seen = observed.notnull().to_numpy()
    if seen.sum() < 3:
        raise ValueError("This channel has too few observations to check. Choose another.")
    data, drawn = observed.to_numpy()[seen], replicates.to_numpy().reshape(-1, len(seen))[:, seen]
    if np.allclose(drawn, data, rtol=1e-9, atol=1e-9 * data.std()):
        raise ValueError(
            "The replicates equal the data, since they share its path and the model adds no noise. "
            "Draw them with new_states=True, keep_start=True."
        )
    statistics = STATISTICS if statistics is None else statistics
    _require_statistics(statistics, data)
    axes = _layout(len(statistics)) if ax is None else np.ravel(ax)
    require_panels(axes, 1 + len(statistics))
    places = _times_of(idata, observed, dims, trial)
    note = _draw_series(axes[0], places, seen, data, drawn)
    axes[0].set_ylabel(axis_label(observed, axis, "channel"))
    label_time(axes[0], places, "time")
    set_heading(axes[0], trial_label(observed, dims), f"{group.replace('_', ' ')} check", note)
    for panel, (name, statistic) in zip(axes[1:], statistics.items(), strict=True):
        with np.errstate(all="ignore"):
            _draw_statistic(panel, statistic(data), np.array([statistic(x) for x in drawn], float))
        panel.set_xlabel(literal(name))
    return axes


def _read_groups(
    idata: Any, prior: bool | None, site: str | None
) -> tuple[str, xr.DataArray, xr.DataArray]:
    is_prior = not hasattr(idata, "posterior_predictive") if prior is None else prior
    group = "prior_predictive" if is_prior else "posterior_predictive"
    if not (hasattr(idata, group) and hasattr(idata, "observed_data")):
        raise ValueError(
            f"There are no replicates in {group if prior is not None else 'this'}. Pass the result "
            "of ssm.sample_prior_predictive(model, y) or of fit.sample_posterior_predictive()."
        )
    observed, site = idata.observed_data.data_vars, site and file_safe(site)
    names = [name for name, x in observed.items() if x.ndim > 1 and x.dims[-2].endswith("time")]
    if site not in names and (site is not None or len(names) != 1):
        raise ValueError(f"Set site= to one of the series {names}.")
    return group, observed[site or names[0]], getattr(idata, group)[site or names[0]]


def _layout(count: int) -> np.ndarray:
    if not count:
        return np.ravel(axes_or_new(None))
    import matplotlib.pyplot as plt  # here, because importing it chooses a back end

    mosaic = [["series"] * count, [str(i) for i in range(count)]]
    options = {"figsize": (8, 4.6), "height_ratios": (2, 1), "layout": "constrained"}
    return np.array(list(plt.subplot_mosaic(mosaic, **options)[1].values()))  # type: ignore[call-overload]


def _require_statistics(statistics: Any, data: np.ndarray) -> None:
    with np.errstate(all="ignore"):
        if not isinstance(statistics, Mapping) or any(
            np.ndim(x(data)) for x in statistics.values()
        ):
            raise TypeError(
                "statistics must be a dict of functions that each give one number, such as "
                f'{{"lowest": np.min}}, but is {statistics!r}.'
            )


def _times_of(idata: Any, observed: xr.DataArray, dims: tuple, trial: Any) -> np.ndarray:
    """Trials in continuous time may each have their own."""
    known = idata.constant_data.data_vars if hasattr(idata, "constant_data") else {}
    if TIMES in known and len(dims) > 2 and known[TIMES].dims[: len(dims) - 1] == dims[:-1]:
        return one_trial(known[TIMES], dims, trial).to_numpy().ravel()
    return times(observed, dims[-2])


def _draw_series(
    ax: Any, places: np.ndarray, seen: np.ndarray, data: np.ndarray, drawn: np.ndarray
) -> str:
    """Returns a note of any replicates that are cut off."""
    whole = drawn[np.linspace(0, len(drawn) - 1, min(NUM_SHOWN, len(drawn))).astype(int)]
    reach = WIDEST_VIEW * (np.ptp(data) or np.inf)
    shown = np.clip(whole, data.min() - reach, data.max() + reach)
    # Lines break at a gap, but not between the values of a quarterly series among months.
    spacing = np.diff(np.flatnonzero(seen))
    gaps = 1 + np.flatnonzero(spacing > np.median(spacing))
    x = np.insert(places[seen], gaps, places[seen][gaps])
    *replicates, actual = np.insert(np.vstack([shown, data]), gaps, np.nan, 1)
    ax.plot(x, np.transpose(replicates), color="C0", alpha=0.45, linewidth=0.7)[0].set_label(
        "replicates"
    )
    ax.plot(
        x,
        actual,
        marker="." if len(gaps) else None,
        color="black",
        markersize=3,
        linewidth=1.1,
        label="data",
    )
    legend_in_headroom(ax)
    count = (shown != whole).any(1).sum()
    return f"{count} of {len(whole)} replicates cut off" if count else ""


def _draw_statistic(ax: Any, actual: float, values: np.ndarray) -> None:
    known = values[~np.isnan(values)]
    if np.isnan(actual) or not np.isfinite(known).any():
        set_heading(ax, "undefined")
        return
    low, high = np.quantile(known[np.isfinite(known)], [0.005, 0.995])
    if low >= 0 and actual > 0:  # draws that explode would squeeze the rest into one bin
        middle = np.median(known) or actual
        low, high = max(low, min(middle, actual) / 100), min(high, max(middle, actual) * 100)
    low, high = min(low, actual), max(high, actual)
    is_wide = low > 0 and high > 10 * np.median(known)
    margin = 0.5 * np.isclose(low, high, rtol=1e-9, atol=0) * (abs(high) or 1)
    edges = np.geomspace(low, high, 31) if is_wide else np.linspace(low - margin, high + margin, 31)
    ax.hist(known[np.isfinite(known)], edges, color="C0", alpha=0.6)
    ax.axvline(actual, color=DATA_COLOR)
    ax.set(xscale="log" if is_wide else "linear", yticks=[])
    set_heading(ax, f"p = {np.mean(known > actual) + np.mean(known == actual) / 2:.2f}")
