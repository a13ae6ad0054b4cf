"""A latent path with the data that it emits."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import reduce
from math import prod
from operator import or_
from typing import Any, Literal, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ssm_ppl.compat.jax import is_concrete
from ssm_ppl.distributions.arguments import Index, Shape, as_float, take, until_last
from ssm_ppl.distributions.batching import flatten, unflatten
from ssm_ppl.distributions.dynamics import Dynamics
from ssm_ppl.distributions.emissions import require_inputs
from ssm_ppl.filtering.recursion import in_turn

# Whether cells are missing: nowhere, in the same places in every sequence, or anywhere.
Gaps = Literal["none", "shared", "any"]
GAP_ROUNDING = 8
# By `LaggedEmission`, the channels in which some sequence has a gap between two values.
Broken = tuple[tuple[str, tuple[int, ...]], ...]


Result = TypeVar("Result")


def round_gaps(count: int) -> int:
    step = max(GAP_ROUNDING, 2 ** (int(count).bit_length() - 5))
    return int(-(-count // step) * step)


class Observed(NamedTuple):
    name: str
    emission: Any
    value: Any


# A site's name is no array, so it stays out of the leaves.
jax.tree_util.register_pytree_node(
    Observed, lambda site: (site[1:], site.name), lambda name, leaves: Observed(name, *leaves)
)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Regimes:
    name: str = field(metadata={"static": True})  # of their site; empty if the dynamics hold them
    chain: Any
    memory: int = field(default=1, metadata={"static": True})  # of Kim's filter, in steps


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Path:
    """Regimes with no states bear the path's name, and have dynamics that nothing sees."""

    name: str = field(metadata={"static": True})
    dynamics: Any
    observed: tuple[Observed, ...] = ()
    gaps: Gaps | None = field(default=None, metadata={"static": True})  # if known of traced data
    most_gaps: int | None = field(default=None, metadata={"static": True})  # in one channel
    broken: Broken | None = field(default=None, metadata={"static": True})
    # Complete rows fill at least half of it, and the empty ones after them are never shown.
    is_padded: bool = field(default=False, metadata={"static": True})
    regimes: Any = None
    value: Any = None  # if it is sampled
    group: tuple["Path", ...] = ()  # it and the paths that share a site with it, if there are any
    near: Any = None  # where its solver's search may begin

    @property
    def is_sampled(self) -> bool:
        return self.value is not None

    @property
    def members(self) -> tuple["Path", ...]:
        """The paths that are integrated out together. The first holds the sites that they share."""
        return self.group or (self,)

    @property
    def leads(self) -> bool:
        """Whether the likelihood of its group is counted under its name."""
        return self.members[0].name == self.name

    @property
    def has_states(self) -> bool:
        return self.regimes is None or self.regimes.name != self.name

    def users(self) -> dict[str, Any]:
        """By site, the dynamics and each emission within any flow."""
        emissions = {site.name: site.emission.inner for site in self.observed}
        return {self.name: self.dynamics} | emissions

    def emission(self, site: str) -> Any:
        return next(x.emission for x in self.observed if x.name == site)

    def site_shapes(self) -> dict[str, jax.ShapeDtypeStruct]:
        """Of the sites that are integrated out with it."""
        found = {self.name: jax.ShapeDtypeStruct(self.dynamics.shape(), float)}
        if self.regimes and self.regimes.name:
            found[self.regimes.name] = jax.ShapeDtypeStruct(self.regimes.chain.shape(), int)
        return found

    @property
    def batch_shape(self) -> Shape:
        batches = [jnp.shape(site.value)[:-2] for site in self.observed]
        return np.broadcast_shapes(self.dynamics.batch_shape, *batches)

    @property
    def num_steps(self) -> int:
        return self.dynamics.event_shape[0]

    @property
    def num_rows(self) -> int:
        return prod(self.batch_shape) * self.num_steps

    @property
    def num_channels(self) -> int:
        return sum(site.emission.event_shape[1] for site in self.observed)

    @property
    def is_lagged(self) -> bool:
        return any(site.emission.has_lags for site in self.observed)

    @property
    def is_linear(self) -> bool:
        """Within any flows, with no regimes, and integrated out by itself."""
        is_plain = not (self.regimes or self.group or self.is_sampled)
        return is_plain and all(own.is_linear for own in self.users().values())

    @property
    def is_linear_gaussian(self) -> bool:
        return self.is_linear and all(x.emission.has_gaussian_noise for x in self.observed)

    def with_site(self, site: Observed) -> "Path":
        return replace(self, observed=(*self.observed, site))

    def values(self) -> Array:
        """The channels of every emission, side by side."""
        shape = (*self.batch_shape, self.num_steps)
        parts = [as_float(site.value) for site in self.observed]
        return jnp.concatenate([jnp.broadcast_to(x, shape + x.shape[-1:]) for x in parts], -1)

    def sequence(self, index: Index) -> tuple[Dynamics, list[Observed]]:
        sites = [
            Observed(name, emission.sequence(index), as_float(take(value, index, 2)))
            for name, emission, value in self.observed
        ]
        return self.dynamics.sequence(index), sites

    def map_sequences(
        self, function: Callable[..., Result], *extras: Any, share: bool = False
    ) -> Result:
        """Stack `function(dynamics, sites, *extras)` over the batch, along which the extras run.

        With `share`, work that depends only on what the sequences have in common is done once.
        """
        batch, users = self.batch_shape, [self.dynamics, *(site.emission for site in self.observed)]

        def spread(array: Any, ndim: int) -> Array:
            return jnp.broadcast_to(
                as_float(array), batch + jnp.shape(array)[jnp.ndim(array) - ndim :]
            )

        def one(parts: list[dict[str, Array]], values: list[Array], *extras: Any) -> Result:
            dynamics, *emissions = (user.unbatched(x) for user, x in zip(users, parts, strict=True))
            names = (site.name for site in self.observed)
            return function(dynamics, list(map(Observed, names, emissions, values)), *extras)

        parts = [
            {name: spread(*x) for name, x in user.batched_arguments().items()} for user in users
        ]
        inputs: tuple = (parts, [spread(site.value, 2) for site in self.observed], *extras)
        if not batch:
            return one(*inputs)
        inputs = flatten(inputs, batch)
        return unflatten(jax.vmap(one)(*inputs) if share else in_turn(one, *inputs), batch)

    def known_gaps(self) -> Gaps | None:
        if self.gaps is not None or not all(is_concrete(site.value) for site in self.observed):
            return self.gaps
        masks = [
            np.isnan(site.value).reshape(-1, *site.emission.event_shape) for site in self.observed
        ]
        if not any(mask.any() for mask in masks):
            return "none"
        return "shared" if all((mask == mask[0]).all() for mask in masks) else "any"

    def is_complete_until(self, length: int) -> bool:
        """Whether it may be marked `is_padded`, given that no later row has data."""
        values = [site.value for site in self.observed]
        if self.batch_shape or 2 * length < self.num_steps or not all(map(is_concrete, values)):
            return False
        return self.is_linear and not any(np.isnan(np.asarray(x)[:length]).any() for x in values)

    def known_most_gaps(self) -> int | None:
        """A bound on the gaps of one channel and sequence, rounded so that it seldom changes."""
        if self.most_gaps is not None or not all(is_concrete(x.value) for x in self.observed):
            return self.most_gaps
        most = max((np.isnan(x.value).sum(-2).max() for x in self.observed), default=0)
        return round_gaps(most)

    def known_broken(self) -> Broken | None:
        if self.broken is not None or not all(is_concrete(x.value) for x in self.observed):
            return self.broken

        def channels(value: Any) -> tuple[int, ...]:
            seen = ~np.isnan(value).reshape(-1, *np.shape(value)[-2:])
            spans = seen[:, 0] + (seen[:, 1:] & ~seen[:, :-1]).sum(1)
            return tuple(np.flatnonzero((spans > 1).any(0)).tolist())

        lagged = (x for x in self.observed if x.emission.has_lags)
        return tuple((site.name, channels(site.value)) for site in lagged)

    def seen_rows(self) -> Any:
        """The steps at which anything is observed. A NumPy array, if the data is known."""
        sites = [site for path in self.members for site in path.observed]
        xp = np if all(is_concrete(site.value) for site in sites) else jnp
        nothing = xp.zeros((*self.batch_shape, self.num_steps), bool)
        rows = (~xp.isnan(site.value).all(-1) for site in sites)
        return reduce(xp.logical_or, rows, nothing)

    def active_steps(self) -> Any:
        """The steps up to each sequence's last observed row."""
        return until_last(self.seen_rows())

    def check_inputs(self) -> None:
        if getattr(self.dynamics, "inputs", None) is not None and is_concrete(self.seen_rows()):
            require_inputs(self.dynamics, self.active_steps())

    def check_diffuse(self, spare: int = 0) -> None:
        """Each block of the state needs an observation for each diffuse state, and `spare` more."""
        dynamics = self.dynamics
        if self.group or self.is_sampled:
            return
        if not (dynamics.diffuse and self.observed) or not all(
            is_concrete(site.value) for site in self.observed
        ):
            return
        counts = [(~np.isnan(site.value)).sum(-2) for site in self.observed]
        seen, needed = np.min(sum(x.sum(-1) for x in counts)), len(dynamics.diffuse)
        if len(counts) == 1 and self.observed[0].emission.is_loaded_by(dynamics):
            seen, needed = counts[0].min(), needed // dynamics.structure.num_blocks
        if seen < needed + spare:
            raise ValueError(
                f'The data "{self.observed[0].name}" has too few observations for a diffuse start: '
                f"{seen} in a series whose {needed} diffuse states take one each. Use more data or "
                "fewer states; or give them a proper start, which the zoo does unless "
                "maximum_likelihood is set."
            )

    def unwarped(self) -> tuple["Path", Array]:
        """The path with every flow undone, and the log-determinant of that at each step."""
        sites, log_det = [], jnp.zeros(self.num_steps)
        for site in self.observed:
            if site.emission.inner is not site.emission:
                inner, terms = site.emission.invert(site.value)
                site, log_det = Observed(site.name, site.emission.inner, inner), log_det + terms
            sites.append(site)
        gaps, most, broken = self.known_gaps(), self.known_most_gaps(), self.known_broken()
        return replace(
            self, observed=tuple(sites), gaps=gaps, most_gaps=most, broken=broken
        ), log_det

    def missing_inputs(self) -> Array | bool:
        """Whether a sequence needs an input that is NaN. For traced values, which cannot raise."""
        users = [(self.dynamics, self)]
        users += [
            (site.emission, replace(self, observed=(site,), group=())) for site in self.observed
        ]
        flags = [
            (jnp.isnan(user.array("inputs")).any(-1) & part.active_steps()).any(-1)
            for user, part in users
            if getattr(user, "inputs", None) is not None
        ]
        return reduce(or_, flags, False)
