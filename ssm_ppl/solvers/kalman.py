"""Exact inference for linear-Gaussian paths."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from ssm_ppl.distributions import GaussianEmission, LinearDynamics
from ssm_ppl.distributions.gaussian import singular_argument
from ssm_ppl.filtering.chain import Chain, Gaussian, factors_from_information
from ssm_ppl.filtering.linalg import diagonal
from ssm_ppl.filtering.linear import likelihood, smoother
from ssm_ppl.filtering.linear.diffuse_filter import Unbounded, diffuse_filter, diffuse_step_on
from ssm_ppl.filtering.linear.expansion import smooth_relative
from ssm_ppl.filtering.linear.forward import one_step_on
from ssm_ppl.filtering.linear.observations import Observations, reduce_observations
from ssm_ppl.filtering.linear.parallel import smooth_in_parallel
from ssm_ppl.filtering.recursion import in_turn
from ssm_ppl.solvers.base import Engine, Solver
from ssm_ppl.solvers.beliefs import Belief, Blocks, DiffuseBelief, GaussianBelief
from ssm_ppl.solvers.diagnostics import Complaint, SolverDiagnostics
from ssm_ppl.solvers.expectation import Expectation, States
from ssm_ppl.solvers.fast_paths import (
    chain_blocks,
    data_blocks,
    diagonal_covariances,
    differenced_log_likelihood,
    find_differencing,
    gap_capacities,
    separate_channels,
)
from ssm_ppl.solvers.path import Gaps, Observed, Path
from ssm_ppl.solvers.stacking import (
    cell_information,
    cell_log_prob,
    stack_observations,
    stack_values,
)

Result = TypeVar("Result")

COVARIANCE_ARGUMENTS = {"transition", "loadings", "noise_cov", "noise_var", "initial_cov"}


class Kalman(Solver):
    name = "kalman"
    dynamics_types = (LinearDynamics,)
    emission_types = (GaussianEmission,)
    complaint = Complaint(
        "the data has no finite density at {where}",
        "Look for a channel with no variance at all, a transition that overflows, NaN in a site, "
        "or diffuse states that the data does not determine.",
    )
    exact = suits_collapsed_steps = True

    def __init__(self, path: Path, key: Array | None = None, parallel: bool = False) -> None:
        super().__init__(path, key)
        self.parallel = parallel
        if parallel:
            self.path.dynamics.refuse_diffuse("parallel filter")
        for site in self.path.observed if parallel else ():
            if singular_argument(site.emission):
                raise ValueError(
                    f'kalman(parallel=True) needs regular noise, but that of "{site.name}" is '
                    "singular. Leave parallel off."
                )

    def over_sequences(self, function: Callable[..., Result], *extras: Array) -> Result:
        """Stack `function(chain, data, *extras)` over the batch, along which the extras run.

        Sequences with the same gaps share one mask, so `vmap` runs their covariances once.
        """
        path = self.path
        users = (path.dynamics, *(site.emission for site in path.observed))
        matrices_shared = not any(COVARIANCE_ARGUMENTS & set(x.batched_arguments()) for x in users)

        def run(gaps: Gaps) -> Result:
            shared = (
                ~jnp.isnan(path.values()[(0,) * len(path.batch_shape)])
                if gaps == "shared"
                else None
            )

            def one(dynamics: LinearDynamics, sites: list[Observed], *extras: Array) -> Result:
                seen = ~jnp.isnan(stack_values(sites)) if gaps == "any" else shared
                data = stack_observations(sites, seen)
                data = replace(data, parallel=self.parallel, is_padded=path.is_padded)
                return function(dynamics.chain(), data, *extras)

            return path.map_sequences(one, *extras, share=gaps != "any" and matrices_shared)

        if path.gaps is not None:
            return run(path.gaps)
        return jax.lax.cond(jnp.isnan(path.values().sum()), lambda: run("any"), lambda: run("none"))

    def _over_blocks(self, function: Callable[..., Result], *keys: Array) -> Result:
        """As `over_sequences`, but by channel. The results have an axis of blocks after time."""
        count = separate_channels(self.path)

        def of_blocks(chain: Chain, data: Observations, *keys: Array) -> Result:
            own = (jax.random.split(key, count) for key in keys)
            found = in_turn(function, chain_blocks(chain, count), data_blocks(data, count), *own)
            return jax.tree.map(lambda x: jnp.moveaxis(x, 0, 1), found)

        return self.over_sequences(of_blocks, *keys)

    def _belief(self, function: Callable[..., Any]) -> Belief:
        is_whole = separate_channels(self.path) == 1
        found = self.over_sequences(function) if is_whole else self._over_blocks(function)
        belief = DiffuseBelief(found) if isinstance(found, Unbounded) else GaussianBelief(*found)
        return belief if is_whole else Blocks(belief)

    def _terms(self, function: Callable[..., Array]) -> Array:
        is_whole = separate_channels(self.path) == 1
        return self.over_sequences(function) if is_whole else self._over_blocks(function).sum(-1)

    def _log_likelihood(self) -> Array:
        path = self.path
        count = separate_channels(path)
        found = None if self.parallel else find_differencing(path, count)

        def of_block(chain: Chain, data: Observations) -> Array:
            if found is None:
                return _log_likelihood(chain, data)
            diagonals = diagonal_covariances(path.dynamics)
            is_whole = data.seen is None or data.is_padded
            sizes = gap_capacities(found, 0 if is_whole else path.most_gaps)
            ways: list[Callable] = [
                partial(differenced_log_likelihood, found, x, diagonals) for x in sizes
            ]
            ways.append(_log_likelihood)
            if data.seen is None or is_whole or path.most_gaps is not None:
                return ways[0](chain, data)
            return jax.lax.switch(((~data.seen).sum() > jnp.array(sizes)).sum(), ways, chain, data)

        def of_blocks(chain: Chain, data: Observations) -> Array:
            return in_turn(of_block, chain_blocks(chain, count), data_blocks(data, count)).sum()

        return self.over_sequences(of_block if count == 1 else of_blocks)

    def failures(self) -> Array:
        failed = super().failures()
        if not self.path.dynamics.diffuse:
            return failed
        undetermined = ~failed.any(-1) & ~jnp.isfinite(self._log_likelihood())
        return failed.at[..., -1].max(undetermined)

    def diagnose(self, result: Array | None = None) -> SolverDiagnostics:
        """It can fail only by overflow, which a result shows."""
        found = super().diagnose()
        return found if result is None else found._replace(failed=~jnp.isfinite(result).all(-1))

    def _step_terms(self) -> Array:
        return self._terms(_step_terms)

    def _leave_one_out(self) -> Array:
        return self._terms(_leave_one_out)

    def predicted(self) -> Belief:
        return self._belief(_predicted)

    def filtered(self) -> Belief:
        return self._belief(_filtered)

    def smoothed(self) -> Belief:
        return self._belief(_smoothed_in_parallel if self.parallel else _smoothed)

    def _final_belief(self) -> Belief:
        """Under a diffuse start the smoother is the cheaper."""
        return self.smoothed() if self.path.dynamics.diffuse else self.filtered()

    def moments(self) -> smoother.Smoothed:
        """Smoothed moments, whose normaliser is the log-likelihood."""
        return self.over_sequences(_moments)

    def lag_covs(self) -> Array:
        return self.moments().lag_covs

    def sample(self, key: Array) -> Array:
        keys = jax.random.split(key, self.path.batch_shape)
        if separate_channels(self.path) == 1:
            return self.over_sequences(_sample, keys)
        blocks = self._over_blocks(_sample, keys)
        return blocks.reshape(*blocks.shape[:-2], -1)

    @classmethod
    def engine_objection(cls, path: Path, engine: Engine) -> str | None:
        return None

    @classmethod
    def expect(cls, path: Path, warm_start: None) -> Expectation:
        *moments, terms = (solver := cls(path)).moments()
        return Expectation(States(*moments), solver.in_all(terms))

    @classmethod
    def expect_tilted(cls, path: Path, tilt: tuple[Array, Array], spreads: Any) -> Expectation:
        def one(dynamics: Any, sites: list[Observed], J: Array, h: Array) -> smoother.Smoothed:
            for terms in map(cell_information, sites):
                J, h = J + terms[0], h + terms[1]
            smoothed = smooth_relative(dynamics.chain(), factors_from_information(J, h))
            fit = sum(cell_log_prob(site, smoothed.means) for site in sites)
            return smoothed._replace(log_normalizer=smoothed.log_normalizer + fit)

        path, log_det = path.unwarped()
        *moments, terms = path.map_sequences(one, *tilt)
        return Expectation(States(*moments), terms.sum() + log_det.sum())

    @classmethod
    def draw(cls, path: Path, key: Array, regimes: None, is_singular: bool) -> Expectation:
        return Expectation(States(cls(path).sample(key)))

    @classmethod
    def working_memory(cls, path: Path) -> int:
        return super().working_memory(path) // separate_channels(path)


# Compiled, so that eager calls and NumPyro's repeated traces reuse their work.
_log_likelihood = jax.jit(likelihood.log_likelihood)
_step_terms = jax.jit(likelihood.step_terms)


@jax.jit
def _leave_one_out(chain: Chain, data: Observations) -> Array:
    factors, remainder = reduce_observations(data)
    return smoother.leave_one_out(chain, factors) + remainder


@jax.jit
def _filtered(chain: Chain, data: Observations) -> Gaussian | Unbounded:
    if chain.diffuse:
        return diffuse_filter(chain, reduce_observations(data).factors)[0]
    data = data.filled() if data.is_padded else data
    updates, filtered = likelihood.run_filter(
        chain, reduce_observations(data).factors, data.parallel
    )
    return Gaussian(filtered.means, updates.in_full().cov)


@jax.jit
def _predicted(chain: Chain, data: Observations) -> Gaussian | Unbounded:
    return (diffuse_step_on if chain.diffuse else one_step_on)(chain, _filtered(chain, data))


@jax.jit
def _moments(chain: Chain, data: Observations) -> smoother.Smoothed:
    factors, remainder = reduce_observations(data)
    smoothed = smoother.smooth(chain, factors)
    return smoothed._replace(log_normalizer=smoothed.log_normalizer + remainder.sum())


def _smoothed(chain: Chain, data: Observations) -> Gaussian:
    return Gaussian(*_moments(chain, data)[:2])


@jax.jit
def _sample(chain: Chain, data: Observations, key: Array) -> Array:
    factors = reduce_observations(data).factors
    if data.parallel:
        return smooth_in_parallel(*smoother.perturb(key, chain, factors)).mean
    return smoother.sample_path(key, chain, factors)


@jax.jit
def _smoothed_in_parallel(chain: Chain, data: Observations) -> Gaussian:
    """A vague start's variances cancel in this form. Where they may have, the loops take over."""
    factors = reduce_observations(data).factors
    smoothed = smooth_in_parallel(chain, factors)
    shrinkage = diagonal(smoothed.cov).min(0) / diagonal(_filtered(chain, data).cov).max(0)
    cancelled = jnp.any(shrinkage < jnp.finfo(shrinkage.dtype).eps ** 0.25)
    return jax.lax.cond(
        cancelled, lambda: Gaussian(*smoother.smooth(chain, factors)[:2]), lambda: smoothed
    )
