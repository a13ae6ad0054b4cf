"""How each site gets its value in one run of a model."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from typing import Any
from zlib import crc32

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import Delta, constraints
from numpyro.distributions.transforms import biject_to

from ssm_ppl.compat.numpyro import (
    Message,
    declared_value,
    final_name,
    is_conditioned,
    scan_step,
    take_whole_plate,
)
from ssm_ppl.distributions import MarkovRegimes
from ssm_ppl.distributions.arguments import as_float
from ssm_ppl.distributions.moments import base_of
from ssm_ppl.program.model_trace import Values, entry_support, leaf_name, split_leaves, support_of

PRIOR_DRAWS = 31
# A positive site whose log is farther out than this has met the underflow of a vague prior.
FARTHEST = 100


@dataclass
class SiteValues:
    """For `handlers.substitute`. It marks a site whose value the model fixes as `pinned`.

    A free site takes its `unconstrained` value, or its entry of `values`, or that of `tentative` if
    the shape is right. Failing those, a sample site takes `fallback(site)`, and a `param` site its
    declared value.
    """

    values: Mapping[str, Any]
    unconstrained: Mapping[str, Any] = field(default_factory=dict)
    fallback: Callable[[Message], Any] | None = None
    tentative: Mapping[str, Any] = field(default_factory=dict)
    # What each `param` site declared when last seen, since a module asks before it declares.
    declared: Values = field(default_factory=dict)
    asked_early: set[str] = field(default_factory=set)

    def __call__(self, site: Message) -> Any:
        if site["type"] == "plate":
            # Engines see all of the data, whatever the model would subsample.
            size, site["subsampled"] = take_whole_plate(site)
            return jnp.arange(size)
        if site["type"] not in ("sample", "param"):
            return None
        if site["value"] is not None:
            site["pinned"] = not site.get("is_observed") or is_conditioned(site)
            return None
        if site["type"] == "param":
            return self._param(site)
        shape, prior = site["fn"].shape(site["kwargs"]["sample_shape"]), base_of(site["fn"])
        if isinstance(prior, Delta):
            site["pinned"] = True
            return jnp.broadcast_to(prior.v, shape)
        value = self._given(final_name(site), site, shape)
        if isinstance(prior, MarkovRegimes) and value is not None:
            return value.astype(int)
        return self.fallback(site) if value is None and self.fallback else value

    def _param(self, site: Message) -> Any:
        name, declared = site["name"], declared_value(site)
        if declared is not None:
            self.declared[name] = declared

        def choose(path: tuple, leaf: Any) -> Any:
            value = self._given(leaf_name(name, path), site, np.shape(leaf))
            return leaf if value is None else value

        if name not in self.declared:
            self.asked_early.add(name)
            return self._given(name, site, None)
        return jax.tree.map_with_path(choose, self.declared[name])

    def _given(self, name: str, site: Message, shape: tuple[int, ...] | None) -> Any:
        step = scan_step(site)
        if name in self.unconstrained:
            free = self.unconstrained[name]
            return biject_to(support_of(site))(free if step is None else jnp.asarray(free)[step])
        value = self.values.get(name)
        if value is None and name in self.tentative and np.shape(self.tentative[name]) == shape:
            return self.tentative[name]
        return value if step is None or value is None else jnp.asarray(value)


def with_leaves(values: Mapping[str, Any]) -> Values:
    """Every leaf of the values under its own name, for a model whose sites are not yet known."""
    return {k: x for name, tree in values.items() for k, x in split_leaves(name, tree).items()}


def by_leaf(values: Mapping[str, Any], free: Collection[str]) -> Values:
    """Values as a user gives them, with a pytree split as its `param` site is among the `free`."""
    found: Values = {}
    for name, value in values.items():
        leaves = {} if name in free else split_leaves(name, value)
        found |= leaves if any(leaf in free for leaf in leaves) else {name: value}
    return found


def feasible_value(site: Message) -> Any:
    """Some value in a sample site's support, found without drawing."""
    shape = site["fn"].shape(site["kwargs"]["sample_shape"])
    if site["fn"].support.is_discrete:
        ones = jnp.ones(shape, int)
        is_indicator = base_of(site["fn"]).support is constraints.boolean
        return ones if is_indicator else site["fn"].support.feasible_like(ones)
    # The usual supports are spared the compilation of their transforms.
    support = entry_support(site)
    if support is constraints.real or support is constraints.positive:
        return as_float(np.full(shape, float(support is constraints.positive)))
    if support is constraints.positive_definite:
        return as_float(np.broadcast_to(np.eye(shape[-1]), shape))
    transform = biject_to(site["fn"].support)
    return transform(jnp.zeros(transform.inverse_shape(shape)))


def typical_value(site: Message) -> Any:
    """A rough median of the prior. Being rough, it avoids the saddle that exact zeros would be."""
    if (start := site["infer"].get("start")) is not None:
        return as_float(start) * np.ones(site["fn"].shape(site["kwargs"]["sample_shape"]))
    if site["fn"].support.is_discrete:
        return feasible_value(site)
    transform, shape = biject_to(site["fn"].support), (PRIOR_DRAWS, *site["kwargs"]["sample_shape"])
    key, step = jax.random.key(crc32(site["name"].encode()) % 2**31), scan_step(site)
    try:
        # With one key for every step of a scan, the roughness would add up to a drift.
        draws = site["fn"].sample(key if step is None else jax.random.fold_in(key, step), shape)
    except NotImplementedError:
        return feasible_value(site)
    median = jnp.median(transform.inv(draws), axis=0)
    underflowed = (entry_support(site) is constraints.positive) & (jnp.abs(median) > FARTHEST)
    return transform(jnp.where(jnp.isfinite(median) & ~underflowed, median, 0))
