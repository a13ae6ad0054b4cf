"""One channel with a known integer transition, differenced to a moving average.

With φ the characteristic polynomial of A, the series d = φ(L) y no longer involves the state after
its first K entries. Its covariance is a banded Toeplitz matrix, plus a K × K block at the start.
The map from y has determinant one, so `moving_average` gives the likelihood of y from those.
"""

from dataclasses import dataclass
from functools import lru_cache
from math import factorial

import jax.numpy as jnp
import numpy as np
from jax import Array

from ssm_ppl.filtering.chain import Chain
from ssm_ppl.filtering.linear import moving_average
from ssm_ppl.filtering.linear.diffuse import identified_root
from ssm_ppl.filtering.linear.observations import LOG_2PI, Observations

# With fewer states the filter is as fast.
FEWEST_STATES = 8
# Rounding the autocovariances may cost the log-likelihood at most about this, at any variances.
LARGEST_ERROR = 2e-6
RINGS_TRIED, LARGEST_FACTOR = 128, 47


@dataclass(frozen=True, eq=False)
class Differencing:
    polynomial: np.ndarray  # φ, (K + 1,)
    observability: np.ndarray  # C Aᵗ, (T, K)
    weights: np.ndarray  # (K, K): row k is the effect on d of a shock k steps before
    ring_size: int | None  # for data with gaps

    def takes(self, num_gaps: int) -> bool:
        """Each gap is one more regressor, at a cubic cost. The filter's is T K²."""
        num_steps, size = self.observability.shape
        width = (self.ring_size or np.inf) - num_steps + size + num_gaps
        return not num_gaps or width**3 <= 20 * num_steps * size**2


def find_differencing(
    transition: np.ndarray, loadings: np.ndarray, num_steps: int
) -> Differencing | None:
    """None unless the polynomial is exact, the states all show, and few digits can be lost."""
    size = len(transition)
    if size < FEWEST_STATES or num_steps <= 2 * size or not np.isin(transition, (-1, 0, 1)).all():
        return None
    arrays = (np.asarray(x, float).tobytes() for x in (transition, loadings))
    return _find(*arrays, num_steps)


@lru_cache(maxsize=32)
def _find(transition: bytes, loadings: bytes, num_steps: int) -> Differencing | None:
    from scipy.signal import lfilter  # here, because it takes most of a second to import

    rows = [np.frombuffer(loadings)]
    size = len(rows[0])
    A = np.frombuffer(transition).reshape(size, size)
    with np.errstate(all="ignore"):
        for _ in range(num_steps - 1):
            rows.append(rows[-1] @ A)
        seen = np.stack(rows)
        if not np.isfinite(seen).all() or np.linalg.matrix_rank(seen[:size]) < size:
            return None
        polynomial = np.append(1, -np.linalg.solve(seen[:size].T, seen[size])[::-1]).round()
        differenced = lfilter(polynomial, 1, seen[: size + 1], axis=0)
        # The worst case is pure noise, whose differences have a nearly singular covariance.
        rounding = np.finfo(float).eps * polynomial @ polynomial
        response = lfilter([1.0], polynomial, np.eye(1, num_steps)[0])
        error = rounding * np.cumsum(response**2).sum()
        is_exact = np.abs(differenced[size]).max() <= 1e-13 * np.abs(seen[: size + 1]).max()
        if not (is_exact and error <= LARGEST_ERROR):
            return None
        ring_size = _ring_size(polynomial, num_steps, LARGEST_ERROR / rounding)
    return Differencing(polynomial, seen, differenced[:size], ring_size)


def _ring_size(polynomial: np.ndarray, num_steps: int, limit: float) -> int | None:
    """One whose frequencies stay clear of the polynomial's roots."""
    least = num_steps + len(polynomial) - 1
    for size in range(least, least + RINGS_TRIED):
        # A length with a large prime factor makes the transform slow.
        is_fast = pow(factorial(LARGEST_FACTOR), size.bit_length(), size) == 0
        if is_fast and (np.abs(np.fft.fft(polynomial, 2 * size)[1::2]) ** -2.0).sum() <= limit:
            return size
    return None


def log_likelihood(
    differencing: Differencing, num_gaps: int, chain: Chain, data: Observations
) -> Array:
    """For at most `num_gaps` gaps, no state bias, and states that are all diffuse or all proper.

    The chain's covariances may be given by their diagonals. Padding counts as no gap.
    """
    phi, B = differencing.polynomial, differencing.weights
    noise = data.noise.reshape(())

    def through_weights(cov: Array) -> Array:
        return (B * cov if cov.ndim == 1 else B @ cov) @ B.T

    # What shocks and noise from before the data would add to the first differences.
    earlier = moving_average.diagonal_sums(
        through_weights(chain.noise_cov) + noise * np.outer(phi[1:], phi[1:])
    )
    autocovariances = jnp.append(earlier[0], 0) + noise * phi
    start = None if chain.diffuse else through_weights(chain.initial_cov) - earlier
    y = data.where_seen(
        data.values - data.bias - (differencing.observability @ chain.initial_mean)[:, None]
    )[:, 0]
    differences = moving_average.apply_polynomial(phi, y)
    if not num_gaps:
        counted = None if data.seen is None else data.seen[:, 0].astype(y.dtype)
        total = moving_average.complete_log_density(differences, autocovariances, start, counted)
        count = len(y) if counted is None else counted.sum()
    else:
        assert data.seen is not None
        assert differencing.ring_size is not None
        seen = data.seen[:, 0]
        gaps = jnp.nonzero(~seen, size=num_gaps, fill_value=-1)[0]
        total = moving_average.gappy_log_density(
            differences, autocovariances, start, phi, gaps, differencing.ring_size
        )
        count = seen.sum()
        if chain.diffuse:
            rows = jnp.where(data.seen, differencing.observability, 0)
            total = jnp.where(jnp.isnan(identified_root(rows.T @ rows)).any(), jnp.nan, total)
    return total - count * LOG_2PI / 2 - bool(chain.diffuse) * np.linalg.slogdet(B)[1]
