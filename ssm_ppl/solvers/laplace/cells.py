"""Laplace's approximation, for linear dynamics seen through counts and other cells."""

from collections.abc import Callable
from functools import cached_property, partial
from itertools import accumulate
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logsumexp

from ssm_ppl.distributions import LinearDynamics
from ssm_ppl.distributions.arguments import Index, as_float
from ssm_ppl.distributions.batching import flatten, over_batch, unflatten
from ssm_ppl.distributions.emissions import LinearEmission, StepDensity
from ssm_ppl.filtering.chain import Chain, Factors, FilterRun, at_step
from ssm_ppl.filtering.laplace.correction import Guide
from ssm_ppl.filtering.laplace.filter import laplace_filter
from ssm_ppl.filtering.laplace.marginal import (
    expansion_errors,
    log_marginal,
    third_derivatives,
    tilts_as_data,
    visible_roots,
)
from ssm_ppl.filtering.laplace.mode import Mode, Problem, expansion_factors, find_mode, pose
from ssm_ppl.filtering.laplace.steps import Expansion
from ssm_ppl.filtering.linalg import diagonal, matmul, matvec
from ssm_ppl.filtering.linear import smoother
from ssm_ppl.filtering.linear.expansion import sample_from_moments
from ssm_ppl.filtering.linear.observations import information, projected_variances
from ssm_ppl.filtering.linear.prior import prior_moments
from ssm_ppl.filtering.quadrature import normal_points
from ssm_ppl.filtering.recursion import in_turn
from ssm_ppl.solvers.base import Engine
from ssm_ppl.solvers.beliefs import Belief, Blocks, GaussianBelief
from ssm_ppl.solvers.diagnostics import Complaint
from ssm_ppl.solvers.expectation import Expectation, States
from ssm_ppl.solvers.fast_paths import chain_blocks, diagonal_blocks, separate_channels
from ssm_ppl.solvers.laplace.base import Corrected, LaplaceSolver
from ssm_ppl.solvers.path import Path
from ssm_ppl.solvers.stacking import joint_step_density
from ssm_ppl.tracing.reach import Reach
from ssm_ppl.tracing.step_terms import StepTerms, Window, is_local


