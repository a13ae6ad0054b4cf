"""Series that are padded to one length, so that they share one trace and one compilation."""

import threading
from collections import defaultdict
from collections.abc import Hashable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Any

import jax
import numpy as np

from ssm_ppl.analysis.labels import DeferredModel, LabelledModel
from ssm_ppl.data.collection import most_gaps, shape_apart_from_time
from ssm_ppl.data.dataset import Data
from ssm_ppl.infer.starts.first import at_start
from ssm_ppl.methods.request import Request
from ssm_ppl.program.covariate_gaps import is_padding
from ssm_ppl.program.model_trace import Values, nudged
from ssm_ppl.program.program import Program, SharedCode
from ssm_ppl.program.structure import ModelStructure
from ssm_ppl.results.fit import Fit
from ssm_ppl.results.pipeline import fit_data
from ssm_ppl.solvers.path import round_gaps

# A series is padded to at most this many times its length.
MOST_PADDING = 2
# So many series are tried with padding and without, at values this far from the start.
PADDING_TRIALS, NUDGE = 2, 0.3


class Batch:
    def __init__(self, request: Request, members: list[Data]) -> None:
        self.request, self.num_steps = request, max(x.first.num_steps for x in members)
        count = max(most_gaps(x, self.num_steps) for x in members)
        self._shared = SharedCode(round_gaps(count), {})
        self._first: Program | None = None
        self._lock = threading.Lock()

    def _bind(self, data: Data) -> Program:
        with self._lock:
            if self._first is None:
                self._first = replace(self.request.bind(data), shared=self._shared)
        # Covariates with gaps may need filling, which only a new binding does.
        with suppress(ValueError):
            if self._first.traces_data:
                program = self._first.on_other_data(*data.arguments)
                gappy = (x.values for x in data.covariates.values() if np.isnan(x.values).any())
                is_ready = all(is_padding(program, x) for x in gappy)
                if is_ready and _outline(program) == _outline(self._first):
                    return program
        return self.request.bind(data)

    def fit(self, data: Data) -> Fit:
        """The result holds its draws and its own data, and binds the model when it needs that."""
        padded = data if data.first.num_steps == self.num_steps else data.padded(self.num_steps)
        try:
            program = self._bind(padded)
        except ValueError:  # the padding may be at fault, and an error should name the data's rows
            padded, program = data, self.request.bind(data)
        if program.trace.sampled_paths():  # their shocks would span the padding
            return fit_data(self.request, data)
        record = fit_data(self.request, padded, program).record
        program, function = record.model.program, self.request.model
        again = partial(
            _rebind,
            function,
            data,
            program.structure,
            program.constants,
            record.draws.at(0),
            program.solver.corrects,
        )
        if program.trace.sampled_paths():  # in place of a poor approximation
            return fit_data(self.request, data) if padded is not data else Fit(record)
        light = replace(record, model=DeferredModel(function, data, again))
        vars(light).update(problems=record.problems, integrated=record.integrated)
        return Fit(light)


def _rebind(
    function: Any,
    data: Data,
    structure: ModelStructure,
    constants: Values,
    values: Values,
    corrects: bool,
) -> Program:
    structure.require_unchanged()
    return LabelledModel.create(function, data, constants, values).correcting(corrects).program


def _outline(program: Program) -> Any:
    return jax.tree.map(np.shape, (program.trace.values(), program.constants))


def make_batches(request: Request, series: Mapping[Hashable, Data]) -> dict[Hashable, Batch]:
    """By series, from the longest to the shortest."""
    lengths = {name: data.first.num_steps for name, data in series.items()}
    groups = _grouped(series, lengths, MOST_PADDING)
    padded = [(lengths[own[0]] - lengths[x], lengths[own[0]], x) for own in groups for x in own]
    trials = sorted((x for x in padded if x[0]), key=lambda x: -x[0])
    tried = (_bears_padding(request, series[name], size) for _, size, name in trials)
    if not all(islice((x for x in tried if x is not None), PADDING_TRIALS)):
        groups = _grouped(series, lengths, 1)
    batches = [Batch(request, [series[name] for name in own]) for own in groups]
    return {name: batch for own, batch in zip(groups, batches, strict=True) for name in own}


def _grouped(
    series: Mapping[Hashable, Data], lengths: Mapping[Hashable, int], ratio: float
) -> list[list[Hashable]]:
    by_shape = defaultdict[Hashable, list[list[Hashable]]](list)
    for name in sorted(series, key=lambda name: -lengths[name]):
        own = by_shape[shape_apart_from_time(series[name])]
        if not own or lengths[name] * ratio < lengths[own[-1][0]]:
            own.append([])
        own[-1].append(name)
    return [group for own in by_shape.values() for group in own]


def _bears_padding(request: Request, data: Data, num_steps: int) -> bool | None:
    """Whether empty rows leave the density alone; None if the series fails even without them.

    A prior may follow len(y), for instance.
    """

    def evaluate(program: Program) -> float:
        return float(program.compile(Program.log_joint, values, free)(values, free))

    try:
        own = at_start(request.bind(data), request.init)
        values, free = own.trace.values(), nudged(own.trace, NUDGE)
        expected = evaluate(own)
    except Exception:  # the series' own fit will say what is wrong with it
        return None
    with suppress(Exception):
        padded = request.bind(data.padded(num_steps))
        if _outline(own) == _outline(padded):
            return bool(abs(evaluate(padded.at(values)) - expected) <= 1e-6 + 1e-9 * abs(expected))
    return False
