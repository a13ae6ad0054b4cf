"""Find the rows that a label of time means.

pandas reads text by the frequency of the index: among quarters dated 1 January, its "2008Q1" is
2007-01-01. So a label is first read as a span of time, and only then compared with the rows.
"""

import re
from contextlib import suppress
from datetime import date, datetime
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ssm_ppl.data.calendar import are_days, local_time
from ssm_ppl.data.periods import bounds, length, num_months
from ssm_ppl.data.spellings import NUMBER, as_text, looks_like_time, readings
from ssm_ppl.validation import warn

Span: TypeAlias = pd.Period | pd.Timestamp

_NO_ROWS = np.zeros(0, int)
_MONTH_ALONE = r"\d{6}|\d{4}\W*(?:m?\d\d?|[a-z]+)\W*|(?:\d\d?|[a-z]+)\W*\d{4}"
_WEEK_BY_ENDS = r"\d{4}-\d\d-\d\d/(\d{4}-\d\d-\d\d)"
_WEEK_BY_NUMBER = r"\d{4}\W?w\W?\d+|(?:w|wk|week)\W?\d+\W+\d{4}"


def rows_at(index: pd.Index, label: Any, name: str) -> np.ndarray:
    """The positions of the rows that overlap the label, which may be none."""
    if not isinstance(index, pd.DatetimeIndex | pd.PeriodIndex):
        return _rows_by_value(index, label)
    rows, *others = [_rows_within(index, x) for x in _spans(label, index)] or [_NO_ROWS]
    if any(len(x) and not np.array_equal(x, rows) for x in others):
        warn(
            f"In {name}={label!r}, the day and the month could swap. The month is taken to come "
            "first. Write it as year-month-day."
        )
    if len(rows) == 2 and _straddles(index, read_span(label, index)):
        raise ValueError(
            f"{name}={label!r} covers parts of two of the data's periods, {index[rows[0]]} and "
            f"{index[rows[1]]}. Give one of those."
        )
    return rows


def read_span(label: Any, index: pd.Index) -> Span | None:
    """The period or instant that a label most likely means among those dates or periods."""
    return next(iter(_spans(label, index)), None)


def in_year_of(quarters: Any, index: pd.Index | None) -> Any:
    """Quarters that were read from text, as those of the index's fiscal year if it has one."""
    freq = index.freq if isinstance(index, pd.PeriodIndex) else None
    last_month = getattr(freq, "startingMonth", getattr(freq, "month", 12))
    fiscal = pd.offsets.QuarterEnd(startingMonth=last_month)
    return pd.PeriodIndex.from_ordinals(quarters.asi8, freq=fiscal)


def _rows_by_value(index: pd.Index, label: Any) -> np.ndarray:
    """Numbers and durations may have been text in the user's table."""
    if isinstance(label, str) and index.dtype.kind in "iufm":
        text = as_text(pd.Index([label]))
        if index.dtype.kind != "m" and re.fullmatch(NUMBER, text[0]):
            label = pd.to_numeric(text)[0]
        elif index.dtype.kind == "m" and ":" in label:
            label = next((x[0] for x in readings(text) if x.dtype.kind == "m"), label)
    try:
        return np.atleast_1d(np.arange(len(index))[index.get_loc(label)])
    except (KeyError, TypeError, ValueError, pd.errors.InvalidIndexError):
        return _NO_ROWS


def _spans(label: Any, index: pd.Index) -> list[Span]:
    """Each period or instant that the label may mean. A month before its day comes first."""
    if isinstance(label, datetime | np.datetime64):
        return [] if pd.isna(label) else [pd.Timestamp(label)]
    if isinstance(label, pd.Period):
        return [label]
    if isinstance(label, date):
        return [pd.Period(label, "D")]
    if not isinstance(label, str):
        return []
    text = as_text(pd.Index([label]))
    if week := re.fullmatch(_WEEK_BY_ENDS, text[0]):
        end = pd.to_datetime(week[1], errors="coerce")
        return [] if pd.isna(end) else [pd.Period(end, pd.offsets.Week(weekday=end.day_of_week))]
    found = readings(text) if looks_like_time(text)[0] or text[0].isdigit() else []
    times = [x[0] for x in reversed(found) if x.dtype.kind != "m" and x.notna()[0]]
    if len(set(times)) > 1:
        return [_with_resolution(x, text[0]) for x in times]
    span = _with_resolution(times[0], text[0]) if times else _as_pandas_reads(text[0])
    if not isinstance(span, pd.Period):
        return [] if span is None else [span]
    if num_months(span.freq) == 3:
        return [in_year_of(pd.PeriodIndex([span]), index)[0]]
    if isinstance(span.freq, pd.offsets.YearEnd) and index.dtype.kind != "M":
        is_yearly = isinstance(index.freq, pd.offsets.YearEnd)
        return [pd.Period(ordinal=span.ordinal, freq=index.freq.base) if is_yearly else span]
    return [span]


def _as_pandas_reads(text: str) -> pd.Period | None:
    with suppress(ValueError, OverflowError):
        return None if pd.isna(period := pd.Period(text.upper())) else period
    return None


def _with_resolution(time: Span, text: str) -> Span:
    """The month, week, day or minute that begins at `time`, as far as the text spells it out."""
    if isinstance(time, pd.Period) or time.tz is not None:
        return time
    if re.fullmatch(_WEEK_BY_NUMBER, text):
        return time.to_period("W")
    if re.fullmatch(_MONTH_ALONE, text):
        return time.to_period("M")
    period = _as_pandas_reads(text)
    if period is not None and period == pd.Period(time, period.freq):
        return period
    return time.to_period("D") if time == time.normalize() and ":" not in text else time


def _rows_within(index: Any, span: Span) -> np.ndarray:
    if isinstance(index, pd.PeriodIndex):
        if isinstance(span, pd.Timestamp):
            span = pd.Period(span.tz_localize(None), index.freq.base)
        first, last = bounds(pd.PeriodIndex([span]), index.freq)
        return np.flatnonzero((index.asi8 <= last) & (index.asi8 + index.freq.n > first))
    if isinstance(span, pd.Period):
        offsets = local_time(index).to_period(span.freq.base).asi8 - span.ordinal
        return np.flatnonzero((offsets >= 0) & (offsets < span.freq.n))
    if span.tz is not None and index.tz is not None:
        return np.flatnonzero(index == span)
    # Daily text whose UTC offset changes was read as local time.
    is_comparable = span.tz is None or are_days(index)
    return np.flatnonzero((local_time(index) == span.tz_localize(None)) & is_comparable)


def _straddles(index: pd.Index, span: Span | None) -> bool:
    """As a calendar quarter does two fiscal ones."""
    if not (isinstance(index, pd.PeriodIndex) and isinstance(span, pd.Period)):
        return False
    return length(span.freq) < 1.1 * length(index.freq)
