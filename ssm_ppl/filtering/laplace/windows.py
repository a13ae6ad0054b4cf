"""For one sequence, several chains as one, and a chain whose state holds its last few steps."""

from collections.abc import Sequence
from itertools import accumulate

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import block_diag

from ssm_ppl.filtering.chain import Chain, Diffuse


def align_in_time(parts: Sequence[Array], ndim: int) -> list[Array]:
    """Give every part a time axis, if any has one."""
    time = next((part.shape[:1] for part in parts if part.ndim > ndim), ())
    return [jnp.broadcast_to(part, time + part.shape[-ndim:]) for part in parts]


def along_diagonal(matrices: Sequence[Array]) -> Array:
    blocks = align_in_time(matrices, 2)
    return block_diag(*blocks) if blocks[0].ndim == 2 else jax.vmap(block_diag)(*blocks)


def stack_chains(chains: Sequence[Chain]) -> Chain:
    if len(chains) == 1:
        return chains[0]
    means, covs, transitions, biases, noises, _, diffuse = zip(*chains, strict=True)
    starts = accumulate(map(len, means), initial=0)
    return Chain(
        jnp.concatenate(means),
        along_diagonal(covs),
        along_diagonal(transitions),
        jnp.concatenate(align_in_time(biases, 1), -1),
        along_diagonal(noises),
        diffuse=Diffuse(x + y for x, own in zip(starts, diffuse, strict=False) for y in own),
    )


def with_memory(chain: Chain, length: int, extra_steps: int) -> Chain:
    """The chain of (z[t], ..., z[t - length + 1]). It goes on for `extra_steps`."""
    if length == 1:
        return chain
    size = len(chain.initial_mean)

    def widened(array: Array, ndim: int) -> Array:
        if array.ndim > ndim:
            array = jnp.pad(array, [(0, extra_steps)] + [(0, 0)] * ndim, mode="edge")
        return jnp.pad(array, [(0, 0)] * (array.ndim - ndim) + [(0, (length - 1) * size)] * ndim)

    shift = jnp.eye(length * size, k=-size, dtype=chain.bias.dtype)
    return Chain(
        widened(chain.initial_mean, 1),
        widened(chain.initial_cov, 2),
        widened(chain.transition, 2) + shift,
        widened(chain.bias, 1),
        widened(chain.noise_cov, 2),
        diffuse=chain.diffuse,
    )
