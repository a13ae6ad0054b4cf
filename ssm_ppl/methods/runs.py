"""What every method of `fit` starts from."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import numpy as np
from jax import Array

from ssm_ppl.infer.start import Setup
from ssm_ppl.infer.target import FlatModel, ValueAndGradient
from ssm_ppl.methods.outcome import Outcome
from ssm_ppl.program.reading import require_continuous
from ssm_ppl.solvers.base import Solver
from ssm_ppl.solvers.choice import solver_class
from ssm_ppl.solvers.particles import NO_GRADIENT, ParticleFilter


@dataclass(frozen=True)
class Run:
    model: Callable
    setup: Setup
    seed: int
    progress: bool
    sharded: bool

    @property
    def key(self) -> Array:
        return jax.random.key(self.seed)

    def solvers(self) -> dict[str, type[Solver]]:
        paths = self.setup.start.paths
        return {
            name: solver_class(self.setup.program.code.solver, path) for name, path in paths.items()
        }

    def require_gradients(self, method: str) -> None:
        require_continuous(self.setup.start, f'method="{method}"')
        if ParticleFilter in self.solvers().values():
            raise ValueError(NO_GRADIENT)

    def density(self, flat: FlatModel) -> ValueAndGradient:
        """The compiled log density, checked at the start."""
        evaluate = flat.target.on_host(self.setup.program, flat.fixed)
        value, gradient = evaluate(flat.start)
        if not (np.isfinite(value) and np.isfinite(gradient).all()):
            raise ValueError(self.explain_bad_start())
        return evaluate

    def explain_bad_start(self) -> str:
        start = self.setup.start
        for name, solver in self.setup.program.solvers(start, self.key).items():
            solver.path.dynamics.is_proper()
            if message := solver.describe(name, solver.trouble()):
                return f"At the starting values, {message} Other starting values go in init=."
        for name, site in start.trace.items():
            if site["type"] == "sample" and not np.isfinite(
                start.log_prior(skip=start.trace.keys() - {name})
            ):
                return (
                    f'The site "{name}" has no finite density at the start. Change that with init=.'
                )
        return "The log density or its gradient is not finite at the start. Change that with init=."

    def fixed_outcome(self) -> Outcome:
        """For a model that leaves the method nothing to choose."""
        start = self.setup.start
        value = float(start.log_prior() + self.setup.program.log_likelihood(start, self.key))
        if not np.isfinite(value):
            raise ValueError(self.explain_bad_start())
        unfitted = (
            "Nothing was fitted: the model has only param sites, which a sampler does not move."
        )
        return Outcome.of_point(
            start.values(), [value], problems=(unfitted,) if start.values() else ()
        )
