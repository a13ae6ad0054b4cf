"""The exact transition of dz = (F z + b) dt + dW over any gap.

A Taylor series gives a step short enough for it, and doubling gives the rest: Q ← Q + A Q Aᵀ. That
only adds covariances, so nothing cancels over a short gap, and nothing overflows over a long one.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ssm_ppl.filtering.linalg import symmetrize

# The series has this many terms, over a step in which ‖F‖ dt is at most LONGEST_STEP.
NUM_TERMS, LONGEST_STEP = 12, 0.25
MOST_DOUBLINGS = 60
# A gradient recomputes this many gaps at a time, in place of keeping every doubling of all.
CHUNK = 512


class Step(NamedTuple):
    change: Array  # A - I, which keeps its digits while A is near I
    bias: Array
    noise_cov: Array


def _times(final_transition: Array, right: Array) -> Array:
    """Matrix products with the gaps as the last axis, along which they run in vector registers."""
    return (final_transition[:, :, None] * right[None]).sum(1)


def _over_gaps(drift: Array, bias: Array, diffusion: Array, gaps: Array, counts: Array) -> Step:
    short = gaps * 2.0**-counts
    F, identity = drift[..., None] * short, jnp.eye(len(drift), dtype=drift.dtype)[..., None]

    def horner(sums: tuple[Array, Array], order: Array) -> tuple[tuple[Array, Array], None]:
        moved = _times(F, sums[1])
        cov = diffusion[..., None] + (moved + moved.swapaxes(0, 1)) / order
        return (identity + _times(F, sums[0]) / order, cov), None

    def doubled(step: Step, active: Array) -> Step:
        E, b, Q = step
        A = identity + E
        new = E + _times(A, E), b + _times(A, b), Q + _times(A, _times(A, Q).swapaxes(0, 1))
        return Step(*(jnp.where(active, x, old) for x, old in zip(new, step, strict=True)))

    def double(step: Step, level: Array) -> tuple[Step, None]:
        active = level < counts
        return jax.lax.cond(active.any(), doubled, lambda step, _: step, step, active), None

    orders = jnp.arange(NUM_TERMS + 1, 1, -1, dtype=drift.dtype)
    (mean, cov), _ = jax.lax.scan(horner, (identity + 0 * F, diffusion[..., None] + 0 * F), orders)
    first = Step(_times(F, mean), _times(mean, bias[:, None, None] * short), cov * short)
    E, b, Q = jax.lax.scan(double, first, jnp.arange(MOST_DOUBLINGS))[0]
    return Step(jnp.moveaxis(E, -1, 0), b[:, 0].T, symmetrize(jnp.moveaxis(Q, -1, 0)))


def _rate(drift: Array) -> Array:
    return jax.lax.stop_gradient(jnp.abs(drift).sum(-1).max())


@jax.jit
def discretize(drift: Array, bias: Array, diffusion: Array, gaps: Array) -> Step:
    """For each of the gaps, along a first axis."""
    lengths = jax.lax.stop_gradient(_rate(drift) * gaps / LONGEST_STEP)
    counts = jnp.ceil(jnp.log2(jnp.maximum(lengths, 1)))
    gaps = jnp.where(counts <= MOST_DOUBLINGS, gaps, jnp.nan)
    if len(gaps) <= CHUNK:
        return _over_gaps(drift, bias, diffusion, gaps, counts)
    chunks = tuple(jnp.pad(x, (0, -len(x) % CHUNK)).reshape(-1, CHUNK) for x in (gaps, counts))
    found = jax.lax.map(jax.checkpoint(lambda x: _over_gaps(drift, bias, diffusion, *x)), chunks)
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[: len(gaps)], found)


@jax.jit
def stationary(drift: Array, bias: Array, diffusion: Array) -> tuple[Array, Array, Array]:
    """The mean and covariance after an endless gap, and whether the drift is stable."""

    def endless(drift: Array) -> Step:
        gap = jnp.full(1, 2.0**MOST_DOUBLINGS * LONGEST_STEP) / _rate(drift)
        found = _over_gaps(drift, bias, diffusion, gap, jnp.full(1, float(MOST_DOUBLINGS)))
        return jax.tree.map(lambda x: x[0], found)

    identity = jnp.eye(len(drift), dtype=drift.dtype)
    final_transition = identity + endless(jax.lax.stop_gradient(drift)).change
    is_stable = (jnp.abs(jnp.linalg.matrix_power(final_transition, 4)) < 1e-6).all()
    # An unstable drift is rejected by that flag; this keeps its gradient finite.
    _, mean, cov = endless(jnp.where(is_stable, drift, -identity))
    return mean, cov, is_stable
