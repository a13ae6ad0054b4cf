"""Which parts of a model depend on which sites, from one abstract trace."""

from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import BernoulliProbs
from numpyro.distributions.transforms import biject_to

from ssm_ppl.compat.jax import Traced
from ssm_ppl.compat.numpyro import Message, Trace, sources_of_outputs
from ssm_ppl.distributions.arguments import SequenceDistribution
from ssm_ppl.distributions.families import as_outcome
from ssm_ppl.distributions.moments import base_of
from ssm_ppl.handlers.site_checks import unwrap
from ssm_ppl.priors.conjugate import ConjugateNormal
from ssm_ppl.solvers.path import Path

# A site, and the argument of it that is meant.
Part = tuple[str, str]
# The closures of a site, or all of one whose arguments no engine knows; a deterministic value.
OTHER, VALUE = "other", "value"


class Dependence(NamedTuple):
    traced: Traced
    parts: list[Part]  # to which each of its outputs belongs
    direct: dict[Part, str]  # the input that a part is, where it is one itself
    inputs: list[str | None]

    def sources(self) -> dict[Part, frozenset[str]]:
        """For each part, the named inputs that it depends on."""
        given = [frozenset() if name is None else frozenset([name]) for name in self.inputs]
        found: dict[Part, frozenset[str]] = {}
        outputs = sources_of_outputs(self.traced.jaxpr, given)
        for part, names in zip(self.parts, outputs, strict=True):
            found[part] = found.get(part, frozenset()) | names
        return found


def trace_parts(
    run: Callable[[dict[str, Any], Any], Mapping[Part, Any]],
    named: Mapping[str, Any],
    unnamed: Any = None,
) -> Dependence:
    """Trace `run(named, unnamed)`, which returns parts. Of the inputs, only the shapes count."""
    parts: list[Part] = []
    direct: dict[Part, str] = {}

    def flat(values: list[Any], unnamed: Any) -> list[Any]:
        names, leaves = {id(x): name for name, x in zip(named, values, strict=True)}, []
        for part, tree in run(dict(zip(named, values, strict=True)), unnamed).items():
            if id(tree) in names:
                direct[part] = names[id(tree)]
            own = [leaf for leaf in jax.tree.leaves(tree) if is_numeric(leaf)]
            parts.extend([part] * len(own))
            leaves += own
        return leaves

    shapes = jax.tree.map(shape_of, (list(named.values()), unnamed))
    traced = jax.make_jaxpr(flat)(*shapes)
    return Dependence(traced, parts, direct, [*named, *[None] * len(jax.tree.leaves(unnamed))])


def is_numeric(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind in "biufc"
    return isinstance(leaf, Array | float | int)


def shape_of(value: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(jnp.shape(value), jnp.result_type(value))


def path_shapes(paths: Mapping[str, Path]) -> dict[str, jax.ShapeDtypeStruct]:
    return {name: x for path in paths.values() for name, x in path.site_shapes().items()}


def site_parts(trace: Trace, paths: Collection[Path]) -> dict[Part, Any]:
    """What each site reads, apart from a path that it is or that it emits from."""
    attached = {x.name for path in paths for x in path.observed if not x.emission.reads_paths}
    switching = {
        name for x in paths if x.regimes for name in (x.name, *(y.name for y in x.observed))
    }
    found = {}
    for name, site in trace.items():
        if site["type"] == "deterministic":
            found[name, VALUE] = site["value"]
        elif site["type"] == "param" and "constraint" in site["kwargs"]:
            found[name, OTHER] = biject_to(site["kwargs"]["constraint"])
        elif site["type"] == "sample":
            own = _density_parts(site)
            if name in attached:
                del own["states"]
            if name in switching:
                own.pop("regimes", None)
            if any(name in path.site_shapes() for path in paths):
                own["data"] = own["data"][1:]
            found |= {(name, argument): value for argument, value in own.items()}
    return found


def _density_parts(site: Message) -> dict[str, Any]:
    (own, mask), prior = unwrap(site["fn"]), base_of(site["fn"])
    if isinstance(own, SequenceDistribution):
        inner = own.inner
        flow = None if inner is own else own.captured()
        rest = {"data": [site["value"], mask, flow], OTHER: [inner.captured(), site["scale"]]}
        return inner.parts() | rest
    if site["scale"] is None and isinstance(site["fn"], ConjugateNormal):
        known = {name: getattr(prior, name) for name in ConjugateNormal.pytree_data_fields}
        return known | {OTHER: [site["value"]]}
    if site["scale"] is None and isinstance(prior, BernoulliProbs):
        return {"probs": prior.probs, OTHER: [site["value"]]}
    return {OTHER: [site["fn"].log_prob(as_outcome(site["fn"], site["value"])), site["scale"]]}


def path_dependent(sources: Mapping[Part, frozenset[str]], paths: Collection[str]) -> list[str]:
    """The deterministic sites that depend on a path."""
    return [
        k for (k, argument), x in sources.items() if argument == VALUE and x.intersection(paths)
    ]
