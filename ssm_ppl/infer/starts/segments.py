"""Rough divisions of a series into regimes: by time, by clusters, or by an autoregressive model."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.cluster.vq import vq
from scipy.ndimage import uniform_filter1d

from ssm_ppl.distributions.gaussian import noise_log_prob
from ssm_ppl.filtering.switching import hidden

ITERATIONS, TRIES = 30, 12
# Pseudo-counts of staying and of leaving; and of steps that share the pooled regression.
STAYING, LEAVING, POOLED = 20.0, 1.0, 2.0
WINDOWS = (5, 15, 40)
# A division into stages is preferred to those from clusters if it fits this much better.
STAGES_GAIN = 1.0
# Of the Dirichlet law of the stages' lengths; and the runs of k-means of which the best is taken.
EVENNESS, CLUSTERINGS = 3.0, 8


@partial(jax.jit, static_argnums=4)
def _fit(targets: Array, regressors: Array, seen: Array, labels: Array, count: int) -> tuple:
    """EM from the given labels: the probabilities of the regimes, and the log-likelihood."""

    def log_likelihoods(probs: Array) -> Array:
        weights = seen * (probs + POOLED / seen.sum())
        weighted = regressors.T * weights
        gram = weighted @ regressors + 1e-6 * jnp.eye(len(weighted))
        errors = targets - regressors @ jnp.linalg.solve(gram, weighted @ targets)
        cov = errors.T * weights @ errors / weights.sum() + 1e-6 * jnp.eye(targets.shape[1])
        return seen * noise_log_prob(errors, cov, False)

    def iterate(_: Array, state: tuple) -> tuple:
        probs, counts, _ = state
        counts = counts + LEAVING + STAYING * jnp.eye(count)
        own = jax.vmap(log_likelihoods, 1, 1)(probs)
        model = hidden.Hidden(
            jnp.full(count, 1 / count), counts / counts.sum(1, keepdims=True), own
        )
        pairs = hidden.posterior(model, run := hidden.forward(model)).pairs()
        return pairs.sum(1), pairs.sum(0), run.log_terms.sum()

    start = jax.nn.one_hot(labels, count), jnp.zeros((count, count)), jnp.zeros(())
    return jax.lax.fori_loop(0, ITERATIONS, iterate, start)[::2]


def _clusters(features: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    centers = features[rng.choice(len(features), count)]
    for _ in range(10):
        labels = vq(features, centers)[0]
        for own in np.unique(labels):
            centers[own] = features[labels == own].mean(0)
    return labels


def stages(seen: np.ndarray, count: int, rng: np.random.Generator | None = None) -> np.ndarray:
    """Each sequence's seen steps in consecutive parts: equal ones, unless there is an `rng`."""
    shares = np.full(count, 1 / count) if rng is None else rng.dirichlet([EVENNESS] * count)
    elapsed = (seen.cumsum(1) - 0.5) / np.maximum(seen.sum(1, keepdims=True), 1)
    return np.searchsorted(shares.cumsum()[:-1], elapsed)


def clustered(
    data: np.ndarray, count: int, window: int, by_spread: bool, rng: np.random.Generator
) -> np.ndarray:
    """The steps of (sequence, time, channel) by k-means, on a moving mean and perhaps spread."""
    cells = np.ma.masked_invalid(data)
    standard = ((cells - cells.mean((0, 1))) / cells.std((0, 1))).filled(0)
    seen = ~np.isnan(data)

    def moving_mean(x: np.ndarray) -> np.ndarray:
        totals, counts = (uniform_filter1d(y, window, 1) for y in (x * seen, 1.0 * seen))
        return totals / np.maximum(counts, 0.5 / window)

    features = moving_mean(standard)
    if by_spread:
        features = np.concatenate([features, moving_mean(np.abs(standard - features))], -1)
    features, rows = features.reshape(-1, features.shape[-1]), seen.any(-1).ravel()
    kept = features[rows] / (features[rows].std(0) + 1e-12)

    def scatter(own: np.ndarray) -> float:
        return sum(((kept[own == j] - kept[own == j].mean(0)) ** 2).sum() for j in np.unique(own))

    labels = np.zeros(len(features), int)
    labels[rows] = min((_clusters(kept, count, rng) for _ in range(CLUSTERINGS)), key=scatter)
    return labels.reshape(data.shape[:2])


def segment(states: np.ndarray, count: int, seed: int) -> np.ndarray:
    """A regime for each step of (trial, time, state). Seed 0 takes the best of many tries."""
    rng, size = np.random.default_rng(seed), states.shape[-1]
    cells = np.ma.masked_invalid(states.reshape(-1, size))
    now = ((cells - cells.mean(0)) / cells.std(0)).filled(0) + 0 * cells.data
    before = np.roll(now, 1, 0)
    before[:: states.shape[1]] = np.nan
    seen = ~np.isnan(now + before).any(1)
    now, before = np.nan_to_num(now), np.nan_to_num(before)
    regressors = np.concatenate([before, np.ones((len(now), 1))], 1)
    errors = now - regressors @ np.linalg.lstsq(regressors[seen], now[seen])[0]
    # Regimes show in where the states lie, and in how the pooled regression errs there.
    moments = (errors[:, :, None] * np.c_[regressors, errors][:, None, :]).reshape(len(now), -1)
    found = []
    for attempt in rng.permutation(TRIES)[: 2 if seed else TRIES]:
        features = uniform_filter1d(moments if attempt % 4 else now, WINDOWS[attempt % 3], 0)
        labels = _clusters(features / (features.std(0) + 1e-12), count, rng)
        found.append(_fit(now, regressors, 1.0 * seen, labels, count))
    if not seed:
        labels = stages(seen.reshape(states.shape[:2]), count).ravel().astype(labels.dtype)
        probs, height = _fit(now, regressors, 1.0 * seen, labels, count)
        found.append((probs, float(height) - STAGES_GAIN))
    best = max(found, key=lambda x: np.nan_to_num(x[1], nan=-np.inf))[0]
    return np.asarray(best).argmax(1).reshape(states.shape[:2])
