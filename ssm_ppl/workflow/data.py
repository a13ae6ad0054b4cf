"""The data and covariates of a fit, as float arrays with the labels that they came with."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from ssm_ppl.distributions.arguments import first_index
from ssm_ppl.workflow.calendar import is_temporal, regular_index
from ssm_ppl.workflow.tables import Table, to_table

# The key of data that is not a dict.
SINGLE = ""


class Block(NamedTuple):
    """One array of data or one covariate."""

    values: np.ndarray
    time_axis: int
    time: pd.Index | None = None
    columns: pd.Index | None = None
    trials: pd.Index | None = None

    @property
    def num_steps(self) -> int:
        return self.values.shape[self.time_axis]


@dataclass(frozen=True)
class Data:
    observed: dict[str, Block]
    covariates: dict[str, Block]

    @property
    def first(self) -> Block:
        return next(iter(self.observed.values()))

    @property
    def arguments(self) -> tuple[tuple, dict]:
        y = {name: block.values for name, block in self.observed.items()}
        return (y.get(SINGLE, y),), {name: block.values for name, block in self.covariates.items()}

    def block_of(self, site: str, value: np.ndarray) -> Block | None:
        """The block that an observed site holds, if it holds one whole."""
        block = self.observed.get(site, self.observed.get(SINGLE))
        return (
            block if block is not None and block.values.shape[-2:] == np.shape(value)[-2:] else None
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
    parts = y if isinstance(y, Mapping) else {SINGLE: y}
    if not parts or (like is not None and set(parts) != set(like.observed)):
        wanted = (
            "an array or a table"
            if like is None or SINGLE in like.observed
            else f"a dict with keys {list(like.observed)}"
        )
        raise ValueError(f"y must be {wanted}, as the model takes it.")
    observed, row_labels = {}, None
    for key, part in parts.items():
        name = f"y[{key!r}]" if key else "y"
        tables, trials = _sequences(part, name, is_data=True)
        block = _stack(tables, trials, name)
        if block.values.ndim not in (2, 3) or not block.values.size:
            raise ValueError(
                f"{name} must have shape (time, channel) or (trial, time, channel), but has shape {block.values.shape}."
            )
        _refuse(np.isinf(block.values), block, name, "inf", "Mark a missing cell with NaN.")
        block = block._replace(time_axis=block.values.ndim - 2)
        observed[key] = block if like is None else _match_columns(block, like.observed[key], name)
        row_labels = (
            row_labels or [(table.index, len(table.values)) for table in tables]
            if trials is not None
            else None
        )
    observed = _on_one_calendar(observed)
    first = next(iter(observed.values()))
    blocks = read_covariates(covariates, first, like, row_labels)
    for key, block in blocks.items():
        _require_where_seen(block, list(observed.values()), f"The covariate {key!r}")
    return Data(observed, blocks)


def read_covariates(
    covariates: Mapping[str, Any] | None,
    target: Block,
    like: Data | None,
    row_labels: list | None = None,
) -> dict[str, Block]:
    """Covariates for the steps of `target`, matched to them by index where both have one."""
    if covariates is not None and not isinstance(covariates, Mapping):
        raise TypeError(
            f"covariates must be a dict, such as {{'inputs': u}}, but is a {type(covariates).__name__}."
        )
    covariates = covariates or {}
    if like is not None and set(covariates) != set(like.covariates):
        raise ValueError(
            f"The fit was given the covariates {list(like.covariates)}, and needs the same for these "
            f"{target.num_steps} steps, but got {list(covariates)}. Pass them as covariates=."
        )
    blocks = {}
    for key, value in covariates.items():
        name = f"The covariate {key!r}"
        tables, trials = _sequences(value, name, is_data=False)
        rows = (
            row_labels if trials is not None and row_labels else [(target.time, None)] * len(tables)
        )
        if len(rows) != len(tables):
            raise ValueError(f"{name} has {len(tables)} trials, but the data has {len(rows)}.")
        tables = [_match_rows(table, *row, name) for table, row in zip(tables, rows, strict=True)]
        block = _stack(tables, trials, name)
        block = block._replace(time_axis=_time_axis(block, target, name))
        _refuse(np.isinf(block.values), block, name, "inf", "Covariates must be finite.")
        blocks[key] = block if like is None else _match_columns(block, like.covariates[key], name)
    return blocks


def _sequences(data: Any, name: str, is_data: bool) -> tuple[list[Table], pd.Index | None]:
    """One table and None, or a table for each trial and the trials' labels."""
    trials = None
    if isinstance(data, xr.Dataset):
        data = data.to_dataarray("channel").transpose(..., "channel")
    if isinstance(data, xr.DataArray):
        data = _in_standard_order(data, name)
        if data.ndim == 3:
            trials, data = data.get_index(data.dims[0]), list(data)
    elif isinstance(data, pd.DataFrame | pd.Series) and data.index.nlevels > 1:
        if data.index.nlevels > 2 or _holds_times(data.index.get_level_values(0)):
            raise ValueError(
                f"The index of {name} must be time, or (trial, time), but its levels are {data.index.names}."
            )
        trials = data.index.unique(0)
        data = [data.xs(trial) for trial in trials]
    if trials is None and isinstance(data, list | tuple) and data and _are_trials(data):
        trials = pd.RangeIndex(len(data))
    tables = []
    for i, part in enumerate([data] if trials is None else data):
        part = (
            _in_standard_order(part, name).to_pandas() if isinstance(part, xr.DataArray) else part
        )
        table = to_table(
            part, name if trials is None else f"{name} (trial {i})", regularize=is_data
        )
        tables.append(
            table._replace(values=table.values[:, None])
            if is_data and table.values.ndim == 1
            else table
        )
    return tables, trials


