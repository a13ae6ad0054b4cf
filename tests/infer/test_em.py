import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats
from scipy.optimize import linear_sum_assignment

import ssm_ppl as ssm
from ssm_ppl.handlers import kalman
from tests import oracle
from tests.helpers import log_joint
from tests.infer import models
from tests.infer.models import normal, variance

KEY = jax.random.key(0)
slow = pytest.mark.slow


def assert_never_falls(objective, tolerance=None):
    assert len(objective) >= 2, "fewer than two iterates show no ascent"
    assert np.isfinite(objective).all()
    assert np.diff(objective).min() > -(tolerance or 1e-9 * np.abs(objective).max())


@pytest.mark.parametrize("objective", [[], [1.0], [1.0, 2.0, 1.9], [1.0, np.inf]])
def test_the_check_of_ascent_can_fail(objective):
    with pytest.raises(AssertionError):
        assert_never_falls(objective)


def textbook_step(p, y):
    """Shumway and Stoffer's EM from the dense posterior, with the initial covariance held fixed."""
    mean, cov = oracle.posterior(p, y)
    (T, K), v = mean.shape, np.column_stack([mean, np.ones(len(y))])
    vv = v[:, :, None] * v[:, None] + np.pad(oracle.step_covs(cov), ((0, 0), (0, 1), (0, 1)))
    zv = (
        mean[1:, :, None] * v[:-1, None]
        + np.pad(oracle.step_covs(cov, 1), ((0, 0), (0, 0), (0, 1)))
    ).sum(0)
    Ab = zv @ np.linalg.inv(vv[:-1].sum(0))
    seen = ~np.isnan(y)
    Cd = np.array(
        [np.linalg.solve(vv[s].sum(0), c[s] @ v[s]) for c, s in zip(y.T, seen.T, strict=True)]
    )
    r = (np.nansum(y**2, 0) - (Cd * (np.nan_to_num(y).T @ v)).sum(1)) / seen.sum(0)
    Q = (vv[1:, :K, :K].sum(0) - Ab @ zv.T) / (T - 1)
    return {
        "A": Ab[:, :K],
        "b": Ab[:, K],
        "Q": Q,
        "C": Cd[:, :K],
        "d": Cd[:, K],
        "r": r,
        "m": mean[0],
        "P": p["P"],
    }


def test_without_priors_em_is_the_textbook_one_step_for_step():
    p, y = oracle.random_system(0, 25, 2, 3)
    y = oracle.with_gaps(y, 0.15)
    supports = {"Q": dist.constraints.positive_definite, "r": dist.constraints.positive}

    def model(y):
        free = {
            k: numpyro.param(k, x, constraint=supports.get(k, dist.constraints.real))
            for k, x in p.items()
            if k != "P"
        }
        oracle.model_of(p | free)(y)

    engine, expected = ssm.infer.EM(model), p
    state = engine.init(KEY, y)
    for _ in range(4):
        (state, objective), expected = engine.update(state, y), textbook_step(expected, y)
        np.testing.assert_allclose(objective, oracle.log_likelihood(expected, y), rtol=1e-9)
        for name, value in engine.get_params(state).items():
            np.testing.assert_allclose(value, expected[name], rtol=1e-7, atol=1e-9)


def stationary(y, inputs):
    A, Q = normal("A", 2, 2, scale=0.4), ssm.priors.inverse_wishart("Q", np.eye(2))
    C = numpyro.sample(
        "C", dist.MultivariateNormal(np.eye(3, 2), 0.02 * np.eye(2) + 0.01).to_event(1)
    )
    # Without d, a unit root would stand in for the data's offset, and there would be no mode.
    r, D, d = variance("r"), normal("D", 3, 1), normal("d", 3)
    with numpyro.plate("trial", len(y)):
        z = numpyro.sample(
            "z", ssm.LinearDynamics(A, noise_cov=Q, initial_cov="stationary", num_steps=y.shape[1])
        )
        emission = ssm.GaussianEmission(z, C, bias=d, noise_var=r, input_weights=D, inputs=inputs)
        numpyro.sample("y", emission, obs=y)


