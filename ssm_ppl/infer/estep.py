"""What EM and Gibbs need of a path, whatever its kind: its moments, or a draw of it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ssm_ppl.infer import regime_steps
from ssm_ppl.infer.mstep.statistics import States
from ssm_ppl.solvers import lagged
from ssm_ppl.solvers.kalman import Kalman
from ssm_ppl.solvers.laplace import Laplace
from ssm_ppl.solvers.path import Path


class Expectation(NamedTuple):
    states: States
    log_likelihood: Array  # or its lower bound
    errors: dict[str, lagged.Errors]  # of each `LaggedEmission`
    guess: Any = None  # where the next E-step starts, if it is iterative


def expect(path: Path, guess: Any) -> Expectation:
    """`guess` is that of the last E-step. Counts have the predictor at the mode."""
    if path.regimes:
        states, bound, guess = regime_steps.expect(path, guess)
        return Expectation(states, bound, {}, guess)

    def in_all(terms: Array, log_det: Array) -> Array:
        return jnp.where(path.dynamics.is_proper(), terms + log_det.sum(-1), -jnp.inf).sum()

    if path.is_lagged:
        (*moments, terms), errors = lagged.over_sequences(path, lagged.LaggedSequence.smooth)
        return Expectation(States(*moments), in_all(terms, path.unwarped()[1]), errors)
    solver = Kalman(path) if guess is None else Laplace(path, guess=guess)
    means, covs, lag_covs, terms = solver.moments()
    if isinstance(solver, Laplace):
        # Taking the mode for the mean would bias every step one way, and let the offsets drift.
        means, guess = means + solver.skew(), solver.problem.predictor(solver.mode.states)
    return Expectation(States(means, covs, lag_covs), in_all(terms, solver.log_det), {}, guess)


class Draw(NamedTuple):
    states: States
    errors: dict[str, lagged.Errors]
    regimes: Any = None


def draw(path: Path, key: Array, regimes: Any, is_singular: bool) -> Draw:
    """`regimes` are those of the last sweep, if the path has any."""
    if path.regimes:
        states, regimes = regime_steps.draw(path, regimes, key, is_singular)
        return Draw(states, {}, regimes)
    if path.is_lagged:
        keys = jax.random.split(key, path.batch_shape)
        drawn, errors = lagged.over_sequences(path, lagged.LaggedSequence.sample, keys)
        return Draw(States(drawn), errors)
    return Draw(States(Kalman(path).sample(key)), {})
