"""Structural time series: a sum of components, seen through a family."""

from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.distributions import constraints

from ssm_ppl.compat.jax import is_concrete
from ssm_ppl.compat.numpyro import active_handlers
from ssm_ppl.components import Component, Setting, combine
from ssm_ppl.components.arrays import library
from ssm_ppl.components.combination import by_step, require_components
from ssm_ppl.distributions import GaussianEmission, GLMEmission, PoissonEmission, per_step
from ssm_ppl.validation import first_index, require_choice
from ssm_ppl.zoo.moving_variances import MovingVariances, require_priors
from ssm_ppl.zoo.naming import factory
from ssm_ppl.zoo.sites import data_shape, trials
from ssm_ppl.zoo.transforms import in_data_units, read_power, transformed

# What each family takes, beside its components.
FAMILIES = {
    "normal": ("noise_sd",),
    "student_t": ("noise_sd", "df"),
    "poisson": ("exposure",),
    "negative_binomial": ("exposure", "concentration"),
    "binomial": ("exposure",),
}
# Counts that never change, or are mostly zero, say little of how their log rate may move.
LEAST_LOG_STEP = 0.05
# A Student t needs more degrees of freedom than this to have a variance.
LEAST_DF = 2.0


@factory
def structural(
    *components: Component,
    family: str = "normal",
    noise_sd: Any = None,
    maximum_likelihood: bool = False,
    df: Any = None,
    concentration: Any = None,
    transform: str | float | None = None,
    volatility: bool = False,
    volatility_sd: Any = None,
) -> Callable:
    """y[t] ~ family(the sum of the components), as `model(y, inputs=None, exposure=None)`.

    Each channel and trial has states of its own. Channels have their own parameters too, and trials
    share theirs. Parameters follow the components' rule: a prior, a fixed value, or left out.
    With `holidays` the model also takes `dates`, which a fit finds in the data's index. With
    `matern` it takes `times`, which come from the index too, if that holds floats or is no grid.

    Args:
        *components: From `ssm_ppl.components`.
        family: "normal" or "student_t" about the sum; "poisson" or "negative_binomial" with mean
            exposure · exp(sum); or "binomial" with the sum as log odds, in `exposure` tries.
        noise_sd: The scale of normal or Student noise. With 0, normal data is exact.
        maximum_likelihood: Whether parameters that are left out are `param` sites with no prior,
            and the start diffuse. Fit it with `method="map"`.
        df: The Student t's degrees of freedom.
        concentration: The negative binomial's, whose variance is mean + mean² / concentration.
        transform: "log", or a Box–Cox power, for normal noise. The sum, its components and their
            parameters then describe the transformed data. Predictions, forecasts and densities are
            in the data's own units.
        volatility: Let the log variance of each component's shocks, and of the noise, take a random
            walk. Their sds are then geometric means over the training steps.
        volatility_sd: Of those walks' steps: one for all, or for each in the order of the
            components that have shocks, and then the noise.

    Example:
        >>> model = ssm.zoo.structural(c.trend(), c.seasonal(52.18, harmonics=2))
        >>> parts = ssm.fit(model, ssm.datasets.co2(), method="map").components()
    """
    require_components(components)
    require_choice("family", family, FAMILIES)
    if any(component.name == "noise" for component in components):
        raise ValueError('The name "noise" is that of the model\'s own noise. Give another name=.')
    _require_used(family, noise_sd=noise_sd, df=df, concentration=concentration)
    power = read_power(transform, family)
    require_priors(volatility, maximum_likelihood)
    if volatility_sd is not None and not volatility:
        raise ValueError("volatility_sd applies only to variances that move. Set volatility=True.")

    def dated_model(
        y: Any, inputs: Any = None, exposure: Any = None, times: Any = None, *, dates: Any
    ) -> None:
        data_shape(y)
        _require_used(family, exposure=exposure)
        exposure = None if exposure is None else _read_exposure(exposure, y, family)
        is_count = "exposure" in FAMILIES[family]
        summed = y if power is None else transformed(y, power)
        total = combine(
            *components,
            y=_on_link_scale(y, exposure, family) if is_count else summed,
            inputs=inputs,
            maximum_likelihood=maximum_likelihood,
            least_scale=LEAST_LOG_STEP * is_count,
            dates=dates,
            times=times,
        )
        if is_count:
            emission = _count_emission(total.setting, family, exposure, concentration)
        else:
            emission, sd = _noisy_emission(total.setting, family, noise_sd, df)
        dynamics = total.dynamics
        own_sd = None if is_count else sd
        moving = MovingVariances(total, own_sd, volatility_sd) if volatility else None
        # The caller's own plate may already run over the trials.
        with nullcontext() if active_handlers(numpyro.plate) else trials(y):
            if moving:
                dynamics, of_noise = moving.sample()
                emission = partial(emission, **of_noise)
            z = numpyro.sample("z", dynamics)
            own = emission(z, total.loadings, **total.offsets)
            numpyro.sample("y", own if power is None else in_data_units(own, y, power), obs=y)

    def model(y: Any, inputs: Any = None, exposure: Any = None, times: Any = None) -> None:
        dated_model(y, inputs, exposure, times, dates=None)

    # An argument `dates` is what has them read from the data's index.
    chosen: Any = dated_model if any(x.takes_dates for x in components) else model
    chosen.takes_any_index = any(x.takes_times for x in components)
    return chosen


