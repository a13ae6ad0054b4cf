"""What the solvers of regimes share: their interface, and a path with regimes as plain paths."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ssm_ppl.distributions import RegimeEmission
from ssm_ppl.distributions.arguments import Index, as_float
from ssm_ppl.distributions.batching import unflatten
from ssm_ppl.distributions.flow import inner_emission
from ssm_ppl.distributions.gaussian import singular_argument
from ssm_ppl.filtering.recursion import in_turn
from ssm_ppl.solvers.base import Solver
from ssm_ppl.solvers.path import Observed, Path, Result


class RegimeSolver(Solver):
    """What the solvers of paths with regimes add."""

    name = "switching"
    takes_regimes = True

    def pairs(self) -> Array:
        """p(s[t-1] = i, s[t] = j) given all of the data. Over i, step 0 sums to its marginal."""
        raise NotImplementedError

    def regime_probs(self, key: Array | None = None) -> Array:
        """Given all of the data. With a key, an approximate solver refines them by Monte Carlo."""
        return self.pairs().sum(-2)

    def sample_regimes(self, key: Array) -> Array:
        raise NotImplementedError


def _plain(path: Path, change: Callable[[Any], Any]) -> Path:
    """With each distribution changed, and without the data that sees only the regimes."""

    def emission(own: Any) -> Any:
        return (
            change(own)
            if inner_emission(own) is own
            else own.replace(emission=change(own.emission))
        )

    sites = (x for x in path.observed if not isinstance(x.emission, RegimeEmission))
    observed = tuple(x._replace(emission=emission(x.emission)) for x in sites)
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
    sites = (x for x in path.observed if isinstance(x.emission, RegimeEmission))
    return sum((own.log_likelihoods(value) for _, own, value in sites), start=total)


def each_sequence(path: Path, function: Callable[[Index], Result]) -> Result:
    """As `over_batch`, but one by one where that is faster."""
    if not path.batch_shape:
        return function(())
    indices = tuple(jnp.asarray(x.ravel()) for x in np.indices(path.batch_shape, dtype=np.int32))
    return unflatten(in_turn(function, indices), path.batch_shape)


def of_sequence(tree: Result, index: Index) -> Result:
    return jax.tree.map(lambda leaf: leaf[index], tree)