class Laplace(LaplaceSolver):
    """The search starts `near` some states, or from the predictor `guess` if not NaN."""

    dynamics_types = (LinearDynamics,)
    emission_types = (LinearEmission,)
    complaint = Complaint(
        "the search for the most probable path failed, at or after {where},",
        "Look for parameters that make the data impossible or overflow the predictor, or for "
        "diffuse states that the data does not determine.",
    )

    def __init__(
        self,
        path: Path,
        key: Array | None = None,
        guess: Array | None = None,
        near: Array | None = None,
    ) -> None:
        super().__init__(path, key)
        self.problem, rough = self._pose()
        if near is not None:
            guess = self.problem.predictor(flatten(near, self.path.batch_shape))
        if guess is not None:
            rough = jnp.where(jnp.isnan(guess), rough, guess)
        self._rough = rough

    def _pose(self) -> tuple[Problem, Array]:
        path, batch = self.path, self.path.batch_shape
        cells = [emission.cells(value) for _, emission, value in path.observed]
        length = max(part.loadings.shape[-3] for part in cells)
        loadings = jnp.concatenate(
            [jnp.broadcast_to(x.loadings, (*batch, length, *x.loadings.shape[-2:])) for x in cells],
            -2,
        )
        edges = list(accumulate(part.loadings.shape[-2] for part in cells))[:-1]

        def log_cells(predictor: Array) -> Array:
            pairs = zip(cells, jnp.split(unflatten(predictor, batch), edges, -1), strict=True)
            return flatten(jnp.concatenate([part.log_prob(x) for part, x in pairs], -1), batch)

        chain = over_batch(lambda index: path.dynamics.sequence(index).chain(), batch)
        chain, loadings = flatten(
            (chain, loadings[..., 0, :, :] if length == 1 else loadings), batch
        )
        concave = all(part.concave for part in cells)
        rough = [jnp.broadcast_to(part.guess, batch + part.guess.shape[-2:]) for part in cells]
        problem = pose(chain, loadings, log_cells, path.num_steps, concave)
        return problem, flatten(jnp.concatenate(rough, -1), batch)

    @cached_property
    def mode(self) -> Mode:
        return self._search(self.problem, self._rough)

    def _search(self, problem: Problem, rough: Array) -> Mode:
        chain = jax.lax.stop_gradient(problem.chain)
        prior = jax.vmap(lambda chain: prior_moments(chain, self.path.num_steps).mean)(chain)
        return find_mode(problem, prior, rough)

    @cached_property
    def factors(self) -> Factors:
        return expansion_factors(self.problem, self.mode.states)

    @cached_property
    def flat_moments(self) -> smoother.Smoothed:
        """Smoothed moments along one axis of sequences, normalised by the stand-in factors."""
        return in_turn(smoother.smooth, self.problem.chain, self.factors)

    def moments(self) -> smoother.Smoothed:
        """Smoothed moments, whose normaliser is the approximate log-likelihood."""
        return self._normalized(self.flat_moments)

    def _normalized(self, flat: smoother.Smoothed) -> smoother.Smoothed:
        errors = expansion_errors(self.problem, self.factors, self.mode.states).sum(-1)
        total = jnp.where(self.mode.converged, flat.log_normalizer + errors, jnp.nan)
        return self._batched(flat._replace(log_normalizer=total))

    def moments_and_skew(self) -> tuple[smoother.Smoothed, Array]:
        """The skew is the path's mean less its mode, to first order in the third derivatives."""

        def one(chain: Chain, loadings: Array, factors: Factors, third: Array) -> tuple:
            smoothed, respond = smoother.smooth_with_response(chain, factors)
            tilts = third * projected_variances(loadings, smoothed.covs) / 2
            return smoothed, respond(tilts_as_data(loadings, factors, tilts))

        problem, third = self.problem, third_derivatives(self.problem, self.mode.states)
        flat, skew = in_turn(one, problem.chain, problem.loadings, self.factors, third)
        return self._normalized(flat), self._batched(skew)

    def _batched(self, tree: Any) -> Any:
        return unflatten(tree, self.path.batch_shape)

    @cached_property
    def _apart(self) -> tuple[Problem, Array, Mode]:
        """The problem, its guess and its mode, with the channels as sequences where they can be."""
        if (count := separate_channels(self.path)) == 1:
            return self.problem, self._rough, self.mode
        problem, rough = self._by_channel(count)
        return problem, rough, self._search(problem, rough)

    def _by_block(self, array: Array) -> Array:
        """An array over the sequences of `_apart`, as (block, *batch, ...)."""
        return unflatten(array, (separate_channels(self.path), *self.path.batch_shape))

    def _log_likelihood(self) -> Array:
        problem, _, mode = self._apart
        value = jnp.where(mode.converged, log_marginal(problem, mode.states), jnp.nan)
        return self._by_block(value).sum(0)

    def _guide(self) -> Guide:
        problem, _, mode = self._apart
        predictor = problem.predictor(mode.states)
        slope, curvature = problem.slopes(predictor)
        J, g = jax.vmap(information)(problem.loadings, curvature, slope)
        moments = in_turn(smoother.smooth, problem.chain, expansion_factors(problem, mode.states))
        parts = Expansion(mode.states, g, J), problem.log_cells(predictor).sum(-1), moments
        return jax.vmap(partial(Guide.of, num_new=g.shape[-1]))(*parts)

    def _step_densities(self) -> Callable[[Array], StepDensity]:
        problem, rough, _ = self._apart
        reach = Reach(lambda x: [problem.log_cells(x)], rough)
        rows = np.arange(rough.size) // rough.shape[-1]

        def among_all(number: Array, t: Array, predictor: Array) -> Array:
            return problem.log_cells(jnp.broadcast_to(predictor, rough.shape))[number, t].sum()

        term = StepTerms(reach, [rows]).one_row(Window()) if is_local(reach) else among_all

        def of_sequence(number: Array) -> StepDensity:
            C, each = problem.loadings[number], jax.vmap(term, (None, None, 0))
            return lambda states, t: each(number, t, matmul(states, at_step(C, t).T))

        return of_sequence

    def _own_states(self, paths: Array) -> Array:
        blocks = jnp.moveaxis(self._by_block(paths), 0, -2)
        return blocks.reshape(*blocks.shape[:-2], -1)

    def _by_channel(self, count: int) -> tuple[Problem, Array]:
        """The problem with each channel as a sequence of its own, and its guess."""

        def apart(cells: Array) -> Array:
            return jnp.moveaxis(cells, -1, 0).reshape(-1, cells.shape[1], 1)

        def log_cells(predictor: Array) -> Array:
            joined = jnp.moveaxis(predictor.reshape(count, -1, predictor.shape[1]), 0, -1)
            return apart(whole.log_cells(joined))

        whole = self.problem
        blocks = chain_blocks(whole.chain, count), diagonal_blocks(whole.loadings, count)
        chain, loadings = flatten(blocks, (count, len(whole.loadings)))
        problem = pose(chain, loadings, log_cells, self.path.num_steps, whole.concave)
        return problem, apart(self._rough)

    def failures(self) -> Array:
        problem, _, mode = self._apart
        broken = ~jnp.isfinite(problem.log_cells(problem.predictor(mode.states))).all(-1)
        lost = ~mode.converged[:, None] & ~broken.any(-1, keepdims=True)
        return self._by_block(broken | lost).any(0)

    def standardized_innovations(self) -> Array:
        """The largest shock or deviance residual on the most probable path. No filter need run."""

        def shocks(chain: Chain, states: Array) -> Array:
            expected = matvec(chain.transition, jnp.roll(states, 1, axis=0)) + chain.bias
            errors = states - expected.at[0].set(chain.initial_mean)
            variances = jnp.broadcast_to(diagonal(chain.noise_cov), states.shape)
            variances = variances.at[0].set(diagonal(chain.initial_cov))
            # A state with no noise moves only by rounding.
            real = jnp.abs(errors) > jnp.finfo(states.dtype).eps ** 0.5 * jnp.abs(states).max()
            return jnp.where(real & (variances > 0), errors**2 / variances, 0).max(-1)

        problem, rough, mode = self._apart
        states = mode.states
        deviances = problem.log_cells(rough) - problem.log_cells(problem.predictor(states))
        squares = jnp.fmax(2 * deviances.max(-1), jax.vmap(shocks)(problem.chain, states))
        return self._by_block(jnp.sqrt(squares)).max(0)

    def _leave_one_out(self) -> Array:
        """The stand-in's term, times the posterior mean of the true density over the stand-in."""
        means, roots = self.flat_moments.means, visible_roots(self.problem, self.flat_moments.covs)
        points = as_float(normal_points(roots.shape[-1]))
        errors = jax.lax.map(
            lambda x: expansion_errors(self.problem, self.factors, means + matvec(roots, x)), points
        )
        terms = in_turn(smoother.leave_one_out, self.problem.chain, self.factors)
        return self._batched(terms + logsumexp(errors, axis=0) - jnp.log(len(points)))

    @cached_property
    def _run(self) -> FilterRun:
        self.path.dynamics.refuse_diffuse("filtered states or one-step terms under laplace")

        def one(index: Index) -> FilterRun:
            density = joint_step_density(self.path, index)
            chain = self.path.dynamics.sequence(index).chain()
            return laplace_filter(
                chain,
                lambda z, t: density(z[None], t)[0],
                self.path.num_steps,
                self.matches_moments,
            )

        return over_batch(one, self.path.batch_shape)

    def _step_terms(self) -> Array:
        return self._run.log_terms

    def predicted(self) -> Belief:
        return GaussianBelief(*self._run.predicted)

    def filtered(self) -> Belief:
        return GaussianBelief(*self._run.filtered)

    def smoothed(self) -> Belief:
        if separate_channels(self.path) == 1:
            return GaussianBelief(*self.moments()[:2])
        problem, _, mode = self._apart
        found = in_turn(smoother.smooth, problem.chain, expansion_factors(problem, mode.states))
        after_time = len(self.path.batch_shape) + 1
        parts = (jnp.moveaxis(self._by_block(x), 0, after_time) for x in found[:2])
        return Blocks(GaussianBelief(*parts))

    def _final_belief(self) -> Belief:
        """At the last step the filter agrees, but the smoother is the better approximation."""
        return self.smoothed()

    def lag_covs(self) -> Array:
        return self.moments().lag_covs

    def sample(self, key: Array) -> Array:
        keys = jax.random.split(key, len(self.mode.states))
        if self.problem.concave:
            paths = in_turn(smoother.sample_path, keys, self.problem.chain, self.factors)
        else:
            paths = jax.vmap(sample_from_moments)(keys, self.flat_moments)
        return self._batched(paths)

    @classmethod
    def engine_objection(cls, path: Path, engine: Engine) -> str | None:
        if engine != "em":
            return f'take {cls._beyond_gaussian(path)}. Use method="nuts" or "em".'
        path.dynamics.refuse_diffuse('Laplace-EM, though method="map" takes it')
        return None

    @classmethod
    def first_warm_start(cls, path: Path) -> np.ndarray:
        """Later ones are the predictor at the last mode."""
        return np.full((path.num_rows // path.num_steps, path.num_steps, path.num_channels), np.nan)

    @classmethod
    def expect(cls, path: Path, warm_start: Array) -> Expectation:
        solver = cls(path, guess=warm_start)
        (means, covs, lag_covs, terms), skew = solver.moments_and_skew()
        # Taking the mode for the mean would bias every step one way, and let the offsets drift.
        states = States(means + skew, covs, lag_covs)
        warm_start = solver.problem.predictor(solver.mode.states)
        diagnose = solver.diagnose if separate_channels(solver.path) == 1 else None
        return Expectation(states, solver.in_all(terms), {}, warm_start, means, diagnose)


class CorrectedLaplace(Corrected, Laplace):
    pass


Laplace.corrected = CorrectedLaplace
