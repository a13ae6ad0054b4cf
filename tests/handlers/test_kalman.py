"""`kalman` and `ffbs` among NumPyro's own machinery."""

import arviz as az
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO, autoguide
from numpyro.infer.reparam import LocScaleReparam

import ssm_ppl as ssm
from ssm_ppl.handlers import ffbs, kalman
from tests import oracle
from tests.helpers import assert_gaussian_draws, draw_paths, log_joint
from tests.oracle import dynamics_of, emission_of, model_of, random_system, with_gaps

KEY = jax.random.key(0)
P, Y = random_system(0, 5, 2, 3)
LIKELIHOOD = oracle.log_likelihood(P, Y)


def shifted(y):
    """The posterior of the shift is Gaussian, and known from the oracle."""
    shift = numpyro.sample("shift", dist.Normal(1.0, 2.0))
    z = numpyro.sample("z", dynamics_of(P, 5))
    numpyro.deterministic("twice", 2 * shift)
    numpyro.deterministic("total", z.sum())
    numpyro.sample("y", emission_of(P | {"d": P["d"] + shift}, z), obs=y)
    return {"path": z, "shift": shift}


def shifted_joint(shift):
    return oracle.log_likelihood(P, Y - shift) + dist.Normal(1.0, 2.0).log_prob(shift)


def shift_posterior():
    below, middle, above = map(shifted_joint, (-1.0, 0.0, 1.0))
    variance = 1 / (2 * middle - below - above)
    return variance * (above - below) / 2, variance**0.5


def test_the_path_and_what_depends_on_it_leave_the_trace():
    with handlers.trace() as trace:
        result = handlers.substitute(kalman(shifted), {"shift": 0.5})(Y)
    assert set(trace) == {"shift", "twice", "y"}
    assert trace["y"]["is_observed"]
    assert result == {"path": None, "shift": 0.5}


@pytest.mark.parametrize(
    "chain_method",
    ["sequential", *(pytest.param(x, marks=pytest.mark.slow) for x in ("vectorized", "parallel"))],
)
def test_nuts_and_arviz(chain_method):
    mcmc = MCMC(
        NUTS(kalman(shifted)),
        num_warmup=200,
        num_samples=1000,
        num_chains=2,
        chain_method=chain_method,
        progress_bar=False,
    )
    mcmc.run(KEY, Y)
    draws, (mean, sd) = mcmc.get_samples(group_by_chain=True)["shift"], shift_posterior()
    assert not np.allclose(*draws)
    np.testing.assert_allclose([draws.mean(), draws.std()], [mean, sd], atol=0.12 * sd)
    if chain_method == "sequential":
        idata = az.from_numpyro(mcmc, log_likelihood=True)
        assert idata.log_likelihood["y"].shape == (2, 1000)


@pytest.mark.parametrize(
    "kind",
    [
        "AutoDelta",
        "AutoMultivariateNormal",
        pytest.param("AutoLaplaceApproximation", marks=pytest.mark.slow),
    ],
)
def test_svi(kind):
    model, (mean, sd) = kalman(shifted), shift_posterior()
    guide = getattr(autoguide, kind)(model)
    svi = SVI(model, guide, numpyro.optim.Adam(lambda step: 0.1 / (1 + step / 50)), Trace_ELBO())
    params = svi.run(KEY, 4000, Y, progress_bar=False).params
    assert abs(guide.median(params)["shift"] - mean) < 0.1 * sd
    if kind != "AutoDelta":
        np.testing.assert_allclose(
            guide.get_posterior(params).scale_tril, sd, rtol=0.1 if "Multi" in kind else 1e-6
        )


