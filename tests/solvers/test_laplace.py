"""Laplace's method against the same approximation written densely."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax.flatten_util import ravel_pytree
from scipy import stats
from scipy.optimize import minimize

import ssm_ppl as ssm
from ssm_ppl.handlers import ffbs, kalman, laplace
from tests import oracle
from tests.helpers import assert_gaussian_draws, assert_trees_close, draw_paths, log_joint, solve
from tests.oracle import dynamics_of, model_of, random_system, with_gaps

T, K, D = 5, 2, 3
P, NOISE = random_system(0, T, K, D)
P = {"shape": np.array(3.0)} | P | {"C": P["C"] / 2, "b": P["b"] / 3}
COUNTS = with_gaps(np.random.default_rng(0).poisson(2, (T, D)).astype(float), 0.2)
TOTALS = np.nan_to_num(COUNTS) + np.arange(1, T + 1)[:, None]
OUTLIERS = NOISE + 12 * np.eye(T, D)
FAMILIES = {
    "poisson": (lambda x, _: dist.Poisson(jnp.exp(x)), COUNTS),
    "negative binomial": (lambda x, shape: dist.NegativeBinomial2(jnp.exp(x), shape), COUNTS),
    "student": (lambda x, shape: dist.StudentT(shape, x, 0.7), OUTLIERS),
    "binomial": (lambda x, _: dist.Binomial(TOTALS, logits=x), COUNTS),
    "bernoulli": (lambda x, _: dist.Bernoulli(logits=x), np.minimum(COUNTS, 1)),
    "softplus poisson": (lambda x, _: dist.Poisson(jax.nn.softplus(x)), COUNTS),
}
QUICK = ("poisson",)


def glm(name, p):
    def model(y):
        z = numpyro.sample("z", dynamics_of(p, T))
        if name == "poisson":
            emission = ssm.PoissonEmission(z, p["C"], bias=p["d"])
        else:
            emission = ssm.GLMEmission(
                z, p["C"], lambda x: FAMILIES[name][0](x, p["shape"]), bias=p["d"]
            )
        numpyro.sample("y", emission, obs=y)

    return model


def dense_laplace(name, p, start):
    (family, y), (mean, cov) = FAMILIES[name], oracle.path_prior(p, T)

    def energy(z):
        cells = family(z.reshape(T, -1) @ p["C"].T + p["d"], p["shape"]).log_prob(np.nan_to_num(y))
        return -jnp.where(np.isnan(y), 0, cells).sum() - dist.MultivariateNormal(
            mean, cov
        ).log_prob(z)

    terms = jax.jit(lambda z: (energy(z), jax.grad(energy)(z), jax.hessian(energy)(z)))
    z = minimize(lambda z: terms(z)[:2], np.ravel(start), jac=True).x
    for _ in range(3):
        value, gradient, hessian = terms(z)
        z = z - np.linalg.solve(hessian, gradient)
    return (
        -value - np.linalg.slogdet(hessian / (2 * np.pi))[1] / 2,
        z.reshape(T, -1),
        np.linalg.inv(hessian).reshape(2 * np.shape(start)),
    )


@pytest.mark.parametrize(
    "name", [x if x in QUICK else pytest.param(x, marks=pytest.mark.slow) for x in FAMILIES]
)
def test_marginal_moments_and_gradient(name):
    y = FAMILIES[name][1]
    x, unravel = ravel_pytree({k: P[k] for k in ("A", "b", "C", "d", "m", "shape")} | {"q": 1.0})

    def marginal(x):
        free = unravel(x)
        return log_joint(
            laplace(glm(name, P | free | {"Q": free["q"] * P["Q"], "P": free["q"] * P["P"]})), y
        )

    evaluate = jax.jit(jax.value_and_grad(marginal))
    moments = jax.jit(lambda: solve(laplace(glm(name, P)), y).moments())()
    # With outliers there may be several modes, so the dense search starts near ours.
    value, mode, cov = dense_laplace(name, P, moments.means + 0.05)
    assert_trees_close(
        [evaluate(x)[0], *moments[:2], moments.lag_covs[1:]],
        [value, mode, oracle.step_covs(cov), oracle.step_covs(cov, 1)],
        rtol=1e-6,
        atol=1e-7,
    )
    differences = [
        (evaluate(x + step)[0] - evaluate(x - step)[0]) / 2e-4 for step in 1e-4 * np.eye(len(x))
    ]
    np.testing.assert_allclose(evaluate(x)[1], differences, rtol=1e-4, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "varying"), [("poisson", ""), ("student", "AbQ")])
def test_one_state(name, varying):
    p, y = {"shape": P["shape"]} | random_system(1, T, 1, D, varying=varying)[0], FAMILIES[name][1]
    evaluate = jax.value_and_grad(lambda x: log_joint(laplace(glm(name, p | {"Q": x * p["Q"]})), y))
    evaluate, solver = jax.jit(evaluate), solve(laplace(glm(name, p)), y)
    value, mode, _ = dense_laplace(name, p, solver.mode.states[0] + 0.05)
    assert_trees_close((evaluate(1.0)[0], solver.mode.states[0]), (value, mode), 1e-6, 1e-7)
    difference = (evaluate(1 + 1e-4)[0] - evaluate(1 - 1e-4)[0]) / 2e-4
    np.testing.assert_allclose(evaluate(1.0)[1], difference, rtol=1e-5)


@pytest.mark.parametrize("num_states", [1, 2])
def test_the_search_reaches_the_mode_from_awkward_priors_and_counts(num_states):
    """Steps that skip the line search must not lose the way."""
    rng, count, shape = np.random.default_rng(0), 300, (20, 3)
    p = {
        "A": rng.uniform(-0.3, 1, (count, 1, 1)) * np.eye(num_states),
        "q": 10 ** rng.uniform(-6, 2, count),
        "C": rng.normal(size=(count, 3, num_states)),
        "d": rng.normal(0, 5, (count, 3)),
    }
    y = rng.poisson(
        np.exp(rng.uniform(0, 4, (count, 1, 1)) * rng.uniform(-3, 2.2, (count, *shape)))
    )

    def model(y, p):
        start = 100 * np.eye(num_states)
        dynamics = ssm.LinearDynamics(p["A"], noise_var=p["q"], initial_cov=start, num_steps=len(y))
        z = numpyro.sample("z", dynamics)
        numpyro.sample("y", ssm.PoissonEmission(z, p["C"], bias=p["d"]), obs=y)

    def remaining_gain(case):
        mode = solve(laplace(model), *case).mode
        height = lambda z: log_joint(model, *case, values={"z": z.reshape(-1, num_states)})  # noqa: E731
        slope, hessian = (f(height)(mode.states.ravel()) for f in (jax.grad, jax.hessian))
        return mode.converged, -slope @ jnp.linalg.solve(hessian, slope)

    converged, gains = jax.jit(lambda cases: jax.lax.map(remaining_gain, cases))((1.0 * y, p))
    assert converged.all()
    assert np.abs(gains).max() < 1e-8


@pytest.mark.slow
@pytest.mark.parametrize("name", ["poisson", "student"])
def test_path_draws_and_hessian(name):
    y = FAMILIES[name][1]
    _, mode, cov = dense_laplace(name, P, solve(laplace(glm(name, P)), y).smoothed().mean)
    assert_gaussian_draws(draw_paths(ffbs(glm(name, P)), y, 4000), mode, cov)
    gradient = jax.jit(
        jax.grad(
            lambda x: log_joint(laplace(glm(name, P | {"A": x[0] * P["A"], "C": x[1] * P["C"]})), y)
        )
    )
    differences = [(gradient(1 + step) - gradient(1 - step)) / 2e-4 for step in 1e-4 * np.eye(2)]
    np.testing.assert_allclose(jax.jit(jax.jacfwd(gradient))(np.ones(2)), differences, rtol=1e-3)


@pytest.mark.slow
def test_gaussian_data_gives_the_kalman_smoother_at_once():
    p, y = random_system(1, T, K, D, full_noise=True)
    y = with_gaps(y, 0.2)

    @jax.jit
    def both():
        ours, exact = (solve(handler(model_of(p)), y) for handler in (laplace, kalman))
        return [
            (x.moments(), x.filtered(), x.step_terms(), x.leave_one_out()) for x in (ours, exact)
        ], ours.mode.num_steps

    results, num_steps = both()
    assert_trees_close(*results)
    assert num_steps == 2  # one to get there, and one to see that it has


@pytest.mark.slow
def test_gaussian_and_count_emissions_share_a_path():
    def model(mixed):
        z = numpyro.sample("z", dynamics_of(P, T))
        gaussian = (
            oracle.emission_of(P, z)
            if mixed
            else ssm.GLMEmission(z, P["C"], lambda x: dist.Normal(x, P["r"] ** 0.5), bias=P["d"])
        )
        numpyro.sample("levels", gaussian, obs=NOISE)
        numpyro.sample("y", ssm.PoissonEmission(z, P["C"]), obs=COUNTS)

    solver = solve(laplace(model), True)
    mode = solver.mode.states[0]
    energy = lambda z: -log_joint(model, False, values={"z": z})  # noqa: E731
    value, slope, hessian = jax.jit(
        lambda z: (energy(z), jax.grad(energy)(z), jax.hessian(energy)(z))
    )(mode)
    assert np.abs(slope).max() < 1e-6
    expected = -value - np.linalg.slogdet(hessian.reshape(T * K, -1) / (2 * np.pi))[1] / 2
    np.testing.assert_allclose(
        jax.jit(lambda: log_joint(laplace(model), True))(), expected, rtol=1e-7
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "C", [[[1.0, 0.5]], [[1.0, 0.5, 0.2]], [[1.0, 0.5, 0.2], [-1.0, -0.5, -0.2]], [[1.0], [0.3]]]
)
def test_a_left_out_count_is_averaged_over_its_cavity(C):
    """The loadings have rank one, so that a grid over one predictor gives the integral."""
    C = np.array(C)
    (width, size), gains = C.shape, C[:, 0] / C[0, 0]
    y = np.random.default_rng(0).poisson(3.0, (12, width)).astype(float)
    A = np.diag(np.linspace(0.9, 0.3, size))

    def model(y):
        dynamics = ssm.LinearDynamics(A, noise_var=0.05, initial_cov=np.eye(size), num_steps=12)
        z = numpyro.sample("z", dynamics)
        numpyro.sample("y", ssm.PoissonEmission(z, C, bias=1.0), obs=y)

    solver = solve(laplace(model), y)
    mode = np.asarray(solver.mode.states[0])
    hessian = jax.jit(jax.hessian(lambda z: -log_joint(model, y, values={"z": z})))(mode)
    cov = np.linalg.inv(hessian.reshape(mode.size, -1)).reshape(hessian.shape)
    center, variance = mode @ C[0], np.einsum("i,titj,j->t", C[0], cov, C[0])
    rates = np.exp(1 + center[:, None] * gains)
    precision = 1 / variance - rates @ gains**2
    mean = center - (y - rates) @ gains / precision
    grid = np.linspace(-8, 8, 2001)[:, None]
    predictors = (mean + grid / np.sqrt(precision))[..., None] * gains
    cells = stats.poisson.pmf(y, np.exp(1 + predictors)).prod(-1)
    expected = np.log(np.trapezoid(cells * stats.norm.pdf(grid), grid, axis=0))
    np.testing.assert_allclose(solver.leave_one_out(), expected, atol=5e-3)


def walk(y, bias=0.0):
    z = numpyro.sample(
        "z", ssm.LinearDynamics(np.eye(1), noise_var=1.0, initial_cov=np.eye(1), num_steps=len(y))
    )
    numpyro.sample("y", ssm.PoissonEmission(z, np.array([[1.0], [0.1]]), bias=bias), obs=y)


@pytest.mark.slow
def test_huge_counts_beside_zeros_reach_a_mode_and_a_failure_says_so():
    y = np.stack([[5000, 0, 3, 4000, 0, 1, 5000.0], np.zeros(7)], 1)
    mode = solve(laplace(walk), y).mode
    assert mode.converged
    assert (
        np.abs(jax.grad(lambda z: log_joint(walk, y, values={"z": z}))(mode.states[0])).max() < 1e-5
    )
    with pytest.warns(ssm.FitWarning, match='most probable path failed.* "z"'):
        assert np.isnan(log_joint(laplace(walk), y, np.array([0, 1e300])))


def test_exposure_scales_the_mean_and_bad_counts_are_named():
    exposure = np.array([1.0, 10, 1, 0])
    emission = ssm.PoissonEmission(np.ones((4, 1)), np.eye(1), exposure=ssm.per_step(exposure))
    np.testing.assert_allclose(emission.mean[:, 0], np.e * exposure)
    np.testing.assert_allclose(
        emission.log_prob(np.array([[1], [9], [2], [0]])),
        dist.Poisson(np.e * exposure[:3]).log_prob(np.array([1, 9, 2])).sum(),
    )
    for cell, value, reason in [
        (3, 1, "exposure is zero"),
        (1, -1, "non-negative"),
        (2, 0.5, "integers"),
    ]:
        with pytest.raises(ValueError, match=rf"{value} at \({cell}, 0\).*{reason}"):
            emission.log_prob(value * np.eye(4)[cell, :, None])
    with pytest.raises(ValueError, match=r"2 at \(0, 0\).*support"):
        ssm.GLMEmission(np.ones((1, 1)), np.eye(1), lambda x: dist.Bernoulli(logits=x)).log_prob(
            np.array([[2.0]])
        )
