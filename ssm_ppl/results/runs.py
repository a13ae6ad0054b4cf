"""From a request and its data to a record, with its draws aligned and checked."""

from dataclasses import replace

import numpy as np

from ssm_ppl.analysis.regimes import unused_regimes
from ssm_ppl.data.dataset import Data
from ssm_ppl.handlers.shocks import shocks_of
from ssm_ppl.methods.correction import SampleInstead
from ssm_ppl.methods.dispatch import Run, run_method
from ssm_ppl.methods.multistart import disagreement
from ssm_ppl.methods.request import Request
from ssm_ppl.program.program import Program
from ssm_ppl.results import views
from ssm_ppl.results.factors import strongest_first
from ssm_ppl.results.preflight import checked
from ssm_ppl.results.record import Record
from ssm_ppl.validation import warn


def fit_record(
    request: Request, data: Data, program: Program | None = None, like: Record | None = None
) -> Record:
    """`program` is the request's model bound to the data, if that is at hand."""
    data.require_observations()
    return record_of(request, _run(request, data, program or request.bind(data)), like)


def record_of(request: Request, run: Run, like: Record | None = None) -> Record:
    """Its states take the basis and the names that they have in `like`."""
    # The draws are aligned and checked on the padded model, whose code is shared too.
    record = Record(run.padded, request.method, request.seed, request.options, run.outcome)
    try:
        record = _aligned(record, request, like)
    except ValueError as error:
        if request.align:
            raise
        warn(f"The draws are left as they came. {error}")
    for problem in (
        *record.problems,
        *filter(None, [disagreement(run.outcome)]),
        *unused_regimes(run.padded, record.draws),
    ):
        warn(problem)
    if like and like.model.state_names:
        return record.of_model(replace(run.model, state_names=like.model.state_names))
    return record.of_model(run.model)


def _aligned(record: Record, request: Request, like: Record | None) -> Record:
    if like and like.bases and not any(x.regimes for x in like.model.trace.paths.values()):
        for name in like.bases:
            record = views.aligned(record, name, reference=like)
        return record
    if request.align is not False:
        record = views.aligned(record, None) if request.align else views.aligned_by_default(record)
    return strongest_first(record) if request.align is None and not request.init else record


def _run(request: Request, data: Data, program: Program) -> Run:
    try:
        return run_method(request, data, checked(request, data, program))
    except SampleInstead as failure:
        shapes = {x: program.trace.paths[x].dynamics.shape() for x in failure.paths}
    shocks = {shocks_of(name): np.zeros(shape) for name, shape in shapes.items()}
    options = {k: x for k, x in request.options.items() if k not in ("correct", "num_particles")}
    request = request._replace(init={**(request.init or {}), **shocks}, options=options)
    return _run(request, data, request.bind(data, program.constants))
