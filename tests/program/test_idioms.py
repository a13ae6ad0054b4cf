"""NumPyro's idioms, in models that `fit` has never seen."""

from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.contrib.control_flow import scan
from numpyro.infer import Predictive
from scipy import stats

import ssm_ppl as ssm
from ssm_ppl.infer.flat_density import flatten_model
from ssm_ppl.infer.starts.first import at_start
from ssm_ppl.program.binding import bind
from tests import oracle
from tests.program import walk
from tests.program.walk import ONE, emit, fit, positive, walk_data

slow = pytest.mark.slow
Y = walk_data(20)
BEST_Q = walk.best_q(Y, 1.0)


def from_a_function(y):
    emit(y, jnp.exp(numpyro.param("p", lambda key: {"q": 3.0, "idle": [jnp.tanh]})["q"]), 1.0)


def from_a_module(y):
    network = (lambda key, shape: (shape, {"q": 3.0}), lambda weights: jnp.exp(weights["q"]))
    emit(y, numpyro.module("p", network, input_shape=(1,))(), 1.0)


@pytest.mark.parametrize(("model", "site"), [(from_a_function, "p"), (from_a_module, "p$params")])
def test_a_pytree_of_params_moves_however_it_is_declared(model, site):
    found = fit(model, Y, init={site: {"q": 1.0}})
    np.testing.assert_allclose(np.exp(found.params[f"{site}.q"]), BEST_Q, rtol=1e-4)
    np.testing.assert_allclose(found.states()["mean"], walk.smoothed(Y, BEST_Q, 1.0), atol=1e-4)
    for params in ({site: {"q": -60.0}}, {f"{site}.q": -60.0}):
        assert np.ptp(ssm.simulate(model, params, shape=(20, 1))["z"]) < 1e-9


def volatile(y, scanned=True):
    def step(last, _):
        now = numpyro.sample("q", dist.LogNormal(jnp.log(last) / 2, 0.3))
        return now, now

    if scanned:
        q = scan(step, jnp.ones(()), None, length=len(y))[1]
    else:
        q = numpyro.sample("q", dist.LogNormal().expand([len(y)]).to_event().mask(False))
        last = jnp.append(1.0, q[:-1])
        numpyro.factor("prior", dist.LogNormal(jnp.log(last) / 2, 0.3).log_prob(q).sum())
    z = emit(y, ssm.per_step(q), 1.0)
    numpyro.deterministic("weighted", z[:, 0] * q)


@pytest.mark.parametrize(
    ("method", "tolerance"),
    [("map", 1e-4), *(pytest.param(x, 0.05, marks=slow) for x in ("nuts", "svi", "em", "gibbs"))],
)
def test_a_site_in_a_scan_is_fitted_as_if_written_out(method, tolerance):
    scanned, written = fit(volatile, Y, method), fit(lambda y: volatile(y, False), Y, method)
    np.testing.assert_allclose(scanned.params["q"], written.params["q"], rtol=tolerance)


def test_the_density_of_a_scanned_site_has_its_jacobian():
    def at(model, u):
        program = at_start(bind(model, (Y,), {}, "fit"))
        flat = flatten_model(program, ("q",), True)
        return flat.log_density(program, flat.fixed._replace(values={}), u)

    u = np.random.default_rng(0).normal(size=20)
    np.testing.assert_allclose(at(volatile, u), at(lambda y: volatile(y, False), u))


def test_a_path_is_drawn_at_the_given_values_of_a_scanned_site():
    q = jnp.linspace(1, 2, 20)[None]
    drawn = Predictive(ssm.handlers.ffbs(volatile), {"q": q})(jax.random.key(0), Y)
    np.testing.assert_allclose(drawn["weighted"], drawn["z"][..., 0] * q)


def test_a_scan_under_a_scope_gets_its_values():
    q = np.linspace(1, 2, 20)
    program = bind(handlers.scope(volatile, "a"), (Y,), {}, "fit")
    np.testing.assert_array_equal(at_start(program, {"a/q": q}).trace.values()["a/q"], q)


