"""The default priors that have changed between releases, by edition.

A fit records its edition, and keeps it when it is loaded. So an edition never changes once it is
released: add another, and make it `NEWEST_EDITION`.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpyro.distributions as dist

from ssm_ppl.priors import BetaPrime, MatrixF
from ssm_ppl.priors.blocks import inverse_wishart_distribution
from ssm_ppl.priors.constants import edition

Gamma = tuple[float, float]  # a concentration and a rate

VAGUE: Gamma = 1e-3, 1e-3
FLOOR = 1e-8
# Typical state noise of a nonlinear model, and its observation noise as a share of the variance.
NONLINEAR_STATE_VAR, NONLINEAR_OBS_SHARE = 0.01, 0.1


class Defaults(NamedTuple):
    """A noise prior is a function of the squared scale of its channels."""

    level_noise: Callable[[Any], dist.Distribution]
    obs_noise: Callable[[Any], dist.Distribution]
    obs_noise_matrix: Callable[[Any], dist.Distribution]
    factor_noise: Callable[[Any], dist.Distribution]
    nonlinear_obs_noise: Callable[[Any], dist.Distribution]
    nonlinear_state_noise: Callable[[], dist.Distribution]
    transition_sd: Callable[[int], float]  # of the number of states
    transition_ard: Callable[[int], Gamma]
    loadings_ard: Gamma
    count_loadings_ard: Gamma
    centers_inputs: bool


_variance = partial(BetaPrime, floor=FLOOR)

EDITIONS = {
    "1": Defaults(
        level_noise=lambda x: dist.InverseGamma(0.5, 0.005 * x),
        obs_noise=lambda x: dist.InverseGamma(0.5, 0.01 * x),
        obs_noise_matrix=lambda x: inverse_wishart_distribution(0.02 * jnp.diag(x), len(x)),
        factor_noise=lambda x: dist.InverseGamma(0.5, 0.02 * x),
        nonlinear_obs_noise=lambda x: dist.InverseGamma(0.5, 0.005 * x),
        nonlinear_state_noise=lambda: dist.InverseGamma(0.5, 5e-4),
        transition_sd=lambda _: 1.0,
        transition_ard=lambda _: VAGUE,
        loadings_ard=VAGUE,
        count_loadings_ard=VAGUE,
        centers_inputs=False,
    ),
    "2": Defaults(
        # A level's steps are often far smaller than the data's, so this prior is all but flat.
        level_noise=lambda x: _variance(x, lower=1.1),
        obs_noise=_variance,
        # This keeps the mode between a fifth and a half of the scale, whatever the size.
        obs_noise_matrix=lambda x: MatrixF(jnp.diag(x), lower=1 + len(x) / 2, floor=FLOOR),
        factor_noise=_variance,
        nonlinear_obs_noise=lambda x: _variance(NONLINEAR_OBS_SHARE * x),
        nonlinear_state_noise=lambda: _variance(NONLINEAR_STATE_VAR),
        # The spectral radius is then about one half, whatever the size.
        transition_sd=lambda size: 0.5 / size**0.5,
        transition_ard=lambda size: (1.0, 0.05 / size),
        loadings_ard=(0.5, 0.01),
        count_loadings_ard=(0.5, 1e-3),
        centers_inputs=True,
    ),
}


def defaults() -> Defaults:
    """The newest edition, unless the model runs within a fit that was made with an older one."""
    name = edition()
    if name not in EDITIONS:
        raise ValueError(f"The fit has the default priors of edition {name}. Upgrade ssm-ppl.")
    return EDITIONS[name]
