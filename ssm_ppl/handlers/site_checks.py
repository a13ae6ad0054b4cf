"""Plates, masks and scales under which a path and its data cannot be integrated out."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from numpyro.distributions import ExpandedDistribution, MaskedDistribution

from ssm_ppl.compat.jax import is_concrete
from ssm_ppl.compat.numpyro import Message, mask_of
from ssm_ppl.distributions import MarkovRegimes
from ssm_ppl.distributions.dynamics import Dynamics
from ssm_ppl.distributions.emissions import Emission
from ssm_ppl.solvers.path import Path


def unwrap(distribution: Any) -> tuple[Any, Any]:
    """The distribution under NumPyro's masks and expansions, and the mask, or True."""
    shape, mask = getattr(distribution, "batch_shape", ()), True
    while isinstance(distribution, MaskedDistribution | ExpandedDistribution):
        if isinstance(distribution, MaskedDistribution):
            mask = mask_of(distribution) if mask is True else mask & mask_of(distribution)
        distribution = distribution.base_dist
    is_ours = isinstance(distribution, Dynamics | Emission | MarkovRegimes)
    return distribution.expand(shape) if is_ours else distribution, mask


def require_own_path(path: Path, name: str, batch_shape: tuple[int, ...]) -> None:
    if np.prod(batch_shape) > np.prod(path.dynamics.batch_shape):
        raise ValueError(
            f'The site "{name}" has batch shape {batch_shape}, but its path "{path.name}" has '
            f"{path.dynamics.batch_shape}. For independent trials, put both sites under one "
            "numpyro.plate. For several views of one path, put their channels side by side."
        )


def require_same_weight(path_site: Message, site: Message) -> None:
    """The marginal of a path and its data can be scaled or masked only as a whole."""

    def differ(left: Any, right: Any) -> bool:
        if is_concrete(left) and is_concrete(right):
            return bool(np.any(np.not_equal(left, right)))
        return is_concrete(left) != is_concrete(right)

    scales = (1.0 if msg["scale"] is None else msg["scale"] for msg in (path_site, site))
    path_mask, mask = unwrap(path_site["fn"])[1], unwrap(site["fn"])[1]
    if differ(*scales) or (path_mask is not True and differ(path_mask, mask)):
        raise ValueError(
            f'The site "{site["name"]}" is scaled or masked differently from its path '
            f'"{path_site["name"]}", which therefore cannot be integrated out. Put both under the '
            "same plate, scale and mask; mark single cells missing with NaN."
        )


def require_whole_sequences(site: Message, inner_mask: Any) -> None:
    """A plate, mask or scale runs over sequences. One over steps would copy the whole series."""
    *batch, num_steps, _ = shape = jnp.shape(site["value"])
    plates = {frame.dim: frame.size for frame in site["cond_indep_stack"]}

    def copied_axes(own: tuple[int, ...]) -> list[int]:
        given = (1,) * len(own) + tuple(batch)
        return [axis for axis in range(-len(own), 0) if own[axis] > given[axis]]

    weights = ("mask", inner_mask), ("mask", unwrap(site["fn"])[1]), ("scale", site["scale"])
    found = [
        f"{kind} of shape {jnp.shape(x)}"
        for kind, x in weights
        if x is not None and set(copied_axes(jnp.shape(x))) - plates.keys()
    ]
    if any(plates.get(axis) == num_steps for axis in copied_axes(site["fn"].batch_shape)):
        found.append(f"plate of size {num_steps}")
    if found:
        raise ValueError(
            f'The site "{site["name"]}" is under a {found[0]}, which would make copies of its data '
            f"of shape {shape}: a plate, mask or scale counts whole sequences, not steps or "
            "channels. Drop it, and mark the cells to leave out with NaN."
        )