def test_a_param_site_in_a_scan_is_refused():
    def model(y):
        emit(y, ssm.per_step(scan(lambda *_: (None, positive("q")), None, None, len(y))[1]), 1.0)

    with pytest.raises(ValueError, match="Declare it before"):
        fit(model, Y)


def test_a_reversed_scan_is_refused():
    def model(y):
        step = lambda last, _: (numpyro.sample("q", dist.LogNormal(last / 9)),) * 2  # noqa: E731
        emit(y, ssm.per_step(scan(step, 1.0, None, len(y), reverse=True)[1]), 1.0)

    with pytest.raises(ValueError, match="reverse=True"):
        fit(model, Y)


def test_a_model_that_refuses_zero_is_fitted_saved_and_loaded(tmp_path):
    def model(y):
        emit(y, 1.0, numpyro.sample("sd", dist.Normal(1, 0.1)) ** 2)

    found = fit(model, Y)
    sd = found.params["sd"]
    expected = walk.log_likelihood(Y, 1.0, sd**2)
    np.testing.assert_allclose(found.objective[-1], expected + stats.norm(1, 0.1).logpdf(sd))
    found.save(tmp_path / "fit.nc")
    np.testing.assert_allclose(ssm.load(tmp_path / "fit.nc", model).score(Y), expected)


@slow
@pytest.mark.parametrize("declared", [5.0, 0.01])
def test_a_bound_that_is_a_site_gives_em_the_answer_of_map(declared):
    def model(y):
        r = numpyro.sample("r", dist.InverseGamma(3, 2))
        emit(y, numpyro.param("q", declared, constraint=dist.constraints.greater_than(r)), r)

    y = 2 * walk_data(40).cumsum(0) / 5
    em, mode = fit(model, y, "em", tol=1e-12), fit(model, y)
    np.testing.assert_allclose(list(em.params.values()), list(mode.params.values()), rtol=1e-3)


@slow
def test_only_a_site_that_moves_must_start_inside_its_support():
    def model(y):
        extra = numpyro.param("extra", 0.0, constraint=dist.constraints.nonnegative)
        emit(y, 1 + extra, 1.0)

    for method in ("map", "em"):
        with pytest.raises(ValueError, match='"extra" lies outside its support'):
            fit(model, Y, method)
    with pytest.warns(ssm.FitWarning, match="param sites"):
        assert fit(model, Y, "nuts").params["extra"] == 0


def relevant(y):
    emit(y, 1.0, 1.0, loadings=ssm.priors.ard("C", (1, 1), concentration=2.0, rate=1.0))


@pytest.mark.parametrize("handler", [handlers.substitute, handlers.condition])
@pytest.mark.parametrize(
    "method", ["map", *(pytest.param(x, marks=slow) for x in ("em", "vbem", "gibbs", "nuts"))]
)
def test_a_fixed_ard_site_stays_fixed(handler, method):
    found = fit(handler(relevant, {"C": 2 * ONE}), Y, method)
    assert list(found.params) == ["C_precision"]
    np.testing.assert_allclose(found.params["C_precision"], 2.5 / 3, rtol=0.05)
    expected = oracle.log_likelihood(walk.dense(1, 1) | {"C": 2 * ONE}, Y)
    np.testing.assert_allclose(found.score(Y), expected)
    assert ssm.simulate(handler(relevant, {"C": 2 * ONE}), shape=(3, 1))["C"] == 2


@pytest.mark.parametrize("method", ["map", *(pytest.param(x, marks=slow) for x in ("em", "gibbs"))])
def test_a_delta_prior_fixes_its_site(method):
    start = {"initial_mean": np.array([3.0]), "initial_cov": 2 * ONE}
    deltas = {name: dist.Delta(x, event_dim=x.ndim) for name, x in start.items()}
    fixed, pinned = (fit(ssm.zoo.local_level(priors=x), Y, method) for x in (start, deltas))
    assert pinned.params.keys() == fixed.params.keys()
    np.testing.assert_allclose(pinned.states()["mean"], fixed.states()["mean"], rtol=1e-5)


