"""How each engine picks its change of basis, [[R, c], [0, 1]]."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import block_diag

from ssm_ppl.filtering.linalg import diagonal
from ssm_ppl.infer.factor_rotation import sharpen, sparsest_turn
from ssm_ppl.infer.mstep.estimate import Extraction
from ssm_ppl.infer.mstep.lbfgs import ascend
from ssm_ppl.infer.mstep.rotation import Rotation

ASCENT_STEPS = 15
METROPOLIS_STEPS = 6
# A factor is turned if its loadings carry at least this share of the strongest one's weight.
LEAST_STRENGTH = 0.02


def choose_change(rotation: Rotation) -> Array:
    sweep = rotation.sweep
    change = _metropolis(rotation) if sweep.how is Extraction.DRAW else _climb(rotation)
    if not rotation.turns_once:
        return change
    # Exact zeros pin the basis, so the last step before pruning seeks the one nearest to sparse.
    return jax.lax.cond(
        sweep.step == sweep.schedule.burn_in - 1, lambda: _simplest(rotation), lambda: change
    )


def _allowed(rotation: Rotation, step: Array) -> Array:
    """The part of a small step that the model can take."""
    size = rotation.size
    scales, moves = np.eye(size + 1, dtype=bool), np.ones((size + 1, size + 1), bool)
    for allowed in (scales, moves):
        allowed[:, -1], allowed[-1] = rotation.shifts, False
    return jnp.where(jnp.where(rotation.scale_only, scales, moves), step, 0)


def _climb(rotation: Rotation) -> Array:
    identity = jnp.eye(rotation.size + 1)

    def to_change(step: Array) -> Array:
        return identity + _allowed(rotation, step) / jnp.sqrt(rotation.num_states + 1)

    return to_change(
        ascend(lambda x: rotation.evaluate(to_change(x))[0], 0 * identity, ASCENT_STEPS)
    )


def _metropolis(rotation: Rotation) -> Array:
    """Proposals are Cayley's map of a symmetric law, so a change is as likely as its inverse.

    They take turns to stretch and to turn, at sizes spread over two decades. The shift has an exact
    draw of its own.
    """
    identity, random = jnp.eye(rotation.size + 1), rotation.sweep.random
    normals = (
        random.normal((METROPOLIS_STEPS, *identity.shape)).at[:, :, -1].set(0).at[:, -1].set(0)
    )
    stretches = np.arange(METROPOLIS_STEPS)[:, None, None] % 2 == 0
    steps = normals + jnp.where(stretches | rotation.scale_only, 1, -1) * normals.mT
    sizes = 10 ** (-2 * random.uniform((METROPOLIS_STEPS, 1, 1))) / rotation.size
    steps = jax.vmap(lambda step: _allowed(rotation, step))(sizes * steps)
    proposals = jnp.linalg.solve(identity - steps / 2, identity + steps / 2)
    thresholds = jnp.log(random.uniform((METROPOLIS_STEPS,)))

    def consider(state: tuple[Array, Array], inputs: tuple[Array, Array]) -> tuple[tuple, None]:
        (change, height), (proposal, threshold) = state, inputs
        reached = rotation.evaluate(proposal @ change)[0]
        accept = reached - height > threshold
        return (
            jnp.where(accept, proposal @ change, change),
            jnp.where(accept, reached, height),
        ), None

    # The first step is sure to accept the identity, and so finds the starting height.
    inputs = jnp.concatenate([identity[None], proposals]), jnp.pad(thresholds, (1, 0))
    return jax.lax.scan(consider, (identity, jnp.array(-jnp.inf)), inputs)[0][0]


def _simplest(rotation: Rotation) -> Array:
    parts = []
    for regression in (x for x in rotation.regressions if not x.is_latent):
        weights, noise, is_diagonal = regression.arrays(rotation.trace)
        variances = jnp.ones(1) if noise is None else noise if is_diagonal else diagonal(noise)
        parts.append(
            (weights[..., : rotation.size] / jnp.sqrt(variances)[..., None]).reshape(
                -1, rotation.size
            )
        )
    loadings = jnp.concatenate(parts)
    strengths = (loadings**2).sum(0)
    active = strengths > LEAST_STRENGTH * strengths.max()
    error = jax.lax.rsqrt(rotation.num_states)
    turn = sparsest_turn(loadings, active, error)
    turn = turn @ sharpen(loadings @ turn * active, error)
    return block_diag(jnp.linalg.inv(turn), 1.0)
