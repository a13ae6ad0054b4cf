"""Run a fit's method again on the first steps of its data."""

import warnings

from ssm_ppl.analysis.draws import Draws
from ssm_ppl.analysis.labels import LabelledModel
from ssm_ppl.methods.dispatch import run_method
from ssm_ppl.methods.outcome import Settings
from ssm_ppl.priors.constants import static_constants
from ssm_ppl.results.record import Record
from ssm_ppl.results.views import aligned_by_default
from ssm_ppl.validation import FitWarning


def refit_until(record: Record, step: int) -> tuple[LabelledModel, Draws]:
    """Draws given the steps before `step`, and their model bound to all of the data."""
    whole = record.model
    whole.program.survey.require_unchanged()
    given = record.method, Settings(record.seed), record.options, record.last_values()
    # The priors take their scales from the earlier steps alone.
    constants = static_constants(whole.program.constants)
    model, outcome = run_method(whole.function, whole.data.until(step), *given, constants)
    earlier = Record(model, record.method, record.seed, record.options, outcome)
    for problem in aligned_by_default(earlier, everywhere=True).problems:
        warnings.warn(f"In a refit: {problem}", FitWarning, stacklevel=2)
    return model.on(whole.data, outcome.draws.at(0)), outcome.draws
