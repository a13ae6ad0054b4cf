"""`LaggedEmission`, against the dense Gaussian law that its definition gives."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from numpyro.distributions import constraints
from scipy.optimize import minimize_scalar
from scipy.stats import multivariate_normal

import ssm_ppl as ssm
from tests import oracle
from tests.helpers import assert_gaussian_draws, draw_paths, log_joint, solve

T, K = 13, 2
WEIGHTS = {"fast": (1.0,), "slow": (1.0, 2.0, 3.0, 2.0, 1.0)}
slow = pytest.mark.slow


def system(num_states, has_ar=True, is_scaled=False, drifting=()):
    rng = np.random.default_rng(0)
    path = oracle.random_system(1, T, num_states, 1)[0]
    scale = rng.uniform(1, 3, T) if is_scaled else None
    sites, y = {}, {}
    for name, size in (("fast", 4), ("slow", 2)):
        sites[name] = {
            "loadings": rng.normal(size=(size, K)),
            "bias": rng.normal(size=size),
            "noise_var": rng.uniform(0.5, 2, size),
            "noise_ar": rng.uniform(-0.8, 0.8, size) if has_ar else None,
            "noise_scale": scale,
            "lag_weights": WEIGHTS[name],
        }
        y[name] = rng.normal(size=(T, size))
    for name in drifting:
        sites[name] |= {"drift_sd": rng.uniform(1, 3, y[name].shape[1]), "drift_ar": 0.9}
    # A late start, an early end, a hole, and one value alone.
    y["fast"][:3, 0] = y["fast"][-2:, 1] = y["fast"][5:7, 2] = y["fast"][1:, 3] = np.nan
    y["slow"][np.arange(T) % 3 != 1] = y["slow"][7, 1] = np.nan
    return path, sites, y


def model_of(path, sites):
    def model(y):
        z = numpyro.sample("z", oracle.dynamics_of(path, T))
        for name, arguments in sites.items():
            numpyro.sample(name, ssm.LaggedEmission(z, **arguments), obs=y[name])

    return model


def dense_emission(own, num_states):
    """The matrix on the flattened path, the offset and the covariance of the errors."""
    weights, size = own["lag_weights"], len(own["bias"])
    times = np.arange(1 - len(weights), T)
    sums = sum(w * (times == np.arange(T)[:, None] - j) for j, w in enumerate(weights))
    picks = np.zeros((len(times), K, T, num_states))
    for row, t in enumerate(times):
        first = K * min(max(-t, 0), num_states // K - 1)
        picks[row, :, max(t, 0), first : first + K] = np.eye(K)
    H = np.kron(sums, own["loadings"]) @ picks.reshape(len(times) * K, -1)
    ar = np.zeros(size) if own["noise_ar"] is None else own["noise_ar"]
    s = np.ones(len(times)) if own["noise_scale"] is None else own["noise_scale"][times.clip(0)]
    cov = 0
    for i in range(size):
        errors = own["noise_var"][i] / (1 - ar[i] ** 2) * ar[i] ** np.abs(times - times[:, None])
        cov = cov + np.kron((sums * s) @ errors @ (sums * s).T, np.diag(np.arange(size) == i))
    if "drift_sd" in own:
        apart = np.abs(np.arange(T) - np.arange(T)[:, None])
        cov = cov + np.kron(own["drift_ar"] ** apart, np.diag(own["drift_sd"] ** 2))
    return H, np.tile(sum(weights) * own["bias"], T), cov


def dense(path, sites, y):
    """The log-likelihood, and the moments of the path and of every cell given the seen ones."""
    mean, cov = oracle.path_prior(path, T)
    mean = mean.ravel()
    cov, size = cov.reshape(len(mean), -1), len(mean)
    H, d, R = zip(*(dense_emission(x, size // T) for x in sites.values()), strict=True)
    H = np.concatenate([np.eye(size), *H])
    mean = H @ mean + np.concatenate([np.zeros(size), *d])
    cov = H @ cov @ H.T + jax.scipy.linalg.block_diag(0 * cov, *R)
    cells = np.concatenate([np.full(size, np.nan), *(x.ravel() for x in y.values())])
    seen, cov = ~np.isnan(cells), np.asarray(cov)
    gain = np.linalg.solve(cov[seen][:, seen], cov[seen]).T
    total = multivariate_normal(mean[seen], cov[seen][:, seen]).logpdf(cells[seen])
    return total, mean + gain @ (cells - mean)[seen], cov - gain @ cov[seen]


@pytest.mark.parametrize(
    "case",
    [
        (6, True, True),
        pytest.param((2, True, False), marks=slow),
        pytest.param((3, False, True), marks=slow),
        pytest.param((2, True, True, ["slow"]), marks=slow),
        pytest.param((2, False, False, ["fast", "slow"]), marks=slow),
    ],
)
def test_both_forms_match_the_dense_law(case):
    path, sites, y = system(*case)
    total, mean, cov = dense(path, sites, y)
    handled, size = ssm.handlers.kalman(model_of(path, sites)), T * case[0]

    @jax.jit
    def both():
        solver = solve(handled, y, site="slow")
        return solver.log_likelihood(), solver.moments()

    markov, (means, covs, _, collapsed) = both()
    np.testing.assert_allclose([markov, collapsed], total, rtol=1e-9)
    np.testing.assert_allclose(means.ravel(), mean[:size], atol=1e-8)
    blocks = cov[:size, :size].reshape(T, -1, T, case[0])[np.arange(T), :, np.arange(T)]
    np.testing.assert_allclose(covs, blocks, atol=1e-8)


@slow
@pytest.mark.parametrize("drifting", [[], ["slow"]])
def test_predictions_forecasts_and_draws(drifting):
    path, sites, y = system(4, drifting=drifting)
    y = {name: np.where(np.arange(T)[:, None] < T - 3, x, np.nan) for name, x in y.items()}
    _, mean, cov = dense(path, sites, y)

    def model(y):
        z = numpyro.sample("z", oracle.dynamics_of(path, len(y["fast"])))
        for name, arguments in sites.items():
            numpyro.sample(name, ssm.LaggedEmission(z, **arguments), obs=y[name])

    whole, cut = (
        ssm.fit(model, {k: x[:stop] for k, x in y.items()}, progress=False) for stop in (T, T - 3)
    )
    for name, part in (("fast", slice(4 * T, 8 * T)), ("slow", slice(8 * T, None))):
        expected = mean[part].reshape(T, -1), np.diag(cov)[part].reshape(T, -1)
        for found in whole.predict(site=name), cut.forecast(3, site=name):
            count = found.sizes["time"]
            np.testing.assert_allclose(found["mean"], expected[0][-count:], atol=1e-7)
            np.testing.assert_allclose(found["sd"] ** 2, expected[1][-count:], atol=1e-7)
    draws = draw_paths(ssm.handlers.ffbs(model), y, 4000)
    assert_gaussian_draws(draws, mean[: 4 * T], cov[: 4 * T, : 4 * T])


@slow
@pytest.mark.parametrize("drifting", [[], ["fast", "slow"]])
def test_it_simulates_and_scores_as_plain_numpyro(drifting):
    _, sites, y = system(4, is_scaled=True, drifting=drifting)
    z = np.random.default_rng(2).normal(size=(T, 4))
    for name, own in sites.items():
        emission, (H, d, R) = ssm.LaggedEmission(z, **own), dense_emission(own, 4)
        mean, seen = H @ z.ravel() + d, ~np.isnan(y[name].ravel())
        expected = multivariate_normal(mean[seen], R[seen][:, seen]).logpdf(y[name].ravel()[seen])
        np.testing.assert_allclose(emission.log_prob(y[name]), expected)
        np.testing.assert_allclose(emission.variance.ravel(), np.diag(R))
        assert_gaussian_draws(np.asarray(emission.sample(jax.random.key(0), (4000,))), mean, R)


@slow
def test_the_gradient_in_the_autoregression():
    path, sites, y = system(2)

    def total(ar):
        own = sites | {"slow": sites["slow"] | {"noise_ar": ar}}
        return log_joint(ssm.handlers.kalman(model_of(path, own)), y)

    ends = [
        sites | {"slow": sites["slow"] | {"noise_ar": np.array([x, 0.3])}} for x in (1e-5, -1e-5)
    ]
    expected = np.subtract(*(dense(path, x, y)[0] for x in ends)) / 2e-5
    np.testing.assert_allclose(
        jax.jit(jax.grad(total))(jnp.array([0.0, 0.3]))[0], expected, rtol=1e-6
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"noise_ar": 1.0}, "noise_ar must lie strictly between -1 and 1"),
        ({"noise_var": 0.0}, "noise_var must lie strictly"),
        ({"drift_sd": 1.0}, "drift_sd and drift_ar go together"),
        ({"drift_sd": 1.0, "drift_ar": 1.0}, "drift_ar must lie strictly between -1 and 1"),
        ({"lag_weights": (0, 0)}, "lag_weights must be"),
        ({"loadings": np.ones((1, 3))}, "loadings has 3 columns, but the state has 2"),
        ({"bias": ssm.per_step(np.zeros(T))}, "bias must be the same for all steps"),
    ],
)
def test_bad_arguments(change, message):
    with pytest.raises(ValueError, match=message):
        ssm.LaggedEmission(np.zeros((T, 2)), **{"loadings": np.eye(2), "noise_var": 1.0} | change)


@slow
def test_an_unknown_drift_is_left_to_the_gradient_methods():
    path, sites, y = system(2, drifting=["slow"])

    def model(y):
        sd = numpyro.param("sd", 1.0, constraint=constraints.positive)
        model_of(path, sites | {"slow": sites["slow"] | {"drift_sd": sd}})(y)

    with pytest.raises(ValueError, match='"sd", on which the drift_sd of "slow" depends'):
        ssm.fit(model, y, method="em", progress=False)

    def loss(sd):
        return -dense(path, sites | {"slow": sites["slow"] | {"drift_sd": np.full(2, sd)}}, y)[0]

    best = minimize_scalar(loss, bounds=(1e-3, 100))
    found = ssm.fit(model, y, method="map", progress=False)
    np.testing.assert_allclose(found.params["sd"], best.x, rtol=1e-3)


def test_emissions_of_one_path_load_on_the_same_states():
    path, sites, y = system(2)
    sites["slow"]["loadings"] = np.ones((2, 1))
    with pytest.raises(ValueError, match="one number of columns"):
        solve(ssm.handlers.kalman(model_of(path, sites)), y, site="slow").moments()