@pytest.mark.slow
def test_subsampled_trials_are_scaled_and_fit_a_param_site():
    trials = np.stack([Y + offset for offset in (0, 1, 2, 3)])

    def model(y):
        shift = numpyro.param("shift", 0.0)
        with numpyro.plate("trial", 4, subsample_size=2):
            z = numpyro.sample("z", dynamics_of(P, 5))
            numpyro.sample(
                "y", emission_of(P | {"d": P["d"] + shift}, z), obs=numpyro.subsample(y, 2)
            )

    expected = 2 * (oracle.log_likelihood(P, trials[3]) + oracle.log_likelihood(P, trials[1]))
    np.testing.assert_allclose(
        log_joint(kalman(model), trials, values={"trial": jnp.array([3, 1])}), expected
    )
    below, middle, above = (
        sum(oracle.log_likelihood(P, y - s) for y in trials) for s in (-1, 0, 1)
    )
    svi = SVI(
        kalman(model),
        lambda y: None,
        numpyro.optim.Adam(lambda step: 0.1 / (1 + step / 20)),
        Trace_ELBO(),
    )
    found = svi.run(KEY, 2000, trials, progress_bar=False).params["shift"]
    assert abs(found - (above - below) / 2 / (2 * middle - below - above)) < 0.1


@pytest.mark.parametrize("inside", [True, False], ids=["inside", "outside"])
def test_other_handlers(inside):
    def check(handler, y, values, expected):
        model = kalman(handler(shifted)) if inside else handler(kalman(shifted))
        np.testing.assert_allclose(log_joint(model, y, values=values), expected)

    joint = shifted_joint(0.5)
    check(lambda m: handlers.scope(m, "a"), Y, {"a/shift": 0.5}, joint)
    check(lambda m: handlers.condition(m, {"y": Y, "shift": 0.5}), None, {}, joint)
    check(lambda m: handlers.substitute(m, {"shift": 0.5}), Y, {}, joint)
    check(lambda m: handlers.scale(m, 3.0), Y, {"shift": 0.5}, 3 * joint)
    check(
        lambda m: handlers.reparam(m, {"shift": LocScaleReparam(0)}),
        Y,
        {"shift_decentered": -0.25},
        joint + np.log(2),
    )
    known = {"shift": 0.5, "z": Y[:, :2]}
    check(lambda m: handlers.condition(m, known), Y, {}, log_joint(shifted, Y, values=known))


def test_jit_and_vmap():
    density = jax.jit(
        jax.vmap(lambda shift, y: log_joint(kalman(shifted), y, values={"shift": shift}), (0, None))
    )
    np.testing.assert_allclose(
        density(jnp.array([0.0, 1.0]), Y), [shifted_joint(0.0), shifted_joint(1.0)]
    )


def test_masked_trials_count_for_nothing():
    masked = handlers.mask(model_of(P), np.array([True, False]))
    np.testing.assert_allclose(log_joint(kalman(masked), np.stack([Y, Y + 1])), LIKELIHOOD)


def two_emissions(y):
    z = numpyro.sample("z", dynamics_of(P, 5))
    numpyro.sample(
        "first",
        ssm.GaussianEmission(z, P["C"][:1], bias=P["d"][:1], noise_cov=np.diag(P["r"][:1])),
        obs=y[:, :1],
    )
    numpyro.sample(
        "rest",
        ssm.GaussianEmission(z, P["C"][1:], bias=P["d"][1:], noise_var=P["r"][1:]),
        obs=y[:, 1:],
    )


def test_emissions_of_one_path_have_a_joint_marginal():
    y = with_gaps(Y, 0.2)
    np.testing.assert_allclose(log_joint(kalman(two_emissions), y), oracle.log_likelihood(P, y))
    assert_gaussian_draws(draw_paths(ffbs(two_emissions), y, 3000), *oracle.posterior(P, y))


