"""Distributions of data given a path: what all share, and what the linear ones do."""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ssm_ppl.compat.jax import is_concrete
from ssm_ppl.distributions.arguments import (
    Index,
    SequenceDistribution,
    as_array,
    as_float,
    take,
    until_last,
)
from ssm_ppl.distributions.batching import over_batch
from ssm_ppl.distributions.gaussian import singular_argument
from ssm_ppl.distributions.moments import drawn_moments
from ssm_ppl.distributions.switches import Switchable
from ssm_ppl.filtering.chain import Gaussian, at_step
from ssm_ppl.filtering.linalg import eigen_root, matvec
from ssm_ppl.filtering.nonlinear.angles import Angles, nearest_turn
from ssm_ppl.filtering.quadrature import normal_points
from ssm_ppl.filtering.recursion import steps
from ssm_ppl.validation import first_index

LINEAR_AXES = {
    "states": ("time", "state"),
    "loadings": ("channel", "state"),
    "bias": ("channel",),
    "inputs": ("time", "input"),
    "input_weights": ("channel", "input"),
}

# The log density of step t's data given each of several states: (count, K), t -> (count,).
StepDensity = Callable[[Array, Array], Array]


class Cells(NamedTuple):
    """Data as independent cells, each a function of one entry of η[t] = loadings z[t]."""

    loadings: Array  # (..., 1 or T, D, K)
    log_prob: Callable[[Array], Array]  # (..., T, D) -> (..., T, D), zero where unseen
    guess: Array  # an η that suits the data
    concave: bool


def split_gaps(value: Any, filler: Any = 0.0) -> tuple[Array, Array]:
    """The data with its gaps filled, so that no NaN reaches a gradient, and where it is seen."""
    value = as_float(value)
    seen = ~jnp.isnan(value)
    return jnp.where(seen, value, filler), seen


class Emission(Switchable):
    """Data that is independent across steps given `states`. NaN marks a missing cell.

    A subclass lists its `axes`, and gives `step_density` and `sample`. The rest has defaults.
    """

    states: Any
    sees_states: ClassVar[bool] = True  # otherwise it sees only the regimes
    has_lags: ClassVar[bool] = False  # then its steps are not independent given the states
    reads_paths: ClassVar[bool] = False  # whole ones, and perhaps several, through the model
    has_data: ClassVar[bool] = True  # by step and channel, which it can predict
    has_gaussian_noise: ClassVar[bool] = False  # which adds to a function of the states
    # The kind of regression by which EM and Gibbs update its arguments, if there is one.
    regression: ClassVar[Literal["emission", "lagged", "glm"] | None] = None
    angles: Angles = ()  # the channels that are angles in radians
    is_rescaled: ClassVar[bool] = False  # a fixed, increasing map of each cell of its `inner`
    ceiling: Any = None  # at which its values are cut off, if they would have no finite mean

    def difference(self, left: Any, right: Any) -> Any:
        """left - right, with channels last. For an angle it is the shorter way round."""
        return self.wrap(left - right)

    def wrap(self, values: Any) -> Any:
        """The values, with each angle in [-π, π]."""
        return nearest_turn(values, 0, self.angles)

    def step_log_prob(self, value: Any) -> Array:
        """The log density of each step's seen cells."""
        batch = np.broadcast_shapes(self.batch_shape, jnp.shape(value)[:-2])

        def of_sequence(index: Index) -> Array:
            density = self.step_density(index, as_float(take(value, index, 2)))
            states = take(self.array("states"), index, 2)
            return jax.vmap(density)(states[:, None], steps(len(states)))[:, 0]

        return over_batch(of_sequence, batch)

    def step_density(self, index: Index, value: Array) -> StepDensity:
        """The density of `value`, the data of the sequence at `index`, one step at a time."""
        raise NotImplementedError

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        value = as_array(value)
        self.check_data(value)
        total = self.step_log_prob(value).sum(-1)
        return jnp.broadcast_to(total, np.broadcast_shapes(total.shape, self.batch_shape))

    def is_loaded_by(self, dynamics: Any) -> bool:
        """Whether its loadings are those that the components of the dynamics came with."""
        own = dynamics.separating_loadings
        return own is not None and getattr(self, "loadings", None) is own

    def behaviour(self, value: Any) -> Any:
        is_singular = singular_argument(self.inner)
        return self.inner.mean if is_singular else self.step_log_prob(value)

    def signature(self, states: Array, value: Any) -> list[Array]:
        """Arrays by which a saved fit knows this emission again. Old files hold them: keep them."""
        given = self.with_states(states)
        return [given.response(value), given.step_log_prob(value)]

    def response(self, value: Any) -> Array:
        """What its states lead to, with no random numbers in it. Old files hold this too."""
        return self.mean if self.has_moments else self.step_log_prob(value)

    def with_states(self, states: Any) -> "Emission":
        return self.replace(states=states)

    def given_paths(self, paths: Mapping[str, Any], owner: str) -> "Emission":
        """At the values of all paths, by name. It belongs to the path `owner`."""
        return self.with_states(paths[owner])

    @property
    def steps(self) -> slice:
        """Those that it says something of."""
        return slice(None)

    def lay_out(self, cells: Any) -> Any:
        """A value of its site, by (..., time, channel)."""
        return cells

    def probabilities(self, value: Any) -> tuple[Array, Array] | None:
        """P(Y < y) and P(Y = y) for each cell, if they have closed forms."""
        return None

    @property
    def is_gaussian(self) -> bool:
        """Given the states and the regime. Otherwise its residuals come from quantiles."""
        return self.has_gaussian_noise

    @property
    def has_correlated_noise(self) -> bool:
        return self.has_gaussian_noise and self.event_shape[1] > 1 and "noise_cov" in self.given()

    def check_data(self, value: Any) -> None:
        if jnp.shape(value)[-2:] != self.event_shape:
            hint = ". Give one series a channel axis: y[:, None]" if jnp.ndim(value) == 1 else ""
            raise self.error(
                "the data must have shape (..., time={}, channel={})".format(*self.event_shape)
                + f", but has shape {jnp.shape(value)}{hint}"
            )
        if isinstance(value, np.ma.MaskedArray):
            raise self.error("the data is a masked array. Pass y.filled(np.nan), or use ssm.fit")
        if is_concrete(value) and np.isinf(value).any():
            raise self.error(
                f"the data holds inf at {first_index(np.isinf(value))}. Mark a missing cell with "
                "NaN"
            )
        if is_concrete(value):
            require_inputs(self, until_last(~np.isnan(value).all(-1)))

    @property
    def has_moments(self) -> bool:
        """Whether `mean` and `variance` have closed forms. Otherwise they come from draws."""
        return type(self).mean is not Emission.mean

    @property
    def mean(self) -> Array:
        return drawn_moments(self.sample)[0]

    @property
    def variance(self) -> Array:
        return drawn_moments(self.sample)[1]

    def covariance(self, state_cov: Array) -> Array | None:
        """Between each step's channels, given that of its states, if it has a closed form."""
        return None

    def moments_given(self, states: Array) -> tuple[Array, Array]:
        """The mean and variance of each cell, for known states."""
        given = self.with_states(states)
        return given.mean, given.variance

    def moments(self, states: Gaussian) -> tuple[Array, Array]:
        """The mean and variance of each cell, for Gaussian states at each step."""
        roots = eigen_root(states.cov)

        def add(sums: tuple[Array, Array], point: Array) -> tuple[tuple[Array, Array], None]:
            mean, variance = self.moments_given(states.mean + matvec(roots, point))
            mean = nearest_turn(mean, center, self.angles)
            return (sums[0] + mean - center, sums[1] + (mean - center) ** 2 + variance), None

        center = self.with_states(states.mean).mean
        points = as_float(normal_points(roots.shape[-1]))
        (first, second), _ = jax.lax.scan(add, (0 * center, 0 * center), points)
        shift = first / len(points)
        return self.wrap(center + shift), second / len(points) - shift**2


