"""The start, the transition and the emissions of a path, each seen as x = W v + noise."""

from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ssm_ppl.distributions.gaussian import singular_argument
from ssm_ppl.filtering.linalg import invert_covariance
from ssm_ppl.program.companion import Companion, Place
from ssm_ppl.program.model_trace import ModelTrace
from ssm_ppl.solvers.path import Observed, Path
from ssm_ppl.solvers.switching.paths import in_regime, side_by_side

Kind = Literal["start", "transition", "emission", "lagged", "glm"]


class Linear(NamedTuple):
    """A regression's arrays. Their leading axes are the path's batch and time, or of length one."""

    weights: Array  # (..., n, P), over v = (state, inputs, 1), or v = (1,) for the start
    noise: Any  # (..., n) if `diagonal`, else (..., n, n); None for a GLM
    diagonal: bool

    def precision(self) -> Array:
        return 1 / self.noise if self.diagonal else invert_covariance(self.noise)


class Regression(NamedTuple):
    kind: Kind
    path: str
    site: str
    companion: Companion | None = None  # of the path
    switches: bool = False  # whether any of its arguments follows hidden regimes

    def path_of(self, trace: ModelTrace) -> Path:
        """A regime is one more sequence, whose steps count by their probabilities."""
        path = trace.paths[self.path]
        if not path.regimes:
            return path
        return side_by_side(path) if self.switches else in_regime(path, 0)

    @property
    def rows(self) -> Any:
        """The targets among the states. Those that only copy have no density, and are left out."""
        is_partial = self.kind == "transition" and self.companion
        return np.array(self.companion.noisy) if is_partial else slice(None)  # type: ignore[union-attr]

    def num_rows(self, trace: ModelTrace) -> int:
        return len(np.arange(self.distribution(trace).event_shape[1])[self.rows])

    def place(self, argument: str, site: str) -> Place | None:
        return self.companion and self.companion.place(self.site, argument, site)  # type: ignore[return-value]

    @property
    def is_latent(self) -> bool:
        return self.kind in ("start", "transition")

    @property
    def weight_arguments(self) -> tuple[str, ...]:
        if self.kind == "start":
            return ("initial_mean",)
        return ("transition" if self.is_latent else "loadings", "input_weights", "bias")

    @property
    def noise_arguments(self) -> tuple[str, ...]:
        return ("initial_cov",) if self.kind == "start" else ("noise_cov", "noise_var")

    def observed(self, trace: ModelTrace) -> Observed:
        """The emission and its data, with any flow undone."""
        path = self.path_of(trace).unwarped()[0]
        return next(site for site in path.observed if site.name == self.site)

    def distribution(self, trace: ModelTrace) -> Any:
        return self.path_of(trace).users()[self.site]

    def _timed(self, trace: ModelTrace, name: str, unused: Any = 0.0) -> Array:
        """An argument with a time axis. A transition's entry 0 is unused, and is replaced."""
        own = self.distribution(trace)
        if not (self.kind == "transition" and own.varies(name)):
            return own.timed(name)
        is_first = jnp.arange(own.event_shape[0]) == 0
        return jnp.where(is_first.reshape(-1, *[1] * len(own.axes[name])), unused, own.timed(name))

    def _parts(self, trace: ModelTrace) -> dict[str, Array]:
        own = self.distribution(trace)
        if self.kind == "start":
            return {"initial_mean": own.start().mean[..., None, :, None]}
        matrices = [name for name in self.weight_arguments[:2] if name in own.given()]
        parts = {name: self._timed(trace, name) for name in matrices}
        parts["bias"] = self._timed(trace, "bias")[..., None]
        return {name: part[..., self.rows, :] for name, part in parts.items()}

    def columns(self, trace: ModelTrace, arguments: tuple[str, ...]) -> np.ndarray:
        """Where the given arguments lie among the columns of W."""
        parts = self._parts(trace)
        owners = np.repeat(list(parts), [part.shape[-1] for part in parts.values()])
        return np.concatenate(
            [np.flatnonzero(owners == argument) for argument in dict.fromkeys(arguments)]
        )

    def arrays(self, trace: ModelTrace) -> Linear:
        own, parts = self.distribution(trace), self._parts(trace).values()
        ndim = len(self.path_of(trace).batch_shape) + 1
        rows = jnp.broadcast_shapes((1,) * (ndim + 1), *(part.shape[:-1] for part in parts))
        weights = jnp.concatenate([jnp.broadcast_to(x, rows + x.shape[-1:]) for x in parts], -1)
        if self.kind == "glm":
            return Linear(weights, None, True)
        diagonal = self.has_diagonal_noise(trace)
        if self.kind == "start":
            noise = own.start().cov[..., None, :, :]
        elif own.noise_name == "noise_var":
            noise = self._timed(trace, "noise_var", 1.0)[..., self.rows]
        else:
            noise = self._timed(trace, "noise_cov", jnp.eye(own.event_shape[1]))
            noise = noise[..., self.rows, :][..., self.rows]
            noise = jnp.linalg.diagonal(noise) if diagonal else noise
        return Linear(
            weights, jnp.expand_dims(noise, range(ndim + 2 - diagonal - noise.ndim)), diagonal
        )

    def is_singular(self, trace: ModelTrace) -> bool:
        """Whether its noise is known to be."""
        own = self.distribution(trace)
        if self.kind == "start":
            return singular_argument(own, ("initial_cov",)) is not None
        return singular_argument(own, self.noise_arguments, self.rows) is not None

    def leading_shape(self, trace: ModelTrace) -> tuple[int, ...]:
        """The axes of batch and time along which the weights or the noise vary; one elsewhere."""
        weights, noise = jax.eval_shape(lambda: self.arrays(trace)[:2])
        ndim = weights.ndim - 2
        return jnp.broadcast_shapes(
            weights.shape[:ndim], () if noise is None else noise.shape[:ndim]
        )

    def has_diagonal_noise(self, trace: ModelTrace) -> bool:
        if self.kind == "transition" and self.companion:
            return self.companion.diagonal
        return self.kind == "glm" or (
            self.kind != "start" and self.distribution(trace).noise_name == "noise_var"
        )

    def regressors(self, trace: ModelTrace, states: Array) -> Array:
        """v at each step, given the states. A transition's are those of the step before."""
        ones = jnp.ones_like(states[..., :1])
        if self.kind == "start":
            return ones
        own = self.distribution(trace)
        parts = [jnp.roll(states, 1, axis=-2) if self.is_latent else states]
        if "inputs" in own.given():
            inputs = jnp.nan_to_num(own.array("inputs"))
            parts.append(jnp.broadcast_to(inputs, states.shape[:-1] + inputs.shape[-1:]))
        return jnp.concatenate([*parts, ones], -1)

    def counted(self, trace: ModelTrace) -> Array:
        """Which targets enter the statistics: (..., T, n), or (..., T, 1) if rows go together."""
        path = self.path_of(trace)
        shape, is_first = (*path.batch_shape, path.num_steps), jnp.arange(path.num_steps) == 0
        if path.gaps == "none":
            active = seen = jnp.ones((*shape, 1), bool)
        elif self.is_latent:
            active = trace.paths[self.path].active_steps()[..., None]
            active = jnp.broadcast_to(
                active[..., None, :, :] if self.switches else active, (*shape, 1)
            )
        else:
            seen = ~jnp.isnan(self.observed(trace).value)
            seen = jnp.broadcast_to(seen, shape + seen.shape[-1:])
        if self.is_latent:
            return active & (is_first if self.kind == "start" else ~is_first)[:, None]
        is_full = self.kind == "emission" and self.distribution(trace).noise_name == "noise_cov"
        return seen.any(-1, keepdims=True) if is_full else seen
