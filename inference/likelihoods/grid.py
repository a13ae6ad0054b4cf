"""Exact filtering and smoothing of one autoregressive state, by sums over a grid."""

from typing import NamedTuple

import numpy as np
from scipy.stats import norm


class GridRun(NamedTuple):
    """The probabilities are shaped (time, point)."""

    log_likelihood: float
    predicted: np.ndarray
    filtered: np.ndarray
    smoothed: np.ndarray | None


def run_grid(points, start_sd, phi, sd, likelihoods, smooth=True):
    """`likelihoods[t]` is the density of step t's data at each point, and one for a gap."""
    moves = norm.pdf(points, phi * points[:, None], sd) * (points[1] - points[0])
    # Where the noise is finer than the grid, the sum overshoots.
    moves /= np.maximum(moves.sum(1, keepdims=True), 1)
    belief, total = norm.pdf(points, 0, start_sd) * (points[1] - points[0]), 0.0
    predicted, filtered = np.empty((2, *likelihoods.shape))
    for t, own in enumerate(likelihoods):
        predicted[t], evidence = belief, belief @ own
        filtered[t], total = belief * own / evidence, total + np.log(evidence)
        belief = filtered[t] @ moves
    if not smooth:
        return GridRun(total, predicted, filtered, None)
    smoothed, later = filtered.copy(), np.ones_like(points)
    for t in range(len(likelihoods) - 2, -1, -1):
        later = moves @ (later * likelihoods[t + 1])
        later /= later.max()
        smoothed[t] *= later / (filtered[t] @ later)
    return GridRun(total, predicted, filtered, smoothed)


def moments(points, probabilities):
    mean = probabilities @ points
    return mean, np.sqrt(probabilities @ points**2 - mean**2)
