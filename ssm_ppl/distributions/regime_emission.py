"""The data of a hidden Markov model, whose distribution follows the regime."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution, Independent, MultivariateNormal, Normal, constraints
from numpyro.distributions import ExpandedDistribution as Expanded

from ssm_ppl.compat.jax import is_concrete
from ssm_ppl.compat.numpyro import without_validation
from ssm_ppl.distributions.arguments import Shape, as_float
from ssm_ppl.distributions.counts import mean_of
from ssm_ppl.distributions.emissions import Emission
from ssm_ppl.distributions.gaussian import noise_log_prob
from ssm_ppl.distributions.moments import closed_moments, drawn_moments
from ssm_ppl.validation import first_index


class RegimeEmission(Emission):
    """The data of a hidden Markov model: y[t] ~ distribution[s[t]]. NaN marks a missing cell.

    Args:
        regimes: The value of a `MarkovRegimes` site.
        distribution: Any NumPyro distribution of one row, or of one number if there is one channel.
            Its last batch axis is the regime; axes of trials and of time may come before that. A
            row may be partly missing if its cells are independent or multivariate normal.

    Example:
        >>> counts = ssm.RegimeEmission(s, dist.Poisson(np.array([2.0, 10.0])))
    """

    pytree_data_fields = ("states", "distribution")
    sees_states = False

    def __init__(self, regimes: Any, distribution: Distribution) -> None:
        if not isinstance(distribution, Distribution) or not distribution.batch_shape:
            raise self.error(
                "distribution must be a NumPyro distribution whose last batch axis is the regime, "
                f"such as dist.Normal(means, sd), but is {distribution!r}"
            )
        if not np.ndim(regimes) or distribution.event_dim > 1:
            raise self.error(
                "regimes must be the value of a MarkovRegimes site, and distribution that of a "
                "number or of one row"
            )
        self.states, self.distribution = regimes, distribution
        try:
            *batch, length = np.broadcast_shapes(jnp.shape(regimes), distribution.batch_shape[:-1])
        except ValueError:
            raise self.error(
                f"distribution has the batch shape {distribution.batch_shape}, which must be "
                f"(regime,) or (time={jnp.shape(regimes)[-1]}, regime). For several channels, use "
                ".to_event(1)"
            ) from None
        self.set_shape(tuple(batch), (length, *(distribution.event_shape or (1,))))
        self.require_regimes(regimes, "distribution", self.num_regimes)

    @property
    def num_regimes(self) -> int:
        return self.distribution.batch_shape[-1]

    @property
    def support(self) -> Any:  # type: ignore[override]
        own: Any = self.distribution.support
        return constraints.independent(own, 2 - own.event_dim)

    @property
    def followed_regimes(self) -> Any:
        return self.states

    @property
    def is_gaussian(self) -> bool:
        return isinstance(self._cells(), Normal | MultivariateNormal)

    def count_regimes(self) -> dict[str, int]:
        return {"distribution": self.num_regimes}

    def parts(self) -> dict[str, Any]:
        return {"states": self.states}

    def behaviour(self, value: Any) -> Any:
        return None

    def signature(self, states: Array, value: Any) -> list[Array]:
        return [self.log_likelihoods(value)]

    def response(self, value: Any) -> Array:
        means = jnp.broadcast_to(mean_of(self.distribution), self.distribution.shape())
        return jnp.broadcast_to(self._chosen(means), self.shape())

    def captured(self) -> Any:
        return self.distribution, self.log_likelihoods(np.ones(self.event_shape))

    def _cells(self) -> Any:
        """The distribution of each cell, if they are independent."""
        own = self.distribution
        while isinstance(own, Expanded):
            own = own.base_dist
        return (
            own.base_dist if isinstance(own, Independent) and not own.base_dist.event_dim else own
        )

    def check_data(self, value: Any) -> None:
        super().check_data(value)
        own = self._cells()
        if not is_concrete(value):
            return
        gaps = np.isnan(value)
        if own.event_dim and not isinstance(own, MultivariateNormal):
            if (partial := gaps.any(-1) & ~gaps.all(-1)).any():
                raise self.error(
                    f"the row at {first_index(partial)} is partly missing, which a "
                    f"{type(own).__name__} cannot take. Mark all of it missing"
                )
            return
        if own.event_dim:
            return
        with jax.ensure_compile_time_eval():
            allowed = own.support(np.asarray(value)[..., None, :])
        if not is_concrete(allowed):
            return
        possible = np.asarray(allowed).any(-2)
        possible = possible if self.distribution.event_dim else possible.any(-1, keepdims=True)
        if (bad := ~(possible | gaps)).any():
            cell = first_index(bad)
            raise self.error(
                f"the data holds {np.asarray(value)[cell]:g} at {cell}, outside the support "
                f"{own.support}. Correct the cell, or mark it missing with NaN"
            )

    def log_likelihoods(self, value: Any) -> Array:
        """By step and regime."""
        own, rows = self._cells(), as_float(value)[..., None, :]
        seen = ~jnp.isnan(rows)
        shape = (*np.broadcast_shapes(rows.shape[:-2], self.shape()[:-1]), self.num_regimes)
        if isinstance(own, MultivariateNormal):
            errors = jnp.where(seen, rows, 0) - own.loc
            is_complete = is_concrete(value) and not np.isnan(value).any()
            total = noise_log_prob(
                errors, own.covariance_matrix, False, None if is_complete else seen
            )
            return jnp.broadcast_to(total, shape)
        if not self.distribution.event_dim:
            rows, seen = rows[..., 0], seen[..., 0]
        filled = jnp.where(seen, rows, own.support.feasible_like(jnp.zeros(own.shape())))
        with without_validation():
            terms = own.log_prob(filled.astype(int) if own.support.is_discrete else filled)
        terms = jnp.where(own.support(filled), terms, -jnp.inf)
        if own.event_dim:
            terms = jnp.where(seen.all(-1), terms, jnp.where(seen.any(-1), jnp.nan, 0))
        else:
            terms = jnp.where(seen, terms, 0)
            terms = terms.sum(-1) if self.distribution.event_dim else terms
        return jnp.broadcast_to(terms, shape)

    def _chosen(self, by_regime: Array) -> Array:
        """From an array shaped like the distribution's draws."""
        by_regime = by_regime if self.distribution.event_dim else by_regime[..., None]
        is_own = jnp.asarray(self.states)[..., None, None] == jnp.arange(self.num_regimes)[:, None]
        return jnp.where(is_own, as_float(by_regime), 0).sum(-2)

    def step_log_prob(self, value: Any) -> Array:
        is_own = jnp.asarray(self.states)[..., None] == jnp.arange(self.num_regimes)
        return jnp.where(is_own, self.log_likelihoods(value), 0).sum(-1)

    def sample(self, key: Any, sample_shape: Shape = ()) -> Array:
        spread = self.distribution.expand((*self.shape()[:-1], self.num_regimes))
        return self._chosen(spread.sample(key, sample_shape))

    def _moments(self) -> tuple[Array, Array]:
        own = closed_moments(self.distribution) or drawn_moments(self.distribution.sample)
        mean, variance = (jnp.broadcast_to(self._chosen(x), self.shape()) for x in own)
        return mean, variance

    @property
    def mean(self) -> Array:
        return self._moments()[0]

    @property
    def variance(self) -> Array:
        return self._moments()[1]

    def given_regimes(self, regimes: Any) -> Any:
        return self.replace(states=regimes)

    def with_states(self, states: Any) -> Any:
        """It sees no continuous states."""
        return self

    def moments(self, states: Any) -> tuple[Array, Array]:
        return self._moments()
