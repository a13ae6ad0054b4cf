"""The log density of a model over one flat, unconstrained, well-scaled vector."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from math import prod
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import constraints

from ssm_ppl.infer.relevance import Relevance, collapsed_log_prior, expected_precisions
from ssm_ppl.infer.reparam.coordinates import ReferencePoint, Reparam
from ssm_ppl.infer.reparam.frequencies import sine_transform
from ssm_ppl.infer.reparam.shift import Offsets
from ssm_ppl.infer.tilt import Tilt
from ssm_ppl.program.model_trace import (
    ModelTrace,
    Values,
    entry_support,
    is_real,
    require_inside,
    unconstrain,
)
from ssm_ppl.program.origins import Origin, at_centers, at_zero, centers_of, find_origins
from ssm_ppl.program.program import Program

ValueAndGradient = Callable[[np.ndarray], tuple[float, np.ndarray]]

SCALING_ROUNDS, PROBES_PER_ROUND, PROBE_STEP = 8, 4, 1e-4
# The rounds end once no scale changes by this factor.
SETTLED = 2.0


class Fixed(NamedTuple):
    """The arrays that a density takes beside its vector."""

    values: Values  # of the sites outside the vector
    centers: Values  # of the inputs, by offset
    references: tuple[ReferencePoint, ...]  # of the reparams
    near: Any = None  # by path, where its solver's search begins


class Frame(NamedTuple):
    """Coordinates u for the unconstrained vector, which are stretched, scaled and then centred."""

    center: Any
    scale: Any
    fixed: Fixed
    axes: Any = None  # orthonormal rows, or rows of zeros
    stretches: Any = None  # along those

    def stretched(self, u: Any) -> Any:
        return (
            u if self.axes is None else u + ((self.stretches - 1) * (u @ self.axes.T)) @ self.axes
        )

    def vector(self, u: Any) -> Any:
        return self.center + self.scale * self.stretched(u)


class ReparamSetup(NamedTuple):
    reparam: Reparam
    channel_scales: np.ndarray
    offsets: Offsets | None


@dataclass(frozen=True)
class FlatDensity:
    shapes: tuple[tuple[str, tuple[int, ...]], ...]  # of the vector's parts, in order
    jacobian: bool  # true for a density over the vector, false for a mode in the model's own space
    collapsed: tuple[Relevance, ...]
    origins: tuple[Origin, ...]
    reparams: tuple[Reparam, ...]
    fixed: Fixed
    start: np.ndarray
    is_logarithmic: np.ndarray  # the coordinates of bounded scalars, whose natural scale is one
    rough_scale: np.ndarray
    tilt: Tilt | None = None  # of the vector's sites, where there are no reparams

    def _unfold(self, program: Program, fixed: Fixed, vector: Any) -> tuple[ModelTrace, Any]:
        edges = np.cumsum([prod(shape) for _, shape in self.shapes])[:-1]
        pairs = zip(self.shapes, jnp.split(vector, edges), strict=True)
        free = {name: part.reshape(shape) for (name, shape), part in pairs}
        free = _by_frequency(program.trace, free)
        values, total = fixed.values, jnp.zeros(())
        for reparam, reference in zip(self.reparams, fixed.references, strict=True):
            placed, term = reparam.unfold(free, reference)
            values, total = values | placed, total + term
        free = {name: x for name, x in free.items() if name in program.trace.values()}
        both = at_zero(self.origins, fixed.centers, values | free)
        values, free = ({name: both[name] for name in x} for x in (values, free))
        if self.tilt:
            total += self.tilt(jnp.concatenate([free[name].ravel() for name, _ in self.shapes]))
        return program.run(values, free).starting_near(fixed.near), total

    def trace_at(self, program: Program, fixed: Fixed, vector: Any) -> ModelTrace:
        return self._unfold(program, fixed, vector)[0]

    def values(self, program: Program, fixed: Fixed, vector: Any) -> Values:
        """Precisions that are integrated out stand at their conditional means."""
        trace = self.trace_at(program, fixed, vector)
        return trace.values() | expected_precisions(self.collapsed, trace)

    def log_density(self, program: Program, fixed: Fixed, vector: Array) -> Array:
        trace, term = self._unfold(program, fixed, vector)
        total = collapsed_log_prior(self.collapsed, trace) + program.log_likelihood(trace)
        return total + trace.log_jacobian() + term if self.jacobian else total

    @property
    def name(self) -> Hashable:
        """All that `log_density` and `values` take from this object. A `Reparam` has no name."""
        return (
            None
            if self.reparams or self.tilt
            else (self.shapes, self.jacobian, self.collapsed, self.origins)
        )

    def compile(self, program: Program) -> ValueAndGradient:
        def function(*arguments: Any) -> Array:
            return jnp.append(*jax.value_and_grad(self.log_density, 2)(*arguments))

        compiled = program.compile(function, self.fixed, self.start, name=self.name)

        def evaluate(vector: np.ndarray) -> tuple[float, np.ndarray]:
            both = np.asarray(compiled(self.fixed, vector))
            return float(both[0]), both[1:]

        return evaluate


def _by_frequency(trace: ModelTrace, free: Values) -> Values:
    """Takes shocks there, and back."""
    return free | {name: sine_transform(free[name]) for name in trace.shock_sites() if name in free}


def flatten_model(
    program: Program,
    names: tuple[str, ...],
    jacobian: bool,
    collapsed: tuple[Relevance, ...] = (),
    setups: tuple[ReparamSetup, ...] = (),
) -> FlatDensity:
    """The vector holds the named sites, with each offset at the centre of its inputs."""
    trace = program.trace
    unconstrained = jax.device_get(unconstrain(trace, names))
    require_inside(trace, tuple(k for k in names if not np.isfinite(unconstrained[k]).all()))
    sites, values = trace.free_sites(), jax.device_get(trace.values())
    origins = tuple(
        x
        for x in find_origins(program)
        if {x.bias, x.weights} <= set(names) and is_real(sites[x.weights])
        if sites[x.bias]["type"] == sites[x.weights]["type"]
    )
    centers, references = jax.device_get(centers_of(origins, trace)), []
    free = at_centers(origins, centers, _by_frequency(trace, unconstrained))
    for reparam, scales, offsets in setups:
        folded, reference = reparam.fold(at_centers(origins, centers, values), scales, offsets)
        free = {name: x for name, x in free.items() if name not in reparam.sites} | folded
        references.append(reference)
    logarithmic, rough = [], []
    for name, value in free.items():
        support = entry_support(sites[name]) if name in sites else constraints.real
        is_real_part, size = (
            support is constraints.real,
            np.sqrt(np.sum(value**2) / max(value.size, 1)),
        )
        logarithmic.append(np.full(value.size, support.event_dim == 0 and not is_real_part))
        rough.append(np.full(value.size, size if is_real_part and size > 1e-9 else 1.0))
    return FlatDensity(
        tuple((name, value.shape) for name, value in free.items()),
        jacobian,
        collapsed,
        origins,
        tuple(x.reparam for x in setups),
        Fixed({k: x for k, x in values.items() if k not in names}, centers, tuple(references)),
        np.concatenate([value.ravel() for value in free.values()]),
        np.concatenate(logarithmic),
        np.concatenate(rough),
    )


def equilibrate(
    evaluate: ValueAndGradient,
    point: np.ndarray,
    scale: np.ndarray,
    is_logarithmic: np.ndarray,
    probe: float = PROBE_STEP,
) -> np.ndarray:
    """Scales under which each row of the Hessian has about unit length, whatever the data's units.

    The rows' lengths come from the change of the gradient along random signs, so the cost does not
    grow with the number of coordinates. `probe` is the length of those steps, in the scales.
    """
    rng, gradient = np.random.default_rng(0), evaluate(point)[1]
    for _ in range(SCALING_ROUNDS):
        steps = probe * scale * rng.choice([-1.0, 1.0], (PROBES_PER_ROUND, len(point)))
        responses = (
            np.array([evaluate(point + step)[1] - gradient for step in steps]) * scale / probe
        )
        if not np.isfinite(responses).all():
            scale = scale / 30
            continue
        lengths = np.sqrt(np.mean(responses**2, axis=0))
        last, scale = scale, scale / np.clip(np.sqrt(np.where(lengths > 0, lengths, 1)), 0.03, 1e3)
        scale = np.where(is_logarithmic, np.minimum(scale, 2), scale)
        if np.abs(np.log(scale / last)).max() < np.log(SETTLED):
            break
    return scale
