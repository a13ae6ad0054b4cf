"""The interface of a solver."""

from collections.abc import Callable
from functools import partial
from math import prod
from typing import Any, ClassVar, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ssm_ppl.compat.jax import is_float32
from ssm_ppl.distributions import LaggedEmission
from ssm_ppl.distributions.flow import inner_emission
from ssm_ppl.solvers.beliefs import Belief, cloud_lag_covs, summarize_data
from ssm_ppl.solvers.innovations import absurd_size, innovation_sizes
from ssm_ppl.solvers.path import Path
from ssm_ppl.validation import first_index, warn

SolverFactory = Callable[..., "Solver"]


class SolverDiagnostics(NamedTuple):
    failed: Any  # whether the solver failed at each step
    absurd: Any = 0.0  # each step's innovation in sd where that is absurd, and otherwise zero


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def without_gradient(value: Array, reason: str) -> Array:
    return value


@without_gradient.defjvp
def _raise_on_gradient(reason: str, primals: Any, tangents: Any) -> NoReturn:
    raise ValueError(reason)


class Solver:
    """One path's likelihood and posterior. Every result has the path's batch axes in front.

    Subclasses see `self.path`, in which flows are undone and there is at least one emission.
    """

    name: ClassVar[str]
    dynamics_types: ClassVar[tuple[type, ...]]
    emission_types: ClassVar[tuple[type, ...]]
    # What `failures` marks, and what to do about it.
    complaint: ClassVar[tuple[str, str]]
    exact: ClassVar[bool] = False
    monte_carlo: ClassVar[bool] = False
    takes_regimes: ClassVar[bool] = False
    # From this many states on it subtracts covariances, so that a vague start costs it digits.
    cancels_from: float = 2

    def __init__(self, path: Path, key: Array | None = None) -> None:
        self.path, self.log_det = path.unwarped()
        self.key = jax.random.key(0) if key is None and self.monte_carlo else key

    @classmethod
    def unsupported_site(cls, path: Path) -> tuple[str, Any] | None:
        if bool(path.regimes) != cls.takes_regimes:
            return (
                (path.regimes.name or path.name, path.regimes.chain)
                if path.regimes
                else (path.name, path.dynamics)
            )
        if not isinstance(path.dynamics, cls.dynamics_types):
            return path.name, path.dynamics
        for name, emission, _ in path.observed:
            is_beyond = isinstance(emission, LaggedEmission) and not cls.exact
            if is_beyond or not isinstance(inner_emission(emission), cls.emission_types):
                return name, inner_emission(emission)
        return None

    def log_likelihood(self) -> Array:
        total = self._log_likelihood() + self.log_det.sum(-1)
        total = jnp.where(self.path.missing_inputs(), jnp.nan, total)
        return jnp.where(self.path.dynamics.is_proper(), total, -jnp.inf)

    def step_terms(self) -> Array:
        """log p(y[t] | y[:t])."""
        return self._step_terms() + self.log_det

    def leave_one_out(self) -> Array | None:
        """log p(y[t] | every other step), or None if this solver cannot give it."""
        terms = self._leave_one_out()
        return None if terms is None else terms + self.log_det

    @classmethod
    def leaves_out(cls) -> bool:
        return cls._leave_one_out is not Solver._leave_one_out

    def failures(self) -> Array:
        """The steps at which the solver failed."""
        return ~jnp.isfinite(self._step_terms())

    def standardized_innovations(self) -> Array:
        """How many standard deviations each step's data lies from what was expected."""
        is_diffuse = bool(self.path.dynamics.diffuse)
        expected, terms = self._expected_data(), self._step_terms()
        return innovation_sizes(self.path.observed, expected, terms, is_diffuse)

    def diagnose(self) -> SolverDiagnostics:
        """What speaks against a result, at parameter values that are meant to fit."""
        sizes = self.standardized_innovations()
        absurd = sizes > absurd_size(prod(self.path.batch_shape) * self.path.num_steps)
        return SolverDiagnostics(self.failures(), jnp.where(absurd, sizes, 0))

    def step_statistics(self) -> dict[str, Array]:
        """Figures per step that show how well the solver did."""
        return {}

    @classmethod
    def describe(cls, name: str, diagnostics: SolverDiagnostics) -> str | None:
        """What went wrong, given the result of `diagnose`."""
        if np.any(diagnostics.failed):
            index, (problem, remedy) = first_index(diagnostics.failed), cls.complaint
        elif np.any(diagnostics.absurd):
            index = first_index(diagnostics.absurd)
            size = float(diagnostics.absurd[index])
            problem = f"the innovation is absurd, {size:.3g} sd at {{where}}"
            remedy = (
                "Look there for an outlier, too little noise, a start far from the data, or an "
                "angle that needs NonlinearEmission(angles=)."
            )
        else:
            return None
        *trial, step = index
        where = f"step {step}" + (f" of trial {', '.join(map(str, trial))}" if trial else "")
        return f'{cls.name}: {problem.format(where=where)} on the path "{name}". {remedy}'

    def warner(self) -> Callable[[SolverDiagnostics], None]:
        """A function that warns, given the result of `diagnose`. It holds no traced value."""
        describe, name = type(self).describe, self.path.name
        precision = " If float32 is at fault, call numpyro.enable_x64()." if is_float32() else ""

        def report(diagnostics: SolverDiagnostics) -> None:
            if message := describe(name, diagnostics):
                warn(message + precision)

        return report

    def predicted(self) -> Belief:
        """z[t] given y[:t]."""
        raise NotImplementedError

    def filtered(self) -> Belief:
        """z[t] given y[:t+1]."""
        raise NotImplementedError

    def smoothed(self) -> Belief:
        """z[t] given all of y."""
        raise NotImplementedError

    def lag_covs(self) -> Array:
        """Cov(z[t], z[t-1]) given all of y, and zero at the first step."""
        return cloud_lag_covs(self.smoothed())  # type: ignore[arg-type]

    def sample(self, key: Array) -> Array:
        """One joint draw of the path."""
        raise NotImplementedError

    def sample_sites(self, key: Array) -> dict[str, Array]:
        """That draw by its site's name, with one of any regimes."""
        return {self.path.name: self.sample(key)}

    def _log_likelihood(self) -> Array:
        return self._step_terms().sum(-1)

    def _expected_data(self) -> list[tuple[Array, Array]]:
        """The mean and variance of each site's cells, given the steps before."""
        belief = self.predicted()
        return [summarize_data(belief, site.emission)[:2] for site in self.path.observed]

    def _step_terms(self) -> Array:
        raise NotImplementedError

    def _leave_one_out(self) -> Array | None:
        return None
