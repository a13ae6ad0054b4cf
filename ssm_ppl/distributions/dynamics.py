"""Distributions over latent paths: what all share, and the linear one."""

import warnings
from collections.abc import Callable, Mapping
from functools import reduce
from operator import and_
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import handlers
from numpyro.distributions import Distribution

from ssm_ppl.compat.jax import is_concrete
from ssm_ppl.compat.numpyro import active_handlers
from ssm_ppl.distributions import recurrent
from ssm_ppl.distributions.arguments import Shape, as_float
from ssm_ppl.distributions.batching import over_batch, over_batch_with_keys
from ssm_ppl.distributions.events import EventEffects
from ssm_ppl.distributions.gaussian import noise_log_prob, require_density
from ssm_ppl.distributions.structure import ComponentStructure
from ssm_ppl.distributions.switches import Switchable
from ssm_ppl.filtering.chain import Chain, Diffuse, Gaussian, at_step
from ssm_ppl.filtering.linalg import diagonal, matvec, psd_root
from ssm_ppl.filtering.linear.observations import LOG_2PI
from ssm_ppl.filtering.linear.prior import is_stable, prior_moments, stationary_cov
from ssm_ppl.filtering.recursion import steps
from ssm_ppl.filtering.sparsity import Pattern, is_sparse

START_AND_NOISE = {
    "initial_mean": ("state",),
    "initial_cov": ("state", "state"),
    "noise_cov": ("state", "state"),
    "noise_var": ("state",),
}


class Dynamics(Switchable):
    """A Gaussian start, then z[t] = f(z[t-1], t) + Gaussian noise."""

    diffuse: Diffuse = Diffuse()
    structure: ComponentStructure | None = None
    separating_loadings: Any = None  # those by which each channel sees only its own block
    event_effects: Mapping[str, EventEffects] = {}  # by component
    event_bias: Any = None  # their sum, which the emission is to take as its bias
    starts_stationary: bool = False  # at uneven times, so that it holds before the first too
    is_continuous: ClassVar[bool] = False  # in time

    def __init__(self, arguments: dict[str, Any], num_steps: int) -> None:
        if not isinstance(num_steps, int | np.integer) or num_steps < 1:
            raise self.error(f"num_steps must be a positive integer, but is {num_steps!r}")
        self.require_one_noise(arguments["noise_cov"], arguments["noise_var"])
        super().__init__(arguments, {"time": int(num_steps)}, "state")

    def step_function(self) -> Callable[[Array, Array], Array]:
        """f, for one sequence."""
        raise NotImplementedError

    def start(self) -> Gaussian:
        return Gaussian(self.array("initial_mean"), self.array("initial_cov"))

    def refuse_diffuse(self, lacking: str) -> None:
        if self.diffuse:
            raise self.error(
                f"a diffuse start has no {lacking}. Give those states an initial_cov in place of "
                "diffuse=, or in the zoo leave maximum_likelihood off"
            )

    def proper_start(self, solver: str) -> Gaussian:
        self.refuse_diffuse(f"form under {solver}")
        return self.start()

    def draw_start(self, key: Array, count: int) -> Array:
        """Draws of z[0] for one sequence, with no K × K matrix if it was given none."""
        self.refuse_diffuse("prior predictive to draw from")
        normals = jax.random.normal(key, (count, self.event_shape[1]))
        if "initial_var" in self.given():
            return self.array("initial_mean") + jnp.sqrt(self.array("initial_var")) * normals
        start = self.start()
        return start.mean + normals @ psd_root(start.cov).T

    def stepper(self) -> Callable[[Array, Array, Array], Array]:
        """For one sequence, `advance(key, states, t)`: a draw of z[t] for each row of z[t-1]."""
        f, noise = jax.vmap(self.step_function(), (0, None)), self.array(self.noise_name)
        independent = self.noise_name == "noise_var"
        take_root = jnp.sqrt if independent else psd_root
        # A forecast takes few of the steps, so a noise that moves has its root taken at each.
        constant = take_root(noise) if noise.ndim <= 2 - independent else None

        def advance(key: Array, states: Array, t: Array) -> Array:
            normals = jax.random.normal(key, states.shape, states.dtype)
            root = take_root(at_step(noise, t, 2 - independent)) if constant is None else constant
            return f(states, t) + (normals * root if independent else normals @ root.T)

        return advance

    def is_proper(self) -> Array | bool:
        """False where traced arguments define no distribution. Known ones raise instead."""
        return True

    def sample(self, key: Any, sample_shape: Shape = ()) -> Array:
        proper = self.is_proper()
        paths = over_batch_with_keys(
            lambda index, key: self.sequence(index).draw_sequence(key),
            sample_shape + self.batch_shape,
            key,
        )
        if proper is True:
            return paths
        jax.debug.callback(_warn_of_improper_draws, proper)
        return jnp.where(jnp.asarray(proper)[..., None, None], paths, jnp.nan)

    def draw_sequence(self, key: Array, start: Array | None = None) -> Array:
        """One path, from the given first state or else from a draw of it."""
        if isinstance(self.regimes, Distribution):
            return recurrent.draw_sequence(self.regimes, self, key)
        start_key, noise_key = jax.random.split(key)
        first = self.draw_start(start_key, 1) if start is None else start[None]
        advance = self.stepper()

        def step(state: Array, t: Array) -> tuple[Array, Array]:
            state = advance(jax.random.fold_in(noise_key, t), state, t)
            return state, state[0]

        return jnp.concatenate(
            [first, jax.lax.scan(step, first, steps(self.event_shape[0])[1:])[1]]
        )

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        require_density(self)
        if jnp.shape(value)[-2:] != self.event_shape:
            raise self.error(
                f"the path must end in shape {self.event_shape}: got {jnp.shape(value)}"
            )
        batch_shape = np.broadcast_shapes(self.batch_shape, jnp.shape(value)[:-2])
        paths = jnp.broadcast_to(as_float(value), batch_shape + self.event_shape)
        proper = self.is_proper()
        total = over_batch(lambda i: self.sequence(i).sequence_log_prob(paths[i]), batch_shape)
        return jnp.where(proper, total, -jnp.inf)

    def sequence_log_prob(self, path: Array) -> Array:
        if isinstance(self.regimes, Distribution):
            return recurrent.sequence_log_prob(self.regimes, self, path)
        return self.step_log_probs(path).sum()

    def step_log_probs(self, path: Array) -> Array:
        start, noise = self.start(), self.array(self.noise_name)
        errors = path[1:] - jax.vmap(self.step_function())(path[:-1], steps(len(path))[1:])
        noise = noise[1:] if self.varies(self.noise_name) else noise
        later = noise_log_prob(errors, noise, self.noise_name == "noise_var")
        proper: Any = ~np.isin(range(path.shape[1]), self.diffuse) if self.diffuse else None
        first = noise_log_prob(path[0] - start.mean, start.cov, False, proper)
        return jnp.append(first - len(self.diffuse) * LOG_2PI / 2, later)


