"""Models whose parameters follow a Markov chain of regimes."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy.special import ndtri

from ssm_ppl.distributions import (
    GaussianEmission,
    LinearDynamics,
    MarkovRegimes,
    RegimeEmission,
    by_regime,
)
from ssm_ppl.distributions.regimes import CHAIN_DIMS
from ssm_ppl.limits import require_dimension
from ssm_ppl.priors.polynomials import LagPolynomial, lag_polynomial_prior
from ssm_ppl.priors.scales import column_means, column_scales, constant
from ssm_ppl.validation import require_choice
from ssm_ppl.zoo.counts import log_rates, poisson_emission
from ssm_ppl.zoo.lags import companion, padded
from ssm_ppl.zoo.linear import gaussian_emission, linear_arguments, step_scales
from ssm_ppl.zoo.naming import factory
from ssm_ppl.zoo.sites import DIMS, Priors, Sites, count_inputs, data_shape, read_inputs, trials

SWITCHED = {
    "transition": "transition",
    "noise_cov": "state_noise_cov",
    "bias": "state_bias",
    "input_weights": "state_input_weights",
}
# The prior's count of each way out of a regime. Above one, it puts no mode at zero.
LEAVING = 1.5
STATE_WEIGHT_SD = 3.0
# Kim's filter for an autoregression holds at most this many histories.
MOST_HISTORIES = 128
ALIGNED = {"align": True}


def _require_duration(expected_duration: float) -> None:
    if not (isinstance(expected_duration, int | float) and 1 < expected_duration < np.inf):
        raise ValueError(
            f"expected_duration must be a number of steps above 1, but is {expected_duration!r}."
        )


def _transition_probs(site: Sites, expected_duration: float) -> Any:
    """A sticky Dirichlet prior, under which the mean chance of leaving is 1 / duration."""
    if (count := site.sizes["regime"]) == 1:
        return site.fixed("transition_probs", np.ones((1, 1)))
    staying = (expected_duration - 1) * (count - 1) * LEAVING
    counts = np.where(np.eye(count), staying, LEAVING)
    options = {"start": counts / counts.sum(1), "constraint": dist.constraints.simplex}
    return site("transition_probs", dist.Dirichlet(counts), begins=True, **options)


@factory
def switching_lds(
    num_states: int,
    num_regimes: int,
    emission: str = "gaussian",
    recurrent: bool = False,
    *,
    expected_duration: float = 20.0,
    priors: Priors = None,
    maximum_likelihood: bool = False,
    center: Any = None,
    scale: Any = None,
    step_scale: Any = None,
) -> Callable:
    """An `lds` whose dynamics follow the regime: `model(y, inputs=None, exposure=None)`.

    Args:
        num_states: The size of the state.
        num_regimes: The most regimes that the model may use.
        emission: "gaussian", or "poisson" as in `poisson_lds`. All regimes share it.
        recurrent: Whether the chance of each regime depends on the state at the step before.
        expected_duration: How many steps a regime lasts, by the prior of `transition_probs`.
        priors: By site name, a NumPyro distribution to replace its prior, or an array to fix it.
        maximum_likelihood: Make the other sites `param` sites, and fix the initial covariance at I.
        center: The mean of each channel, or its log rate; by default that of the training data.
        scale: The standard deviation of each Gaussian channel, likewise.
        step_scale: That of its changes from step to step, which sets the prior of its noise.

    Example:
        >>> fit = ssm.fit(ssm.zoo.switching_lds(1, 2), growth, method="em")
        >>> probabilities = fit.regimes()
    """
    require_dimension("num_states", num_states)
    require_dimension("num_regimes", num_regimes)
    require_choice("emission", emission, ("gaussian", "poisson"))
    require_choice("recurrent", recurrent, (True, False))
    _require_duration(expected_duration)
    if emission == "poisson" and not (scale is None and step_scale is None):
        raise ValueError('scale and step_scale apply only to emission="gaussian".')
    dims = DIMS | CHAIN_DIMS | {name: ("regime", *DIMS[name]) for name in SWITCHED.values()}

    def model(y: Any, inputs: Any = None, exposure: Any = None) -> None:
        num_steps, size = data_shape(y)
        sizes = {"state": num_states, "regime": num_regimes, "input": count_inputs(inputs)}
        site = Sites(priors, maximum_likelihood, dims, channel=size, **sizes)
        given = read_inputs(site, inputs, None, None)
        chain = MarkovRegimes(
            _transition_probs(site, expected_duration),
            num_steps=num_steps,
            initial_probs=np.full(num_regimes, 1 / num_regimes),
            state_weights=site("state_weights", dist.Normal(0, STATE_WEIGHT_SD))
            if recurrent
            else None,
        )
        arguments = linear_arguments(site, given and given._replace(center=None))
        if emission == "poisson":
            middle = constant("center", center, size, lambda: log_rates(y, exposure))
            seen = poisson_emission(site, middle, given, exposure, dist.Normal(0, 0.5))
        elif exposure is not None:
            raise ValueError('exposure applies only to emission="poisson".')
        else:
            middle = constant("center", center, size, lambda: column_means(y))
            spread = constant("scale", scale, size, lambda: column_scales(y))
            change = constant("step_scale", step_scale, size, lambda: step_scales(y))
            seen = gaussian_emission(site, middle, spread, change, given, "diagonal")
        site.finish()
        with trials(y):
            s = chain if recurrent else numpyro.sample("s", chain, infer=ALIGNED)
            arguments |= {k: by_regime(s, x) for k, x in arguments.items() if k in SWITCHED}
            z = numpyro.sample("z", LinearDynamics(**arguments, num_steps=num_steps), infer=ALIGNED)
            numpyro.sample("y", seen(z), obs=y)

    return model


@factory
def markov_switching(
    num_regimes: int,
    order: int = 0,
    *,
    switching_variance: bool = False,
    expected_duration: float = 6.0,
    priors: Priors = None,
    maximum_likelihood: bool = False,
    center: Any = None,
    scale: Any = None,
) -> Callable:
    """Hamilton's model, y[t] = mean[s[t]] + x[t], with x an autoregression: `model(y)`.

    Args:
        num_regimes: The most regimes that the model may use.
        order: That of x. With 0 this is a hidden Markov model, which may have several channels.
        switching_variance: Whether the variance of x's shocks follows the regime too.
        expected_duration: How many steps a regime lasts, by the prior of `transition_probs`.
        priors: By site name, a NumPyro distribution to replace its prior, or an array to fix it.
        maximum_likelihood: Make the other sites `param` sites.
        center: The mean of each channel, by default that of the training data.
        scale: Its standard deviation, likewise.

    Example:
        >>> durations = ssm.fit(ssm.zoo.markov_switching(2), growth["realgdp"]).durations()
    """
    require_dimension("num_regimes", num_regimes)
    require_dimension("order", order, least=0)
    require_choice("switching_variance", switching_variance, (True, False))
    _require_duration(expected_duration)
    dims = CHAIN_DIMS | {"mean": ("regime", "channel"), "ar": ("lag",)}
    dims["noise_var"] = ("regime", "channel")[not switching_variance :]
    memory = max(
        x for x in range(1, max(order, 1) + 1) if x == 1 or num_regimes**x <= MOST_HISTORIES
    )
    quantiles = ndtri((np.arange(num_regimes)[:, None] + 0.5) / num_regimes)

    def model(y: Any) -> None:
        num_steps, size = data_shape(y)
        if order and size > 1:
            raise ValueError(
                f"With order={order}, y must have one channel, but has {size}. For several, use "
                "order=0 or zoo.switching_lds."
            )
        site = Sites(priors, maximum_likelihood, dims, regime=num_regimes, channel=size, lag=order)
        middle = constant("center", center, size, lambda: column_means(y))
        spread = constant("scale", scale, size, lambda: column_scales(y))
        chain = MarkovRegimes(_transition_probs(site, expected_duration), num_steps=num_steps)
        mean = site(
            "mean", dist.Normal(middle, spread), start=middle + spread * quantiles, begins=True
        )
        variance = site(
            "noise_var", site.defaults.obs_noise(spread**2), start=spread**2 / 2, begins=True
        )
        if order:
            options: dict[str, Any] = {"start": np.zeros(order), "constraint": LagPolynomial(-1)}
            ar = site("ar", lag_polynomial_prior(order, -1), begins=True, **options)
        site.finish()
        with trials(y):
            s = numpyro.sample("s", chain, infer=ALIGNED | {"memory": memory})
            if not order:
                cells = dist.Normal(mean, jnp.sqrt(variance)).to_event(1)
                numpyro.sample("y", RegimeEmission(s, cells), obs=y)
                return
            shocks = padded(variance, order, -1)
            dynamics = LinearDynamics(
                companion(ar[None], order),
                noise_var=by_regime(s, shocks) if switching_variance else shocks,
                initial_cov="stationary",
                num_steps=num_steps,
            )
            exact = partial(GaussianEmission, loadings=np.eye(1, order), noise_cov=np.zeros((1, 1)))
            numpyro.sample(
                "y", exact(numpyro.sample("z", dynamics), bias=by_regime(s, mean)), obs=y
            )

    return model
