"""The data and covariates of a fit, as float arrays with the labels that they came with."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ssm_ppl.data.calendar import is_temporal, regular_index
from ssm_ppl.data.covariates import read_covariates, require_where_seen
from ssm_ppl.data.panels import (
    Panel,
    match_columns,
    match_trials,
    only_counts,
    stack_tables,
    to_tables,
)
from ssm_ppl.data.tables import Table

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

    def between(self, start: int, stop: int) -> "Data":
        """The rows from `start` up to `stop`."""

        def cut(panel: Panel) -> Panel:
            values = panel.values.take(range(start, stop), panel.time_axis)
            return panel._replace(
                values=values, time=None if panel.time is None else panel.time[start:stop]
            )

        parts = (self.observed, self.covariates)
        return Data(*({name: cut(panel) for name, panel in part.items()} for part in parts))

    def padded(self, num_steps: int) -> "Data":
        """With missing rows added up to that length, through which the covariates stand still."""

        def pad(panel: Panel, **how: Any) -> Panel:
            widths = [(0, 0)] * panel.values.ndim
            widths[panel.time_axis] = 0, num_steps - self.first.num_steps
            return panel._replace(values=np.pad(panel.values, widths, **how), time=None)

        return Data(
            {name: pad(x, constant_values=np.nan) for name, x in self.observed.items()},
            {name: pad(x, mode="edge") for name, x in self.covariates.items()},
        )

    def until(self, step: int) -> "Data":
        """The data with every row from `step` on marked missing."""
        later = (np.arange(self.first.num_steps) >= step)[:, None]
        hidden = {
            name: x._replace(values=np.where(later, np.nan, x.values))
            for name, x in self.observed.items()
        }
        return replace(self, observed=hidden)


def read_data(y: Any, covariates: Mapping[str, Any] | None, like: Data | None = None) -> Data:
    """With `like`, columns are matched to those of the training data."""
    parts = y if isinstance(y, Mapping) and not isinstance(y, xr.Dataset) else {SINGLE: y}
    if not parts or (like is not None and set(parts) != set(like.observed)):
        single = like is None or SINGLE in like.observed
        wanted = (
            "an array or a table"
            if single
            else f"a dict with keys {list(like.observed) if like else ''}"
        )
        raise ValueError(f"y must be {wanted}, as the model takes it.")
    observed: dict[str, Panel] = {}
    sequences: list[Table] = []
    for key in parts if like is None else like.observed:
        name = f"y[{key!r}]" if key else "y"
        tables, trials = to_tables(parts[key], name, is_data=True)
        earlier = next(iter(observed.values())).trials if observed else None
        if trials is not None and earlier is not None and set(trials) == set(earlier):
            tables, trials = match_trials(tables, trials, earlier, name)
        panel, sequences = stack_tables(tables, trials, name), sequences or tables
        if panel.values.ndim not in (2, 3) or not panel.values.size:
            raise ValueError(
                f"{name} must have shape (time, channel) or (trial, time, channel), but has shape "
                f"{panel.values.shape}."
            )
        panel.refuse(np.isinf(panel.values), name, "inf", "Mark a missing cell with NaN.")
        panel = panel._replace(time_axis=panel.values.ndim - 2)
        observed[key] = panel if like is None else match_columns(panel, like.observed[key], name)
    observed = _on_one_calendar(observed)
    panels = read_covariates(
        covariates, next(iter(observed.values())), like.covariates if like else None, sequences
    )
    for key, panel in panels.items():
        require_where_seen(panel, list(observed.values()), f"The covariate {key!r}")
    return Data(observed, panels)


def _on_one_calendar(observed: dict[str, Panel]) -> dict[str, Panel]:
    """Dated panels that cover different spans are padded to cover them all."""
    indexes = {
        key: x.time for key, x in observed.items() if x.time is not None and is_temporal(x.time)
    }
    first: Any = next(iter(indexes.values()), None)
    if all(map(only_counts, indexes.values())) or all(first.equals(x) for x in indexes.values()):
        return observed
    union = (
        reduce(pd.Index.union, indexes.values())
        if len({_kind(x) for x in indexes.values()}) == 1
        else None
    )
    if union is None:
        kinds = {key: str(index.dtype) for key, index in indexes.items()}
        raise ValueError(
            f"The parts of y have times of different kinds, {kinds}. Convert them to one."
        )
    union = regular_index(union, "y")

    def padded(panel: Panel, index: pd.Index) -> Panel:
        positions = index.get_indexer(union)
        values = np.where((positions >= 0)[:, None], panel.values[..., positions, :], np.nan)
        return panel._replace(values=values, time=union)

    return observed | {key: padded(observed[key], index) for key, index in indexes.items()}


def _kind(index: pd.Index) -> Any:
    if isinstance(index, pd.PeriodIndex):
        return index.freqstr
    return (
        "number"
        if index.dtype.kind in "iuf"
        else (index.dtype.kind, getattr(index, "tz", None) is None)
    )
