"""A path with regimes as plain paths: along given regimes, in one, or in each side by side."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ssm_ppl.distributions.arguments import Index, as_float
from ssm_ppl.distributions.batching import unflatten
from ssm_ppl.distributions.gaussian import singular_argument
from ssm_ppl.filtering.recursion import in_turn
from ssm_ppl.solvers.path import Observed, Path, Result


def _plain(path: Path, change: Callable[[Any], Any]) -> Path:
    """With each distribution changed, and without the data that sees only the regimes."""

    sites = (x for x in path.observed if x.emission.sees_states)
    observed = tuple(x._replace(emission=x.emission.map_inner(change)) for x in sites)
    return replace(path, dynamics=change(path.dynamics), observed=observed, regimes=None)


def given_regimes(path: Path, regimes: Array) -> Path:
    return _plain(path, lambda own: own.given_regimes(regimes))


def in_regime(path: Path, regime: Any) -> Path:
    return _plain(path, lambda own: own.in_regime(regime))


def side_by_side(path: Path) -> Path:
    """The path in each regime throughout, along a new last batch axis. Flows are undone."""
    count = path.regimes.chain.num_regimes
    own = _plain(path.unwarped()[0], lambda own: own.side_by_side(count))
    sites = (Observed(name, x, as_float(value)[..., None, :, :]) for name, x, value in own.observed)
    return replace(own, observed=tuple(sites))


def is_singular(path: Path) -> bool:
    """Whether a covariance is known to be, in some regime."""
    return any(map(singular_argument, path.users().values()))


def regime_log_likelihoods(path: Path) -> Array:
    """Of the data that sees only the regimes, shaped (..., time, regime)."""
    total = jnp.zeros((*path.batch_shape, path.num_steps, path.regimes.chain.num_regimes))
    sites = (x for x in path.observed if not x.emission.sees_states)
    return sum((own.log_likelihoods(value) for _, own, value in sites), start=total)


def each_sequence(path: Path, function: Callable[[Index], Result]) -> Result:
    """As `over_batch`, but one by one where that is faster."""
    if not path.batch_shape:
        return function(())
    indices = tuple(jnp.asarray(x.ravel()) for x in np.indices(path.batch_shape, dtype=np.int32))
    return unflatten(in_turn(function, indices), path.batch_shape)


def of_sequence(tree: Result, index: Index) -> Result:
    return jax.tree.map(lambda leaf: leaf[index], tree)
