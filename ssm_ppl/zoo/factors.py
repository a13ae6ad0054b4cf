"""Factor models, dynamic and static, in which ARD chooses the number of factors."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from ssm_ppl.distributions import GaussianEmission, LinearDynamics
from ssm_ppl.priors import ard, scaled_normal, spike_and_slab
from ssm_ppl.priors.blocks import inverse_wishart_distribution
from ssm_ppl.priors.conjugate import ConjugateNormal
from ssm_ppl.validation import require_choice, require_count, require_positive
from ssm_ppl.zoo.sites import (
    DIMS,
    Priors,
    Sites,
    column_means,
    column_scales,
    constant,
    count_inputs,
    data_shape,
    emit,
    input_scales,
)

# Offsets have a prior standard deviation of ten times their channel's noise.
OFFSET_PRECISION = 0.01


@dataclass(frozen=True, kw_only=True)
class _FactorOptions:
    obs_noise: str = "diagonal"
    sparse: bool = False
    ard_concentration: float = 1e-3
    ard_rate: float = 1e-3
    priors: Priors = None
    maximum_likelihood: bool = False
    center: Any = None
    scale: Any = None
    input_scale: Any = None

    def __post_init__(self) -> None:
        require_choice("obs_noise", self.obs_noise, ("diagonal", "isotropic"))
        require_positive("ard_concentration", self.ard_concentration)
        require_positive("ard_rate", self.ard_rate)
        if self.maximum_likelihood and (
            self.sparse or {self.ard_concentration, self.ard_rate} != {1e-3}
        ):
            raise ValueError(
                "maximum_likelihood=True has no priors, so it takes no sparse or ARD options."
            )

    def relevant(self, site: Sites, name: str, noise_var: Any = None) -> Any:
        block = spike_and_slab if self.sparse else ard
        settings: dict[str, Any] = {
            "concentration": self.ard_concentration,
            "rate": self.ard_rate,
            "dims": DIMS[name],
        }
        return site(name, partial(block, name, site.shape(name), noise_var=noise_var, **settings))

    def emission(self, site: Sites, y: Any, inputs: Any, units: Any) -> Callable:
        size, isotropic = site.sizes["channel"], self.obs_noise == "isotropic"
        center = constant("center", self.center, size, lambda: column_means(y))
        variance = constant("scale", self.scale, size, lambda: column_scales(y)) ** 2
        noise_prior = dist.InverseGamma(0.5, 0.02 * (variance.mean() if isotropic else variance))
        noise_var = site("obs_noise_var", noise_prior, scalar=isotropic)

        def offset(name: str, mean: Any, precision: Any) -> Any:
            return site(
                name,
                partial(
                    scaled_normal,
                    name,
                    mean,
                    precision=precision,
                    noise_var=noise_var,
                    dims=DIMS[name],
                ),
            )

        loadings, weights = self.relevant(site, "loadings", noise_var), None
        if inputs is not None:
            weights = offset(
                "obs_input_weights",
                np.zeros(site.shape("obs_input_weights")),
                OFFSET_PRECISION * units**2,
            )
        bias = offset("obs_bias", center, OFFSET_PRECISION)
        return partial(
            GaussianEmission,
            loadings=loadings,
            noise_var=noise_var,
            bias=bias,
            input_weights=weights,
            inputs=inputs,
        )

    def dynamics(self, site: Sites, num_steps: int, inputs: Any, units: Any) -> LinearDynamics:
        size = site.sizes["state"]
        if self.maximum_likelihood:
            initial_cov = site.fixed("initial_cov", np.eye(size))
        else:
            initial_cov = site("initial_cov", inverse_wishart_distribution(np.eye(size)))
        return LinearDynamics(
            self.relevant(site, "transition"),
            noise_var=1.0,
            initial_mean=site(
                "initial_mean", ConjugateNormal(jnp.zeros(size), 1.0, noise_cov=initial_cov)
            ),
            initial_cov=initial_cov,
            bias=site("state_bias", dist.Normal(0, 0.1)),
            input_weights=None
            if inputs is None
            else site("state_input_weights", dist.Normal(0, 1 / units)),
            inputs=inputs,
            num_steps=num_steps,
        )

    def model(self, num_factors: int, dynamic: bool) -> Callable:
        require_count("num_factors", num_factors)

        def model(y: Any, inputs: Any = None) -> None:
            num_steps, size = data_shape(y)
            site = Sites(
                self.priors,
                self.maximum_likelihood,
                state=num_factors,
                channel=size,
                input=count_inputs(inputs),
            )
            units, identity = input_scales(inputs, self.input_scale), np.eye(num_factors)
            if dynamic:
                dynamics = self.dynamics(site, num_steps, inputs, units)
            else:
                dynamics = LinearDynamics(
                    0 * identity, noise_var=1.0, initial_cov=identity, num_steps=num_steps
                )
            emission = self.emission(site, y, inputs, units)
            site.finish()
            emit(y, dynamics, emission)

        return model


def dynamic_factor(
    num_factors: int,
    *,
    obs_noise: str = "diagonal",
    sparse: bool = False,
    ard_concentration: float = 1e-3,
    ard_rate: float = 1e-3,
    priors: Priors = None,
    maximum_likelihood: bool = False,
    center: Any = None,
    scale: Any = None,
    input_scale: Any = None,
) -> Callable:
    """The dynamic factor model with Q = I and ARD priors: `model(y, inputs=None)`.

    Args:
        num_factors: The most factors that the model may use.
        obs_noise: "diagonal" for a variance per channel, or "isotropic" for one in all.
        sparse: Let each loading and each entry of the transition be exactly zero.
        ard_concentration: The shape of the gamma prior on each column's precision.
        ard_rate: Its rate.
        priors: By site name, a NumPyro distribution to replace its prior, or an array to fix it.
        maximum_likelihood: Make the other sites `param` sites, and fix the initial covariance at I.
        center: The mean of each channel, by default that of the training data.
        scale: The standard deviation of each channel, likewise.
        input_scale: The standard deviation of each input, likewise.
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
    )
    return options.model(num_factors, dynamic=True)


def factor_analysis(num_factors: int, **options: Any) -> Callable:
    """`dynamic_factor` with independent rows, shaped (row, channel). It takes the same options."""
    return _static_options("factor_analysis", options).model(num_factors, dynamic=False)


def ppca(num_factors: int, **options: Any) -> Callable:
    """Probabilistic PCA: `factor_analysis` with one noise variance for all channels."""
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
