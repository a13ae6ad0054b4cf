"""The ensemble Kalman filter and smoother. With diagonal noise no K × K matrix is formed."""

from collections.abc import Callable
from functools import partial
from math import isqrt
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import cho_solve

from ssm_ppl.filtering.linear.observations import LOG_2PI
from ssm_ppl.filtering.recursion import steps

Taper = Callable[[Array], Array]


class EnsembleModel(NamedTuple):
    """Each function takes every member at once, shaped (N, K)."""

    first_members: Array
    advance: Callable[[Array, Array, Array], Array]  # key, members, t
    # Whitened errors y - h(z), shaped (N, D) and zero where unseen.
    errors: Callable[[Array, Array], Array]  # members, t
    seen: Array  # (T, D)


class EnsembleRun(NamedTuple):
    predicted: Array  # (T, N, K)
    filtered: Array  # (T, N, K)
    smoothed: Array  # (T, N, K)
    log_terms: Array  # of the whitened data


def ensemble_filter(
    key: Array, model: EnsembleModel, inflation: float, taper: Taper | None, lag: int = 0
) -> EnsembleRun:
    """With `lag`, each update also corrects that many earlier steps of every member.

    That is the ensemble smoother. A backward pass in its place would run a chaotic system in
    reverse, and blow up where there are no more members than states.
    """
    num_steps, (count, size) = len(model.seen), model.first_members.shape
    lag = min(lag, num_steps - 1)

    def step(window: Array, t: Array) -> tuple[Array, EnsembleRun]:
        update_key, advance_key = jax.random.split(jax.random.fold_in(key, t))
        errors = lambda window: model.errors(window[:, -size:], t)  # noqa: E731
        if taper is None:
            updated, log_term = _update_jointly(update_key, window, errors(window))
        else:
            updated, log_term = _update_serially(
                window, errors, lambda j: jnp.tile(taper(j), lag + 1)
            )
        following = jnp.minimum(t + 1, num_steps - 1)
        advanced = model.advance(advance_key, updated[:, -size:], following)
        # Inflation offsets the spread that an update loses, so forecasts and gaps get none.
        factor = jnp.where(model.seen[following].any(), inflation, 1)
        advanced = advanced.mean(0) + factor * (advanced - advanced.mean(0))
        log_term -= model.seen[t].sum() * LOG_2PI / 2
        run = EnsembleRun(window[:, -size:], updated[:, -size:], updated[:, :size], log_term)
        return jnp.concatenate([updated[:, size:], advanced], 1), run

    first = jnp.pad(model.first_members, ((0, 0), (lag * size, 0)))
    last, run = jax.lax.scan(jax.checkpoint(step), first, steps(num_steps))
    unfinished = last.reshape(count, lag + 1, size)[:, :-1].swapaxes(0, 1)
    return run._replace(smoothed=jnp.concatenate([run.smoothed[lag:], unfinished]))


def _anomalies(members: Array) -> Array:
    return (members - members.mean(0)) / jnp.sqrt(len(members) - 1)


def _update_jointly(key: Array, members: Array, errors: Array) -> tuple[Array, Array]:
    """The update with perturbed observations, solved among members or channels, the fewer."""
    X, Y, error = _anomalies(members), -_anomalies(errors), errors.mean(0)
    noise = jax.random.normal(key, errors.shape, errors.dtype)
    perturbed = errors + noise - noise.mean(0)
    few_members = len(members) < len(error)
    gram = Y @ Y.T if few_members else Y.T @ Y
    root = jnp.linalg.cholesky(jnp.eye(len(gram), dtype=gram.dtype) + gram)
    if few_members:
        weights = cho_solve((root, True), Y)
        moves, fitted = (perturbed @ weights.T) @ X, weights @ error
        square = ((error - fitted @ Y) ** 2).sum() + fitted @ fitted
    else:
        moves = perturbed @ cho_solve((root, True), Y.T @ X)
        square = error @ cho_solve((root, True), error)
    return members + moves, -square / 2 - jnp.log(jnp.diag(root)).sum()


def _update_serially(
    members: Array, errors: Callable[[Array], Array], taper: Taper
) -> tuple[Array, Array]:
    """Whitaker and Hamill's square-root update, one channel at a time with its gain tapered."""

    def assimilate(members: Array, channel: Array) -> tuple[Array, Array]:
        all_errors = errors(members)
        error = jnp.where(channel < count, all_errors[:, jnp.minimum(channel, count - 1)], 0)
        Y = -_anomalies(error)
        variance = 1 + Y @ Y
        gain = taper(jnp.minimum(channel, count - 1)) * (Y @ _anomalies(members)) / variance
        shrunk = error.mean() + (error - error.mean()) / (1 + jax.lax.rsqrt(variance))
        log_term = -(jnp.log(variance) + error.mean() ** 2 / variance) / 2
        return members + shrunk[:, None] * gain, log_term

    # Two nested scans, so that a gradient stores the members √D times and not D.
    count = jax.eval_shape(errors, members).shape[1]
    width = isqrt(count - 1) + 1
    channels = steps(width**2).reshape(width, width)
    members, log_terms = jax.lax.scan(
        jax.checkpoint(partial(jax.lax.scan, assimilate)), members, channels
    )
    return members, log_terms.sum()