MODELS = {
    "mixed": models.mixed,
    "lds with full noise": ssm.zoo.lds(1, obs_noise="full"),
    "dynamic factor": ssm.zoo.dynamic_factor(2),
    "stationary": stationary,
    "recordings": lambda y, inputs: models.recordings(y),
    "stable": ssm.zoo.lds(1, stable=True),
}


@pytest.mark.parametrize(
    "name", [x if i == 0 else pytest.param(x, marks=slow) for i, x in enumerate(MODELS)]
)
def test_em_never_falls_and_map_cannot_improve_on_it(name):
    y, inputs = models.ragged_data()
    options = {"covariates": {"inputs": inputs}, "progress": False}
    fit = ssm.fit(MODELS[name], y, method="em", tol=1e-12, max_iter=20_000, **options)
    assert_never_falls(fit.objective)
    polished = ssm.fit(MODELS[name], y, method="map", init=fit, **options)
    assert abs(polished.objective[-1] - fit.objective[-1]) < 1e-5
    if name != "dynamic factor":
        np.testing.assert_allclose(
            fit.objective[-1], log_joint(kalman(MODELS[name]), y, inputs, values=fit.params)
        )


@slow
def test_ppca_matches_its_closed_form():
    y = models.factor_data(0, 2, 100, 6)[0]
    fit = ssm.fit(
        ssm.zoo.ppca(2, maximum_likelihood=True), y, method="em", tol=1e-14, progress=False
    )
    sizes, axes = np.linalg.eigh(np.cov(y.T, bias=True))
    noise, C = sizes[:4].mean(), fit.params["loadings"]
    np.testing.assert_allclose(fit.params["obs_noise_var"], noise, rtol=1e-5)
    np.testing.assert_allclose(
        C @ C.T, (axes[:, 4:] * (sizes[4:] - noise)) @ axes[:, 4:].T, atol=1e-4
    )


def fit_wide_panel(y, maximum_likelihood, failure, max_iter=300):
    model = ssm.zoo.lds(10, maximum_likelihood=maximum_likelihood)
    with pytest.warns(ssm.FitWarning, match=failure):
        fit = ssm.fit(model, y, method="em", max_iter=max_iter, tol=0, progress=False)
    assert not fit.converged
    assert all(np.isfinite(value).all() for value in fit.params.values())
    return fit


@slow
def test_with_priors_em_climbs_on_a_wide_panel_with_a_constant_channel():
    y = models.factor_data(0, 10, 1000, 73)[0]
    y[:, 5] = 3.0
    with pytest.warns(ssm.FitWarning, match=r"columns \[5\]"):
        fit = fit_wide_panel(y, False, "did not converge in 300")
    assert_never_falls(fit.objective, 1e-6)


@slow
def test_without_priors_em_climbs_on_a_wide_panel_and_stops_for_a_constant_channel():
    y = models.factor_data(0, 10, 1000, 73)[0]
    assert_never_falls(fit_wide_panel(y, True, "did not converge in 30", 30).objective, 1e-6)
    y[:, 5] = 3.0  # the likelihood is now unbounded
    with pytest.warns(ssm.FitWarning, match=r"columns \[5\]"):
        fit = fit_wide_panel(y, True, "stopped at iteration 2,.*variance that runs to zero")
    assert np.isfinite(fit.objective).tolist() == [True]


def tiny(y):
    A, q = normal("A", 1, 1, scale=0.5), variance("q")
    r = variance("r", 2)
    C = ssm.priors.ard("C", (2, 1), noise_var=r, concentration=3.0, rate=2.0)
    m, P = ssm.priors.normal_inverse_wishart("start", 0.0, 3 * np.eye(1), dof=5)
    d = normal("d", 2)
    z = numpyro.sample(
        "z", ssm.LinearDynamics(A, noise_var=q, initial_mean=m, initial_cov=P, num_steps=len(y))
    )
    numpyro.sample("y", ssm.GaussianEmission(z, C, bias=d, noise_var=r), obs=y)


