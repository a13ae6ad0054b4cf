"""Attach to their paths the observed sites and factors that are no emissions, and check them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from math import prod
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ssm_ppl.compat.jax import is_concrete, known_numbers
from ssm_ppl.compat.numpyro import Message, Trace, is_factor, without_validation
from ssm_ppl.distributions.arguments import Shape
from ssm_ppl.distributions.emissions import Emission
from ssm_ppl.distributions.families import bare
from ssm_ppl.distributions.likelihood import Paths, Rows, Site, SiteLikelihood
from ssm_ppl.handlers.treatment import Treatment
from ssm_ppl.solvers.path import Observed, Path
from ssm_ppl.tracing.reach import FARTHEST
from ssm_ppl.validation import first_index


def with_readers(
    paths: Mapping[str, Path], treatment: Treatment, sites: Trace, replay: Callable[[Paths], Trace]
) -> dict[str, Path]:
    """`sites` holds the paths' too, and `replay` runs the model at other values of those."""
    found, held = dict(paths), {name: sites[name]["value"] for name in paths}

    def site_at(name: str, owner: str, values: Paths) -> Site:
        if paths[owner].is_sampled:
            return _site(sites[name], sites[owner])
        with without_validation():
            return _site(replay(held | dict(values))[name], sites[owner])

    for name, group in treatment.readers.items():
        path, site = found[group[0]], _site(sites[name], sites[group[0]])
        _check(name, site)
        at = partial(site_at, name, path.name)
        emission = SiteLikelihood(at, {x: held[x] for x in group}, site, treatment.rows.get(name))
        if emission.has_data:
            value = emission.data_of(site)
        else:
            # It says nothing of where a trial ends, so any site that does is left to say that.
            others = (x for x, y in treatment.readers.items() if y == group)
            is_told = path.batch_shape and any(map(treatment.rows.get, others))
            value = np.full(emission.shape(), np.nan if is_told else 0.0)
        own = tuple(x for x in path.observed if x.name)
        found[path.name] = replace(
            path, observed=(*own, Observed(name, emission, value)), gaps=None
        )
    for group in {x for x in treatment.readers.values() if len(x) > 1}:
        members = tuple(found[name] for name in group)
        found |= {x.name: replace(x, group=members) for x in members}
    return found


def _site(site: Message, path_site: Message) -> Site:
    """A scale on the path as well as its data stays outside the integral."""
    scale, outer = site["scale"], path_site["scale"]
    if outer is not None:
        if jnp.ndim(outer):
            raise ValueError(
                f'The path "{path_site["name"]}" has a scale for each trial, which the site '
                f'"{site["name"]}" cannot follow. Give it one number, or scale only the data.'
            )
        scale = (1 if scale is None else scale) / outer
    value = site["value"]
    return Site(site["fn"], value if isinstance(value, jax.Array) else np.asarray(value), scale)


def _check(name: str, site: Site) -> None:
    distribution, value, scale = site
    if value.size > 1:
        by_event = np.shape(scale) + (1,) * distribution.event_dim * bool(np.ndim(scale))
        whole = np.broadcast_shapes(distribution.shape(), by_event, value.shape)
        if prod(whole) > value.size:
            raise ValueError(
                f'The site "{name}" has data of shape {value.shape}, but its distribution, with '
                f"any plate, mask or scale, has the shape {whole}, so each value would count many "
                "times. Give both one shape: y comes as (time, channel), and a path as (time, "
                "state)."
            )
    family = bare(distribution)[0]
    if isinstance(family, Emission):
        family.check_data(value)
    elif value.size and is_concrete(value):
        _check_values(name, distribution, np.asarray(value, float))


def _check_values(name: str, distribution: Any, value: np.ndarray) -> None:
    family, shown = bare(distribution)
    if not is_concrete(shown):
        return
    events, gaps = tuple(range(-family.event_dim, 0)), np.isnan(value)
    seen = ~gaps.all(events) & np.asarray(shown)
    if (partial := seen & gaps.any(events)).any():
        raise ValueError(
            f'The site "{name}" is partly missing at {first_index(partial)}, but a '
            f"{type(family).__name__} takes a row as one event. Mark all of that row missing, or "
            "give each channel a distribution of its own."
        )
    with known_numbers():
        support = family.support
        # Any other support may move with the path or the parameters.
        is_fixed = support.is_discrete or all(
            np.ndim(x) == 0 and not isinstance(x, jax.Array) for x in jax.tree.leaves(support)
        )
        allowed = support(value) if is_fixed else True
    if (
        is_concrete(allowed)
        and (bad := seen & ~(np.asarray(allowed) & np.isfinite(value).all(events))).any()
    ):
        place = first_index(bad)
        held = np.broadcast_to(value, bad.shape + family.event_shape)[place]
        raise ValueError(
            f'The site "{name}" holds {held} at {place}, which a {type(family).__name__} with its '
            "arguments cannot give. Correct that, or mark it missing with NaN."
        )


def find_rows(site: Message, shape: Shape, arrays: Sequence[Any]) -> Rows | None:
    """Where a site's data lies along a path of that shape, given the model's known arguments."""
    *batch, num_steps, _ = shape
    family, own, axis = bare(site["fn"])[0], jnp.shape(site["value"]), len(batch)
    num_axes = len(own) - (0 if isinstance(family, Emission) else family.event_dim)
    if is_factor(site) or num_axes <= axis or list(own[:axis]) != batch:
        return None
    if (count := own[axis]) == num_steps:
        return Rows(0, count, count)
    if not (0 < num_steps - count <= FARTHEST and is_concrete(site["value"])):
        return None
    column = np.asarray(site["value"]).reshape(*own[: axis + 1], -1)[..., :1]
    for array in filter(is_concrete, arrays):
        if array.shape[:axis] == own[:axis] and count <= [*array.shape, 0][axis] <= num_steps:
            cells = np.asarray(array).reshape(*array.shape[: axis + 1], -1)
            for start in range(array.shape[axis] - count + 1):
                part = cells[..., start : start + count, :]
                is_same = (part == column) | ((part != part) & (column != column))
                if is_same.all(tuple(range(axis + 1))).any():
                    return Rows(start, start + count, array.shape[axis])
    return None


def require_gaps_kept(name: str, site: Message, data: Sequence[Any]) -> None:
    """NaN that is cast to an integer passes for a number."""
    is_floats = jnp.issubdtype(jnp.result_type(site["value"]), jnp.floating)
    has_gaps = any(is_concrete(x) and np.isnan(x).any() for x in data)
    if has_gaps and not is_floats and bare(site["fn"])[1] is True and jnp.ndim(site["value"]):
        raise ValueError(
            f'The data has gaps, but the site "{name}" holds integers or booleans, in which a gap '
            "would pass for a value. Give it the data as floats, with NaN, or put it under a mask."
        )
