"""The interface of a solver."""

import warnings
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ssm_ppl.distributions.flow import inner_emission
from ssm_ppl.solvers.beliefs import Belief, cloud_lag_covs
from ssm_ppl.solvers.path import Path
from ssm_ppl.validation import FitWarning, first_index

SolverFactory = Callable[..., "Solver"]


class Solver:
    """One path's likelihood and posterior. Every result has the path's batch axes in front.

    Subclasses see `self.path`, in which flows are undone and there is at least one emission.
    """

    name: ClassVar[str]
    dynamics_types: ClassVar[tuple[type, ...]]
    emission_types: ClassVar[tuple[type, ...]]
    # What `trouble` marks, and what to do about it.
    complaint: ClassVar[tuple[str, str]]
    exact: ClassVar[bool] = False
    monte_carlo: ClassVar[bool] = False

    def __init__(self, path: Path, key: Array | None = None) -> None:
        self.path, self.log_det = path.unwarped()
        self.key = jax.random.key(0) if key is None and self.monte_carlo else key

    @classmethod
    def unsupported_site(cls, path: Path) -> tuple[str, Any] | None:
        if not isinstance(path.dynamics, cls.dynamics_types):
            return path.name, path.dynamics
        for name, emission, _ in path.observed:
            if not isinstance(inner_emission(emission), cls.emission_types):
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

    def trouble(self) -> Array:
        """The steps at which the solver failed."""
        return ~jnp.isfinite(self._step_terms())

    def diagnostics(self) -> dict[str, Array]:
        """Figures per step that show how well the solver did."""
        return {}

    @classmethod
    def describe(cls, name: str, trouble: Any) -> str | None:
        """What went wrong, given the result of `trouble`."""
        if not np.any(trouble):
            return None
        *trial, step = first_index(trouble)
        where = f"step {step}" + (f" of trial {', '.join(map(str, trial))}" if trial else "")
        problem, remedy = cls.complaint
        return f'{cls.name}: {problem.format(where=where)} on the path "{name}". {remedy}'

    def warner(self) -> Callable[[Any], None]:
        """A function that warns, given the result of `trouble`. It holds no traced value."""
        describe, name = type(self).describe, self.path.name

        def warn(trouble: Any) -> None:
            if message := describe(name, trouble):
                warnings.warn(message, FitWarning, stacklevel=2)

        return warn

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

    def _log_likelihood(self) -> Array:
        return self._step_terms().sum(-1)

    def _step_terms(self) -> Array:
        raise NotImplementedError

    def _leave_one_out(self) -> Array | None:
        return None
