"""NUTS in the coordinates of a gauge, against Gibbs in the model's own."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import ssm_ppl as ssm
from ssm_ppl import zoo
from ssm_ppl.infer.flat_density import flatten_model
from ssm_ppl.infer.start import at_start
from ssm_ppl.methods.gauges import find_gauges
from ssm_ppl.program.program import bind
from tests.infer.test_samplers import assert_same_posterior

pytestmark = pytest.mark.slow

# So little data that the priors and the Jacobians decide the posterior.
CASES = {
    "inputs": (zoo.lds(2), (6, 3), True),
    "fewer channels than states": (zoo.lds(3), (6, 1), False),
    "many trials": (zoo.lds(2), (10, 2, 2), False),
    "factors": (zoo.dynamic_factor(2, ard_concentration=6.0, ard_rate=1.0), (6, 3), False),
}


def example(name):
    (model, shape, has_inputs), rng = CASES[name], np.random.default_rng(0)
    return (
        model,
        rng.normal(size=shape),
        {"inputs": 5 + rng.normal(size=(6, 1))} if has_inputs else {},
    )


@pytest.mark.parametrize("name", CASES)
def test_the_coordinates_lead_back_to_the_values(name):
    model, y, covariates = example(name)
    program = at_start(bind(model, (y,), covariates, "test"))
    values = program.reading.values()
    flat = flatten_model(program, tuple(values), True, (), find_gauges(program))
    assert len(flat.gauges) == 1
    for site, value in flat.values(program, flat.fixed, flat.start).items():
        np.testing.assert_allclose(value, values[site], atol=1e-9, err_msg=site)


@pytest.mark.filterwarnings("ignore:.*draws diverged")
@pytest.mark.parametrize("name", CASES)
def test_the_raw_draws_are_those_of_gibbs(name):
    def sizes(method, **options):
        fit = ssm.fit(model, y, method=method, covariates=covariates, progress=False, **options)
        return {k: np.log(x**2) for k, x in fit.record.draws.values.items()}

    model, y, covariates = example(name)
    # States that the data hardly sees make a funnel, in which longer steps get stuck.
    care = 0.99 if name == "fewer channels than states" else 0.9
    assert_same_posterior(sizes("nuts", target_accept_prob=care), sizes("gibbs", thinning=10))


def test_a_funnel_in_a_gauged_model_is_still_reported():
    def model(y):
        width = numpyro.sample("width", dist.Normal(0, 4))
        numpyro.sample("funnel", dist.Normal(0, jnp.exp(width)))
        zoo.lds(1)(y)

    with pytest.warns(ssm.FitWarning) as caught:
        ssm.fit(model, example("factors")[1], num_chains=2, progress=False)
    assert any("diverged" in str(x.message) for x in caught)


@pytest.mark.parametrize(
    "priors",
    [
        {"loadings": dist.Normal(0, np.where(np.tri(3, 2), 1, 1e-3))},
        {"loadings": dist.Normal(1, 0.1)},
        {"transition": dist.Normal(np.diag([0.9, -0.5]), 0.05)},
    ],
)
def test_priors_that_hold_the_basis_get_no_gauge(priors):
    y = example("factors")[1]
    assert find_gauges(at_start(bind(zoo.lds(2, priors=priors), (y,), {}, "test"))) == ()
