"""The data and covariates of a fit, as float arrays with the labels that they came with."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ssm_ppl.data.covariates import read_covariates, require_where_seen
from ssm_ppl.data.dates import DATES, OF_INDEX, are_from_index, dates_of, with_dayless_rows
from ssm_ppl.data.frequencies import (
    in_periods,
    require_declared,
    require_trained_period,
    require_trained_step,
)
from ssm_ppl.data.joining import on_one_calendar
from ssm_ppl.data.panels import (
    Panel,
    match_columns,
    match_trials,
    only_counts,
    stack_tables,
    to_tables,
)
from ssm_ppl.data.periods import num_months, step_name
from ssm_ppl.data.tables import Table
from ssm_ppl.data.uneven import FROM_INDEX, TIMES, as_numbers
from ssm_ppl.validation import BadCell, first_index

# The key of data that is not a dict.
SINGLE = ""


@dataclass(frozen=True)
class Data:
    observed: dict[str, Panel]
    covariates: dict[str, Panel]

    @property
    def first(self) -> Panel:
        return next(iter(self.observed.values()))

    @property
    def arguments(self) -> tuple[tuple, dict]:
        y = {name: panel.values for name, panel in self.observed.items()}
        return (y.get(SINGLE, y),), {name: panel.values for name, panel in self.covariates.items()}

    def panel_of(self, site: str, value: np.ndarray) -> Panel | None:
        """The panel that an observed site holds, if it holds one whole."""
        panel = self.observed.get(site, self.observed.get(SINGLE))
        return (
            panel if panel is not None and panel.values.shape[-2:] == np.shape(value)[-2:] else None
        )

    def periods(self) -> dict[str, str]:
        """Of each part, if they are of several lengths or a nowcast's."""
        is_monthly = "monthly" in self.observed and isinstance(self.first.time, pd.PeriodIndex)
        if not (is_monthly or any(x.period for x in self.observed.values())):
            return {}
        return {
            key: x.period or x.declared or x.time.freqstr
            for key, x in self.observed.items()
            if isinstance(x.time, pd.PeriodIndex)
        }

    def require_observations(self) -> None:
        if all(np.isnan(panel.values).all() for panel in self.observed.values()):
            raise ValueError(
                "The series has no observations: every cell is NaN. Check how the data was read. "
                "For draws from the priors, use ssm.sample_prior_predictive."
            )

    @contextmanager
    def naming_cells(self) -> Iterator[None]:
        """A model sees only arrays, so a value that it refuses gets its row and column here."""
        try:
            yield
        except BadCell as error:
            for key, panel in self.observed.items():
                is_it = panel.values == error.value
                if is_it.any() and first_index(is_it) == error.cell:
                    name, value = f"y[{key!r}]" if key else "y", f"{error.value:g}"
                    error.args = (panel.complaint(error.cell, name, value, error.remedy),)
                    break
            raise

    def labels(self) -> dict[str, dict[str, Any]]:
        """What `priors.constants.data_labels` tells a model."""

        def of(panel: Panel) -> dict[str, Any]:
            is_named, months = not only_counts(panel.columns), getattr(panel.time, "month", None)
            found: dict[str, Any] = {"columns": list(map(str, panel.columns)) if is_named else None}  # type: ignore[arg-type]
            if months is None:
                return found
            is_dated = isinstance(panel.time, pd.DatetimeIndex)
            found["step"] = "dates" if is_dated else step_name(panel.time)
            if panel.period:
                return found | {"period": panel.period, "num_months": num_months(panel.period)}
            seen = ~np.isnan(panel.values).all(-1).reshape(-1, panel.num_steps).all(0)
            return found | {"months": sorted(set(months[seen]))}

        return {key: of(panel) for key, panel in self.observed.items()}

    def map(self, change: Callable[[Panel], Panel]) -> "Data":
        parts = (self.observed, self.covariates)
        return Data(*({name: change(panel) for name, panel in part.items()} for part in parts))

    def between(self, start: int, stop: int) -> "Data":
        """The rows from `start` up to `stop`."""

        def cut(panel: Panel) -> Panel:
            values = panel.values.take(range(start, stop), panel.time_axis)
            return panel._replace(
                values=values, time=None if panel.time is None else panel.time[start:stop]
            )

        return self.map(cut)

    def padded(self, num_steps: int) -> "Data":
        """With rows of NaN added up to that length."""

        def pad(panel: Panel) -> Panel:
            if OF_INDEX.equals(panel.columns):
                return panel._replace(values=with_dayless_rows(panel.values, num_steps), time=None)
            widths = [(0, 0)] * panel.values.ndim
            widths[panel.time_axis] = 0, num_steps - self.first.num_steps
            return panel._replace(
                values=np.pad(panel.values, widths, constant_values=np.nan), time=None
            )

        return self.map(pad)

    def until(self, step: int) -> "Data":
        """The data with every row from `step` on marked missing."""
        later = (np.arange(self.first.num_steps) >= step)[:, None]
        hidden = {
            name: x._replace(values=np.where(later, np.nan, x.values))
            for name, x in self.observed.items()
        }
        return replace(self, observed=hidden)


