"""What a user says of the steps to come: their covariates, and cells that are taken as given."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ssm_ppl.data.dataset import SINGLE, Data
from ssm_ppl.data.lookup import rows_at
from ssm_ppl.data.panels import Panel, as_columns, match_trials, named, only_counts, to_tables
from ssm_ppl.data.periods import periods_ending_in
from ssm_ppl.data.tables import Table
from ssm_ppl.data.uneven import TIMES


def split_covariates(covariates: Any, trained: Data, horizon: Any, y: Any) -> tuple[Any, Any]:
    """Those for the rows of `y`, and those for the `horizon`, which is a count or some times.

    A labelled covariate serves both as it is. Of any other, the last rows are the future.
    """
    if not isinstance(covariates, Mapping):
        return covariates, covariates
    past, future = dict(covariates), dict(covariates)
    count = np.size(horizon) if np.ndim(horizon) else int(horizon)
    for name, value in covariates.items():
        if name == TIMES and np.ndim(horizon):
            del future[name]
        elif name in trained.covariates and not (_is_labelled(value, name) and _has_labels(y)):
            past[name], future[name] = _split(value, count, trained.covariates[name], name)
    return past, future


def _has_labels(y: Any) -> bool:
    first = next(iter(y.values() if isinstance(y, Mapping) else y)) if _is_collection(y) else y
    return isinstance(first, pd.Series | pd.DataFrame | xr.DataArray)


def _is_collection(y: Any) -> bool:
    return isinstance(y, Mapping | list | tuple) and len(y) > 0


def _is_labelled(value: Any, name: str) -> bool:
    tables, _ = to_tables(value, f"The covariate {name!r}", is_data=False, uneven=True)
    return not any(only_counts(table.time) for table in tables)


def _split(value: Any, count: int, like: Panel, name: str) -> tuple[Any, Any]:
    if like.time_axis and isinstance(value, list | tuple):
        parts = (_split(x, count, like._replace(time_axis=0), name) for x in value)
        past, future = zip(*parts, strict=True)
        return list(past), list(future)
    if isinstance(value, pd.Series | pd.DataFrame) and value.index.nlevels == 1:
        axis = 0
    else:
        value = np.asarray(value)
        axis = like.time_axis if value.ndim >= like.values.ndim else 0
    if np.ndim(value) == 0 or value.shape[axis] <= count:
        raise ValueError(
            f"With y=, the covariate {name!r} must cover the rows of y and then the {count} steps "
            f"to come, but has shape {np.shape(value)}."
        )
    if isinstance(value, np.ndarray):
        return tuple(np.split(value, [-count], axis))  # type: ignore[return-value]
    return value.iloc[:-count].reset_index(drop=True), value.iloc[-count:].reset_index(drop=True)


def read_given(given: Any, data: Data, steps: pd.Index) -> dict[str, np.ndarray]:
    """By part of the data, its cells at the `steps` to come, with NaN where none is given."""
    is_dict = isinstance(given, Mapping) and not isinstance(given, xr.Dataset)
    if SINGLE in data.observed:
        given = {SINGLE: _as_table(given, data.first) if is_dict else given}
    elif not is_dict or not given.keys() <= data.observed.keys():
        raise ValueError(f"given must be a dict with keys among {list(data.observed)}, as y is.")
    found = {}
    for key, value in given.items():
        panel, name = data.observed[key], f"given[{key!r}]" if key else "given"
        if isinstance(value, pd.Series) and _is_column(value.name, panel):
            value = value.to_frame()
        tables, trials = to_tables(value, name, is_data=False, by_name=True, uneven=True)
        if trials is None and np.ndim(tables[0].values) == 3:
            tables = [Table(x) for x in tables[0].values]
            trials = pd.RangeIndex(len(tables))
        tables, trials = match_trials(tables, trials, panel.trials, name)
        leading = panel.values.shape[:-2]
        if trials is not None and (len(tables),) != leading:
            raise ValueError(
                f"{name} has {len(tables)} trials, but the data has {leading[0] if leading else 0}."
            )
        cells = np.stack([_placed(as_columns(x), panel, steps, name) for x in tables])
        found[key] = np.broadcast_to(
            cells if trials is not None else cells[0], (*leading, *cells.shape[1:])
        )
        if np.isinf(cells).any():
            raise ValueError(f"{name} holds inf. Mark a cell that is not given with NaN.")
    return found


def _as_table(given: Mapping[Any, Any], panel: Panel) -> pd.DataFrame | pd.Series:
    """Its keys are columns. For one channel they may be the labels of rows."""
    columns = _known_columns(panel).tolist()
    if len(columns) == 1 and columns[0] not in given and all(map(np.isscalar, given.values())):
        return pd.Series(given)
    return pd.DataFrame({name: pd.Series(values) for name, values in given.items()})


def _known_columns(panel: Panel) -> pd.Index:
    return pd.RangeIndex(panel.values.shape[-1]) if panel.columns is None else panel.columns


def _is_column(label: Any, panel: Panel) -> bool:
    return label is not None and panel.values.shape[-1] > 1 and not only_counts(panel.columns)


def _placed(table: Table, panel: Panel, steps: pd.Index, name: str) -> np.ndarray:
    labels, places = steps, np.arange(len(steps))
    if panel.period and isinstance(steps, pd.PeriodIndex):
        labels, places = periods_ending_in(steps, panel.time, panel.period, panel.phase)
    cells = np.full((len(steps), panel.values.shape[-1]), np.nan)
    if np.ndim(table.values) != 2:
        raise ValueError(f"{name} must be a table with a row for each step, as the data is.")
    rows = places[_rows(table, labels, name)]
    cells[np.ix_(rows, _columns(table, panel, name))] = table.values
    return cells


def _rows(table: Table, labels: pd.Index, name: str) -> np.ndarray:
    span = (
        f"from {labels[0]} to {labels[-1]}" if len(labels) else "in which none of its periods ends"
    )
    if only_counts(table.time):
        if len(table.values) > len(labels):
            raise ValueError(
                f"{name} has {len(table.values)} rows, but the forecast has {len(labels)}. Its "
                "first row is the first step ahead."
            )
        return np.arange(len(table.values))
    if labels.equals(table.time):
        return np.arange(len(labels))
    found = [rows_at(labels, label, name) for label in table.time]  # type: ignore[union-attr]
    for label, rows in zip(table.time, found, strict=True):  # type: ignore[arg-type]
        if len(rows) != 1:
            raise ValueError(
                f"{name} has a row at {label}, which is not one step of the forecast, {span}. "
                "Drop the row, or forecast further. To change the past, pass y=."
            )
    if len(np.unique(found)) < len(found):
        raise ValueError(f"{name} has two rows for one step of the forecast. Keep one.")
    return np.concatenate(found)


def _columns(table: Table, panel: Panel, name: str) -> np.ndarray:
    width, own, known = panel.values.shape[-1], table.columns, _known_columns(panel)
    is_named = not only_counts(own) and (width > 1 or not only_counts(known))
    if own is not None and (is_named or len(own) < width) and own.is_unique:
        if unknown := own.difference(known, sort=False).tolist():
            raise ValueError(
                f"{name} has the columns {named(unknown)}, but the data's are {named(list(known))}."
            )
        return known.get_indexer(own)
    if table.values.shape[1] != width:
        raise ValueError(
            f"{name} has {table.values.shape[1]} columns and the data {width}. Name those that are "
            "given, or fill the others with NaN."
        )
    return np.arange(width)