def test_score_is_the_joint_density_of_all_data_whatever_the_scale():
    def model(y, checks):
        r = positive("r")
        numpyro.factor("penalty", -r)
        numpyro.sample("checks", dist.Normal(0, r**0.5), obs=checks)
        emit(y, 2.0, r)

    checks, new = walk_data(20, 1)[:, 0] / 3, walk_data(20, 2)
    found = fit(handlers.scale(model, 0.5), Y, covariates={"checks": checks})
    r = found.params["r"]
    beside = stats.norm(0, r**0.5).logpdf
    np.testing.assert_allclose(
        found.score(new, covariates={"checks": 2 * checks}),
        walk.log_likelihood(new, 2.0, r) + beside(2 * checks).sum(),
    )
    assert set(found.idata.log_likelihood) == set(found.idata.observed_data) == {"y", "checks"}
    np.testing.assert_allclose(found.idata.log_likelihood["checks"][0, 0], beside(checks))
    np.testing.assert_allclose(found.idata.observed_data["checks"], checks)
    assert set(found.sample_posterior_predictive(2).posterior_predictive) == {"y", "checks"}


def test_fits_in_several_threads_do_not_meet():
    def one(r):
        return fit(lambda y: emit(y, positive("q"), r), Y).states()["mean"]

    with ThreadPoolExecutor(3) as pool:
        for r, found in zip((1.0, 2.0, 3.0), pool.map(one, (1.0, 2.0, 3.0)), strict=True):
            np.testing.assert_allclose(found, walk.smoothed(Y, walk.best_q(Y, r), r), atol=1e-4)


def in_the_bias(y, x):
    emit(y, 1.0, 1.0, bias=ssm.per_step(numpyro.param("w", 0.0) * x))


def in_the_loadings(y, x):
    emit(y, 1.0, 1.0, loadings=ssm.per_step(1 + numpyro.param("w", 0.0) * x[..., None]))


def in_the_noise(y, x):
    emit(y, 1.0, ssm.per_step(positive("w") * x))


def in_the_data(y, x):
    emit(y - numpyro.param("w", 0.0) * x, 1.0, 1.0)


def in_a_function(y, x):
    def seen(z, t, sites):
        return z + sites["w"] * jnp.asarray(x)[t]

    fixed = {"state_noise_var": 1.0, "obs_noise_var": 1.0}
    ssm.zoo.gauss_markov(lambda z, *_: z, seen, 1, parameters={"w": 0.0}, priors=fixed)(y)


def in_the_dynamics(y, x):
    emit(y, ssm.per_step(1 + numpyro.param("w", 0.0) ** 2 * x), 1.0)


GAPPY = oracle.with_gaps(Y, 0.2)
COVARIATE = np.exp(walk_data(20, 3) / 5) + 0 * GAPPY


@pytest.mark.parametrize(
    "model",
    [
        in_the_bias,
        *(
            pytest.param(x, marks=slow)
            for x in (in_the_loadings, in_the_noise, in_the_data, in_a_function)
        ),
    ],
)
def test_a_covariate_may_be_nan_where_the_data_is(model):
    filled = np.nan_to_num(COVARIATE, nan=float(model is in_the_noise))
    found, expected = (fit(model, GAPPY, covariates={"x": x}) for x in (COVARIATE, filled))
    assert found.params == expected.params != {"w": 0}
    assert found.predict().equals(expected.predict())
    ahead = (x.forecast(2, covariates={"x": np.ones((2, 1))}) for x in (found, expected))
    assert next(ahead).equals(next(ahead))


def test_a_gap_in_a_covariate_that_drives_the_path_is_refused():
    with pytest.raises(ValueError, match=r"covariates \['x'\] hold NaN"):
        fit(in_the_dynamics, GAPPY, covariates={"x": COVARIATE})
