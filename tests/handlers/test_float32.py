"""In NumPyro's default precision, a density is right or comes with a warning."""

import warnings
from functools import partial
from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO
from numpyro.infer.autoguide import AutoNormal

import ssm_ppl as ssm
from ssm_ppl.handlers import (
    ensemble_kalman,
    ffbs,
    gaussian_filter,
    kalman,
    laplace,
    particle_filter,
)
from tests import oracle
from tests.helpers import log_joint

slow = pytest.mark.slow
KEY = jax.random.key(0)
# A level, a slope and a quarterly season.
A = np.zeros((5, 5))
A[0, :2] = A[1, 1] = A[3, 2] = A[4, 3] = 1
A[2, 2:] = -1
C = np.array([[1.0, 0, 1, 0, 0]])
LOG_VARIANCES = np.log([1e-6, 2e-6, 6e-4, 4e-4])


@pytest.fixture(autouse=True)
def float32():
    with jax.enable_x64(False):
        yield


def seasonal(y, vague=1e4):
    v = jnp.exp(numpyro.sample("v", dist.Normal(-8, 3).expand([4]).to_event(1)))
    dynamics = ssm.LinearDynamics(
        np.array(A),
        noise_var=jnp.pad(v[:3], (0, 2)),
        initial_cov=vague * jnp.eye(5),
        num_steps=len(y),
    )
    z = numpyro.sample("z", dynamics)
    numpyro.sample("y", ssm.GaussianEmission(z, np.array(C), noise_var=v[3]), obs=y)


def quarters(count=40):
    rng, t = np.random.default_rng(0), np.arange(count)
    return (2 + 0.007 * t + 0.2 * np.cos(np.pi * t / 2) + 0.03 * rng.normal(size=count))[:, None]


def dense(v, y):
    """The joint density from the dense Gaussian. It needs float64."""
    p = {"A": A, "b": np.zeros(5), "Q": jnp.diag(jnp.pad(jnp.exp(v[:3]), (0, 2))), "C": C}
    p |= {"d": np.zeros(1), "r": jnp.exp(v[3:]), "m": np.zeros(5), "P": 1e4 * np.eye(5)}
    return oracle.log_likelihood(p, y, jnp) + dist.Normal(-8, 3).log_prob(v).sum()


def density(y, handler=kalman):
    return lambda v: log_joint(handler(seasonal), y, values={"v": v})


def walk(y, start=0.0, unit=1.0):
    q, r = (numpyro.sample(name, dist.InverseGamma(1, unit)) for name in "qr")
    dynamics = ssm.LinearDynamics(
        np.eye(1), noise_var=q, initial_mean=start, initial_cov=100 * np.eye(1), num_steps=len(y)
    )
    z = numpyro.sample("z", dynamics)
    numpyro.sample("y", ssm.GaussianEmission(z, np.eye(1), noise_var=r), obs=y)


def twins(y, noise_var):
    dynamics = ssm.LinearDynamics(np.eye(1), noise_var=3.0, initial_cov=np.eye(1), num_steps=len(y))
    z = numpyro.sample("z", dynamics)
    numpyro.sample("y", ssm.GaussianEmission(z, np.ones((2, 1)), noise_var=noise_var), obs=y)


def walked(count=100):
    steps, noise = np.random.default_rng(0).normal(size=(2, count, 1))
    return steps.cumsum(0) + noise


def counts(y):
    dynamics = ssm.LinearDynamics(
        A[:2, :2], noise_var=1e-4, initial_cov=np.eye(2), num_steps=len(y)
    )
    z = numpyro.sample("z", dynamics)
    numpyro.sample("y", ssm.PoissonEmission(z, np.eye(1, 2), bias=jnp.log(y.mean())), obs=y)


def warnings_of(function):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        jax.block_until_ready(function())
        jax.effects_barrier()
    return [x for x in caught if x.category is ssm.FitWarning and "enable_x64()" in str(x.message)]


