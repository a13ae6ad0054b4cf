"""The plain record behind a `Fit`, which display, export, storage and plots read."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from ssm_ppl.analysis.decomposition import integrated_weights
from ssm_ppl.analysis.draws import Basis, Draws
from ssm_ppl.analysis.labels import LabelledModel
from ssm_ppl.analysis.sampled import without_shocks
from ssm_ppl.analysis.symmetry import in_bases, wandering_paths
from ssm_ppl.methods.dispatch import METHODS, Method
from ssm_ppl.methods.draw_checks import (
    Mixing,
    identified,
    measure_mixing,
    mixing_problem,
    solver_problems,
)
from ssm_ppl.methods.outcome import Outcome
from ssm_ppl.program.model_trace import Values


@dataclass(frozen=True)
class Record:
    """Computations always use the engine's own draws. `bases` change only what is shown."""

    model: LabelledModel
    method: str
    seed: int
    options: dict[str, Any]
    outcome: Outcome
    bases: Mapping[str, Basis] = field(default_factory=dict)  # by path
    # ArviZ's groups that were costly, or drawn on request. They are added as they are made.
    groups: dict[str, xr.Dataset] = field(default_factory=dict)

    @property
    def draws(self) -> Draws:
        return self.outcome.draws

    def of_model(self, model: LabelledModel) -> "Record":
        """With the same model in another form, and with the checks that were made already."""
        other = copy.copy(self)
        vars(other)["model"] = model
        return other

    @property
    def traits(self) -> Method:
        return METHODS[self.method]

    @property
    def is_sampled(self) -> bool:
        return self.traits.is_sampler and self.outcome.objective is None

    @cached_property
    def shown(self) -> Draws:
        return in_bases(self.model.program, self.draws, self.bases) if self.bases else self.draws

    @cached_property
    def integrated(self) -> Values:
        """Regression weights that a point estimate holds as states, and not as sites."""
        return integrated_weights(self.model, self.draws) if len(self.draws) == 1 else {}

    @cached_property
    def params(self) -> dict[str, np.ndarray]:
        if self.outcome.params is not None and not self.bases:
            return {name: np.array(value) for name, value in self.outcome.params.items()}
        shown = without_shocks(self.model.trace, self.shown.values)
        return {name: np.asarray(value.mean((0, 1))) for name, value in shown.items()}

    def in_basis(self, values: Values) -> Values:
        """Sites shaped (chain, draw, ...) as they are shown. Those not given are the fit's own."""
        own = self.draws.values
        spread = {name: np.broadcast_to(x, own[name].shape) for name, x in values.items()}
        moved = in_bases(self.model.program, Draws(own | spread, self.draws.shape), self.bases)
        return {name: moved.values[name] for name in values}

    def last_values(self) -> Values:
        """Where another run can go on from."""
        if self.outcome.params is not None:
            return self.outcome.params
        if self.is_sampled:
            return self.draws.at(len(self.draws) - 1)
        return {name: value.mean((0, 1)) for name, value in self.draws.values.items()}

    def free_bases(self) -> list[str]:
        return wandering_paths(self.model.program) if self.is_sampled else []

    @cached_property
    def mixing(self) -> Mixing | None:
        return measure_mixing(identified(self.model.program, self.draws, self.bases))

    @cached_property
    def problems(self) -> tuple[str, ...]:
        known = self.outcome.found.diagnostics
        found = [*self.outcome.problems, *solver_problems(self.model, self.draws, known)]
        if self.is_sampled:
            needs_basis = bool(self.free_bases()) and not self.bases
            found += filter(None, [mixing_problem(self.mixing, needs_basis)])
        return tuple(found)
