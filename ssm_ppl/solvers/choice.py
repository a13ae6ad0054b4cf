"""Which solver takes a path."""

from dataclasses import dataclass, field
from typing import Any

from jax import Array

from ssm_ppl.solvers.base import Solver
from ssm_ppl.solvers.ensemble import EnsembleKalman
from ssm_ppl.solvers.gaussian_filter import GaussianFilter
from ssm_ppl.solvers.kalman import Kalman
from ssm_ppl.solvers.lagged.kalman import LaggedKalman
from ssm_ppl.solvers.laplace import Laplace
from ssm_ppl.solvers.particles import ParticleFilter
from ssm_ppl.solvers.path import Path
from ssm_ppl.solvers.switching.hidden_markov import HiddenMarkov
from ssm_ppl.solvers.switching.kim import Kim

# A path goes to the first that has no objection, so the exact and the cheap come first.
SOLVERS: list[type[Solver]] = [
    Kalman,
    LaggedKalman,
    HiddenMarkov,
    Kim,
    Laplace,
    GaussianFilter,
    ParticleFilter,
    EnsembleKalman,
]


def best_solver(path: Path) -> type[Solver]:
    for solver in SOLVERS:
        if solver.objection(path) is None:
            return solver
    refusals = filter(None, (solver.refusal(path) for solver in SOLVERS))
    raise ValueError(next(refusals, f'No solver can integrate out "{path.name}".'))


@dataclass(frozen=True, eq=False)
class SolverChoice:
    """The solvers of one name with their options, or with no name the best for each path."""

    name: str | None = None
    options: dict[str, Any] = field(default_factory=dict)

    def solver_class(self, path: Path) -> type[Solver]:
        if self.name is None:
            return best_solver(path)
        for solver in (x for x in SOLVERS if x.name == self.name):
            if (objection := solver.objection(path)) is None:
                return solver
        raise ValueError(
            f'{self.name} cannot integrate out "{path.name}": {objection}. Use '
            f"ssm.handlers.{best_solver(path).name}."
        )

    def __call__(self, path: Path, key: Array | None = None) -> Solver:
        return self.solver_class(path)(path, key, **self.options)


automatic = SolverChoice()
