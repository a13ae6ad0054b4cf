"""What the components' default priors take from the training data, for each channel."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ssm_ppl.components.arrays import library
from ssm_ppl.priors import from_data
from ssm_ppl.priors.scales import column_means, column_scales

# Slopes are measured over the longest season, or else over this many steps.
SLOPE_STEPS = 6
# A scale is never below this share of the data's spread, and needs this many differences.
LEAST_SHARE, FEWEST_DIFFERENCES = 1e-5, 4
# A pattern has at least this share of the variance by chance in the mean of at most so many cycles.
LEAST_PATTERN, MOST_CYCLES = 0.2, 8


class Scales(NamedTuple):
    """Each is shaped (channel,)."""

    center: Any  # the mean
    size: Any  # the standard deviation
    step: Any  # the size of a step's change, net of the seasons and the inputs
    slope: Any  # the size of a longer change, per step


def measure(y: Any, inputs: Any, periods: Sequence[float], least: float) -> tuple[Scales, Any]:
    """The scales, none below `least`, and rough weights of the inputs."""

    def compute() -> Any:
        xp, size = library(y, inputs), column_scales(y)
        lags = [lag for lag in sorted({round(x) for x in periods}) if lag + 1 < y.shape[-2]]
        step, weights = _residual_size(y, inputs, [1], size)
        for lag in lags:
            other, other_weights = _residual_size(y, inputs, [1, lag], np.inf)
            weights = xp.where((other < step * 2**0.5)[:, None], other_weights, weights)
            step = xp.minimum(step, other / 2**0.5)
        step = xp.maximum(step, xp.maximum(LEAST_SHARE * size, least))
        span = round(max(periods, default=SLOPE_STEPS))
        slope = _residual_size(y, inputs, [span], span * step)[0] / span
        scales = column_means(y), xp.maximum(size, 10 * least), step, xp.maximum(slope, step / span)
        return xp.concatenate([xp.stack(scales), weights.T])

    found = from_data("component_scales", compute)
    count = len(Scales._fields)
    return Scales(*(found[i] for i in range(count))), found[count:].T


def pattern_size(y: Any, period: int, wide: Any) -> Any:
    """The sd of the seasonal pattern, net of what chance alone would give; `wide` if unknown."""
    xp, changes = library(y), differenced(y.reshape(-1, *y.shape[-2:]), [1])
    changes = xp.pad(
        changes, ((0, 0), (0, period - changes.shape[1] % period), (0, 0)), constant_values=np.nan
    )
    # Shaped (trial, cycle, phase, channel).
    changes = changes.reshape(len(changes), -1, period, y.shape[-1])
    counts = (~xp.isnan(changes)).sum(1, keepdims=True)
    means = xp.nansum(changes, 1, keepdims=True) / xp.maximum(counts, 1)

    def variance(steps: Any) -> Any:
        return xp.cumsum(steps - steps.mean(2, keepdims=True), 2).var(2, ddof=1).sum(1)

    cycles = xp.maximum(counts.mean((1, 2)), 2)
    between = variance(xp.nan_to_num(changes - means)) / (cycles - 1)
    # The first cycle may differ from the mean, however many there are.
    least = LEAST_PATTERN * between / xp.minimum(cycles, MOST_CYCLES)
    found = xp.maximum(variance(means) - between / cycles, least)
    is_known = (counts.min((1, 2)) > 0) & (counts.mean((1, 2)) >= 2) & (found > 0)
    return xp.sqrt(xp.where(is_known, found, wide**2).mean(0))


def differenced(series: Any, lags: Sequence[int]) -> Any:
    for lag in lags:
        series = series[..., lag:, :] - series[..., :-lag, :]
    return series


def _residual_size(y: Any, inputs: Any, lags: Sequence[int], fallback: Any) -> tuple[Any, Any]:
    """Of a ridge regression between the differences; and its weights, shaped (channel, input)."""
    xp, targets = library(y, inputs), differenced(y, lags).reshape(-1, y.shape[-1]).T
    seen = ~xp.isnan(targets)
    errors, counts = xp.where(seen, targets, 0), seen.sum(1)
    weights, freedom = np.zeros((len(targets), 0)), counts
    if inputs is not None:
        width = inputs.shape[-1]
        x = differenced(xp.broadcast_to(inputs, (*y.shape[:-1], width)), lags).reshape(-1, width)
        x = xp.where(seen[..., None], xp.nan_to_num(x), 0)
        gram = xp.swapaxes(x, 1, 2) @ x
        sizes = xp.diagonal(gram, axis1=1, axis2=2)
        ridge = xp.where(counts > 2 * width, 1e-6, 0.3)[:, None] * xp.where(sizes > 0, sizes, 1)
        inverse = xp.linalg.inv(gram + ridge[..., None] * np.eye(width))
        weights = xp.einsum("dij,dtj,dt->di", inverse, x, errors)
        errors = errors - xp.einsum("dti,di->dt", x, weights)
        freedom = counts - (inverse * gram).sum((1, 2))
    size = xp.sqrt((errors**2).sum(1) / xp.maximum(freedom, 1))
    return xp.where((counts >= FEWEST_DIFFERENCES) & (size > 0), size, fallback), weights
