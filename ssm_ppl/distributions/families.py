"""Of any NumPyro distribution: its density where data has gaps, its draws and its quantiles."""

import copy
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import Distribution, constraints

from ssm_ppl.compat.numpyro import mask_of
from ssm_ppl.distributions.arguments import Shape, as_float
from ssm_ppl.distributions.counts import draw_counts, mean_of

_MULTINOMIALS = dist.MultinomialLogits, dist.MultinomialProbs
_CATEGORICALS = dist.CategoricalLogits, dist.CategoricalProbs


def bare(distribution: Distribution) -> tuple[Any, Any]:
    """It without masks, `expand` and `to_event`; and the mask over its own batch, or True."""
    masks = []
    while isinstance(
        distribution, dist.MaskedDistribution | dist.ExpandedDistribution | dist.Independent
    ):
        if isinstance(distribution, dist.MaskedDistribution):
            masks.append((mask_of(distribution), distribution.event_dim))
        distribution = distribution.base_dist
    shown: Any = True
    for mask, event_dim in masks:
        shown = shown & _with_axes(mask, event_dim - distribution.event_dim)
    return distribution, shown


def _with_axes(array: Any, count: int) -> Any:
    return array[(..., *[None] * count)] if count and np.ndim(array) else array


def as_outcome(family: Distribution, value: Any) -> Any:
    """Data comes as floats, and categories are indices."""
    return jnp.asarray(value).astype(int) if isinstance(bare(family)[0], _CATEGORICALS) else value


def _event_axes(family: Distribution) -> tuple[int, ...]:
    return tuple(range(-family.event_dim, 0))


def _without_gaps(family: Distribution, seen: Array) -> Distribution:
    """An argument that is made from the data is NaN where that is, and would spoil the gradient."""

    def filled(own: Any) -> Any:
        if isinstance(own, Distribution):
            return _without_gaps(own, seen)
        is_floats = isinstance(own, Array | np.ndarray) and jnp.issubdtype(own.dtype, jnp.floating)
        if not (is_floats and seen.ndim and own.shape[: seen.ndim] == seen.shape):
            return own
        return jnp.where(_with_axes(seen, own.ndim - seen.ndim) | ~jnp.isnan(own), own, 1)

    other = copy.copy(family)
    vars(other).update({name: filled(x) for name, x in vars(family).items()})
    return other


def seen_log_prob(distribution: Distribution, value: Any) -> Array:
    """The log density of each event, and zero for one that is masked or NaN throughout."""
    (family, shown), shape = bare(distribution), distribution.shape()
    value = jnp.broadcast_to(as_float(value), np.broadcast_shapes(shape, jnp.shape(value)))
    seen = ~jnp.isnan(value).all(_event_axes(family)) & shown
    family = _without_gaps(family, seen)
    filler = jax.lax.stop_gradient(family.support.feasible_like(jnp.zeros(family.shape())))
    filled = jnp.where(_with_axes(seen, family.event_dim), value, filler)
    found = family.log_prob(as_outcome(family, filled))
    return jnp.where(seen, jnp.where(family.support(filled), found, -jnp.inf), 0)


def draw(distribution: Distribution, key: Array, shape: Shape) -> Array:
    """As floats, for data of that shape."""
    family = bare(distribution)[0]
    if isinstance(family, dist.DirichletMultinomial):
        key, own = jax.random.split(key)
        shares = jax.random.dirichlet(own, jnp.broadcast_to(family.concentration, shape))
        family = dist.Multinomial(family.total_count, shares, validate_args=False)
    if isinstance(family, _MULTINOMIALS):  # NumPyro's own sampler needs known totals
        totals = jnp.broadcast_to(as_float(family.total_count), shape[:-1])
        counts = jax.random.multinomial(key, totals, jnp.broadcast_to(family.probs, shape))
        return jnp.where(jnp.isnan(totals)[..., None], jnp.nan, counts)
    if family.shape() != shape:
        family = family.expand(shape[: len(shape) - family.event_dim])
    if not family.support.is_discrete or family.event_dim:
        return as_float(family.sample(key))
    return draw_counts(key, family, ~jnp.isnan(mean_of(family)))


def probabilities(distribution: Distribution, value: Any) -> tuple[Array, Array] | None:
    """P(Y < y) and P(Y = y) for each cell, if they have closed forms.

    A censored value stands for all that lie beyond it.
    """
    family = bare(distribution)[0]
    is_left = isinstance(family, dist.LeftCensoredDistribution)
    if is_left or isinstance(family, dist.RightCensoredDistribution):
        below = family.base_dist.cdf(value)
        beyond = jnp.where(family.censored, below if is_left else 1 - below, 0)
        return below - is_left * beyond, beyond
    if family.event_dim:
        return None
    mass = jnp.exp(seen_log_prob(family, value)) if family.support.is_discrete else 0 * value
    if family.support is constraints.boolean:
        return value * (1 - mass), mass
    try:
        return jnp.maximum(family.cdf(value) - mass, 0), mass
    except NotImplementedError:
        return None