def _holds_times(index: pd.Index) -> bool:
    return isinstance(index, pd.DatetimeIndex | pd.PeriodIndex)


def _are_trials(items: list | tuple) -> bool:
    """Nested lists of plain numbers, all of one length, are rows instead."""
    if not all(isinstance(item, list | tuple) for item in items):
        return all(np.ndim(item) > 0 for item in items)
    return len({len(item) for item in items}) > 1 or np.ndim(items[0]) > 1


def _in_standard_order(array: xr.DataArray, name: str) -> xr.DataArray:
    if array.ndim not in (1, 2, 3):
        raise ValueError(
            f"{name} must have up to three dimensions, (trial, time, channel), but has {array.dims}."
        )
    time = [dim for dim in array.dims if dim == "time" or _holds_times(array.get_index(dim))][:1]
    if "trial" in array.dims and array.ndim == 2:
        array = array.expand_dims("channel", 2)
    others = sorted((dim for dim in array.dims if dim not in time), key=lambda dim: dim != "trial")
    return array.transpose(*others[:-1], *time, *others[-1:])


def _stack(tables: list[Table], trials: pd.Index | None, name: str) -> Block:
    """Shorter trials are padded with NaN. Their times are kept if they all share them."""
    longest = max(tables, key=lambda table: np.shape(table.values)[:1])
    first = Block(tables[0].values, 0, longest.index, tables[0].columns)
    if trials is None:
        return first
    values = np.full((len(tables), *longest.values.shape), np.nan)
    for i, table in enumerate(tables):
        matched = _match_columns(
            Block(table.values, 0, columns=table.columns), first, f"{name} (trial {i})"
        )
        values[i, : len(table.values)] = matched.values
    indexes = [table.index for table in tables]
    shared = all(
        x is not None and longest.index is not None and x.equals(longest.index[: len(x)])
        for x in indexes
    )
    return Block(values, 1, longest.index if shared else None, first.columns, trials)


