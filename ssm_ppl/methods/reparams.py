"""Which paths NUTS samples in coordinates that set the state's basis apart."""

from math import prod

import jax
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints

from ssm_ppl.analysis.draws import Basis
from ssm_ppl.analysis.symmetry import require_symmetry, transform, wandering_paths
from ssm_ppl.infer.flat_density import ReparamSetup
from ssm_ppl.infer.reparam.coordinates import Reparam
from ssm_ppl.infer.reparam.shift import Normal, Offsets
from ssm_ppl.priors.conjugate import ConjugateNormal
from ssm_ppl.priors.stable import stable
from ssm_ppl.program.model_trace import ModelTrace, entry_support, has_prior
from ssm_ppl.program.origins import at_centers, centers_of, find_origins
from ssm_ppl.program.program import Program
from ssm_ppl.program.structure import Use
from ssm_ppl.solvers.path import Path

# From this many sequences on, the data says more of the initial covariance than its prior.
MANY_SEQUENCES = 10
# Of all sequences together. With fewer, NUTS does well on one channel in the model's own sites.
MANY_STEPS = 100
# In log density, of the priors for one basis over another.
LARGEST_PREFERENCE = 2.0


def find_reparams(program: Program) -> tuple[ReparamSetup, ...]:
    found = []
    for path in (program.trace.paths[name] for name in wandering_paths(program)):
        reparam = _reparam(program, path)
        if reparam and _suits(reparam, program, path):
            scales = _noise_scales(path)
            offsets = _offsets(reparam, program, path, scales) if reparam.biases else None
            found.append(ReparamSetup(reparam, scales, offsets))
    return tuple(found)


def _reparam(program: Program, path: Path) -> Reparam | None:
    symmetry, sites = require_symmetry(program, path), program.trace.free_sites()
    if not symmetry.mixes or symmetry.num_lags > 1 or path.is_lagged or path.regimes:
        return None
    # One variance for all states is the same after any rotation.
    dynamics = {k: x for k, x in symmetry.dynamics.items() if k not in ("inputs", "noise_var")}
    widths = (site.emission.event_shape[1] for site in path.observed)
    mean_by_cov = Use(dynamics.get("initial_mean", ""), "noise_cov", True)
    return Reparam(
        path.name,
        path.dynamics.event_shape[1],
        dynamics,
        {x["loadings"]: width for x, width in zip(symmetry.emissions, widths, strict=True)},
        tuple(x["bias"] for x in symmetry.emissions if symmetry.shifts),
        entry_support(sites[dynamics["transition"]]) if "transition" in dynamics else None,
        symmetry.stretches and "noise_cov" in dynamics,
        prod(path.batch_shape) >= MANY_SEQUENCES,
        mean_by_cov in program.uses.get(dynamics.get("initial_cov", ""), ()),
    )


def _suits(reparam: Reparam, program: Program, path: Path) -> bool:
    """Whether each site is one plain array, free to take any basis, in a role of its own."""
    trace, num_channels = program.trace, sum(x.emission.event_shape[1] for x in path.observed)
    sites, values = trace.free_sites(), trace.values()
    roles = [
        *reparam.dynamics,
        *["loadings"] * len(reparam.loadings),
        *["bias"] * len(reparam.biases),
    ]
    for role, name in zip(roles, reparam.sites, strict=True):
        supports = [constraints.positive_definite if role.endswith("_cov") else constraints.real]
        supports += [stable] * (role == "transition" and num_channels >= reparam.size)
        users = [use for use in program.uses[name] if use.user not in reparam.sites]
        if not (
            sites[name]["type"] == "sample"
            and np.ndim(values[name]) == 2 - (role in ("bias", "initial_mean"))
            and any(entry_support(sites[name]) is x for x in supports)
            and len(users) == reparam.sites.count(name) == 1
        ):
            return False
    has_views = num_channels >= reparam.size or _time_shows_second_state(reparam, path)
    return has_views and _priors_leave_basis_free(program, path)


def _time_shows_second_state(reparam: Reparam, path: Path) -> bool:
    """Whether the transition can stand in for a missing channel in the echelon form.

    With more states or less data, the posterior reaches the points where that form is singular,
    and chains stick there.
    """
    is_long = prod(path.batch_shape) * path.num_steps >= MANY_STEPS
    return reparam.size == 2 and "transition" in reparam.dynamics and is_long


def _priors_leave_basis_free(program: Program, path: Path) -> bool:
    """Whether the states can trade places and signs. Otherwise a `Reparam` only hinders."""
    size, values = path.dynamics.event_shape[1], jax.device_get(program.trace.values())
    log_prior = program.compile(lambda program, values: program.run(values).log_prior(), values)
    cycle, symmetry = np.roll(np.eye(size), 1, 0), require_symmetry(program, path)
    heights, stacked = [log_prior(values)], {name: x[None] for name, x in values.items()}
    for R in (cycle, -np.eye(size)):
        moved = transform(symmetry, stacked, Basis(R[None], np.zeros((1, size))))
        heights.append(log_prior({k: moved[k][0].reshape(x.shape) for k, x in values.items()}))
    return bool(np.ptp(heights) < LARGEST_PREFERENCE)


def _noise_scales(path: Path) -> np.ndarray:
    """One for a channel that has no Gaussian noise."""
    variances = []
    for own in (site.emission.inner for site in path.observed):
        size, noise = own.event_shape[1], np.ones(1)
        if own.has_gaussian_noise:
            noise = np.asarray(own.array(own.noise_name))
            noise = np.linalg.diagonal(noise) if own.noise_name == "noise_cov" else noise
        variances.append(np.broadcast_to(noise.reshape(-1, noise.shape[-1]).mean(0), size))
    scales = np.sqrt(np.concatenate(variances))
    return np.where(scales > 0, scales, scales.max() or 1.0)


def _offsets(reparam: Reparam, program: Program, path: Path, scales: np.ndarray) -> Offsets:
    trace, origins = program.trace, find_origins(program)
    values = at_centers(origins, centers_of(origins, trace), trace.values())
    widths = zip(reparam.biases, reparam.loadings.values(), strict=True)
    by_emission = [_normal(trace, name, width) for name, width in widths]
    return Offsets(
        np.concatenate([values[name] for name in reparam.biases]) / scales,
        np.asarray(prod(path.batch_shape) * path.num_steps, float),
        _normal(trace, reparam.dynamics["bias"], reparam.size),
        Normal(*(np.concatenate(x) / scales for x in zip(*by_emission, strict=True))),
        _normal(trace, reparam.dynamics.get("initial_mean", ""), reparam.size),
    )


def _normal(trace: ModelTrace, name: str, size: int) -> Normal:
    mean, sd = 0.0, np.inf
    if has_prior(trace, name, dist.Normal):
        mean, sd = trace.prior(name).loc, trace.prior(name).scale
    elif has_prior(trace, name, ConjugateNormal):
        prior = trace.prior(name)
        mean, sd = prior.given_loc, (prior.row_precisions()[:, 0] * prior.precision) ** -0.5
    return Normal(*(np.broadcast_to(np.asarray(x, float), size) for x in (mean, sd)))
