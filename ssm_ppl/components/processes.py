"""Gaussian processes."""

from typing import Any

import numpy as np
from numpyro.distributions import LogNormal, constraints

from ssm_ppl.components.arrays import library
from ssm_ppl.components.base import Block, Component, Setting, picklable
from ssm_ppl.distributions.arguments import per_step
from ssm_ppl.filtering.linear import matern as kernel
from ssm_ppl.priors import from_data
from ssm_ppl.validation import require_choice

# A length scale's default prior spans this many of its sds, from one gap to the whole of the data.
PRIOR_SPAN = 4.0


@picklable
def matern(
    order: float = 1.5, length_scale: Any = None, sd: Any = None, *, name: str = "matern"
) -> Component:
    """A Gaussian process of mean zero, with a Matérn kernel of order 0.5, 1.5 or 2.5.

    `length_scale` is in steps; or in the units of the times, where those are uneven or repeat.
    `sd` is that of the process. Its states are its value and derivatives, scaled to that size.

    Example:
        >>> smooth = ssm.zoo.structural(c.level(sd=0), c.matern(order=2.5))
    """
    require_choice("order", order, kernel.ORDERS)
    size = kernel.num_states(order)

    def build(setting: Setting) -> Block:
        gaps = setting.gaps
        shortest, longest = from_data(f"{name}_lengths", lambda: _log_lengths(setting))
        length = setting.parameter(
            "length_scale",
            length_scale,
            LogNormal((shortest + longest) / 2, (longest - shortest) / PRIOR_SPAN),
            start=library(shortest).exp((shortest + longest) / 2),
            support=constraints.positive,
        )
        variance = setting.sd("sd", sd, setting.scales.size)[..., None, None] ** 2
        if gaps is None:
            transition, noise = kernel.step(order, 1 / length)
            noise = variance * noise
        else:  # by channel, and then by time
            moves, noise = kernel.step(order, gaps[..., None, :] / length[..., None])
            transition, noise = per_step(moves), per_step(variance[..., None] * noise)
        return Block(
            transition,
            np.eye(size)[0],
            None,
            initial_cov=variance * kernel.stationary_cov(order),
            diffuse=False,
            labels=("", "slope", "curvature")[:size],
            noise_cov=noise,
        )

    return Component(name, build, takes_times=True)


def _log_lengths(setting: Setting) -> np.ndarray:
    """Of a typical gap, and of the data from its first value to its last."""
    seen: Any = ~np.isnan(np.asarray(setting.y)).all(-1)
    gaps = np.ones(seen.shape) if setting.gaps is None else np.asarray(setting.gaps)
    gaps, seen = (np.broadcast_to(x, seen.shape).reshape(-1, seen.shape[-1]) for x in (gaps, seen))
    times = [own.cumsum()[marks] for own, marks in zip(gaps, seen | ~seen.any(), strict=True)]
    steps = np.concatenate([np.diff(x) for x in times])
    shortest = np.median(steps[steps > 0]) if (steps > 0).any() else 1.0
    return np.log([shortest, max(10 * shortest, *(np.ptp(x) for x in times if len(x)))])