def test_a_vague_start_has_the_right_density_and_gradient():
    y = quarters(16)
    with jax.enable_x64(True):
        expected = jax.jit(jax.value_and_grad(lambda v: dense(v, y)))(LOG_VARIANCES)
    value, gradient = jax.jit(jax.value_and_grad(density(y)))(LOG_VARIANCES)
    assert value.dtype == gradient.dtype == np.float32
    np.testing.assert_allclose(value, expected[0], atol=1e-3)
    np.testing.assert_allclose(gradient, expected[1], atol=1e-3)


@slow
@pytest.mark.parametrize("gaps", [0, 0.2])
@pytest.mark.parametrize(
    "transform",
    [
        lambda f: f,
        jax.jacfwd,
        jax.hessian,
        lambda f: jax.jacrev(jax.jacrev(f)),
        lambda f: jax.grad(jax.checkpoint(f)),
        lambda f: lambda v: jax.vmap(jax.jit(jax.grad(f)))(jnp.stack([v, v + 1])),
        lambda f: jax.grad(lambda v: jax.vmap(jax.jit(f))(jnp.stack([v, v + 1])).sum()),
        lambda f: jax.grad(lambda v: jax.lax.map(f, jnp.stack([v, v + 1])).sum()),
    ],
    ids=["eager", "forward", "hessian", "reverse twice", "remat", "vmap", "grad of vmap", "scan"],
)
def test_the_density_stays_right_under(transform, gaps):
    y = oracle.with_gaps(quarters(12), gaps)
    with jax.enable_x64(True):
        expected = jax.jit(transform(lambda v: dense(v, y)))(LOG_VARIANCES)
    found = transform(density(y))(jnp.asarray(LOG_VARIANCES))
    np.testing.assert_allclose(found, expected, atol=1e-3)


@slow
def test_vectorized_chains_move_on_the_gas_data(shared_file):
    y = np.log10(np.loadtxt(shared_file("ukgas.csv"), delimiter=",", skiprows=1, usecols=[1]))
    options = {"num_chains": 2, "chain_method": "vectorized", "progress_bar": False}

    def draws():
        mcmc = MCMC(NUTS(kalman(seasonal)), num_warmup=300, num_samples=400, **options)
        mcmc.run(KEY, y[:, None])
        return np.asarray(mcmc.get_samples()["v"])

    found = draws()
    with jax.enable_x64(True):
        expected = draws()
    assert (np.abs(found.mean(0) - expected.mean(0)) < 0.3 * expected.std(0)).all()
    np.testing.assert_allclose(found.std(0), expected.std(0), rtol=0.3)


@slow
def test_wild_loadings_do_not_warn():
    def model(y, size, q):
        dynamics = ssm.LinearDynamics(
            0.5 * np.eye(2), noise_var=q, initial_cov=np.eye(2), num_steps=len(y)
        )
        z = numpyro.sample("z", dynamics)
        numpyro.sample("y", ssm.GaussianEmission(z, size * np.tri(3, 2), noise_var=1.0), obs=y)

    y = np.random.default_rng(0).normal(size=(50, 3))
    at = jax.jit(jax.vmap(partial(log_joint, gaussian_filter(model), y)))
    assert not warnings_of(lambda: at(np.array([1, 1e4, 1e8]), np.array([1e12, 1, 1e3])))


def test_data_with_a_large_offset_warns_once_in_compiled_code():
    def at(q):
        return log_joint(kalman(walk), 1e6 + walked(), 1e6, values={"q": q, "r": 1.0})

    compiled = jax.jit(jax.vmap(jax.grad(at)))
    assert len(warnings_of(lambda: [compiled(jnp.ones(50)) for _ in range(20)])) == 1


def test_wild_values_do_not_warn():
    def at(values):
        return log_joint(kalman(walk), 1e3 + 100 * walked(), values=values)

    q, r = np.exp(np.mgrid[-90:90:6.0, -90:90:6.0].reshape(2, -1))
    assert not warnings_of(lambda: jax.jit(jax.vmap(at))({"q": q, "r": r}))


