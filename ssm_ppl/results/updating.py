"""A fit brought up to the data as it now stands."""

from contextlib import suppress

import numpy as np

from ssm_ppl.analysis.labels import LabelledModel
from ssm_ppl.analysis.padding import padded_length, with_empty_rows
from ssm_ppl.analysis.sampled import with_quiet_steps
from ssm_ppl.data.dataset import Data
from ssm_ppl.methods.dispatch import Run
from ssm_ppl.methods.request import Request
from ssm_ppl.methods.reweighting import reweighted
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
    if old.is_sampled and (found := _reweighted(old, request, data)):
        return found
    request = request._replace(init=_start(old, data))
    program = request.bind(data, model.program.constants)
    shapes = {name: np.shape(x) for name, x in program.trace.values().items()}
    init = {k: x for k, x in (request.init or {}).items() if shapes.get(k) == np.shape(x)}
    return fit_record(request._replace(init=init), data, program, like=old)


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
