"""A linear path that follows regimes, against every sequence of them."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy.special import logsumexp
from scipy.stats import entropy

import ssm_ppl as ssm
from ssm_ppl.solvers.switching.kim import Kim
from tests.helpers import log_joint, solve
from tests.regimes import enumeration
from tests.regimes.enumeration import T, emit, enumerated, system

slow = pytest.mark.slow


def solver_of(dynamics, emission, y, **infer):
    return solve(
        ssm.handlers.switching(partial(emit, dynamics=dynamics, emission=emission, **infer)), y
    )


def test_a_filter_that_merges_nothing_is_exact():
    case = system()
    total, _, marginals, _ = enumerated(*case)

    @jax.jit
    def run():
        whole, short = solver_of(*case, memory=T), solver_of(*case)
        return whole.log_likelihood(), whole.regime_probs(), short.log_likelihood()

    found, probs, merged = run()
    np.testing.assert_allclose(found, total)
    np.testing.assert_allclose(probs, marginals, atol=1e-10)
    assert 1e-6 < abs(merged - total) < 0.3


@slow
@pytest.mark.parametrize("noise_rank", [2, 1])
def test_the_particle_filter_is_unbiased_and_the_sweep_is_exact(noise_rank):
    case = system(noise_rank=noise_rank)
    total, probs, *_ = enumerated(*case)
    solver, keys = solver_of(*case), jax.random.split(jax.random.key(0), 20_000)
    np.testing.assert_allclose(
        solver.log_weight(keys[0], 2**T), gap := total - solver.log_likelihood()
    )
    ratios = np.exp(jax.jit(jax.vmap(lambda key: solver.log_weight(key, 3)))(keys) - gap)
    assert ratios.std() > 0.01
    assert abs(ratios.mean() - 1) < 4 * ratios.std() / np.sqrt(len(keys))

    rng = np.random.default_rng(0)
    drawn = enumeration.SEQUENCES[rng.choice(len(probs), len(keys), p=probs)]
    moved = np.asarray(jax.jit(jax.vmap(solver.redraw))(drawn, rng.random(drawn.shape))[0])
    assert (moved != drawn).mean() > 0.05
    counts, expected = (
        np.bincount(moved @ 2 ** np.arange(T)[::-1], minlength=2**T),
        len(keys) * probs,
    )
    assert (np.abs(counts - expected) < 5 * np.sqrt(expected) + 3).all()


@slow
@pytest.mark.parametrize("method", ["nuts", "gibbs"])
def test_the_posterior_of_a_parameter(method):
    dynamics, emission, y = system()

    def shifted(shift):
        return dynamics | {"bias": dynamics["bias"] + shift * np.array([[1.0], [-1.0]])}

    def model(y):
        emit(y, shifted(numpyro.sample("shift", dist.Normal(0, 1))), emission)

    grid = np.linspace(-4, 4, 41)
    totals, _, marginals, means = map(
        np.array, zip(*(enumerated(shifted(x), emission, y) for x in grid), strict=True)
    )
    weights = np.exp((heights := totals - grid**2 / 2) - logsumexp(heights))
    fit = ssm.fit(model, y, method=method, num_chains=2, num_samples=4000, progress=False)
    assert method == "gibbs" or fit.correction.applied
    drawn, mean = fit.posterior["shift"], weights @ grid
    np.testing.assert_allclose(
        [drawn.mean(), drawn.std()], [mean, np.sqrt(weights @ grid**2 - mean**2)], atol=0.05
    )
    np.testing.assert_allclose(fit.regimes(), np.tensordot(weights, marginals, 1), atol=0.05)
    np.testing.assert_allclose(fit.states()["mean"], np.tensordot(weights, means, 1), atol=0.15)


@slow
def test_the_elbo_is_a_bound_that_rises():
    dynamics, emission, y = system()
    trials = np.stack([y, np.where(np.arange(T)[:, None] < 5, -y, np.nan)])

    def model(y):
        emit(y, dynamics | {"bias": numpyro.param("b", dynamics["bias"])}, emission)

    fit = ssm.fit(model, trials, method="em", num_starts=1, accelerate=False, progress=False)
    assert np.diff(fit.objective).min() > -1e-9
    total = sum(enumerated(dynamics | {"bias": fit.params["b"]}, emission, x)[0] for x in trials)
    assert fit.objective[-1] < total


@slow
def test_the_elbo_is_that_of_its_definition():
    """Given q(s), the best q(z) leaves the log of a Gaussian integral, which is taken densely."""
    dynamics, emission, y = system()
    path = solver_of(dynamics, emission, y).path
    step, guess = (jax.jit(lambda guess: Kim.expect(path, guess)), Kim.first_warm_start(path))
    for _ in range(300):
        states, elbo, _, guess = step(guess)[:4]
    pairs, s = np.asarray(guess.pairs), enumeration.SEQUENCES
    probs = pairs.sum(1)
    later = pairs[np.arange(1, T), s[:, :-1], s[:, 1:]] / (
        probs[np.arange(T - 1), s[:, :-1]] + 1e-300
    )
    q = probs[0, s[:, 0]] * later.prod(1)

    def averaged(z):
        model = partial(emit, dynamics=dynamics, emission=emission)
        return q @ jax.vmap(lambda s: log_joint(model, y, values={"s": s, "z": z.reshape(T, 2)}))(s)

    mode = states.means.ravel()
    height, slope = jax.jit(jax.value_and_grad(averaged))(mode)
    volume = np.linalg.slogdet(-jax.jit(jax.hessian(averaged))(mode) / (2 * np.pi))[1] / 2
    np.testing.assert_allclose(slope, 0, atol=1e-6)
    np.testing.assert_allclose(elbo, height - volume + entropy(q), rtol=1e-8)


@slow
def test_plain_numpyro_scores_what_it_simulates():
    dynamics, emission, y = system()
    model = partial(emit, dynamics=dynamics, emission=emission)
    s, z = enumeration.SEQUENCES[99], np.random.default_rng(0).normal(size=(T, 2))
    values = {"s": s, "z": z}
    np.testing.assert_allclose(
        log_joint(model, y, values=values), log_joint(ssm.handlers.ffbs(model), y, values=values)
    )

    def summed(y):
        chain = ssm.MarkovRegimes(enumeration.P, num_steps=T, initial_probs=enumeration.START)
        arguments = {name: ssm.by_regime(chain, x) for name, x in dynamics.items()}
        numpyro.sample("z", ssm.LinearDynamics(**arguments, num_steps=T))

    each = jax.vmap(lambda s: log_joint(model, np.nan * y, values={"s": s, "z": z}))(
        enumeration.SEQUENCES
    )
    np.testing.assert_allclose(log_joint(summed, y, values={"z": z}), logsumexp(each))
    keys = jax.random.split(jax.random.key(0), 20_000)
    drawn = [
        np.asarray(
            jax.jit(
                jax.vmap(
                    lambda key, own=own: numpyro.handlers.trace(
                        numpyro.handlers.seed(own, key)
                    ).get_trace(y)["z"]["value"]
                )
            )(keys)
        )
        for own in (model, summed)
    ]
    error = np.sqrt(2 * drawn[0].var(0) / len(keys))
    assert (np.abs(drawn[0].mean(0) - drawn[1].mean(0)) < 5 * error).all()


@slow
def test_with_one_regime_it_is_the_plain_model():
    y = np.cumsum(np.random.default_rng(0).normal(size=(60, 3)), 0)
    y[7, 1] = np.nan
    options = {
        "method": "em",
        "num_starts": 1,
        "progress": False,
        "max_iter": 15,
        "accelerate": False,
    }
    with pytest.warns(ssm.FitWarning, match="did not converge"):
        plain, switching = (
            ssm.fit(model, y, rotate=False, **options)
            for model in (ssm.zoo.lds(2), ssm.zoo.switching_lds(2, 1))
        )
    np.testing.assert_allclose(switching.objective, plain.objective, rtol=1e-7)
    for call in (lambda x: x.states(), lambda x: x.predict(one_step=True), lambda x: x.forecast(4)):
        for moment in ("mean", "sd"):
            np.testing.assert_allclose(call(switching)[moment], call(plain)[moment], atol=1e-6)


def test_an_array_of_the_wrong_length_is_named():
    dynamics, emission, y = system()
    for count in (1, 3):
        with pytest.raises(ValueError, match=f"noise_cov.* has entries for {count} regimes"):
            solver_of(dynamics | {"noise_cov": jnp.stack([jnp.eye(2)] * count)}, emission, y)


@pytest.mark.parametrize(
    ("options", "method", "message"),
    [
        ({}, "vbem", 'VBEM cannot take regimes.*"em", "gibbs" or "nuts"'),
        ({"emission": "poisson"}, "gibbs", 'Use method="em"'),
        ({"recurrent": True}, "nuts", 'Use method="em"'),
    ],
)
@slow
def test_an_engine_that_cannot_take_the_model_names_one_that_can(options, method, message):
    y = np.random.default_rng(0).poisson(3, size=(40, 2))
    with pytest.raises(ValueError, match=message):
        ssm.fit(ssm.zoo.switching_lds(1, 2, **options), y, method=method, progress=False)


def test_other_regimes_are_never_taken_for_the_hidden_ones():
    def model(y, labels):
        s = numpyro.sample("s", ssm.MarkovRegimes(enumeration.P, num_steps=T))
        options = {"noise_var": ssm.by_regime(s, [1.0, 2]), "initial_cov": np.eye(1)}
        z = numpyro.sample("z", ssm.LinearDynamics(np.eye(1), **options, num_steps=T))
        bias = ssm.by_regime(labels(s), [0.0, 3])
        numpyro.sample("y", ssm.GaussianEmission(z, np.eye(1), bias=bias, noise_var=1.0), obs=y)

    for labels in (lambda s: 1 - s, lambda s: np.arange(T) % 2):
        with pytest.raises(ValueError, match='"y" follows other regimes'):
            ssm.handlers.switching(model)(np.zeros((T, 1)), labels)


@slow
def test_em_and_gibbs_recover_an_emission_that_follows_the_regime():
    def model(y):
        s = numpyro.sample("s", ssm.MarkovRegimes(0.9 * np.eye(2) + 0.05, num_steps=len(y)))
        z = numpyro.sample(
            "z",
            ssm.LinearDynamics(
                0.7 * np.eye(1), noise_var=1.0, initial_cov=np.eye(1), num_steps=len(y)
            ),
        )
        priors = {
            "C": dist.Normal(np.ones((2, 3, 1))),
            "d": dist.Normal(np.array([[-1.0], [1]])),
            "r": dist.InverseGamma(np.full((2, 1), 2.0), 0.5),
        }
        C, d, r = (ssm.by_regime(s, numpyro.sample(k, x.to_event())) for k, x in priors.items())
        numpyro.sample("y", ssm.GaussianEmission(z, C, bias=d, noise_var=r), obs=y)

    truth = {
        "C": [[[1.0], [0.2], [1.5]], [[0.3], [1.4], [1.0]]],
        "d": [[-2.0], [2]],
        "r": [[0.1], [0.5]],
    }
    s = np.arange(400) // 25 % 2
    y = ssm.simulate(model, truth | {"s": s}, shape=(400, 3))["y"]
    for options in ({"method": "em"}, {"method": "gibbs", "num_chains": 1, "thinning": 3}):
        fit = ssm.fit(model, y, progress=False, **options)
        assert (fit.likeliest_regimes() == s).mean() > 0.97
        for name, value in truth.items():
            np.testing.assert_allclose(fit.params[name], value, atol=0.3)
