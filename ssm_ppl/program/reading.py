"""One run of a model at chosen values, with its paths left out."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from numpyro import handlers
from numpyro.distributions import ExpandedDistribution, Independent, constraints
from numpyro.distributions.transforms import biject_to

from ssm_ppl.handlers.path_finder import Message, PathFinder, Trace
from ssm_ppl.priors.constants import KeepConstants
from ssm_ppl.solvers.path import Gaps, Path

Values = dict[str, Any]


def is_free(site: Message) -> bool:
    """Whether an engine may choose the site's value, which a handler within the model may pin."""
    latent = site["type"] == "param" or (site["type"] == "sample" and not site["is_observed"])
    return latent and not site.get("pinned")


def support_of(site: Message) -> Any:
    return (
        site["kwargs"].get("constraint", constraints.real)
        if site["type"] == "param"
        else site["fn"].support
    )


def base_of(distribution: Any) -> Any:
    """The distribution under `expand` and `to_event`."""
    while isinstance(distribution, Independent | ExpandedDistribution):
        distribution = distribution.base_dist
    return distribution


def leaf_names(name: str, tree: Any) -> list[str]:
    """A `param` site that holds a pytree gives one value per leaf."""
    paths = [path for path, _ in jax.tree.leaves_with_path(tree)]
    return [
        ".".join([name, *(jax.tree_util.keystr((key,), simple=True) for key in path)])
        for path in paths
    ]


def split_site(site: Message) -> Values:
    leaves = jax.tree.leaves(site["value"])
    return dict(zip(leaf_names(site["name"], site["value"]), leaves, strict=True))


@dataclass
class Reading:
    trace: Trace
    finder: PathFinder
    paths: dict[str, Path]
    log_jacobian: Any = 0.0  # of the sample sites that were given unconstrained

    def free_sites(self) -> Trace:
        """The message behind each value that an engine may choose."""
        return {
            name: site for site in self.trace.values() if is_free(site) for name in split_site(site)
        }

    def values(self) -> Values:
        return {
            k: v
            for site in self.trace.values()
            if is_free(site)
            for k, v in split_site(site).items()
        }

    def prior(self, name: str) -> Any:
        return base_of(self.trace[name]["fn"])

    def log_prior(self, skip: Any = ()) -> Array:
        """The log density of every site but the paths, their emissions and those in `skip`."""
        emissions = {site.name for path in self.paths.values() for site in path.observed}
        terms = (
            jnp.sum(scale_of(site) * site["fn"].log_prob(site["value"]))
            for name, site in self.trace.items()
            if site["type"] == "sample" and name not in emissions and name not in skip
        )
        return sum(terms, start=jnp.zeros(()))


def scale_of(site: Message) -> Any:
    return 1.0 if site["scale"] is None else site["scale"]


@dataclass
class Chooser:
    """Picks each free site's value: a given one, a given unconstrained one, or `fallback(site)`."""

    values: Mapping[str, Any]
    unconstrained: Mapping[str, Any] = field(default_factory=dict)
    fallback: Callable[[Message], Any] | None = None
    log_jacobian: Any = 0.0

    def __call__(self, site: Message) -> Any:
        if site["type"] == "plate":
            # Engines see all of the data, whatever the model would subsample.
            site["declared_subsample_size"], site["args"] = site["args"][1], (site["args"][0], None)
            return jnp.arange(site["args"][0])
        if site["type"] not in ("sample", "param") or not is_free(site):
            return None
        if site["value"] is not None and not site.get("_control_flow_done"):
            site["pinned"] = True
            return None
        if site["type"] == "sample":
            return self._choose(site["name"], site)
        declared = site["args"][0] if site["args"] and site["args"][0] is not None else 0.0
        chosen = [self._choose(name, site) for name in leaf_names(site["name"], declared)]
        return (
            None
            if any(x is None for x in chosen)
            else jax.tree.unflatten(jax.tree.structure(declared), chosen)
        )

    def _choose(self, name: str, site: Message) -> Any:
        if name in self.unconstrained:
            transform, free = biject_to(support_of(site)), self.unconstrained[name]
            value = transform(free)
            if site["type"] == "sample":
                self.log_jacobian += transform.log_abs_det_jacobian(free, value).sum()
            return value
        if name in self.values:
            return self.values[name]
        return self.fallback(site) if self.fallback else None


def read_model(
    run: Callable[[], Any], chooser: Chooser, constants: Values, gaps: Mapping[str, Gaps]
) -> Reading:
    with (
        handlers.block(),
        handlers.trace() as trace,
        handlers.seed(rng_seed=0),
        handlers.substitute(substitute_fn=chooser),
        KeepConstants(None, constants),
        PathFinder(gaps=gaps) as finder,
    ):
        run()
    return Reading(trace, finder, finder.finish(), chooser.log_jacobian)


def feasible_value(site: Message) -> Any:
    """Some value in a sample site's support, found without drawing."""
    if site["type"] == "param":
        return None
    shape = site["fn"].shape(site["kwargs"]["sample_shape"])
    if site["fn"].support.is_discrete:
        ones = jnp.ones(shape, int)
        is_indicator = base_of(site["fn"]).support is constraints.boolean
        return ones if is_indicator else site["fn"].support.feasible_like(ones)
    transform = biject_to(site["fn"].support)
    return transform(jnp.zeros(transform.inverse_shape(shape)))


def unconstrain(reading: Reading, names: tuple[str, ...]) -> Values:
    sites, values = reading.free_sites(), reading.values()
    return {
        name: biject_to(support_of(sites[name])).inv(jnp.asarray(values[name], float))
        for name in names
    }


def require_continuous(reading: Reading, engine: str) -> None:
    for name, site in reading.free_sites().items():
        if support_of(site).is_discrete:
            raise ValueError(
                f'{engine} cannot move the discrete site "{name}". For spike-and-slab priors, use '
                'method="gibbs", "vbem" or "em".'
            )


def has_prior(reading: Reading, name: str, *kinds: type) -> bool:
    site = reading.trace.get(name, {"type": "param"})
    return site["type"] == "sample" and site["scale"] is None and type(reading.prior(name)) in kinds
