"""Levels and trends."""

from typing import Any

import numpy as np
from numpyro.distributions import Beta, constraints

from ssm_ppl.components.arrays import stack
from ssm_ppl.components.base import Block, Component, Setting, picklable

# The standard deviation of a first level, in those of the data, and of a first slope.
FIRST_LEVEL, FIRST_SLOPE = 5.0, 1.0
# The prior means of a trend's sds, beside the data's steps and slopes. Forecasts are better where
# the level is quick to move and the slope is slow.
LEVEL_SHARE, SLOPE_SHARE = 1.5, 0.04
DAMPING = 28.0, 1.5


@picklable
def level(sd: Any = None, *, initial_sd: Any = None, name: str = "level") -> Component:
    """A random walk, level[t] = level[t-1] + N(0, sd²). An sd of 0 makes it an intercept.

    `initial_sd` is the prior sd of the first level, about the data's mean.

    Example:
        >>> slow = c.level(sd=dist.HalfNormal(0.1))
    """

    def build(setting: Setting) -> Block:
        noise = stack(setting.sd("sd", sd)) ** 2
        first = stack(setting.initial_sd(initial_sd, FIRST_LEVEL * setting.scales.size)) ** 2
        return Block(np.eye(1), np.ones(1), noise, first, constant=np.ones(1), labels=("",))

    return Component(name, build)


@picklable
def trend(
    level_sd: Any = None,
    slope_sd: Any = None,
    damped: bool = False,
    damping: Any = None,
    *,
    initial_sd: Any = None,
    name: str = "trend",
) -> Component:
    """A local linear trend. An sd of 0 fixes that part's course.

    level[t] = level[t-1] + slope[t-1] + N(0, level_sd²)
    slope[t] = damping · slope[t-1] + N(0, slope_sd²), with a damping of 1 unless `damped`

    `initial_sd` is the prior sd of the first level, about the data's mean.

    Example:
        >>> smooth = c.trend(level_sd=0)  # an integrated random walk
    """
    if damping is not None and not damped:
        raise ValueError("damping applies only to a damped trend. Set damped=True too.")

    def build(setting: Setting) -> Block:
        scales, kept = setting.scales, 1.0
        noise = stack(
            setting.sd("level_sd", level_sd, LEVEL_SHARE * scales.step),
            setting.sd("slope_sd", slope_sd, SLOPE_SHARE * scales.slope),
        )
        if damped:
            kept = setting.parameter(
                "damping", damping, Beta(*DAMPING), start=0.9, support=constraints.unit_interval
            )
        first = setting.initial_sd(initial_sd, FIRST_LEVEL * scales.size)
        return Block(
            transition=stack(np.array([1.0, 0.0]), stack(1.0, kept)),
            loadings=np.array([1.0, 0.0]),
            noise_var=noise**2,
            initial_var=stack(first, FIRST_SLOPE * scales.slope) ** 2,
            constant=np.array([1.0, 0.0]),
            labels=("level", "slope"),
        )

    return Component(name, build)
