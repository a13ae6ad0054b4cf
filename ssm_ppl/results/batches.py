"""Fits that hold only their draws and their data, and the check that a worker has their model."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ssm_ppl.analysis.draws import Draws
from ssm_ppl.analysis.labels import DeferredModel, LabelledModel
from ssm_ppl.data.dataset import Data
from ssm_ppl.infer.starts.first import at_start
from ssm_ppl.methods.request import Request
from ssm_ppl.program.model_trace import Values
from ssm_ppl.program.program import Program
from ssm_ppl.program.structure import ModelStructure
from ssm_ppl.results.copying import checked_program
from ssm_ppl.results.rebinding import describe_model
from ssm_ppl.results.record import Record
from ssm_ppl.results.runs import fit_record
from ssm_ppl.validation import collect_warnings

OTHER_MODEL = (
    "A worker's model is not the one that was sent: {}. It may import another version of the "
    "model's module, or miss a global variable that was changed here. Restart the workers, or make "
    "the model in a function that takes the setting as an argument."
)


class Unbound(NamedTuple):
    """A record apart from its model, and what binds that again."""

    record: Record
    constants: Values
    corrects: bool
    structure: ModelStructure | None  # that shows a change to the model. It stays in its process.

    @classmethod
    def of(cls, record: Record) -> "Unbound":
        program = record.model.program
        bare = record.of_model(None)  # type: ignore[arg-type]
        vars(bare).update(problems=record.problems, integrated=record.integrated)
        return cls(bare, program.constants, program.solver.corrects, program.structure)

    def __reduce__(self) -> tuple:
        return Unbound, (*self[:3], None)

    def on(self, function: Callable, data: Data) -> Record:
        """It binds the model when it needs that."""
        model = DeferredModel(function, data, partial(self._program, function, data))
        model.among_many = True
        return self.record.of_model(model)

    def _program(self, function: Callable, data: Data) -> Program:
        if self.structure:
            self.structure.require_unchanged()
        model = LabelledModel.create(function, data, self.constants, self.record.draws.at(0))
        return model.correcting(self.corrects).program


def fit_unbound(request: Request, data: Data) -> Unbound:
    return Unbound.of(fit_record(request, data))


class Witness(NamedTuple):
    """The model on one data set, as this process has it."""

    structure: ModelStructure | None = None
    check: Callable[[], Any] | None = None  # raises in a process that has another


def witness_of(model: LabelledModel, draws: Draws) -> Witness:
    kept = describe_model(model, draws)
    check = partial(checked_program, model.function, model.data, draws, kept, False, OTHER_MODEL)
    return Witness(model.program.structure, check)


def first_witness(request: Request, candidates: Iterable[Data]) -> Witness:
    """At the start of the first data that the model takes."""
    for data in candidates:
        with suppress(Exception), collect_warnings():  # its own fit will say what is wrong
            program = at_start(request.bind(data), request.init)
            values = {k: np.asarray(x)[None, None] for k, x in program.trace.values().items()}
            return witness_of(LabelledModel(request.model, data, program), Draws(values, (1, 1)))
    return Witness()