@slow
def test_the_elbo_equals_a_monte_carlo_estimate_and_bounds_the_evidence():
    y, count = np.array([[2.5, 1.9], [np.nan, 3.2], [-1.0, -2.1], [0.4, np.nan]]), 200_000
    engine = ssm.infer.VBEM(tiny)
    result = engine.run(KEY, 5, y, progress_bar=False)
    assert_never_falls(result.objective)
    s = {
        name: np.asarray(x).reshape(count, -1)
        for name, x in engine.sample_posterior(KEY, result.state, count).items()
    }

    # The best q(z) for these draws, from the averaged precision and shift of log p(z, y | θ).
    seen, lags = ~np.isnan(y), np.eye(4)[1:] - s["A"][:, :, None] * np.eye(4)[:-1]
    J = np.einsum("sti,stj,s->ij", lags, lags, 1 / s["q"][:, 0]) / count + np.diag(
        seen @ (s["C"] ** 2 / s["r"]).mean(0)
    )
    h = np.nansum(y * (s["C"] / s["r"]).mean(0) - (s["C"] * s["d"] / s["r"]).mean(0), 1)
    J[0, 0] += np.mean(1 / s["start_cov"])
    h[0] += np.mean(s["start_mean"] / s["start_cov"])
    path = stats.multivariate_normal(np.linalg.solve(J, h), np.linalg.inv(J))

    def entropy(family, draws):
        """Of the member of the family that the draws came from, found by matching moments."""
        mean, spread = draws.mean(0), draws.var(0)
        return (
            (
                stats.norm(mean, spread**0.5)
                if family == "normal"
                else stats.gamma(mean**2 / spread, scale=spread / mean)
            )
            .entropy()
            .sum()
        )

    total = (
        path.entropy()
        + entropy("gamma", s["C_precision"])
        + entropy("normal", s["A"])
        + entropy("normal", s["d"])
    )
    total += sum(
        entropy("gamma", 1 / s[k]) + 2 * np.log(s[k]).sum(1).mean() for k in ("q", "r", "start_cov")
    )
    for weights, noise in (("C", "r"), ("start_mean", "start_cov")):
        total += (
            entropy("normal", (s[weights] - s[weights].mean(0)) / s[noise] ** 0.5)
            + np.log(s[noise]).sum(1).mean() / 2
        )
    values = {name: x.reshape(count, *np.shape(result.params[name])) for name, x in s.items()} | {
        "z": path.rvs(count, 0)[..., None]
    }
    total += jax.jit(jax.vmap(lambda v: log_joint(tiny, y, values=v)))(values).mean()
    assert abs(result.objective[-1] - total) < 0.04

    def likelihood(key):
        site = numpyro.handlers.trace(numpyro.handlers.seed(kalman(tiny), key)).get_trace(y)["y"]
        return site["fn"].log_prob(y)

    evidence = np.log(np.exp(jax.jit(jax.vmap(likelihood))(jax.random.split(KEY, 20_000))).mean())
    assert evidence - 4 < result.objective[-1] < evidence


@slow
@pytest.mark.parametrize("name", ["lds with full noise", "dynamic factor", "recordings"])
def test_the_elbo_never_falls_and_ignores_padding(name):
    y, inputs = models.ragged_data(2)
    padded = [np.pad(x, ((0, 0), (0, 7), (0, 0)), constant_values=np.nan) for x in (y, inputs)]
    engine = ssm.infer.VBEM(MODELS[name], rotate=None if name != "dynamic factor" else True)
    short = engine.run(KEY, 40, y, inputs, progress_bar=False)
    assert_never_falls(short.objective)
    first, second = (
        engine.run(KEY, 3, *data, init_params=short.params, progress_bar=False)
        for data in ((y, inputs), padded)
    )
    np.testing.assert_allclose(first.objective, second.objective, rtol=1e-7)


