"""Times that need lie on no grid, which a model takes as its argument `times`."""

from typing import Any

import numpy as np
import pandas as pd

from ssm_ppl.data.calendar import is_temporal
from ssm_ppl.data.lookup import in_year_of, read_span
from ssm_ppl.data.row_labels import read_labels

TIMES = "times"
# The label of the covariate's column, where it was made from the data's index.
FROM_INDEX = pd.Index(["times of the index"])


def require_in_order(index: pd.Index, name: str) -> None:
    if not is_temporal(index):
        raise ValueError(
            f"The model takes times, but the index of {name} holds labels such as {index[0]!r}. "
            "Make it dates, durations or numbers, or pass covariates={'times': ...}."
        )
    if (backwards := np.asarray(index[1:] < index[:-1])).any():
        row = int(backwards.argmax())
        raise ValueError(
            f"The times of {name} run backwards: {index[row + 1]} follows {index[row]}. Correct "
            "that label, or use sort_index()."
        )


def as_numbers(index: pd.Index) -> np.ndarray:
    """Dates in days since 1970, durations in days, and numbers as they are."""
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if isinstance(index, pd.DatetimeIndex):
        index = index - pd.Timestamp(0, tz=index.tz)
    return np.asarray(index / pd.Timedelta(days=1) if index.dtype.kind == "m" else index, float)


def read_times(times: Any, like: pd.Index | None) -> pd.Index:
    """Wanted times, as labels of the data's kind if it has one."""
    index = pd.Index(times if np.ndim(times) else [times])
    if not len(index):
        raise ValueError("times is empty. Give at least one.")
    is_text, index = isinstance(index[0], str), read_labels(index, TIMES)
    if is_text and isinstance(index, pd.PeriodIndex):
        index = in_year_of(index, like)
    elif is_text and isinstance(like, pd.DatetimeIndex) and _end_months(like):
        index = _as_months(times, index)
    require_in_order(index, TIMES)
    if like is not None and _kind(index) != _kind(like):
        raise ValueError(
            f"times must be of the data's kind, like {like[0]!r}, but begins with {index[0]!r}."
        )
    if isinstance(like, pd.DatetimeIndex):
        index = _dated_like(index, like)
    elif getattr(index, "tz", None) is not None and like is not None:
        index = index.tz_localize(None)  # periods keep the local clock
    return index.rename(None)


def _end_months(dates: pd.DatetimeIndex) -> bool:
    return len(dates) > 1 and bool((dates.day == dates.days_in_month).all())


def _as_months(labels: Any, dates: pd.Index) -> pd.Index:
    """The dates as periods, if the text that they were read from names only months."""
    spans = (read_span(x, dates) for x in np.atleast_1d(labels).tolist())
    return dates.to_period("M") if all(getattr(x, "freqstr", "") == "M" for x in spans) else dates


def _dated_like(index: Any, like: pd.DatetimeIndex) -> pd.Index:
    """In the data's time zone; and a period at its last day, if the data is dated so."""
    if isinstance(index, pd.PeriodIndex):
        if _end_months(like):
            index = index.to_timestamp(how="end").normalize().as_unit(like.unit)
        elif like.tz is None:
            return index
        else:
            index = index.to_timestamp()
    if index.tz is None:
        return index.tz_localize(like.tz)
    if like.tz is None:
        raise ValueError(
            f"times has a time zone, as in {index[0]}, but the data's dates have none. Give them "
            "on the data's clock, without a zone."
        )
    return index.tz_convert(like.tz)


def _kind(index: pd.Index) -> str:
    return "M" if isinstance(index, pd.PeriodIndex) else index.dtype.kind.strip("iuf")
