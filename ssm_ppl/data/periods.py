"""Arithmetic on periods, which may be multiples of a unit, such as 6M or 15min.

pandas counts a multiple by its first unit, and its own conversions often forget the others.
"""

from typing import Any

import numpy as np
import pandas as pd


def length(freq: Any) -> pd.Timedelta:
    """A typical one, by which to tell the longer of two periods."""
    period = pd.Period("2001-01-01", freq)
    return (period + 1).start_time - period.start_time


def num_months(freq: Any) -> int | None:
    """In one period, if it consists of months."""
    own = pd.PeriodDtype(freq).freq
    months = {pd.offsets.MonthEnd: 1, pd.offsets.QuarterEnd: 3, pd.offsets.YearEnd: 12}
    return own.n * months[type(own)] if type(own) in months else None


def stride(index: pd.PeriodIndex) -> int:
    """The units from one row to the next."""
    return int(np.diff(index.asi8).min()) if len(index) > 1 else index.freq.n


def step_name(index: pd.PeriodIndex) -> str:
    """As a frequency: "3M" for every third month."""
    return pd.PeriodIndex([], freq=stride(index) * index.freq.base).freqstr


def bounds(index: pd.PeriodIndex, freq: Any, width: int | None = None) -> list[np.ndarray]:
    """Each period's first and last unit of `freq`, as ordinals. It spans `width` of its own."""
    unit, width = pd.PeriodDtype(freq).freq.base, width or index.freq.n
    return [
        pd.PeriodIndex.from_ordinals(index.asi8 + shift, freq=index.freq.base)
        .asfreq(unit, how)
        .asi8
        for shift, how in ((0, "start"), (width - 1, "end"))
    ]


def last_steps(index: pd.PeriodIndex, calendar: pd.PeriodIndex) -> np.ndarray:
    """The position of the step in which each period ends. It may lie outside the calendar."""
    return (bounds(index, calendar.freq)[1] - calendar.asi8[0]) // stride(calendar)


def periods_ending_in(
    steps: pd.PeriodIndex, calendar: pd.PeriodIndex, freq: Any, phase: int
) -> tuple[pd.PeriodIndex, np.ndarray]:
    """The periods of `freq` that end in the steps, and the positions of those that they end in.

    The steps are a stretch of the calendar, or of its continuation.
    """
    starts, ends = bounds(steps[[0, -1]], freq, stride(calendar))
    periods = _from_unit(starts[0], ends[1], freq, phase)
    positions = last_steps(periods, calendar) - last_steps(steps[:1], calendar)
    is_within = (positions >= 0) & (positions < len(steps))
    return periods[is_within], positions[is_within]


def steps_until(count: int, calendar: pd.PeriodIndex, freq: Any, phase: int) -> int:
    """The steps after the calendar's last, until so many more periods of `freq` have ended."""
    last = bounds(calendar[-1:], freq, stride(calendar))[1][0]
    periods = _from_unit(last, last + count * pd.PeriodDtype(freq).freq.n, freq, phase)
    ahead = last_steps(periods, calendar) - (len(calendar) - 1)
    return int(ahead[ahead > 0][count - 1])


def _from_unit(first: int, last: int, freq: Any, phase: int) -> pd.PeriodIndex:
    """The periods that hold the units from `first` to `last`."""
    size = pd.PeriodDtype(freq).freq.n
    ordinals = np.arange(first - (first - phase) % size, last + 1, size)
    return pd.PeriodIndex.from_ordinals(ordinals, freq=freq)
