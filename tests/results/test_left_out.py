"""ArviZ's LOO-PIT, on replicates that have not seen their own step."""

import arviz as az
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

import ssm_ppl as ssm
from ssm_ppl.results.left_out import _normal_from
from tests.program.walk import ONE, emit, fit, walk_data


def test_a_normal_follows_from_its_density_and_slope():
    point, sd = np.array([-40.0, -1, 0, 1e-9, 3]), np.array([[1e-6], [1.0], [1e6]])
    found = _normal_from(point * sd, stats.norm.logpdf(point * sd, 0, sd), -point / sd)
    np.testing.assert_allclose(found[0] / sd, 0, atol=1e-9)
    np.testing.assert_allclose(found[1] / sd, 1)


def exact_pit(y, params):
    """From the dense precision of one sequence's seen steps, at each draw, reweighted exactly."""
    steps = np.flatnonzero(~np.isnan(y))
    q, r = (params[name].reshape(-1, 1, 1) for name in ("state_noise_var", "obs_noise_var"))
    precision = np.linalg.inv(25 + q * np.minimum.outer(steps, steps) + r * np.eye(len(steps)))
    sd = np.diagonal(precision, axis1=1, axis2=2) ** -0.5
    scores = precision @ y[steps] * sd
    return np.average(stats.norm.cdf(scores), 0, sd / stats.norm.pdf(scores))


@pytest.mark.slow
@pytest.mark.parametrize("num_trials", [1, 2])
def test_loo_pit_with_a_gap(num_trials):
    y = np.stack([walk_data(30, seed) for seed in range(num_trials)])
    y[0, 7] = np.nan
    model = ssm.zoo.local_level(center=0.0, scale=1.0)
    found = fit(model, y[0] if num_trials == 1 else y, "gibbs", num_chains=2, num_samples=2000)
    idata = found.sample_posterior_predictive(leave_out=True)
    pit = az.loo_pit(idata, y="y") if az.__version__ < "1" else az.loo_pit(idata)["y"]
    expected = np.concatenate([exact_pit(x[:, 0], found.record.draws.values) for x in y])
    # Five standard errors of a share among 4000 replicates.
    np.testing.assert_allclose(pit, expected, atol=5 * 0.5 / 4000**0.5)
    assert "posterior_predictive" not in found.idata


@pytest.mark.slow
def test_loo_pit_of_another_family():
    """Normal cells, so that the dense answer holds, on a path that moves little."""

    def model(y):
        r = numpyro.sample("obs_noise_var", dist.InverseGamma(20, 20))
        walk = ssm.LinearDynamics(ONE, noise_var=0.05, initial_cov=25 * ONE, num_steps=len(y))
        cells = ssm.GLMEmission(numpyro.sample("z", walk), ONE, lambda x: dist.Normal(x, r**0.5))
        numpyro.sample("y", cells, obs=y)

    y = np.random.default_rng(0).normal(size=(30, 1))
    y[7] = np.nan
    found = fit(model, y, "nuts", num_chains=2, num_samples=2000, correct=False)
    idata = found.sample_posterior_predictive(leave_out=True)
    pit = az.loo_pit(idata, y="y") if az.__version__ < "1" else az.loo_pit(idata)["y"]
    expected = exact_pit(y[:, 0], found.record.draws.values | {"state_noise_var": np.array(0.05)})
    np.testing.assert_allclose(pit, expected, atol=5 * 0.5 / 4000**0.5)


def test_what_cannot_be_left_out_says_what_to_do():
    pair = fit(lambda y: emit(y, 1.0, 1.0, loadings=np.ones((2, 1))), walk_data(20) * [1, 2])
    with pytest.raises(ValueError, match=r"one channel.*fit\.residuals"):
        pair.sample_posterior_predictive(leave_out=True)
    with pytest.raises(ValueError, match="Leave num_draws"):
        pair.sample_posterior_predictive(10, leave_out=True)
    with pytest.raises(ValueError, match="needs posterior draws"):
        fit(lambda y: emit(y, 2.0, 1.0), walk_data(20)).sample_posterior_predictive(leave_out=True)