class LinearDynamics(Dynamics):
    """z[0] ~ N(initial_mean, initial_cov), then z[t] = A z[t-1] + B u[t] + b + N(0, Q).

    Leading axes are batch axes. An argument varies in time only if wrapped in `per_step`; its
    entry 0 is then not used.

    Args:
        transition: A, shaped (state, state).
        num_steps: The length of the path.
        initial_cov: A matrix, or "stationary" for the covariance that the dynamics keep.
        noise_cov: Q as a matrix, which may be singular.
        noise_var: Q as a scalar or a diagonal. Give this or `noise_cov`.
        initial_mean: Zero by default, or (I - A)⁻¹ b with a stationary start.
        bias: b.
        input_weights: B, shaped (state, input).
        inputs: u, shaped (time, input).
        diffuse: True, or a boolean for each state, for an exact diffuse start. `initial_cov` is
            then that of the other states, and is left out if there are none.

    Example:
        >>> A = np.array([[0.9, -0.3], [0.3, 0.9]])  # a damped rotation
        >>> dynamics = ssm.LinearDynamics(A, noise_var=0.1, initial_cov="stationary", num_steps=50)
        >>> numpyro.sample("z", dynamics).shape
        (50, 2)
    """

    axes: ClassVar = {
        "transition": ("state", "state"),
        **START_AND_NOISE,
        "bias": ("state",),
        "inputs": ("time", "input"),
        "input_weights": ("state", "input"),
    }
    pytree_data_fields = tuple(axes)
    pytree_aux_fields: tuple[str, ...] = ("stationary", "diffuse", "structure")
    can_switch = is_linear = True

    def __init__(
        self,
        transition: Any,
        *,
        num_steps: int,
        initial_cov: Any = None,
        noise_cov: Any = None,
        noise_var: Any = None,
        initial_mean: Any = None,
        bias: Any = None,
        input_weights: Any = None,
        inputs: Any = None,
        diffuse: Any = False,
    ) -> None:
        self.stationary, self.structure = isinstance(initial_cov, str), None
        if self.stationary and initial_cov != "stationary":
            raise self.error(
                f'initial_cov must be a matrix or "stationary", but is {initial_cov!r}'
            )
        arguments = {
            "transition": transition,
            "noise_cov": noise_cov,
            "noise_var": noise_var,
            "initial_cov": None if self.stationary else initial_cov,
            "initial_mean": initial_mean,
            "bias": bias,
            "inputs": self.prepare_inputs(input_weights, inputs),
            "input_weights": input_weights,
        }
        super().__init__(arguments, num_steps)
        self.diffuse = self._read_diffuse(diffuse)
        if (initial_cov is None) != (len(self.diffuse) == self.event_shape[1]):
            raise self.error(
                'initial_cov must be a matrix or "stationary", but is None. Or set diffuse=True'
                if initial_cov is None
                else "every state is diffuse, so initial_cov would be ignored. Leave it out"
            )
        if self.stationary:
            needed = ["transition", self.noise_name] + (["bias"] if initial_mean is None else [])
            for name in filter(self.skips_first_step, needed):
                remedy = "initial_mean" if name == "bias" else "initial_cov as a matrix"
                raise self.error(f"a stationary start needs a constant {name}. Give {remedy}")
            if not is_choosing_values():
                self.is_proper()

    def _read_diffuse(self, diffuse: Any) -> Diffuse:
        size = self.event_shape[1]
        marks = np.asarray(diffuse) if all(map(is_concrete, jax.tree.leaves(diffuse))) else None
        if marks is None or marks.dtype != bool or marks.shape not in ((), (size,)):
            raise self.error(
                f"diffuse must be True, or one known boolean for each of the {size} states, but is "
                f"{diffuse!r}"
            )
        return Diffuse(np.flatnonzero(np.broadcast_to(marks, size)).tolist())

    def _among_proper(self, matrix: Any) -> Any:
        """With zero in the rows and columns of the diffuse states."""
        proper = ~np.isin(range(self.event_shape[1]), self.diffuse)
        return matrix * np.outer(proper, proper) if self.diffuse else matrix

    def _at_first_step(self) -> "LinearDynamics":
        """A stationary start under regimes is that of the first regime."""
        names = filter(self.varies, ("transition", self.noise_name, "bias"))
        first = {name: self.array(name).take(0, -1 - len(self.axes[name])) for name in names}
        return self.replace(**first, switches=None)

    def is_proper(self) -> Array | bool:
        if not self.stationary:
            return True
        if self.switches:
            count = max(self.count_regimes().values())
            return reduce(and_, (self.in_regime(j).is_proper() for j in range(count)))
        if self.varies("transition"):
            return self._at_first_step().is_proper()
        is_flat = np.isin(range(self.event_shape[1]), self.diffuse)
        fed = np.outer(~is_flat, is_flat)
        if not is_concrete(self.raw("transition")):
            A = self.array("transition")
            return is_stable(self._among_proper(A)) & ~(fed & (A != 0)).any((-2, -1))
        known = np.asarray(self.raw("transition"), float)
        if (known * fed).any():
            raise self.error(
                "a stationary state cannot depend on a diffuse one. Make it diffuse too"
            )
        radius = np.abs(np.linalg.eigvals(self._among_proper(known))).max()
        if radius > 1 - 1e-10:
            raise self.error(
                f"a stationary start needs a transition with spectral radius below 1, but it is "
                f"{radius:.8g}. Give initial_cov as a matrix, or use ssm.priors.stable_transition"
            )
        return True

    def start(self) -> Gaussian:
        """The diffuse states have zero variance here."""
        if "initial_cov" in self.given():
            return Gaussian(self.array("initial_mean"), self._among_proper(super().start().cov))
        if not self.stationary:
            return Gaussian(self.array("initial_mean"), jnp.zeros(self.event_shape[1:] * 2))
        if any(map(self.varies, ("transition", self.noise_name, "bias"))):
            return self._at_first_step().start()
        A = self._among_proper(self.array("transition"))
        # An unstable matrix is rejected through `is_proper`; this keeps its gradient finite.
        A = jnp.where(is_stable(A)[..., None, None], A, 0)
        mean = self.array("initial_mean")
        if "bias" in self.given() and "initial_mean" not in self.given():
            mean = jnp.linalg.solve(jnp.eye(A.shape[-1]) - A, self.array("bias")[..., None])[..., 0]
        return Gaussian(mean, stationary_cov(A, self._among_proper(self.noise_matrix())))

    def chain(self) -> Chain:
        """The arrays of one sequence."""
        arrays = self.array("transition"), self.sequence_offsets(), self.noise_matrix()
        return Chain(*self.start(), *arrays, self._pattern(), self.diffuse)

    def _pattern(self) -> Pattern | None:
        if self.structure is not None:
            return None if self.varies("transition") else self.structure.pattern
        A = self.raw("transition")
        if is_concrete(A) and np.ndim(A) == 2 and is_sparse(filled := np.asarray(A) != 0):
            return Pattern.of(filled)
        return None

    def step_function(self) -> Callable[[Array, Array], Array]:
        A, b = self.array("transition"), self.sequence_offsets()
        return lambda state, t: matvec(at_step(A, t), state) + at_step(b, t, 1)

    def _moments(self) -> Gaussian:
        if isinstance(self.regimes, Distribution):
            raise NotImplementedError
        self.is_proper()
        self.refuse_diffuse("prior moments")
        moments = lambda i: prior_moments(self.sequence(i).chain(), self.event_shape[0])  # noqa: E731
        return over_batch(moments, self.batch_shape)

    @property
    def mean(self) -> Array:
        return self._moments().mean

    @property
    def variance(self) -> Array:
        return diagonal(self._moments().cov)


def is_choosing_values() -> bool:
    """Whether an engine is trying out values, which it rejects by density and not by error."""
    return any(x.substitute_fn is not None for x in active_handlers(handlers.substitute))


def _warn_of_improper_draws(proper: Any) -> None:
    if not np.all(proper):
        warnings.warn(
            "LinearDynamics drew NaN: a stationary start needs a spectral radius below 1. "
            "Use ssm.priors.stable_transition, or give initial_cov as a matrix.",
            stacklevel=1,
        )
