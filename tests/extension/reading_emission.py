"""An emission from outside the package. It is Gaussian, so that the Kalman filter can check it."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax.scipy.stats import norm

from ssm_ppl.distributions.emissions import Emission, split_gaps


class ReadingEmission(Emission):
    """y[t] ~ N(Σ z[t], scale²), with a scale for each channel."""

    axes: ClassVar = {"states": ("time", "state"), "scale": ("channel",)}
    pytree_data_fields = tuple(axes)

    def __init__(self, states, scale):
        super().__init__({"states": states, "scale": scale}, {}, "channel")

    def step_density(self, index, value):
        scale, (filled, seen) = self.sequence(index).array("scale"), split_gaps(value)

        def density(states, t):
            cells = norm.logpdf(filled[t], states.sum(-1, keepdims=True), scale)
            return jnp.where(seen[t], cells, 0).sum(-1)

        return density

    def sample(self, key, sample_shape=()):
        noise = self.array("scale") * jax.random.normal(key, self.shape(sample_shape))
        return self.array("states").sum(-1, keepdims=True) + noise