@slow
def test_path_draws_warn_of_a_vague_start():
    draw = Predictive(ffbs(seasonal), {"v": np.tile(LOG_VARIANCES, (30, 1))})
    assert len(warnings_of(lambda: draw(KEY, quarters()))) == 1


def rising_cases(kind):
    """A model, and its arguments and values from well-conditioned to hopeless."""
    if kind == "start":
        return seasonal, [((quarters(), 100.0**i), {"v": LOG_VARIANCES}) for i in range(-1, 4)]
    if kind == "offset":
        return walk, [((10.0**i + walked(), 10.0**i), {"q": 1.0, "r": 1.0}) for i in range(2, 8)]
    if kind == "noise":
        scales = 10.0 ** -np.arange(7)
        return walk, [((1 + x * walked(), 1.0, x**2), {"q": x**2, "r": x**2}) for x in scales]
    if kind == "twins":
        noise = np.random.default_rng(1).normal(size=(100, 2))
        scales = 10.0 ** -np.arange(1, 8)
        return twins, [((walked() + x * noise, x**2), {}) for x in scales]
    draw = np.random.default_rng(0).poisson
    return counts, [((1.0 * draw(10**i, (50, 1)),), {}) for i in range(1, 7)]


@slow
@pytest.mark.parametrize(
    ("handler", "kind"),
    [
        *product([kalman, laplace, gaussian_filter], ["start", "offset", "noise", "twins"]),
        (laplace, "counts"),
    ],
)
def test_a_density_is_right_until_it_warns(handler, kind):
    model, cases = rising_cases(kind)
    at = jax.jit(lambda args, values: log_joint(handler(model), *args, values=values))
    for index, case in enumerate(cases):
        if warnings_of(partial(at, *case)):
            assert index > 0
            return
        with jax.enable_x64(True):
            expected = float(at(*jax.tree.map(np.array, case)))
        assert abs(float(at(*case)) - expected) < 0.05


@slow
@pytest.mark.parametrize("handler", [ensemble_kalman, particle_filter])
def test_a_monte_carlo_density_warns_of_an_offset(handler):
    values = {"q": 1.0, "r": 1.0}
    at = jax.jit(lambda x: log_joint(handler(walk), x + walked(), x, values=values))
    assert [len(warnings_of(partial(at, x))) for x in (0.0, 1e6)] == [0, 1]


def sample_with(kernel, *args):
    mcmc = MCMC(kernel, num_warmup=100, num_samples=20, progress_bar=False)
    mcmc.run(KEY, *args)
    return mcmc.get_samples()


def optimize(model, *args):
    svi = SVI(model, AutoNormal(model), numpyro.optim.Adam(0.1), Trace_ELBO())
    return svi.run(KEY, 100, *args, progress_bar=False).losses


ENGINES = {
    "nuts": lambda *args: sample_with(NUTS(kalman(walk)), *args),
    "svi": lambda *args: optimize(kalman(walk), *args),
    "gibbs": lambda *args: sample_with(ssm.infer.BlockedGibbs(walk), *args),
    "pmmh": lambda *args: sample_with(ssm.infer.ParticleMCMC(walk), *args),
    "em": lambda *args: ssm.infer.EM(walk).run(KEY, 3, *args, progress_bar=False).params,
    "vbem": lambda *args: ssm.infer.VBEM(walk).run(KEY, 3, *args, progress_bar=False).params,
}


@slow
@pytest.mark.parametrize("engine", ENGINES)
def test_an_engine_warns_only_where_it_must(engine):
    assert not warnings_of(lambda: ENGINES[engine](walked(), 0.0))
    assert 1 <= len(warnings_of(lambda: ENGINES[engine](1e7 + walked(), 1e7))) <= 5


def test_float64_gains_no_callback_and_no_cast():
    with jax.enable_x64(True):
        text = str(jax.make_jaxpr(jax.grad(density(quarters())))(LOG_VARIANCES))
    assert "callback" not in text
    assert "in_float64" not in text
