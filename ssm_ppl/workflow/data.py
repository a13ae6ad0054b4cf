"""The data and covariates of a fit, as float arrays with the labels that they came with."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ssm_ppl.workflow.blocks import (
    Block,
    match_columns,
    match_trials,
    only_counts,
    stack_tables,
    to_tables,
)
from ssm_ppl.workflow.calendar import is_temporal, regular_index
from ssm_ppl.workflow.covariates import read_covariates, require_where_seen
from ssm_ppl.workflow.tables import Table

# The key of data that is not a dict.
SINGLE = ""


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
    parts = y if isinstance(y, Mapping) and not isinstance(y, xr.Dataset) else {SINGLE: y}
    if not parts or (like is not None and set(parts) != set(like.observed)):
        single = like is None or SINGLE in like.observed
        wanted = (
            "an array or a table"
            if single
            else f"a dict with keys {list(like.observed) if like else ''}"
        )
        raise ValueError(f"y must be {wanted}, as the model takes it.")
    observed: dict[str, Block] = {}
    sequences: list[Table] = []
    for key in parts if like is None else like.observed:
        name = f"y[{key!r}]" if key else "y"
        tables, trials = to_tables(parts[key], name, is_data=True)
        earlier = next(iter(observed.values())).trials if observed else None
        if trials is not None and earlier is not None and set(trials) == set(earlier):
            tables, trials = match_trials(tables, trials, earlier, name)
        block, sequences = stack_tables(tables, trials, name), sequences or tables
        if block.values.ndim not in (2, 3) or not block.values.size:
            raise ValueError(
                f"{name} must have shape (time, channel) or (trial, time, channel), but has shape "
                f"{block.values.shape}."
            )
        block.refuse(np.isinf(block.values), name, "inf", "Mark a missing cell with NaN.")
        block = block._replace(time_axis=block.values.ndim - 2)
        observed[key] = block if like is None else match_columns(block, like.observed[key], name)
    observed = _on_one_calendar(observed)
    blocks = read_covariates(
        covariates, next(iter(observed.values())), like.covariates if like else None, sequences
    )
    for key, block in blocks.items():
        require_where_seen(block, list(observed.values()), f"The covariate {key!r}")
    return Data(observed, blocks)


def _on_one_calendar(observed: dict[str, Block]) -> dict[str, Block]:
    """Dated blocks that cover different spans are padded to cover them all."""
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

    def padded(block: Block, index: pd.Index) -> Block:
        positions = index.get_indexer(union)
        values = np.where((positions >= 0)[:, None], block.values[..., positions, :], np.nan)
        return block._replace(values=values, time=union)

    return observed | {key: padded(observed[key], index) for key, index in indexes.items()}


def _kind(index: pd.Index) -> Any:
    if isinstance(index, pd.PeriodIndex):
        return index.freqstr
    return (
        "number"
        if index.dtype.kind in "iuf"
        else (index.dtype.kind, getattr(index, "tz", None) is None)
    )
