"""Compiled code never serves another model, and a fit never mixes its draws with one."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC, NUTS, Gibbs

import ssm_ppl as ssm
from ssm_ppl.compat.jax import forget_traces
from ssm_ppl.program.binding import bind
from ssm_ppl.program.staging import stage
from tests.helpers import CompilationCounter, log_joint
from tests.program import walk
from tests.program.walk import emit, fit, positive, walk_data

slow = pytest.mark.slow
Y, LONG, KEY = walk_data(20), walk_data(200), jax.random.key(0)
CHANGED = "has changed since"


def in_a_loop(offset):
    return lambda x: jax.lax.scan(lambda total, _: (total + offset, None), x, length=1)[0]


def behind_a_rule(offset):
    add = jax.custom_jvp(lambda x: x + offset)
    add.defjvp(lambda primals, tangents: (add(*primals), tangents[0]))
    return add


def on_the_host(offset):
    return lambda x: jax.pure_callback(
        lambda x: x + offset, jax.ShapeDtypeStruct(x.shape, float), x
    )


@pytest.mark.parametrize("size", [1, 128, 129, 5000])
@pytest.mark.parametrize(
    "hold",
    [
        lambda offset: lambda x: x + offset,
        lambda offset: lambda x: x + jnp.asarray(offset),
        lambda offset: jax.jit(lambda x: x + offset),
        in_a_loop,
        behind_a_rule,
        on_the_host,
    ],
)
def test_a_constant_counts_wherever_it_is_held(hold, size):
    x, first = np.zeros(size), np.ones(size)
    second = np.where(np.arange(size) == size // 2, 1 + 1e-15, 1)
    for offset in (first, second):
        np.testing.assert_array_equal(stage(hold(offset), x)(x), offset)
    first[size // 2] = 7  # the code that was compiled for ones must not follow this
    np.testing.assert_array_equal(stage(hold(np.ones(size)), x)(x), 1)


def test_the_same_program_compiles_once_whoever_wrote_it():
    x = np.zeros(300)
    stage(lambda x: jnp.sin(x) + np.arange(300.0), x)(x)
    with CompilationCounter() as compiled:
        found = stage(lambda y: jnp.sin(y) + np.arange(300.0), x)(x + 1)
    assert compiled.count == 0
    np.testing.assert_allclose(found, np.sin(1) + np.arange(300))
    assert stage(lambda x: 1 / (x * -0.0), 1.0)(1.0) < 0 < stage(lambda x: 1 / (x * 0.0), 1.0)(1.0)
    with pytest.raises(ValueError, match="set up for an array"):
        stage(jnp.sin, x)(x[:1])


@slow
@pytest.mark.parametrize("method", ["map", "em"])
def test_models_from_one_factory_get_their_own_answers(method):
    def offset_by(offset):
        return lambda y: emit(y, positive("q"), 1.0, bias=ssm.per_step(offset))

    for offset in (np.zeros((200, 1)), 5 * walk_data(200, seed=1)):
        found = fit(offset_by(offset), LONG, method).params["q"]
        np.testing.assert_allclose(found, walk.best_q(LONG - offset, 1.0), rtol=5e-3)


def test_data_that_is_read_with_numpy_is_each_fits_own():
    def model(y):
        emit(y - np.asarray(y)[0], 2.0, 1.0)

    first, second = walk_data(129), walk_data(129, seed=1)
    fitted = fit(model, first)
    for y in (first, second):
        np.testing.assert_allclose(fitted.score(y), walk.log_likelihood(y - y[0], 2, 1))


def test_a_model_that_writes_to_its_data_changes_nothing():
    def model(y):
        y -= 5
        emit(y, 2.0, 1.0)

    np.testing.assert_allclose(fit(model, Y).states()["mean"], walk.smoothed(Y - 5, 2, 1))


def test_a_fit_refuses_a_model_that_has_changed(tmp_path):
    setting, fits = {}, {}

    def model(y):
        emit(y, positive("q"), setting["r"])

    for setting["r"] in (1.0, 100.0):
        fits[setting["r"]] = fit(model, Y)
    first = fits[1.0]
    for use in (
        first.states,
        first.predict,
        first.sample_prior_predictive,
        lambda: first.score(Y),
        lambda: first.forecast(2),
        lambda: first.idata,
        lambda: first.save(tmp_path / "fit.nc"),
    ):
        with pytest.raises(ValueError, match=f'{CHANGED}.*site "y"'):
            use()
    assert first.summary()["mean"]["q"] == pytest.approx(walk.best_q(Y, 1.0), rel=1e-4)
    assert "converged" in repr(first)
    setting["r"] = 1.0
    for again in (first, fit(model, Y)):
        np.testing.assert_allclose(again.states()["mean"], walk.smoothed(Y, again.params["q"], 1))


@pytest.mark.parametrize(
    "model",
    [
        lambda y, x: emit(y, 1.0, 1.0, bias=ssm.per_step(x)),
        lambda y, x: emit(y - x, 1.0, 1.0),
        lambda y, x: emit(y, 1 + x[7, 0, ...] * jnp.ones(1), 1.0),
        lambda y, x: emit(jax.jit(lambda y: y - x)(y), 1.0, 1.0),
        lambda y, x: emit(y, numpyro.sample("q", dist.Gamma(2 + x[7, 0], 1)), 1.0),
        lambda y, x: emit(
            y,
            (numpyro.sample if x[7] else numpyro.param)("q", dist.Delta(1.0) if x[7] else 1.0),
            1.0,
        ),
        lambda y, x: numpyro.deterministic("shifted", emit(y, 1.0, 1.0) + x),
        lambda y, x: numpyro.handlers.scale(emit, 1 + x[7, 0])(y, 1.0, 1.0),
        lambda y, x: emit(
            y, numpyro.param("q", 3.0, constraint=dist.constraints.greater_than(x[7, 0])), 1.0
        ),
        lambda y, x: ssm.zoo.gauss_markov(lambda z, t: z * (1 + x[7]), lambda z, t: z, 1)(y),
        lambda y, x: ssm.zoo.gauss_markov(
            lambda z, t: z, lambda z, t: z * (1 + jnp.asarray(x)[t]), 1
        )(y),
    ],
)
def test_a_change_in_place_is_seen_in_every_part_of_a_model(model):
    x = np.zeros((20, 1))
    structure = bind(lambda y: model(y, x), (Y,), {}, "fit").structure
    structure.require_unchanged()
    x[7] = 0.5
    with pytest.raises(ValueError, match=CHANGED):
        structure.require_unchanged()


@pytest.mark.parametrize("hidden", [False, True])
def test_what_a_model_caches_or_never_uses_is_no_change(hidden, monkeypatch):
    prior = dist.TruncatedNormal(1.0, 0.7, low=0.0, high=5.0)
    if hidden:  # where `settle_captured_arrays` does not look
        monkeypatch.setattr(np, "prior", prior, raising=False)
    shared = (lambda: np.prior) if hidden else (lambda: prior)

    def model(y):
        r = positive("r", np.exp(np.random.default_rng().normal()))
        jax.debug.callback(lambda _: None, r)
        emit(y, numpyro.sample("q", shared()), r)

    structure = bind(model, (Y,), {}, "fit").structure
    cached = set(vars(prior))
    with jax.enable_x64(hidden):
        prior.log_prob(1.0)
    assert (set(vars(prior)) > cached) == hidden
    structure.require_unchanged()


RATE = 1.0


def add_rate(*arguments):
    return arguments[-1] + RATE


def step_by_rate(total, _):
    return total + RATE, None


def is_below_rate(total):
    return total < RATE


def add_one(total):
    return total + 1


class Helpers:
    jitted = staticmethod(jax.jit(lambda x: x + RATE))


JITTED, PARTIAL = jax.jit(add_rate), partial(add_rate, None)
REMEMBERED = {
    "fori_loop": lambda: jax.lax.fori_loop(0, 1, add_rate, 0.0),
    "scan": lambda: jax.lax.scan(step_by_rate, 0.0, length=1)[0],
    "while_loop": lambda: jax.lax.while_loop(is_below_rate, add_one, 0.0),
    "cond": lambda: jax.lax.cond(True, add_rate, add_one, 0.0),
    "switch": lambda: jax.lax.switch(1, [add_one, PARTIAL], 0.0),
    "checkpoint": lambda: jax.checkpoint(add_rate)(0.0),
    "jitted": lambda: JITTED(0.0),
    "jitted in place": lambda: jax.jit(add_rate)(0.0),
    "in a class": lambda: Helpers.jitted(0.0),
    "in a module": lambda: jax.lax.fori_loop(0, 1, walk.body, 0.0),
}


@pytest.mark.parametrize("kind", REMEMBERED)
def test_a_function_that_jax_has_traced_reads_its_globals_again(kind, monkeypatch):
    monkeypatch.setattr(walk, "body", add_rate, raising=False)
    rate = REMEMBERED[kind]

    def model(y):
        emit(y, rate(), 1.0)

    first = bind(model, (Y,), {}, "fit")
    first.structure.require_unchanged()
    monkeypatch.setitem(globals(), "RATE", 3.0)
    second = bind(model, (Y,), {}, "fit")
    noise = second.compile(lambda x: x.run({}).paths["z"].dynamics.raw("noise_var"))()
    assert noise == second.trace.paths["z"].dynamics.raw("noise_var") == 3
    with pytest.raises(ValueError, match=CHANGED):
        first.structure.require_unchanged()


def test_traces_are_forgotten_though_one_of_the_caches_refuses(monkeypatch):
    class Refusing:
        def evict_weakref(self, function):
            raise TypeError("cannot compare")

    cleared, refusing = [], Refusing()
    jax.jit(add_rate)(0.0)
    monkeypatch.setattr("jax._src.util._caches", {refusing: "test"})
    monkeypatch.setattr(jax, "clear_caches", lambda: cleared.append(True))
    forget_traces([add_rate])
    assert cleared


def test_two_fits_with_one_loop_body_have_their_own_likelihoods(monkeypatch):
    def model(y):
        emit(y, jax.lax.fori_loop(0, 2, add_rate, 0.0), 1.0)

    for rate in (1.0, 30.0):
        monkeypatch.setitem(globals(), "RATE", rate)
        np.testing.assert_allclose(fit(model, Y).objective, walk.log_likelihood(Y, 2 * rate, 1))


def test_a_model_that_differs_in_each_run_is_refused():
    rng = np.random.default_rng(0)
    with pytest.raises(ValueError, match="NumPy's random numbers"):
        fit(lambda y: emit(y + rng.normal(), positive("q"), 1.0), Y)


def draws_of(mcmc, y):
    mcmc.run(KEY, y)
    return jax.device_get(mcmc.get_samples())


def runner(kernel, **options):
    return MCMC(kernel, num_warmup=10, num_samples=10, progress_bar=False, **options)


def assert_same(left, right):
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-6), left, right)


def scaled_walk(spread_of):
    def model(y):
        spread = ssm.priors.from_data("spread", lambda: spread_of(y))
        q = numpyro.sample("q", dist.InverseGamma(20, 20 * spread))
        numpyro.deterministic("share", q / spread)
        emit(y, q, 1.0)

    return model


@pytest.mark.parametrize(
    ("kernel", "model"),
    [
        (ssm.infer.BlockedGibbs, ssm.zoo.local_level()),
        (ssm.infer.BlockedGibbs, scaled_walk(np.nanvar)),
        (ssm.infer.ParticleMCMC, scaled_walk(jnp.nanvar)),
    ],
)
@slow
def test_an_mcmc_object_forgets_its_first_data(kernel, model):
    used, fresh = (runner(kernel(model), jit_model_args=True) for _ in range(2))
    draws_of(used, 1000 * Y)
    assert_same(draws_of(used, Y), draws_of(fresh, Y))


@slow
def test_an_mcmc_object_compiles_once_for_data_of_one_shape(monkeypatch):
    # Without a progress bar, NumPyro compiles its loop in every run, whatever the kernel.
    # Either of these variables makes it hide the bar.
    for name in ("CI", "PYTEST_XDIST_WORKER"):
        monkeypatch.delenv(name, raising=False)
    kernel = ssm.infer.BlockedGibbs(ssm.zoo.local_level())
    mcmc = MCMC(kernel, num_warmup=10, num_samples=10, jit_model_args=True)
    draws_of(mcmc, 1000 * Y)
    with CompilationCounter() as compiled:
        draws_of(mcmc, Y)
    assert compiled.count == 0


@slow
@pytest.mark.parametrize("jit_model_args", [False, True])
@pytest.mark.parametrize(
    "kernel",
    [
        ssm.infer.BlockedGibbs,
        ssm.infer.ParticleMCMC,
        lambda model: Gibbs([(ssm.infer.FFBS(model), ["z"]), (NUTS(model), None)]),
    ],
)
def test_an_mcmc_object_follows_a_changed_model(kernel, jit_model_args):
    setting = {"r": 1.0}

    def model(y):
        emit(y, numpyro.sample("q", dist.InverseGamma(2, 2)), setting["r"])

    used, fresh = (runner(kernel(model), jit_model_args=jit_model_args) for _ in range(2))
    draws_of(used, Y)
    setting["r"] = 100.0
    assert_same(draws_of(used, Y), draws_of(fresh, Y))


@slow
def test_em_takes_the_data_of_each_update():
    model, y = scaled_walk(jnp.nanvar), Y.copy()
    engine = ssm.infer.EM(model)
    state = engine.init(KEY, y)
    y *= 30
    y[3] = np.nan
    for update in (engine.update, jax.jit(engine.update)):
        moved, objective = update(state, y)
        expected = log_joint(ssm.handlers.kalman(model), y, values=engine.get_params(moved))
        np.testing.assert_allclose(objective, expected)


@slow
@pytest.mark.parametrize("engine", [ssm.infer.EM, ssm.infer.VBEM])
def test_an_engine_follows_a_changed_model_from_its_next_start(engine):
    offset = np.zeros((200, 1))

    def model(y):
        emit(y, positive("q"), 1.0, bias=ssm.per_step(offset))

    engine = engine(model, tol=1e-10)
    first = engine.run(KEY, 500, LONG, progress_bar=False)
    offset += 5 * walk_data(200, seed=1)
    np.testing.assert_allclose(engine.update(first.state, LONG)[1], first.objective[-1])
    with pytest.raises(ValueError, match=CHANGED):
        engine.update(first.state, LONG + 1)
    second = engine.run(KEY, 500, LONG, progress_bar=False)
    np.testing.assert_allclose(second.params["q"], walk.best_q(LONG - offset, 1.0), rtol=1e-3)


def two_channels(y, correlation=0.0, log=False, scale=1.0):
    noise = np.array([[1, correlation], [correlation, 1]])
    with numpyro.handlers.scale(scale=scale):
        z = numpyro.sample(
            "z",
            ssm.LinearDynamics(np.eye(1), noise_var=1.0, initial_cov=np.eye(1), num_steps=len(y)),
        )
        emission = ssm.GaussianEmission(z, np.ones((2, 1)), noise_cov=noise)
        numpyro.sample("y", emission, obs=jnp.log(y) if log else y)


def test_a_file_refuses_a_model_that_differs_in_any_part(tmp_path):
    fit(two_channels, np.exp(np.hstack([Y, Y]))).save(tmp_path / "fit.nc")
    assert ssm.load(tmp_path / "fit.nc", two_channels).converged
    for change in ({"log": True}, {"correlation": 0.5}, {"scale": 0.5}):
        with pytest.raises(ValueError, match="another model"):
            ssm.load(tmp_path / "fit.nc", partial(two_channels, **change))


@slow
def test_a_file_refuses_a_function_that_differs_where_the_states_are(tmp_path):
    def capped(cap):
        fixed = {"state_noise_var": 1.0, "obs_noise_var": 1.0}
        return ssm.zoo.gauss_markov(lambda z, t: z, lambda z, t: z.clip(max=cap), 1, priors=fixed)

    fit(capped(100.0), np.linspace(0, 5, 10)).save(tmp_path / "fit.nc")
    assert ssm.load(tmp_path / "fit.nc", capped(100.0)).converged
    with pytest.raises(ValueError, match="another model"):
        ssm.load(tmp_path / "fit.nc", capped(2.0))


def test_an_array_that_float32_code_has_used_keeps_its_digits():
    offset = 3e7 + walk_data(20, seed=1)

    def model(y):
        emit(y - jnp.asarray(offset), 2.0, 1.0)

    def use_in_float32():
        with jax.enable_x64(False):
            kept.append(jax.jit(lambda x: x * offset))
            kept[-1](1.0)

    kept, expected = [], walk.log_likelihood(Y, 2.0, 1.0)
    use_in_float32()
    found = fit(model, Y + offset)
    np.testing.assert_allclose(found.objective[-1], expected)
    use_in_float32()
    np.testing.assert_allclose(found.score(Y + offset), expected)
