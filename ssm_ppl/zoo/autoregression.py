"""The vector autoregression."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import constraints

from ssm_ppl.distributions import GaussianEmission, LinearDynamics, per_step
from ssm_ppl.filtering.linalg import outer
from ssm_ppl.limits import require_size
from ssm_ppl.priors import from_data
from ssm_ppl.validation import require_choice, require_count
from ssm_ppl.zoo.lags import companion, padded
from ssm_ppl.zoo.minnesota import Design, design
from ssm_ppl.zoo.moving_variances import (
    channel_names,
    require_priors,
    show_volatility,
    step_prior,
    walking_variances,
)
from ssm_ppl.zoo.naming import factory
from ssm_ppl.zoo.sites import Priors, Sites, data_shape, deterministic, trials

DIMS = {
    "shock_sd": ("channel",),
    "volatility_sd": ("channel",),
    "contemporaneous": ("pair",),
    "offset": ("channel",),
    "whitened_weights": ("channel", "direction"),
}
# The weights move the roots by about the tightness times the root of the channels' number. This is
# the prior median of that product, at which most draws do not explode; and the sd of its log.
TYPICAL_REACH, REACH_SD = 0.2, 0.8
# Under maximum likelihood this only shapes the coordinates.
LOOSE = 100.0


@factory
def var(
    lags: int,
    *,
    levels: Any = None,
    volatility: bool = False,
    intercept: bool = True,
    stationary: bool = False,
    priors: Priors = None,
    maximum_likelihood: bool = False,
) -> Callable:
    """y[t] = intercept + Σ coefficients[lag] y[t - lag] + N(0, noise_cov), as `model(y)`.

    It has a Minnesota prior whose `tightness` is learned. Its shocks bear the channels' names, and
    are made independent in their order: each moves only its own and later channels at once.

    Args:
        lags: The order.
        levels: Whether the prior is centred on a random walk, as for levels, or on white noise, as
            for growth rates; for all channels, or for each. By default the data decides.
        volatility: Let the log variance of each shock take a random walk.
        intercept: Whether there is one.
        stationary: Start at the stationary distribution, which rules out unstable weights.
            Otherwise the rows before the data lie loosely about its first.
        priors: By site name, a NumPyro distribution to replace its prior, or an array to fix it.
        maximum_likelihood: Make the other sites `param` sites.

    Example:
        >>> fit = ssm.fit(ssm.zoo.var(2), growth, method="map")
        >>> shares = fit.variance_decomposition(8)["mean"].sel(channel="realinv", shock="realgdp")
    """
    require_count("lags", lags)
    require_priors(volatility, maximum_likelihood)
    for name, value in {"intercept": intercept, "stationary": stationary}.items():
        require_choice(name, value, (True, False))
    if volatility and stationary:
        raise ValueError(
            "With volatility=True there is no stationary start. Leave one of them off."
        )
    if levels is not None and maximum_likelihood:
        raise ValueError("levels centres the prior. Leave it out, or maximum_likelihood.")

    def model(y: Any) -> None:
        num_steps, count = data_shape(y)
        size = lags * count
        require_size(size, f"lags={lags} of {count} channels make {{}} states", "Use fewer.")
        _require_levels(levels, count)
        own = Design(*from_data("design", lambda: tuple(design(y, lags, levels, intercept))))
        sizes = {"channel": count, "pair": count * (count - 1) // 2, "direction": size}
        site = Sites(priors, maximum_likelihood, DIMS, **sizes)
        weights, (mixing, sd) = _weights(site, own), _shocks(site, own)
        bias = np.zeros(count)
        if intercept:
            offset = site("offset", dist.Normal(0.0, own.offset_sd), start=0.0, begins=True)
            bias = own.center + offset - weights @ own.lag_center
        if volatility:
            step_sd = site("volatility_sd", step_prior(), start=0.1, begins=True)
        site.finish()
        by_lag = weights.reshape(count, lags, count).swapaxes(0, 1)
        deterministic("coefficients", by_lag, event_dims=["lag", "channel", "other_channel"])
        deterministic("intercept", jnp.asarray(bias), event_dims=["channel"])
        noise = (mixing * sd**2) @ mixing.T
        deterministic("noise_cov", noise, event_dims=["channel", "other_channel"])

        names = channel_names(count)
        with trials(y):
            if volatility:
                variances = sd**2 * walking_variances(step_sd, y, names)
                show_volatility(variances**0.5)
                noise = jnp.tensordot(variances, outer(mixing.T, mixing.T), 1)
            noise = padded(padded(noise, size, -1), size, -2)
            dynamics = LinearDynamics(
                companion(weights, size),
                bias=padded(bias, size),
                noise_cov=per_step(noise) if volatility else noise,
                num_steps=num_steps,
                **({"initial_cov": "stationary"} if stationary else _start(own, lags)),
            )
            z = numpyro.sample("z", dynamics, infer={"state_names": names, "named_shocks": True})
            exact = GaussianEmission(z, np.eye(count, size), noise_cov=np.zeros((count, count)))
            numpyro.sample("y", exact, obs=y)

    return model


def _require_levels(levels: Any, count: int) -> None:
    own = np.asarray(levels)
    if levels is not None and (own.dtype != bool or own.shape not in ((), (count,))):
        raise ValueError(
            f"levels must be True, False, or one of those for each of the {count} channels, but is "
            f"{levels!r}."
        )


def _sds(root: Any) -> Any:
    return (root**2).sum(1) ** 0.5


def _weights(site: Sites, own: Design) -> Array:
    """Shaped (channel, lags · channel)."""
    tightness: Any = LOOSE
    if not site.maximum_likelihood:
        prior = dist.LogNormal(np.log(TYPICAL_REACH / site.sizes["channel"] ** 0.5), REACH_SD)
        tightness = site("tightness", prior, scalar=True, start=0.2, begins=True)
    sd = (own.precisions + tightness**-2) ** -0.5
    mean = own.scores * sd**2
    whitened = site(
        "whitened_weights", dist.Normal(-mean / sd, tightness / sd), start=0.0, begins=True
    )
    return own.prior_mean + own.noise_root @ (mean + sd * whitened) @ own.basis.T


def _shocks(site: Sites, own: Design) -> tuple[Array, Array]:
    """What a unit of each shock does to the channels at once, and the shocks' sds."""
    rough, count = _sds(own.noise_root), site.sizes["channel"]
    alone, below = jnp.diag(own.noise_root), np.tril_indices(count, -1)
    prior, positive = dist.LogNormal(jnp.log(alone), 1.0), constraints.positive
    sd, mixing = (
        site("shock_sd", prior, start=alone, constraint=positive, begins=True),
        jnp.eye(count),
    )
    if count > 1:
        start = (own.noise_root / alone * rough / rough[:, None])[below]
        effects = site("contemporaneous", dist.Normal(0.0, 1.0), start=start, begins=True)
        mixing = mixing.at[below].set(effects) * rough[:, None] / rough
    return mixing, sd


def _start(own: Design, lags: int) -> dict[str, Any]:
    """Each row further back may lie further from the first."""
    variances = jnp.outer(np.arange(1.0, lags + 1), own.first_sd**2).ravel()
    return {"initial_mean": jnp.tile(own.first, lags), "initial_cov": jnp.diag(variances)}
