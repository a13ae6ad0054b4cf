"""The mode of a chain times any density of each step's state, with its curvature by autodiff.

As in `mode`, every array has a leading axis of sequences.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ssm_ppl.compat.jax import as_function
from ssm_ppl.filtering.ascent import NewtonRun, NewtonStep, damped_newton
from ssm_ppl.filtering.chain import Chain, Factors
from ssm_ppl.filtering.laplace.scalar import smooth_scalar
from ssm_ppl.filtering.linalg import (
    UNROLLED,
    diagonal,
    diagonal_matrix,
    matmul,
    matvec,
    outer,
    signed_root,
)
from ssm_ppl.filtering.linear.backward import smooth_means
from ssm_ppl.filtering.linear.diffuse import resolve
from ssm_ppl.filtering.linear.forward import filter_means
from ssm_ppl.filtering.linear.prior import prior_moments
from ssm_ppl.filtering.recursion import in_turn

# A sampler's search ends at this decrement. The last step is still taken, so the value is then off
# by less than about as much.
SAMPLER_TOLERANCE = 1e-3


class Expansion(NamedTuple):
    """slopeᵀd - ½ dᵀ curvature d, for d = z - at."""

    at: Array
    slope: Array
    curvature: Array


def expand(log_steps: Callable[[Array], Array], at: Array) -> Expansion:
    """Each step reads only its own state, so one product gives a column of every step's block."""
    slope, along = jax.linearize(jax.grad(lambda x: log_steps(x).sum()), at)
    axes = np.eye(at.shape[-1], dtype=at.dtype)

    def column(axis: Any) -> Array:
        return -along(jnp.broadcast_to(axis, at.shape))

    if len(axes) > UNROLLED // 2:
        return Expansion(at, slope, jax.vmap(column, out_axes=-1)(axes))
    return Expansion(at, slope, jnp.stack(list(map(column, axes)), -1))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class StepProblem:
    """The density is a traced program beside its constants, so a custom rule can reach those."""

    chain: Chain
    constants: list[Array]
    program: Any = field(metadata={"static": True})

    @classmethod
    def of(cls, chain: Chain, log_steps: Callable, num_steps: int) -> "StepProblem":
        """`log_steps` takes states shaped (N, T, K) to (N, T)."""
        count, size = chain.initial_mean.shape
        like = jax.ShapeDtypeStruct((count, num_steps, size), chain.initial_mean.dtype)
        traced = jax.make_jaxpr(log_steps)(like)
        return cls(chain, list(map(jnp.asarray, traced.consts)), traced.jaxpr)

    def log_steps(self, states: Array) -> Array:
        return as_function(self.program, self.constants)(states)[0]

    def expand(self, at: Array) -> Expansion:
        return expand(self.log_steps, at)


@cache
def _rotation(size: int) -> np.ndarray:
    return np.linalg.qr(np.random.default_rng(0).normal(size=(size, size)))[0]


def factors_of(expansion: Expansion, slope: Array | None = None) -> Factors:
    """Of one sequence; or with the same loadings, for another `slope` about zero.

    A slope needs some curvature to pass as an observation, so there is a ridge as small as
    rounding. A curvature may have zeros on its diagonal, so it is decomposed in axes of no meaning.
    """
    at, own, J = expansion
    size, U = at.shape[-1], _rotation(at.shape[-1]).astype(at.dtype)
    squares = jnp.abs(J).sum(-1) + own**2
    scales = jnp.sqrt(squares)
    inverse = U.T * jnp.where(squares == 0, 0, 1 / scales)[:, None, :]
    ridge = 32 * size * jnp.finfo(at.dtype).eps * jnp.eye(size, dtype=at.dtype)
    root, signs, values = signed_root(
        matmul(matmul(inverse, J), inverse.mT) + ridge,
        matvec(inverse, own if slope is None else slope),
    )
    H = matmul(root, U.T * scales[:, None, :])
    values += matvec(H, at) if slope is None else 0
    return Factors(H, diagonal_matrix(signs), values, definite=False)


def is_scalar(chain: Chain) -> bool:
    return chain.initial_mean.shape[-1] == 1 and not chain.diffuse


class Target(NamedTuple):
    """The mode of a chain under an expansion."""

    states: Array
    adjoints: Array  # r, for which each step's shock is Q r
    squared_move: Array  # under the curvature
    has_maximum: Array
    log_volume: Array  # half the log of the posterior's determinant over the prior's