@slow
def test_ard_finds_three_factors_of_ten_and_none_in_noise():
    def active(y):
        return (
            ssm.fit(
                ssm.zoo.dynamic_factor(10),
                y,
                method="vbem",
                tol=1e-6,
                num_samples=20,
                progress=False,
            )
            .factors()["active"]
            .sum()
        )

    assert sum(active(models.factor_data(seed, 3)[0]) == 3 for seed in range(20)) >= 18
    assert [active(models.factor_data(seed, 0)[0]) for seed in range(3)] == [0, 0, 0]


def support_score(fit, site, C):
    """F1 of the loadings that the fit keeps, with its factors matched to the true ones."""
    found = fit.inclusion_probabilities()[site].to_numpy() > 0.5
    columns = linear_sum_assignment(np.abs(C.T @ fit.params[site]), maximize=True)[1]
    return 2 * (found[:, columns] & (C != 0)).sum() / (found.sum() + (C != 0).sum())


@slow
@pytest.mark.parametrize(("method", "allowed"), [("vbem", 10), ("em", 3), ("gibbs", 3)])
def test_sparsity_recovers_the_support(method, allowed):

    options = {"num_chains": 2, "num_samples": 1000, "thinning": 2} if method == "gibbs" else {}
    scores = []
    for seed in range(8):
        y, C = models.factor_data(seed, 3, zeros=0.7)
        fit = ssm.fit(
            ssm.zoo.dynamic_factor(allowed, sparse=True),
            y,
            method=method,
            progress=False,
            **options,
        )
        scores.append(support_score(fit, "loadings", C))

    assert np.mean(scores) >= 0.9


def sparse_factors(y):
    A, r = normal("A", 3, 3, scale=0.5), variance("r", y.shape[1])
    C = ssm.priors.spike_and_slab("C", (y.shape[1], 3), noise_var=r)
    dynamics = ssm.LinearDynamics(A, noise_var=1.0, initial_cov=np.eye(3), num_steps=len(y))
    z = numpyro.sample("z", dynamics, infer={"align": True})
    numpyro.sample("y", ssm.GaussianEmission(z, C, noise_var=r), obs=y)


@slow
@pytest.mark.parametrize("method", ["vbem", "gibbs"])
def test_a_written_sparse_model_finds_its_zeros_in_aligned_chains(method):
    y, C = models.factor_data(0, 3, zeros=0.7)
    fit = ssm.fit(sparse_factors, y - y.mean(0), method=method, progress=False)
    assert fit.converged
    assert support_score(fit, "C", C) >= 0.9


def test_the_change_of_free_energy_is_that_of_the_evidence():
    from ssm_ppl.infer.mstep.sparsity import draw_indicators
    from ssm_ppl.infer.mstep.weights import Quadratic

    rng, precisions = np.random.default_rng(0), np.array([2.0, 0.5, 3.0])
    x, y = rng.normal(size=(6, 3)), rng.normal(size=6)
    evidence = [
        stats.multivariate_normal.logpdf(y, cov=np.eye(6) + (x * kept / precisions) @ x.T)
        for kept in ([1, 1, 1], [1, 0, 1])
    ]
    quadratic = Quadratic(
        jnp.zeros(3), jnp.array(x.T @ y), jnp.array(x.T @ x + np.diag(precisions))
    )
    for kept in ([True, True, True], [True, False, True]):
        _, probabilities = draw_indicators(
            jnp.zeros(3),
            quadratic,
            jnp.array(precisions),
            jnp.array(kept),
            jnp.zeros(3),
            np.array([1]),
        )
        np.testing.assert_allclose(
            jax.scipy.special.logit(probabilities[1]), evidence[0] - evidence[1]
        )


