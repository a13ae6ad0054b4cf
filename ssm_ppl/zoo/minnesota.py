"""The Minnesota prior of an autoregression's weights, in coordinates that the data makes round.

The lags of a persistent series all but repeat one another, so the weights' posterior is a thin
ridge. It is normal for a known noise, and a sampler moves in that normal's standard coordinates.
The prior is stated in those too, so they change the speed and never the posterior.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import eigh

from ssm_ppl.priors.scales import column_means, column_scales

# A channel counts as a level if its autocorrelation is above this.
PERSISTENT = 0.8
# The correlations of the rough noise shrink by this share, which keeps it regular.
SHRINKAGE = 0.1
# A level sums its offset, whose prior therefore weighs as much as this share of the rows.
OFFSET_SHARE = 0.04


class Design(NamedTuple):
    """weights = prior_mean + noise_root @ coordinates @ basis.T, with coordinates N(0, λ²)."""

    center: np.ndarray  # (D,), of the rows that are predicted
    lag_center: np.ndarray  # (lags D,), of the states that predict them
    noise_root: np.ndarray  # (D, D), of each channel's own first-order autoregression
    prior_mean: np.ndarray  # (D, lags D)
    basis: np.ndarray  # (lags D, lags D)
    precisions: np.ndarray  # (lags D,), that the data adds to each column of the coordinates
    scores: np.ndarray  # (D, lags D), the coordinates' least squares times those
    offset_sd: np.ndarray  # (D,), of the mean at the lags' mean
    first: np.ndarray  # (D,), where the data begins
    first_sd: np.ndarray  # (D,), how far the rows before it may lie from there


def design(y: Any, lags: int, levels: Any, intercept: bool) -> Design:
    """`levels` says which channels are near a random walk; None leaves that to the data."""
    y = np.asarray(y, float).reshape(-1, *np.shape(y)[-2:])
    size, spread = y.shape[-1], column_scales(y)
    filled = [_interpolated(trial, column_means(y)) for trial in y]
    now, before = _lagged(filled, 1)
    now, before = (x - _means(x) for x in (now, before))
    sizes = (before**2).sum(0)
    persistence = (now * before).sum(0) / np.where(sizes > 0, sizes, 1)
    errors = now - persistence * before
    sds = np.sqrt(_means(errors**2))
    sds = np.where(sds > 1e-6 * spread, sds, spread)
    correlation = (errors / sds).T @ (errors / sds) / max(len(errors), 1) * (1 - SHRINKAGE)
    np.fill_diagonal(correlation, 1)
    root = sds[:, None] * np.linalg.cholesky(correlation)

    is_level = persistence > PERSISTENT if levels is None else np.broadcast_to(levels, size)
    # A random walk, damped just enough to keep to the data's spread.
    kept = np.sqrt(np.maximum(1 - (sds / spread) ** 2, PERSISTENT**2))
    prior_mean = np.eye(size, lags * size) * (is_level * kept)[:, None]
    # A level's weights also sum to near their prior mean, in units of its whole spread.
    precision = np.kron(np.diag(np.arange(1.0, lags + 1) ** 2), np.eye(size))
    precision += np.kron(np.ones((lags, lags)), np.diag(is_level * (spread / sds) ** 2))
    targets, states = _lagged(filled, lags)
    center: Any = _means(targets) if len(targets) else column_means(y)
    lag_center = _means(states) if len(states) else np.tile(center, lags)
    center, lag_center = center * intercept, lag_center * intercept
    units, states = np.tile(sds, lags), states - lag_center
    precisions, basis = eigh((states / units).T @ (states / units), precision)
    basis /= units[:, None]
    scores = np.linalg.solve(root, (targets - center - states @ prior_mean.T).T @ states @ basis)
    firsts = np.array([x[0] for x in filled if len(x)] or [column_means(y)])
    first_sd = np.sqrt(firsts.var(0) + np.where(is_level, 2 * sds, 2 * spread) ** 2)
    precisions, first = np.maximum(precisions, 0), firsts.mean(0)
    offset_sd = sds / np.where(is_level, max(OFFSET_SHARE * len(targets), 1) ** 0.5, 1)
    weights = prior_mean, basis, precisions, scores
    return Design(center, lag_center, root, *weights, offset_sd, first, first_sd)


def _means(rows: np.ndarray) -> np.ndarray:
    return rows.sum(0) / max(len(rows), 1)


def _interpolated(trial: np.ndarray, means: Any) -> np.ndarray:
    """From its first row with data to its last."""
    rows = np.flatnonzero(~np.isnan(trial).all(-1))
    steps = np.arange(rows[0], rows[-1] + 1) if len(rows) else rows
    columns = [
        np.interp(steps, seen, x[seen]) if len(seen := np.flatnonzero(x == x)) else mean + 0 * steps
        for x, mean in zip(trial.T, means, strict=True)
    ]
    return np.stack(columns, -1)


def _lagged(trials: list[np.ndarray], lags: int) -> tuple[np.ndarray, np.ndarray]:
    """Each row that has so many before it, and those, newest first."""
    size = trials[0].shape[-1]
    rows = [
        np.concatenate([x[lags - lag : len(x) - lag] for lag in range(lags + 1)], 1)
        for x in trials
        if len(x) > lags
    ]
    table = np.concatenate([np.zeros((0, (lags + 1) * size)), *rows])
    return table[:, :size], table[:, size:]
