"""The hidden states over time."""

from itertools import cycle
from typing import Any

import numpy as np
import xarray as xr

from ssm_ppl.analysis.resources import in_float64
from ssm_ppl.plots.canvas import (
    DATA_COLOR,
    axis_label,
    band,
    half_width,
    label_time,
    legend_in_headroom,
    literal,
    panels,
    pick,
    set_heading,
    times,
    trial_label,
)
from ssm_ppl.plots.series import observed_data, one_sequence, time_label
from ssm_ppl.program.companion import num_lags
from ssm_ppl.results.factors import switched_off
from ssm_ppl.results.fit import Fit
from ssm_ppl.solvers.path import Path

MOST_PANELS = 10


def states(
    fit: Fit,
    *,
    state: Any = None,
    trial: Any = None,
    prob: float = 0.9,
    filtered: bool = False,
    data: bool = False,
    site: str | None = None,
    ax: Any = None,
) -> Any:
    """Each state's mean with a normal band, in a panel of its own.

    Args:
        fit: The fit.
        state: The name or number of a state, or a list of them. By default all but the factors that
            ARD has switched off, and at most ten panels.
        trial: The label or number of the trial; the first by default.
        prob: The probability within a band.
        filtered: Condition each step on the data up to it only.
        data: Add the observations: behind a single state on their scale, or else in a top panel.
        site: The path, if the model has several.
        ax: One axes, which then holds all the states, or a sequence with one for each panel.

    Returns:
        The first panel's axes. The others are in its `figure.axes`.

    Example:
        >>> ssm.plots.states(fit, data=True).figure.savefig("states.png")
    """
    width, moments = half_width(prob), fit.states(filtered=filtered, site=site)
    *_, time, axis = dims = moments["mean"].dims
    path, moments = fit.record.model.path(site), one_sequence(fit, moments, dims, trial)
    shares_axes = ax is not None and np.size(ax) == 1
    if state is None:
        state, note = _worth_showing(fit, path, None if shares_axes else MOST_PANELS)
    else:
        state, note = list(state) if np.ndim(state) else [state], ""
    if not (chosen := [pick(moments, axis, label, "state") for label in state]):
        raise ValueError("state is an empty list. Name a state, or leave it out for all of them.")
    emissions = fit.record.model.emissions
    own = [x.name for x in path.observed if x.name in emissions]
    sites = (own or list(emissions)) if data else []
    observed = {x: one_sequence(fit, y := observed_data(fit, x), y.dims, trial) for x in sites}
    is_apart = bool(observed) and not (len(chosen) == 1 and _is_on_scale(path, chosen[0], observed))
    count = 1 if shares_axes else len(chosen) + is_apart
    axes, x = panels(ax, count, 2.8 if count == 1 else 1.4), times(moments, time)
    _draw_data(axes[0], observed)
    for index, own in enumerate(chosen):
        panel, name = axes[index + is_apart if count > 1 else 0], axis_label(own, axis, "state")
        name = "state" if name == "state 0" and moments.sizes[axis] == 1 else name
        curves = (own["mean"] + sign * width * own["sd"] for sign in (0, -1, 1))
        band(panel, x, curves, None, label=name)
        panel.set_ylabel("state" if len(chosen) > count else name)
    if len(axes[0].get_legend_handles_labels()[1]) > 1:
        legend_in_headroom(axes[0])
    kind = "filtered" if filtered else "smoothed"
    set_heading(axes[0], trial_label(moments, dims), f"{kind} mean and {prob:.0%} band", note)
    label_time(axes[-1], x, time_label(fit))
    return axes[0]


@in_float64
def _worth_showing(fit: Fit, path: Path, most: int | None) -> tuple[list[int], str]:
    """The states' numbers, and a note of those that are left out."""
    count = path.dynamics.event_shape[1] // num_lags(fit.record.model.program, path.name)
    off = switched_off(fit.record, path)
    live = [index for index in range(count) if index not in off]
    notes = [f"{len(off)} of {count} states switched off"] if off else []
    if len(live[:most]) < len(live):
        notes.append(f"the first {most} of {len(live)} states")
    return live[:most], "; ".join(notes)


def _is_on_scale(path: Path, state: xr.Dataset, observed: dict[str, xr.DataArray]) -> bool:
    """Whether the state lies among the data, as a level does and a log rate does not."""
    low, high = min(x.min() for x in observed.values()), max(x.max() for x in observed.values())
    is_gaussian = all(x.name and x.emission.regression == "emission" for x in path.observed)
    return is_gaussian and bool(low <= state["mean"].mean() <= high)


def _draw_data(ax: Any, observed: dict[str, xr.DataArray]) -> None:
    for (site, cells), marker in zip(observed.items(), cycle(".x+")):
        lines = ax.plot(times(cells, cells.dims[0]), cells, marker, color=DATA_COLOR, markersize=4)
        lines[0].set_label("data" if len(observed) == 1 else literal(site))
        ax.set_ylabel("data")
