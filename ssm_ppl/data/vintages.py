"""Two vintages of the same data, on one calendar that reaches the step of interest."""

from typing import Any

import numpy as np
import pandas as pd

from ssm_ppl.data.calendar import continue_index, is_temporal, on_grid_of, regular_index
from ssm_ppl.data.dataset import Data, read_data, takes_index_as_times
from ssm_ppl.data.joining import on_calendar
from ssm_ppl.data.lookup import rows_at
from ssm_ppl.data.panels import Panel, match_trials
from ssm_ppl.data.periods import periods_ending_in
from ssm_ppl.data.uneven import TIMES

# The step of interest may lie this far beyond the data.
FARTHEST = 1000


def _index(data: Data) -> pd.Index:
    own = data.first.time
    return own if own is not None and is_temporal(own) else pd.RangeIndex(data.first.num_steps)


def _position(calendar: Any, time: Any, data: Data, site: str, trained: Data) -> int | None:
    """The step that `time` means in the site's own table: the last, if it spans several."""
    panel = data.observed.get(site, data.first)
    own = panel if panel.period else trained.observed.get(site, panel)
    if own.period and isinstance(calendar, pd.PeriodIndex):
        periods, ends = periods_ending_in(calendar, calendar, own.period, own.phase)
        steps = ends[rows_at(periods, time, "time")]
    else:
        steps = rows_at(calendar, time, "time")
        if len(steps) > 1 and len(data.observed) > 1 and panel.time is not None:
            # Quarters dated 1 January stay at that date among the months of another table.
            seen = ~np.isnan(panel.values).all(-1).reshape(-1, panel.num_steps).all(0)
            is_own = on_grid_of(panel.time[seen], calendar)[steps]
            steps = steps[is_own] if is_own.any() else steps
    return int(steps.max()) if len(steps) else None


def _are_alike(one: pd.Index, other: pd.Index) -> bool:
    if one.dtype.kind in "iuf" or other.dtype.kind in "iuf":
        return one.dtype.kind in "iuf" and other.dtype.kind in "iuf"
    if one.dtype.kind == other.dtype.kind == "M":
        return (one.tz is None) == (other.tz is None)
    return one.dtype.kind == other.dtype.kind == "m" or one.dtype == other.dtype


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
    if not _are_alike(before, after):
        raise ValueError(
            f"The vintages have times of different kinds, {before[0]!r} and {after[0]!r}. Convert "
            "them to one."
        )
    if TIMES in new.covariates:  # which lie on no grid, and cannot be continued
        union, longer, reach = after, after, 0
        if not before.equals(after[: len(before)]):
            raise ValueError(
                "With uneven times, the newer vintage must begin with the older's rows."
            )
    else:
        union = regular_index(before.union(after), "the two vintages together")
        reach = min(FARTHEST, 10 * len(union))
        longer = union.append(continue_index(union, reach + 1))
    step = _position(longer, time, new, site, training)
    # The one step out of reach shows that a label goes on beyond it.
    if step is None or step >= len(union) + reach:
        raise ValueError(
            f"time must be the label of a step from {union[0]} on, but is {time!r}. The data ends "
            f"at {union[-1]}, and time may lie up to {reach} steps later."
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
