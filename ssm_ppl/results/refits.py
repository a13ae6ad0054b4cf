"""Run a fit's method again on the first steps of its data."""

from ssm_ppl.analysis.draws import Draws
from ssm_ppl.analysis.labels import LabelledModel
from ssm_ppl.methods.dispatch import run_method
from ssm_ppl.methods.request import Request
from ssm_ppl.priors.constants import static_constants
from ssm_ppl.results.record import Record
from ssm_ppl.results.views import aligned_by_default
from ssm_ppl.validation import warn


def refit_until(record: Record, step: int) -> tuple[LabelledModel, Draws]:
    """Draws given the steps before `step`, and their model bound to all of the data."""
    whole = record.model
    whole.program.structure.require_unchanged()
    request = Request(
        whole.function, record.method, record.options, record.seed, init=record.last_values()
    )
    # The priors take their scales from the earlier steps alone.
    constants = static_constants(whole.program.constants)
    data = whole.data.until(step)
    model, _, outcome = run_method(request, data, request.bind(data, constants))
    earlier = Record(model, record.method, record.seed, record.options, outcome)
    for problem in aligned_by_default(earlier, everywhere=True).problems:
        warn(f"In a refit: {problem}")
    return model.on(whole.data, outcome.draws.at(0)), outcome.draws
