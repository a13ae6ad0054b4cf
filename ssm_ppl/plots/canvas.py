"""What the figures share."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtri

from ssm_ppl.validation import require_probability

DATA_COLOR = "0.25"
MOST_LABELS = 40


def axes_or_new(ax: Any, size: tuple[float, float] = (8, 3.6), **layout: Any) -> Any:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt  # here, because importing it chooses a back end

    return plt.subplots(figsize=size, layout="constrained", **layout)[1]


def panels(ax: Any, count: int, height: float = 1.7) -> np.ndarray:
    """Axes above one another, that share their time."""
    axes = np.ravel(axes_or_new(ax, (8, 0.8 + height * count), nrows=count, sharex=True))
    require_panels(axes, count)
    return axes


def require_panels(ax: Any, count: int) -> None:
    if np.size(ax) != count:
        raise ValueError(f"ax must hold {count} axes, one for each panel, but holds {np.size(ax)}.")


def band(ax: Any, x: Any, curves: Any, color: Any, **style: Any) -> None:
    """`curves` are the mean, the lower edge and the upper edge."""
    mean, lower, upper = map(np.asarray, curves)
    (line,) = ax.plot(x, mean, color=color, linewidth=1.2, **style)
    ax.fill_between(x, lower, upper, color=line.get_color(), alpha=0.25, linewidth=0)


def legend_in_headroom(ax: Any) -> None:
    """A legend within the axes, in a strip above all that they hold."""
    labels = ax.get_legend_handles_labels()[1]
    width, height = ax.get_window_extent().size
    for columns in range(len(labels), 0, -1):
        legend = ax.legend(ncols=columns, loc="upper left", frameon=False, fontsize="small")
        box = legend.get_window_extent()
        if box.width < width:
            break
    # The layout may yet shrink the axes, hence the margin.
    share = min(1.3 * box.height / height + 0.02, 0.6)
    low, high = ax.dataLim.intervaly
    top = high + (high - low) * share / (1 - share)
    ax.update_datalim([(0, top)], updatex=False)
    ax.autoscale_view()


def times(array: xr.DataArray | xr.Dataset, dim: Any) -> np.ndarray:
    index = array.get_index(dim)
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if isinstance(index, pd.TimedeltaIndex):
        index = index.total_seconds()
    return index.to_numpy() if index.dtype.kind in "iufM" else np.arange(len(index))


def label_time(ax: Any, places: np.ndarray, label: str) -> None:
    """Whole dates would run into one another."""
    from matplotlib.dates import ConciseDateFormatter

    ax.set_xlabel(label)
    if places.dtype.kind == "M":
        ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))


def label_channels(ax: Any, labels: Any) -> None:
    rows = range(0, len(labels), -(-len(labels) // MOST_LABELS))
    ax.set_yticks(rows, [literal(labels[row]) for row in rows], fontsize="small")


def half_width(prob: float) -> float:
    """Of a central normal interval, in standard deviations."""
    require_probability("prob", prob)
    return float(ndtri((1 + prob) / 2))


def pick(array: Any, dim: Any, label: Any, option: str) -> Any:
    """The slice at a label, or else at a position; the first by default."""
    index = array.get_index(dim)
    if label is not None and isinstance(label, Hashable) and label in index:
        return array.sel({dim: label})
    if label is None or (isinstance(label, int | np.integer) and 0 <= label < len(index)):
        return array.isel({dim: label or 0})
    raise ValueError(f"{option} must be one of {index.tolist()[:20]}, but is {label!r}.")


def one_trial(array: Any, dims: tuple, trial: Any) -> Any:
    """`dims` are those of a sequence: any batch axes, then time and one more."""
    if trial is not None and len(dims) == 2:
        raise ValueError("trial is set, but the data is a single sequence.")
    for dim in dims[:-2]:
        array = pick(array, dim, trial, "trial")
    return array


def trial_label(array: Any, dims: tuple) -> str:
    """Which sequence `one_trial` took, if there are several."""
    return ", ".join(f"{dim} {literal(array[dim].item())}" for dim in dims[:-2])


def axis_label(array: Any, dim: Any, kind: str) -> str:
    """The name of the one channel or state that was picked, or else its number."""
    name = array[dim].item()
    return literal(name) if isinstance(name, str) else f"{kind} {name}"


def set_heading(ax: Any, *parts: str) -> None:
    ax.set_title("; ".join(filter(None, parts)), fontsize="medium")


def literal(label: Any) -> str:
    """A label from the data, in which a dollar sign starts no formula."""
    return str(label).replace("$", r"\$")
