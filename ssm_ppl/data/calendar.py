"""Time indexes: make them evenly spaced, and continue them."""

import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from ssm_ppl.data.extent import gaps_of, is_too_sparse, refuse_far_rows
from ssm_ppl.data.periods import stride
from ssm_ppl.validation import warn

# A spacing is certain only if at least this share of neighbouring rows are one step apart.
LEAST_ADJACENT = 0.5


def is_temporal(index: pd.Index) -> bool:
    return isinstance(index, pd.PeriodIndex) or index.dtype.kind in "iufmM"


def regular_index(index: pd.Index, name: str) -> pd.Index:
    """The sorted index with its absent steps. Labels that are not times stay as they are."""
    if not is_temporal(index) or len(index) < 2:
        return index
    if index.dtype.kind in "iu":
        _require_plain_integers(index, name)
    # Reversing keeps a frequency, and with it any holidays.
    ordered = index[::-1] if index.is_monotonic_decreasing else index.sort_values()
    if not _has_own_step(ordered):
        refuse_far_rows(ordered, name)
    step = spacing(ordered)
    if step is None:
        gaps = gaps_of(ordered)
        raise ValueError(
            f"The rows of {name} are not evenly spaced: see "
            f"{ordered[np.argmax(gaps != np.median(gaps)) + 1]}. Put them on a grid with resample "
            "or asfreq, or use reset_index(drop=True) to treat each row as one step."
        )
    full = _grid(ordered, step)
    if _misreads_quarters(full, ordered) and _shows_its_step(full):
        full = pd.DatetimeIndex(full, freq=None)
    if len(full) == len(ordered):
        return full
    warn(
        f"{name} has no row at {len(full) - len(ordered)} of its steps, the first at "
        f"{full.difference(ordered)[0]}. They count as missing data."
    )
    return full


def _has_own_step(index: pd.Index) -> bool:
    return index.dtype.kind in "mM" and index.freq is not None


def _misreads_quarters(times: pd.Index, given: pd.Index) -> bool:
    """Whether pandas would take the anchor of the frequency for the end of a fiscal year.

    Under QS-JAN, "2008Q1" in a result would select 2007-01-01. A weekday makes that an error,
    which is left alone if the `given` index has it too.
    """
    if times.dtype.kind != "M" or not re.search(r"-(?!DEC)[A-Z]{3}$", times.freqstr or ""):
        return False
    return not (isinstance(times.freq, pd.offsets.Week) and _has_own_step(given))


def _shows_its_step(index: pd.DatetimeIndex) -> bool:
    """Whether the dates alone would go on as their frequency does."""
    step = spacing(pd.DatetimeIndex(index, freq=None))
    return type(step) is type(index.freq) and step.n == index.freq.n


def _require_plain_integers(index: pd.Index, name: str) -> None:
    looks_dated = index.astype(str).str.fullmatch(r"(1[89]|2[01])\d\d(0[1-9]|1[0-2])([0-3]\d)?")
    if looks_dated.all() and np.ptp(np.diff(np.sort(index))) > 0:
        raise ValueError(
            f"The index of {name} holds dates as integers, such as {index[0]}. Convert it with "
            "pd.to_datetime(index, format=...)."
        )


def spacing(index: pd.Index) -> Any:
    """The longest step on whose grid a sorted index lies, or None if that is not certain."""
    if _has_own_step(index):
        return _without_drift(index)
    for step in _candidates(index):
        if (grid := _grid(index, step)) is not None:
            positions = grid.get_indexer(index)
            if (positions >= 0).all() and np.mean(np.diff(positions) == 1) >= LEAST_ADJACENT:
                return step
    return None


def _without_drift(index: pd.Index) -> Any:
    """The index's frequency. A plain step of months would never recover from February."""
    freq = index.freq
    if type(freq) is pd.DateOffset and freq.kwds and set(freq.kwds) <= {"months", "years"}:
        months = freq.n * (freq.kwds.get("months", 0) + 12 * freq.kwds.get("years", 0))
        if index.day.max() > 28 and _grid(index, step := _same_day(index, months)).equals(index):
            return step
    return freq


def _same_day(index: pd.DatetimeIndex, months: int) -> pd.DateOffset:
    """A step of months to the index's day, or to the last day of a month that lacks it."""
    day = int(index.day.max())
    return pd.DateOffset(months=months, **({"day": day} if day > 28 else {}))


def _candidates(index: pd.Index) -> Iterator[Any]:
    if isinstance(index, pd.PeriodIndex):
        yield stride(index) * index.freq.base
        return
    if isinstance(index, pd.DatetimeIndex):
        yield from _calendar_steps(index)
    yield (index[1:] - index[:-1]).min()


def _calendar_steps(index: pd.DatetimeIndex) -> Iterator[Any]:
    inferred = pd.DatetimeIndex(index, freq="infer").freq
    months = int(np.diff(12 * index.year + index.month).min())
    # A few months or years can be equally long by chance.
    by_chance = months and isinstance(inferred, pd.offsets.Day | pd.offsets.Week)
    if by_chance and index.day.nunique() == 1:
        yield _same_day(index, months)
    if inferred is not None:
        yield inferred
    if months:
        yield from (
            pd.offsets.MonthBegin(months),
            pd.offsets.MonthEnd(months),
            pd.offsets.BMonthBegin(months),
            pd.offsets.BMonthEnd(months),
        )
        if (index.day == np.minimum(index.day.max(), index.days_in_month)).all():
            yield _same_day(index, months)
        yield pd.DateOffset(months=months)
    local = local_time(index)
    days = round((local[1:] - local[:-1]).min() / pd.Timedelta(days=1))
    spans_weekend = local[0].day_of_week + (local[-1] - local[0]).days >= 7
    if days == 1 and spans_weekend and (local.day_of_week < 5).all():
        yield pd.offsets.BDay()
    if days:
        yield pd.DateOffset(days=days)


