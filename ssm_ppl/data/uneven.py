"""Times that need lie on no grid, which a model takes as its argument `times`."""

from typing import Any

import numpy as np
import pandas as pd

from ssm_ppl.data.calendar import is_temporal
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
    index = read_labels(index, TIMES)
    require_in_order(index, TIMES)
    if like is not None and _kind(index) != _kind(like):
        raise ValueError(
            f"times must be of the data's kind, like {like[0]!r}, but begins with {index[0]!r}."
        )
    if getattr(like, "tz", None) is not None and isinstance(index, pd.DatetimeIndex):
        index = index.tz_convert(like.tz) if index.tz else index.tz_localize(like.tz)  # type: ignore[union-attr]
    return index.rename(None)


def _kind(index: pd.Index) -> str:
    return "M" if isinstance(index, pd.PeriodIndex) else index.dtype.kind.strip("iuf")
