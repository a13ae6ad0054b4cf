"""Pseudo-marginal Metropolis-Hastings on a particle estimate of the likelihood."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from ssm_ppl.handlers import particle_filter
from ssm_ppl.handlers.marginalize import Marginalized
from ssm_ppl.infer.kernel import ModelVersion, ProgramKernel
from ssm_ppl.infer.starts.checks import require_no_sampled_path
from ssm_ppl.program.model_trace import Values, require_continuous, unconstrain
from ssm_ppl.program.program import Program

TARGET_ACCEPTANCE = 0.2
FIRST_STEP = 0.1


class PMMHState(NamedTuple):
    z: Values
    params: Values
    log_density: Array  # the estimate that was accepted, which must never be refreshed
    accept_prob: Array
    root: Array  # of the proposal's covariance
    i: Array
    rng_key: Array
    version: ModelVersion | None = None


@dataclass(frozen=True)
class PMMHChain:
    sampled: tuple[str, ...]
    num_warmup: int

    def start(self, program: Program, values: Values, key: Array) -> PMMHState:
        position = ravel_pytree(unconstrain(program.run(values), self.sampled))[0]
        sampled = {name: values[name] for name in self.sampled}
        params = {name: value for name, value in values.items() if name not in sampled}
        root = FIRST_STEP * jnp.diag(jnp.clip(jnp.abs(position), 1e-3, None) ** 0.5)
        # From minus infinity the first proposal is accepted, which brings the first estimate.
        return PMMHState(
            sampled,
            params,
            jnp.array(-jnp.inf, float),
            jnp.zeros(()),
            root,
            jnp.zeros((), int),
            key,
        )

    def step(self, program: Program, state: PMMHState) -> PMMHState:
        key, move_key, filter_key, accept_key = jax.random.split(state.rng_key, 4)
        position, unravel = ravel_pytree(
            unconstrain(program.run(state.z | state.params), self.sampled)
        )
        normals = jax.random.normal(move_key, position.shape)
        trace = program.run(state.params, unravel(position + (state.i > 0) * state.root @ normals))
        density = (
            trace.log_prior() + trace.log_jacobian() + program.log_likelihood(trace, filter_key)
        )
        chance = jnp.where(
            jnp.isfinite(density), jnp.exp(jnp.minimum(density - state.log_density, 0)), 0
        )
        accept = jax.random.uniform(accept_key) < chance
        proposed = {name: trace.values()[name] for name in self.sampled}, density
        z, density = jax.tree.map(
            lambda new, old: jnp.where(accept, new, old), proposed, (state.z, state.log_density)
        )
        root = jnp.where(
            state.i < self.num_warmup, _adapt(state.root, normals, chance, state.i), state.root
        )
        return PMMHState(z, state.params, density, chance, root, state.i + 1, key, state.version)

    def statistics(self, state: PMMHState) -> Values:
        return {"acceptance_rate": state.accept_prob, "lp": state.log_density}

    def values(self, program: Program, state: PMMHState) -> Values:
        return state.z | state.params


def _adapt(root: Array, normals: Array, chance: Array, step: Array) -> Array:
    """Vihola's robust adaptation: stretch or shrink the proposal along the direction just tried."""
    rate = jnp.minimum(1, 2 * len(root) * (step + 1.0) ** (-2 / 3))
    direction = normals / jnp.linalg.norm(normals)
    stretch = jnp.sqrt(1 + rate * (chance - TARGET_ACCEPTANCE)) - 1
    return root + stretch * jnp.outer(root @ direction, direction)


def under_particle_filter(model: Callable, num_particles: int | None = None) -> Callable:
    if not isinstance(model, Marginalized):
        return particle_filter(model, 200 if num_particles is None else num_particles)
    if model.name != "particle_filter" or num_particles is not None or model.key is not None:
        raise ValueError(
            "ParticleMCMC takes a plain model, or one under particle_filter with no seed. "
            "Give num_particles to the handler or here, not to both."
        )
    return model


def pmmh_chain(program: Program, num_warmup: int) -> PMMHChain:
    require_no_sampled_path(program, "ParticleMCMC")
    require_continuous(program.trace, "ParticleMCMC")
    return PMMHChain(program.trace.sites_of_type("sample"), num_warmup)


class ParticleMCMC(ProgramKernel):
    """An `MCMCKernel` that is exact for any emission, however noisy its particle likelihood.

    It is a random walk whose covariance adapts during warm-up, so it suits a few sites and needs
    many draws.

    Args:
        model: The model function, plain or under `ssm.handlers.particle_filter`.
        num_particles: For a plain model; 200 by default. Aim for an estimate of the log-likelihood
            with a standard deviation of about one.

    Example:
        >>> mcmc = MCMC(ssm.infer.ParticleMCMC(model), num_warmup=200, num_samples=200)
        >>> mcmc.run(jax.random.key(0), y)
    """

    default_fields = ("z", "accept_prob")

    def __init__(self, model: Callable, *, num_particles: int | None = None) -> None:
        super().__init__(under_particle_filter(model, num_particles))

    def build(self, program: Program, num_warmup: int) -> PMMHChain:
        return pmmh_chain(program, num_warmup)

    def get_diagnostics_str(self, state: PMMHState) -> str:
        return f"log density {state.log_density:.1f}"
