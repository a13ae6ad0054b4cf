"""The interface of a solver: all that the handlers, the engines and the results may ask of one."""

from collections.abc import Callable
from functools import partial
from math import inf, prod
from typing import Any, ClassVar, Literal, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
from jax import Array

from ssm_ppl.compat.jax import is_float32
from ssm_ppl.distributions.dynamics import Dynamics
from ssm_ppl.distributions.emissions import Emission
from ssm_ppl.solvers.averaging import average, probabilities_given
from ssm_ppl.solvers.beliefs import Belief, Summary
from ssm_ppl.solvers.diagnostics import Complaint, Diagnosis, SolverDiagnostics
from ssm_ppl.solvers.expectation import Expectation, States
from ssm_ppl.solvers.forecasting import Forecast, Outlook, roll_forward
from ssm_ppl.solvers.innovations import absurd_size, innovation_sizes
from ssm_ppl.solvers.path import Path
from ssm_ppl.validation import warn

Given = Literal["predicted", "filtered", "smoothed"]
Engine = Literal["em", "vbem", "gibbs"]

# Moments that are dear average over this many parameter draws.
FEW_DRAWS = 100
# So do those of components and lags, once the draws times T K³ would exceed this: some ten seconds.
SMOOTHING_BUDGET = 2e9
# The smoother holds about this many K × K matrices per step while it works.
WORKING_MATRICES = 12


class Correctable(NamedTuple):
    """Marks an approximation that `log_weight` corrects."""

    approximation: str
    exact_method: str  # to turn to where the weights are not reliable
    num_particles: int  # by default
    adapts: bool = False  # a fit may take more particles, and shift the approximation


