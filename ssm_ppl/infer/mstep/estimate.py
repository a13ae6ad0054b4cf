"""What an engine carries from one M-step to the next, and what it extracts from a posterior."""

from enum import Enum
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ssm_ppl.infer.mstep.noise import InverseWishart, as_value
from ssm_ppl.infer.mstep.plan import Noise
from ssm_ppl.infer.randomness import Randomness
from ssm_ppl.program.model_trace import Values


class Extraction(Enum):
    MODE = "EM"
    MOMENTS = "VBEM"
    DRAW = "BlockedGibbs"


class Estimate(NamedTuple):
    """Site values, and under VBEM the factors of q that they stand for.

    There, a noise site's value is its harmonic mean, and any other value is its mean.
    """

    values: Values
    # By site: a block's covariance (under its first site), an `InverseWishart`, or the two
    # parameters of a gamma or a beta distribution.
    factors: dict[str, Any]
    inclusion: Values  # the running average of each indicator's probability

    def with_values(self, values: Values, factors: dict[str, Any] | None = None) -> "Estimate":
        return self._replace(values=self.values | values, factors=self.factors | (factors or {}))


def extract_noise(
    estimate: Estimate, block: Noise, belief: InverseWishart, how: Extraction, random: Randomness
) -> Estimate:
    if how is Extraction.DRAW:
        return estimate.with_values({block.site: as_value(block, belief.draw(random))})
    if how is Extraction.MOMENTS and not block.flat:
        return estimate.with_values(
            {block.site: as_value(block, belief.harmonic_mean())}, {block.site: belief}
        )
    # Without a prior or any data there is no mode, and the value stays.
    informed = as_value(block, belief.dof + belief.size + 1 > 0)
    mode = jnp.where(informed, as_value(block, belief.mode()), estimate.values[block.site])
    return estimate.with_values({block.site: mode})


def extract_precision(
    estimate: Estimate, site: str, belief: tuple[Array, Array], how: Extraction, random: Randomness
) -> Estimate:
    """EM takes the mean too: that is the E-step of a precision that is integrated out."""
    value = random.gamma(*belief) if how is Extraction.DRAW else belief[0] / belief[1]
    return estimate.with_values(
        {site: value}, {site: belief} if how is Extraction.MOMENTS else None
    )


def extract_rate(
    estimate: Estimate, site: str, belief: tuple[Array, Array], how: Extraction, random: Randomness
) -> Estimate:
    value = random.beta(*belief) if how is Extraction.DRAW else belief[0] / (belief[0] + belief[1])
    value = jnp.clip(value, jnp.finfo(value.dtype).eps, 1 - jnp.finfo(value.dtype).eps)
    return estimate.with_values(
        {site: value}, {site: belief} if how is Extraction.MOMENTS else None
    )
