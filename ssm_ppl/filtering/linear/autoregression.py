"""A state that is the data's last rows, seen without noise. Its likelihood is a regression's."""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array

from ssm_ppl.filtering.chain import Chain, Gaussian
from ssm_ppl.filtering.linalg import decorrelate, matmul, matvec, outer
from ssm_ppl.filtering.linear import likelihood
from ssm_ppl.filtering.linear.observations import LOG_2PI, Observations


def log_likelihood(num_ragged: int, chain: Chain, data: Observations) -> Array:
    """For a constant companion transition, and loadings that pick the first states.

    The filter takes the first rows, until they fill the state, and the last `num_ragged`. Each row
    between those is complete, or else empty as are all after it.
    """
    (total, size), y = data.values.shape, data.centered()
    lags, stop = len(chain.transition) // size, total - num_ragged
    # Cut first, so that a noise that moves is never held at the state's size for every step.
    chain = chain._replace(noise_cov=chain.noise_cov[..., :size, :size])
    found = likelihood.log_likelihood(*_for_filter(chain, data, 0, lags))
    # The state before each row from `lags` up to `stop`, and then before the ragged ones.
    states = _stacked(y[:stop], lags)
    middle, _ = _rows(chain, data, lags, stop)
    errors = y[lags:stop] - states[:-1] @ chain.transition[:size].T - middle.bias[..., :size]
    terms = _log_normal(errors, middle.noise_cov)
    found += (terms if data.seen is None else jnp.where(data.seen[lags:stop, 0], terms, 0)).sum()
    if not num_ragged:
        return found
    last, rest = _for_filter(chain, data, stop, total)
    bias, noise = (
        x.reshape(-1, *x.shape[-n:])[0] for x, n in ((last.bias, 1), (last.noise_cov, 2))
    )
    last = last._replace(initial_mean=chain.transition @ states[-1] + bias, initial_cov=noise)
    return found + likelihood.log_likelihood(last, rest)


def known_states(chain: Chain, data: Observations) -> Gaussian:
    """Right at each step that ends as many complete rows as the state holds."""
    size = len(chain.transition)
    lags = size // data.values.shape[1]
    means = _stacked(jnp.pad(data.centered(), ((lags - 1, 0), (0, 0))), lags)
    return Gaussian(means, jnp.zeros((len(means), size, size), means.dtype))


def _stacked(rows: Array, lags: int) -> Array:
    """Each run of so many rows side by side, newest first."""
    return jnp.concatenate([rows[lags - 1 - lag : len(rows) - lag] for lag in range(lags)], 1)


def _rows(chain: Chain, data: Observations, start: int, stop: int) -> tuple[Chain, Observations]:
    def cut(array: Array, ndim: int) -> Array:
        return array if array.ndim == ndim else array[start:stop]

    seen = None if data.seen is None else data.seen[start:stop]
    return (
        chain._replace(bias=cut(chain.bias, 1), noise_cov=cut(chain.noise_cov, 2)),
        replace(
            data, values=data.values[start:stop], bias=cut(data.bias, 1), seen=seen, is_padded=False
        ),
    )


def _for_filter(
    chain: Chain, data: Observations, start: int, stop: int
) -> tuple[Chain, Observations]:
    chain, data = _rows(chain, data, start, stop)
    noise, extra = chain.noise_cov, len(chain.transition) - data.values.shape[1]
    widths = [(0, 0)] * (noise.ndim - 2) + [(0, extra)] * 2
    return chain._replace(noise_cov=jnp.pad(noise, widths)), data


def _log_normal(errors: Array, cov: Array) -> Array:
    if cov.ndim > 2:
        return _log_normal_by_step(errors, cov)
    decorrelator, variances = decorrelate(cov)
    return _log_independent(errors @ decorrelator.T, variances)


def _log_independent(errors: Array, variances: Array) -> Array:
    return -(errors**2 / variances + jnp.log(variances) + LOG_2PI).sum(-1) / 2


@jax.custom_jvp
def _log_normal_by_step(errors: Array, covs: Array) -> Array:
    decorrelators, variances = jax.vmap(decorrelate)(covs)
    return _log_independent(matvec(decorrelators, errors), variances)


@_log_normal_by_step.defjvp
def _with_slope(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """Autodiff of the elimination costs ten times as much, for six channels."""
    E, variances = jax.vmap(decorrelate)(primals[1])
    apart = matvec(E, primals[0])
    weighted, precisions = matvec(E.mT, apart / variances), matmul(E.mT, E / variances[..., None])
    through_covs = ((outer(weighted, weighted) - precisions) * tangents[1]).sum((-2, -1)) / 2
    return _log_independent(apart, variances), through_covs - (weighted * tangents[0]).sum(-1)
