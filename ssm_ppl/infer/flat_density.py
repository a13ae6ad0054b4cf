"""The log density of a model over one flat, unconstrained, well-scaled vector."""

from collections.abc import Callable
from dataclasses import dataclass
from math import prod
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import constraints

from ssm_ppl.infer.relevance import Relevance, collapsed_log_prior
from ssm_ppl.program.program import Program
from ssm_ppl.program.reading import Reading, Values, require_inside, support_of, unconstrain

ValueAndGradient = Callable[[np.ndarray], tuple[float, np.ndarray]]

SCALING_ROUNDS, PROBES_PER_ROUND, PROBE_STEP = 8, 4, 1e-4


class Frame(NamedTuple):
    """Coordinates u that stand for the unconstrained vector `center + scale * u`."""

    center: Any
    scale: Any
    fixed: Values  # the sites outside the vector


@dataclass(frozen=True)
class FlatDensity:
    shapes: tuple[tuple[str, tuple[int, ...]], ...]  # of the unconstrained sites, in order
    jacobian: bool  # true for a density over the vector, false for a mode in the model's own space
    collapsed: tuple[Relevance, ...]
    fixed: Values
    start: np.ndarray
    is_logarithmic: np.ndarray  # the coordinates of bounded scalars, whose natural scale is one
    rough_scale: np.ndarray

    def read(self, program: Program, fixed: Values, vector: Any) -> Reading:
        edges = np.cumsum([prod(shape) for _, shape in self.shapes])[:-1]
        pairs = zip(self.shapes, jnp.split(vector, edges), strict=True)
        return program.read(fixed, {name: part.reshape(shape) for (name, shape), part in pairs})

    def log_density(self, program: Program, fixed: Values, vector: Array) -> Array:
        reading = self.read(program, fixed, vector)
        total = collapsed_log_prior(self.collapsed, reading) + program.log_likelihood(reading)
        return total + reading.log_jacobian() if self.jacobian else total

    def compile(self, program: Program) -> ValueAndGradient:
        compiled = program.compile(jax.value_and_grad(self.log_density, 2), self.fixed, self.start)

        def evaluate(vector: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = compiled(self.fixed, vector)
            return float(value), np.asarray(gradient)

        return evaluate


def flatten_model(
    reading: Reading, names: tuple[str, ...], jacobian: bool, collapsed: tuple[Relevance, ...] = ()
) -> FlatDensity:
    require_inside(reading, names)
    free = {k: np.asarray(x) for k, x in unconstrain(reading, names).items()}
    sites = reading.free_sites()
    logarithmic, sizes = [], []
    for name, value in free.items():
        support = getattr(support_of(sites[name]), "base_constraint", support_of(sites[name]))
        logarithmic.append(
            np.full(value.size, support.event_dim == 0 and support is not constraints.real)
        )
        size = np.sqrt(np.mean(value**2))
        sizes.append(
            np.full(value.size, size if support is constraints.real and size > 1e-9 else 1.0)
        )
    shapes = tuple((name, value.shape) for name, value in free.items())
    fixed = {name: value for name, value in reading.values().items() if name not in names}
    start = np.concatenate([value.ravel() for value in free.values()])
    return FlatDensity(
        shapes,
        jacobian,
        collapsed,
        fixed,
        start,
        np.concatenate(logarithmic),
        np.concatenate(sizes),
    )


def equilibrate(
    evaluate: ValueAndGradient, point: np.ndarray, scale: np.ndarray, is_logarithmic: np.ndarray
) -> np.ndarray:
    """Scales under which each row of the Hessian has about unit length, whatever the data's units.

    The rows' lengths come from the change of the gradient along random signs, so the cost does not
    grow with the number of coordinates.
    """
    rng, gradient = np.random.default_rng(0), evaluate(point)[1]
    for _ in range(SCALING_ROUNDS):
        steps = PROBE_STEP * scale * rng.choice([-1.0, 1.0], (PROBES_PER_ROUND, len(point)))
        responses = (
            np.array([evaluate(point + step)[1] - gradient for step in steps]) * scale / PROBE_STEP
        )
        if not np.isfinite(responses).all():
            scale = scale / 30
            continue
        lengths = np.sqrt(np.mean(responses**2, axis=0))
        scale = scale / np.clip(np.sqrt(np.where(lengths > 0, lengths, 1)), 0.03, 1e3)
        scale = np.where(is_logarithmic, np.minimum(scale, 2), scale)
    return scale
