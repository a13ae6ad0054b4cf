"""Which solver takes a path."""

from dataclasses import dataclass, field
from typing import Any

from jax import Array

from ssm_ppl.solvers.base import Solver
from ssm_ppl.solvers.ensemble import EnsembleKalman
from ssm_ppl.solvers.gaussian_filter import GaussianFilter
from ssm_ppl.solvers.kalman import Kalman
from ssm_ppl.solvers.lagged.kalman import LaggedKalman
from ssm_ppl.solvers.laplace.cells import Laplace
from ssm_ppl.solvers.laplace.general import GeneralLaplace
from ssm_ppl.solvers.particles import ParticleFilter
from ssm_ppl.solvers.path import Path
from ssm_ppl.solvers.sampled import SampledPath
from ssm_ppl.solvers.switching.hidden_markov import HiddenMarkov
from ssm_ppl.solvers.switching.kim import Kim

# A path goes to the first that has no objection, so the exact and the cheap come first.
SOLVERS: list[type[Solver]] = [
    SampledPath,
    Kalman,
    LaggedKalman,
    HiddenMarkov,
    Kim,
    Laplace,
    GaussianFilter,
    GeneralLaplace,
    ParticleFilter,
    EnsembleKalman,
]


def best_solver(path: Path, needs_gradient: bool = False) -> type[Solver]:
    for solver in SOLVERS:
        if solver.objection(path) is None and (needs_gradient or solver.is_default(path)):
            return solver
    refusals = filter(None, (solver.refusal(path) for solver in SOLVERS))
    raise ValueError(next(refusals, f'No solver can integrate out "{path.name}".'))


@dataclass(frozen=True, eq=False)
class SolverChoice:
    """The solvers of one name with their options, or with no name the best for each path."""

    name: str | None = None
    options: dict[str, Any] = field(default_factory=dict)
    needs_gradient: bool = False
    corrects: bool = False  # the states of an approximation that can be corrected

    @property
    def takes_any_site(self) -> bool:
        """That reads a path, and not only emissions."""
        return self.name in (None, GeneralLaplace.name, ParticleFilter.name)

    def solver_class(self, path: Path) -> type[Solver]:
        found = best_solver(path, self.needs_gradient) if self.name is None else self._named(path)
        return found.corrected if self.corrects and found.corrected else found

    def why_no_gradient(self, path: Path) -> str | None:
        """Why the most general solver that has one cannot take a path, if no other can either."""
        able = (x for x in SOLVERS if x.objection(path) is None and not x.gradient_objection(path))
        has_one = path.regimes or any(not x.monte_carlo for x in able)
        return None if has_one else GeneralLaplace.objection(path)

    def _named(self, path: Path) -> type[Solver]:
        for solver in (x for x in SOLVERS if x.name == self.name or x.serves_any_handler):
            if (objection := solver.objection(path)) is None:
                return solver
        raise ValueError(
            f'{self.name} cannot integrate out "{path.name}": {objection}. Use '
            f"ssm.handlers.{best_solver(path).name}."
        )

    def __call__(self, path: Path, key: Array | None = None) -> Solver:
        return self.solver_class(path)(path, key, **self.options)


automatic = SolverChoice()