def require_inputs(distribution: SequenceDistribution, needed: np.ndarray) -> None:
    """Refuse NaN inputs at the steps marked in `needed`, shaped (..., time)."""
    inputs = getattr(distribution, "inputs", None)
    if inputs is not None and is_concrete(inputs):
        bad = np.isnan(inputs) & needed[..., None]
        if bad.any():
            raise distribution.error(
                f"inputs holds NaN at {first_index(bad)}. Inputs may be NaN only after a trial's "
                "last observed row: fill the gap in"
            )


class LinearEmission(Emission):
    """An emission that sees the path through η[t] = C z[t] + D u[t] + d."""

    can_switch = is_linear = True

    def __init__(self, arguments: dict[str, Any]) -> None:
        arguments["inputs"] = self.prepare_inputs(arguments["input_weights"], arguments["inputs"])
        super().__init__(arguments, {}, "channel")

    def predictor(self) -> Array:
        return self.apply("loadings", self.array("states")) + self.offsets()

    def predictor_moments(self, states: Gaussian) -> tuple[Array, Array]:
        C = self.array("loadings")
        if self.varies("loadings"):
            variance = ((C @ states.cov) * C).sum(-1)
        else:
            variance = jnp.einsum(
                "...tjk,...ijk->...ti", states.cov, C[..., None] * C[..., None, :]
            )
        return self.with_states(states.mean).predictor(), jnp.maximum(variance, 0)

    def step_function(self) -> Callable[[Array, Array], Array]:
        """The predictor of one sequence, as a function of the state and the step."""
        C, d = self.array("loadings"), self.sequence_offsets()
        return lambda state, t: matvec(at_step(C, t), state) + at_step(d, t, 1)

    def cells(self, value: Any) -> Cells:
        raise NotImplementedError

    def cell_moments(self, mean: Array, variance: Array) -> tuple[Array, Array] | None:
        """Each cell's mean and variance from those of a Gaussian predictor, if they are known."""
        return None

    def state_loadings(self, states: Array) -> Array:
        """Loadings on the state at one step that stand for the emission, along these states."""
        return self.array("loadings")

    def working_data(self, value: np.ndarray) -> np.ndarray:
        """The data on the scale of the predictor, roughly, for starting values."""
        return value

    def bias_correction(self, value: np.ndarray, fitted: np.ndarray) -> Any:
        """What to add to a predictor that least squares fitted to the `working_data`."""
        return 0.0
