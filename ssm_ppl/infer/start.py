"""Starting values: from the data where a site is a matrix of the model, else from its prior."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions.transforms import biject_to

from ssm_ppl.compat.jax import is_concrete, known_numbers
from ssm_ppl.compat.numpyro import Message, left_control_flow
from ssm_ppl.infer.guess import by_regime_key, guess_arguments
from ssm_ppl.infer.regime_order import best_order
from ssm_ppl.infer.relevance import expected_precisions, find_relevances
from ssm_ppl.infer.segments import segment
from ssm_ppl.infer.stand_in import first_lag, with_lags
from ssm_ppl.program.chooser import by_leaf, typical_value
from ssm_ppl.program.companion import matrix_sites, num_lags
from ssm_ppl.program.program import Program
from ssm_ppl.program.reading import Reading, Values, fixed_zeros, has_prior, is_outside, support_of
from ssm_ppl.solvers.choice import is_linear
from ssm_ppl.solvers.regimes import in_regime


def at_start(program: Program, given: Mapping[str, Any] | None = None, seed: int = 0) -> Program:
    """The program read at its starting values, of which the user may give any.

    Each seed divides the data into regimes in its own way.
    """
    first, uses = program.reading, program.uses
    sites, given = first.free_sites(), _checked(given or {}, first)
    relevances = tuple(x for x in find_relevances(first, uses) if x.site not in given)
    roles = {
        (user, argument): name
        for path in first.paths
        for user, found in matrix_sites(program, path).items()
        for argument, name in found.items()
    }
    has_regimes = any(path.regimes for path in first.paths.values())
    open_sites = {
        role: name
        for role, name in roles.items()
        if name not in given
        and not (has_regimes and sites[name].get("infer", {}).get("start") is not None)
        if sites[name]["type"] == "sample" or sites[name]["kwargs"].get("start_from_data")
    }
    with known_numbers():
        placeholders = {
            name: _prior_center(first, name)
            for name in (*open_sites.values(), *(x.site for x in relevances))
        }
        reading = program.read(placeholders | given, fallback=typical_value)
        found = _from_data(program, reading, open_sites, seed) | {
            x.site: placeholders[x.site] for x in relevances
        }
        # Sites that the data did not settle go back to their priors.
        reading = program.read(found | given, fallback=typical_value)
        values = reading.values() | expected_precisions(relevances, reading)
        program = program.at({name: _as_array(x, sites[name]) for name, x in values.items()})
        # A bound that is another site has only now got its value, which a param cannot have known.
        bounded = {use.user for found in uses.values() for use in found} - given.keys()
        for name in (x for x in first.sites_of_type("param") if sites[x]["name"] in bounded):
            program = _moved_inside(program, name)
        _require_forward_scans(program.reading, values)
    return program


def _moved_inside(program: Program, name: str) -> Program:
    if not is_outside(program.reading, name):
        return program
    values, site = program.reading.values(), program.reading.free_sites()[name]
    transform = biject_to(support_of(site))
    inside = transform(jnp.zeros(transform.inverse_shape(values[name].shape)))
    return program.at(values | {name: inside})


def _require_forward_scans(start: Reading, asked: Values) -> None:
    for name, site in start.free_sites().items():
        value = site["value"]
        if left_control_flow(site) and is_concrete(value) and np.any(value != asked[name]):
            raise ValueError(
                f'NumPyro gives the site "{name}" its values backwards, in a scan with '
                "reverse=True. Scan forwards over reversed arrays instead."
            )


def _prior_center(first: Reading, name: str) -> Any:
    """The mean of a normal matrix, whose signs the data's guess then follows; else any value."""
    value = first.values()[name]
    center = first.prior(name).loc if has_prior(first, name, dist.Normal) else None
    if center is None or np.ndim(value) < 2 or not is_concrete(center):
        return value
    return np.broadcast_to(np.asarray(center, float), np.shape(value))


def _as_array(value: Any, site: Message) -> Any:
    return jnp.asarray(value, int if support_of(site).is_discrete else float)


def _checked(given: Mapping[str, Any], first: Reading) -> Values:
    values, sites = first.values(), first.free_sites()
    given = by_leaf(given, values)
    for name, value in given.items():
        if name not in values:
            raise ValueError(
                f'There is a starting value for "{name}", but the free sites are {list(values)}.'
            )
        if np.shape(value) != np.shape(values[name]):
            raise ValueError(
                f'The starting value of "{name}" must have shape {jnp.shape(values[name])}, but '
                f"has shape {np.shape(value)}."
            )
    return {name: _as_array(value, sites[name]) for name, value in given.items()}


def _regime_marks(count: int, seed: int, states: np.ndarray) -> list[np.ndarray]:
    """A regime with too few steps to fit starts as the whole does."""
    labels, least = segment(states, count, seed), 3 * (states.shape[-1] + 2)
    return [(labels == j) | ((labels == j).sum() < least) for j in range(count)]


def _from_data(
    program: Program, reading: Reading, open_sites: Mapping[tuple[str, str], str], seed: int
) -> Values:
    values, sites, found = reading.values(), reading.free_sites(), {}
    allowed = {k: x.allowed for k, name in open_sites.items() if (x := fixed_zeros(sites[name]))}
    for whole in (x for x in reading.paths.values() if x.has_states):
        path = in_regime(whole, 0) if whole.regimes else whole
        names = {path.name, *(site.name for site in path.observed)}
        known = all(is_concrete(leaf) for leaf in jax.tree.leaves(path))
        if not (known and any(user in names for user, _ in open_sites) and is_linear(path)):
            continue
        lags = num_lags(program, path.name)
        size = path.dynamics.event_shape[1] // lags
        if any(getattr(x.emission, "num_factors", size) != size for x in path.observed):
            continue
        plain = first_lag(path, size) if lags > 1 or path.is_lagged else path
        transition = open_sites.get((path.name, "transition"))
        order = np.shape(values[transition])[-1] // size if transition else 1
        divide = whole.regimes and partial(_regime_marks, whole.regimes.chain.num_regimes, seed)
        guesses = guess_arguments(plain, lambda *x: x in open_sites, allowed, order, divide)
        users = whole.users()
        for key, guess in guesses.items():
            if name := open_sites.get(key):
                shape = np.shape(values[name])
                if divide and key[1] in (users[key[0]].switches or ()):
                    guess = guesses[by_regime_key(*key)]
                    if guess.ndim == 2 and (len(shape) == 1 or shape[-1] == 1):
                        guess = guess.mean(-1, keepdims=len(shape) > 1)
                guess = with_lags(key[1], guess, shape, size) if lags > 1 else guess
                is_pooled = guess.ndim == 1 and shape[-1:] != guess.shape
                guess = np.broadcast_to(guess.mean() if is_pooled else guess, shape)
                guess = guess * allowed.get(key, 1)
                if np.isfinite(guess).all() and np.all(support_of(sites[name])(guess)):
                    found[name] = guess
        tables = {
            open_sites.get((user, argument), ""): own.regime_axis(argument, table)
            for user, own in users.items()
            for argument, table in (own.switches or {}).items()
        }
        if divide and (axes := {name: axis for name, axis in tables.items() if name in found}):
            ordered = best_order(program, values | found, axes, len(axes) == len(tables))
            found |= {name: ordered[name] for name in axes}
    return found
