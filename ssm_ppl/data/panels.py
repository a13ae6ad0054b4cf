"""One array of data or one covariate, with the labels of its trials, steps and columns."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from ssm_ppl.data.frames import require_split, without_empty_rows
from ssm_ppl.data.row_labels import holds_times
from ssm_ppl.data.spellings import NUMBER, as_text
from ssm_ppl.data.tables import Table, to_table
from ssm_ppl.validation import first_index

MOST_NAMED = 10


class Panel(NamedTuple):
    values: np.ndarray
    time_axis: int
    time: pd.Index | None = None
    columns: pd.Index | None = None
    trials: pd.Index | None = None
    period: str | None = None  # its own, if that is longer than the steps of `time`
    phase: int = 0  # periods of several units, such as 6M, begin at this ordinal modulo their size
    declared: str | None = None  # the period that the model takes it in

    @property
    def num_steps(self) -> int:
        return self.values.shape[self.time_axis]

    def refuse(self, bad: np.ndarray, name: str, what: str, remedy: str) -> None:
        if bad.any():
            raise ValueError(self.complaint(first_index(bad), name, what, remedy))

    def complaint(self, cell: tuple[int, ...], name: str, what: str, remedy: str) -> str:
        labels = [] if self.time is None else [f"row {self.time[cell[self.time_axis]]}"]
        if self.columns is not None and len(cell) > 1:
            labels.append(f"column {self.columns[cell[-1]]!r}")
        return f"{name} holds {what} at {', '.join([str(cell), *labels])}. {remedy}"


def named(labels: list[Any]) -> str:
    more = f" and {len(labels) - MOST_NAMED} more" if len(labels) > MOST_NAMED else ""
    return ", ".join(map(repr, labels[:MOST_NAMED])) + more


def only_counts(index: pd.Index | None) -> bool:
    """Whether labels say no more than positions do."""
    return index is None or index.equals(pd.RangeIndex(len(index)))


def to_tables(
    data: Any, name: str, is_data: bool, by_name: bool = False, uneven: bool = False
) -> tuple[list[Table], pd.Index | None]:
    """One table and None, or a table for each trial and the trials' labels."""
    trials = None
    if isinstance(data, xr.Dataset):
        data = data.to_dataarray("channel")
    if isinstance(data, xr.DataArray):
        data = _in_standard_order(data, name)
        if data.ndim == 3:
            trials, data = data.get_index(data.dims[0]), list(data)
    elif isinstance(data, pd.DataFrame | pd.Series) and data.index.nlevels > 1:
        require_split(pd.DataFrame(data), name)
        data = without_empty_rows(data)
        outer, inner = (data.index.unique(level) for level in (0, 1))
        if data.index.nlevels > 2 or _is_time_rather_than(outer, inner):
            raise ValueError(
                f"The index of {name} must be time, or (trial, time), but its levels are "
                f"{data.index.names}."
            )
        trials = outer
        data = [data.xs(trial) for trial in trials]
    if trials is None and isinstance(data, list | tuple) and data and _are_trials(data):
        trials = pd.RangeIndex(len(data))
    tables = []
    for i, part in enumerate([data] if trials is None else data):
        part = (
            _in_standard_order(part, name).to_pandas() if isinstance(part, xr.DataArray) else part
        )
        table = to_table(
            part,
            name if trials is None else f"{name} (trial {i})",
            regularize=is_data,
            by_name=by_name,
            uneven=uneven,
        )
        tables.append(as_columns(table) if is_data or trials is not None else table)
    return tables, trials


def as_columns(table: Table) -> Table:
    return table._replace(values=table.values[:, None]) if table.values.ndim == 1 else table


def _is_time_rather_than(index: pd.Index, other: pd.Index) -> bool:
    """Dates as text may name trials or channels, unless the other axis has only names."""
    if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex):
        return True
    if not holds_times(index) or holds_times(other):
        return False
    return not as_text(other).str.fullmatch(NUMBER).any()


