"""Time indexes: make them evenly spaced, and continue them."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from ssm_ppl.validation import FitWarning

# A spacing is certain only if at least this share of neighbouring rows are one step apart.
LEAST_ADJACENT = 0.5


def is_temporal(index: pd.Index) -> bool:
    return isinstance(index, pd.PeriodIndex) or index.dtype.kind in "iufmM"


def regular_index(index: pd.Index, name: str) -> pd.Index:
    """The sorted index with its absent steps. Labels that are not times stay as they are."""
    if not is_temporal(index) or len(index) < 2:
        return index
    if index.hasnans:
        raise ValueError(
            f"The index of {name} is missing at row {np.argmax(index.isna())}. Drop that row."
        )
    if index.dtype.kind in "iu":
        _require_plain_integers(index, name)
    ordered = index.sort_values()
    step = spacing(ordered)
    if step is None:
        gaps = np.diff(ordered.asi8 if index.dtype.kind not in "iuf" else ordered)
        raise ValueError(
            f"The rows of {name} are not evenly spaced: see "
            f"{ordered[np.argmax(gaps != np.median(gaps)) + 1]}. Put them on a grid with resample "
            "or asfreq, or use reset_index(drop=True) to treat each row as one step."
        )
    full = _grid(ordered, step)
    if len(full) == len(ordered):
        return full
    warnings.warn(
        f"{name} has no row at {len(full) - len(ordered)} of its steps, the first at "
        f"{full.difference(ordered)[0]}. They count as missing data.",
        FitWarning,
        stacklevel=2,
    )
    return full


def _require_plain_integers(index: pd.Index, name: str) -> None:
    if index.name is None and not index.is_monotonic_increasing:
        raise ValueError(
            f"The integer index of {name} is out of order, and may be left over from sorting. Use "
            "reset_index(drop=True) to keep the rows as they are, or sort_index() to follow it."
        )
    looks_dated = index.astype(str).str.fullmatch(r"(1[89]|2[01])\d\d(0[1-9]|1[0-2])([0-3]\d)?")
    if looks_dated.all() and np.ptp(np.diff(np.sort(index))) > 0:
        raise ValueError(
            f"The index of {name} holds dates as integers, such as {index[0]}. Convert it with "
            "pd.to_datetime(index, format=...)."
        )


def spacing(index: pd.Index) -> Any:
    """The longest step on whose grid a sorted index lies, or None if that is not certain."""
    if getattr(index, "freq", None) is not None and not isinstance(index, pd.PeriodIndex):
        return index.freq
    for step in _candidates(index):
        if (grid := _grid(index, step)) is not None:
            positions = grid.get_indexer(index)
            if (positions >= 0).all() and np.mean(np.diff(positions) == 1) >= LEAST_ADJACENT:
                return step
    return None


def _candidates(index: pd.Index) -> Iterator[Any]:
    if isinstance(index, pd.PeriodIndex):
        yield int(np.diff(index.asi8).min()) * index.freq.base
        return
    shortest = (index[1:] - index[:-1]).min()
    if isinstance(index, pd.DatetimeIndex):
        if len(index) > 2 and (inferred := pd.infer_freq(index)):
            yield pd.tseries.frequencies.to_offset(inferred)
        if months := int(np.diff(12 * index.year + index.month).min()):
            yield from (
                pd.offsets.MonthBegin(months),
                pd.offsets.MonthEnd(months),
                pd.offsets.BMonthBegin(months),
                pd.offsets.BMonthEnd(months),
                pd.DateOffset(months=months),
            )
        if (
            shortest.days == 1
            and (index.day_of_week < 5).all()
            and (index[-1] - index[0]).days > 14
        ):
            yield pd.offsets.BDay()
        if days := round(shortest / pd.Timedelta(days=1)):
            yield pd.DateOffset(days=days)
    yield shortest


def _grid(index: pd.Index, step: Any) -> Any:
    """Every step from the first label to the last, or None if there would be absurdly many."""
    if isinstance(index, pd.PeriodIndex):
        ordinals = np.arange(index.asi8[0], index.asi8[-1] + 1, step.n)
        return pd.PeriodIndex.from_ordinals(ordinals, freq=index.freq, name=index.name)
    if not isinstance(step, pd.offsets.BaseOffset) and (index[-1] - index[0]) / step > 1000 * len(
        index
    ):
        return None
    if index.dtype.kind in "mM":
        make = pd.date_range if index.dtype.kind == "M" else pd.timedelta_range
        return make(index[0], index[-1], freq=step, name=index.name).as_unit(index.unit)
    # Fractions are rounded when written, so a label within a fiftieth of a step is on the grid.
    counts = np.r_[0, np.cumsum(np.round(np.diff(index) / step))].astype(int)
    grid = np.linspace(index[0], index[-1], counts[-1] + 1)
    if (np.abs(grid[counts] - index) > step / 50).any():
        return None
    grid = np.round(grid).astype(np.int64) if index.dtype.kind in "iu" else grid
    grid[counts] = index
    return pd.Index(grid, name=index.name)


def continue_index(index: pd.Index, count: int) -> pd.Index:
    """The labels of the next `count` steps; their positions, if the labels have no spacing."""
    if isinstance(index, pd.PeriodIndex):
        stride = index.asi8[-1] - index.asi8[-2] if len(index) > 1 else index.freq.n
        return pd.PeriodIndex.from_ordinals(
            index.asi8[-1] + stride * np.arange(1, count + 1), freq=index.freq
        )
    if index.dtype.kind in "iuf":
        step = (index[-1] - index[0]) / (len(index) - 1) if len(index) > 1 else 1
        return pd.Index(index[-1] + step * np.arange(1, count + 1)).astype(index.dtype)
    step = spacing(index) if index.dtype.kind in "mM" and (len(index) > 1 or index.freq) else None
    if step is None:
        return pd.RangeIndex(len(index), len(index) + count)
    make = pd.date_range if index.dtype.kind == "M" else pd.timedelta_range
    return make(index[-1], periods=count + 1, freq=step)[1:].as_unit(index.unit)
