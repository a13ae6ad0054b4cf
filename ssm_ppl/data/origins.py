"""The origins of a back-test, and the covariates that follow each."""

from collections.abc import Hashable
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from ssm_ppl.data.dataset import Data
from ssm_ppl.data.dates import DATES, are_from_index
from ssm_ppl.data.lookup import rows_at
from ssm_ppl.validation import require_count


def read_origins(origins: Any, data: Data, num_ahead: int) -> dict[Hashable, int]:
    """By the label of each origin, in order, the number of rows up to it."""
    total, own = data.first.num_steps, data.first.time
    calendar = pd.RangeIndex(total) if own is None else own
    if isinstance(origins, Integral):
        require_count("origins", origins)
        if int(origins) > (most := total - num_ahead):
            raise ValueError(
                f"origins={origins} counts origins, but {total} steps leave room for "
                f"{max(most, 0)} with this horizon. For a label, pass a list: origins=[{origins}]."
            )
        rows = list(range(most - int(origins), most))
    else:
        labels = list(origins) if np.ndim(origins) else [origins]
        rows = sorted({_row(calendar, label) for label in labels})
        if len(rows) < len(labels) or not rows:
            raise ValueError(f"origins must name one or more distinct steps, but is {origins!r}.")
    found = {calendar[row]: row + 1 for row in rows}
    if len(found) < len(rows):
        raise ValueError("Two origins share a time that repeats. Give origins as a list of times.")
    if rows[-1] + num_ahead >= total and (needed := _of_the_user(data)):
        raise ValueError(
            f"The forecast from {calendar[rows[-1]]} goes beyond the data, where the covariates "
            f"{needed} are not known. Choose an earlier origin, or a shorter horizon."
        )
    return found


def _row(calendar: pd.Index, label: Any) -> int:
    rows = rows_at(calendar, label, "origins")
    if not len(rows) or rows.max() == len(calendar) - 1:
        raise ValueError(
            f"Each origin must be the label of a step from {calendar[0]} to before the last, "
            f"{calendar[-1]}, but one is {label!r}."
        )
    return int(rows.max())


def _of_the_user(data: Data) -> list[str]:
    return [k for k in data.covariates if not (k == DATES and are_from_index(data.covariates))]


def covariates_after(data: Data, length: int, count: int) -> dict[str, np.ndarray]:
    """Those of the `count` rows after the first `length`.

    A covariate may be NaN where the data is missing. The row before then stands in for it.
    """
    if length + count > data.first.num_steps and not _of_the_user(data):
        return {}
    found = {}
    for name, panel in data.between(0, length + count).covariates.items():
        values = np.moveaxis(panel.values, panel.time_axis, 0)
        filled = pd.DataFrame(values.reshape(len(values), -1)).ffill().fillna(0.0).to_numpy()
        found[name] = np.moveaxis(filled.reshape(values.shape)[length:], 0, panel.time_axis)
    return found
