"""EM and variational EM, for any model function."""

import warnings
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ssm_ppl.distributions.batching import flatten
from ssm_ppl.infer.mstep import numerical, variational
from ssm_ppl.infer.mstep.engine import Recipe, prepare
from ssm_ppl.infer.mstep.estimate import Estimate, Extraction
from ssm_ppl.infer.mstep.sparsity import Schedule
from ssm_ppl.infer.mstep.statistics import States
from ssm_ppl.infer.program import Program
from ssm_ppl.infer.progress import progress_bar as open_bar
from ssm_ppl.infer.reading import Reading, Values
from ssm_ppl.infer.relevance import collapsed_log_prior
from ssm_ppl.infer.start import Setup, set_up
from ssm_ppl.solvers.kalman import Kalman
from ssm_ppl.solvers.laplace import Laplace
from ssm_ppl.validation import FitWarning, require_count, require_positive

BURN_IN, INDICATOR_DRAWS = 100, 100
# A fall of the objective beyond this, per observed cell, is no rounding error.
LARGEST_FALL = 1e-7
# Laplace-EM may fall, so it has converged when its best value has stood for this many steps.
PATIENCE = 10


class EMState(NamedTuple):
    estimate: Estimate  # the one whose objective was last reported
    following: Estimate  # its M-step
    modes: Values  # of each count model, the predictor at the last most probable path
    step: Any
    rng_key: Array


class EMResult(NamedTuple):
    params: Values
    state: EMState
    objective: np.ndarray  # after each iteration; higher is better
    converged: bool
    message: str  # why the run stopped early, if it did so without converging


class _Engine:
    how: ClassVar[Extraction]

    def __init__(
        self,
        model: Callable,
        *,
        tol: float = 0.0,
        rotate: bool | None = None,
        burn_in: int | None = None,
        num_indicator_draws: int | None = None,
    ) -> None:
        require_positive("tol", tol, allow_zero=True)
        self.model, self.tol, self.rotate = model, tol, rotate
        self._sets_schedule = burn_in is not None or num_indicator_draws is not None
        self._schedule = Schedule(
            BURN_IN if burn_in is None else burn_in,
            INDICATOR_DRAWS if num_indicator_draws is None else num_indicator_draws,
        )
        require_count("burn_in", self._schedule.burn_in, least=0)
        require_count("num_indicator_draws", self._schedule.num_draws)

    def init(
        self,
        rng_key: Array,
        *args: Any,
        init_params: Mapping[str, Any] | None = None,
        **kwargs: Any,
    ) -> EMState:
        """Start from the data, the declared values of `param` sites, and any `init_params`."""
        return self._start(rng_key, set_up(self.model, args, kwargs, self.how.value, init_params))

    def update(self, state: EMState, *args: Any, **kwargs: Any) -> tuple[EMState, Array]:
        """One iteration. Returns the new state and its objective."""
        return _iterate(self._recipe, self._program.with_arguments(args, kwargs), state)

    def get_params(self, state: EMState) -> Values:
        return dict(state.estimate.values)

    def run(
        self,
        rng_key: Array,
        num_steps: int,
        *args: Any,
        progress_bar: bool = True,
        init_params: Mapping[str, Any] | None = None,
        **kwargs: Any,
    ) -> EMResult:
        """Iterate `num_steps` times, or until a step gains less than `tol` per observed cell.

        If an iteration fails or is interrupted, this warns and returns the last good one.
        """
        result = self._climb(
            self.init(rng_key, *args, init_params=init_params, **kwargs), num_steps, progress_bar
        )
        if result.message:
            warnings.warn(result.message, FitWarning, stacklevel=2)
        return result

    def _start(self, key: Array, setup: Setup) -> EMState:
        self._program, self._recipe = (
            setup.program,
            prepare(setup, self.how, self.rotate, self._schedule),
        )
        plan, values, paths = self._recipe.plan, setup.start.values(), setup.start.paths
        if self._sets_schedule and not plan.indicators:
            raise ValueError(
                "burn_in and num_indicator_draws apply only to a model with spike-and-slab priors."
            )
        self._num_cells = max(
            sum(int(jnp.sum(~jnp.isnan(x.value))) for p in paths.values() for x in p.observed), 1
        )
        estimate = Estimate(
            values, {}, {x.site: np.zeros(values[x.site].shape) for x in plan.indicators}
        )
        counts = {x.path for x in plan.regressions if x.kind == "glm"}
        modes = {
            name: np.full(flatten(paths[name].values(), paths[name].batch_shape).shape, np.nan)
            for name in counts
        }
        if self.how is Extraction.MOMENTS:
            estimate = estimate._replace(factors=variational.point_factors(plan, setup.start))
        state = EMState(estimate, estimate, modes, np.zeros((), int), key)
        return _iterate(self._recipe, self._program, state)[0]

    def _climb(self, state: EMState, num_steps: int, show: bool) -> EMResult:
        require_count("The number of iterations", num_steps)
        name, plan = self.how.value, self._recipe.plan
        approximate = bool(state.modes)
        settled_from = self._schedule.end + 1 if plan.indicators else 0
        history: list[float] = []
        best, best_at, converged, message = state, 0, False, ""
        with open_bar(num_steps, name, show) as bar:
            try:
                while len(history) < num_steps and not converged:
                    state, objective = _iterate(self._recipe, self._program, state)
                    value, comparable = float(objective), len(history) > settled_from
                    gain = (value - history[best_at]) / self._num_cells if comparable else np.inf
                    if not np.isfinite(value) or (gain < -LARGEST_FALL and not approximate):
                        message = _failure(name, len(history) + 1, value)
                        break
                    history.append(value)
                    if gain >= 0 or not approximate:
                        best, best_at = state, len(history) - 1
                    stalled = 0 <= gain < self.tol or (
                        gain < 0 and (not approximate or len(history) - best_at > PATIENCE)
                    )
                    converged = self.tol > 0 and stalled
                    bar.set_postfix_str(f"objective {value:.6g}", refresh=False)
                    bar.update()
            except KeyboardInterrupt:
                message = (
                    f"{name} was interrupted after {len(history)} iterations, and kept the last."
                )
        if not history and "interrupted" not in message:
            raise FloatingPointError(message)
        return EMResult(self.get_params(best), best, np.array(history), converged, message)


