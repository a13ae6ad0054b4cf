"""Take each part of the data in the periods that the model, or the training data, has for it."""

from typing import Any

import numpy as np
import pandas as pd

from ssm_ppl.data.calendar import local_time
from ssm_ppl.data.panels import Panel
from ssm_ppl.data.periods import num_months, step_name, stride
from ssm_ppl.data.tables import Table
from ssm_ppl.validation import warn

_NAMES = {1: "month", 3: "quarter", 12: "year"}
LONGEST_OVER_SHORTEST_MONTH = 1.11


def in_periods(panel: Panel, period: str | None, name: str) -> Panel:
    """With dates turned into the periods that hold them, if each period holds one."""
    if period is None or not isinstance(panel.time, pd.DatetimeIndex):
        return panel
    return panel._replace(time=_as_periods(panel.time, period, name))


def _as_periods(dates: pd.DatetimeIndex, period: str, name: str) -> pd.Index:
    """Or into months, if those are finer. Dates that fit neither stay as they are."""
    local = local_time(dates)
    # A date does not say where a multiple of a unit, such as 6M, begins.
    units = [x for x in (period, "M") if pd.PeriodDtype(x).freq.n == 1]
    index = next((x for x in map(local.to_period, units) if x.is_unique), None)
    if index is None or not (np.diff(index.asi8) == 1).all():
        return dates
    if num_months(index.freq) == 3:
        _warn_of_other_quarters(local, index, name)
    return index


def _warn_of_other_quarters(dates: pd.DatetimeIndex, quarters: pd.PeriodIndex, name: str) -> None:
    """31 January may end a fiscal quarter, and 1 February may begin one."""
    months_left = quarters.asfreq("M", "end").asi8 - dates.to_period("M").asi8
    begin = (dates.day == 1) & (months_left == 1)
    end = (dates.day == dates.days_in_month) & (months_left > 0)
    if begin.all() or end.all():
        last_month = (dates[0].month + 2 * bool(begin.all()) - 1) % 3
        warn(
            f"{name} has dates such as {dates[0]:%Y-%m-%d}, which may "
            f"{'end' if end.all() else 'begin'} fiscal quarters. They are taken for calendar "
            "quarters. Say which they stand "
            f'for, with .to_period("Q") or .to_period("Q-{("JAN", "FEB", "MAR")[last_month]}").'
        )


def require_declared(table: Table, period: str, name: str) -> None:
    """A row for each of the periods, or rows of months with values only where a period ends."""
    index: Any = table.time
    months = num_months(period)
    if months is None or not isinstance(index, pd.DatetimeIndex | pd.PeriodIndex):
        return
    word = _NAMES.get(months, f"period of {period}")
    if isinstance(index, pd.DatetimeIndex):
        index = _as_periods(index, period, name)
    if isinstance(index, pd.DatetimeIndex):
        found = f"its rows are at {', '.join(map(str, index[:3]))} and so on"
    elif num_months(index.freq) == months and stride(index) == index.freq.n:
        return
    elif num_months(index.freq) == 1 and stride(index) in (1, months):
        _require_values_at_ends(table.values, index, period, name, word)
        return
    else:
        found = f"its step is {step_name(index)}, from {index[0]} on"
    raise ValueError(
        f"{name} must have a row for each {word}, since the model takes each value for one {word}, "
        f"but {found}. Convert the table to {word}s, or leave it out. For a model of other "
        "periods, write a LaggedEmission with their weights."
    )


def _require_values_at_ends(
    values: np.ndarray, months: pd.PeriodIndex, period: str, name: str, word: str
) -> None:
    is_early = (months != months.asfreq(period).asfreq("M", "end")) & ~np.isnan(values).all(-1)
    if is_early.any():
        raise ValueError(
            f"{name} has values in month {months[is_early][0].month} of the year, which ends no "
            f'{word}. Give it a row for each {word}, and index it by periods of "{period}".'
        )


def require_trained_period(panel: Panel, trained: Panel, name: str) -> None:
    """New data for a coarser part comes in that part's periods, or on the finest calendar."""
    if trained.period and isinstance(panel.time, pd.PeriodIndex):
        calendar: Any = trained.time
        if panel.time.freqstr not in (trained.period, calendar.freqstr):
            raise ValueError(
                f"{name} has periods of {panel.time.freqstr}, but had periods of {trained.period} "
                "in the training data. Convert it to those."
            )


def require_trained_step(panel: Panel, trained: Panel) -> None:
    """A model that moves in steps knows only those of its training data."""
    new, old = _mean_step(panel.time), _mean_step(trained.time)
    if new and old and max(new / old, old / new) > LONGEST_OVER_SHORTEST_MONTH:
        raise ValueError(
            f"The rows of y are {new:.3g} days apart, but those of the training data {old:.3g}. "
            "Resample y to those, or fit the model to it."
        )


def _mean_step(index: pd.Index | None) -> float | None:
    """In days."""
    if not isinstance(index, pd.PeriodIndex | pd.DatetimeIndex) or len(index) < 2:
        return None
    ends = index[[0, -1]]
    is_periods = isinstance(ends, pd.PeriodIndex)
    first, last = (ends.asfreq("s", "start") if is_periods else ends.as_unit("s")).asi8
    return (last - first) / (len(index) - 1) / 86400
