"""How each free site is used: directly as an argument that engines know, or in some other way."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
from numpyro.distributions import BernoulliProbs

from ssm_ppl.distributions.arguments import SequenceDistribution
from ssm_ppl.distributions.flow import inner_emission
from ssm_ppl.handlers.dependence import density_inputs, sources
from ssm_ppl.handlers.path_finder import Trace, unwrap
from ssm_ppl.priors.conjugate import ConjugateNormal
from ssm_ppl.program.program import Program
from ssm_ppl.program.reading import Reading, base_of, scale_of

OTHER = "other"


class Use(NamedTuple):
    user: str  # the site whose density reads the value
    argument: str  # OTHER for its data, its closures, or any part of an unknown distribution
    direct: bool  # the argument is the value itself


def find_uses(program: Program, reading: Reading) -> dict[str, list[Use]]:
    """Every use of every free site in another site's density."""
    free = reading.values()
    direct: dict[tuple[str, str], str] = {}

    def probe(_: Any, trace: Trace, values: Mapping[str, Any]) -> dict[tuple[str, str], Any]:
        paths = {name: values[name] for name in reading.paths}
        names = {id(value): name for name, value in values.items()}
        found = {}
        for user, site in trace.items():
            if site["type"] == "sample":
                for argument, value in _arguments(site, paths).items():
                    found[user, argument] = value
                    if id(value) in names:
                        direct[user, argument] = names[id(value)]
        return found

    def run(values: Mapping[str, Any]) -> tuple[None, Trace]:
        return None, program.replay(
            program.read(values), {name: values[name] for name in reading.paths}
        )

    paths = {
        name: jax.ShapeDtypeStruct(path.dynamics.shape(), float)
        for name, path in reading.paths.items()
    }
    uses = defaultdict(list)
    for (user, argument), names in sources(run, free | paths, probe).items():
        for name in sorted(names - {user, *paths}):
            uses[name].append(Use(user, argument, direct.get((user, argument)) == name))
    return {name: uses[name] for name in free}


def _arguments(site: dict[str, Any], paths: Mapping[str, Any]) -> dict[str, Any]:
    distribution, mask = unwrap(site["fn"])
    prior = base_of(site["fn"])
    if isinstance(distribution, SequenceDistribution):
        inner = inner_emission(distribution)
        named = {name: inner.raw(name) for name in inner.given() if name != "states"}
        return named | {
            "data": [
                site["value"],
                mask,
                distribution.captured() if inner is not distribution else None,
            ],
            OTHER: [inner.captured(), scale_of(site)],
        }
    if site["scale"] is None and not site["is_observed"]:
        if isinstance(site["fn"], ConjugateNormal):
            return {name: getattr(prior, name) for name in ConjugateNormal.pytree_data_fields}
        if isinstance(prior, BernoulliProbs):
            return {"probs": prior.probs}
    return {OTHER: density_inputs(site, paths)}
