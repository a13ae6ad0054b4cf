"""Gaussian-process factor analysis."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import constraints

from ssm_ppl.distributions import GaussianEmission, LinearDynamics, PoissonEmission, per_step
from ssm_ppl.filtering.linear import matern
from ssm_ppl.limits import require_dimension
from ssm_ppl.priors import from_data
from ssm_ppl.priors.scales import column_means, column_scales
from ssm_ppl.validation import require_choice
from ssm_ppl.zoo.counts import log_rates
from ssm_ppl.zoo.lags import padded
from ssm_ppl.zoo.naming import factory
from ssm_ppl.zoo.sites import DIMS, Priors, Sites, data_shape, trials

OWN_DIMS = DIMS | {"loadings": ("channel", "latent"), "time_scale": ("latent",)}
# The prior median of a time scale, as a share of a trial's length; and the least that is, in steps.
TYPICAL_SHARE, LEAST_STEPS = 0.1, 2.0
# The prior sd of the latents' joint effect on a log rate.
LOG_RATE_SD = 0.7


@factory
def gpfa(
    num_latents: int,
    emission: str = "gaussian",
    *,
    order: float = 1.5,
    priors: Priors = None,
    maximum_likelihood: bool = False,
) -> Callable:
    """Channels that load on independent Matérn processes: `model(y, exposure=None)`.

    Each latent has unit variance, and a `time_scale` of its own, in steps. The state holds the
    latents, and then their derivatives. For display, `fit.align(form="orthonormal_loadings")`
    gives orthonormal latents, strongest first.

    Args:
        num_latents: How many processes there are.
        emission: "gaussian", or "poisson" for counts, which may have an `exposure`.
        order: Of the Matérn kernel: 0.5, 1.5 or 2.5. A higher one is smoother, and dearer.
        priors: By site name, a NumPyro distribution to replace its prior, or an array to fix it.
        maximum_likelihood: Make the other sites `param` sites.

    Example:
        >>> hurt = np.sqrt(ssm.datasets.seatbelts()[["drivers", "front", "rear", "VanKilled"]])
        >>> steps = ssm.fit(ssm.zoo.gpfa(1), hurt, method="map").params["time_scale"]
    """
    require_dimension("num_latents", num_latents)
    require_choice("emission", emission, ("gaussian", "poisson"))
    require_choice("order", order, matern.ORDERS)
    size, is_count = num_latents * matern.num_states(order), emission == "poisson"
    kinds = ["", " slope", " curvature"][: matern.num_states(order)]
    names = [f"latent {index}{kind}" for kind in kinds for index in range(num_latents)]

    def model(y: Any, exposure: Any = None) -> None:
        num_steps, count = data_shape(y)
        if exposure is not None and not is_count:
            raise ValueError('An exposure is for counts. Leave it out, or set emission="poisson".')
        site = Sites(priors, maximum_likelihood, OWN_DIMS, latent=num_latents, channel=count)
        typical = from_data("time_scale", lambda: _typical_time_scale(y))
        # Latents that began alike would stay alike.
        start = typical * np.geomspace(1.5, 0.7, num_latents)
        prior, positive = dist.LogNormal(jnp.log(typical), 1.0), constraints.positive
        time_scale = site("time_scale", prior, start=start, constraint=positive, begins=True)
        if is_count:
            center = from_data("center", lambda: log_rates(y, exposure))
            scale = np.full(count, LOG_RATE_SD)
        else:
            center = from_data("center", lambda: column_means(y))
            scale = from_data("scale", lambda: column_scales(y))
        rough = from_data("rough_loadings", lambda: _rough_loadings(y, num_latents, is_count))
        prior = dist.Normal(0.0, scale[:, None] / num_latents**0.5)
        loadings = site("loadings", prior, start=rough, begins=True)
        bias = site(
            "obs_bias", dist.Normal(center, scale * (1 + is_count)), start=center, begins=True
        )
        if is_count:
            own: Any = partial(
                PoissonEmission, exposure=None if exposure is None else per_step(exposure)
            )
        else:
            noise = site.defaults.factor_noise(scale**2)
            own = partial(
                GaussianEmission,
                noise_var=site("obs_noise_var", noise, start=0.8 * scale**2, begins=True),
            )
        site.finish()
        transition, noise_cov = map(_by_derivative, matern.step(order, 1 / time_scale))
        dynamics = LinearDynamics(
            transition,
            noise_cov=noise_cov,
            initial_cov=np.kron(matern.stationary_cov(order), np.eye(num_latents)),
            num_steps=num_steps,
        )
        with trials(y):
            z = numpyro.sample("z", dynamics, infer={"state_names": names, "align": "permutation"})
            numpyro.sample("y", own(z, padded(loadings, size, -1), bias=bias), obs=y)

    return model


def _by_derivative(blocks: Array) -> Array:
    """From a block for each latent, to one matrix whose states run through the latents first."""
    count, size, _ = blocks.shape
    return jnp.einsum("aij,ab->iajb", blocks, np.eye(count)).reshape(count * size, count * size)


def _typical_time_scale(y: Any) -> np.ndarray:
    seen = (~np.isnan(np.asarray(y))).any(-1).reshape(-1, y.shape[-2]).sum(1)
    return np.maximum(TYPICAL_SHARE * np.median(seen), LEAST_STEPS)


def _rough_loadings(y: Any, count: int, is_count: bool) -> np.ndarray:
    """From the covariance of neighbouring steps, which white noise does not enter."""
    y = np.asarray(y, float).reshape(-1, *y.shape[-2:])
    mean, scale = column_means(y), column_scales(y)
    cells = np.nan_to_num((y - mean) / scale)
    pairs = max((~np.isnan(y).all(-1))[:, 1:].sum(), 1)
    lagged = np.einsum("nti,ntj->ij", cells[:, 1:], cells[:, :-1]) / pairs
    sizes, axes = np.linalg.eigh(lagged + lagged.T)
    order = np.resize(np.argsort(-sizes), count)
    found = axes[:, order] * np.sqrt(np.maximum(sizes[order] / 2, 0.01))
    found *= np.where(found[np.abs(found).argmax(0), range(count)] < 0, -1, 1) * scale[:, None]
    if not is_count:
        return found
    return np.clip(found / np.maximum(mean, 1e-3)[:, None], -LOG_RATE_SD, LOG_RATE_SD)
