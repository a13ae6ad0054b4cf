"""Starting values for the matrices of a linear path, from a rough fit to its data."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import jax
import numpy as np

from ssm_ppl.compat.jax import is_concrete
from ssm_ppl.infer.starts.lags import first_lag, with_lags
from ssm_ppl.infer.starts.regime_order import best_order
from ssm_ppl.infer.starts.rough_fit import by_regime_key, guess_arguments
from ssm_ppl.infer.starts.segments import segment
from ssm_ppl.program.companion import num_lags
from ssm_ppl.program.model_trace import ModelTrace, Values, fixed_zeros, support_of
from ssm_ppl.program.program import Program
from ssm_ppl.solvers.path import Path
from ssm_ppl.solvers.switching.paths import in_regime

# The sites that may start from the data, by the distribution and the argument that each one is.
OpenSites = Mapping[tuple[str, str], str]


def values_from_data(
    program: Program, trace: ModelTrace, open_sites: OpenSites, seed: int
) -> Values:
    found: Values = {}
    for path in (x for x in trace.paths.values() if x.has_states):
        found |= _path_values(program, trace, path, open_sites, seed)
        if path.regimes:
            found |= _in_best_order(program, trace.values(), found, path, open_sites)
    return found


def _is_guessable(path: Path, size: int, open_sites: OpenSites) -> bool:
    return (
        all(is_concrete(leaf) for leaf in jax.tree.leaves(path))
        and any(user in path.users() for user, _ in open_sites)
        and path.is_linear
        and all(getattr(x.emission, "num_factors", size) == size for x in path.observed)
    )


def _path_values(
    program: Program, trace: ModelTrace, whole: Path, open_sites: OpenSites, seed: int
) -> Values:
    """The guess is made for a plain path, with no lags and in one regime."""
    path, lags = in_regime(whole, 0) if whole.regimes else whole, num_lags(program, whole.name)
    size = path.dynamics.event_shape[1] // lags
    if not _is_guessable(path, size, open_sites):
        return {}
    values, sites, found = trace.values(), trace.free_sites(), {}
    allowed = {k: x.allowed for k, name in open_sites.items() if (x := fixed_zeros(sites[name]))}
    plain = first_lag(path, size) if lags > 1 or path.is_lagged else path
    transition = open_sites.get((path.name, "transition"))
    order = np.shape(values[transition])[-1] // size if transition else 1
    divide = whole.regimes and partial(_regime_marks, whole.regimes.chain.num_regimes, seed)
    guesses = guess_arguments(plain, lambda *x: x in open_sites, allowed, order, divide)
    for key in (key for key in guesses if key in open_sites):
        (user, argument), name, guess = key, open_sites[key], guesses[key]
        shape = np.shape(values[name])
        if divide and argument in whole.users()[user].timed_switches:
            continue
        if divide and argument in (whole.users()[user].switches or ()):
            guess = _table_of_regimes(guesses[by_regime_key(*key)], shape)
        guess = with_lags(argument, guess, shape, size) if lags > 1 else guess
        is_pooled = guess.ndim == 1 and shape[-1:] != guess.shape
        guess = np.broadcast_to(guess.mean() if is_pooled else guess, shape) * allowed.get(key, 1)
        if np.isfinite(guess).all() and np.all(support_of(sites[name])(guess)):
            found[name] = guess
    return found


def _table_of_regimes(guess: Any, shape: tuple[int, ...]) -> Any:
    """A site with one number for each regime takes the mean of that regime's vector."""
    is_pooled = guess.ndim == 2 and (len(shape) == 1 or shape[-1] == 1)
    return guess.mean(-1, keepdims=len(shape) > 1) if is_pooled else guess


def _regime_marks(count: int, seed: int, states: np.ndarray) -> list[np.ndarray]:
    """A regime with too few steps to fit starts as the whole does."""
    labels, least = segment(states, count, seed), 3 * (states.shape[-1] + 2)
    return [(labels == j) | ((labels == j).sum() < least) for j in range(count)]


def _in_best_order(
    program: Program, values: Values, found: Values, path: Path, open_sites: OpenSites
) -> Values:
    """The guessed tables, with each segment of the data in the regime that suits it best."""
    tables = {
        open_sites.get((user, argument), ""): own.regime_axis(argument, table)
        for user, own in path.users().items()
        for argument, table in (own.switches or {}).items()
    }
    if not (axes := {name: axis for name, axis in tables.items() if name in found}):
        return {}
    ordered = best_order(program, values | found, axes, len(axes) == len(tables))
    return {name: ordered[name] for name in axes}
