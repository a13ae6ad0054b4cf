"""The shocks of a sampled path, by frequency.

A persistent path sums its shocks, so the data fixes their slow waves and says little of the fast
ones. Step by step that is a thin ridge. By frequency it is a difference of scales, which a diagonal
mass matrix or a mean-field guide can learn.
"""

from typing import Any

from ssm_ppl.components.arrays import library


def sine_transform(shocks: Any) -> Any:
    """Of (..., time, state), but for the start. It is orthogonal, and its own inverse."""
    xp, count = library(shocks), shocks.shape[-2]
    waves = -xp.fft.rfft(shocks, 2 * count, axis=-2).imag[..., 1:count, :] * (2 / count) ** 0.5
    return xp.concatenate([shocks[..., :1, :], waves], -2)
