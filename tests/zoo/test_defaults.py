"""The default priors and starts leave an easy answer alone."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from scipy.signal import lfilter

import ssm_ppl as ssm
from ssm_ppl import zoo
from ssm_ppl.distributions.moments import base_of
from ssm_ppl.program.site_values import feasible_value
from tests.helpers import log_joint

slow = pytest.mark.slow


def fit(model, y, method, **options):
    return ssm.fit(model, y, method=method, progress=False, **options)


def regression_data(counts=False):
    rng = np.random.default_rng(0)
    x, level = rng.normal(size=(100, 1)), lfilter([1], [1, -0.7], rng.normal(size=100))[:, None]
    if counts:
        return rng.poisson(np.exp(2 + level / 4 + x / 2), (100, 3)), x
    return level + 2 * x + rng.normal(size=(100, 3)) / 2, x


ORIGINS = [
    (zoo.factor_analysis(1), "em"),
    (zoo.dynamic_factor(1), "vbem"),
    (zoo.dynamic_factor(1), "gibbs"),
    (zoo.lds(1), "map"),
    (zoo.lds(1), "nuts"),
    (zoo.lds(1), "svi"),
    (zoo.lds(1, maximum_likelihood=True), "em"),
    (zoo.lds(1, obs_noise="full"), "em"),
]


@slow
@pytest.mark.parametrize(("model", "method"), ORIGINS)
def test_no_fit_depends_on_the_origin_or_unit_of_a_channel_or_an_input(model, method):
    (y, x), units, origins = regression_data(), np.array([1e-4, 1, 1e5]), np.array([1, -1e5, 0])
    plain = fit(model, y, method, covariates={"inputs": x})
    moved = fit(model, y * units + origins, method, covariates={"inputs": (x + 1e6) / 50})
    close = 0.05 if method in ("gibbs", "nuts", "svi") else 0.01
    effects = moved.params["obs_input_weights"][:, 0] / units / 50
    np.testing.assert_allclose(effects, plain.params["obs_input_weights"][:, 0], atol=close)
    np.testing.assert_allclose(effects, 2, atol=0.3)
    fitted = (moved.predict()["mean"] - origins) / units
    np.testing.assert_allclose(fitted, plain.predict()["mean"], atol=4 * close)


@slow
@pytest.mark.parametrize(
    ("model", "counts"), [(zoo.poisson_lds(1), True), (zoo.flow_lds(1, num_bins=3), False)]
)
def test_nor_does_one_of_counts_or_through_a_flow(model, counts):
    y, x = regression_data(counts)
    plain, moved = (fit(model, y, "em", covariates={"inputs": x + c}).params for c in (0, 1000))
    np.testing.assert_allclose(moved["obs_input_weights"], plain["obs_input_weights"], atol=0.01)
    at_center = moved["obs_bias"] + 1000 * moved["obs_input_weights"][:, 0]
    np.testing.assert_allclose(at_center, plain["obs_bias"], atol=0.02)


@slow
@pytest.mark.parametrize("method", ["em", "map"])
def test_a_users_prior_on_an_offset_holds_where_the_inputs_are_zero(method):
    y, x = regression_data()
    model = zoo.lds(1, priors={"obs_bias": dist.Normal(7, 0.01)})
    found = fit(model, y, method, covariates={"inputs": x + 3}, num_starts=1)
    np.testing.assert_allclose(found.params["obs_bias"], 7, atol=0.03)
    density = log_joint(ssm.handlers.kalman(model), y, x + 3, values=found.params)
    np.testing.assert_allclose(found.objective[-1], density)


@slow
def test_the_modes_of_a_short_walk_are_near_the_likelihoods():
    for rng in map(np.random.default_rng, range(20)):
        y = rng.normal(size=50).cumsum() + rng.normal(size=50)
        best = fit(zoo.local_level(maximum_likelihood=True), y, "map").params["obs_noise_var"]
        by_map, by_em = (
            fit(zoo.local_level(), y, x).params["obs_noise_var"] for x in ("map", "em")
        )
        np.testing.assert_allclose(by_map, best, atol=0.15)
        np.testing.assert_allclose(by_em, by_map, rtol=0.02)


@slow
def test_nearly_exact_data_speaks():
    rng = np.random.default_rng(0)
    y = rng.normal(size=(200, 1)).cumsum(0) * [1, 2, -1, 3] + 1e-4 * rng.normal(size=(200, 4))
    for model in (zoo.lds(1), zoo.dynamic_factor(1)):
        assert (np.sqrt(fit(model, y, "em").params["obs_noise_var"]) < 3e-4).all()


def three_states(seed):
    truth = {
        "transition": np.diag([0.9, 0.7, 0.5]),
        "state_noise_cov": 0.3 * np.eye(3),
        "loadings": np.random.default_rng(seed).normal(size=(4, 3)),
        "obs_noise_cov": 0.25 * np.eye(4),
    }
    return ssm.simulate(zoo.lds(3, obs_noise="full"), truth, shape=(5, 100, 4), seed=seed)["y"]


@slow
def test_a_full_noise_matrix_keeps_its_rank_and_maximum_likelihood_converges():
    for y in map(three_states, range(3)):
        noise = fit(zoo.lds(3, obs_noise="full"), y, "em").params["obs_noise_cov"]
        assert 0.125 < np.linalg.eigvalsh(noise)[0] < 0.3
    model = zoo.lds(3, obs_noise="full", maximum_likelihood=True)
    leaping = fit(model, y, "em", num_starts=1)
    plain = ssm.infer.EM(model).run(jax.random.key(0), 2000, y, progress_bar=False)
    assert np.diff(leaping.objective).min() > 0
    assert leaping.converged
    assert leaping.objective[-1] > plain.objective[-1]


@slow
def test_a_pendulum_reaches_the_mode_that_its_true_values_lead_to():
    def swing(z, t):
        return jnp.stack([z[0] + 0.05 * z[1], z[1] - 0.05 * 9.81 * jnp.sin(z[0])])

    start = {"initial_mean": np.array([1.5, 0]), "initial_cov": 0.1 * np.eye(2)}
    truth = {"state_noise_var": np.array([1e-4, 1e-2]), "obs_noise_var": np.array([0.05])}
    model = zoo.gauss_markov(
        swing, lambda z, t: jnp.sin(z[:1]), 2, priors=start, maximum_likelihood=True
    )
    for seed in range(4):
        y = ssm.simulate(model, truth, shape=(150, 1), seed=seed)["y"]
        informed = fit(model, y, "map", init=truth)
        assert fit(model, y, "map").objective[-1] > informed.objective[-1] - 0.1


@slow
@pytest.mark.parametrize("size", [1, 2, 6])
@pytest.mark.parametrize(
    "make",
    [zoo.lds, zoo.poisson_lds, zoo.dynamic_factor, lambda size: zoo.poisson_lds(size, ard=True)],
)
def test_nine_draws_of_ten_from_the_prior_are_of_a_size_that_could_be_seen(make, size):
    def largest(key):
        model = handlers.seed(handlers.uncondition(make(size)), key)
        return jnp.abs(
            handlers.trace(model).get_trace(np.full((100, 4), np.nan))["y"]["value"]
        ).max()

    assert (
        np.mean(jax.jit(jax.vmap(largest))(jax.random.split(jax.random.key(0), 1000)) < 1e6) > 0.9
    )


def test_setting_one_ard_option_leaves_the_other_as_it_was():
    model = handlers.seed(zoo.dynamic_factor(1, ard_concentration=2.0), 0)
    with handlers.block(), handlers.trace() as trace, handlers.substitute(substitute_fn=feasible):
        model(np.arange(6.0).reshape(3, 2))
    for name in ("loadings_precision", "transition_precision"):
        prior = base_of(trace[name]["fn"])
        assert (prior.concentration, prior.rate) == (2.0, 1e-3)


def feasible(site):
    return feasible_value(site) if site["type"] == "sample" and site["value"] is None else None


@slow
@pytest.mark.filterwarnings("ignore:The chains", "ignore:The starts disagree")
@pytest.mark.parametrize("method", ["vbem", "gibbs", "em"])
@pytest.mark.parametrize("weights", [[0, 0, 0], [1, 1, 0]])
def test_columns_that_can_be_fitted_exactly_are_named_and_the_fit_stands(method, weights):
    y = regression_data()[0]
    options = {"num_warmup": 200, "num_samples": 100, "thinning": 1} if method == "gibbs" else {}
    named = r"\[0, 1, 3\].*follow exactly" if any(weights) else r"\[3\].*constant"
    with pytest.warns(ssm.FitWarning, match=named):
        found = fit(zoo.dynamic_factor(3), np.column_stack([y, 2 + y @ weights]), method, **options)
    assert found.params["obs_noise_var"].min() > 1e-12