def local_time(index: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """The labels on the local clock; one that a clock change displaced is at its usual hour."""
    local = index.tz_localize(None)
    if index.tz is None or index.hasnans or not (days := local.normalize()).is_unique:
        return local
    usual = days + pd.Series(local - days).mode()[0]
    return local.where(_in_zone(usual, index.tz) != index, usual)


def are_days(index: pd.Index) -> bool:
    return isinstance(index, pd.DatetimeIndex) and len(set(local_time(index).time)) == 1


def _in_zone(local: pd.DatetimeIndex, zone: Any, first: bool = True) -> pd.DatetimeIndex:
    """A skipped time moves to the end of the gap; a repeated one is its first or its second."""
    exact = local.tz_localize(zone, ambiguous=np.full(len(local), first), nonexistent="NaT")
    if not exact.hasnans:
        return exact
    # pandas' own shift is sometimes an hour out, so look for the first minute that exists.
    found = list(exact)
    for row in np.flatnonzero(exact.isna()):
        minutes = pd.date_range(local[row], periods=1441, freq="min", unit=local.unit)
        found[row] = minutes.tz_localize(zone, ambiguous="NaT", nonexistent="NaT").dropna()[0]
    return pd.DatetimeIndex(found, name=local.name).as_unit(local.unit)


def _time_range(index: pd.Index, step: Any, count: int | None = None) -> pd.Index:
    """The steps that span the index, or else `count` steps from its last label on."""
    is_elapsed = isinstance(step, pd.Timedelta | pd.offsets.Tick) and not isinstance(
        step, pd.offsets.Day
    )
    on_clock = getattr(index, "tz", None) is not None and not is_elapsed
    own = local_time(index) if on_clock else index
    make = pd.date_range if index.dtype.kind == "M" else pd.timedelta_range
    span = (own[0], own[-1]) if count is None else (own[-1], None, count)
    times = make(*span, freq=step, name=index.name).as_unit(index.unit)
    if not on_clock:
        return times
    first, second = (_in_zone(times, index.tz, is_first) for is_first in (True, False))
    zoned = first.where(~second.isin(index), second)
    if first.equals(second) and zoned.tz_localize(None).equals(times):
        with suppress(ValueError):
            zoned.freq = step
    return zoned


def _grid(index: pd.Index, step: Any) -> Any:
    """Every step from the first label to the last, or None if there would be absurdly many."""
    if isinstance(index, pd.PeriodIndex):
        if is_too_sparse(np.ptp(index.asi8) / step.n, len(index)):
            return None
        ordinals = np.arange(index.asi8[0], index.asi8[-1] + 1, step.n)
        return pd.PeriodIndex.from_ordinals(ordinals, freq=index.freq, name=index.name)
    is_offset = isinstance(step, pd.offsets.BaseOffset)
    if not is_offset and is_too_sparse((index[-1] - index[0]) / step, len(index)):
        return None
    if index.dtype.kind in "mM":
        return index if step is index.freq else _time_range(index, step)
    # Fractions are rounded when written, so a label within a fiftieth of a step is on the grid.
    counts = np.r_[0, np.cumsum(np.round(np.diff(index) / step))].astype(int)
    grid = np.linspace(index[0], index[-1], counts[-1] + 1)
    if (np.abs(grid[counts] - index) > step / 50).any():
        return None
    grid = np.round(grid).astype(np.int64) if index.dtype.kind in "iu" else grid
    grid[counts] = index
    return pd.Index(grid, name=index.name)


def on_grid_of(rows: pd.Index, calendar: pd.Index) -> np.ndarray:
    """For each step of a calendar, whether it keeps the spacing of some `rows` of it."""
    step = spacing(rows) if len(rows) > 1 else None
    grid = None if step is None else _grid(rows.append(calendar[-1:]), step)
    return calendar.isin(rows if grid is None else grid)


def continue_index(index: pd.Index, count: int) -> pd.Index:
    """The labels of the next `count` steps; their positions, if the labels have no spacing."""
    if isinstance(index, pd.PeriodIndex):
        return pd.PeriodIndex.from_ordinals(
            index.asi8[-1] + stride(index) * np.arange(1, count + 1), freq=index.freq
        )
    if index.dtype.kind in "iuf":
        step = (index[-1] - index[0]) / (len(index) - 1) if len(index) > 1 else 1
        return pd.Index(index[-1] + step * np.arange(1, count + 1)).astype(index.dtype)
    step = spacing(index) if index.dtype.kind in "mM" and (len(index) > 1 or index.freq) else None
    if step is None:
        return pd.RangeIndex(len(index), len(index) + count)
    times = _time_range(index, step, count + 1)[1:].rename(None)
    return pd.DatetimeIndex(times, freq=None) if _misreads_quarters(times, index) else times
