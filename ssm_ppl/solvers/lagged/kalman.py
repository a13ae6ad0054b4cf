"""Exact inference for a linear-Gaussian path with `LaggedEmission`s."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import jax
from jax import Array

from ssm_ppl.distributions import GaussianEmission, LaggedEmission, LinearDynamics
from ssm_ppl.filtering.linear.smoother import Smoothed
from ssm_ppl.solvers.base import Engine, Given, Solver, affordable_draws
from ssm_ppl.solvers.beliefs import Belief, GaussianBelief, Summary
from ssm_ppl.solvers.diagnostics import Diagnosis, SolverDiagnostics
from ssm_ppl.solvers.expectation import Expectation, States
from ssm_ppl.solvers.forecasting import Forecast, Outlook
from ssm_ppl.solvers.kalman import Kalman
from ssm_ppl.solvers.lagged.augmentation import as_markov, markov_size
from ssm_ppl.solvers.lagged.smoother import LaggedSequence, smoothed_size
from ssm_ppl.solvers.path import Observed, Path, Result

# A pass of its smoother costs about this many plain ones.
LAGGED_WORK = 4


class LaggedKalman(Solver):
    """It filters the path with the lags in its state, and smooths with as few there as it can."""

    name, complaint = Kalman.name, Kalman.complaint
    dynamics_types = (LinearDynamics,)
    emission_types = (GaussianEmission, LaggedEmission)
    exact = takes_lags = True

    def __init__(self, path: Path, key: Array | None = None, parallel: bool = False) -> None:
        super().__init__(path, key)
        self.parallel = parallel

    @cached_property
    def _augmented(self) -> Kalman:
        return Kalman(as_markov(self.whole_path), parallel=self.parallel)

    @classmethod
    def refusal(cls, path: Path) -> str | None:
        if path.regimes or not path.is_lagged:
            return None
        return (
            f"A LaggedEmission needs a linear-Gaussian path, but {cls.objection(path)}. Put the "
            "lags in the state instead."
        )

    def _over_sequences(self, function: Callable[..., Result], *extras: Any) -> Result:
        """Stack `function(sequence, *extras)` over the batch, along which the extras run."""

        def one(dynamics: LinearDynamics, sites: list[Observed], *extras: Any) -> Result:
            return function(LaggedSequence(dynamics, sites, self.path.broken), *extras)

        return self.path.map_sequences(one, *extras)

    def _of_own_states(self, belief: Belief) -> Belief:
        (mean, _, cov, _), size = belief.states(cov=True), self.path.dynamics.event_shape[1]
        return GaussianBelief(mean[..., :size], cov[..., :size, :size])

    def _log_likelihood(self) -> Array:
        return self._augmented.log_likelihood() - self.log_det.sum(-1)

    def _step_terms(self) -> Array:
        return self._augmented.step_terms() - self.log_det

    def _leave_one_out(self) -> Array:
        terms: Any = self._augmented.leave_one_out()
        return terms - self.log_det

    def predicted(self) -> Belief:
        return self._of_own_states(self._augmented.predicted())

    def filtered(self) -> Belief:
        return self._of_own_states(self._augmented.filtered())

    def smoothed(self) -> Belief:
        if self.parallel:
            return self._of_own_states(self._augmented.smoothed())
        return GaussianBelief(*self.moments()[:2])

    def moments(self) -> Smoothed:
        """Smoothed moments, whose normaliser is the log-likelihood."""
        return self._over_sequences(LaggedSequence.smooth)[0]

    def lag_covs(self) -> Array:
        return self.moments().lag_covs

    def sample(self, key: Array) -> Array:
        return self.draw(self.path, key, None, False).states.means

    @classmethod
    def as_markov(cls, path: Path) -> Path:
        return as_markov(path)

    def predict(self, site: str, given: Given, cov: bool = False) -> Summary:
        return self._augmented.predict(site, given, cov)

    def sample_data(self, site: str, key: Array) -> Array:
        return self._augmented.sample_data(site, key)

    def forecast(self, outlook: Outlook) -> tuple[Forecast, Diagnosis]:
        return self._augmented.forecast(outlook._replace(future=as_markov(outlook.future)))

    def standardized_innovations(self) -> Array:
        return self._augmented.standardized_innovations()

    def diagnose(self, result: Array | None = None) -> SolverDiagnostics:
        return self._augmented.diagnose(result)

    @classmethod
    def engine_objection(cls, path: Path, engine: Engine) -> str | None:
        return None

    @classmethod
    def expect(cls, path: Path, warm_start: None) -> Expectation:
        solver = cls(path)
        (*moments, terms), errors = cls._over_sequences(solver, LaggedSequence.smooth)
        return Expectation(States(*moments), solver.in_all(terms), errors)

    @classmethod
    def expect_tilted(cls, path: Path, tilt: tuple[Array, Array], spreads: Any) -> Expectation:
        def one(dynamics: LinearDynamics, sites: list[Observed], J: Array, h: Array) -> Any:
            return LaggedSequence(dynamics, sites, path.broken, spreads, (J, h)).smooth()

        path, log_det = path.unwarped()
        (*moments, terms), errors = path.map_sequences(one, *tilt)
        return Expectation(States(*moments), terms.sum() + log_det.sum(), errors)

    @classmethod
    def draw(cls, path: Path, key: Array, regimes: None, is_singular: bool) -> Expectation:
        keys = jax.random.split(key, path.batch_shape)
        drawn, errors = cls._over_sequences(cls(path), LaggedSequence.sample, keys)
        return Expectation(States(drawn), errors=errors)

    @classmethod
    def sweep_work(cls, path: Path) -> int:
        return LAGGED_WORK * path.num_rows * (path.num_channels + smoothed_size(path) ** 2)

    @classmethod
    def most_draws(cls, path: Path, given: Given = "smoothed") -> float:
        return affordable_draws(path, markov_size(path))
