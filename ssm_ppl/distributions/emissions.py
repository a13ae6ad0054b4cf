"""Distributions of data given a path: what all share, and those with Gaussian noise."""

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
    Shape,
    as_array,
    as_float,
    take,
    until_last,
)
from ssm_ppl.distributions.batching import over_batch
from ssm_ppl.distributions.functions import output_size
from ssm_ppl.distributions.gaussian import (
    draw_noise,
    inverse_root,
    noise_log_prob,
    require_density,
    singular_argument,
)
from ssm_ppl.distributions.moments import drawn_moments
from ssm_ppl.distributions.switches import Switchable
from ssm_ppl.filtering.chain import Gaussian, at_step
from ssm_ppl.filtering.linalg import diagonal, eigen_root, matvec
from ssm_ppl.filtering.linear.observations import LOG_2PI, fill_gaps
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
_NOISE_AXES = {"noise_cov": ("channel", "channel"), "noise_var": ("channel",)}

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


class GaussianNoiseEmission(Emission):
    """y[t] = h(z[t], t) + N(0, R)."""

    has_gaussian_noise = True

    def signature(self, states: Array, value: Any) -> list[Array]:
        given = self.with_states(states)
        return [given.mean, given.variance]

    def step_function(self) -> Callable[[Array, Array], Array]:
        """h, for one sequence."""
        raise NotImplementedError

    @property
    def variance(self) -> Array:
        noise = self.timed(self.noise_name)
        variance = noise if self.noise_name == "noise_var" else diagonal(noise)
        return jnp.broadcast_to(variance, self.shape())

    def sample(self, key: Any, sample_shape: Shape = ()) -> Array:
        return self.wrap(self.mean + draw_noise(key, self, self.shape(sample_shape)))

    def step_log_prob(self, value: Any) -> Array:
        require_density(self)
        filled, seen = split_gaps(value)
        complete = is_concrete(value) and not np.isnan(value).any()
        noise, is_diagonal = self.timed(self.noise_name), self.noise_name == "noise_var"
        errors = self.difference(filled, self.mean)
        return noise_log_prob(errors, noise, is_diagonal, None if complete else seen)

    def step_density(self, index: Index, value: Array) -> StepDensity:
        require_density(self)
        own, (filled, seen) = self.sequence(index), split_gaps(value)
        h, noise = jax.vmap(own.step_function(), (0, None)), own.array(own.noise_name)
        is_diagonal = own.noise_name == "noise_var"

        def density(states: Array, t: Array) -> Array:
            errors = self.difference(filled[t], h(states, t))
            return noise_log_prob(errors, at_step(noise, t, 2 - is_diagonal), is_diagonal, seen[t])

        return density


