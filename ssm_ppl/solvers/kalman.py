"""Exact inference for linear-Gaussian paths."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from ssm_ppl.distributions import GaussianEmission, LaggedEmission, LinearDynamics
from ssm_ppl.distributions.gaussian import singular_argument
from ssm_ppl.filtering.chain import Chain, Gaussian
from ssm_ppl.filtering.linalg import diagonal
from ssm_ppl.filtering.linear import likelihood, smoother
from ssm_ppl.filtering.linear.diffuse_filter import Unbounded, diffuse_filter, diffuse_step_on
from ssm_ppl.filtering.linear.forward import one_step_on
from ssm_ppl.filtering.linear.observations import Observations, reduce_observations
from ssm_ppl.filtering.linear.parallel import smooth_in_parallel
from ssm_ppl.filtering.recursion import in_turn
from ssm_ppl.solvers import lagged
from ssm_ppl.solvers.augmentation import as_markov
from ssm_ppl.solvers.base import Solver
from ssm_ppl.solvers.beliefs import Belief, summarize_data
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
from ssm_ppl.solvers.stacking import stack_observations, stack_values

Result = TypeVar("Result")

COVARIANCE_ARGUMENTS = {"transition", "loadings", "noise_cov", "noise_var", "initial_cov"}


class Kalman(Solver):
    name = "kalman"
    dynamics_types = (LinearDynamics,)
    emission_types = (GaussianEmission, LaggedEmission)
    complaint = (
        "the data has no finite density at {where}",
        "Look for a channel with no variance at all, a transition that overflows, NaN in a site, "
        "or diffuse states that the data does not determine.",
    )
    exact = True

    def __init__(self, path: Path, key: Array | None = None, parallel: bool = False) -> None:
        super().__init__(path, key)
        self.parallel = parallel
        if parallel:
            self.path.dynamics.refuse_diffuse("parallel filter")
        for site in self._markov.observed if parallel else ():
            if singular_argument(site.emission):
                raise ValueError(
                    f'kalman(parallel=True) needs regular noise, but that of "{site.name}" is '
                    "singular. Leave parallel off."
                )

    @cached_property
    def _markov(self) -> Path:
        return as_markov(self.path)

    def _of_own_states(self, belief: Any) -> Belief:
        size = self.path.dynamics.event_shape[1]
        if not self.path.is_lagged:
            return belief
        return Gaussian(belief.mean[..., :size], belief.cov[..., :size, :size])

    def over_sequences(self, function: Callable[..., Result], *extras: Array) -> Result:
        """Stack `function(chain, data, *extras)` over the batch, along which the extras run.

        Sequences with the same gaps share one mask, so `vmap` runs their covariances once.
        """
        path = self._markov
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
                data = replace(stack_observations(sites, seen), parallel=self.parallel)
                return function(dynamics.chain(), data, *extras)

            return path.map_sequences(one, *extras, share=gaps != "any" and matrices_shared)

        if path.gaps is not None:
            return run(path.gaps)
        return jax.lax.cond(jnp.isnan(path.values().sum()), lambda: run("any"), lambda: run("none"))

    def _log_likelihood(self) -> Array:
        path = self._markov
        count = separate_channels(path)
        found = None if self.parallel else find_differencing(path, count)

        def of_block(chain: Chain, data: Observations) -> Array:
            if found is None:
                return _log_likelihood(chain, data)
            diagonals = diagonal_covariances(path.dynamics)
            sizes = gap_capacities(found, 0 if data.seen is None else path.most_gaps)
            ways: list[Callable] = [
                partial(differenced_log_likelihood, found, x, diagonals) for x in sizes
            ]
            ways.append(_log_likelihood)
            if data.seen is None or path.most_gaps is not None:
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

    def _step_terms(self) -> Array:
        return self.over_sequences(_step_terms)

    def _leave_one_out(self) -> Array:
        return self.over_sequences(_leave_one_out)

    def predicted(self) -> Belief:
        return self._of_own_states(self.over_sequences(_predicted))

    def filtered(self) -> Belief:
        return self._of_own_states(self.over_sequences(_filtered))

    def smoothed(self) -> Gaussian:
        if self.parallel:
            return self._of_own_states(self.over_sequences(_smoothed_in_parallel))  # type: ignore[return-value]
        return Gaussian(*self.moments()[:2])

    def moments(self) -> smoother.Smoothed:
        """Smoothed moments, whose normaliser is the log-likelihood."""
        if self.path.is_lagged:
            return lagged.over_sequences(self.path, lagged.LaggedSequence.smooth)[0]
        return self.over_sequences(_moments)

    def lag_covs(self) -> Array:
        return self.moments().lag_covs

    def sample(self, key: Array) -> Array:
        keys = jax.random.split(key, self.path.batch_shape)
        if self.path.is_lagged:
            return lagged.over_sequences(self.path, lagged.LaggedSequence.sample, keys)[0]
        return self.over_sequences(_sample, keys)

    def _expected_data(self) -> list[tuple[Array, Array]]:
        belief = self.over_sequences(_predicted)
        return [summarize_data(belief, site.emission)[:2] for site in self._markov.observed]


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