def with_extras(noise=None, extra=lambda A: None, start=None):
    def model(y):
        A = normal("A", 2, 2, scale=0.3)
        extra(A)
        dynamics = ssm.LinearDynamics(
            A,
            noise_cov=np.eye(2) if noise is None else noise,
            initial_cov=start or np.eye(2),
            num_steps=len(y),
        )
        numpyro.sample(
            "y",
            ssm.GaussianEmission(numpyro.sample("z", dynamics), np.eye(2), noise_var=1.0),
            obs=y,
        )

    return model


@pytest.mark.parametrize(
    ("model", "method", "options", "message"),
    [
        (with_extras(np.diag([1.0, 0])), "em", {}, 'noise_cov of "z" is singular.*"nuts"'),
        (with_extras(np.diag([1.0, 0])), "gibbs", {}, 'noise_cov of "z" is singular'),
        (
            with_extras(extra=lambda A: numpyro.factor("f", -(A.sum() ** 4))),
            "vbem",
            {},
            'cannot update the site "A"',
        ),
        (with_extras(start="stationary"), "vbem", {}, 'cannot update the site "A"'),
        (with_extras(), "em", {"rotate": True}, "cannot rotate.*loadings"),
        (with_extras(), "em", {"burn_in": 5}, "only to a model with spike-and-slab"),
        (
            ssm.zoo.poisson_lds(1),
            "gibbs",
            {},
            '"y", which is a PoissonEmission. Use method="nuts" or "em"',
        ),
        (
            ssm.zoo.dynamic_factor(1, sparse=True),
            "nuts",
            {},
            'discrete site "transition_included".*"gibbs"',
        ),
        (
            with_extras(),
            "nuts",
            {"handler": ssm.handlers.particle_filter},
            "not differentiable.*pmmh",
        ),
    ],
)
def test_what_an_engine_cannot_do_it_refuses(model, method, options, message):
    with pytest.raises(ValueError, match=message):
        ssm.fit(model, np.arange(12.0).reshape(6, 2) % 5, method=method, **options)


@slow
def test_vbem_gives_a_param_noise_the_maximum_of_the_elbo():
    def model(y):
        r = numpyro.param("r", 1.0, constraint=dist.constraints.positive)
        d = ssm.priors.scaled_normal("d", np.zeros(1), precision=0.5, noise_var=r)
        z = numpyro.sample(
            "z",
            ssm.LinearDynamics(
                np.zeros((1, 1)), noise_var=1.0, initial_cov=np.eye(1), num_steps=len(y)
            ),
        )
        numpyro.sample("y", ssm.GaussianEmission(z, np.zeros((1, 1)), bias=d, noise_var=r), obs=y)

    y = np.array([0.3, 2.0, -1.0, 0.7])
    expected = y @ np.linalg.solve(np.eye(4) + 2, y) / 4  # with no loading, q is exact
    np.testing.assert_allclose(
        ssm.fit(model, y, method="vbem", progress=False).params["r"], expected
    )


@slow
def test_fixed_zeros_stay_and_other_families_get_their_own_code():
    mask, y = np.tril(np.ones((6, 2), int)), models.factor_data(0, 2, 60, 6)[0]
    known = {"loadings_included": mask, "transition_included": np.eye(2, dtype=int)}
    model = numpyro.handlers.condition(
        ssm.zoo.dynamic_factor(2, sparse=True),
        known | {"loadings_inclusion_rate": 0.5, "transition_inclusion_rate": 0.5},
    )
    result = ssm.infer.EM(model).run(KEY, 30, y, progress_bar=False)
    assert_never_falls(result.objective)
    assert result.params["loadings"][0, 1] == 0

    def with_family(family):
        def model(y):
            z = numpyro.sample(
                "z",
                ssm.LinearDynamics(
                    np.eye(1), noise_var=1.0, initial_cov=np.eye(1), num_steps=len(y)
                ),
            )
            numpyro.sample("y", ssm.GLMEmission(z, np.eye(1), lambda x: family(x, 1.0)), obs=y)

        return ssm.fit(model, y[:5, 0]).score(y[:5, 0])

    assert with_family(dist.Normal) != with_family(dist.Logistic)
