"""What a solver gives the M-step of EM, VBEM and Gibbs."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ssm_ppl.filtering.linalg import diagonal


class States(NamedTuple):
    """What the E-step knows of a path. A drawn path has no covariances."""

    means: Array
    covs: Array | None = None
    lag_covs: Array | None = None
    pairs: Any = None  # of regimes: p(s[t-1] = i, s[t] = j)

    def moved(self, R: Array, shift: Array) -> "States":
        """Those of R z + shift."""
        covs, lag_covs = jax.tree.map(lambda cov: R @ cov @ R.T, self[1:3])
        return States(self.means @ R.T + shift, covs, lag_covs, self.pairs)

    def by_regime(self) -> tuple["States", Array]:
        """The same for each regime, along a new last batch axis; and each step's weight in it."""
        shares, axis = self.pairs.sum(-2).mT, self.means.ndim - 2

        def spread(x: Array) -> Array:
            return jnp.broadcast_to(jnp.expand_dims(x, axis), shares.shape + x.shape[axis + 1 :])

        return States(*jax.tree.map(spread, self[:3])), shares[..., None]


class Expectation(NamedTuple):
    states: States
    log_likelihood: Any = None  # or its lower bound; a draw has none
    errors: Mapping[str, Any] = {}  # of each `LaggedEmission`
    warm_start: Any = None  # where the next E-step or draw starts, if it needs that
    modes: Array | None = None  # of the states, where results show these in place of the means
    diagnose: Callable[[], Any] | None = None  # the solver's own, if that needs no further search

    def state_variances(self, active: Array) -> Array:
        """Of each state over the active steps together, as alignment measures them."""
        means = self.states.means if self.modes is None else self.modes
        weights, steps = (active | ~active.any())[..., None], tuple(range(means.ndim - 1))

        def average(array: Array) -> Array:
            return (weights * array).sum(steps) / weights.sum()

        within = diagonal(self.states.covs)  # type: ignore[arg-type]
        return average((means - average(means)) ** 2 + within)
