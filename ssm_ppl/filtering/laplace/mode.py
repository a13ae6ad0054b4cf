"""Laplace's method for a chain seen through independent cells, each a function of η = C z.

Every array here has a leading axis of sequences, because the cells' density is evaluated for all of
them at once: it may close over arrays shaped like the whole data set.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ssm_ppl.compat.jax import as_function
from ssm_ppl.filtering.ascent import NewtonRun, NewtonStep, damped_newton
from ssm_ppl.filtering.chain import Chain, Factors, factors_from_cells, factors_from_information
from ssm_ppl.filtering.laplace.scalar import solve_scalar
from ssm_ppl.filtering.linalg import matvec
from ssm_ppl.filtering.linear.backward import smooth_means
from ssm_ppl.filtering.linear.diffuse import resolve
from ssm_ppl.filtering.linear.forward import filter_means
from ssm_ppl.filtering.linear.observations import apply_loadings, information
from ssm_ppl.filtering.recursion import in_turn

# A Poisson cell's curvature grows as exp(η), and a Newton step climbs if none doubles along it. The
# first step only picks a start, for which it need only stay clear of rates far above the guess.
SAFE_RISE, SAFE_FIRST_RISE = 0.5, 4.0


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Problem:
    """Chains and loadings for N sequences, and the log density of their (N, T, D) cells.

    The density is kept as a traced program with its constants beside it, so that whatever the
    user's function closed over can be differentiated by a custom rule.
    """

    chain: Chain
    loadings: Array
    constants: list[Array]
    program: Any = field(metadata={"static": True})
    concave: bool = field(metadata={"static": True})  # every cell is Gaussian or Poisson

    def log_cells(self, predictor: Array) -> Array:
        return as_function(self.program, self.constants)(predictor)[0]

    @property
    def keeps_cells(self) -> bool:
        """With fewer cells than states, each stays a factor of its own, and a step costs K²."""
        return self.loadings.shape[-2] < self.loadings.shape[-1]

    def predictor(self, states: Array) -> Array:
        return jax.vmap(apply_loadings)(self.loadings, states)

    def slopes(self, predictor: Array) -> tuple[Array, Array]:
        """The first derivative of each cell's log density, and minus the second."""
        first, second = elementwise_jvp(
            lambda at: elementwise_jvp(self.log_cells, at)[1], predictor
        )
        return first, -second


def elementwise_jvp(function: Callable[[Array], Array], at: Array) -> tuple[Array, Array]:
    return jax.jvp(function, (at,), (jnp.ones_like(at),))


def pose(
    chain: Chain,
    loadings: Array,
    log_cells: Callable[[Array], Array],
    num_steps: int,
    concave: bool,
) -> Problem:
    shape = (len(loadings), num_steps, loadings.shape[-2])
    traced = jax.make_jaxpr(log_cells)(jax.ShapeDtypeStruct(shape, loadings.dtype))
    constants = [jnp.asarray(constant) for constant in traced.consts]
    return Problem(chain, loadings, constants, traced.jaxpr, concave)


class Mode(NamedTuple):
    states: Array  # (N, T, K)
    converged: Array  # (N,)
    num_steps: Array  # Newton steps taken


def _expand_cells(problem: Problem, states: Array) -> tuple[Array, Array]:
    predictor = problem.predictor(states)
    return _informative(*problem.slopes(predictor), predictor)


def expand(problem: Problem, states: Array) -> tuple[Array, Array]:
    """J and h of the cells' second-order expansion about the states."""
    return jax.vmap(information)(problem.loadings, *_expand_cells(problem, states))


def cell_factors(problem: Problem, states: Array) -> Factors:
    build = partial(factors_from_cells, definite=problem.concave)
    return jax.vmap(build)(problem.loadings, *_expand_cells(problem, states))


def expansion_factors(problem: Problem, states: Array) -> Factors:
    if problem.keeps_cells:
        return cell_factors(problem, states)
    return in_turn(
        partial(factors_from_information, definite=problem.concave), *expand(problem, states)
    )


