"""Which sites of a model depend on which, by tracing it abstractly."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from numpyro.ops.provenance import eval_provenance

from ssm_ppl.compat.jax import is_concrete
from ssm_ppl.distributions.arguments import SequenceDistribution
from ssm_ppl.distributions.emissions import Emission
from ssm_ppl.handlers.path_finder import Message, Trace, unwrap

Probe = Callable[[Any, Trace, Mapping[str, Any]], Mapping[Any, Any]]


def sources(
    run: Callable[[Mapping[str, Any]], tuple[Any, Trace]], free: Mapping[str, Any], probe: Probe
) -> dict[Any, frozenset[str]]:
    """For each entry of `probe(*run(values), values)`, the free sites that it depends on."""
    keys: list[Any] = []

    def traced(**values: Any) -> list[list[Any]]:
        found = probe(*run(values), values)
        keys.extend(found)
        return [[x for x in jax.tree.leaves(tree) if not is_concrete(x)] for tree in found.values()]

    shapes = {
        name: jax.ShapeDtypeStruct(jnp.shape(x), jnp.result_type(x)) for name, x in free.items()
    }
    provenance = eval_provenance(traced, **shapes)
    return {key: frozenset().union(*sets) for key, sets in zip(keys, provenance, strict=True)}


def density_inputs(site: Message, paths: Mapping[str, Any]) -> Any:
    """What a sample site's density reads, apart from a path that it is or that it emits from."""
    distribution, mask = unwrap(site["fn"])
    value = None if site["name"] in paths else site["value"]
    if not isinstance(distribution, SequenceDistribution):
        return site["fn"], site["fn"].log_prob(site["value"]), site["scale"]
    if isinstance(distribution, Emission) and any(distribution.states is z for z in paths.values()):
        distribution = distribution.with_states(jnp.zeros(distribution.states.shape))
    return distribution, distribution.captured(), value, mask, site["scale"]
