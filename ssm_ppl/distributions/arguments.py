"""How the arguments of dynamics and emissions are shaped, checked and sliced."""

import copy
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution, constraints

from ssm_ppl.compat.jax import is_concrete
from ssm_ppl.filtering.linalg import diagonal_matrix
from ssm_ppl.validation import first_index

Shape = tuple[int, ...]
Index = tuple[Array, ...]

# Non-negative vectors, whose last axis may have length one.
SCALES = ("noise_var", "initial_var", "diffusion_var", "exposure")


class PerStep(NamedTuple):
    values: Any


class ByRegime(NamedTuple):
    regimes: Any
    values: Any
    timed: bool = False  # the values have a time axis, just before that of the regimes


def per_step(values: Any) -> Any:
    """Mark an argument as varying in time. Its time axis comes just before its own axes.

    In `per_step(by_regime(s, values))` the values are shaped (time, regime, ...).

    Example:
        >>> known_variances = ssm.per_step(np.linspace(1, 2, 50)[:, None])  # (time, channel)
        >>> emission = ssm.GaussianEmission(z, np.eye(1), noise_var=known_variances)
    """
    if isinstance(values, ByRegime):
        return values._replace(timed=True)
    return values if isinstance(values, PerStep) else PerStep(as_array(values))


def as_array(value: Any) -> Any:
    """Arrays pass through untouched, so that engines can recognise a site's value by identity."""
    if value is None or isinstance(value, PerStep | ByRegime | Array | np.ndarray | float | int):
        return value
    if isinstance(value, list | tuple) and not all(map(is_concrete, jax.tree.leaves(value))):
        return jnp.asarray(value)
    return np.asarray(value, dtype=float)


def as_float(value: Any) -> Array:
    """The value in JAX's current precision."""
    return jnp.asarray(value, dtype=jnp.result_type(float))


def until_last(marked: Any) -> Any:
    """True at every step up to the last marked one. Time is the last axis."""
    return marked[..., ::-1].cumsum(-1)[..., ::-1] > 0


def take(array: Any, index: Index, own_ndim: int) -> Any:
    """One sequence's part of a batched array. What sequences share stays shared under `vmap`."""
    batch = jnp.shape(array)[: jnp.ndim(array) - own_ndim]
    if not batch:
        return array
    chosen = zip(batch, index[len(index) - len(batch) :], strict=True)
    return jnp.asarray(array)[tuple(i if size > 1 else 0 for size, i in chosen)]