class EM(_Engine):
    """Expectation-maximisation of the log-likelihood plus the log prior, shaped like `SVI`.

    Conjugate sites and `param` sites are updated in closed form, and others numerically. ARD
    precisions are integrated out. With count emissions this is Laplace-EM, whose objective may
    fall; `run` then returns the best iterate.

    Args:
        model: The model function, with no handler.
        tol: `run` stops when an iteration gains less than this per observed cell.
        rotate: Whether to rotate the state in each iteration. By default, wherever that helps.
        burn_in: Iterations before spike-and-slab indicators are drawn; 100 by default.
        num_indicator_draws: Iterations in which they are drawn, 100 by default. After those, the
            weights with an inclusion probability above one half are kept.
    """

    how = Extraction.MODE


class VBEM(_Engine):
    """Variational EM, which climbs the ELBO of a conjugate model. The arguments are those of `EM`.

    `param` sites get point estimates.
    """

    how = Extraction.MOMENTS

    def get_params(self, state: EMState) -> Values:
        """Posterior means."""
        return variational.posterior_means(self._recipe.plan, state.estimate)

    def sample_posterior(self, rng_key: Array, state: EMState, num_draws: int) -> Values:
        """Independent draws of every site from the approximate posterior."""
        return _draw(
            self._recipe, self._program, state.estimate, jax.random.split(rng_key, num_draws)
        )


def _failure(engine: str, iteration: int, value: float) -> str:
    fault = "lost its precision and fell" if np.isfinite(value) else f"became {value}"
    return (
        f"{engine} stopped at iteration {iteration}, where the objective {fault}. The usual cause "
        "is a noise variance that runs to zero, as for a constant or repeated channel: give it a "
        "prior, or drop the channel."
    )


@partial(jax.jit, static_argnums=0)
def _draw(recipe: Recipe, program: Program, estimate: Estimate, keys: Array) -> Values:
    reading = program.read(estimate.values)
    return jax.vmap(lambda key: variational.draw(key, recipe.plan, reading, estimate))(keys)


def _expect(reading: Reading, name: str, guess: Array | None) -> tuple[States, Array, Array | None]:
    """The path's moments, its log-likelihood, and for counts the predictor at its mode."""
    path = reading.paths[name]
    solver = Kalman(path) if guess is None else Laplace(path, guess=guess)
    means, covs, lag_covs, total = solver.moments()
    total = jnp.where(path.dynamics.is_proper(), total + path.unwarped()[1].sum(-1), -jnp.inf).sum()
    if isinstance(solver, Kalman):
        return States(means, covs, lag_covs), total, None
    # Taking the mode for the mean would bias every step one way, and let the offsets drift.
    return (
        States(means + solver.skew(), covs, lag_covs),
        total,
        solver.problem.predictor(solver.mode.states),
    )


@partial(jax.jit, static_argnums=0)
def _iterate(recipe: Recipe, program: Program, state: EMState) -> tuple[EMState, Array]:
    """The E-step and objective of `state.following`, then its M-step."""
    plan, estimate = recipe.plan, state.following
    reading = program.read(estimate.values)
    is_variational = recipe.how is Extraction.MOMENTS
    states, modes, objective = {}, {}, jnp.zeros(())
    for name in reading.paths:
        if is_variational:
            states[name], term = variational.smooth(plan, reading, estimate, name)
        else:
            states[name], term, modes[name] = _expect(reading, name, state.modes.get(name))
        objective += term
    statistics = recipe.statistics(reading, states)
    if is_variational:
        objective += variational.parameter_terms(plan, reading, estimate, statistics)
    else:
        objective += collapsed_log_prior(plan.relevances, reading)

    sweep = recipe.sweep(program, state.step, jax.random.fold_in(state.rng_key, state.step))
    following, statistics, states = recipe.closed_forms(sweep, estimate, statistics, states)
    if plan.numerical:
        following = following.with_values(
            numerical.maximize(program, plan, following.values, statistics, states)
        )
    modes = {name: modes[name] for name in state.modes}
    return EMState(
        estimate, sweep.hyperparameters(following), modes, state.step + 1, state.rng_key
    ), objective
