"""Put several emissions of one sequence side by side, as one."""

from collections.abc import Sequence
from itertools import accumulate

import jax.numpy as jnp
from jax import Array

from ssm_ppl.distributions.arguments import Index, as_float, take
from ssm_ppl.distributions.emissions import StepDensity
from ssm_ppl.filtering.laplace.windows import align_in_time, along_diagonal
from ssm_ppl.filtering.linalg import matvec
from ssm_ppl.filtering.linear.observations import Observations, information
from ssm_ppl.filtering.nonlinear.angles import Angles
from ssm_ppl.filtering.nonlinear.gaussian import StepFunction
from ssm_ppl.solvers.path import Observed, Path


def stack_noise_cov(sites: Sequence[Observed]) -> Array:
    return along_diagonal([site.emission.noise_matrix() for site in sites])


def stack_noise(sites: Sequence[Observed]) -> tuple[Array, bool]:
    """The noise of all channels, and whether it is given by its diagonal."""
    if any(site.emission.noise_name == "noise_cov" for site in sites):
        return stack_noise_cov(sites), False
    variances = align_in_time([site.emission.array("noise_var") for site in sites], 1)
    return jnp.concatenate(variances, -1), True


def stack_values(sites: Sequence[Observed]) -> Array:
    return jnp.concatenate([site.value for site in sites], -1)


def first_channels(sites: Sequence[Observed]) -> list[int]:
    return [0, *accumulate(site.emission.event_shape[1] for site in sites[:-1])]


def stack_angles(sites: Sequence[Observed]) -> Angles:
    pairs = zip(sites, first_channels(sites), strict=True)
    return tuple(first + index for site, first in pairs for index in site.emission.angles)


def stack_functions(sites: Sequence[Observed]) -> StepFunction:
    functions = [site.emission.step_function() for site in sites]
    return lambda state, t: jnp.concatenate([function(state, t) for function in functions])


def stack_observations(sites: Sequence[Observed], seen: Array | None) -> Observations:
    loadings = align_in_time([site.emission.array("loadings") for site in sites], 2)
    offsets = align_in_time([site.emission.sequence_offsets() for site in sites], 1)
    noise, diagonal = stack_noise(sites)
    return Observations(
        jnp.concatenate(loadings, -2),
        jnp.concatenate(offsets, -1),
        noise,
        stack_values(sites),
        seen,
        diagonal,
    )


def cell_information(site: Observed) -> tuple[Array, Array]:
    """J and h of a `GaussianEmission`."""
    cells = site.emission.cells(site.value)
    loadings = cells.loadings[0] if len(cells.loadings) == 1 else cells.loadings
    return information(loadings, 1.0 - jnp.isnan(site.value), cells.guess)


def cell_log_prob(site: Observed, states: Array) -> Array:
    cells = site.emission.cells(site.value)
    return cells.log_prob(matvec(cells.loadings, states)).sum()


def joint_step_density(path: Path, index: Index) -> StepDensity:
    """log p(y[t] | z[t]) over every emission of one sequence."""
    densities = [
        emission.step_density(index, as_float(take(value, index, 2)))
        for _, emission, value in path.observed
    ]
    return lambda states, t: jnp.asarray(sum(density(states, t) for density in densities))
