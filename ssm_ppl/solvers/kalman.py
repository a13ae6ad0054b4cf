"""Exact inference for linear-Gaussian paths."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from ssm_ppl.distributions import GaussianEmission, LinearDynamics
from ssm_ppl.distributions.arguments import Index, take
from ssm_ppl.distributions.batching import over_batch
from ssm_ppl.filtering import likelihood, smoother
from ssm_ppl.filtering.chain import Chain, Gaussian
from ssm_ppl.filtering.linalg import matvec, sandwich
from ssm_ppl.filtering.observations import Observations, reduce_observations
from ssm_ppl.solvers.base import Solver
from ssm_ppl.solvers.stacking import stack_observations

Result = TypeVar("Result")


class Kalman(Solver):
    name = "kalman"
    dynamics_types = (LinearDynamics,)
    emission_types = (GaussianEmission,)
    complaint = (
        "the data has no finite density at {where}",
        "Look for a channel with no variance at all, a transition that overflows, or NaN in a site.",
    )
    exact = True

    def over_sequences(self, function: Callable[..., Result], *extras: Array) -> Result:
        """Stack `function(chain, data, *extras)` over the batch, along which the extras run.

        Sequences with the same gaps share one mask, so `vmap` runs their covariances once.
        """
        path = self.path

        def run(seen: Array | None) -> Result:
            def one(index: Index) -> Result:
                dynamics, sites = path.sequence(index)
                data = stack_observations(sites, None if seen is None else take(seen, index, 2))
                return function(dynamics.chain(), data, *(extra[index] for extra in extras))

            return over_batch(one, path.batch_shape)

        if path.gaps == "none":
            return run(None)
        seen = ~jnp.isnan(path.values())
        if path.gaps is None:
            return jax.lax.cond(seen.all(), lambda: run(None), lambda: run(seen))
        return run(seen[(0,) * len(path.batch_shape)] if path.gaps == "shared" else seen)

    def _log_likelihood(self) -> Array:
        return self.over_sequences(_log_likelihood)

    def _step_terms(self) -> Array:
        return self.over_sequences(_step_terms)

    def _leave_one_out(self) -> Array:
        return self.over_sequences(_leave_one_out)

    def predicted(self) -> Gaussian:
        return self.over_sequences(_predicted)

    def filtered(self) -> Gaussian:
        return self.over_sequences(_filtered)

    def smoothed(self) -> Gaussian:
        return Gaussian(*self.moments()[:2])

    def moments(self) -> smoother.Smoothed:
        """Smoothed moments, whose normaliser is the log-likelihood."""
        return self.over_sequences(_moments)

    def sample(self, key: Array) -> Array:
        return self.over_sequences(_sample, jax.random.split(key, self.path.batch_shape))


# Compiled, so that eager calls and NumPyro's repeated traces reuse their work.
_log_likelihood = jax.jit(likelihood.log_likelihood)
_step_terms = jax.jit(likelihood.step_terms)


@jax.jit
def _leave_one_out(chain: Chain, data: Observations) -> Array:
    factors, remainder = reduce_observations(data)
    return smoother.leave_one_out(chain, factors) + remainder


@jax.jit
def _filtered(chain: Chain, data: Observations) -> Gaussian:
    return smoother.filtered_moments(chain, reduce_observations(data).factors)


@jax.jit
def _predicted(chain: Chain, data: Observations) -> Gaussian:
    mean, cov = (jnp.roll(moment, 1, axis=0) for moment in _filtered(chain, data))
    return Gaussian(
        (matvec(chain.transition, mean) + chain.bias).at[0].set(chain.initial_mean),
        (sandwich(chain.transition, cov) + chain.noise_cov).at[0].set(chain.initial_cov),
    )


@jax.jit
def _moments(chain: Chain, data: Observations) -> smoother.Smoothed:
    factors, remainder = reduce_observations(data)
    smoothed = smoother.smooth(chain, factors)
    return smoothed._replace(log_normalizer=smoothed.log_normalizer + remainder.sum())


@jax.jit
def _sample(chain: Chain, data: Observations, key: Array) -> Array:
    return smoother.sample_path(key, chain, reduce_observations(data).factors)