def _are_trials(items: list | tuple) -> bool:
    """Nested lists of plain numbers, all of one length, are rows instead."""
    if not all(isinstance(item, list | tuple) for item in items):
        return all(np.ndim(item) > 0 for item in items)
    return len({len(item) for item in items}) > 1 or np.ndim(items[0]) > 1


def _in_standard_order(array: xr.DataArray, name: str) -> xr.DataArray:
    if array.ndim not in (1, 2, 3):
        raise ValueError(
            f"{name} must have up to three dimensions, (trial, time, channel), but has "
            f"{array.dims}."
        )
    usual = array.get_index(array.dims[max(array.ndim - 2, 0)])
    dated = [dim for dim in array.dims if _is_time_rather_than(array.get_index(dim), usual)]
    time = ["time"] if "time" in array.dims else dated[:1]
    if "trial" in array.dims and array.ndim == 2:
        array = array.expand_dims("channel", 2)
    rank = {"trial": -1, "channel": 1}
    others = sorted(
        (dim for dim in array.dims if dim not in time), key=lambda dim: rank.get(str(dim), 0)
    )
    return array.transpose(*others[:-1], *time, *others[-1:])


def stack_tables(tables: list[Table], trials: pd.Index | None, name: str) -> Panel:
    """Shorter trials are padded with NaN. Their times are kept if they all share them."""
    longest = max(tables, key=lambda table: np.shape(table.values)[:1])
    first = Panel(tables[0].values, 0, longest.time, tables[0].columns)
    if trials is None:
        return first
    values = np.full((len(tables), *longest.values.shape), np.nan)
    for i, table in enumerate(tables):
        own = Panel(table.values, 0, columns=table.columns)
        values[i, : len(table.values)] = match_columns(own, first, f"{name} (trial {i})").values
    time = longest.time
    shared = time is not None and all(time[: len(x.values)].equals(x.time) for x in tables)
    return Panel(values, 1, time if shared else None, first.columns, trials)


def match_trials(
    tables: list[Table], trials: pd.Index | None, wanted: pd.Index | None, name: str
) -> tuple[list[Table], pd.Index | None]:
    """The tables in the order of the wanted trials, where both have labels."""
    if trials is None or wanted is None:
        return tables, trials
    if len(trials) != len(wanted):
        raise ValueError(f"{name} has {len(trials)} trials, but the data has {len(wanted)}.")
    if trials.equals(wanted):
        return tables, wanted
    if trials.is_unique and set(trials) == set(wanted):
        return [tables[i] for i in trials.get_indexer(wanted)], wanted
    if only_counts(trials) or only_counts(wanted):
        return tables, wanted
    raise ValueError(
        f"{name} has the trials {trials.tolist()}, but the data has {wanted.tolist()}."
    )


def match_columns(panel: Panel, like: Panel, name: str) -> Panel:
    """The panel with the columns of another, by name where both have names."""
    own, wanted = (x.values.shape[x.time_axis + 1 :] for x in (panel, like))
    leading, values = panel.values.shape[: panel.time_axis + 1], panel.values
    if panel.columns is not None and like.columns is not None and not (own == wanted == ()):
        absent = like.columns.difference(panel.columns, sort=False).tolist()
        extra = panel.columns.difference(like.columns, sort=False).tolist()
        if absent or extra:
            raise ValueError(
                f"{name} must have the columns {like.columns.tolist()}, but lacks {absent} and "
                f"adds {extra}. Fill a column that was not observed with NaN, and drop the others."
            )
        values = values.reshape(*leading, -1)[..., panel.columns.get_indexer(like.columns)]
    elif own != wanted and {own, wanted} != {(), (1,)}:
        raise ValueError(f"{name} must have shape {wanted} at each step, but has shape {own}.")
    return panel._replace(values=values.reshape(leading + wanted), columns=like.columns)
