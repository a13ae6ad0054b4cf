"""A fitted model on its data with empty rows added, from which forecasts are made."""

from collections.abc import Mapping
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ssm_ppl.analysis.any_times import future_times
from ssm_ppl.analysis.draws import Draws
from ssm_ppl.analysis.future_checks import require_no_future_data
from ssm_ppl.analysis.labels import LabelledModel
from ssm_ppl.analysis.padding import with_empty_rows
from ssm_ppl.analysis.prediction_checks import warn_of_unlearned_inputs
from ssm_ppl.analysis.same_past import FROZEN, require_same_past
from ssm_ppl.analysis.sampled import with_quiet_steps
from ssm_ppl.data.ahead import read_given
from ssm_ppl.data.calendar import continue_index
from ssm_ppl.data.covariates import read_covariates
from ssm_ppl.data.dataset import Data, takes_index_as_times
from ssm_ppl.data.dates import with_future_dates
from ssm_ppl.data.panels import Panel
from ssm_ppl.data.uneven import TIMES
from ssm_ppl.distributions.arguments import until_last
from ssm_ppl.distributions.emissions import require_inputs
from ssm_ppl.tracing.reach import FARTHEST
from ssm_ppl.validation import BadCell, require_count


class Future(NamedTuple):
    model: LabelledModel
    lengths: np.ndarray  # the steps that each sequence has had
    labels: pd.Index  # of the steps to come


def read_horizon(model: LabelledModel, num_steps: Any, times: Any) -> Any:
    if times is None and not (np.ndim(num_steps) and TIMES in model.data.covariates):
        require_count("num_steps", num_steps)
    elif times is not None and num_steps is not None and num_steps != np.size(times):
        raise ValueError("times says how many steps there are. Leave num_steps out.")
    return num_steps if times is None else times if np.ndim(times) else [times]


def extend(
    past: LabelledModel,
    draws: Draws,
    horizon: Any,
    covariates: Mapping[str, Any] | None,
    site: str | None,
    from_last_row: bool = False,
    *,
    spare: int = 0,
    given: Any = None,
    trained: LabelledModel | None = None,
) -> Future:
    """`horizon` is a number of steps, or the times that are wanted. `spare` rows follow those."""
    path, observed = past.emission(site)
    *batch, time, _ = past.dims(observed.name, ())
    lengths = np.maximum(path.active_steps().sum(-1), 1) if batch else np.array(path.num_steps)
    total = path.num_steps
    if observed.emission.reads_paths:
        # A site that reads the next step lacks the data's last row, unless its path has one more.
        _, stop, total = observed.emission.rows
        lengths, spare = np.minimum(lengths, total), spare + total - stop
        if batch:
            lengths = np.where(lengths == stop, _seen_lengths(past.data), lengths)
    if any(panel.period for panel in past.data.observed.values()):
        lengths = np.full_like(lengths, path.num_steps)  # where a period ends depends on the date
    elif from_last_row:
        lengths = np.full_like(lengths, total)
    # Trials that end at different steps have no dates in common, only the count of steps ahead.
    together, labels = (lengths == total).all(), past.coords[time]
    if total < path.num_steps:
        labels = labels[:total] if past.data.first.time is None else past.data.first.time
    if not isinstance(horizon, Integral):
        index, covariates = future_times(past.data, horizon, covariates)
    elif takes_index_as_times(past.data) and TIMES not in (covariates or {}):
        raise ValueError(
            "The model takes uneven times, so say which: forecast(times=[...]). Other results "
            "take them as covariates={'times': ...}."
        )
    elif together and not takes_index_as_times(past.data):
        index = continue_index(labels, int(horizon))
    else:
        index = pd.RangeIndex(1, int(horizon) + 1)
    num_steps, is_dated = len(index), together and past.data.first.time is not None
    covariates = with_future_dates(covariates, past.data.covariates, index, lengths)
    data = _extended(past.data, covariates, index, lengths, is_dated)
    if given is not None:
        data = _with_given(data, read_given(given, past.data, index), lengths)
    data = with_empty_rows(data, spare) if spare else data
    values = with_quiet_steps(past.trace, draws.at(0), num_steps + spare)
    past.program.structure.require_unchanged()
    try:
        future = past.extended_to(data, values)
    except ValueError as error:
        if given is not None and isinstance(error, BadCell):
            raise ValueError(f"given holds {error.value:g}. {error.remedy}") from None
        rows = "empty rows" if given is None else "the given rows"
        error.add_note(f"This arose on the data with {rows} added for the forecast. {FROZEN}")
        raise
    extended, own = future.emission(observed.name)
    if extended.num_steps != path.num_steps + num_steps + spare:
        raise ValueError(
            f'The length of "{path.name}" does not follow the data. Take num_steps from the shape '
            "of y."
        )
    needed = np.arange(extended.num_steps) < (lengths + num_steps)[..., None]
    for user in (extended.dynamics, own.emission.inner):
        require_inputs(user, needed)
    # Laplace's method solves the longer model afresh, but a sampled path keeps its draws.
    loose = 0 if past.trace.sampled_paths() else FARTHEST
    for before in past.program.run(draws.at(0)).paths.values():
        if before.is_sampled or before.members[0].name == path.members[0].name:
            require_same_past(before, future.trace.paths[before.name], lengths, loose)
    is_future = needed & (np.arange(extended.num_steps) >= lengths[..., None])
    is_future = is_future[..., : data.first.num_steps]
    if observed.emission.reads_paths:
        require_no_future_data(future, observed.name, values, is_future)
    warn_of_unlearned_inputs(trained or past, draws, data, is_future)
    return Future(future, lengths, index)


def _seen_lengths(data: Data) -> np.ndarray:
    return until_last(~np.isnan(data.first.values).all(-1)).sum(-1)


def _with_given(data: Data, given: Mapping[str, np.ndarray], lengths: np.ndarray) -> Data:
    observed = dict(data.observed)
    for name, cells in given.items():
        values, rows = observed[name].values.copy(), lengths[..., None] + np.arange(cells.shape[-2])
        np.put_along_axis(values, np.broadcast_to(rows[..., None], cells.shape), cells, -2)
        observed[name] = observed[name]._replace(values=values)
    return Data(observed, data.covariates)


def _extended(
    data: Data, covariates: Any, index: pd.Index, lengths: np.ndarray, dated: bool
) -> Data:
    """The data with empty rows added, and each sequence's future covariates after its own end."""
    count, first = len(index), data.first
    blank = np.zeros((*first.values.shape[:-2], count, 1))
    future = read_covariates(
        covariates,
        Panel(blank, first.time_axis, index if dated else None, trials=first.trials),
        data.covariates,
    )

    data, joined = data.padded(first.num_steps + count), {}
    for name, panel in data.covariates.items():
        new = future[name]
        if np.isnan(new.values).any():
            raise ValueError(
                f"The future covariate {name!r} holds NaN. Give it a value at every step."
            )
        values, starts = panel.values, np.unique(lengths)
        if panel.time_axis == new.time_axis == 0 and len(starts) == 1:
            values[starts[0] : starts[0] + count] = new.values
        else:
            values = values if panel.time_axis else np.repeat(values[None], len(lengths), 0)
            for trial, start in enumerate(lengths):
                if name == TIMES:  # a trial that ended before a back-test's origin stands still
                    values[trial, :start] = np.fmax.accumulate(values[trial, :start])
                values[trial, start : start + count] = (
                    new.values[trial] if new.time_axis else new.values
                )
            panel = panel._replace(time_axis=1)
        joined[name] = panel._replace(values=values)
    return Data(data.observed, joined)
