"""NUTS in reparameterised coordinates, against Gibbs in the model's own."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax.flatten_util import ravel_pytree

import ssm_ppl as ssm
from ssm_ppl import zoo
from ssm_ppl.infer.flat_density import flatten_model
from ssm_ppl.infer.reparam import echelon
from ssm_ppl.infer.starts.first import at_start
from ssm_ppl.methods import samplers
from ssm_ppl.methods.reparams import find_reparams
from ssm_ppl.program.binding import bind
from tests.infer.test_samplers import assert_same_posterior

pytestmark = pytest.mark.slow

# So little data that the priors and the Jacobians decide the posterior.
CASES = {
    "inputs": (zoo.lds(2), (6, 3), True),
    "one channel": (zoo.lds(2), (100, 1), False),  # the shortest that is reparameterised
    "many trials": (zoo.lds(2), (10, 2, 2), False),
    "factors": (zoo.dynamic_factor(2, ard_concentration=6.0, ard_rate=1.0), (6, 3), False),
}
# Their states fade from the data in the tails, where longer steps make some chains stick.
FADING = {"many trials", "factors"}


def example(name):
    (model, shape, has_inputs), rng = CASES[name], np.random.default_rng(0)
    y = rng.normal(size=shape)
    if name == "one channel":  # which shows a second state only through a cycle
        y += 3 * np.sin(np.arange(len(y)))[:, None]
    if name == "many trials":  # of two steps, which show the states only if these persist
        y += 3 * rng.normal(size=(10, 1, 2))
    return model, y, {"inputs": 5 + rng.normal(size=(6, 1))} if has_inputs else {}


def log_squares(model, y, method, **options):
    fit = ssm.fit(model, y, method=method, progress=False, **options)
    return {k: np.log(x**2) for k, x in fit.record.draws.values.items()}


@pytest.mark.parametrize("name", CASES)
def test_the_coordinates_lead_back_to_the_values(name):
    model, y, covariates = example(name)
    program = at_start(bind(model, (y,), covariates, "test"))
    values = program.trace.values()
    flat = flatten_model(program, tuple(values), True, (), find_reparams(program))
    assert len(flat.reparams) == 1
    for site, value in flat.values(program, flat.fixed, flat.start).items():
        np.testing.assert_allclose(value, values[site], atol=1e-9, err_msg=site)


@pytest.mark.filterwarnings("ignore:.*draws diverged")
@pytest.mark.parametrize("name", CASES)
def test_the_raw_draws_are_those_of_gibbs(name, monkeypatch):
    # A second run in the model's own sites would leave the reparameterisation untested.
    monkeypatch.setattr(samplers, "FEW_DIVERGENCES", 1.0)
    model, y, covariates = example(name)
    acceptance, thinning = (0.97, 2) if name in FADING else (0.9, 1)
    options = {"target_accept_prob": acceptance, "thinning": thinning}
    assert_same_posterior(
        log_squares(model, y, "nuts", covariates=covariates, **options),
        log_squares(model, y, "gibbs", covariates=covariates, thinning=10),
    )


@pytest.mark.parametrize(("size", "num_steps", "amplitude"), [(3, 6, 0), (2, 20, 3)])
def test_states_that_one_channel_hardly_shows_do_not_diverge(size, num_steps, amplitude):
    model, y = zoo.lds(size), np.random.default_rng(0).normal(size=(num_steps, 1))
    y += amplitude * np.sin(np.arange(num_steps))[:, None]
    assert_same_posterior(
        log_squares(model, y, "nuts", target_accept_prob=0.95),
        log_squares(model, y, "gibbs", thinning=30),
    )


def test_a_reparam_that_diverges_gives_way_to_the_models_own_sites():
    model, y = zoo.lds(2), np.random.default_rng(0).normal(size=(10, 2, 2))
    assert len(find_reparams(at_start(bind(model, (y,), {}, "test")))) == 1
    assert_same_posterior(
        log_squares(model, y, "nuts"), log_squares(model, y, "gibbs", thinning=10)
    )


@pytest.mark.parametrize(
    ("size", "shape", "num_reparams"),
    [(2, (100, 1), 1), (2, (30, 1), 0), (3, (100, 1), 0), (3, (100, 2), 0), (3, (30, 3), 1)],
)
def test_too_few_channels_get_a_reparam_only_for_two_states_of_a_long_series(
    size, shape, num_reparams
):
    y = np.random.default_rng(0).normal(size=shape)
    assert len(find_reparams(at_start(bind(zoo.lds(size), (y,), {}, "test")))) == num_reparams


@pytest.mark.parametrize(("size", "num_channels"), [(2, 1), (2, 3), (3, 3), (3, 5)])
def test_the_jacobian_of_the_echelon_form_is_that_of_autodiff(size, num_channels):
    rng, below = np.random.default_rng(0), np.tril_indices(size, -1)
    system = rng.normal(size=(size, size)), rng.normal(size=(num_channels, size))
    _, free, pivots = echelon.fold(*system)
    start, unravel = ravel_pytree(free)

    def turned(vector):
        angles = jnp.zeros((size, size)).at[below].set(vector[len(start) :])
        turn = jnp.eye(size) + angles - angles.T  # a rotation, to first order
        A, C, *_ = echelon.unfold(unravel(vector[: len(start)]), pivots)
        return jnp.concatenate([turn @ A @ turn.T, C @ turn.T]).ravel()

    gaps = []
    for point in start + rng.normal(size=(4, len(start))):
        jacobian = jax.jacfwd(turned)(jnp.pad(point, (0, len(below[0]))))
        gaps.append(np.linalg.slogdet(jacobian)[1] - echelon.unfold(unravel(point), pivots)[3])
    np.testing.assert_allclose(gaps, gaps[0], atol=1e-8)


def test_a_funnel_in_a_reparam_model_is_still_reported():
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
def test_priors_that_hold_the_basis_get_no_reparam(priors):
    y = example("factors")[1]
    assert find_reparams(at_start(bind(zoo.lds(2, priors=priors), (y,), {}, "test"))) == ()
