"""Which paths NUTS samples in the coordinates of a gauge."""

from math import prod

import jax
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints

from ssm_ppl.analysis.draws import Basis
from ssm_ppl.analysis.symmetry import require_symmetry, transform, wandering_paths
from ssm_ppl.distributions.emissions import GaussianNoiseEmission
from ssm_ppl.distributions.flow import inner_emission
from ssm_ppl.infer.flat_density import Gauged
from ssm_ppl.infer.gauge.coordinates import Gauge
from ssm_ppl.infer.gauge.shift import Normal, Offsets
from ssm_ppl.priors.conjugate import ConjugateNormal
from ssm_ppl.priors.stable import stable
from ssm_ppl.program.origins import at_centers, centers_of, find_origins
from ssm_ppl.program.program import Program
from ssm_ppl.program.reading import Reading, entry_support, has_prior
from ssm_ppl.program.survey import Use
from ssm_ppl.solvers.path import Path

# From this many sequences on, the data says more of the initial covariance than its prior.
MANY_SEQUENCES = 10
# Of all sequences together. With fewer, NUTS does well on one channel in the model's own sites.
MANY_STEPS = 100
# In log density, of the priors for one basis over another.
LARGEST_PREFERENCE = 2.0


def find_gauges(program: Program) -> tuple[Gauged, ...]:
    found = []
    for path in (program.reading.paths[name] for name in wandering_paths(program)):
        gauge = _gauge(program, path)
        if gauge and _suits(gauge, program, path):
            scales = _noise_scales(path)
            offsets = _offsets(gauge, program, path, scales) if gauge.biases else None
            found.append(Gauged(gauge, scales, offsets))
    return tuple(found)


def _gauge(program: Program, path: Path) -> Gauge | None:
    symmetry, sites = require_symmetry(program, path), program.reading.free_sites()
    if not symmetry.mixes or symmetry.num_lags > 1 or path.is_lagged or path.regimes:
        return None
    # One variance for all states is the same after any rotation.
    dynamics = {k: x for k, x in symmetry.dynamics.items() if k not in ("inputs", "noise_var")}
    widths = (site.emission.event_shape[1] for site in path.observed)
    mean_by_cov = Use(dynamics.get("initial_mean", ""), "noise_cov", True)
    return Gauge(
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


def _suits(gauge: Gauge, program: Program, path: Path) -> bool:
    """Whether each site is one plain array, free to take any basis, in a role of its own."""
    reading, num_channels = program.reading, sum(x.emission.event_shape[1] for x in path.observed)
    sites, values = reading.free_sites(), reading.values()
    roles = [*gauge.dynamics, *["loadings"] * len(gauge.loadings), *["bias"] * len(gauge.biases)]
    for role, name in zip(roles, gauge.sites, strict=True):
        supports = [constraints.positive_definite if role.endswith("_cov") else constraints.real]
        supports += [stable] * (role == "transition" and num_channels >= gauge.size)
        users = [use for use in program.uses[name] if use.user not in gauge.sites]
        if not (
            sites[name]["type"] == "sample"
            and np.ndim(values[name]) == 2 - (role in ("bias", "initial_mean"))
            and any(entry_support(sites[name]) is x for x in supports)
            and len(users) == gauge.sites.count(name) == 1
        ):
            return False
    has_views = num_channels >= gauge.size or _time_shows_second_state(gauge, path)
    return has_views and _priors_leave_basis_free(program, path)


def _time_shows_second_state(gauge: Gauge, path: Path) -> bool:
    """Whether the transition can stand in for a missing channel in the echelon form.

    With more states or less data, the posterior reaches the points where that form is singular,
    and chains stick there.
    """
    is_long = prod(path.batch_shape) * path.num_steps >= MANY_STEPS
    return gauge.size == 2 and "transition" in gauge.dynamics and is_long


def _priors_leave_basis_free(program: Program, path: Path) -> bool:
    """Whether the states can trade places and signs. Otherwise a gauge would only hinder."""
    size, values = path.dynamics.event_shape[1], jax.device_get(program.reading.values())
    log_prior = program.compile(lambda program, values: program.read(values).log_prior(), values)
    cycle, symmetry = np.roll(np.eye(size), 1, 0), require_symmetry(program, path)
    heights, stacked = [log_prior(values)], {name: x[None] for name, x in values.items()}
    for R in (cycle, -np.eye(size)):
        moved = transform(symmetry, stacked, Basis(R[None], np.zeros((1, size))))
        heights.append(log_prior({k: moved[k][0].reshape(x.shape) for k, x in values.items()}))
    return bool(np.ptp(heights) < LARGEST_PREFERENCE)


def _noise_scales(path: Path) -> np.ndarray:
    """One for a channel that has no Gaussian noise."""
    variances = []
    for own in (inner_emission(site.emission) for site in path.observed):
        size, noise = own.event_shape[1], np.ones(1)
        if isinstance(own, GaussianNoiseEmission):
            noise = np.asarray(own.array(own.noise_name))
            noise = np.linalg.diagonal(noise) if own.noise_name == "noise_cov" else noise
        variances.append(np.broadcast_to(noise.reshape(-1, noise.shape[-1]).mean(0), size))
    scales = np.sqrt(np.concatenate(variances))
    return np.where(scales > 0, scales, scales.max() or 1.0)


def _offsets(gauge: Gauge, program: Program, path: Path, scales: np.ndarray) -> Offsets:
    reading, origins = program.reading, find_origins(program)
    values = at_centers(origins, centers_of(origins, reading), reading.values())
    widths = zip(gauge.biases, gauge.loadings.values(), strict=True)
    by_emission = [_normal(reading, name, width) for name, width in widths]
    return Offsets(
        np.concatenate([values[name] for name in gauge.biases]) / scales,
        np.asarray(prod(path.batch_shape) * path.num_steps, float),
        _normal(reading, gauge.dynamics["bias"], gauge.size),
        Normal(*(np.concatenate(x) / scales for x in zip(*by_emission, strict=True))),
        _normal(reading, gauge.dynamics.get("initial_mean", ""), gauge.size),
    )


def _normal(reading: Reading, name: str, size: int) -> Normal:
    mean, sd = 0.0, np.inf
    if has_prior(reading, name, dist.Normal):
        mean, sd = reading.prior(name).loc, reading.prior(name).scale
    elif has_prior(reading, name, ConjugateNormal):
        prior = reading.prior(name)
        mean, sd = prior.given_loc, (prior.row_precisions()[:, 0] * prior.precision) ** -0.5
    return Normal(*(np.broadcast_to(np.asarray(x, float), size) for x in (mean, sd)))
