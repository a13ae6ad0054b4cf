"""The stochastic volatility of one series of returns."""

from collections.abc import Callable
from itertools import groupby
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.distributions import constraints
from numpyro.distributions.transforms import AffineTransform, IdentityTransform

from ssm_ppl.compat.jax import is_concrete
from ssm_ppl.components.arrays import library
from ssm_ppl.distributions import LinearDynamics
from ssm_ppl.priors import from_data
from ssm_ppl.priors.scales import column_means
from ssm_ppl.validation import require_choice, warn
from ssm_ppl.zoo.heavy_tails import HeavyTails
from ssm_ppl.zoo.moving_variances import show_volatility, step_prior
from ssm_ppl.zoo.naming import factory
from ssm_ppl.zoo.sites import Priors, Sites, data_shape, trials
from ssm_ppl.zoo.skew import Skew, mean_root

# The prior mean of a log variance's step.
TYPICAL_STEP = 0.25
# Fewer returns may lie on one side of zero by chance.
FEWEST_JUDGED = 30
# So many equal returns in a row, or such a share of zeros, is no accident of rounding.
STALE_RUN, SHARE_OF_ZEROS = 5, 0.1


def _correlation(first: float, second: float) -> dist.Distribution:
    stretch = AffineTransform(-1.0, 2.0, domain=constraints.unit_interval)
    return dist.TransformedDistribution(dist.Beta(first, second), stretch)


@factory
def stochastic_volatility(
    family: str = "normal",
    leverage: bool = False,
    *,
    skew: bool = False,
    priors: Priors = None,
    maximum_likelihood: bool = False,
) -> Callable:
    """Returns whose log variance is a stationary autoregression: `model(y)`.

    y[t] = exp(h[t] / 2) e[t], where e has mean zero and variance one
    h[t+1] = mean + persistence (h[t] - mean) + volatility_sd η[t]

    Args:
        family: "normal" or "student_t", for e.
        leverage: Whether e[t] has a correlation, `leverage`, with η[t]. The path `log_variance`
            then holds η as its second state.
        skew: Whether e may be skewed, to the left if the site `skew` is negative. A share's value
            at risk needs this.
        priors: By site name, a NumPyro distribution to replace its prior, or a number to fix it.
        maximum_likelihood: Make the other sites `param` sites.

    Example:
        >>> change = growth["realgdp"] - growth["realgdp"].mean()
        >>> sd = ssm.fit(ssm.zoo.stochastic_volatility(), change).volatility()["mean"]
    """
    require_choice("family", family, ("normal", "student_t"))
    require_choice("leverage", leverage, (True, False))
    require_choice("skew", skew, (True, False))

    def model(y: Any) -> None:
        num_steps, size = data_shape(y)
        if size != 1:
            raise ValueError(
                f"stochastic_volatility takes one series, but y has {size} channels. Use fit_each, "
                "or var or dynamic_factor with volatility=True."
            )
        site, between = Sites(priors, maximum_likelihood), constraints.interval(-1.0, 1.0)

        def scalar(name: str, prior: dist.Distribution, start: Any, support: Any = None) -> Any:
            return site(name, prior, scalar=True, start=start, constraint=support, begins=True)

        center = from_data("center", lambda: _log_mean_square(y))
        mean = scalar("mean", dist.Normal(center, 1.5), center)
        persistence = scalar("persistence", _correlation(20.0, 1.5), 0.9, between)
        sd = scalar("volatility_sd", step_prior(TYPICAL_STEP), 0.25, constraints.positive)
        if family == "student_t":
            shift = AffineTransform(2.0, 1.0, domain=constraints.positive)
            prior = dist.TransformedDistribution(dist.Gamma(2.0, 0.1), shift)
            df = scalar("df", prior, 10.0, constraints.greater_than(2.0))
            if is_concrete(df) and np.asarray(df) <= 2:
                raise ValueError(f"df must exceed 2, or the errors have no variance; not {df}.")
        rho = scalar("leverage", _correlation(2.0, 2.0), 0.0, between) if leverage else 0.0
        asymmetry = scalar("skew", dist.Normal(0.0, 0.3), 0.0, constraints.real) if skew else 0.0
        site.finish()

        names, first = ["log_variance", "next_shock"][: 1 + leverage], np.eye(1 + leverage)[0]
        dynamics = LinearDynamics(
            jnp.array([[persistence, sd], [0, 0]]) if leverage else persistence * np.eye(1),
            noise_var=np.array([0.0, 1.0]) if leverage else sd**2,
            bias=(1 - persistence) * mean * first,
            initial_cov="stationary",
            num_steps=num_steps,
        )
        with trials(y):
            h = numpyro.sample("log_variance", dynamics, infer={"state_names": names})
        scale = show_volatility(jnp.exp(h[..., :1] / 2))
        location, spread = rho * h[..., 1:] if leverage else 0.0, (1 - rho**2) ** 0.5
        if skew:
            tails = HeavyTails(df, 1.0) if family == "student_t" else IdentityTransform()
            transforms = [tails, Skew(asymmetry, scale, mean_root(tails))]
            # An expanded distribution would have no `cdf`, which the residuals use.
            normal = dist.Normal(jnp.broadcast_to(location, scale.shape), spread)
            returns = dist.TransformedDistribution(normal, transforms)
        elif family == "normal":
            returns = dist.Normal(scale * location, scale * spread)
        elif leverage:
            # A Student t added to the shock's part would give an outlier's shock two modes.
            normal = dist.Normal(location, spread)
            returns = dist.TransformedDistribution(normal, HeavyTails(df, scale))
        else:
            returns = dist.StudentT(df, 0.0, scale * (1 - 2 / df) ** 0.5)
        with trials(y):
            numpyro.sample("y", returns.to_event(2), obs=y)

    return model


def _log_mean_square(y: Any) -> Any:
    xp = library(y)
    square = column_means(y**2)[0]
    if is_concrete(square):
        _warn_unless_returns(np.asarray(y)[np.isfinite(y)])
    return xp.log(xp.where(square > 0, square, 1))


def _warn_unless_returns(seen: np.ndarray) -> None:
    is_judged = len(seen) >= FEWEST_JUDGED
    if is_judged and seen.mean() ** 2 > np.mean(seen**2) / 2:
        warn(
            "stochastic_volatility takes returns of mean zero, but y lies far from zero. For "
            "prices pass the changes of their logs; for growth rates, subtract their mean."
        )
    # Of any value, since zeros may have had the mean subtracted.
    run = max((len(list(x)) for _, x in groupby(seen)), default=0)
    share = np.mean(seen == 0) if is_judged else 0
    if run >= STALE_RUN or share > SHARE_OF_ZEROS:
        cause = f"{run} in a row are equal" if run >= STALE_RUN else f"{share:.0%} are zero"
        warn(
            f"Of the returns, {cause}. The volatility can collapse on such days, so the fit may "
            "stall or mislead. Mark days without trading as NaN, or leave them out."
        )
