"""From an index of dates or periods to the days that each of its steps covers."""

from typing import Any

import numpy as np
import pandas as pd

from ssm_ppl.day_spans import of_single_days

_DAY = pd.Timedelta(days=1)


def is_dated(index: Any) -> bool:
    return isinstance(index, pd.DatetimeIndex | pd.PeriodIndex)


def day_spans(index: Any, uneven: bool = False) -> np.ndarray:
    """Shaped (time, 3). A step of a day or less, or at an `uneven` time, covers its own day."""
    if index.hasnans:
        raise ValueError("The dates hold NaT. Give every step a date.")
    if isinstance(index, pd.DatetimeIndex):
        index = index.tz_localize(None)
        if uneven or _is_daily_or_finer(index):
            return of_single_days(_in_days(index))
        index = _as_months(index)
    times, stop = _in_days(index.start_time), _in_days((index + 1).start_time)
    first = np.floor(times)
    return np.stack([times, first, np.maximum(np.floor(stop), first + 1)], -1)


def _in_days(dates: pd.DatetimeIndex) -> np.ndarray:
    return np.asarray((dates - pd.Timestamp("1970-01-01").as_unit(dates.unit)) / _DAY, float)


def _is_daily_or_finer(dates: pd.DatetimeIndex) -> bool:
    if len(dates) > 1:
        gap = np.abs(np.diff(_in_days(dates))).min()
    else:
        gap = 1 if dates.freq is None else (dates[0] + dates.freq - dates[0]) / _DAY
    return gap < 2 or isinstance(dates.freq, pd.offsets.BusinessDay)


def _as_months(dates: pd.DatetimeIndex) -> pd.PeriodIndex:
    """A date says which month it stands for, but not which week or quarter."""
    months = dates.to_period("M")
    is_weekly = isinstance(dates.freq, pd.offsets.Week) or (len(dates) > 3 and _by_weeks(dates))
    if (np.diff(months.asi8) == 1).all() and not is_weekly:
        return months
    raise ValueError(
        f"The steps of the data are several days long, and a date such as {dates[0]:%Y-%m-%d} may "
        "begin its step or end it, so the step of an event is not known. Index the data by "
        'periods: y.to_period("W-SUN") for weeks that end on Sundays, or y.to_period("Q").'
    )


def _by_weeks(dates: pd.DatetimeIndex) -> bool:
    return bool(np.ptp(np.diff(_in_days(dates))) == 0)