def takes_index_as_times(data: Data) -> bool:
    return TIMES in data.covariates and FROM_INDEX.equals(data.covariates[TIMES].columns)


def read_continuation(y: Any, covariates: Mapping[str, Any] | None, trained: Data) -> Data:
    """Data from which a fit is to go on."""
    data = read_data(y, covariates, like=trained)
    if TIMES not in trained.covariates:
        require_trained_step(data.first, trained.first)
    return data


def read_data(
    y: Any,
    covariates: Mapping[str, Any] | None,
    like: Data | None = None,
    timed: bool = False,
    periods: Mapping[str, str] | None = None,
    gapless: Mapping[str, str] | None = None,
    dated: bool = False,
) -> Data:
    """With `like`, columns are matched to those of the training data.

    If the model is `timed` or `dated` and no covariate gives its times or dates, they come from the
    index. Parts with dates are taken in the `periods` that the model names for them. `gapless`
    holds the covariates that need a value even where the data has none, each with the remedy for
    a gap.
    """
    dated = (are_from_index(like.covariates) if like else dated) and DATES not in (covariates or {})
    uneven = (takes_index_as_times(like) if like else timed) and TIMES not in (covariates or {})
    parts = y if isinstance(y, Mapping) and not isinstance(y, xr.Dataset) else {SINGLE: y}
    if not parts or (like is not None and set(parts) != set(like.observed)):
        single = like is None or SINGLE in like.observed
        wanted = (
            "an array or a table"
            if single
            else f"a dict with keys {list(like.observed) if like else ''}"
        )
        raise ValueError(f"y must be {wanted}, as the model takes it.")
    declared = {k: x.declared for k, x in like.observed.items()} if like else dict(periods or {})
    periods = like.periods() if like else periods or {}
    observed: dict[str, Panel] = {}
    sequences: list[Table] = []
    for key in parts if like is None else like.observed:
        name = f"y[{key!r}]" if key else "y"
        tables, trials = to_tables(parts[key], name, is_data=True, uneven=uneven)
        earlier = next(iter(observed.values())).trials if observed else None
        if trials is not None and earlier is not None and set(trials) == set(earlier):
            tables, trials = match_trials(tables, trials, earlier, name)
        panel, sequences = stack_tables(tables, trials, name), sequences or tables
        if uneven:
            _require_same_times(tables, sequences, name)
        if panel.values.ndim not in (2, 3) or not panel.values.size:
            raise ValueError(
                f"{name} must have shape (time, channel) or (trial, time, channel), but has shape "
                f"{panel.values.shape}."
            )
        panel.refuse(np.isinf(panel.values), name, "inf", "Mark a missing cell with NaN.")
        panel = panel._replace(time_axis=panel.values.ndim - 2, declared=declared.get(key))
        panel = in_periods(panel, periods.get(key), name)
        if panel.declared:
            for table in tables:
                require_declared(table, periods.get(key, panel.declared), name)
        if like is not None:
            require_trained_period(panel, like.observed[key], name)
        observed[key] = panel if like is None else match_columns(panel, like.observed[key], name)
    observed = on_one_calendar(observed)
    first, known = next(iter(observed.values())), like.covariates if like else None
    if known:
        is_made = {TIMES: uneven, DATES: dated}
        known = {name: panel for name, panel in known.items() if not is_made.get(name)}
    panels = read_covariates(covariates, first, known, sequences, uneven)
    if uneven:
        panels[TIMES] = _times_of(sequences, first)
    if dated:
        panels[DATES] = dates_of(sequences, first, uneven)
    for key, panel in panels.items():
        if gapless and key in gapless:
            panel.refuse(np.isnan(panel.values), key, "a gap", gapless[key])
        require_where_seen(panel, list(observed.values()), f"The covariate {key!r}")
    return Data(observed, panels)


def _require_same_times(tables: list[Table], first: list[Table], name: str) -> None:
    if any(x.time is None for x in tables):
        raise ValueError(
            f"The model takes times, but {name} has only numbered rows. Make the times its index, "
            "or pass covariates={'times': ...}."
        )
    if len(tables) != len(first) or not all(
        pd.Index.equals(own.time, other.time) for own, other in zip(tables, first, strict=True)
    ):
        raise ValueError(
            f"With uneven times the parts of y must share one index, but {name} has another. Join "
            "them, with NaN where one was not measured."
        )


def _times_of(sequences: list[Table], like: Panel) -> Panel:
    values = np.full((len(sequences), like.num_steps), np.nan)
    for row, table in zip(values, sequences, strict=True):
        row[: len(table.values)] = as_numbers(table.time)
    return like._replace(values=values.reshape(like.values.shape[:-1]), columns=FROM_INDEX)
