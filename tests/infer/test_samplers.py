"""Gibbs, FFBS, particle MCMC and the importance correction, against NUTS and against the prior."""

import arviz as az
import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS, Gibbs

import ssm_ppl as ssm
from inference.calibration import models as small
from inference.calibration.geweke import largest_z_score
from inference.calibration.sbc import with_wrong_shape
from ssm_ppl.infer.mstep import rotation_search, translation
from ssm_ppl.infer.mstep.rotation import Rotation
from tests import oracle
from tests.infer import models

KEY = jax.random.key(0)
slow = pytest.mark.slow
# Of a few hundred standard normals, the largest exceeds this about once in a thousand.
Z_LIMIT = 4.6


def assert_same_posterior(left, right):
    """Means within Monte Carlo error, and spreads within a fifth. Draws are (chain, draw, ...)."""
    for name in left.keys() & right.keys():
        a, b = (np.asarray(x[name]) for x in (left, right))
        error = np.sqrt(sum(x.var((0, 1)) / effective_sample_size(x) for x in (a, b)))
        assert (np.abs(a.mean((0, 1)) - b.mean((0, 1))) < 4.5 * error).all(), name
        assert (error < 0.15 * a.std((0, 1))).all(), name
        np.testing.assert_allclose(
            *(np.subtract(*np.quantile(x, [0.9, 0.1], (0, 1))) for x in (a, b)),
            rtol=0.2,
            err_msg=name,
        )


def posterior(fit):
    return {name: x.to_numpy() for name, x in fit.idata.posterior.data_vars.items()}


# With many channels the rotation's Jacobian is large, so an error in it shows.
WIDE = (3, 8)
GEWEKE = {
    "lds, unequal trials and inputs": lambda: (
        small.lds(input_scale=1.0, input_center=2.0),
        (2, 3, 3),
        {"inputs": np.array([[0.5], [2.0], [3.0]])},
    ),
    "lds, full noise": lambda: (small.lds(obs_noise="full"),),
    "lds, stable": lambda: (small.lds(stable=True),),
    "dynamic factor": lambda: (small.dynamic_factor(), WIDE),
    "dynamic factor, sparse and isotropic": lambda: (
        small.dynamic_factor(sparse=True, obs_noise="isotropic"),
        WIDE,
    ),
}


@slow
@pytest.mark.parametrize("name", GEWEKE)
def test_a_sweep_keeps_the_joint_distribution(name):
    assert largest_z_score(*GEWEKE[name]()) < Z_LIMIT


@slow
def test_that_test_fails_for_a_wrong_shape():
    with with_wrong_shape():
        assert largest_z_score(small.tight_dynamic_factor()) > 2 * Z_LIMIT


@slow
def test_it_fails_for_a_translation_that_ignores_a_prior(monkeypatch):
    right = translation.weight_prior

    def vague(*args):
        return (prior := right(*args))._replace(precision=prior.precision / 25)

    monkeypatch.setattr(translation, "weight_prior", vague)
    assert largest_z_score(small.lds(), num_sweeps=2) > 2 * Z_LIMIT


@slow
def test_many_rotation_moves_keep_the_joint_only_with_their_jacobian(monkeypatch):
    """The few moves of an ordinary sweep are too small for an error in them to show."""
    monkeypatch.setattr(rotation_search, "METROPOLIS_STEPS", 80)
    assert largest_z_score(small.tight_dynamic_factor(), WIDE, num_sweeps=3) < Z_LIMIT
    monkeypatch.setattr(Rotation, "log_jacobian", lambda *_: 0.0)
    assert largest_z_score(small.tight_dynamic_factor(), WIDE, num_sweeps=3) > Z_LIMIT


@slow
@pytest.mark.parametrize("name", ["mixed", "recordings", "irregular"])
def test_gibbs_agrees_with_nuts_with_most_cells_missing(name):
    y, inputs = models.ragged_data(missing=0.7, lengths=(80, 60))
    inputs = np.nan_to_num(inputs)
    model, covariates = (
        (models.mixed, {"inputs": inputs}) if name == "mixed" else (getattr(models, name), {})
    )
    gibbs = ssm.fit(model, y, covariates=covariates, method="gibbs", thinning=10, progress=False)
    nuts = ssm.fit(model, y, covariates=covariates, target_accept_prob=0.95, progress=False)
    assert_same_posterior(posterior(gibbs), posterior(nuts))


def level(y):
    q, r = models.variance("q"), models.variance("r")
    numpyro.deterministic("ratio", q / r)
    z = numpyro.sample(
        "z", ssm.LinearDynamics(np.eye(1), noise_var=q, initial_cov=np.eye(1), num_steps=len(y))
    )
    numpyro.sample("y", ssm.GaussianEmission(z, np.eye(1), noise_var=r), obs=y)


LEVELS = oracle.with_gaps(np.random.default_rng(0).normal(size=(15, 1)).cumsum(0), 0.2)


