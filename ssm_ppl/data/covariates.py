"""Match covariates to the trials, steps and columns of the data."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ssm_ppl.data.calendar import are_days, is_temporal, local_time
from ssm_ppl.data.dates import DATES, are_from_index
from ssm_ppl.data.panels import (
    Panel,
    as_columns,
    match_columns,
    match_trials,
    only_counts,
    stack_tables,
    to_tables,
)
from ssm_ppl.data.spans import day_spans, is_dated
from ssm_ppl.data.tables import Table


def read_covariates(
    covariates: Mapping[str, Any] | None,
    target: Panel,
    like: Mapping[str, Panel] | None = None,
    sequences: list[Table] | None = None,
    uneven: bool = False,
) -> dict[str, Panel]:
    """Covariates for the steps of `target`, matched to them by index where both have one.

    `like` holds the training covariates, and `sequences` the tables that `target` was made of.
    """
    if covariates is not None and not isinstance(covariates, Mapping):
        raise TypeError(
            f"covariates must be a dict, such as {{'inputs': u}}, but is a "
            f"{type(covariates).__name__}."
        )
    covariates = covariates or {}
    if like is not None and set(covariates) != set(like):
        made = [DATES] * are_from_index(like)
        wanted, given = ([key for key in x if key not in made] for x in (like, covariates))
        raise ValueError(
            f"The fit was given the covariates {wanted}, and needs the same for these "
            f"{target.num_steps} steps, but got {given}. Pass them as covariates=."
        )
    panels = {}
    for key, value in covariates.items():
        name = f"The covariate {key!r}"
        value = day_spans(value) if key == DATES and is_dated(value) else value
        panel = _read_one(value, name, target, sequences, uneven)
        panel.refuse(np.isinf(panel.values), name, "inf", "Covariates must be finite.")
        if like is not None:
            panel = match_columns(panel, like[key], name)
        elif panel.columns is not None and target.columns is not None and len(panel.columns) > 1:
            # One column for each channel, as an exposure has, follows the order of the channels.
            panel = (
                match_columns(panel, target, name)
                if set(panel.columns) == set(target.columns)
                else panel
            )
        panels[key] = panel
    return panels


def _read_one(
    value: Any, name: str, target: Panel, sequences: list[Table] | None, uneven: bool
) -> Panel:
    by_name = target.time is not None and not is_temporal(target.time)
    tables, trials = to_tables(value, name, is_data=False, by_name=by_name, uneven=uneven)
    tables, trials = match_trials(tables, trials, target.trials, name)
    reordered = any(table.reordered for table in sequences or ())
    rows = [Table(np.empty(target.num_steps), target.time, reordered=reordered)] * len(tables)
    if sequences and target.trials is not None:
        if trials is None and target.time is None and not only_counts(tables[0].time):
            # One dated table serves trials that cover different dates.
            tables, trials = [as_columns(tables[0])] * len(sequences), target.trials
        rows = rows if trials is None else sequences
    tables = [_match_rows(table, row, name) for table, row in zip(tables, rows, strict=True)]
    for table, row in zip(tables, rows, strict=True) if trials is not None else ():
        if len(table.values) not in (len(row.values), target.num_steps):
            raise ValueError(
                f"{name} has a trial of {len(table.values)} steps, where the data has "
                f"{len(row.values)}."
            )
    panel = stack_tables(tables, trials, name)
    return panel._replace(time_axis=_time_axis(panel, target, name))


def _match_rows(table: Table, row: Table, name: str) -> Table:
    own, wanted = table.time, row.time
    counts_other_rows = (
        only_counts(own)
        and not only_counts(wanted)
        and table.values.shape[:1] == row.values.shape[:1]
    )
    if own is None or wanted is None or counts_other_rows:
        if row.reordered:
            raise ValueError(
                f"The rows of y had to be sorted by time, and {name[0].lower()}{name[1:]} has no "
                "times to be sorted by. Sort both first, or give the covariate the index of y."
            )
        return table
    if own.has_duplicates:
        if not own.equals(wanted):
            raise ValueError(
                f"{name} has more than one row at {own[own.duplicated()][0]}, so it must have "
                "exactly the index of y."
            )
        return table
    if wanted.dtype.kind == "f" and own.dtype.kind in "iuf" and own.is_monotonic_increasing:
        positions = own.get_indexer(
            wanted, method="nearest", tolerance=1e-12 * np.abs(wanted).max()
        )
    elif are_days(own) and are_days(wanted) and (own.tz is None) != (wanted.tz is None):
        # Daily text keeps its UTC offset only if no clock change falls within it.
        positions = local_time(own).get_indexer(local_time(wanted))
    else:
        positions = own.get_indexer(wanted)
    if len(own) and (positions < 0).all() and own.inferred_type != wanted.inferred_type:
        raise ValueError(
            f"{name} is indexed by labels such as {own[0]!r}, but y by such as {wanted[0]!r}. "
            "Give both the same kind of index; to_period turns dates into periods."
        )
    if (positions < 0).any():
        raise ValueError(
            f"{name} has no row at {wanted[positions < 0][0]}; it has {len(own)} rows for "
            f"{len(wanted)} steps. Give it a row for every step."
        )
    return Table(table.values[positions], wanted, table.columns)


def _time_axis(panel: Panel, target: Panel, name: str) -> int:
    shape, leading = panel.values.shape, target.values.shape[:-1]
    is_shared = panel.trials is None and shape[:1] == leading[-1:]
    if len(leading) == 2 and shape[:2] == leading and (len(shape) > 2 or not is_shared):
        return 1
    if is_shared:
        return 0
    raise ValueError(
        f"{name} must begin with the data's axes {leading}, one row for each step, but has shape "
        f"{shape}."
    )


def require_where_seen(panel: Panel, observed: list[Panel], name: str) -> None:
    absent, faults = np.isnan(panel.values), []
    for data in observed:
        seen = ~np.isnan(data.values)
        if seen.shape[:-1] != observed[0].values.shape[:-1]:
            continue
        seen = seen.any(0) if data.time_axis > panel.time_axis else seen
        is_by_cell = absent.shape[: seen.ndim] == seen.shape
        seen = seen if is_by_cell else seen.any(-1)
        faults.append(absent & seen.reshape(seen.shape + (1,) * (absent.ndim - seen.ndim)))
        # A row for each cell, as loadings have, belongs to one part of the data alone.
        if is_by_cell and absent.ndim > seen.ndim and not faults[-1].any():
            return
    for fault in faults:
        panel.refuse(fault, name, "NaN", "A covariate may be NaN only where the data is missing.")
