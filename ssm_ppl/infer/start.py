"""Starting values: from the data where a site is a matrix of the model, else from its prior."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple
from zlib import crc32

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints
from numpyro.distributions.transforms import biject_to

from ssm_ppl.compat.jax import is_concrete
from ssm_ppl.handlers.path_finder import Message
from ssm_ppl.infer.guess import guess_arguments
from ssm_ppl.infer.relevance import expected_precisions, find_relevances
from ssm_ppl.program.binding import bind, known_numbers
from ssm_ppl.program.program import Program
from ssm_ppl.program.reading import Reading, Values, feasible_value, has_prior, support_of
from ssm_ppl.program.uses import Use, find_uses
from ssm_ppl.solvers.laplace import Laplace

PRIOR_DRAWS = 31
# A positive site whose log is farther out than this has met the underflow of a vague prior.
FARTHEST = 100


class Setup(NamedTuple):
    """What every engine begins with."""

    program: Program
    uses: dict[str, list[Use]]
    start: Reading

    def sites_of_type(self, kind: str) -> tuple[str, ...]:
        return tuple(name for name, site in self.start.free_sites().items() if site["type"] == kind)


def set_up(
    model: Callable, args: tuple, kwargs: dict, engine: str, given: Mapping[str, Any] | None = None
) -> Setup:
    program, prototype = bind(model, args, kwargs, engine)
    uses = find_uses(program, prototype)
    return Setup(program, uses, _starting_reading(program, prototype, uses, given))


def _starting_reading(
    program: Program,
    prototype: Reading,
    uses: Mapping[str, list[Use]],
    given: Mapping[str, Any] | None,
) -> Reading:
    """The model read at its starting values, of which the user may give any."""
    sites, given = prototype.free_sites(), _checked(given or {}, prototype)
    relevances = tuple(x for x in find_relevances(prototype, uses) if x.site not in given)
    with known_numbers():
        open_sites = {
            (use.user, use.argument): name
            for name, site in sites.items()
            if name not in given
            and (site["type"] == "sample" or site["kwargs"].get("start_from_data"))
            for use in uses[name]
            if use.direct and (use.user in prototype.paths or _is_emission(prototype, use.user))
        }
        placeholders = {
            name: _prior_center(prototype, name)
            for name in (*open_sites.values(), *(x.site for x in relevances))
        }
        reading = program.read(placeholders | given, fallback=_typical_value)
        found = _from_data(reading, open_sites) | {x.site: placeholders[x.site] for x in relevances}
        # Sites that the data did not settle go back to their priors.
        reading = program.read(found | given, fallback=_typical_value)
        values = reading.values() | expected_precisions(relevances, reading)
        return program.read({name: _as_array(value, sites[name]) for name, value in values.items()})


def _prior_center(prototype: Reading, name: str) -> Any:
    """The mean of a normal matrix, whose signs the data's guess then follows; else any value."""
    value = prototype.values()[name]
    center = prototype.prior(name).loc if has_prior(prototype, name, dist.Normal) else None
    if center is None or np.ndim(value) < 2 or not is_concrete(center):
        return value
    return np.broadcast_to(np.asarray(center, float), np.shape(value))


def _as_array(value: Any, site: Message) -> Any:
    return jnp.asarray(value, int if support_of(site).is_discrete else float)


def _is_emission(reading: Reading, name: str) -> bool:
    return any(site.name == name for path in reading.paths.values() for site in path.observed)


def _checked(given: Mapping[str, Any], prototype: Reading) -> Values:
    values, sites = prototype.values(), prototype.free_sites()
    for name, value in given.items():
        if name not in values:
            raise ValueError(
                f'There is a starting value for "{name}", but the free sites are {list(values)}.'
            )
        if jnp.shape(value) != jnp.shape(values[name]):
            raise ValueError(
                f'The starting value of "{name}" must have shape {jnp.shape(values[name])}, but '
                f"has shape {jnp.shape(value)}."
            )
    return {name: _as_array(value, sites[name]) for name, value in given.items()}


def _from_data(reading: Reading, open_sites: Mapping[tuple[str, str], str]) -> Values:
    values, sites, found = reading.values(), reading.free_sites(), {}
    for path in reading.paths.values():
        names = {path.name, *(site.name for site in path.observed)}
        known = all(is_concrete(leaf) for leaf in jax.tree.leaves(path))
        if not (known and any(user in names for user, _ in open_sites)) or Laplace.unsupported_site(
            path
        ):
            continue
        for key, guess in guess_arguments(path, lambda *pair: pair in open_sites).items():
            if name := open_sites.get(key):
                shape = np.shape(values[name])
                is_pooled = guess.ndim == 1 and shape[-1:] != guess.shape
                guess = np.broadcast_to(guess.mean() if is_pooled else guess, shape)
                if np.isfinite(guess).all() and np.all(support_of(sites[name])(guess)):
                    found[name] = guess
    return found


def _typical_value(site: Message) -> Any:
    """A rough median of the prior. Being rough, it avoids the saddle that exact zeros would be."""
    if site["type"] == "param" or site["fn"].support.is_discrete:
        return feasible_value(site)
    transform, shape = biject_to(site["fn"].support), (PRIOR_DRAWS, *site["kwargs"]["sample_shape"])
    try:
        draws = site["fn"].sample(jax.random.key(crc32(site["name"].encode()) % 2**31), shape)
    except NotImplementedError:
        return feasible_value(site)
    median = jnp.median(transform.inv(draws), axis=0)
    support = getattr(site["fn"].support, "base_constraint", site["fn"].support)
    underflowed = (support is constraints.positive) & (jnp.abs(median) > FARTHEST)
    return transform(jnp.where(jnp.isfinite(median) & ~underflowed, median, 0))