def newton_target(chain: Chain, expansion: Expansion) -> Target:
    at, slope, J = expansion
    if is_scalar(chain):
        states, r, _, S = smooth_scalar(chain, J, slope + J[:, 0] * at)
        move = (J[:, 0] * (states - at) ** 2).sum()
        return Target(states, r, move, (S > 0).all(), -jnp.log(S).sum() / 2)
    factors = factors_of(expansion)
    chain, updates, _, log_volume = resolve(chain, factors)
    found = smooth_means(chain, factors, updates, filter_means(chain, factors, updates))
    signs, pivots = diagonal(factors.noise_cov), updates.entries.variances
    move = (signs * matvec(factors.loadings, found.means - at) ** 2).sum()
    # By Sylvester's law of inertia, it has if the pivots have as many minus signs as the noise.
    has_maximum = ((pivots < 0).sum() == (signs < 0).sum()) & jnp.isfinite(log_volume)
    log_volume -= jnp.log(jnp.abs(pivots)).sum() / 2
    return Target(found.means, found.states, move, has_maximum, log_volume)


def squared_shocks(chain: Chain, adjoints: Array) -> Array:
    """By step, the squared length of the path's standardised shock."""
    Q = chain.noise_cov if chain.noise_cov.ndim == 2 else chain.noise_cov[1:]
    first = (adjoints[0] * matvec(chain.initial_cov, adjoints[0])).sum()
    return jnp.append(first, (adjoints[1:] * matvec(Q, adjoints[1:])).sum(-1))


class StepMode(NamedTuple):
    states: Array
    adjoints: Array
    converged: Array
    num_steps: Array


def height(problem: StepProblem, states: Array, adjoints: Array) -> Array:
    """The log joint density of each sequence, without the prior's normaliser."""
    shocks = jax.vmap(squared_shocks)(problem.chain, adjoints)
    return (problem.log_steps(states) - shocks / 2).sum(1)


def _concave(curvature: Array, chosen: Array) -> tuple[Array, Array]:
    """In the chosen sequences, with each eigenvalue's absolute value; and which are unchanged."""
    if curvature.shape[-1] == 1:
        upwards = jnp.minimum(curvature, 0)
    else:
        scales = jnp.sqrt(jnp.abs(curvature).sum(-1))
        scales = outer(*[jnp.where(scales > 0, scales, 1)] * 2)
        sizes, axes = jnp.linalg.eigh(curvature / scales)
        sizes = jnp.where(sizes < -(jnp.finfo(sizes.dtype).eps ** 0.75), sizes, 0)
        upwards = matmul(axes * sizes[..., None, :], axes.mT) * scales
    upwards = jnp.where(chosen[:, None, None, None], upwards, 0)
    return curvature - 2 * upwards, (upwards == 0).all((1, 2, 3))


def find_step_mode(
    problem: StepProblem, num_steps: int, guess: Array | None, for_sampler: bool = False
) -> StepMode:
    """By damped Newton, from an expansion about the guess. The result is not differentiable."""
    problem, guess = jax.lax.stop_gradient((problem, guess))
    prior = jax.vmap(lambda chain: prior_moments(chain, num_steps).mean)(problem.chain)

    guess = None if guess is None else jnp.where(jnp.isnan(guess), prior, guess)

    def propose(run: NewtonRun) -> NewtonStep:
        states, adjoints = run.point
        # The search stands at the prior mean until a step is taken, but the guess is the better.
        at_guess = (adjoints == 0).all((1, 2)) & (run.num_steps < 2 * (guess is not None))
        at = states if guess is None else jnp.where(at_guess[:, None, None], guess, states)
        cautious = run.cautious & (run.num_steps > 0)
        expansion = problem.expand(at)
        J, is_exact = jax.lax.cond(
            cautious.any(), _concave, lambda J, x: (J, ~x), expansion.curvature, cautious
        )
        target = in_turn(newton_target, problem.chain, expansion._replace(curvature=J))
        move = target.states - states, target.adjoints - adjoints
        decrement = target.squared_move + jax.vmap(squared_shocks)(problem.chain, move[1]).sum(1)
        decrement = jnp.where(at_guess, jnp.inf, jnp.abs(decrement))
        return NewtonStep(move, decrement, target.has_maximum, is_exact)

    tolerance = SAMPLER_TOLERANCE if for_sampler else float(jnp.finfo(prior.dtype).eps) ** 0.5
    start = prior, jnp.zeros_like(prior)
    run = damped_newton(lambda x: height(problem, *x), propose, start, tolerance, prior.shape[:1])
    return StepMode(run.point[0], run.point[1], run.converged, run.num_steps)
