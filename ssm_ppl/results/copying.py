"""Copies of a fit. Its bound model holds JAX's traces, which can be neither copied nor pickled."""

import copy
from collections.abc import Callable
from functools import partial
from typing import Any

from ssm_ppl.analysis.draws import Draws
from ssm_ppl.analysis.labels import DeferredModel, LabelledModel
from ssm_ppl.data.dataset import Data
from ssm_ppl.program.program import Program
from ssm_ppl.results.rebinding import describe_model, rebind
from ssm_ppl.results.record import Record
from ssm_ppl.results.signature import differing_site

CHANGED = (
    "The model has changed since the fit was pickled: {}. Restore its code, and any global "
    "variable that it reads, or fit again."
)


def for_copy(model: LabelledModel, memo: dict[int, Any]) -> LabelledModel:
    """With data of its own. It shares the program, which is never written to."""
    other = copy.copy(model)
    other.data = copy.deepcopy(model.data, memo)
    return other


def for_pickle(record: Record) -> Record:
    """With a model that is bound when it is first needed, and then checked as `load` does."""
    model, draws = record.model, record.draws
    bind = partial(
        checked_program,
        model.function,
        model.data,
        draws,
        describe_model(model, draws),
        model.program.solver.corrects,
        CHANGED,
    )
    deferred = DeferredModel(model.function, model.data, bind)
    deferred.state_names = model.state_names
    deferred.among_many = model.among_many
    return record.of_model(deferred)


def checked_program(
    function: Callable, data: Data, draws: Draws, kept: dict[str, Any], corrects: bool, changed: str
) -> Program:
    """`changed` is the error for a model that is not the one described, with {} for the sign."""
    try:
        model = rebind(function, data, draws, kept)
    except (TypeError, ValueError) as error:
        raise ValueError(changed.format("it no longer takes the fit's data and sites")) from error
    if name := differing_site(model, draws.at(0), kept):
        raise ValueError(changed.format(f'its site "{name}" differs'))
    return model.correcting(corrects).program
