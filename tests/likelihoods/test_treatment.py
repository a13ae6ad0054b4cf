"""How each path is treated, and what is refused. These bind a model, and fit nothing."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers

import ssm_ppl as ssm
from ssm_ppl.program.binding import bind

T, ONE, slow = 12, np.eye(1), pytest.mark.slow
Y = np.random.default_rng(0).normal(size=(T, 1))
GAPPY = np.where(np.arange(T)[:, None] == 3, np.nan, Y)


def path(name="z", noise_var=1.0, size=1, num_steps=T, **infer):
    dynamics = ssm.LinearDynamics(
        0.5 * np.eye(size), noise_var=noise_var, initial_cov=np.eye(size), num_steps=num_steps
    )
    return numpyro.sample(name, dynamics, infer=infer)


def observe(distribution, y):
    numpyro.sample("y", distribution, obs=y)


def driven(y, **infer):
    z = path(noise_var=ssm.per_step(jnp.exp(path("h", **infer))))
    observe(ssm.GaussianEmission(z, ONE, noise_var=1.0), y)


def noisy(y):
    variances = ssm.per_step(jnp.exp(path("h")))
    observe(ssm.GaussianEmission(path(), ONE, noise_var=variances), y)


def own_noise(y):
    z = path()
    observe(ssm.GaussianEmission(z, ONE, noise_var=ssm.per_step(jnp.exp(z))), y)


def latent_reader(y):
    observe(dist.Normal(numpyro.sample("x", dist.Normal(path(), 1)), 1), y)


def shared_by_trials(y):
    with numpyro.plate("trial", 2):
        own = path()
    observe(dist.Normal(own + path("h"), 1), jnp.stack([y, -y]))


def singular_and_nonlinear(y):
    noise = jnp.array([0, numpyro.sample("q", dist.HalfNormal())])
    dynamics = ssm.NonlinearDynamics(
        lambda z, t: jnp.sin(z[::-1]),
        initial_mean=np.zeros(2),
        initial_var=1.0,
        noise_var=noise,
        num_steps=T,
    )
    observe(ssm.PoissonEmission(numpyro.sample("z", dynamics), np.ones((1, 2))), np.ones((T, 1)))


def by_index(y, day):
    observe(dist.Normal(path()[day.astype(int)], 1), y)


LAPLACE, SAMPLED = "laplace", "sampled"
TREATMENTS = {
    "plain": (lambda y: observe(dist.Normal(0, jnp.exp(path())), y), {"z": LAPLACE}),
    "driven": (driven, {"h": SAMPLED, "z": "kalman"}),
    "running sum": (lambda y: observe(dist.Normal(path().cumsum(0), 1), y), {"z": SAMPLED}),
    "noisy": (noisy, {"h": SAMPLED, "z": "kalman"}),
    "own noise": (own_noise, {"z": LAPLACE}),
    "asked": (lambda y: observe(dist.Normal(path(marginalize=False), 1), y), {"z": SAMPLED}),
    "stacked": (
        lambda y: observe(dist.Normal(path() + path("h"), 1), y),
        {"z": LAPLACE, "h": LAPLACE},
    ),
    "one of two reaches far": (
        lambda y: observe(dist.Normal(path() + path("h").cumsum(0), 1), y),
        {"z": LAPLACE, "h": SAMPLED},
    ),
    "latent reader": (latent_reader, {"z": SAMPLED}),
    "shared by trials": (shared_by_trials, {"z": LAPLACE, "h": SAMPLED}),
    "singular and nonlinear": (singular_and_nonlinear, {"z": SAMPLED}),
}


def treatments(model, y=Y, **covariates):
    program = bind(model, (y,), covariates, "fit")
    return {name: solver.name for name, solver in program.solver_classes().items()}


@pytest.mark.parametrize(
    "name", [x if i < 3 else pytest.param(x, marks=slow) for i, x in enumerate(TREATMENTS)]
)
def test_the_program_decides_the_treatment(name):
    model, expected = TREATMENTS[name]
    assert treatments(model) == expected


@slow
def test_indices_from_a_covariate_are_followed():
    assert treatments(by_index, day=np.arange(T) // 2 * 1.0) == {"z": LAPLACE}


@pytest.mark.parametrize("method", ["map", "em", "vbem", "gibbs", "pmmh"])
def test_a_method_that_cannot_sample_a_path_names_it(method):
    def model(y):
        numpyro.sample("q", dist.HalfNormal())
        driven(y)

    with pytest.raises(ValueError, match=r'"h" is sampled, because it drives the path "z".*"nuts"'):
        ssm.fit(model, Y, method=method)


def counts(y, total=3):
    observe(dist.Multinomial(total, logits=path(size=2)), y)


def under_plate(y):
    z = path()
    with numpyro.plate("time", T):
        observe(dist.Normal(z, 1), y)


PAIRS = np.tile([1.0, 2.0], (T, 1))
REFUSALS = {
    "insisted": (lambda y: driven(y, marginalize=True), Y, 'integrate out "h", because it drives'),
    "no boolean": (lambda y: driven(y, marginalize="no"), Y, "must be True or False"),
    "crossed shapes": (lambda y: observe(dist.Normal(path()[:, 0], 1), y), Y, "count many times"),
    "crossed by a plate": (under_plate, Y, "count many times"),
    "partly missing": (
        counts,
        PAIRS * [1, 1] + np.pad(0 * GAPPY, ((0, 0), (0, 1))),
        r"partly missing at \(3,\)",
    ),
    "wrong total": (lambda y: counts(y, 4), PAIRS, "which a MultinomialLogits .* cannot give"),
    "no count": (
        lambda y: observe(dist.Poisson(jnp.exp(path())), y),
        Y,
        "a Poisson .* cannot give",
    ),
    "gaps as integers": (
        lambda y: observe(dist.Bernoulli(logits=path()), y > 0),
        GAPPY,
        "a gap would pass for a value",
    ),
}


@pytest.mark.filterwarnings("ignore:Out-of-support")
@pytest.mark.parametrize("name", REFUSALS)
def test_a_mistake_is_named(name):
    model, y, words = REFUSALS[name]
    with pytest.raises(ValueError, match=words):
        treatments(model, y)


def test_a_handler_samples_only_what_it_is_asked_to():
    def trace(model):
        return handlers.trace(handlers.seed(ssm.handlers.kalman(model), 0)).get_trace(Y)

    with pytest.raises(ValueError, match=r'"h": it drives the path "z".\nSample that path'):
        trace(driven)
    sites = trace(lambda y: driven(y, marginalize=False))
    assert {name: site["type"] for name, site in sites.items()} == {
        "h_shocks": "sample",
        "y": "sample",
        "h": "deterministic",
    }
    shocks, h = (sites[name]["value"] for name in ("h_shocks", "h"))
    np.testing.assert_allclose(h[1:] - 0.5 * h[:-1], shocks[1:], atol=1e-12)
