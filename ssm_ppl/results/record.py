"""The plain record behind a `Fit`, which display, export, storage and plots read."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from ssm_ppl.analysis.draws import Basis, Draws
from ssm_ppl.analysis.labels import LabelledModel
from ssm_ppl.analysis.symmetry import Symmetry, find_symmetry, require_symmetry, transform
from ssm_ppl.infer.relevance import find_relevances
from ssm_ppl.methods.draw_checks import rhat_problem, solver_problems
from ssm_ppl.methods.outcome import Outcome
from ssm_ppl.program.reading import Values, support_of

SAMPLERS = ("nuts", "gibbs", "pmmh")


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

    @property
    def is_sampled(self) -> bool:
        return self.method in SAMPLERS and self.outcome.objective is None

    @cached_property
    def shown(self) -> Draws:
        values = self.in_basis(self.draws.values) if self.bases else self.draws.values
        return Draws(values, self.draws.shape)

    @cached_property
    def params(self) -> dict[str, np.ndarray]:
        if self.outcome.params is not None and not self.bases:
            return {name: np.array(value) for name, value in self.outcome.params.items()}
        return {name: np.asarray(value.mean((0, 1))) for name, value in self.shown.values.items()}

    def in_basis(self, values: Values) -> Values:
        """Sites shaped (chain, draw, ...) as they are shown. Those not given are the fit's own."""
        own = self.draws.values
        spread = {name: np.broadcast_to(x, own[name].shape) for name, x in values.items()}
        flat = Draws(own | spread, self.draws.shape).flat()
        for name, basis in self.bases.items():
            flat = transform(require_symmetry(self.model, self.model.path(name)), flat, basis)
        return {name: flat[name].reshape(own[name].shape) for name in values}

    def last_values(self) -> Values:
        """Where another run can go on from."""
        if self.outcome.params is not None:
            return self.outcome.params
        if self.is_sampled:
            return self.draws.at(len(self.draws) - 1)
        return {name: value.mean((0, 1)) for name, value in self.draws.values.items()}

    def free_bases(self) -> list[str]:
        """The paths whose basis a sampler wanders in. Loadings that it leaves fixed pin that."""
        reading = self.model.reading
        found = {name: find_symmetry(self.model, path) for name, path in reading.paths.items()}
        return [
            name
            for name, symmetry in found.items()
            if self.is_sampled and isinstance(symmetry, Symmetry)
            if all(x["loadings"] in reading.sites_of_type("sample") for x in symmetry.emissions)
        ]

    @cached_property
    def problems(self) -> tuple[str, ...]:
        found = [*self.outcome.problems, *solver_problems(self.model, self.draws)]
        if not self.is_sampled:
            return tuple(found)
        reading = self.model.reading
        # The precision of an unused column wanders over decades, and means nothing.
        idle = {x.site for x in find_relevances(reading, self.model.program.uses)}
        moved = {
            name: self.shown.values[name]
            for name, site in reading.free_sites().items()
            if site["type"] == "sample" and not support_of(site).is_discrete and name not in idle
        }
        problem = rhat_problem(moved, bool(self.bases), bool(self.free_bases()))
        return (*found, problem) if problem else tuple(found)
