"""Data that is a weighted sum over recent steps, with errors that persist."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import block_diag

from ssm_ppl.compat.jax import is_concrete
from ssm_ppl.distributions.arguments import Index, SequenceDistribution, Shape, as_float, take
from ssm_ppl.distributions.batching import over_batch
from ssm_ppl.distributions.emissions import LinearEmission
from ssm_ppl.filtering.chain import Chain
from ssm_ppl.filtering.linear.likelihood import step_terms
from ssm_ppl.filtering.linear.observations import Observations

BOUNDS = {
    "noise_var": (0, np.inf),
    "noise_scale": (0, np.inf),
    "noise_ar": (-1, 1),
    "drift_sd": (0, np.inf),
    "drift_ar": (-1, 1),
}


class LaggedEmission(LinearEmission):
    """y[t] = Σⱼ w[j] x[t-j] + g[t], where x[t] = C f[t] + d + s[t] e[t]. NaN marks a missing cell.

    f is the first states, one for each column of C. Each channel's error is a stationary
    autoregression, e[t] = ρ e[t-1] + N(0, noise_var). Before the first step, f[-j] is block j of
    z[0], or its last block if it has fewer: a state that holds its own lags thus supplies them.

    Args:
        states: The value of the path site, shaped (time, state).
        loadings: C, shaped (channel, factor).
        noise_var: The variance of each error's shocks, a scalar or one for each channel.
        noise_ar: ρ, between -1 and 1, likewise. By default the errors are independent.
        bias: d.
        lag_weights: w, the latest step first. (1, 2, 3, 2, 1) gives a quarter's growth from months.
        noise_scale: s, shaped (time,). One by default.
        drift_sd: The standard deviation of g, a drift of each channel's mean. By default g is zero.
        drift_ar: g is a stationary autoregression with this coefficient, which is usually near one.

    Example:
        >>> weekly_totals = ssm.LaggedEmission(z, np.eye(1), noise_var=0.1, lag_weights=np.ones(7))
    """

    axes: ClassVar = {
        "states": ("time", "state"),
        "loadings": ("channel", "factor"),
        "bias": ("channel",),
        "noise_var": ("channel",),
        "noise_ar": ("channel",),
        "noise_scale": ("time",),
        "drift_sd": ("channel",),
        "drift_ar": ("channel",),
    }
    can_switch, regression = False, "lagged"
    has_lags = has_gaussian_noise = True
    scalable = ("bias", "noise_var", "noise_ar", "drift_sd", "drift_ar")
    pytree_data_fields = tuple(axes)
    pytree_aux_fields = ("lag_weights",)

    def __init__(
        self,
        states: Any,
        loadings: Any,
        *,
        noise_var: Any,
        noise_ar: Any = None,
        bias: Any = None,
        lag_weights: Any = (1.0,),
        noise_scale: Any = None,
        drift_sd: Any = None,
        drift_ar: Any = None,
    ) -> None:
        if (drift_sd is None) != (drift_ar is None):
            raise self.error("drift_sd and drift_ar go together; give both, or neither")
        values = states, loadings, bias, noise_var, noise_ar, noise_scale, drift_sd, drift_ar
        SequenceDistribution.__init__(
            self, dict(zip(self.axes, values, strict=True)), {}, "channel"
        )
        self.lag_weights = self._read_weights(lag_weights)
        for name in self.given()[1:]:
            if self.varies(name) or (self.batch_of(name) and name != "noise_scale"):
                raise self.error(f"{name} must be the same for all steps and trials")
        if self.num_factors > (size := jnp.shape(self.raw("states"))[-1]):
            raise self.error(f"loadings has {self.num_factors} columns, but the state has {size}")
        for name, (low, high) in BOUNDS.items():
            value = np.asarray(
                self.raw(name) if name in self.given() and is_concrete(self.raw(name)) else []
            )
            if len(outside := value[(value <= low) | (value >= high)]):
                raise self.error(
                    f"{name} must lie strictly between {low} and {high}, but holds {outside[0]:g}"
                )

    def _read_weights(self, weights: Any) -> tuple[float, ...]:
        is_known = all(map(is_concrete, jax.tree.leaves(weights)))
        known = np.asarray(weights if is_known else np.nan, float)
        if known.ndim != 1 or not (np.isfinite(known).all() and known.any()):
            raise self.error(
                f"lag_weights must be a list of known numbers, not all zero, but is {weights!r}"
            )
        return tuple(known.tolist())

    @property
    def num_factors(self) -> int:
        return jnp.shape(self.raw("loadings"))[-1]

    @property
    def drifts(self) -> bool:
        return "drift_sd" in self.given()

    @property
    def needs_state(self) -> bool:
        """Whether no channel's cells are independent given the path, even after differencing."""
        return self.lag_weights != (1.0,) or self.drifts

    def drift_law(self) -> tuple[Array, Array, Array]:
        """By channel: the variance of g, its coefficient, and the variance of its shocks."""
        variance, ar = self.array("drift_sd") ** 2, self.array("drift_ar")
        return variance, ar, variance * (1 - ar**2)

    def earlier_states(self, lag: int) -> np.ndarray:
        """Where f[-lag] stands in z[0]."""
        num_blocks = jnp.shape(self.raw("states"))[-1] // self.num_factors
        return min(lag, num_blocks - 1) * self.num_factors + np.arange(self.num_factors)

    def factors(self, states: Array, lead: int) -> Array:
        """f from step -lead on."""
        earlier = [states[..., :1, self.earlier_states(lag)] for lag in range(lead, 0, -1)]
        return jnp.concatenate([*earlier, states[..., : self.num_factors]], -2)

    def scales(self, lead: int = 0) -> Array:
        """s from step -lead on, shaped (..., time, 1)."""
        given = "noise_scale" in self.given()
        own = self.array("noise_scale") if given else jnp.ones(self.event_shape[0])
        return own[..., np.maximum(np.arange(-lead, own.shape[-1]), 0), None]

    def error_cov(self, length: int) -> Array:
        """Of so many successive e, shaped (channel, length, length)."""
        ar, lags = self.array("noise_ar"), np.arange(length)
        powers = jnp.stack([ar**lag for lag in range(length)], -1)
        stationary = self.array("noise_var") / (1 - ar**2)
        return (stationary[:, None] * powers)[:, np.abs(lags[:, None] - lags)]

    @property
    def _lead(self) -> int:
        return len(self.lag_weights) - 1

    def _weighted_lags(self, series: Array) -> Array:
        """w[j] series[t-j] along a new last axis, for a series that starts that much earlier."""
        stop = series.shape[-2]
        lags = enumerate(self.lag_weights)
        return jnp.stack([w * series[..., self._lead - j : stop - j, :] for j, w in lags], -1)

    def predictor(self) -> Array:
        f = self.factors(self.array("states"), self._lead)
        return self._weighted_lags(f @ self.array("loadings").T + self.array("bias")).sum(-1)

    @property
    def mean(self) -> Array:
        return jnp.broadcast_to(self.predictor(), self.shape())

    @property
    def variance(self) -> Array:
        weights = self._weighted_lags(self.scales(self._lead))[..., 0, :]
        cov = self.error_cov(self._lead + 1)
        of_errors = jnp.einsum("...j,ijk,...k->...i", weights, cov, weights)
        return jnp.broadcast_to(of_errors + self.drift_law()[0], self.shape())

    def behaviour(self, value: Any) -> Any:
        return None

    def state_loadings(self, states: Array) -> Array:
        """The sum over lags is stood in for by one step, enlarged to the same variance."""
        size = self.num_factors
        plain = self.replace(loadings=jnp.eye(size), bias=None, states=states)
        summed = plain.set_shape((), (self.event_shape[0], size)).predictor()
        before, after = (x.var(-2).sum() for x in (states[..., :size], summed))
        gain = jnp.sqrt(jnp.where(before > 0, after / before, 1))
        return jnp.pad(gain * self.array("loadings"), ((0, 0), (0, states.shape[-1] - size)))

    def working_data(self, value: np.ndarray) -> np.ndarray:
        """That of one step, without the steps whose noise is marked as large."""
        value = np.where(self.scales() > 2 * np.median(self.scales()), np.nan, value)
        return value / (sum(self.lag_weights) or 1)

    def sample(self, key: Any, sample_shape: Shape = ()) -> Array:
        *batch, num_steps, size = self.shape(sample_shape)
        shape = num_steps + self._lead, *batch, size
        errors = _autoregression(key, shape, self.array("noise_ar"), self.array("noise_var"))
        drawn = self.mean + self._weighted_lags(errors * self.scales(self._lead)).sum(-1)
        if not self.drifts:
            return drawn
        shape, own = (num_steps, *batch, size), jax.random.fold_in(key, 1)
        return drawn + _autoregression(own, shape, *self.drift_law()[1:])

    def step_log_prob(self, value: Any) -> Array:
        """The log density of each step's seen cells, given the path and the earlier cells."""
        errors, weights = as_float(value) - self.mean, self._weighted_lags(self.scales(self._lead))
        weights = jnp.concatenate([weights, jnp.ones_like(weights[..., :1])], -1)
        matrices, zeros = self._error_chains(), jnp.zeros(weights.shape[-1])

        def of_sequence(index: Index) -> Array:
            def of_channel(cells: Array, start: Array, A: Array, Q: Array) -> Array:
                exact = jnp.zeros(1), jnp.zeros((1, 1)), cells[:, None], ~jnp.isnan(cells[:, None])
                data = Observations(take(weights, index, 3), *exact, diagonal=False)
                return step_terms(Chain(zeros, start, A, zeros, Q), data)

            return jax.vmap(of_channel)(errors[index].T, *matrices).sum(0)

        return over_batch(of_sequence, errors.shape[:-2])

    def _error_chains(self) -> list[Array]:
        """By channel, the first covariance, transition and noise of (e, its lags, g)."""
        length = self._lead + 1
        corner = jnp.diag(jnp.eye(length)[0])
        ar, variance = (self.array(x)[:, None, None] for x in ("noise_ar", "noise_var"))
        own = self.error_cov(length), jnp.eye(length, k=-1) + ar * corner, variance * corner
        return [jax.vmap(block_diag)(*pair) for pair in zip(own, self.drift_law(), strict=True)]


def _autoregression(key: Array, shape: Shape, ar: Array, shock_var: Array) -> Array:
    """A stationary draw. `shape` is (time, ..., channel), and the result (..., time, channel)."""
    shocks = jnp.sqrt(shock_var) * jax.random.normal(key, (shape[0] + 1, *shape[1:]))

    def step(value: Array, shock: Array) -> tuple[Array, Array]:
        return (ar * value + shock,) * 2

    values = jax.lax.scan(step, shocks[0] * jax.lax.rsqrt(1 - ar**2), shocks[1:])[1]
    return jnp.moveaxis(values, 0, -2)