@pytest.fixture(scope="module")
def exact():
    """Draws from the posterior on a grid, by the dense likelihood."""
    grid, ones, zeros = np.geomspace(0.05, 12, 50), np.eye(1), np.zeros(1)
    pairs = np.stack(np.meshgrid(grid, grid), -1).reshape(-1, 2)
    fixed = {"A": ones, "C": ones, "P": ones, "b": zeros, "d": zeros, "m": zeros}
    terms = [oracle.joint(fixed | {"Q": q * ones, "r": r + zeros}, LEVELS)[2:4] for q, r in pairs]
    logs = np.array([-(e @ np.linalg.solve(S, e) + np.linalg.slogdet(S)[1]) / 2 for e, S in terms])
    weights = np.exp(logs + (-3 * np.log(pairs) - 2 / pairs).sum(1))
    rng = np.random.default_rng(0)
    draws = rng.choice(pairs, (1, 20_000), p=weights / weights.sum()) * (
        grid[1] / grid[0]
    ) ** rng.uniform(-0.5, 0.5, (1, 20_000, 2))
    return {"q": draws[..., 0], "r": draws[..., 1]}


def run(kernel, chain_method="sequential", num_samples=4000, **options):
    mcmc = MCMC(
        kernel,
        num_warmup=1000,
        num_samples=num_samples,
        num_chains=2,
        chain_method=chain_method,
        progress_bar=False,
        **options,
    )
    mcmc.run(KEY, LEVELS)
    return mcmc


@pytest.mark.parametrize(
    "chain_method",
    ["vectorized", pytest.param("sequential", marks=slow), pytest.param("parallel", marks=slow)],
)
def test_blocked_gibbs_is_an_mcmc_kernel(chain_method, exact):
    mcmc = run(ssm.infer.BlockedGibbs(level), chain_method, thinning=2)
    draws = mcmc.get_samples(group_by_chain=True)
    assert_same_posterior(draws, exact)
    assert not np.allclose(*draws["q"])
    np.testing.assert_allclose(draws["ratio"], draws["q"] / draws["r"])
    assert az.from_numpyro(mcmc).posterior["q"].shape == (2, 2000)
    mcmc.run(KEY, LEVELS)
    np.testing.assert_array_equal(mcmc.get_samples(group_by_chain=True)["q"], draws["q"])


@slow
def test_ffbs_composes_with_nuts(exact):
    draws = run(Gibbs([(ssm.infer.FFBS(level), ["z"]), (NUTS(level), None)])).get_samples(
        group_by_chain=True
    )
    assert draws["z"].shape == (2, 4000, 15, 1)
    assert_same_posterior(draws, exact)


@slow
def test_particle_mcmc_is_exact(exact):
    assert_same_posterior(
        run(ssm.infer.ParticleMCMC(level, num_particles=30), num_samples=10_000).get_samples(
            group_by_chain=True
        ),
        exact,
    )
    with pytest.warns(ssm.FitWarning, match="no leave-one-out"):
        assert_same_posterior(
            posterior(ssm.fit(level, LEVELS, method="pmmh", num_particles=50, progress=False)),
            exact,
        )


def sparse_counts(y):
    scale = numpyro.sample("scale", dist.LogNormal(0.3, 0.4))
    bias = numpyro.sample("bias", dist.Normal(-1.5, 1))
    z = numpyro.sample(
        "z",
        ssm.LinearDynamics(0.3 * np.eye(1), noise_var=1.0, initial_cov=np.eye(1), num_steps=len(y)),
    )
    numpyro.sample("y", ssm.PoissonEmission(z, scale.reshape(1, 1), bias=bias), obs=y)


@slow
def test_the_correction_brings_laplace_to_the_joint_posterior():
    y = np.array([0, 0, 1, 0, 0, 0, 4, 0, 0, 0, 0, 1, 0, 0, 0, 0, 0, 2, 0, 0.0])[:, None]
    joint = MCMC(
        NUTS(sparse_counts, target_accept_prob=0.95),
        num_warmup=1000,
        num_samples=40_000,
        progress_bar=False,
    )
    joint.run(KEY, y)
    truth = joint.get_samples(group_by_chain=True)
    fit = ssm.fit(sparse_counts, y, num_samples=5000, progress=False)
    record = fit.correction
    assert record.applied
    assert record.pareto_k < 0.7
    assert_same_posterior(posterior(fit), truth)
    errors = [
        sum(abs(x[name].mean() - truth[name].mean()) for name in fit.params)
        for x in (fit.params, record.uncorrected)
    ]
    assert errors[0] < errors[1] / 2

    with pytest.warns(ssm.FitWarning, match="left uncorrected"):
        poor = ssm.fit(
            sparse_counts,
            np.tile(y, (30, 1)) * 1.0,
            num_particles=1,
            num_chains=1,
            num_samples=300,
            progress=False,
        )
    assert not poor.converged
    np.testing.assert_array_equal(poor.params["bias"], poor.correction.uncorrected["bias"].mean())
