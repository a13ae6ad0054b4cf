"""The log density of a moving average of order K, without the constants -½ log 2π.

`start` is added to the covariance of the first K entries. If it is None, they get a flat prior.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import cho_solve, solve_triangular

from ssm_ppl.filtering.linalg import computed_once, diagonal, outer


def _shifted(vector: Array) -> Array:
    return jnp.append(vector[1:], 0)


def diagonal_sums(matrix: Array) -> Array:
    """Each entry, plus those after it on its diagonal."""

    def step(below: Array, row: Array) -> tuple[Array, Array]:
        return (row + _shifted(below),) * 2

    return jax.lax.scan(step, jnp.zeros_like(matrix[0]), matrix, reverse=True)[1]


def apply_polynomial(polynomial: np.ndarray, series: Array) -> Array:
    """φ(L) series, with zeros before its start."""
    lagged = (
        polynomial[lag] * jnp.pad(series, (lag, 0))[: len(series)]
        for lag in np.flatnonzero(polynomial).tolist()
    )
    return sum(lagged, start=jnp.zeros_like(series))


def complete_log_density(
    series: Array, autocovariances: Array, start: Array | None, counted: Array | None = None
) -> Array:
    """By Schur's algorithm, in O(K) a step. It runs backwards, and so meets the start last.

    The series ends where `counted` turns from one to zero, which is after its first K entries.
    """
    size = len(autocovariances) - 1
    weights = None if counted is None else counted[size:]

    def step(carry: Any, entry: tuple[Array, Array | None]) -> tuple[Any, Any]:
        # The innovation's covariances with the entries to come, and the generator's other half.
        ahead, behind, predicted = carry
        variance, error = ahead[0], entry[0] - predicted[0]
        predicted, shifted = _shifted(predicted + ahead * (error / variance)), _shifted(behind)
        reflection = shifted[0] / variance
        if entry[1] is None:
            behind = shifted
        else:  # in the padding the series is zero, so this leaves the carry as it began
            behind, reflection = jnp.where(entry[1] > 0, shifted, behind), entry[1] * reflection
        carry = ahead - reflection * behind, behind - reflection * ahead, predicted
        return carry, (variance, error)

    first = autocovariances, autocovariances.at[0].set(0), jnp.zeros_like(autocovariances)
    series = series if counted is None else series * counted
    last, (variances, errors) = jax.lax.scan(step, first, (series[size:], weights), reverse=True)
    terms = jnp.log(variances) + errors**2 / variances
    total = -(terms if weights is None else terms * weights).sum() / 2
    if start is None:
        return total
    ahead, behind, predicted = (x[size - 1 :: -1] for x in last)
    conditional = diagonal_sums(outer(ahead, ahead) - outer(behind, behind)) / ahead[-1]
    errors = series[:size] - predicted
    scaled_errors, log_det = _solve(conditional + start, errors)
    return total - (errors @ scaled_errors + log_det) / 2


@jax.custom_jvp
def _solve(cov: Array, right: Array) -> tuple[Array, Array]:
    """cov⁻¹ right, and log det cov."""
    root = jnp.linalg.cholesky(cov)
    return cho_solve((root, True), right), 2 * jnp.log(diagonal(root)).sum()


@_solve.defjvp
def _solve_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    """A third of the work of differentiating the factorisation."""
    (cov, right), (in_cov, in_right) = primals, tangents
    root = jnp.linalg.cholesky(cov)
    whitener = solve_triangular(root, jnp.eye(len(cov), dtype=cov.dtype), lower=True)
    inverse, solution = whitener.T @ whitener, cho_solve((root, True), right)
    slopes = inverse @ (in_right - in_cov @ solution), (inverse * in_cov).sum()
    return (solution, 2 * jnp.log(diagonal(root)).sum()), slopes


def gappy_log_density(
    series: Array,
    autocovariances: Array,
    start: Array | None,
    polynomial: np.ndarray,
    gaps: Array,
    ring_size: int,
) -> Array:
    """Of φ(L) y, with y integrated out at the steps `gaps`, among which -1 stands for none.

    The series is padded to a ring that changes sign once round, whose covariance the Fourier
    transform makes diagonal. The gaps, the padding and the start are then regressors.
    """
    size, places = len(autocovariances) - 1, np.arange(ring_size)
    twist, is_gap = np.exp(-1j * np.pi * places / ring_size), gaps >= 0
    gaps, units = jnp.maximum(gaps, 0), np.append(places[len(series) :], places[:size])

    def spectrum_of(vector: Array) -> Array:
        return jnp.fft.fft(jnp.pad(vector, (0, ring_size - len(vector))) * twist)

    def sequence_of(spectrum: Any) -> Array:
        return (jnp.fft.ifft(spectrum) * twist.conj()).real

    def at_lags(spectrum: Any, rows: Any, columns: Any) -> Array:
        kernel = sequence_of(spectrum)
        return computed_once(jnp.concatenate([-kernel, kernel]))[
            rows[:, None] - columns + ring_size
        ]

    density = 2 * spectrum_of(autocovariances).real - autocovariances[0]
    gain = np.fft.fft(polynomial, 2 * ring_size)[1::2]
    among_gaps = at_lags(np.abs(gain) ** 2 / density, gaps, gaps)
    among_gaps = jnp.where(outer(is_gap, is_gap), among_gaps, jnp.eye(len(gaps)))
    across = at_lags(gain / density, units, gaps) * is_gap
    gram = jnp.block([[among_gaps, across.T], [across, at_lags(1 / density, units, units)]])
    data = spectrum_of(series)
    projections = jnp.concatenate(
        [
            sequence_of(gain.conj() * data / density)[gaps] * is_gap,
            sequence_of(data / density)[units],
        ]
    )
    weights, penalty = _regress(gram, projections, start)
    # The squares come from explicit residuals, since those of the data would cancel.
    fills = jnp.zeros(ring_size).at[gaps].add(weights[: len(gaps)])
    offsets = jnp.zeros(ring_size).at[units].set(weights[len(gaps) :])
    errors = data - gain * spectrum_of(fills) - spectrum_of(offsets)
    squares = ((errors.real**2 + errors.imag**2) / density).mean()
    return -(squares + jnp.log(density).sum() + penalty) / 2


def _regress(gram: Array, projections: Array, start: Array | None) -> tuple[Array, Array]:
    """The weights, and what integrating them out adds to -2 log L.

    Their prior is flat, but for the last ones, whose covariance `start` need not be definite.
    """
    if start is None:
        return _solve(gram, projections)
    flat = len(gram) - len(start)
    solved, log_det = _solve(
        gram[:flat, :flat], jnp.column_stack([gram[:flat, flat:], projections[:flat]])
    )
    explained = gram[flat:, :flat] @ solved
    system = jnp.eye(len(start)) + (gram[flat:, flat:] - explained[:, :-1]) @ start
    adjoint = jnp.linalg.solve(system, projections[flat:] - explained[:, -1])
    last = start @ adjoint
    weights = jnp.append(solved @ jnp.append(-last, 1), last)
    return weights, log_det + jnp.linalg.slogdet(system)[1] + adjoint @ last
