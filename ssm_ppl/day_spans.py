"""Dates as numbers that a compiled model can take: a row for each step, of the days it covers."""

from typing import Any

import numpy as np

# In days since 1970, on the local clock.
COLUMNS = ("time", "first day", "day after the last")
LABEL, FIRST, STOP = range(len(COLUMNS))


def of_single_days(times: np.ndarray) -> np.ndarray:
    """For steps that each lie within one day."""
    return np.stack([times, np.floor(times), np.floor(times) + 1], -1)


def first_day_outside(spans: np.ndarray, known: Any) -> str | None:
    """The date of the first step that does not lie between the two `known` days."""
    outside = spans[(spans[:, FIRST] < known[0]) | (spans[:, STOP] > known[1])]
    return str(np.datetime64(int(outside[0, FIRST]), "D")) if len(outside) else None
