"""One run of a model at chosen values, with its paths left out."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import constraints
from numpyro.distributions.transforms import biject_to

from ssm_ppl.compat.jax import is_concrete
from ssm_ppl.compat.numpyro import Message, Trace, is_factor
from ssm_ppl.distributions.moments import base_of
from ssm_ppl.handlers.dependence import is_numeric
from ssm_ppl.handlers.shocks import shocks_of
from ssm_ppl.priors.constants import SITE_TYPE
from ssm_ppl.priors.zeros import WithZeros
from ssm_ppl.solvers.path import Path

Values = dict[str, Any]


def is_free(site: Message) -> bool:
    """Whether an engine may choose the site's value, which the model may have pinned."""
    latent = site["type"] == "param" or (site["type"] == "sample" and not site["is_observed"])
    return latent and not site.get("pinned")


def support_of(site: Message) -> Any:
    if site["type"] == "param":
        return site["kwargs"].get("constraint", constraints.real)
    return site["fn"].support


def entry_support(site: Message) -> Any:
    """The support of one entry, or of one matrix that is constrained as a whole."""
    return getattr(support_of(site), "base_constraint", support_of(site))


def is_real(site: Message) -> bool:
    return entry_support(site) is constraints.real


def fixed_zeros(site: Message) -> WithZeros | None:
    return support if isinstance(support := support_of(site), WithZeros) else None


def scale_of(site: Message) -> Any:
    return 1.0 if site["scale"] is None else site["scale"]


def leaf_name(name: str, path: tuple) -> str:
    return ".".join([name, *(jax.tree_util.keystr((key,), simple=True) for key in path)])


def split_leaves(name: str, tree: Any) -> Values:
    """A `param` site that holds a pytree gives one value for each leaf that is a number."""
    return {leaf_name(name, k): x for k, x in jax.tree.leaves_with_path(tree) if is_numeric(x)}


@dataclass(frozen=True)
class ModelTrace:
    sites: Trace
    paths: dict[str, Path]
    hidden: Trace  # the sites of the paths, and the deterministic ones that follow them
    unconstrained: Values  # what some of the free sites were made from

    def free_sites(self) -> Trace:
        """The message behind each value that an engine may choose."""
        sites = filter(is_free, self.sites.values())
        return {name: x for x in sites for name in split_leaves(x["name"], x["value"])}

    def sites_of_type(self, kind: str) -> tuple[str, ...]:
        return tuple(name for name, site in self.free_sites().items() if site["type"] == kind)

    def values(self) -> Values:
        sites = filter(is_free, self.sites.values())
        return {k: v for x in sites for k, v in split_leaves(x["name"], x["value"]).items()}

    def constants(self) -> Values:
        return {name: x["value"] for name, x in self.sites.items() if x["type"] == SITE_TYPE}

    def sampled_paths(self) -> list[str]:
        return [name for name, path in self.paths.items() if path.is_sampled]

    def shock_sites(self) -> list[str]:
        return list(map(shocks_of, self.sampled_paths()))

    def starting_near(self, near: Values | None) -> "ModelTrace":
        """With where each path's solver may begin its search."""
        if not near:
            return self
        paths = {name: replace(path, near=near.get(name)) for name, path in self.paths.items()}
        return replace(self, paths=paths)

    def emission_names(self) -> set[str]:
        return {site.name for path in self.paths.values() for site in path.observed}

    def other_data(self) -> Trace:
        """The sites with `obs=` that are no emission of a path."""
        return {
            name: site
            for name, site in self.sites.items()
            if site["type"] == "sample" and site["is_observed"]
            if not (is_factor(site) or site.get("pinned") or name in self.emission_names())
        }

    def prior(self, name: str) -> Any:
        return base_of(self.sites[name]["fn"])

    def log_prior(self, skip: Any = ()) -> Array:
        """The log density of every site but the paths, their emissions and those in `skip`."""
        skipped = {*self.emission_names(), *skip}
        terms = (
            jnp.sum(scale_of(site) * site["fn"].log_prob(site["value"]))
            for name, site in self.sites.items()
            if site["type"] == "sample" and name not in skipped
        )
        return sum(terms, start=jnp.zeros(()))

    def bounded_log_prior(self) -> Array:
        """Minus infinity outside a site's support, which its own density need not say."""
        inside = [jnp.all(support_of(x)(x["value"])) for x in self.free_sites().values()]
        return jnp.where(jnp.all(jnp.array(inside)), self.log_prior(), -jnp.inf)

    def log_jacobian(self) -> Array:
        """Of the sample sites that were given unconstrained."""
        terms = (
            biject_to(support_of(site)).log_abs_det_jacobian(free, site["value"]).sum()
            for name, free in self.unconstrained.items()
            if (site := self.sites.get(name)) and site["type"] == "sample"
        )
        return sum(terms, start=jnp.zeros(()))


def unconstrain(trace: ModelTrace, names: tuple[str, ...]) -> Values:
    sites, values = trace.free_sites(), trace.values()
    return {
        name: biject_to(support_of(sites[name])).inv(jnp.asarray(values[name], float))
        for name in names
    }


def nudged(trace: ModelTrace, size: float, share: float = 0.0) -> Values:
    """The continuous sites, unconstrained, each moved at random by `size` and a `share` of itself.

    A density at such values hides no term, as it might at a weight of zero.
    """
    sites, rng = trace.free_sites(), np.random.default_rng(0)
    names = tuple(name for name, site in sites.items() if not support_of(site).is_discrete)
    return {
        name: np.asarray(x) + (size + share * np.abs(x)) * rng.normal(size=x.shape)
        for name, x in unconstrain(trace, names).items()
    }


def is_outside(trace: ModelTrace, name: str) -> bool:
    """Whether a known value lies beyond its support, or on the edge of it."""
    free = unconstrain(trace, (name,))[name]
    return is_concrete(free) and not np.isfinite(free).all()


def require_inside(start: ModelTrace, names: tuple[str, ...]) -> None:
    for name in (name for name in names if is_outside(start, name)):
        raise ValueError(
            f'The starting value of "{name}" lies outside its support, '
            f"{support_of(start.free_sites()[name])}. Change that with init=."
        )


def require_continuous(trace: ModelTrace, engine: str) -> None:
    for name, site in trace.free_sites().items():
        if support_of(site).is_discrete:
            raise ValueError(
                f'{engine} cannot move the discrete site "{name}". For spike-and-slab priors, use '
                'method="gibbs", "vbem" or "em".'
            )


def has_prior(trace: ModelTrace, name: str, *kinds: type) -> bool:
    site = trace.sites.get(name, {"type": "param"})
    return site["type"] == "sample" and site["scale"] is None and type(trace.prior(name)) in kinds
