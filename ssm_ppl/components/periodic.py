"""Seasons and cycles."""

from numbers import Real
from typing import Any

import numpy as np
from numpyro.distributions import Beta, LogUniform, constraints

from ssm_ppl.components.arrays import block_diagonal, library, stack
from ssm_ppl.components.base import Block, Component, Setting, picklable
from ssm_ppl.components.scales import pattern_size
from ssm_ppl.limits import require_size
from ssm_ppl.priors import from_data
from ssm_ppl.priors.scales import column_means
from ssm_ppl.validation import require_count

# The standard deviation of a first seasonal effect, in those of the data.
FIRST_EFFECT = 2.0
# Where the data's own pattern sets that, it is at least this share of the data's steps.
LEAST_EFFECT = 0.05
# The prior mean of a season's sd, as a share of the data's steps.
SEASON_SHARE = 0.1
CYCLE_DAMPING = 8.0, 2.0


@picklable
def seasonal(
    period: float,
    harmonics: int | None = None,
    sd: Any = None,
    *,
    initial_sd: Any = None,
    name: str = "seasonal",
) -> Component:
    """A pattern that repeats every `period` steps, and drifts by shocks of size `sd`.

    In the dummy form, any `period` effects in a row sum to one shock. With `harmonics`, it is a sum
    of that many sinusoids, whose states each get a shock; the period may then be fractional.
    `initial_sd` is the prior sd of each first effect, or of each first sinusoid.

    Example:
        >>> week, year = c.seasonal(7), c.seasonal(365.25, harmonics=3, name="year")
    """
    if not (isinstance(period, Real) and 2 <= float(period) < np.inf):
        raise ValueError(
            f"period must be a number of steps, at least 2, but is {period!r}. Monthly data has "
            "12; for data with no season, leave the component out."
        )
    if harmonics is not None:
        require_count("harmonics", harmonics)
        if 2 * harmonics > period:
            raise ValueError(
                f"harmonics must be at most {int(period // 2)} for a period of {period:g}, but is "
                f"{harmonics}. Lower it."
            )
    elif period % 1:
        raise ValueError(
            f"The dummy form needs a whole period, but period is {period:g}. Set harmonics, such "
            f"as harmonics={min(int(period // 2), 4)}."
        )
    if harmonics is None:
        size = int(period) - 1
        require_size(
            size,
            f"seasonal({period:g}) in dummy form has {{}} states",
            f"Use a few sinusoids instead: seasonal({period:g}, harmonics=10).",
        )
        transition = np.vstack([-np.ones(size), np.eye(size - 1, size)])
        loadings = shocked = np.eye(size)[0]
    else:
        require_size(
            2 * int(harmonics),
            f"harmonics={harmonics} makes {{}} states",
            "Lower it: a few dozen draw even a sharp pattern.",
        )
        turns = [_rotation(2 * np.pi * (j + 1) / period) for j in range(harmonics)]
        # At the frequency π the second state would never show.
        size = 2 * harmonics - (2 * harmonics == period)
        transition = block_diagonal(turns)[:size, :size]
        loadings, shocked = 1.0 - np.arange(size) % 2, np.ones(size)

    def build(setting: Setting) -> Block:
        noise = setting.sd("sd", sd, SEASON_SHARE * setting.scales.step / (harmonics or 1))
        first = wide = FIRST_EFFECT * setting.scales.size
        is_fixed = isinstance(sd, int | float) and sd == 0
        if harmonics is None and initial_sd is None and not is_fixed:
            # With a state for each phase, a wide start would take noise for a season. One that is
            # held fixed is a set of regression effects, whose shrinkage would bias the others.
            first = from_data(
                f"{name}_size", lambda: pattern_size(_unexplained(setting), size + 1, wide)
            )
            first = library(first, wide).maximum(first, LEAST_EFFECT * setting.scales.step)
        first = setting.initial_sd(initial_sd, first)[:, None] ** 2 * np.ones(size)
        return Block(transition, loadings, noise[..., None] ** 2 * shocked, first)

    return Component(name, build, float(period))


def _unexplained(setting: Setting) -> Any:
    return (
        setting.y
        if setting.inputs is None
        else setting.y - setting.inputs @ setting.rough_weights.T
    )


@picklable
def cycle(
    period: Any = None, damping: Any = None, sd: Any = None, *, name: str = "cycle"
) -> Component:
    """Two states that turn by 2π / period, shrink by `damping`, and each get a shock of size `sd`.

    The default prior of the period is log-uniform from 2 steps to the length of the data.

    Example:
        >>> solar = c.cycle(period=dist.Uniform(8, 14))
    """

    def build(setting: Setting) -> Block:
        found = from_data(f"{name}_periods", lambda: _periods(setting))
        length = setting.parameter(
            "period",
            period,
            lambda own: LogUniform(2.0, own(found[0])),
            start=found[1],
            support=constraints.greater_than(2.0),
        )
        kept = setting.parameter(
            "damping", damping, Beta(*CYCLE_DAMPING), start=0.9, support=constraints.unit_interval
        )
        noise = setting.sd("sd", sd) ** 2
        # This is the stationary variance, but for a cycle so little damped that it has none.
        wide, leak = (FIRST_EFFECT * setting.scales.size) ** 2, 1 - kept**2
        xp = library(noise, leak, wide)
        first = xp.where(leak > 0, noise / xp.where(leak > 0, leak, 1), wide)
        transition = kept[..., None, None] * _rotation(2 * np.pi / length)
        return Block(transition, np.array([1.0, 0.0]), stack(noise, noise), stack(first, first))

    return Component(name, build)


def _rotation(angle: Any) -> Any:
    xp = library(angle)
    cos, sin = xp.cos(angle), xp.sin(angle)
    return stack(stack(cos, -sin), stack(sin, cos))


def _periods(setting: Setting) -> Any:
    """For each channel the longest period allowed, and the peak of its changes' periodogram."""
    y, xp = setting.y, library(setting.y)
    y = y.reshape(-1, *y.shape[-2:])
    longest = xp.maximum(
        xp.where(xp.isnan(y), 0, np.arange(y.shape[1])[:, None] + 1).max((0, 1)), 8
    )
    y = y[:, : longest.max()] if xp is np else y  # so that empty rows at the end change nothing
    changes = xp.diff(y, axis=1, prepend=np.nan)
    changes = xp.nan_to_num(changes - column_means(changes))
    size = 4 * max(y.shape[1], 8)
    power = (xp.abs(xp.fft.rfft(changes, size, axis=1)[:, 1:]) ** 2).sum(0)
    periods = size / np.arange(1, len(power) + 1)[:, None]
    allowed = (periods > 2.2) & (periods < longest / 3)
    for season in setting.periods:
        turns = season / periods
        allowed &= (np.abs(turns - turns.round()) * longest > 2 * season) | (turns < 0.5)
    # Differencing weighs the power by 1 / period², of which this undoes half.
    peak = xp.asarray(periods[:, 0])[xp.argmax(xp.where(allowed, power * periods, -1), axis=0)]
    return xp.stack([1.0 * longest, xp.minimum(peak, longest / 3)])
