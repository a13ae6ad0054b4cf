"""What the solvers of paths with regimes add to the interface."""

import jax
import jax.numpy as jnp
from jax import Array

from ssm_ppl.filtering.linalg import outer
from ssm_ppl.solvers.base import Solver
from ssm_ppl.solvers.beliefs import Mixture
from ssm_ppl.solvers.diagnostics import Diagnosis, SolverDiagnostics
from ssm_ppl.solvers.expectation import Expectation, States
from ssm_ppl.solvers.forecasting import Forecast, Outlook, roll_forward
from ssm_ppl.solvers.path import Path


class RegimeSolver(Solver):
    name = "switching"
    takes_regimes = True

    def filtered(self) -> Mixture:
        raise NotImplementedError

    def pairs(self) -> Array:
        """p(s[t-1] = i, s[t] = j) given all of the data. Over i, step 0 sums to its marginal."""
        raise NotImplementedError

    def regime_probs(self, key: Array | None = None) -> Array:
        """Given all of the data. With a key, an approximate solver refines them by Monte Carlo."""
        return self.pairs().sum(-2)

    def filtered_regime_probs(self) -> Array:
        return self.filtered().regime_probs(self.path.regimes.chain.num_regimes)

    def sample_regimes(self, key: Array) -> Array:
        raise NotImplementedError

    @classmethod
    def forecasts_in_closed_form(cls, path: Path) -> bool:
        """Over empty rows the filter's moments are exact, unless the regimes follow the state."""
        return not path.regimes.chain.is_recurrent

    def forecast(self, outlook: Outlook) -> tuple[Forecast, Diagnosis]:
        onward, is_closed = type(self)(outlook.future), self.forecasts_in_closed_form(self.path)
        found = roll_forward(onward.filtered(), outlook, is_closed, spans_future=True)
        return found, lambda: SolverDiagnostics(onward.failures())

    @classmethod
    def sweep_work(cls, path: Path) -> int:
        return super().sweep_work(path) * path.regimes.chain.num_regimes**2


def drawn_with_regimes(path: Path, states: Array, regimes: Array) -> Expectation:
    marks = jax.nn.one_hot(regimes, path.regimes.chain.num_regimes)
    pairs = outer(jnp.roll(marks, 1, -2), marks)
    return Expectation(States(states, pairs=pairs), warm_start=regimes)