class SequenceDistribution(Distribution):
    """A distribution over (time, size) arrays, whose arguments may be batched or vary in time."""

    # The axes of each argument, apart from batch axes and the time axis that `per_step` adds.
    axes: ClassVar[dict[str, tuple[str, ...]]] = {}
    # Vectors that may be given as one number.
    scalable: ClassVar[tuple[str, ...]] = ("bias", "initial_mean", *SCALES)
    support: Any = constraints.independent(constraints.real, 2)
    arg_constraints: dict[str, Any] = {}  # noqa: RUF012

    pytree_data_fields: tuple[str, ...] = ("regimes", "switches")
    # Arguments that follow the regimes are held as they then are at each step, beside their tables.
    regimes: Any = None
    switches: dict[str, Any] | None = None
    pytree_aux_fields: tuple[str, ...] = ("timed_switches",)
    timed_switches: tuple[str, ...] = ()  # those whose tables have a time axis too

    is_linear: ClassVar[bool] = False  # in the state
    has_function: ClassVar[bool] = False  # of the user's, through which the state passes

    def __init__(self, arguments: dict[str, Any], sizes: dict[str, int], event_axis: str) -> None:
        for name, value in arguments.items():
            setattr(self, name, self._read(name, value, sizes))
        batches = {name: self._check_shape(name, sizes) for name in self.given()}
        try:
            batch_shape = np.broadcast_shapes(*batches.values())
        except ValueError:
            shapes = ", ".join(f"{name} {shape}" for name, shape in batches.items() if shape)
            raise self.error(
                f"the batch shapes do not broadcast: {shapes}. "
                "Wrap an argument that varies in time in ssm.per_step"
            ) from None
        self.set_shape(batch_shape, (sizes["time"], sizes[event_axis]))
        for name in self.given():
            self._check_values(name)

    def _read(self, name: str, value: Any, sizes: dict[str, int]) -> Any:
        if isinstance(value, ByRegime):
            raise self.error(f"{name} cannot follow the regime. Only matrices of linear models can")
        return as_array(value)

    def source(self, name: str) -> Any:
        """What the model gave for an argument: its table, if it follows the regime."""
        return (self.switches or {}).get(name, self.raw(name))

    def set_shape(self, batch_shape: Shape, event_shape: Shape) -> Self:
        super().__init__(batch_shape, event_shape, validate_args=False)
        return self

    def describe(self) -> str:
        """What it is, for messages."""
        return type(self).__name__

    @property
    def inner(self) -> Any:
        """The distribution within any flow."""
        return self

    def map_inner(self, change: Callable[[Any], Any]) -> Any:
        return change(self)

    def error(self, message: str) -> ValueError:
        return ValueError(f"{type(self).__name__}: {message}.")

    def given(self) -> list[str]:
        return [name for name in self.axes if getattr(self, name, None) is not None]

    def raw(self, name: str) -> Any:
        value = getattr(self, name)
        return value.values if isinstance(value, PerStep) else value

    def varies(self, name: str) -> bool:
        return isinstance(getattr(self, name, None), PerStep)

    def own_axes(self, name: str) -> tuple[str, ...]:
        time = ("time",) if self.varies(name) else ()
        if name in self.scalable and jnp.ndim(self.raw(name)) <= len(time):
            return time
        return time + self.axes[name]

    def batch_of(self, name: str) -> Shape:
        shape = jnp.shape(self.raw(name))
        return shape[: len(shape) - len(self.own_axes(name))]

    def array(self, name: str, default: float = 0.0) -> Array:
        """An argument as floats, with a vector given as one number spread out."""
        if getattr(self, name, None) is None:
            return jnp.full(self.event_shape[-1:], default, jnp.result_type(float))
        value = as_float(self.raw(name))
        if name not in self.scalable:
            return value
        if self.own_axes(name)[-1:] != self.axes[name]:
            value = value[..., None]
        return jnp.broadcast_to(value, value.shape[:-1] + self.event_shape[-1:])

    def timed(self, name: str, default: float = 0.0) -> Array:
        """An argument with a time axis, of length one if it is constant."""
        value = self.array(name, default)
        return value if self.varies(name) else jnp.expand_dims(value, -1 - len(self.axes[name]))

    def captured(self) -> Any:
        """Arrays that depend on whatever the distribution's functions close over."""
        return None

    @property
    def followed_regimes(self) -> Any:
        """The value of their site, or their distribution if they are no site; or None."""
        return self.regimes

    def parts(self) -> dict[str, Any]:
        """By argument, what the model gave, so that each site can be followed to its uses."""
        return {name: self.source(name) for name in self.given()}

    def behaviour(self, value: Any) -> Any:
        """What its functions compute at the site's value, which tells two models apart."""
        return None

    def replace(self, **arguments: Any) -> Self:
        """A copy with other values of the same shapes."""
        other = copy.copy(self)
        for name, value in arguments.items():
            setattr(other, name, value)
        return other

    def expand(self, batch_shape: Sequence[int]) -> Self:
        shape = np.broadcast_shapes(self.batch_shape, tuple(batch_shape))
        if shape != tuple(batch_shape):
            raise self.error(
                f"cannot expand batch shape {self.batch_shape} to {tuple(batch_shape)}"
            )
        return self.replace().set_shape(shape, self.event_shape)

    def batched_arguments(self) -> dict[str, tuple[Any, int]]:
        """The arguments that have batch axes, each with the number of its own axes."""
        names = (name for name in self.given() if self.batch_of(name) and name != "states")
        return {name: (self.raw(name), len(self.own_axes(name))) for name in names}

    def unbatched(self, parts: dict[str, Any]) -> Self:
        """The distribution of one sequence, given its part of each of `batched_arguments`."""
        parts = {name: PerStep(x) if self.varies(name) else x for name, x in parts.items()}
        return self.replace(**parts).set_shape((), self.event_shape)

    def sequence(self, index: Index) -> Self:
        arguments = self.batched_arguments().items()
        return self.unbatched({name: take(x, index, ndim) for name, (x, ndim) in arguments})

    def offsets(self) -> Array:
        """The bias plus the effect of the inputs, with a time axis. Padded inputs count as zero."""
        if getattr(self, "inputs", None) is None:
            return self.timed("bias")
        inputs = self.array("inputs")
        inputs = jnp.where(jnp.isnan(inputs), 0, inputs)
        return self.timed("bias") + self.apply("input_weights", inputs)

    def sequence_offsets(self) -> Array:
        """The offsets of one sequence, without a time axis if they are constant."""
        constant = getattr(self, "inputs", None) is None and not self.varies("bias")
        return self.array("bias") if constant else self.offsets()

    def apply(self, name: str, vectors: Array) -> Array:
        """A matrix argument times one vector per step."""
        if self.varies(name):
            return jnp.einsum("...tij,...tj->...ti", self.array(name), vectors)
        return vectors @ self.array(name).mT

    @property
    def noise_name(self) -> str:
        return "noise_cov" if getattr(self, "noise_var", None) is None else "noise_var"

    def noise_matrix(self) -> Array:
        noise = self.array(self.noise_name)
        return noise if self.noise_name == "noise_cov" else diagonal_matrix(noise)

    def require_one_noise(self, noise_cov: Any, noise_var: Any) -> None:
        if (noise_cov is None) == (noise_var is None):
            came = "neither" if noise_cov is None else "both"
            raise self.error(
                f"give exactly one of noise_cov (a matrix) and noise_var (a scalar or the "
                f"diagonal); got {came}"
            )

    def prepare_inputs(self, input_weights: Any, inputs: Any) -> Any:
        if (input_weights is None) != (inputs is None):
            came = "inputs" if input_weights is None else "input_weights"
            raise self.error(f"inputs and input_weights go together; got only {came}")
        inputs = as_array(inputs.values if isinstance(inputs, PerStep) else inputs)
        return inputs[:, None] if inputs is not None and jnp.ndim(inputs) == 1 else inputs

    def _check_shape(self, name: str, sizes: dict[str, int]) -> Shape:
        """The argument's batch shape. The first argument with an axis fixes its size in `sizes`."""
        if self.varies(name) and name.startswith(("initial", "states")):
            raise self.error(f"{name} cannot be wrapped in ssm.per_step")
        axes, shape = self.own_axes(name), jnp.shape(self.raw(name))
        own = shape[len(shape) - len(axes) :] if len(shape) >= len(axes) else None
        if own is not None:
            pairs = list(zip(axes, own, strict=True))
            if (
                name in SCALES or (name in self.scalable and name in (self.switches or ()))
            ) and pairs[-1:] == [(self.axes[name][0], 1)]:
                pairs.pop()
            if all(sizes.setdefault(axis, size) == size > 0 for axis, size in pairs):
                return self.batch_of(name)
        wanted = ", ".join(f"{axis}={sizes[axis]}" if axis in sizes else axis for axis in axes)
        raise self.error(f"{name} must have shape (..., {wanted}), but has shape {shape}")

    def skips_first_step(self, name: str) -> bool:
        """Whether the model gave the argument a time axis, whose entry 0 is not used."""
        is_plain = self.varies(name) and name not in (self.switches or ())
        return self.axes_name == "state" and (is_plain or name in self.timed_switches)

    def _check_values(self, name: str) -> None:
        if name == "states" or not is_concrete(self.raw(name)):
            return
        value, axes = np.asarray(self.raw(name)), self.own_axes(name)
        if self.skips_first_step(name):
            # Entry 0 of a dynamics array is not used, so anything may stand there.
            value = np.moveaxis(np.array(value, float), -len(axes), 0)
            value[0] = 0
            value = np.moveaxis(value, 0, -len(axes))
        bad = np.isinf(value) if name == "exposure" else ~np.isfinite(value)
        if name == "inputs":  # whether trailing NaN is padding is known only beside the data
            bad &= np.isinf(value) | until_last(~bad.swapaxes(-1, -2)).swapaxes(-1, -2)
        if bad.any():
            raise self.error(
                f"{name} must be finite, but holds {value[bad][0]} at {first_index(bad)}"
            )
        if name in SCALES and (value < 0).any():
            raise self.error(f"{name} must not be negative, but holds {np.nanmin(value):g}")
        if name.endswith("_cov"):
            self._check_covariance(name, value)

    @property
    def axes_name(self) -> str:
        """What the last event axis counts."""
        return "channel" if "states" in self.axes else "state"

    def _check_covariance(self, name: str, value: np.ndarray) -> None:
        variances = np.diagonal(value, axis1=-2, axis2=-1)
        if np.count_nonzero(value) == np.count_nonzero(variances > 0):
            return  # it is diagonal, and a large one would take long to decompose
        sd = np.sqrt(np.abs(variances)).astype(float)
        sd = np.where(sd > 0, sd, np.maximum(sd.max(-1, keepdims=True), 1e-150))
        correlation = value / (sd[..., :, None] * sd[..., None, :])
        tolerance = 1e-4 if value.dtype == np.float32 else 1e-7
        if np.abs(correlation - correlation.swapaxes(-1, -2)).max() > tolerance:
            raise self.error(
                f"{name} must be symmetric, but is not. If it is a root L, pass L @ L.T"
            )
        if np.linalg.eigvalsh(correlation).min() < -tolerance:
            raise self.error(
                f"{name} must be positive semi-definite, but has an eigenvalue of "
                f"{np.linalg.eigvalsh(value).min():.3g}"
            )
