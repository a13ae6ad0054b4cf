"""Starting values: from the data where a site is a matrix of the model, else from its prior."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions.transforms import biject_to

from ssm_ppl.compat.jax import is_concrete, known_numbers
from ssm_ppl.compat.numpyro import Message, left_control_flow
from ssm_ppl.infer.relevance import expected_precisions, find_relevances
from ssm_ppl.infer.starts.from_data import values_from_data
from ssm_ppl.program.companion import matrix_sites
from ssm_ppl.program.model_trace import ModelTrace, Values, has_prior, is_outside, support_of
from ssm_ppl.program.program import Program
from ssm_ppl.program.site_values import by_leaf, typical_value


def at_start(program: Program, given: Mapping[str, Any] | None = None, seed: int = 0) -> Program:
    """The program read at its starting values, of which the user may give any.

    Each seed divides the data into regimes in its own way.
    """
    first, uses = program.trace, program.uses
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
        trace = program.run(placeholders | given, fallback=typical_value)
        found = values_from_data(program, trace, open_sites, seed) | {
            x.site: placeholders[x.site] for x in relevances
        }
        # Sites that the data did not settle go back to their priors.
        if found or placeholders:
            trace = program.run(found | given, fallback=typical_value)
        values = trace.values() | expected_precisions(relevances, trace)
        arrays = {name: _as_array(x, sites[name]) for name, x in values.items()}
        program = replace(program, trace=trace).at(arrays)
        # A bound that is another site has only now got its value, which a param cannot have known.
        bounded = {use.user for found in uses.values() for use in found} - given.keys()
        for name in (x for x in first.sites_of_type("param") if sites[x]["name"] in bounded):
            program = _moved_inside(program, name)
        _require_forward_scans(program.trace, values)
    return program


def _moved_inside(program: Program, name: str) -> Program:
    if not is_outside(program.trace, name):
        return program
    values, site = program.trace.values(), program.trace.free_sites()[name]
    transform = biject_to(support_of(site))
    inside = transform(jnp.zeros(transform.inverse_shape(values[name].shape)))
    return program.at(values | {name: inside})


def _require_forward_scans(start: ModelTrace, asked: Values) -> None:
    for name, site in start.free_sites().items():
        value = site["value"]
        if left_control_flow(site) and is_concrete(value) and np.any(value != asked[name]):
            raise ValueError(
                f'NumPyro gives the site "{name}" its values backwards, in a scan with '
                "reverse=True. Scan forwards over reversed arrays instead."
            )


def _prior_center(first: ModelTrace, name: str) -> Any:
    """The mean of a normal matrix, whose signs the data's guess then follows; else any value."""
    value = first.values()[name]
    center = first.prior(name).loc if has_prior(first, name, dist.Normal) else None
    if center is None or np.ndim(value) < 2 or not is_concrete(center):
        return value
    return np.broadcast_to(np.asarray(center, float), np.shape(value))


def _as_array(value: Any, site: Message) -> Any:
    return jnp.asarray(value, int if support_of(site).is_discrete else float)


def _checked(given: Mapping[str, Any], first: ModelTrace) -> Values:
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
