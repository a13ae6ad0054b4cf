"""A warm-up for NUTS that learns each coordinate's scale, and the few axes that those miss.

It follows Seyboldt, Carlson and Carpenter: of all linear maps, the one that takes the draws'
gradients closest to a standard normal's solves Σ cov(gradients) Σ = cov(draws). For a normal
posterior that holds exactly, however few or correlated the draws are.
"""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from ssm_ppl.compat.blas import one_blas_thread
from ssm_ppl.infer.chains import Chains
from ssm_ppl.infer.flat_density import Frame

# Shares of the warm-up, after each of which the frame is fitted anew. The rest tunes the step.
WINDOWS = 0.03, 0.05, 0.1, 0.2, 0.32
# A shorter warm-up has too few draws in its windows; fewer draws give only scales.
SHORTEST_WARMUP, FEWEST_FOR_AXES = 100, 40
MOST_AXES = 64
# An axis is kept if its variance is off by more than this factor, which noise alone seldom reaches.
WORTH_STRETCHING = 2.0
# On both covariances. With less, noise passes for structure.
RIDGE = 3e-2


def windows(num_warmup: int) -> list[int]:
    return [round(share * num_warmup) for share in WINDOWS]


def with_room_for_axes(frame: Frame) -> Frame:
    """The same coordinates, in the shapes of a fitted frame, so that one compiled step serves."""
    count = min(MOST_AXES, len(frame.center))
    return frame._replace(axes=np.zeros((count, len(frame.center))), stretches=np.ones(count))


@one_blas_thread()
def learn_frames(chains: Chains, lengths: Sequence[int], bar: Any) -> None:
    """Each chain learns its own, since chains may stand in mirror images of one mode."""
    for length in lengths:
        visited = []
        for _ in range(length):
            chains.run(1, 1, bar)
            visited.append([state.point() for state in chains.states])
        frames = (jax.device_get(state.frame) for state in chains.states)
        chains.restart(list(map(_refitted, frames, zip(*visited, strict=True))))


def _refitted(frame: Frame, points: tuple[tuple, ...]) -> tuple[Frame, tuple]:
    """The new frame, centred at the last point; and that point with its energy and gradient."""
    positions, energies, slopes = map(np.array, zip(*points, strict=True))
    inverse = frame._replace(stretches=1 / frame.stretches)
    draws, gradients = frame.vector(positions), inverse.stretched(slopes) / frame.scale
    fitted = fitted_frame(frame._replace(center=draws[-1]), draws, gradients)
    slope = fitted.stretched(gradients[-1] * fitted.scale)
    return fitted, (np.zeros_like(slope), energies[-1], slope)


def fitted_frame(frame: Frame, draws: np.ndarray, gradients: np.ndarray) -> Frame:
    """A coordinate that has not moved, or whose gradient has not, keeps its scale."""
    moved = (np.ptp(draws, axis=0) > 0) & (np.ptp(gradients, axis=0) > 0)
    ratio = np.divide(draws.std(0), gradients.std(0), where=moved, out=np.square(frame.scale))
    fitted = with_room_for_axes(frame._replace(scale=np.sqrt(ratio)))
    if len(draws) >= FEWEST_FOR_AXES:
        axes, variances = _principal_axes(draws / fitted.scale, gradients * fitted.scale)
        errors = np.abs(np.log(variances))
        kept = [i for i in np.argsort(-errors)[:MOST_AXES] if errors[i] > np.log(WORTH_STRETCHING)]
        fitted.axes[: len(kept)], fitted.stretches[: len(kept)] = axes[kept], variances[kept] ** 0.5
    return fitted


def _principal_axes(draws: np.ndarray, gradients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of Σ, with their variances, within the span of the draws and the gradients."""
    both = [(x - x.mean(0)) / len(x) ** 0.5 for x in (draws, gradients)]
    span = np.linalg.qr(np.concatenate(both).T)[0]
    spread, steepness = (y.T @ y + RIDGE * np.eye(y.shape[1]) for y in (x @ span for x in both))
    root, inverse_root = _power(steepness, 0.5), _power(steepness, -0.5)
    variances, axes = np.linalg.eigh(
        inverse_root @ _power(root @ spread @ root, 0.5) @ inverse_root
    )
    return (span @ axes).T, variances


def _power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    sizes, axes = np.linalg.eigh(matrix)
    return (axes * np.maximum(sizes, RIDGE**2) ** exponent) @ axes.T
