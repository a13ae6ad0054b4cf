"""Factor models, dynamic and static, in which ARD chooses the number of factors."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np

from ssm_ppl.distributions import GaussianEmission, LinearDynamics, per_step
from ssm_ppl.priors import ard, scaled_normal, spike_and_slab
from ssm_ppl.priors.blocks import inverse_wishart_distribution
from ssm_ppl.priors.conjugate import ConjugateNormal
from ssm_ppl.priors.scales import column_means, column_scales, constant
from ssm_ppl.validation import require_choice, require_count, require_positive
from ssm_ppl.zoo.defaults import VAGUE, Gamma
from ssm_ppl.zoo.lags import companion, decaying, padded, require_factor_states
from ssm_ppl.zoo.moving_variances import (
    require_priors,
    show_volatility,
    step_prior,
    walking_variances,
)
from ssm_ppl.zoo.naming import factory
from ssm_ppl.zoo.sites import (
    DIMS,
    Inputs,
    Priors,
    Sites,
    count_inputs,
    data_shape,
    emit,
    read_inputs,
    trials,
)

# Offsets have a prior standard deviation of ten times their channel's noise.
OFFSET_PRECISION = 0.01
LAGGED_DIMS = {
    "transition": ("factor", "state"),
    "state_input_weights": ("factor", "input"),
    "state_bias": ("factor",),
    "loadings": ("channel", "factor"),
}


@dataclass(frozen=True, kw_only=True)
class _FactorOptions:
    obs_noise: str = "diagonal"
    sparse: bool = False
    ard_concentration: float | None = None
    ard_rate: float | None = None
    priors: Priors = None
    maximum_likelihood: bool = False
    center: Any = None
    scale: Any = None
    input_scale: Any = None
    input_center: Any = None

    def __post_init__(self) -> None:
        require_choice("obs_noise", self.obs_noise, ("diagonal", "isotropic"))
        chosen = self.chosen_gamma() or VAGUE
        require_positive("ard_concentration", chosen[0])
        require_positive("ard_rate", chosen[1])
        if self.maximum_likelihood and (self.sparse or chosen != VAGUE):
            raise ValueError(
                "maximum_likelihood=True has no priors, so it takes no sparse or ARD options."
            )

    def chosen_gamma(self) -> Gamma | None:
        concentration, rate = self.ard_concentration, self.ard_rate
        if concentration is None and rate is None:
            return None
        return VAGUE[0] if concentration is None else concentration, VAGUE[
            1
        ] if rate is None else rate

    def relevant(self, site: Sites, name: str, default: Gamma, noise_var: Any = None) -> Any:
        concentration, rate = self.chosen_gamma() or default
        block = spike_and_slab if self.sparse else ard
        settings: dict[str, Any] = {
            "concentration": concentration,
            "rate": rate,
            "dims": site.dims[name],
        }
        return site(name, partial(block, name, site.shape(name), noise_var=noise_var, **settings))

    def emission(self, site: Sites, y: Any, inputs: Inputs | None) -> Callable:
        size, isotropic = site.sizes["channel"], self.obs_noise == "isotropic"
        center = constant("center", self.center, size, lambda: column_means(y))
        variance = constant("scale", self.scale, size, lambda: column_scales(y)) ** 2
        noise_prior = site.defaults.factor_noise(variance.mean() if isotropic else variance)
        noise_var = site("obs_noise_var", noise_prior, scalar=isotropic)

        def offset(name: str, mean: Any, precision: Any, **origin: Any) -> Any:
            options = {"precision": precision, "noise_var": noise_var, "dims": site.dims[name]}
            return site(name, partial(scaled_normal, name, mean, **options, **origin))

        loadings = self.relevant(site, "loadings", site.defaults.loadings_ard, noise_var)
        loadings = padded(loadings, site.sizes["state"], -1)
        emission, origin = partial(GaussianEmission, loadings=loadings, noise_var=noise_var), {}
        if inputs is not None:
            zeros = np.zeros(site.shape("obs_input_weights"))
            weights = offset("obs_input_weights", zeros, OFFSET_PRECISION * inputs.scale**2)
            emission = partial(emission, input_weights=weights, inputs=inputs.values)
            origin = inputs.origin(weights)
        return partial(emission, bias=offset("obs_bias", center, OFFSET_PRECISION, **origin))

    def dynamics(self, site: Sites, num_steps: int, inputs: Inputs | None) -> LinearDynamics:
        size, count = site.sizes["state"], site.sizes["factor"]
        if self.maximum_likelihood:
            initial_cov = site.fixed("initial_cov", np.eye(size))
        else:
            initial_cov = site("initial_cov", inverse_wishart_distribution(np.eye(size)))
        gamma = decaying(site.defaults.transition_ard(count), count, size // count)
        transition = self.relevant(site, "transition", gamma)
        mean = site("initial_mean", ConjugateNormal(jnp.zeros(size), 1.0, noise_cov=initial_cov))
        offsets = site.offsets("state", inputs, 0.0, 0.1, 1.0)
        return LinearDynamics(
            companion(transition, size),
            noise_var=1.0 if size == count else padded(np.ones(count), size),
            initial_mean=mean,
            initial_cov=initial_cov,
            **{name: x if name == "inputs" else padded(x, size) for name, x in offsets.items()},
            num_steps=num_steps,
        )

    def model(
        self, num_factors: int, dynamic: bool, lags: int = 1, volatility: bool = False
    ) -> Callable:
        require_priors(volatility, self.maximum_likelihood)
        require_count("num_factors", num_factors)
        require_count("lags", lags)
        require_factor_states(num_factors, lags)

        def model(y: Any, inputs: Any = None) -> None:
            num_steps, size = data_shape(y)
            site = Sites(
                self.priors,
                self.maximum_likelihood,
                DIMS | {"volatility_sd": ("shock",)} | (LAGGED_DIMS if lags > 1 else {}),
                shock=num_factors + 1,
                state=num_factors * lags,
                factor=num_factors,
                channel=size,
                input=count_inputs(inputs),
            )
            given = read_inputs(site, inputs, self.input_scale, self.input_center)
            identity = np.eye(num_factors)
            if dynamic:
                dynamics = self.dynamics(site, num_steps, given)
            else:
                dynamics = LinearDynamics(
                    0 * identity, noise_var=1.0, initial_cov=identity, num_steps=num_steps
                )
            emission = self.emission(site, y, given)
            if volatility:
                step_sd = site("volatility_sd", step_prior(), start=0.1, begins=True)
            site.finish()
            if volatility:
                with trials(y):
                    dynamics, emission = _with_volatility(step_sd, y, dynamics, emission)
            emit(y, dynamics, emission, align="permutation" if volatility else True)

        return model


def _with_volatility(
    step_sd: Any, y: Any, dynamics: LinearDynamics, emission: Any
) -> tuple[Any, Any]:
    """One variance moves for each factor, and one for all of the noise."""
    names = [*(f"factor {index}" for index in range(len(step_sd) - 1)), "noise"]
    factors = walking_variances(step_sd, y, names)
    show_volatility(factors**0.5, names)
    of_states = per_step(padded(factors[..., :-1], dynamics.event_shape[1], -1))
    of_noise = per_step(factors[..., -1:] * emission.keywords["noise_var"] * np.ones(y.shape[-1]))
    return dynamics.replace(noise_var=of_states), partial(emission, noise_var=of_noise)


@factory
def dynamic_factor(
    num_factors: int,
    *,
    lags: int = 1,
    obs_noise: str = "diagonal",
    sparse: bool = False,
    ard_concentration: float | None = None,
    ard_rate: float | None = None,
    priors: Priors = None,
    maximum_likelihood: bool = False,
    center: Any = None,
    scale: Any = None,
    input_scale: Any = None,
    input_center: Any = None,
    volatility: bool = False,
) -> Callable:
    """The dynamic factor model with Q = I and ARD priors: `model(y, inputs=None)`.

    Args:
        num_factors: The most factors that the model may use.
        lags: The order of their vector autoregression. The state holds them at so many steps.
        obs_noise: "diagonal" for a variance per channel, or "isotropic" for one in all.
        sparse: Let each loading and each entry of the transition be exactly zero.
        ard_concentration: The shape of the gamma prior on each column's precision.
        ard_rate: Its rate. If only one of the two is set, the other is 0.001.
        priors: By site name, a NumPyro distribution to replace its prior, or an array to fix it.
        maximum_likelihood: Make the other sites `param` sites, and fix the initial covariance at I.
        center: The mean of each channel, by default that of the training data.
        scale: The standard deviation of each channel, likewise.
        input_scale: The standard deviation of each input, likewise.
        input_center: The mean of each input, likewise. The offsets' default priors hold there.
        volatility: Let the log variance of each factor's shocks take a random walk, and
            one more that scales all of the noise.

    Example:
        >>> shares = ssm.fit(ssm.zoo.dynamic_factor(2), growth, method="vbem").factors()
    """
    options = _FactorOptions(
        obs_noise=obs_noise,
        sparse=sparse,
        ard_concentration=ard_concentration,
        ard_rate=ard_rate,
        priors=priors,
        maximum_likelihood=maximum_likelihood,
        center=center,
        scale=scale,
        input_scale=input_scale,
        input_center=input_center,
    )
    return options.model(num_factors, dynamic=True, lags=lags, volatility=volatility)


@factory
def factor_analysis(num_factors: int, **options: Any) -> Callable:
    """`dynamic_factor` with independent rows, shaped (row, channel). It takes the same options.

    Example:
        >>> loadings = ssm.fit(ssm.zoo.factor_analysis(1), growth, method="em").loadings()
    """
    return _static_options("factor_analysis", options).model(num_factors, dynamic=False)


@factory
def ppca(num_factors: int, **options: Any) -> Callable:
    """Probabilistic PCA: `factor_analysis` with one noise variance for all channels.

    Example:
        >>> scores = ssm.fit(ssm.zoo.ppca(1), growth / growth.std(), method="em").states()
    """
    if "obs_noise" in options:
        raise ValueError("ppca has isotropic noise. To choose obs_noise, use factor_analysis.")
    return _static_options("ppca", options | {"obs_noise": "isotropic"}).model(
        num_factors, dynamic=False
    )


def _static_options(name: str, options: dict[str, Any]) -> _FactorOptions:
    known = list(_FactorOptions.__dataclass_fields__)
    if unknown := [option for option in options if option not in known]:
        raise TypeError(f"{name} has no option {unknown[0]!r}. It takes {', '.join(known)}.")
    return _FactorOptions(**options)