class Solver:
    """One path's likelihood and posterior. Every result has the path's batch axes in front.

    A subclass names what it takes, and gives `_step_terms`, the three beliefs and `sample`. The
    rest has defaults. It sees `self.path`, in which flows are undone and there is an emission.
    """

    name: ClassVar[str]  # of its handler
    dynamics_types: ClassVar[tuple[type, ...]] = (Dynamics,)
    emission_types: ClassVar[tuple[type, ...]] = (Emission,)
    takes_regimes: ClassVar[bool] = False  # and then it needs them
    takes_lags: ClassVar[bool] = False
    takes_groups: ClassVar[bool] = False  # of paths that share a site
    serves_any_handler: ClassVar[bool] = False
    exact: ClassVar[bool] = False
    monte_carlo: ClassVar[bool] = False
    correctable: ClassVar[Correctable | None] = None
    corrected: ClassVar["type[Solver] | None"] = None  # gives the states of a corrected fit
    complaint: ClassVar[Complaint] = Complaint(
        "the data has no finite density at {where}", "Look there for an outlier, or NaN in a site."
    )
    # From this many states on it subtracts covariances, so that a vague start costs it digits.
    cancels_from: float = 2

    def __init__(self, path: Path, key: Array | None = None) -> None:
        self.whole_path = path
        self.path, self.log_det = path.unwarped()
        self.key: Any = jax.random.key(0) if key is None and self.monte_carlo else key

    # What it takes

    @classmethod
    def objection(cls, path: Path) -> str | None:
        """Why it cannot take the path, as in 'the site "y" is a PoissonEmission'."""
        if path.regimes and not cls.takes_regimes:
            return site_is(path.regimes.name or path.name, path.regimes.chain)
        if path.group and not cls.takes_groups:
            other = next(x.name for x in path.group if x.name != path.name)
            return f'it shares a site with "{other}"'
        if cls.takes_regimes and not path.regimes:
            return "it has no regimes"
        if not isinstance(path.dynamics, cls.dynamics_types):
            return site_is(path.name, path.dynamics)
        for name, emission, _ in path.observed:
            own = emission.inner
            if (own.has_lags and not cls.takes_lags) or not isinstance(own, cls.emission_types):
                return site_is(name, own)
        return None

    @classmethod
    def is_default(cls, path: Path) -> bool:
        """Otherwise it takes the path only by name, or where a gradient is needed."""
        return True

    @classmethod
    def treatment(cls, path: Path) -> str:
        """What it does with the path, for a fit's display."""
        others = " and ".join(x.name for x in path.group if x.name != path.name)
        how = f"integrated out{f' with {others}' * bool(others)} by {cls.name}"
        return how if cls.exact else f"{how} (approximate)"

    @classmethod
    def refusal(cls, path: Path) -> str | None:
        """The error for a path that no solver takes, if it is of this one's family."""
        return None

    @classmethod
    def gradient_objection(cls, path: Path) -> str | None:
        """The error for NUTS, SVI and MAP, if the likelihood has no gradient."""
        return None

    # The likelihood

    def log_likelihood(self) -> Array:
        total = self._log_likelihood() + self.log_det.sum(-1)
        total = jnp.where(self.path.missing_inputs(), jnp.nan, total)
        return jnp.where(self.path.dynamics.is_proper(), total, -jnp.inf)

    def in_all(self, terms: Array) -> Array:
        """The log-likelihood of all sequences, given that of each one with its flows undone."""
        terms = terms + self.log_det.sum(-1)
        return jnp.where(self.path.dynamics.is_proper(), terms, -jnp.inf).sum()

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

    def log_weight(self, key: Array, num_particles: int) -> Array:
        """The log of an unbiased estimate of the true likelihood over its own."""
        raise NotImplementedError

    @classmethod
    def first_near(cls, path: Path) -> Any:
        """A value of `Path.near` that says nothing yet, if a search of its own can use one."""
        return None

    def near(self) -> Any:
        """One from which searches at nearby parameters are short."""
        return None

    def non_gaussian_members(self) -> Array | None:
        """If `fit` may sample in its stead: whether each path of the group is, given the others."""
        return None

    def _log_likelihood(self) -> Array:
        return self._step_terms().sum(-1)

    def _step_terms(self) -> Array:
        raise NotImplementedError

    def _leave_one_out(self) -> Array | None:
        return None

    # The posterior

    def predicted(self) -> Belief:
        """z[t] given y[:t]."""
        raise NotImplementedError

    def filtered(self) -> Belief:
        """z[t] given y[:t+1]."""
        raise NotImplementedError

    def smoothed(self) -> Belief:
        """z[t] given all of y."""
        raise NotImplementedError

    def marginals(self, given: Given) -> Belief:
        return getattr(self, given)()

    def rough_marginals(self) -> Belief:
        """The smoothed belief, or a cheaper one that shows where the states lie."""
        return self.smoothed()

    def probe(self) -> Belief:
        """The cheapest that shows where the states lie, for a saved fit to know its model by."""
        return self.rough_marginals() if self.path.dynamics.diffuse else self.filtered()

    def lag_covs(self) -> Array:
        """Cov(z[t], z[t-1]) given all of y, and zero at the first step."""
        raise ValueError(f"{self.name} gives no covariances between steps. Use sample_states.")

    def sample(self, key: Array) -> Array:
        """One joint draw of the path."""
        raise NotImplementedError

    def sample_sites(self, key: Array) -> dict[str, Array]:
        """That draw by its site's name, with one of any regimes."""
        return {self.path.name: self.sample(key)}

    # Predictions

    @classmethod
    def as_markov(cls, path: Path) -> Path:
        """The same law of the data, with states that hold all that a step's data depends on."""
        return path

    def predict(self, site: str, given: Given, cov: bool = False) -> Summary:
        """The moments of a fresh observation at each step."""
        return self.marginals(given).data(self.whole_path.emission(site), cov)

    def sample_data(self, site: str, key: Array) -> Array:
        """One joint draw of fresh observations at all steps, given all of y."""
        (path_key, data_key), regimes = jax.random.split(key), self.path.regimes
        sites, emission = self.sample_sites(path_key), self.whole_path.emission(site)
        if regimes and regimes.name:
            emission = emission.given_regimes(sites[regimes.name])
        return emission.given_paths(sites, self.path.name).sample(data_key)

    def probabilities(self, site: str, key: Array, count: int) -> tuple[Array, Array]:
        """P(Y < y) and P(Y = y) for each cell given the steps before, from so many states."""
        draw = self.predicted().sampler()
        _, emission, value = next(x for x in self.whole_path.observed if x.name == site)

        def one(keys: Array) -> tuple[Array, Array]:
            return probabilities_given(draw(keys[0], ()).condition(emission), value, keys[1])

        return average(one, jax.random.split(key, (count, 2)))

    @classmethod
    def forecasts_in_closed_form(cls, path: Path) -> bool:
        """Otherwise the moments of a forecast come from its simulated futures."""
        return path.dynamics.is_linear and not cls.monte_carlo

    def forecast(self, outlook: Outlook) -> tuple[Forecast, Diagnosis]:
        belief = self._final_belief()
        found = roll_forward(belief, outlook, self.forecasts_in_closed_form(self.path))
        return found, lambda: self.diagnose(belief.states().mean)

    def _final_belief(self) -> Belief:
        """Any belief that is right at each sequence's last step."""
        return self.filtered()

    # Diagnostics

    def failures(self) -> Array:
        """The steps at which the solver failed, as `complaint` puts it."""
        return ~jnp.isfinite(self._step_terms())

    def standardized_innovations(self) -> Array:
        """How many standard deviations each step's data lies from what was expected."""
        is_diffuse = bool(self.path.dynamics.diffuse)
        expected, terms = self._expected_data(), self._step_terms()
        return innovation_sizes(self.path.observed, expected, terms, is_diffuse)

    def diagnose(self, result: Array | None = None) -> SolverDiagnostics:
        """What speaks against a `result` by step, at parameter values that are meant to fit."""
        sizes = self.standardized_innovations()
        absurd = sizes > absurd_size(self.path.num_rows)
        return SolverDiagnostics(self.failures(), jnp.where(absurd, sizes, 0))

    def step_statistics(self) -> dict[str, Array]:
        """Figures per step that show how well the solver did."""
        return {}

    @classmethod
    def describe(cls, name: str, diagnostics: SolverDiagnostics) -> str | None:
        """What went wrong on the path of that name, given the result of `diagnose`."""
        fault = diagnostics.describe(name, cls.complaint)
        return fault and f"{cls.name}: {fault}"

    def warner(self) -> Callable[[SolverDiagnostics], None]:
        """A function that warns, given the result of `diagnose`. It holds no traced value."""
        describe, name = type(self).describe, self.path.name
        precision = " If float32 is at fault, call numpyro.enable_x64()." if is_float32() else ""

        def report(diagnostics: SolverDiagnostics) -> None:
            if message := describe(name, diagnostics):
                warn(message + precision)

        return report

    def _expected_data(self) -> list[tuple[Array, Array]]:
        """The mean and variance of each site's cells, given the steps before."""
        belief = self.predicted()
        return [belief.data(site.emission)[:2] for site in self.path.observed]

    # EM, VBEM and Gibbs. These take the path, since an E-step may begin where the last one ended.

    # Whether `first_warm_start` runs a filter, and so is worth compiling.
    filters_to_start: ClassVar[bool] = False
    # Whether its likelihood is exact, and cheap enough for Gibbs' collapsed steps.
    suits_collapsed_steps: ClassVar[bool] = False

    @classmethod
    def engine_objection(cls, path: Path, engine: Engine) -> str | None:
        """Why the engine cannot run on it, and what can: the words after "EM cannot"."""
        return f'take {cls._beyond_gaussian(path)}. Use method="nuts", "map" or "pmmh".'

    @classmethod
    def _beyond_gaussian(cls, path: Path) -> str:
        for name, own in path.users().items():
            if not (own.is_linear and getattr(own, "has_gaussian_noise", True)):
                return f'the site "{name}", which is a {own.describe()}'
        return f"the solver {cls.name}"

    @classmethod
    def first_warm_start(cls, path: Path) -> Any:
        return None

    @classmethod
    def expect(cls, path: Path, warm_start: Any) -> Expectation:
        """EM's E-step."""
        raise NotImplementedError

    @classmethod
    def moved_warm_start(cls, warm_start: Any, states: States) -> Any:
        """After the M-step has changed the basis, in which these are now the states."""
        return warm_start

    @classmethod
    def expect_tilted(cls, path: Path, tilt: tuple[Array, Array], spreads: Any) -> Expectation:
        """VBEM's E-step, with exp(hᵀz - zᵀJz/2) at each step for the `tilt` (J, h).

        The normaliser leaves out that factor at the means. `spreads` are by lagged emission.
        """
        raise NotImplementedError

    @classmethod
    def draw(cls, path: Path, key: Array, regimes: Any, is_singular: bool) -> Expectation:
        """Gibbs' draw. The `regimes` are those of the last sweep, and the next `warm_start`."""
        raise NotImplementedError

    # Costs, which set budgets that do not depend on the machine

    passes: ClassVar[int] = 1  # of the smoother, for one likelihood

    @classmethod
    def sweep_work(cls, path: Path) -> int:
        """Roughly the operations of one pass over the data."""
        return path.num_rows * (path.num_channels + path.dynamics.event_shape[1] ** 2)

    @classmethod
    def working_memory(cls, path: Path) -> int:
        """The numbers that the smoother holds for each step, apart from its result."""
        return 0 if cls.monte_carlo else WORKING_MATRICES * path.dynamics.event_shape[1] ** 2

    @classmethod
    def least_draws(cls, path: Path, given: Given = "smoothed") -> int:
        """A fit with fewer draws repeats them, each time with other random numbers."""
        return 1

    @classmethod
    def most_draws(cls, path: Path, given: Given = "smoothed") -> float:
        """Of the parameters, for moments to average over."""
        if cls.monte_carlo or not all(site.emission.has_moments for site in path.observed):
            return FEW_DRAWS
        is_large = path.dynamics.structure is not None
        return affordable_draws(path, path.dynamics.event_shape[1]) if is_large else inf


def affordable_draws(path: Path, num_states: int) -> int:
    work = prod(path.dynamics.shape()[:-1]) * num_states**3
    return max(FEW_DRAWS, int(SMOOTHING_BUDGET / work))


def site_is(name: str, distribution: Any) -> str:
    return f'the site "{name}" is a {distribution.describe()}'


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def without_gradient(value: Array, reason: str) -> Array:
    return value


@without_gradient.defjvp
def _raise_on_gradient(reason: str, primals: Any, tangents: Any) -> NoReturn:
    raise ValueError(reason)
