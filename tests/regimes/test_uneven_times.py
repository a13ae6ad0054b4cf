"""Arguments that follow both time and the regime, and data that regimes cannot be sampled under."""

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy.optimize import minimize_scalar
from scipy.stats import multivariate_normal

import ssm_ppl as ssm
from tests.helpers import log_joint
from tests.regimes.enumeration import SEQUENCES, START, P, T, log_priors, posterior

# Eight steps are too few to use both regimes.
pytestmark = pytest.mark.filterwarnings("ignore:The regimes .* are unused")
rng = np.random.default_rng(0)
GAPS, RATES = rng.uniform(0.2, 3, T), np.array([0.1, 2.0])
# The zigzag keeps the likeliest noise away from zero.
Y = rng.normal(size=(T, 1)).cumsum(0) + (-1) ** np.arange(T)[:, None]


def walk(y, gaps, noise=0.3, family=None):
    """A Brownian motion at uneven times, whose rate is that of the regime."""
    chain = ssm.MarkovRegimes(P, num_steps=len(y), initial_probs=START)
    s = numpyro.sample("s", chain, infer={"memory": T})
    variances = ssm.per_step(ssm.by_regime(s, gaps[:, None] * RATES))
    dynamics = ssm.LinearDynamics(
        np.eye(1), noise_var=variances, initial_cov=np.eye(1), num_steps=len(y)
    )
    z = numpyro.sample("z", dynamics)
    own = (
        ssm.GLMEmission(z, np.eye(1), family)
        if family
        else ssm.GaussianEmission(z, np.eye(1), noise_var=noise)
    )
    numpyro.sample("y", own, obs=y)


def learned_noise(y, gaps):
    walk(y, gaps, numpyro.param("noise", 1.0, constraint=dist.constraints.positive))


def exact(noise=0.3):
    def log_density(s):
        spread = np.cumsum([1, *(GAPS * RATES[s])[1:]])
        cov = np.minimum.outer(spread, spread) + noise * np.eye(T)
        return multivariate_normal(cov=cov).logpdf(Y[:, 0])

    return posterior(log_priors() + list(map(log_density, SEQUENCES)))


def test_the_likelihood():
    np.testing.assert_allclose(log_joint(ssm.handlers.switching(walk), Y, GAPS), exact()[0])


@pytest.mark.slow
def test_a_fit_and_its_forecast():
    fit = ssm.fit(learned_noise, Y, covariates={"gaps": GAPS}, method="map", progress=False)
    best = minimize_scalar(lambda x: -exact(x)[0], bounds=(1e-3, 10)).x
    np.testing.assert_allclose(fit.params["noise"], best, rtol=1e-2)
    marginals = exact(float(fit.params["noise"]))[2]
    np.testing.assert_allclose(fit.regimes(), marginals, atol=1e-8)
    near, far = (
        fit.forecast(1, covariates={"gaps": np.array([x])})["sd"].item() for x in (1.0, 5.0)
    )
    np.testing.assert_allclose(far**2 - near**2, 4 * marginals[-1] @ P @ RATES)


@pytest.mark.slow
def test_em_stays_below_the_likelihood_and_climbs():
    fit = ssm.fit(learned_noise, Y, covariates={"gaps": GAPS}, method="em", progress=False)
    assert np.diff(fit.objective).min() > -1e-8
    assert 0 < exact(float(fit.params["noise"]))[0] - fit.objective[-1] < 2


def test_by_regime_says_how_to_follow_time_too():
    with pytest.raises(ValueError, match=r"write ssm.per_step\(ssm.by_regime"):
        ssm.by_regime(np.zeros(T, int), ssm.per_step(GAPS))


@pytest.mark.parametrize("method", ["nuts", "gibbs"])
def test_a_refusal_names_the_family(method):
    def robust(y, gaps):
        scale = numpyro.sample("scale", dist.HalfNormal())
        walk(y, gaps, family=lambda mean: dist.StudentT(4, mean, scale))

    with pytest.raises(ValueError, match=r'"y" is a GLMEmission of StudentT cells.*method="em"'):
        ssm.fit(robust, Y, covariates={"gaps": GAPS}, method=method, progress=False)
