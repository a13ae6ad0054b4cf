"""Two vintages of the same data, on one calendar that reaches the step of interest."""

from datetime import date
from typing import Any

import numpy as np
import pandas as pd

from ssm_ppl.data.calendar import continue_index, is_temporal, regular_index
from ssm_ppl.data.dataset import Data, read_data, takes_index_as_times
from ssm_ppl.data.joining import on_calendar
from ssm_ppl.data.panels import Panel, match_trials
from ssm_ppl.data.uneven import TIMES

# The step of interest may lie this far beyond the data.
FARTHEST = 1000


def _index(data: Data) -> pd.Index:
    own = data.first.time
    return own if own is not None and is_temporal(own) else pd.RangeIndex(data.first.num_steps)


def _position(index: pd.Index, time: Any, period: str | None) -> int | None:
    """A label that spans several steps, as a quarter does months, means the last of them."""
    try:
        if period and isinstance(time, date):
            time = pd.Period(time, period)
        if isinstance(time, pd.Period):
            time = (
                time.asfreq(index.freq, "end") if isinstance(index, pd.PeriodIndex) else str(time)
            )
        place = index.get_loc(time)
        return int(np.arange(len(index))[place].max())
    except (KeyError, TypeError, ValueError, pd.errors.InvalidIndexError):
        return None


def _in_trials_of(training: Data, data: Data, name: str) -> Data:
    wanted, own = training.first.trials, data.first.trials
    if (wanted is None) != (own is None):
        raise ValueError(f"{name} must have trials if the training data has, and otherwise none.")
    order: Any = match_trials(list(range(0 if own is None else len(own))), own, wanted, name)[0]  # type: ignore[arg-type]

    def ordered(panel: Panel) -> Panel:
        return (
            panel._replace(values=panel.values[order], trials=wanted) if panel.time_axis else panel
        )

    return data.map(ordered)


def read_vintages(
    training: Data, since: Any, y: Any, covariates: Any, time: Any, site: str
) -> tuple[Data, Data, int]:
    """The older and the newer, both with the newer's covariates, and the position of `time`."""
    new, old = read_data(y, covariates, like=training), training
    if since is not None:
        times = {k: x for k, x in training.covariates.items() if takes_index_as_times(training)}
        like = Data(training.observed, {k: x for k, x in times.items() if k == TIMES})
        try:
            old = read_data(since, None, like=like)
        except ValueError as error:
            raise ValueError(f"In since: {error}") from None
    old, new = _in_trials_of(training, old, "since"), _in_trials_of(training, new, "y")
    before, after = _index(old), _index(new)
    period = training.observed.get(site, training.first).period
    if (before.dtype.kind in "iuf") != (after.dtype.kind in "iuf") or (
        before.dtype.kind not in "iuf" and type(before) is not type(after)
    ):
        raise ValueError(
            f"The vintages have times of different kinds, {before[0]!r} and {after[0]!r}. Convert "
            "them to one."
        )
    if TIMES in new.covariates:  # which lie on no grid, and cannot be continued
        union = longer = after
        if not before.equals(after[: len(before)]):
            raise ValueError(
                "With uneven times, the newer vintage must begin with the older's rows."
            )
    else:
        union = regular_index(before.union(after), "The two vintages")
        longer = union.append(continue_index(union, min(FARTHEST, 10 * len(union))))
    if (step := _position(longer, time, period)) is None:
        raise ValueError(
            f"time must be the label of a step from {union[0]} on, but is {time!r}. The data ends "
            f"at {union[-1]}."
            + " With uneven times, give y an empty row there."
            * (TIMES in new.covariates)
        )
    calendar = longer[: max(step + 1, len(union))]
    if new.covariates and len(calendar) > len(after):
        raise ValueError(
            f"The covariates must cover every step from {calendar[0]} to {calendar[-1]}. Give y "
            "empty rows for those that it lacks."
        )

    def placed(data: Data, index: pd.Index) -> Data:
        observed = {name: on_calendar(x, index, calendar) for name, x in data.observed.items()}
        return Data(observed, new.covariates)

    return placed(old, before), placed(new, after), step
