"""Gaussian filters, ensembles and particles: exact on linear models, and against peers."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy.optimize import minimize
from scipy.special import logsumexp

import ssm_ppl as ssm
from inference.benchmarks import nonlinear as pendulum
from models import lorenz96
from ssm_ppl.handlers import ensemble_kalman, ffbs, gaussian_filter, particle_filter
from tests import oracle
from tests.helpers import assert_gaussian_draws, assert_trees_close, draw_paths, log_joint, solve

P, _ = oracle.random_system(0, 6, 2, 3, varying="bd")
Y = oracle.with_gaps(ssm.simulate(oracle.model_of(P), shape=(6, 3))["y"], 0.2)
LIKELIHOOD, (MEAN, COV) = oracle.log_likelihood(P, Y), oracle.posterior(P, Y)
KEYS = jax.random.split(jax.random.key(0), 4000)


def disguised(y):
    """The linear model as functions. Their offsets vary, so they must be given the true step."""
    b, d = jnp.array(P["b"]), jnp.array(P["d"])
    dynamics = ssm.NonlinearDynamics(
        lambda z, t: P["A"] @ z + b[t],
        initial_mean=P["m"],
        initial_cov=P["P"],
        noise_cov=P["Q"],
        num_steps=6,
    )
    with numpyro.plate_stack("trial", y.shape[:-2]):
        z = numpyro.sample("z", dynamics)
        numpyro.sample(
            "y", ssm.NonlinearEmission(z, lambda z, t: P["C"] @ z + d[t], noise_var=P["r"]), obs=y
        )


@pytest.mark.parametrize(
    "rule",
    [
        "extended",
        "unscented",
        *(pytest.param(x, marks=pytest.mark.slow) for x in ("cubature", "gauss_hermite")),
    ],
)
def test_every_rule_is_exact_on_a_linear_model(rule):
    @jax.jit
    def run(y):
        solver = solve(gaussian_filter(disguised, rule), y)
        return solver.log_likelihood(), solver.smoothed(), solver.leave_one_out()[..., -1]

    last = LIKELIHOOD - oracle.log_likelihood(P, np.vstack([Y[:-1], np.full(3, np.nan)]))
    found = (
        run(Y) if rule != "cubature" else jax.tree.map(lambda x: x[1], run(np.stack([Y + 1, Y])))
    )
    assert_trees_close(found, (LIKELIHOOD, MEAN, oracle.step_covs(COV), last), rtol=1e-8)


@pytest.mark.slow
def test_ffbs_draws_paths_of_a_nonlinear_model():
    assert_gaussian_draws(draw_paths(ffbs(disguised), Y, 3000), MEAN, COV)


@pytest.mark.parametrize("rule", ["extended", "unscented"])
@pytest.mark.slow
def test_dynamax_filter_and_smoother(rule):
    from dynamax import nonlinear_gaussian_ssm as peer

    p, y = pendulum.pendulum_data(60)
    settings = {} if rule == "extended" else {"alpha": 3**0.5, "beta": 2.0, "kappa": 1.0}
    params = pendulum.peer_params(p)
    theirs = (
        peer.unscented_kalman_smoother(params, y, peer.UKFHyperParams())
        if settings
        else peer.extended_kalman_smoother(params, y)
    )

    @jax.jit
    def ours():
        solver = solve(gaussian_filter(pendulum.model, rule, **settings), y, p)
        return solver.log_likelihood(), solver.filtered(), solver.smoothed()

    expected = [
        getattr(theirs, f"{when}_{what}")
        for when in ("filtered", "smoothed")
        for what in ("means", "covariances")
    ]
    assert_trees_close(ours(), [theirs.marginal_loglik, *expected], rtol=1e-4, atol=1e-5)


@pytest.mark.slow
def test_the_iterated_smoother_finds_the_most_probable_path():
    p, y = pendulum.pendulum_data(30)
    plain, iterated = (
        solve(gaussian_filter(pendulum.model, iterated=flag), y, p).smoothed().mean
        for flag in (False, True)
    )
    energy = jax.jit(
        jax.value_and_grad(
            lambda z: -log_joint(pendulum.model, y, p, values={"z": z.reshape(30, 2)})
        )
    )
    best = minimize(energy, plain.ravel(), jac=True, tol=1e-9).x.reshape(30, 2)
    assert np.abs(iterated - best).max() < 1e-5 < 1e-2 < np.abs(plain - best).max()


@pytest.mark.parametrize(
    "handler",
    [
        partial(ensemble_kalman, num_members=20_000),
        partial(ensemble_kalman, num_members=20_000, localization=np.ones((2, 3))),
        partial(particle_filter, num_particles=20_000),
    ],
    ids=["ensemble", "serial ensemble", "particles"],
)
def test_monte_carlo_filters_converge_to_kalman(handler):
    @jax.jit
    def run():
        solver = solve(handler(disguised), Y)
        return (solver.log_likelihood(), solver.smoothed().states(), solver.filtered().states())

    value, smoothed, filtered = run()
    sd = np.sqrt(np.einsum("tktk->tk", COV))
    assert abs(value - LIKELIHOOD) < 0.1
    assert (np.abs(smoothed.mean - MEAN) < 0.2 * sd).all()
    assert (np.abs(filtered.mean - MEAN)[-1] < 0.05 * sd[-1]).all()
    np.testing.assert_allclose(smoothed.variance**0.5, sd, rtol=0.15)


def estimates(model, y, **options):
    return np.asarray(
        jax.jit(jax.vmap(lambda key: log_joint(particle_filter(model, seed=key, **options), y)))(
            KEYS
        )
    )


def assert_unbiased(log_estimates, expected):
    ratios = np.exp(log_estimates - expected)
    assert abs(ratios.mean() - 1) < 4 * ratios.std() / np.sqrt(len(ratios)) < 0.1


def test_the_bootstrap_likelihood_is_unbiased_though_its_log_is_not():
    found = estimates(disguised, Y, num_particles=40)
    assert_unbiased(found, LIKELIHOOD)
    assert found.mean() < LIKELIHOOD - 0.1


@pytest.mark.slow
def test_the_laplace_proposal_is_unbiased_for_counts():
    y, totals = np.array([[0.0], [3], [np.nan], [1]]), np.array([[2.0], [4], [1], [9]])

    def model(y):
        z = numpyro.sample(
            "z",
            ssm.LinearDynamics(0.7 * np.eye(1), noise_var=1.0, initial_cov=np.eye(1), num_steps=4),
        )
        numpyro.sample(
            "y", ssm.GLMEmission(z, np.eye(1), lambda x: dist.Binomial(totals, logits=x)), obs=y
        )

    grid = np.linspace(-8, 8, 801)
    belief = dist.Normal().log_prob(grid) + np.log(0.02)
    for count, total in zip(y[:, 0], totals[:, 0], strict=True):
        belief += 0 if np.isnan(count) else dist.Binomial(total, logits=grid).log_prob(count)
        belief = logsumexp(belief + dist.Normal(0.7 * grid).log_prob(grid[:, None]), 1) + np.log(
            0.02
        )
    found = estimates(model, y, num_particles=4)
    assert_unbiased(found, logsumexp(belief))
    assert found.std() < 0.2


def test_particles_have_no_gradient_and_say_where_they_collapse():
    with pytest.raises(ValueError, match="not differentiable"):
        jax.grad(lambda y: log_joint(particle_filter(disguised), y))(Y)
    with pytest.warns(ssm.FitWarning, match="collapsed at step 3"):
        log_joint(particle_filter(disguised), Y + 100 * (np.arange(6) == 3)[:, None])


def growing(y, function):
    z = numpyro.sample(
        "z",
        ssm.NonlinearDynamics(
            function,
            initial_mean=np.ones(y.shape[1]),
            initial_var=1.0,
            noise_var=1.0,
            num_steps=len(y),
        ),
    )
    numpyro.sample("y", ssm.NonlinearEmission(z, lambda z, t: z, noise_var=1.0), obs=y)


@pytest.mark.parametrize("handler", [gaussian_filter, ensemble_kalman])
def test_a_filter_that_diverges_says_where(handler):
    with pytest.warns(ssm.FitWarning, match="diverged.* at step 2"):
        log_joint(handler(growing), np.ones((4, 1)), lambda z, t: z / (t - 2))


def test_bad_functions_and_settings_are_named():
    with pytest.raises(
        ValueError, match=r"transition_fn must return shape \(2,\) .* returned shape \(1,\)"
    ):
        log_joint(gaussian_filter(growing), np.ones((4, 2)), lambda z, t: z[:1])
    with pytest.raises(ValueError, match=r"5\^12 points"):
        log_joint(gaussian_filter(growing, "gauss_hermite"), np.ones((4, 12)), lambda z, t: z)
    with pytest.raises(ValueError, match="has no setting alpha"):
        gaussian_filter(growing, "cubature", alpha=1.0)


@pytest.mark.parametrize("localization", [None, lambda j: 1.0 * (jnp.arange(301) == j)])
def test_a_large_ensemble_model_forms_no_square_matrix(localization):
    def density(rate):
        model = ensemble_kalman(growing, 10, localization=localization)
        return log_joint(model, np.ones((3, 301)), lambda z, t: rate * z)

    program = str(jax.make_jaxpr(jax.grad(density))(0.5))
    assert "10,301]" in program
    assert "301,301]" not in program


def test_the_ensemble_likelihood_is_smooth():
    evaluate = jax.jit(
        jax.value_and_grad(
            lambda rate: log_joint(
                ensemble_kalman(growing, 4), np.ones((3, 6)), lambda z, t: rate * z
            )
        )
    )
    np.testing.assert_allclose(
        evaluate(0.5)[1], (evaluate(0.5 + 1e-6)[0] - evaluate(0.5 - 1e-6)[0]) / 2e-6, rtol=1e-5
    )


@pytest.mark.slow
def test_lorenz96():
    truth, y = lorenz96.twin_experiment(400)
    fit = lorenz96.assimilate(y)
    assert (
        lorenz96.error(fit.states(), truth)
        < lorenz96.error(fit.states(filtered=True), truth)
        <= 0.25
    )
