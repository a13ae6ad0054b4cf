"""Factors that may trade places and signs, though they may not mix.

A time scale or a volatility of its own ties a factor to its direction, so the path has no
`Symmetry`. The posterior still has a copy of each mode for every order and sign of the factors.
"""

import jax
import numpy as np
from jax import Array
from numpyro.distributions import constraints

from ssm_ppl.analysis.alignment import channel_scales, find_basis, measure
from ssm_ppl.analysis.draws import Draws, over_draws
from ssm_ppl.analysis.invariants import require_linear
from ssm_ppl.analysis.symmetry import Symmetry, find_symmetry
from ssm_ppl.program.model_trace import Values, entry_support
from ssm_ppl.program.program import Program
from ssm_ppl.solvers.path import Path

# A site's axis runs over the factors if its name ends so.
FACTOR_AXES = "state", "factor", "latent", "shock"
_SIGNED = constraints.real, constraints.positive_definite


def exchangeable_paths(program: Program) -> list[str]:
    """Those that ask to be aligned by permutation, and can have no other alignment."""
    sites = program.trace.sites | program.trace.hidden
    return [
        name
        for name, path in program.trace.paths.items()
        if sites[name]["infer"].get("align") == "permutation"
        if isinstance(find_symmetry(program, path), str)
    ]


def in_one_order(program: Program, draws: Draws, path: Path) -> Draws:
    """Strongest first, each with its largest loading positive, as far as the priors allow that."""
    for own in (path.dynamics, *(site.emission.inner for site in path.observed)):
        require_linear("Factors in one order", own, "loadings")
    geometry = measure(program, draws, path)
    count, size = int(geometry.loadings.any((0, 1)).sum()), path.dynamics.event_shape[1]
    if not count or size % count:
        return draws
    heights = _heights(program, draws)
    for permutes in True, False:
        symmetry = Symmetry({}, (), (), False, False, False, permutes, size // count)
        basis = find_basis(symmetry, geometry, channel_scales(path))
        turned = _turned(program, draws, basis.matrix[:, :count, :count])
        # Priors may tell the factors apart at only some draws, as by their bounds.
        if np.allclose(_heights(program, turned), heights, rtol=1e-9, atol=1e-4):
            return turned
    return draws


def _turned(program: Program, draws: Draws, turns: np.ndarray) -> Draws:
    """An axis holds whole blocks of the factors, and then anything else."""
    values, trace, count = draws.flat(), program.trace, turns.shape[-1]
    for name, site in trace.free_sites().items():
        is_shocks = name in trace.shock_sites()
        dims = ["shock"] if is_shocks else site.get("infer", {}).get("event_dims") or ()
        is_signed = not is_shocks and any(entry_support(site) is x for x in _SIGNED)
        for axis in (i - len(dims) for i, x in enumerate(dims) if str(x).endswith(FACTOR_AXES)):
            own = np.moveaxis(values[name], axis, -1).copy()
            for start in range(0, own.shape[-1] - count + 1, count):
                block = own[..., start : start + count]
                block[:] = np.einsum("sij,s...j->s...i", turns if is_signed else abs(turns), block)
            values = values | {name: np.moveaxis(own, -1, axis)}
    return Draws({k: values[k].reshape(x.shape) for k, x in draws.values.items()}, draws.shape)


def _log_density(program: Program, values: Values, key: Array, _: None) -> Array:
    trace = program.run(values)
    return trace.bounded_log_prior() + program.log_likelihood(trace, jax.random.key(0))


def _heights(program: Program, draws: Draws) -> np.ndarray:
    return np.array(list(over_draws(_log_density, (), program, draws)))
