"""Trend and dummy season: our value and gradient beside statsmodels' value alone."""

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.infer.util import log_density
from statsmodels.tsa.statespace.structural import UnobservedComponents

import ssm_ppl as ssm
from inference.benchmarks.timing import milliseconds, side_by_side
from inference.report import check
from ssm_ppl import components as c

# Period, steps, and the targets for complete data and with a tenth missing.
SHAPES = ((12, 144, 1, 0.5), (24, 1000, 5, 2), (52, 456, 20, 2), (168, 2000, 100, 2))
SDS = {"noise_sd": 1.0, "trend_level_sd": 0.3, "trend_slope_sd": 0.01, "seasonal_sd": 0.1}


def compare(label, y, period, target):
    """The peer is timed with its default start, which is faster than its exact diffuse one."""
    variances, values = np.array(list(SDS.values())) ** 2, jax.tree.map(jnp.asarray, SDS)
    peer, exact = (
        UnobservedComponents(y, "lltrend", seasonal=period, use_exact_diffuse=flag)
        for flag in (False, True)
    )

    def compiled(diffuse=False, is_argument=False):
        model = ssm.zoo.structural(c.trend(), c.seasonal(period), maximum_likelihood=diffuse)
        handled, given = ssm.handlers.kalman(model), jnp.asarray(y[:, None])

        def density(values, data):
            return log_density(handled, (data if is_argument else y[:, None],), {}, values)[0]

        both = jax.jit(jax.value_and_grad(density))
        return lambda: both(values, given)

    ours = {
        "default priors": compiled(),
        "diffuse": compiled(diffuse=True),
        "data as an argument": compiled(is_argument=True),
    }
    np.testing.assert_allclose(ours["default priors"]()[0], ours["data as an argument"]()[0])
    np.testing.assert_allclose(ours["diffuse"]()[0], exact.loglike(variances), rtol=1e-7)
    theirs, *times = side_by_side(lambda: peer.loglike(variances), *ours.values())
    for start, own in zip(ours, times, strict=True):
        check(f"{label}, {start}", theirs / own, least=target, note=milliseconds(own, theirs))


def seasons():
    """the time of statsmodels' value over that of our value and gradient"""
    rng = np.random.default_rng(0)
    for period, num_steps, complete, gappy in SHAPES:
        shocks = rng.normal(size=(3, num_steps))
        y = np.resize(3 * rng.normal(size=period), num_steps) + shocks[0]
        y += np.cumsum(0.3 * shocks[1] + np.cumsum(0.01 * shocks[2]))
        compare(f"period {period}, {num_steps} steps", y, period, complete)
        y[rng.choice(num_steps, num_steps // 10, replace=False)] = np.nan
        compare(f"period {period}, {num_steps} steps, gaps", y, period, gappy)
