"""A path with `LaggedEmission`s as a plain one, whose state also carries their series x - d.

The state is z; then, with `memory`, f[t-1]; then for each emission its carried channels, lag by
lag; then the drifts. Holding x, and not its error, spares the state the lags of f.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ssm_ppl.distributions import GaussianEmission, LaggedEmission, LinearDynamics, per_step
from ssm_ppl.solvers.path import Observed, Path


class Carried(NamedTuple):
    emission: LaggedEmission
    channels: np.ndarray
    places: np.ndarray  # (lag, channel), in the state


class Augmentation:
    """`channels` holds those to carry, by site."""

    def __init__(
        self, size: int, sites: Sequence[Observed], channels: dict[str, Any], memory: bool
    ) -> None:
        lagged = {x.name: x.emission for x in sites if isinstance(x.emission, LaggedEmission)}
        if len(widths := {x.num_factors for x in lagged.values()}) > 1:
            raise ValueError(
                f"The lagged emissions {list(lagged)} share a path, so their loadings need one "
                f"number of columns, but have {sorted(widths)}. Pad the narrower with zeros."
            )
        self.num_states, self._any = size, next(iter(lagged.values()))
        self.memory = size + np.arange(memory * self._any.num_factors)
        self.size, self.carried = size + len(self.memory), dict[str, Carried]()
        for name, own in lagged.items():
            chosen = np.array(channels[name], int)
            shape = max(len(own.lag_weights), 1 + memory), len(chosen)
            places = self.size + np.arange(np.prod(shape)).reshape(shape)
            self.carried[name], self.size = Carried(own, chosen, places), self.size + places.size
        self._drifts = {}
        for name, own in lagged.items():
            self._drifts[name] = self.size + np.arange(own.drifts * own.event_shape[1])
            self.size += len(self._drifts[name])

    def pick(self, places: Any) -> np.ndarray:
        """The matrix that takes these entries of the state."""
        return np.eye(self.size)[places]

    def sums(self, name: str) -> np.ndarray:
        """The loadings of a site's carried channels, which have no further noise."""
        own, _, places = self.carried[name]
        summed = np.tensordot(own.lag_weights, self.pick(places[: len(own.lag_weights)]), 1)
        return summed + self.pick(self._drifts[name]) if own.drifts else summed

    def widen(self, emission: Any) -> Any:
        """A plain emission, on the larger state."""
        loadings = emission.array("loadings") @ self.pick(range(self.num_states))
        loadings = per_step(loadings) if emission.varies("loadings") else loadings
        return emission.replace(loadings=loadings, states=self.placeholder(emission))

    def placeholder(self, emission: Any) -> np.ndarray:
        return np.broadcast_to(0.0, (*emission.shape()[:-1], self.size))

    def dynamics(self, own: LinearDynamics) -> LinearDynamics:
        """x[t] = C f[t] + ρ (s[t] / s[t-1]) (x[t-1] - C f[t-1]) + s[t] N(0, σ²)."""
        own.refuse_diffuse("form beside a LaggedEmission")
        z, memory = self.pick(range(self.num_states)), self.pick(self.memory)
        # How z[t] enters the state at its own step, and at the first.
        enters: Any = z.T
        starts: Any = z.T + memory.T @ z[self._any.earlier_states(1)[: len(memory)]] @ z.T
        A: Any = memory.T @ z[: len(memory)]
        Q: Any = np.zeros_like(A)
        P: Any = np.zeros_like(A)
        for emission, channels, places in (x for x in self.carried.values() if len(x.channels)):
            X, C = self.pick(places), emission.array("loadings")[channels]
            s = (
                emission.scales(1)[..., None]
                if "noise_scale" in emission.given()
                else np.ones((2, 1, 1))
            )
            now, ratio = s[..., 1:, :, :], s[..., 1:, :, :] / s[..., :-1, :, :]
            ar, variance = (emission.array(x)[channels] for x in ("noise_ar", "noise_var"))
            A = A + np.einsum("jca,jcb->ab", X[1:], X[:-1])
            A = A + ratio * ((X[0].T * ar) @ (X[0] - C @ z[: C.shape[1]]))
            Q = Q + now**2 * ((X[0].T * variance) @ X[0])
            errors = emission.error_cov(len(X))[channels]
            P = P + s[..., 0, :, :] ** 2 * jnp.einsum("jca,cjk,kcb->ab", X, errors, X)
            for lag in range(len(X)):
                signal = X[lag].T @ C @ np.eye(self.num_states)[emission.earlier_states(lag)]
                starts, enters = starts + signal, enters + signal if lag == 0 else enters
        for name in (name for name, places in self._drifts.items() if len(places)):
            G, law = self.pick(self._drifts[name]), self.carried[name].emission.drift_law()
            P, A, Q = (total + (G.T * x) @ G for total, x in zip((P, A, Q), law, strict=True))
        noise = own.noise_matrix()
        noise = noise if own.varies(own.noise_name) else noise[..., None, :, :]
        mean, cov = own.start()
        larger = LinearDynamics(
            _untimed(A + enters @ own.timed("transition") @ z, 2),
            noise_cov=_untimed(Q + enters @ noise @ enters.T, 2),
            bias=_untimed(own.offsets() @ enters.T, 1),
            initial_mean=mean @ starts.T,
            initial_cov=P + starts @ cov @ starts.T,
            num_steps=own.event_shape[0],
        )
        return larger.expand(np.broadcast_shapes(larger.batch_shape, own.batch_shape))


def _untimed(array: Array, ndim: int) -> Any:
    return array.squeeze(-1 - ndim) if array.shape[-1 - ndim] == 1 else per_step(array)


def _markov_layout(path: Path) -> Augmentation:
    channels = {
        name: range(own.event_shape[1] * (own.needs_state or "noise_ar" in own.given()))
        for name, own, _ in path.observed
        if isinstance(own, LaggedEmission)
    }
    return Augmentation(path.dynamics.event_shape[1], path.observed, channels, memory=False)


def markov_size(path: Path) -> int:
    return _markov_layout(path).size


def as_markov(path: Path) -> Path:
    """The same law of z and the data, with emissions that depend on the state at one step."""
    layout = _markov_layout(path)

    def plain(name: str, own: Any) -> GaussianEmission:
        if name not in layout.carried:
            return own.map_inner(layout.widen)
        noise: dict[str, Any]
        if count := len(layout.carried[name].channels):
            loadings, noise = layout.sums(name), {"noise_cov": np.zeros((count, count))}
        else:
            loadings, variance = (
                own.array("loadings") @ layout.pick(range(own.num_factors)),
                own.array("noise_var"),
            )
            is_scaled = "noise_scale" in own.given()
            noise = {"noise_var": per_step(own.scales() ** 2 * variance) if is_scaled else variance}
        bias = sum(own.lag_weights) * own.array("bias")
        return GaussianEmission(layout.placeholder(own), loadings, bias=bias, **noise)

    sites = tuple(x._replace(emission=plain(x.name, x.emission)) for x in path.observed)
    return replace(path, dynamics=layout.dynamics(path.dynamics), observed=sites, broken=None)