def _require_used(family: str, **given: Any) -> None:
    for name, value in given.items():
        if value is not None and name not in FAMILIES[family]:
            takers = [other for other, names in FAMILIES.items() if name in names]
            raise ValueError(
                f'family="{family}" has no {name}. Leave it out, or choose among {takers}.'
            )


def _read_exposure(exposure: Any, y: Any, family: str) -> Any:
    exposure = by_step("exposure", exposure, y)
    if exposure.shape[-1] not in (1, y.shape[-1]):
        raise ValueError(
            f"exposure must have one column, or one for each of the {y.shape[-1]} channels, but "
            f"has {exposure.shape[-1]}."
        )
    if is_concrete(exposure) and is_concrete(y):
        counts, given = np.broadcast_arrays(y, exposure)
        bad = (given < 0) | ((counts > 0) & (given == 0)) | (np.isnan(given) & ~np.isnan(counts))
        wanted = "be positive wherever there are counts"
        if family == "binomial":
            bad |= (given % 1 > 0) | (counts > given)
            wanted = "be the whole number of tries, no fewer than the count"
        if bad.any():
            cell = first_index(bad)
            raise ValueError(
                f"exposure must {wanted}, but is {given[cell]:g} at {cell}, where y is "
                f"{counts[cell]:g}. Correct it, or mark that count missing with NaN."
            )
    return exposure


def _on_link_scale(y: Any, exposure: Any, family: str) -> Any:
    xp, size = library(y, exposure), 1.0 if exposure is None else exposure
    counts, size = xp.maximum(y, 0), xp.where(size > 0, size, np.nan)
    return xp.log((counts + 0.5) / (xp.abs(size - counts) + 0.5 if family == "binomial" else size))


def _noisy_emission(setting: Setting, family: str, noise_sd: Any, df: Any) -> tuple[Callable, Any]:
    """With the noise's sd, or None for exact data. Its `moving_sd` is one for each step."""
    sd = setting.sd("noise_sd", noise_sd)
    if noise_sd is not None and is_concrete(sd) and not np.all(sd):
        if family != "normal":
            raise ValueError('noise_sd must be positive for family="student_t". Use "normal".')
        cov = sd[..., None] ** 2 * np.eye(setting.y.shape[-1])
        return partial(GaussianEmission, noise_cov=cov), None
    if family == "student_t":
        shift = dist.transforms.AffineTransform(LEAST_DF, 1.0, domain=constraints.positive)
        prior = dist.TransformedDistribution(dist.Gamma(2.0, 0.2), shift)
        support = constraints.greater_than(LEAST_DF if df is None else 0.0)
        freedom = setting.parameter("df", df, prior, start=8.0, support=support)[..., None, :]

    def emission(z: Any, loadings: Any, moving_sd: Any = None, **offsets: Any) -> Any:
        if family == "normal":
            noise = sd**2 if moving_sd is None else per_step(moving_sd**2)
            return GaussianEmission(z, loadings, noise_var=noise, **offsets)
        scale = sd[..., None, :] if moving_sd is None else moving_sd
        return GLMEmission(z, loadings, lambda x: dist.StudentT(freedom, x, scale), **offsets)

    return emission, sd


def _count_emission(setting: Setting, family: str, exposure: Any, concentration: Any) -> Callable:
    if family == "poisson":
        return partial(PoissonEmission, exposure=None if exposure is None else per_step(exposure))
    size = 1.0 if exposure is None else library(exposure).nan_to_num(exposure, nan=1.0)
    if family == "binomial":
        tries = jnp.asarray(size).astype(int)
        return partial(GLMEmission, family=lambda logits: dist.BinomialLogits(logits, tries))
    # Under this prior, the noise's coefficient of variation is half-normal.
    shape = setting.parameter(
        "concentration",
        concentration,
        dist.InverseGamma(0.5, 0.5),
        start=10.0,
        support=constraints.positive,
    )[..., None, :]
    offset = jnp.log(jnp.maximum(size, 1e-30) / shape)
    return partial(GLMEmission, family=lambda x: dist.NegativeBinomialLogits(shape, x + offset))