class GaussianEmission(LinearEmission, GaussianNoiseEmission):
    """y[t] = C z[t] + D u[t] + d + N(0, R). NaN marks a missing cell.

    Leading axes are batch axes. An argument varies in time only if wrapped in `per_step`.

    Args:
        states: The value of the path site, shaped (time, state).
        loadings: C, shaped (channel, state).
        noise_cov: R as a matrix, which may be singular.
        noise_var: R as a positive scalar or diagonal, which keeps the cost linear in the channels.
            Give this or `noise_cov`.
        bias: d.
        input_weights: D, shaped (channel, input).
        inputs: u, shaped (time, input).

    Example:
        >>> two_sensors = ssm.GaussianEmission(z, np.ones((2, 1)), noise_var=np.array([0.1, 1.0]))
        >>> numpyro.sample("y", two_sensors).shape
        (50, 2)
    """

    axes: ClassVar = {**LINEAR_AXES, **_NOISE_AXES}
    pytree_data_fields = tuple(axes)
    regression = "emission"

    def __init__(
        self,
        states: Any,
        loadings: Any,
        *,
        noise_cov: Any = None,
        noise_var: Any = None,
        bias: Any = None,
        input_weights: Any = None,
        inputs: Any = None,
    ) -> None:
        self.require_one_noise(noise_cov, noise_var)
        values = (states, loadings, bias, inputs, input_weights, noise_cov, noise_var)
        super().__init__(dict(zip(self.axes, values, strict=True)))
        variances = self.raw("noise_var")
        if variances is not None and is_concrete(variances) and np.any(np.asarray(variances) == 0):
            raise self.error(
                "noise_var must be positive, but holds 0. Use noise_cov for exact data"
            )

    @property
    def mean(self) -> Array:
        return jnp.broadcast_to(self.predictor(), self.shape())

    def moments(self, states: Gaussian) -> tuple[Array, Array]:
        return self.cell_moments(*self.predictor_moments(states))

    def cell_moments(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        return mean, variance + self.variance

    def covariance(self, state_cov: Array) -> Array:
        C, noise = self.timed("loadings"), self.noise_matrix()
        noise = noise if self.varies(self.noise_name) else noise[..., None, :, :]
        return C @ state_cov @ C.mT + noise

    def behaviour(self, value: Any) -> Any:
        return None

    def cells(self, value: Any) -> Cells:
        require_density(self)
        filled, seen = split_gaps(value)
        centered = jnp.where(seen, filled - self.offsets(), 0)
        C, noise = self.timed("loadings"), self.timed(self.noise_name)
        if self.noise_name == "noise_var":
            scale = jax.lax.rsqrt(noise)
            C, whitened = C * scale[..., None], centered * scale
        else:
            whitener = inverse_root(fill_gaps(noise, seen))
            C, whitened, scale = whitener @ C, matvec(whitener, centered), diagonal(whitener)

        def log_prob(predictor: Array) -> Array:
            return jnp.where(seen, jnp.log(scale) - ((whitened - predictor) ** 2 + LOG_2PI) / 2, 0)

        return Cells(C, log_prob, whitened, concave=True)


class NonlinearEmission(GaussianNoiseEmission):
    """y[t] = emission_fn(z[t], t) + N(0, R). NaN marks a missing cell.

    `emission_fn` takes one state vector and its step, and may close over the model's sites.
    `angles` marks the channels that are angles in radians, by their indices or by one boolean per
    channel: their errors go the shorter way round, and their means and draws lie in [-π, π]. The
    other arguments are those of `GaussianEmission`.

    Example:
        >>> sine = ssm.NonlinearEmission(z, lambda state, t: jnp.sin(state), noise_var=0.05)
    """

    axes: ClassVar = {"states": ("time", "state"), **_NOISE_AXES}
    pytree_data_fields = tuple(axes)
    pytree_aux_fields = ("emission_fn", "angles")
    has_function = True

    def __init__(
        self,
        states: Any,
        emission_fn: Callable[[Array, Array], Array],
        *,
        noise_cov: Any = None,
        noise_var: Any = None,
        angles: Any = None,
    ) -> None:
        self.require_one_noise(noise_cov, noise_var)
        self.emission_fn = emission_fn
        shape = jnp.shape(as_array(states))
        sizes = {"channel": output_size(emission_fn, "emission_fn", shape[-1])} if shape[1:] else {}
        arguments = {"states": states, "noise_cov": noise_cov, "noise_var": noise_var}
        super().__init__(arguments, sizes, "channel")
        self.angles = () if angles is None else self._read_angles(angles)

    def _read_angles(self, angles: Any) -> Angles:
        count = self.event_shape[1]
        if not all(map(is_concrete, jax.tree.leaves(angles))):
            raise self.error("angles must be known before the model is compiled. Pass a list")
        try:
            given = np.atleast_1d(angles)
            chosen = np.arange(count)[given] if given.size else given
        except (IndexError, ValueError):
            chosen = None
        if chosen is None or given.ndim > 1 or len(set(chosen)) < len(chosen):
            raise self.error(
                f"angles must hold distinct channel indices below {count}, or one boolean for each "
                f"channel, but is {angles!r}"
            )
        return tuple(sorted(chosen.tolist()))

    def step_function(self) -> Callable[[Array, Array], Array]:
        return lambda state, t: as_float(self.emission_fn(state, t))

    def captured(self) -> Any:
        return self.emission_fn(jnp.zeros(self.states.shape[-1]), jnp.int32(0))

    def check_data(self, value: Any) -> None:
        if jnp.ndim(value) > 1 and jnp.shape(value)[-1] != self.event_shape[1]:
            output_size(self.emission_fn, "emission_fn", self.states.shape[-1], value.shape[-1])
        super().check_data(value)

    @property
    def mean(self) -> Array:
        h = jnp.vectorize(self.step_function(), signature="(k),()->(d)")
        mean = h(self.array("states"), steps(self.event_shape[0]))
        return jnp.broadcast_to(self.wrap(mean), self.shape())
