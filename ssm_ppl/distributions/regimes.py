"""A Markov chain of regimes."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import constraints
from scipy.sparse.csgraph import connected_components

from ssm_ppl.compat.jax import is_concrete
from ssm_ppl.distributions.arguments import SequenceDistribution, Shape
from ssm_ppl.distributions.batching import over_batch, over_batch_with_keys
from ssm_ppl.filtering.recursion import steps
from ssm_ppl.filtering.switching.hidden import choose, positive_uniforms, safe_log, stationary_probs
from ssm_ppl.validation import first_index

# The names that results give to the axes of a chain's arguments.
CHAIN_DIMS = {
    "transition_probs": ("regime", "other_regime"),
    "initial_probs": ("regime",),
    "state_weights": ("regime", "state"),
}


class MarkovRegimes(SequenceDistribution):
    """A path of regimes 0 to M - 1, in which s[t] = j follows s[t-1] = i with probability P[i, j].

    Args:
        transition_probs: P, whose rows sum to one. It may be `per_step`; entry t leads into step t.
        num_steps: The length of the path.
        initial_probs: Those of s[0], or "stationary" for the law that P keeps. If P varies, that
            is the law of its entry 0.
        state_weights: W, shaped (regime, state), which adds W z[t-1] to the log odds of s[t]. Such
            regimes cannot be drawn before the states, so give the distribution itself to
            `by_regime`, and do not sample it.

    Example:
        >>> P = np.array([[0.95, 0.05], [0.2, 0.8]])
        >>> s = numpyro.sample("s", ssm.MarkovRegimes(P, num_steps=50))
    """

    axes: ClassVar = {
        "transition_probs": ("regime", "regime"),
        "initial_probs": ("regime",),
        "state_weights": ("regime", "state"),
    }
    pytree_data_fields = tuple(axes)

    def __init__(
        self,
        transition_probs: Any,
        *,
        num_steps: int,
        initial_probs: Any = "stationary",
        state_weights: Any = None,
    ) -> None:
        if not isinstance(num_steps, int | np.integer) or num_steps < 1:
            raise self.error(f"num_steps must be a positive integer, but is {num_steps!r}")
        if (is_named := isinstance(initial_probs, str)) and initial_probs != "stationary":
            raise self.error(
                f'initial_probs must be a vector or "stationary", but is {initial_probs!r}'
            )
        values = transition_probs, None if is_named else initial_probs, state_weights
        super().__init__(
            dict(zip(self.axes, values, strict=True)), {"time": int(num_steps)}, "time"
        )
        self.set_shape(self.batch_shape, (int(num_steps),))
        if state_weights is not None and (is_named or self.varies("state_weights")):
            raise self.error("state_weights must be constant, and needs initial_probs as a vector")
        for name in ("transition_probs", "initial_probs"):
            if name in self.given() and is_concrete(self.raw(name)):
                self._check_probabilities(name, np.asarray(self.raw(name)), is_named)

    def _check_probabilities(self, name: str, probs: np.ndarray, is_stationary: bool) -> None:
        if self.varies(name) and not is_stationary:
            probs = probs[..., 1:, :, :]
        tolerance = 1e-4 if probs.dtype == np.float32 else 1e-6
        if (bad := (probs < 0).any(-1) | ~(np.abs(probs.sum(-1) - 1) <= tolerance)).any():
            row = probs[first_index(bad)] if bad.ndim else probs
            hint = ". Entry [i, j] leads from i to j" * (name == "transition_probs")
            raise self.error(
                f"each row of {name} must be non-negative and sum to one, but one is {row}{hint}"
            )
        if is_stationary:
            first = probs[..., 0, :, :] if self.varies(name) else probs
            if max(map(_count_closed_classes, first.reshape(-1, *first.shape[-2:]))) > 1:
                raise self.error(
                    'initial_probs is "stationary", but transition_probs has several stationary '
                    "laws, since some regimes never reach one another. Give it as a vector"
                )

    @property
    def num_regimes(self) -> int:
        return jnp.shape(self.raw("transition_probs"))[-1]

    @property
    def is_recurrent(self) -> bool:
        return "state_weights" in self.given()

    @property
    def support(self) -> Any:  # type: ignore[override]
        return constraints.independent(constraints.integer_interval(0, self.num_regimes - 1), 1)

    def start(self) -> Array:
        if "initial_probs" in self.given():
            return self.array("initial_probs")
        return stationary_probs(self.timed("transition_probs")[..., 0, :, :])

    def log_transitions(self, earlier: Array | None = None) -> Array:
        """Of one sequence by step, given any z[t-1] that they need. Step 0's rows are the start."""
        shape = (*self.event_shape, self.num_regimes, self.num_regimes)
        own = jnp.broadcast_to(safe_log(self.timed("transition_probs")), shape)
        if earlier is not None and self.is_recurrent:
            own = jax.nn.log_softmax(own + (earlier @ self.array("state_weights").T)[:, None, :])
        return own.at[0].set(safe_log(self.start()))

    def stepper(self) -> Any:
        """For one sequence, `advance(uniforms, regimes, states, t)`: the regimes of step t."""
        log_probs = self.log_transitions()

        def advance(uniforms: Array, regimes: Array, states: Any, t: Array) -> Array:
            odds = states @ self.array("state_weights").T if self.is_recurrent else 0
            return choose(jax.nn.softmax(log_probs[t, regimes] + odds), uniforms)

        return advance

    def require_alone(self) -> None:
        if self.is_recurrent:
            raise self.error(
                "with state_weights the regimes depend on the states, so they are no site of their "
                "own. Pass the distribution itself to ssm.by_regime, in the dynamics"
            )

    def sample(self, key: Any, sample_shape: Shape = ()) -> Array:
        self.require_alone()

        def one(index: Any, key: Array) -> Array:
            advance = self.sequence(index).stepper()

            def step(regime: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
                return (advance(inputs[0], regime, None, inputs[1]),) * 2

            inputs = positive_uniforms(key, self.event_shape), steps(self.event_shape[0])
            return jax.lax.scan(step, jnp.zeros((), int), inputs)[1]

        return over_batch_with_keys(one, sample_shape + self.batch_shape, key)

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        self.require_alone()
        shape = np.broadcast_shapes(self.batch_shape, jnp.shape(value)[:-1])
        paths = jnp.broadcast_to(jnp.asarray(value, int), shape + self.event_shape)

        def one(index: Any) -> Array:
            log_probs, path = self.sequence(index).log_transitions(), paths[index]
            # Going through exp turns the finite log of an impossible move into -inf.
            return jnp.log(jnp.exp(log_probs[steps(len(path)), jnp.roll(path, 1), path])).sum()

        return jnp.where(self.support(value), over_batch(one, shape), -jnp.inf)


def _count_closed_classes(probs: np.ndarray) -> int:
    count, classes = connected_components(probs > 0, connection="strong")
    return count - len(set(classes[((probs > 0) & (classes[:, None] != classes)).any(1)]))