def _match_columns(block: Block, like: Block, name: str) -> Block:
    own, wanted = (x.values.shape[x.time_axis + 1 :] for x in (block, like))
    if block.columns is not None and like.columns is not None and not (own == wanted == ()):
        absent, extra = (
            a.difference(b, sort=False).tolist()
            for a, b in ((like.columns, block.columns), (block.columns, like.columns))
        )
        if absent or extra:
            raise ValueError(
                f"{name} must have the columns {like.columns.tolist()}, but lacks {absent} and adds {extra}. "
                "Fill a column that was not observed with NaN, and drop the others."
            )
        values = block.values.reshape(*block.values.shape[: block.time_axis + 1], -1)
        block = block._replace(values=values[..., block.columns.get_indexer(like.columns)])
    elif own != wanted and {own, wanted} != {(), (1,)}:
        raise ValueError(f"{name} must have shape {wanted} at each step, but has shape {own}.")
    return block._replace(
        values=block.values.reshape(block.values.shape[: block.time_axis + 1] + wanted),
        columns=like.columns,
    )


def _match_rows(table: Table, index: pd.Index | None, length: int | None, name: str) -> Table:
    if (
        table.index is None
        or index is None
        or (_only_counts(table.index) and not _only_counts(index))
    ):
        if length is not None and table.values.shape[:1] != (length,):
            raise ValueError(
                f"{name} has a trial of shape {table.values.shape}, but that trial has {length} steps."
            )
        return table
    positions = table.index.get_indexer(index)
    if (positions < 0).any():
        raise ValueError(
            f"{name} has no row at {index[positions < 0][0]}. Give it a row for every step."
        )
    return Table(table.values[positions], index, table.columns)


def _only_counts(index: pd.Index) -> bool:
    return index.equals(pd.RangeIndex(len(index)))


def _time_axis(block: Block, target: Block, name: str) -> int:
    shape, leading = block.values.shape, target.values.shape[:-1]
    is_shared = block.trials is None and shape[:1] == leading[-1:]
    if len(leading) == 2 and shape[:2] == leading and (len(shape) > 2 or not is_shared):
        return 1
    if is_shared:
        return 0
    raise ValueError(
        f"{name} must begin with the data's axes {leading}, one row for each step, but has shape {shape}."
    )


def _on_one_calendar(observed: dict[str, Block]) -> dict[str, Block]:
    """Dated blocks that cover different spans are padded to cover them all."""
    indexes = [block.time for block in observed.values()]
    if not all(
        x is not None and is_temporal(x) and not _only_counts(x) and x.dtype == indexes[0].dtype
        for x in indexes
    ):  # type: ignore[union-attr]
        return observed
    union = reduce(pd.Index.union, indexes)
    if all(union.equals(index) for index in indexes):
        return observed
    union = regular_index(union, "y")

    def padded(block: Block) -> Block:
        positions = block.time.get_indexer(union)  # type: ignore[union-attr]
        return block._replace(
            values=np.where((positions >= 0)[:, None], block.values[..., positions, :], np.nan),
            time=union,
        )

    return {key: padded(block) for key, block in observed.items()}


def _require_where_seen(block: Block, observed: list[Block], name: str) -> None:
    absent = np.isnan(block.values)
    for data in observed:
        seen = ~np.isnan(data.values)
        if seen.shape[:-1] != observed[0].values.shape[:-1]:
            continue
        seen = seen.any(0) if data.time_axis > block.time_axis else seen
        if seen.shape != absent.shape:
            seen = seen.any(-1).reshape(seen.shape[:-1] + (1,) * (absent.ndim - seen.ndim + 1))
        _refuse(
            absent & seen,
            block,
            name,
            "NaN",
            "A covariate may be NaN only where the data is missing.",
        )


def _refuse(bad: np.ndarray, block: Block, name: str, what: str, remedy: str) -> None:
    if bad.any():
        cell = first_index(bad)
        labels = [] if block.time is None else [f"row {block.time[cell[block.time_axis]]}"]
        labels += (
            []
            if block.columns is None or len(cell) < 2
            else [f"column {block.columns[cell[-1]]!r}"]
        )
        raise ValueError(f"{name} holds {what} at {', '.join([str(cell), *labels])}. {remedy}")