def test_recordings_with_their_own_loadings_add_up():
    other = P | {"C": P["C"][::-1]}
    expected = LIKELIHOOD + oracle.log_likelihood(other, Y + 1)

    def scoped():
        handlers.scope(model_of(P), "left")(Y)
        handlers.scope(model_of(other), "right")(Y + 1)

    def plated():
        with numpyro.plate("recording", 2):
            z = numpyro.sample("z", dynamics_of(P, 5))
            emission = ssm.GaussianEmission(
                z, np.stack([P["C"], other["C"]]), bias=P["d"], noise_var=P["r"]
            )
            numpyro.sample("y", emission, obs=np.stack([Y, Y + 1]))

    np.testing.assert_allclose([log_joint(kalman(scoped)), log_joint(kalman(plated))], expected)


def test_predictive_fills_in_paths_and_their_deterministic_sites():
    draws = Predictive(ffbs(shifted), {"shift": np.full(3000, 0.5)})(KEY, Y)
    assert_gaussian_draws(np.asarray(draws["z"]), *oracle.posterior(P, Y - 0.5))
    np.testing.assert_allclose(draws["total"], draws["z"].sum((1, 2)))


def test_an_unobserved_emission_is_drawn_from_its_marginal():
    draws = Predictive(kalman(shifted), {"shift": np.zeros(3000)})(KEY, None)["y"]
    _, _, errors, cov, _ = oracle.joint(P, Y)
    assert_gaussian_draws(np.asarray(draws), Y.ravel() - errors, cov)


def observe(emission):
    return numpyro.sample("culprit", emission, obs=Y)


MISUSES = {
    "a factor": lambda z: numpyro.factor("culprit", -(z**2).sum()),
    "a comparison": lambda z: numpyro.sample(
        "culprit", dist.Bernoulli(jnp.where(z[0, 0] > 0, 0.9, 0.1)), obs=1
    ),
    "observed value": lambda z: numpyro.sample("culprit", dist.Normal(), obs=z[0, 0]),
    "through a deterministic": lambda z: numpyro.factor(
        "culprit", numpyro.deterministic("d", z.sum())
    ),
    "a function of the path": lambda z: observe(emission_of(P, 2 * z)),
    "an emission's noise": lambda z: observe(
        ssm.GaussianEmission(z, P["C"], noise_var=jnp.exp(z[0, 0]))
    ),
    "an emission's data": lambda z: numpyro.sample("culprit", emission_of(P, z), obs=Y + z[0, 0]),
    "another path": lambda z: numpyro.sample("culprit", dynamics_of(P | {"m": z[-1]}, 5)),
    "a scaled emission": lambda z: handlers.scale(observe, 2.0)(emission_of(P, z)),
    "trials that share a path": lambda z: numpyro.sample(
        "culprit", emission_of(P, z), obs=np.stack([Y, Y])
    ),
    "counts": lambda z: numpyro.sample(
        "culprit", ssm.PoissonEmission(z, P["C"]), obs=np.ones((5, 3))
    ),
}


@pytest.mark.parametrize("name", MISUSES)
def test_a_use_that_would_make_marginalising_wrong_is_named(name):
    with pytest.raises(ValueError, match='"culprit"'):
        log_joint(kalman(lambda: MISUSES[name](numpyro.sample("z", dynamics_of(P, 5)))))


def test_a_closure_over_the_path_is_found():
    def model():
        z = numpyro.sample("z", dynamics_of(P, 5))
        observe(ssm.NonlinearEmission(z, lambda state, t: P["C"] @ (state + z[0]), noise_var=1.0))

    with pytest.raises(ValueError, match='"culprit" also depends'):
        log_joint(ssm.handlers.gaussian_filter(model))


def test_a_model_with_no_path_is_refused():
    with pytest.raises(ValueError, match="found no path"):
        log_joint(kalman(lambda: numpyro.factor("f", 0.0)))


def test_a_cast_that_changes_nothing_keeps_the_emission_attached():
    model = lambda: observe(emission_of(P, numpyro.sample("z", dynamics_of(P, 5)).astype(float)))  # noqa: E731
    np.testing.assert_allclose(log_joint(kalman(model)), LIKELIHOOD)
