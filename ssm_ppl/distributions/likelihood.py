"""Any observed site or factor that reads paths, as an emission that runs the model again."""

from collections.abc import Callable, Mapping
from math import prod
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import constraints

from ssm_ppl.distributions import families
from ssm_ppl.distributions.arguments import Shape, as_float
from ssm_ppl.distributions.emissions import Emission
from ssm_ppl.distributions.moments import closed_moments, drawn_moments

Paths = Mapping[str, Any]


class Site(NamedTuple):
    """What the model makes of some paths."""

    distribution: Any
    value: Any
    scale: Any = None  # over that of the path


class Rows(NamedTuple):
    """A site's first axis after the batch holds these steps of the path."""

    start: int
    stop: int
    num_data: int  # the rows of the data that it was taken from


class SiteLikelihood(Emission):
    """Its arrays are laid out by (..., time, channel), with NaN at the steps that it leaves out.

    A factor, or a site whose axes are not those of the data, has no `rows`. It adds to the
    likelihood, and predicts nothing.
    """

    axes: ClassVar = {"states": ("time", "state")}
    pytree_data_fields = ("states", "paths")
    pytree_aux_fields = ("replay", "owner", "rows", "site_shape", "kind", "has_moments", "angles")
    reads_paths = True
    has_moments: bool = False

    def __init__(
        self, replay: Callable[[Paths], Site], paths: Paths, site: Site, rows: Rows | None
    ) -> None:
        """`site` is the replay at those `paths`, the first of which owns it."""
        self.replay, self.paths, self.rows = replay, dict(paths), rows
        self.owner, self.site_shape = next(iter(paths)), jnp.shape(site.value)
        self.states, family = paths[self.owner], families.bare(site.distribution)[0]
        self.kind = "factor" if not prod(self.site_shape) else type(family).__name__
        *batch, num_steps, _ = jnp.shape(self.states)
        num_channels = prod(self.site_shape[len(batch) + 1 :]) if rows else 1
        self.set_shape(tuple(batch), (num_steps, num_channels))
        self.angles = (
            tuple(range(num_channels))
            if _is_circular(site)
            else family.angles
            if isinstance(family, Emission)
            else ()
        )
        self.has_moments = bool(rows) and bool(jax.eval_shape(lambda: _moments(site)))

    def describe(self) -> str:
        return f"{self.kind} of the model's own"

    @property
    def has_data(self) -> bool:  # type: ignore[override]
        return self.rows is not None

    @property
    def steps(self) -> slice:
        return slice(*self.rows[:2]) if self.rows else slice(None)

    def site(self) -> Site:
        return self.replay(self.paths)

    def with_states(self, states: Any) -> Self:
        return self.given_paths({self.owner: states}, self.owner)

    def given_paths(self, paths: Paths, owner: str) -> Self:
        own = {k: jnp.broadcast_to(paths.get(k, x), jnp.shape(x)) for k, x in self.paths.items()}
        return self.replace(paths=own, states=own[self.owner])

    def lay_out(self, cells: Any, filler: float = np.nan) -> Any:
        """From the site's own shape, after any axes of draws."""
        assert self.rows is not None
        xp, (start, stop, _) = np if isinstance(cells, np.ndarray) else jnp, self.rows
        leading = cells.shape[: max(cells.ndim - len(self.site_shape), 0)] + self.batch_shape
        cells = cells.reshape(*leading, stop - start, -1).astype(float)
        widths = [(0, 0)] * len(leading) + [(start, self.event_shape[0] - stop), (0, 0)]
        return xp.pad(cells, widths, constant_values=filler) if np.any(widths) else cells

    def data_of(self, site: Site) -> Any:
        """The site's value, with masked cells missing."""
        (family, shown), value = families.bare(site.distribution), site.value
        if shown is not True:
            shown = jnp.expand_dims(shown, tuple(range(-family.event_dim, 0)))
            value = jnp.where(shown, value, jnp.nan)
        return self.lay_out(value)

    def log_terms(self) -> Array:
        """Of each event of the site, under its scale."""
        distribution, value, scale = self.site()
        family, shown = families.bare(distribution)
        if isinstance(family, Emission):
            terms = jnp.where(jnp.expand_dims(shown, -1), family.step_log_prob(value), 0)
            return terms if scale is None else jnp.expand_dims(scale, -1) * terms
        if self.kind == "factor":
            terms = distribution.log_prob(value)
            return terms if scale is None else scale * terms
        terms = families.seen_log_prob(distribution, value)
        events = tuple(range(family.event_dim - distribution.event_dim, 0))
        return terms if scale is None else jnp.expand_dims(scale, events) * terms

    def rows_of_terms(self, count: int) -> np.ndarray | None:
        """For each of so many `log_terms`, its step, counted through all sequences."""
        if self.rows is None:
            return None
        firsts = self.event_shape[0] * np.arange(prod(self.batch_shape))
        steps = (firsts[:, None] + np.arange(*self.rows[:2])).ravel()
        return None if count % len(steps) else steps.repeat(count // len(steps))

    def step_log_prob(self, value: Any) -> Array:
        """Of the site's own data. Terms that have no step are counted at each sequence's last."""
        terms = self.log_terms()
        if self.rows_of_terms(terms.size) is not None:
            return self.lay_out(terms, 0).sum(-1)
        share = terms.sum() / prod(self.batch_shape)
        return jnp.zeros(self.shape()[:-1]).at[..., -1].set(share)

    def check_data(self, value: Any) -> None:
        """That was done on the site's own value."""

    def signature(self, states: Array, value: Any) -> list[Array]:
        probes = {
            name: np.cos(np.arange(np.size(x)) + index).reshape(np.shape(x)) / 4 + 0.5
            for index, (name, x) in enumerate(self.paths.items())
        }
        return [self.given_paths(probes, self.owner).log_terms()]

    def response(self, value: Any) -> Array:
        return self.log_terms()

    @property
    def support(self) -> Any:  # type: ignore[override]
        return self.site().distribution.support

    def sample(self, key: Any, sample_shape: Shape = ()) -> Array:
        assert not sample_shape
        return self.lay_out(families.draw(self.site().distribution, key, self.site_shape))

    def moments_given(self, states: Array) -> tuple[Array, Array]:
        given = self.with_states(states)
        if found := _moments(given.site()):
            return self.lay_out(found[0]), self.lay_out(found[1])
        return drawn_moments(given.sample)

    @property
    def mean(self) -> Array:
        return self.moments_given(self.states)[0]

    @property
    def variance(self) -> Array:
        return self.moments_given(self.states)[1]

    def probabilities(self, value: Any) -> tuple[Array, Array] | None:
        site = self.site()
        found = families.probabilities(site.distribution, as_float(site.value))
        return found and (self.lay_out(found[0]), self.lay_out(found[1]))


def _is_circular(site: Site) -> bool:
    return families.bare(site.distribution)[0].support is constraints.circular


def _moments(site: Site) -> tuple[Array, ...] | None:
    """NumPyro's variance of an angle is the circular one, and no squared error."""
    family = families.bare(site.distribution)[0]
    has_them = getattr(family, "has_moments", True) and not _is_circular(site)
    found = closed_moments(family) if has_them else None
    return found and tuple(jnp.broadcast_to(x, jnp.shape(site.value)) for x in found)