def _informative(slope: Array, curvature: Array, predictor: Array) -> tuple[Array, Array]:
    """Weights and linear terms. To pass as an observation, a cell with a slope needs curvature."""
    least = jnp.finfo(slope.dtype).eps ** 0.75 * slope**2
    weights = jnp.where(jnp.abs(curvature) < least, least, curvature)
    return weights, slope + weights * predictor


def _newton_target(
    problem: Problem, weights: Array, linear_terms: Array
) -> tuple[Array, Array, Array]:
    """The smoothed path, its duals, and whether the posterior precision is positive definite."""

    def from_cells(chain: Chain, *cells: Array) -> tuple[Array, Array, Array]:
        return _solve(chain, factors_from_cells(*cells, definite=problem.concave))

    def from_information(chain: Chain, J: Array, h: Array) -> tuple[Array, Array, Array]:
        if h.shape[-1] == 1 and not chain.diffuse:
            return solve_scalar(chain, J, h)
        return _solve(chain, factors_from_information(J, h, definite=problem.concave))

    if problem.keeps_cells:
        return in_turn(from_cells, problem.chain, problem.loadings, weights, linear_terms)
    J, h = jax.vmap(information)(problem.loadings, weights, linear_terms)
    return in_turn(from_information, problem.chain, J, h)


def _solve(chain: Chain, factors: Factors) -> tuple[Array, Array, Array]:
    chain, updates, _, log_volume = resolve(chain, factors)
    adjoints = smooth_means(chain, factors, updates, filter_means(chain, factors, updates))
    # By Sylvester's law of inertia, it is if the pivots have as many minus signs as the noise.
    proper = (updates.entries.variances < 0).sum() == (factors.noise_cov < 0).sum()
    proper &= jnp.isfinite(log_volume)
    return adjoints.means, matvec(factors.loadings.mT, adjoints.factors), proper


def find_mode(problem: Problem, prior_means: Array, guess: Array) -> Mode:
    """The most probable path, by damped Newton from an expansion about the predictor `guess`.

    Where the cells are not log-concave, a step that the true curvature does not support uses its
    absolute value instead. A path z = E[z] + Cov(z) a is carried with its duals a, so that the
    prior density needs no inverse. The result is not differentiable.
    """
    problem, prior_means, guess = jax.lax.stop_gradient((problem, prior_means, guess))

    def merit(point: tuple[Array, Array]) -> Array:
        states, duals = point
        fit = problem.log_cells(problem.predictor(states)).sum((1, 2))
        return fit - 0.5 * (duals * (states - prior_means)).sum((1, 2))

    def propose(run: NewtonRun) -> NewtonStep:
        is_first = run.num_steps == 0
        predictor = jnp.where(is_first, guess, problem.predictor(run.point[0]))
        slope, curvature = problem.slopes(predictor)
        is_exact = problem.concave or ~run.cautious | jnp.all(curvature >= 0, axis=(1, 2))
        curvature = jnp.where(run.cautious[:, None, None], jnp.abs(curvature), curvature)
        weights, linear_terms = _informative(slope, curvature, predictor)
        states, duals, proper = _newton_target(problem, weights, linear_terms)
        move, change = states - run.point[0], duals - run.point[1]
        in_cells = (weights * problem.predictor(move) ** 2).sum((1, 2))
        decrement = jnp.where(is_first, jnp.inf, jnp.abs(in_cells + (move * change).sum((1, 2))))
        safe_rise = jnp.where(is_first, SAFE_FIRST_RISE, SAFE_RISE)
        climbs = problem.concave and (problem.predictor(states) - predictor < safe_rise).all((1, 2))
        return NewtonStep((move, change), decrement, proper, is_exact, climbs)

    start = prior_means, jnp.zeros_like(prior_means)
    tolerance = float(jnp.finfo(guess.dtype).eps) ** 0.5
    run = damped_newton(merit, propose, start, tolerance, guess.shape[:1])
    return Mode(run.point[0], run.converged, run.num_steps)
