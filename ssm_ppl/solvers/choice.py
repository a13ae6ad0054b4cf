"""Which solver suits a path."""

from functools import partial

from jax import Array

from ssm_ppl.solvers.base import Solver, SolverFactory
from ssm_ppl.solvers.gaussian_filter import GaussianFilter
from ssm_ppl.solvers.hidden_markov import HiddenMarkov
from ssm_ppl.solvers.kalman import Kalman
from ssm_ppl.solvers.kim import Kim
from ssm_ppl.solvers.laplace import Laplace
from ssm_ppl.solvers.particles import ParticleFilter
from ssm_ppl.solvers.path import Path


def best_solver(path: Path) -> type[Solver]:
    """The exact solver where there is one, and otherwise the first approximation that applies."""
    if path.regimes:
        if path.has_states and (found := Kim.unsupported_site(path)):
            raise ValueError(
                f'Regimes need linear dynamics and emissions, but the site "{found[0]}" is a '
                f"{type(found[1]).__name__}."
            )
        return Kim if path.has_states else HiddenMarkov
    candidates = (Kalman, Laplace, GaussianFilter, ParticleFilter)
    if path.is_lagged and (found := Kalman.unsupported_site(path)):
        raise ValueError(
            f'A LaggedEmission needs a linear-Gaussian path, but the site "{found[0]}" is a '
            f"{type(found[1]).__name__}. Put the lags in the state instead."
        )
    return next(solver for solver in candidates if solver.unsupported_site(path) is None)


def is_linear(path: Path) -> bool:
    return best_solver(path) in (Kalman, Laplace)


def automatic(path: Path, key: Array | None = None) -> Solver:
    return best_solver(path)(path, key)


def solver_class(factory: SolverFactory, path: Path) -> type[Solver]:
    """The class that the factory would use for the path. Raises if it does not apply."""
    chosen = factory.func if isinstance(factory, partial) else factory
    if not (isinstance(chosen, type) and issubclass(chosen, Solver)):
        return best_solver(path)
    if obstacle := chosen.unsupported_site(path):
        raise ValueError(
            f'{chosen.name} cannot integrate out "{path.name}": the site "{obstacle[0]}" is a '
            f"{type(obstacle[1]).__name__}. Use ssm.handlers.{best_solver(path).name}."
        )
    return chosen
