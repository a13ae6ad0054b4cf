"""A fit brought up to the data as it now stands."""

from contextlib import suppress
from typing import Any

import numpy as np

from ssm_ppl.analysis.labels import LabelledModel
from ssm_ppl.analysis.padding import padded_length, with_empty_rows
from ssm_ppl.analysis.sampled import with_quiet_steps
from ssm_ppl.data.dataset import Data
from ssm_ppl.data.dates import DATES
from ssm_ppl.data.panels import Panel, only_counts
from ssm_ppl.methods.dispatch import Run
from ssm_ppl.methods.request import Request
from ssm_ppl.methods.reweighting import reweighted
from ssm_ppl.priors.constants import EVENTS, static_constants
from ssm_ppl.program.model_trace import Values
from ssm_ppl.results.record import Record
from ssm_ppl.results.runs import fit_record, record_of
from ssm_ppl.validation import collect_warnings, warn


def update(old: Record, data: Data, progress: bool) -> Record:
    data.require_observations()
    model = old.model
    model.program.structure.require_unchanged()
    request = Request(model.function, old.method, old.options, old.seed, progress)
    request = request._replace(among_many=model.among_many)
    _require_history(model.data, data)
    if not _begins_alike(model.data, data) or _meets_new_events(model, data):
        kept = static_constants(model.program.constants)
        program = request.bind(data, {k: x for k, x in kept.items() if not k.endswith(EVENTS)})
        return fit_record(request, data, program, like=old)
    if old.is_sampled and (found := _reweighted(old, request, data)):
        return found
    request = request._replace(init=_start(old, data))
    program = request.bind(data, model.program.constants)
    shapes = {name: np.shape(x) for name, x in program.trace.values().items()}
    init = {k: x for k, x in (request.init or {}).items() if shapes.get(k) == np.shape(x)}
    return fit_record(request._replace(init=init), data, program, like=old)


def _are_dated(*panels: Panel) -> bool:
    indexes: list[Any] = [x.time for x in panels]
    return not any(map(only_counts, indexes)) and len({x.dtype for x in indexes}) == 1


def _require_history(old: Data, new: Data) -> None:
    remedy = "update takes all of the data, and not only what is new: join the two, by pd.concat."
    before, after = old.first.time, new.first.time
    if _are_dated(old.first, new.first) and after[0] > before[-1]:  # type: ignore[index]
        raise ValueError(f"y begins at {after[0]}, after the fit's data ends. {remedy}")  # type: ignore[index]
    had, has = (sum(np.isfinite(x.values).sum() for x in y.observed.values()) for y in (old, new))
    if has < had / 2:
        warn(f"y has {has} values where the fit's data had {had}, and replaces it. {remedy}")


def _begins_alike(old: Data, new: Data) -> bool:
    """The priors of the first state are made for where the training data began."""
    if _are_dated(old.first, new.first):
        return bool(old.first.time[0] == new.first.time[0])  # type: ignore[index]
    rows = (x.first.values.reshape(-1, x.first.values.shape[-1]) for x in (old, new))
    before, after = (x[~np.isnan(x).all(-1)][:1] for x in rows)
    return np.array_equal(before, after, equal_nan=True)


def _meets_new_events(model: LabelledModel, data: Data) -> bool:
    """Of a country's holidays, a fit has effects only for those within its data."""
    if DATES not in data.covariates:
        return False
    dates = data.covariates[DATES].values
    return any(
        np.any(own.events.counts(dates.reshape(-1, dates.shape[-1]))[:, own.num_effects :])
        for path in model.trace.paths.values()
        for own in (path.dynamics.event_effects or {}).values()
    )


def _reweighted(old: Record, request: Request, data: Data) -> Record | None:
    """None if the draws do not reach the new posterior, or too few of them do."""
    new = None
    with suppress(ValueError):  # a site may have an entry for each step; a refit shows other faults
        new = old.model.on(data, old.draws.at(0))
    particles = old.options.get("num_particles")
    if not (new and (outcome := reweighted(old.model, new, old.outcome, particles, old.seed))):
        return None
    padded = new
    if program := new.padded:
        added = padded_length(data.first.num_steps, new.among_many) - data.first.num_steps
        padded = LabelledModel(new.function, with_empty_rows(data, added), program)
    with collect_warnings() as messages:
        record = record_of(request, Run(new, padded, outcome), like=old)
    if len(record.problems) > len(old.problems):
        return None
    for message in messages:
        warn(message)
    return record


def _start(old: Record, data: Data) -> Values:
    """The shocks of a sampled path are kept for the rows that it had, so that it stays sampled."""
    trace, values = old.model.trace, old.last_values()
    added = data.first.num_steps - old.model.data.first.num_steps
    values = with_quiet_steps(trace, values, max(added, 0))
    cut = {name: values[name][..., :added, :] for name in trace.shock_sites() if added < 0}
    return values | cut
