"""Regimes with no continuous path."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from scipy import stats

import ssm_ppl as ssm
from tests.helpers import log_joint, solve
from tests.regimes.enumeration import SEQUENCES, START, M, P, T, log_priors, posterior

slow = pytest.mark.slow
MEANS = np.array([[0.0, 1.0], [1.0, -0.5]])
Y = np.random.default_rng(0).normal(size=(T, 2))
Y[2, 0] = Y[5] = np.nan
CELLS = np.nansum(stats.norm(MEANS).logpdf(Y[:, None]), -1)


def model(y, transitions=P, rows=None):
    s = numpyro.sample("s", ssm.MarkovRegimes(transitions, num_steps=len(y), initial_probs=START))
    rows = dist.Normal(MEANS, 1.0).to_event(1) if rows is None else rows
    numpyro.sample("y", ssm.RegimeEmission(s, rows), obs=y)


def exact(cells=CELLS, transitions=P):
    return posterior(log_priors(transitions) + cells[np.arange(T), SEQUENCES].sum(1))


def test_the_likelihood_and_its_gradient_with_transitions_that_vary():
    logits = np.random.default_rng(1).normal(size=(T, M, M))

    def ours(scale):
        return log_joint(
            ssm.handlers.switching(model), Y, ssm.per_step(jax.nn.softmax(scale * logits))
        )

    def theirs(scale):
        return exact(transitions=np.asarray(jax.nn.softmax(scale * logits)))[0]

    value, slope = jax.jit(jax.value_and_grad(ours))(1.0)
    np.testing.assert_allclose(value, theirs(1.0))
    np.testing.assert_allclose(slope, (theirs(1 + 1e-6) - theirs(1 - 1e-6)) / 2e-6, rtol=1e-6)


@slow
def test_other_families():
    cov, counts = np.array([[1.0, 0.6], [0.6, 1.0]]), np.abs(np.round(Y[:, :1]))
    normal = [
        [
            stats.multivariate_normal(m[k], cov[k][:, k]).logpdf(row[k]) if k.any() else 0
            for m in MEANS
        ]
        for row, k in zip(Y, ~np.isnan(Y), strict=True)
    ]
    probs = np.array([[0.5, 0.3, 0.2], [0.1, 0.2, 0.7]])
    cases = [
        (Y, dist.MultivariateNormal(MEANS, cov), np.array(normal)),
        (counts, dist.Poisson(np.array([0.5, 2.0])), stats.poisson([0.5, 2]).logpmf(counts)),
        (
            counts,
            dist.Categorical(probs),
            np.log(probs.T)[np.nan_to_num(counts[:, 0]).astype(int)] + 0 * counts,
        ),
    ]
    for y, rows, cells in cases:
        found = log_joint(ssm.handlers.switching(model), y, rows=rows)
        np.testing.assert_allclose(found, exact(np.nan_to_num(cells))[0])


@slow
def test_everything_on_a_fit(tmp_path):
    _, probs, marginals = exact()
    fit = ssm.fit(model, Y, progress=False)
    np.testing.assert_allclose(fit.regimes(), marginals)
    np.testing.assert_array_equal(fit.likeliest_regimes(), SEQUENCES[probs.argmax()])
    np.testing.assert_allclose(fit.regimes(filtered=True)[-1], marginals[-1])
    np.testing.assert_allclose(fit.durations()["expected_duration"], 1 / (1 - np.diag(P)))
    np.testing.assert_allclose(fit.predict()["mean"], marginals @ MEANS)
    ahead = fit.forecast(3, num_draws=4000)
    expected = [marginals[-1] @ np.linalg.matrix_power(P, h) @ MEANS for h in (1, 2, 3)]
    np.testing.assert_allclose(ahead["mean"], expected)
    np.testing.assert_allclose(ahead["draws"].mean("draw"), expected, atol=0.1)
    np.testing.assert_allclose(ahead["draws"].std("draw"), ahead["sd"], atol=0.08)
    without = exact(CELLS * (np.arange(T) != 3)[:, None])[0]
    np.testing.assert_allclose(fit.idata.log_likelihood["y"].sel(time=3), exact()[0] - without)
    np.testing.assert_allclose(fit.sample_states(4000).mean("draw"), marginals[:, 1], atol=0.04)
    assert fit.sample_posterior_predictive(5).posterior_predictive["y"].shape == (1, 5, T, 2)
    fit.save(tmp_path / "fit.nc")
    assert ssm.load(tmp_path / "fit.nc", model).regimes().identical(fit.regimes())
    with pytest.raises(ValueError, match="has regimes but no states"):
        fit.states()


@slow
def test_draws_and_scores_with_and_without_a_handler():
    def draw(model, key):
        return handlers.trace(handlers.seed(model, key)).get_trace(Y)["s"]["value"]

    keys, codes = jax.random.split(jax.random.key(0), 20_000), M ** np.arange(T)[::-1]
    for own, probs in ((model, np.exp(log_priors())), (ssm.handlers.ffbs(model), exact()[1])):
        drawn = np.asarray(jax.jit(jax.vmap(lambda key, own=own: draw(own, key)))(keys))
        counts, expected = np.bincount(drawn @ codes, minlength=len(probs)), len(keys) * probs
        assert (np.abs(counts - expected) < 5 * np.sqrt(expected) + 3).all()
    s = SEQUENCES[77]
    joint = log_priors()[77] + CELLS[np.arange(T), s].sum()
    np.testing.assert_allclose(log_joint(model, Y, values={"s": s}), joint)
    np.testing.assert_allclose(log_joint(ssm.handlers.ffbs(model), Y, values={"s": s}), joint)


def test_em_fits_a_ready_model_with_no_states():
    regimes = np.arange(60) // 10 % 2
    y = np.random.default_rng(0).normal(10.0 * regimes)
    fit = ssm.fit(ssm.zoo.markov_switching(2), y, method="em", num_starts=1, progress=False)
    np.testing.assert_array_equal(fit.likeliest_regimes(), regimes)
    means = [y[regimes == k].mean() for k in (0, 1)]
    np.testing.assert_allclose(np.ravel(fit.params["mean"]), means, atol=0.05)


def test_a_regime_that_cannot_be_reached_hides_no_other():
    def lopsided(y):
        chain = ssm.MarkovRegimes(np.eye(2), num_steps=2, initial_probs=np.array([1.0, 0]))
        rows = dist.Normal(jnp.array([0.0, 100.0]))
        numpyro.sample("y", ssm.RegimeEmission(numpyro.sample("s", chain), rows), obs=y)

    y = np.full((2, 1), 100.0)
    found = solve(ssm.handlers.switching(lopsided), y).log_likelihood()
    np.testing.assert_allclose(found, stats.norm.logpdf(y).sum())


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: ssm.MarkovRegimes(P.T, num_steps=3), "each row of transition_probs must"),
        (lambda: ssm.MarkovRegimes(P, num_steps=3, initial_probs=[1, 1]), "row of initial_probs"),
        (lambda: ssm.MarkovRegimes(np.eye(2), num_steps=3), "initial_probs is .stationary., but"),
        (
            lambda: ssm.handlers.switching(model)(Y, rows=dist.Normal(np.ones((3, 2))).to_event(1)),
            'distribution of "y" has entries for 3 regimes, but there are 2',
        ),
        (
            lambda: ssm.handlers.switching(model)(Y[:, :1], rows=dist.Poisson(np.ones(2))),
            "outside the support",
        ),
        (lambda: ssm.handlers.kalman(model)(Y), "Use ssm.handlers.switching"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_categories_are_predicted_by_their_numbers():
    probs, y = np.array([[0.5, 0.3, 0.2], [0.1, 0.2, 0.7]]), np.arange(T)[:, None] % 3.0
    marginals, means = exact(np.log(probs.T)[y[:, 0].astype(int)])[2], probs @ np.arange(3)
    fit = ssm.fit(lambda y: model(y, rows=dist.Categorical(probs)), y, progress=False)
    np.testing.assert_allclose(fit.predict()["mean"][:, 0], marginals @ means)
    ahead, next_probs = fit.forecast(1).squeeze(), marginals[-1] @ P @ probs
    np.testing.assert_allclose(ahead["mean"], next_probs @ np.arange(3))
    np.testing.assert_allclose(
        ahead["sd"] ** 2 + ahead["mean"] ** 2, next_probs @ np.arange(3) ** 2
    )
