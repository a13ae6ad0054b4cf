"""What `ssm_ppl.compat` assumes of JAX, NumPyro and ArviZ. A new release of one may break it."""

import gc

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import xarray as xr
from numpyro import handlers
from numpyro.contrib.control_flow import scan
from numpyro.infer import MCMC, NUTS, Gibbs
from scipy.special import logsumexp

from ssm_ppl.compat import arviz as of_arviz
from ssm_ppl.compat import jax as of_jax
from ssm_ppl.compat import numpyro as of_numpyro
from ssm_ppl.compat import provenance
from ssm_ppl.compat.arviz import summary
from ssm_ppl.infer.ffbs import FFBSState

KEY = jax.random.key(0)


def identity(function):
    return of_jax.identify(jax.make_jaxpr(function)(np.ones(3)))


def test_tracers_are_not_concrete_but_known_numbers_are():
    def function(x):
        with of_jax.known_numbers():
            assert of_jax.is_concrete(jnp.exp(jnp.ones(2)))
        assert not of_jax.is_concrete(x)

    jax.jit(function)(1.0)


def test_a_program_runs_from_its_own_copy_of_its_constants():
    offset = np.ones(500)
    traced = of_jax.with_own_constants(jax.make_jaxpr(lambda x: x + offset)(offset))
    offset += 1
    assert (of_jax.as_function(traced.jaxpr, traced.consts)(offset)[0] == 3).all()


def test_jax_keeps_an_array_in_float32_only_while_a_trace_holds_it():
    array = np.ones(3)
    with jax.enable_x64(False):
        traced = jax.make_jaxpr(lambda x: x * array)(1.0)
    with jax.enable_x64(True):  # as JAX's own conversion shows, for as long as it has this fault
        assert of_jax.has_stale_precision(array) == (jnp.asarray(array).dtype == np.float32)
    del traced
    jax.clear_caches()
    gc.collect()
    assert not of_jax.has_stale_precision(array)


def test_folding_leaves_only_what_depends_on_the_inputs():
    functions = (lambda x: x * jnp.sqrt(jnp.full(3, 4.0)), lambda x: x * np.full(3, 2.0))
    traces = [jax.make_jaxpr(function)(np.ones(3)) for function in functions]
    assert len({of_jax.identify(x).digest for x in traces}) == 2
    assert len({of_jax.identify(of_jax.fold_constants(x)).digest for x in traces}) == 1


VARIANTS = {
    "number": lambda k: lambda x: x + (1 + k * 1e-15),
    "operation": lambda k: (jnp.sin, jnp.cos)[k],
    "wiring": lambda k: lambda x: (x - x**2, x**2 - x)[k],
    "exponent": lambda k: lambda x: x ** (2 + k),
    "type": lambda k: lambda x: x.astype((jnp.int32, jnp.int64)[k]),
    "loop": lambda k: lambda x: jax.lax.fori_loop(0, 2 + k, lambda _, x: x * x, x),
    "condition": lambda k: lambda x: jax.lax.while_loop(lambda x: x[0] < k, jnp.exp, x),
    "branch": lambda k: lambda x: jax.lax.cond(x[0] > 0, lambda: x, lambda: x + k),
    "checkpoint": lambda k: jax.checkpoint(lambda x: x + k),
    "custom rule": lambda k: lambda x: jax.nn.relu(x + k) + jax.nn.softplus(x),
    "solve": lambda k: lambda x: jnp.linalg.solve((1.0 + k) * np.eye(3), x),
    "index mode": lambda k: lambda x: x.at[x.astype(int)].get(mode=("clip", "fill")[k]),
    "key": lambda k: lambda x, key=jax.random.key(k): jax.random.normal(key, x.shape),  # noqa: B008
}


@pytest.mark.parametrize("make", VARIANTS.values(), ids=VARIANTS)
def test_an_identity_repeats_and_tells_programs_apart(make):
    assert identity(make(0)) == identity(make(0)) != identity(make(1))


def test_rules_of_differentiation_ride_along_with_the_program_that_is_compiled():
    def doubling(k):
        function = jax.custom_vjp(lambda x: 2 * x)
        function.defvjp(lambda x: (2 * x, None), lambda _, slope: (k * slope,))
        return function

    assert identity(doubling(2)) == identity(doubling(3))
    gradients = [identity(jax.grad(lambda x, k=k: doubling(k)(x).sum())) for k in (2, 3)]
    assert gradients[0] != gradients[1]


def watched(model, look):
    """What `look` says of each site as it passes."""
    seen = {}

    def record(site):
        seen[site["name"]] = look(site)

    trace = handlers.trace(handlers.substitute(handlers.seed(model, 0), substitute_fn=record))
    return trace.get_trace(), seen


def test_the_stack_of_handlers():
    message = {"type": "deterministic", "name": "x", "value": 3.0, "cond_indep_stack": []}
    with handlers.trace() as outside, handlers.scope(prefix="a"), handlers.scope(prefix="b"):
        assert [x.prefix for x in of_numpyro.active_handlers(handlers.scope)] == ["b", "a"]
        assert of_numpyro.send(dict(message)) == 3
        with of_numpyro.own_handlers():
            numpyro.deterministic("unseen", 1.0)
    assert list(outside) == ["a/b/x"]


def test_masks_and_validation():
    mask = np.array([True, False])
    np.testing.assert_array_equal(of_numpyro.mask_of(dist.Normal(np.zeros(2)).mask(mask)), mask)
    with of_numpyro.without_validation():
        dist.Normal(0, -1.0)
    with pytest.raises(ValueError, match="invalid"):
        dist.Normal(0, -1.0)


def test_the_kinds_of_observed_site():
    def model():
        numpyro.factor("factor", 0.0)
        numpyro.sample("data", dist.Normal(), obs=np.ones(()))
        with handlers.condition(data={"a/fixed": np.ones(())}), handlers.scope(prefix="a"):
            numpyro.sample("fixed", dist.Normal())

    kinds = watched(model, lambda x: (of_numpyro.is_factor(x), of_numpyro.is_conditioned(x)))[1]
    assert kinds == {"factor": (True, False), "data": (False, False), "a/fixed": (False, True)}


def test_a_scan_tells_its_step_and_then_sends_its_sites_on():
    def model():
        numpyro.sample("outer", dist.Normal())
        scan(lambda *_: (None, numpyro.sample("inner", dist.Normal())), None, None, 3)

    trace, in_a_step = watched(model, lambda site: of_numpyro.scan_step(site) is not None)
    assert in_a_step == {"outer": False, "inner": True}
    assert {name: of_numpyro.left_control_flow(x) for name, x in trace.items()} == in_a_step


def test_declared_values_and_plates():
    def params():
        return numpyro.param("a", 1.0), numpyro.param("b", lambda key: 2.0), numpyro.param("c")

    assert watched(params, of_numpyro.declared_value)[1] == {"a": 1, "b": 2, "c": None}

    def whole(site):
        assert of_numpyro.take_whole_plate(site) == (5, True)
        return jnp.arange(5)

    with handlers.substitute(substitute_fn=whole):
        assert numpyro.plate("n", 5, 2).subsample_size == 5


def test_sources_follow_each_output_through_a_jitted_call():
    jaxpr = jax.make_jaxpr(jax.jit(lambda a, b: (2 * a, a + b)))(1.0, 1.0).jaxpr
    found = of_numpyro.sources_of_outputs(jaxpr, [frozenset("a"), frozenset("b")])
    assert found == [{"a"}, {"a", "b"}]


def test_nuts_takes_the_given_energy_and_needs_no_key_for_its_adaptation():
    def potential(x):
        return (x**2).sum() / 2

    state, advance = of_numpyro.nuts(potential, (jnp.ones(1), jnp.array(0.5), jnp.ones(1)), 5, KEY)
    state = state._replace(adapt_state=state.adapt_state._replace(rng_key=None))
    moved = jax.jit(advance)(state)
    np.testing.assert_allclose(moved.potential_energy, potential(moved.z))


class Counter(of_numpyro.Kernel):
    def __init__(self):
        self.starts, self.others = 0, None

    def init(self, rng_key, num_warmup, init_params, model_args, model_kwargs):
        assert of_numpyro.is_one_chain(rng_key)
        self.mark_initialized()
        self.starts += 1
        return FFBSState({"a": jnp.zeros(())}, rng_key)

    def sample(self, state, model_args, model_kwargs):
        self.others = of_numpyro.split_gibbs_sites(model_kwargs)
        return state._replace(z={"a": state.z["a"] + 1})

    def refresh(self, state, model_args, model_kwargs):
        return state

    def wrap_model(self, wrapper):
        return self


def test_a_chain_goes_on_after_its_warm_up_without_a_new_start():
    mcmc = MCMC(kernel := Counter(), num_warmup=2, num_samples=1, progress_bar=False)
    mcmc.warmup(KEY)
    mcmc.run(KEY)
    assert (kernel.starts, mcmc.get_samples()["a"]) == (1, 3)
    assert not of_numpyro.is_one_chain(jax.random.split(KEY))


def test_gibbs_passes_the_other_blocks_among_the_arguments():
    def model(spread):
        numpyro.sample("b", dist.Normal(numpyro.sample("a", dist.Normal()), spread))

    kernel = Gibbs([(counter := Counter(), ["a"]), (NUTS(model), None)])
    jax.eval_shape(
        lambda state: kernel.sample(state, (), {"spread": 1.0}),
        kernel.init(KEY, 0, None, (), {"spread": 1.0}),
    )
    assert (list(counter.others[0]), counter.others[1]) == (["b"], {"spread": 1.0})


def test_arviz_summarises_its_own_container():
    draws = xr.Dataset({"x": (("chain", "draw"), np.random.default_rng(0).normal(size=(2, 50)))})
    assert of_arviz.container({"posterior": draws}).posterior["x"].shape == (2, 50)
    table = of_arviz.summary(draws, with_diagnostics=True)
    assert table.loc["x", "mean"] == pytest.approx(draws["x"].mean().item(), abs=1e-12)
    assert "r_hat" in table


def test_pareto_smoothing_takes_log_weights():
    log_weights = np.random.default_rng(0).normal(size=2000) / 2
    smoothed, k = of_arviz.pareto_smooth(log_weights)
    np.testing.assert_allclose(
        np.median(smoothed - log_weights), -logsumexp(log_weights), atol=0.01
    )
    assert k < 0.5 < 0.7 < of_arviz.pareto_smooth(8 * log_weights)[1]


@pytest.mark.parametrize(
    "log_weights", [np.arange(2.0), np.arange(12) / 9, np.repeat([0.0, 1.0], 500)]
)
def test_a_tail_that_cannot_be_fitted_is_not_reliable(log_weights):
    smoothed, k = of_arviz.pareto_smooth(log_weights)
    assert k == np.inf
    np.testing.assert_allclose(smoothed, log_weights - logsumexp(log_weights))


def test_a_summary_keeps_each_value_with_its_label():
    """A vector along the matrix's second axis comes first."""
    matrix = np.broadcast_to(np.arange(6.0).reshape(2, 3), (1, 8, 2, 3))
    variables = {
        "a": (("chain", "draw", "state"), np.zeros((1, 8, 3))),
        "b": (("chain", "draw", "channel", "state"), matrix),
    }
    draws = xr.Dataset(variables, {"state": [0, 1, 2], "channel": ["x", "y"]})
    for options in {}, {"var_names": ["a", "b"], "coords": {"state": [0, 1]}}:
        means = summary(draws, False, **options)["mean"]
        assert means[["b[x, 1]", "b[y, 0]", "b[y, 1]"]].tolist() == [1, 3, 4]


@pytest.mark.parametrize("momentum", [[1e160, 2e160], [2e160, 1e160]])
def test_nuts_never_moves_to_a_point_whose_kinetic_energy_overflows(momentum):
    """Beyond a wall, the slope is so steep that one step gives that momentum."""

    def potential(x):
        return jnp.where((x != 0).any(), 1e4 + (x - jax.lax.stop_gradient(x)) @ slope, 0.0)

    slope, zeros = 2 * jnp.array(momentum), jnp.zeros(2)
    mass = {"dense_mass": True, "inverse_mass_matrix": jnp.array([[1, -0.9], [-0.9, 1.0]])}
    state, advance = of_numpyro.nuts(potential, (zeros, 0.0, zeros), 0, jax.random.key(0), **mass)
    state = jax.jit(advance)(state)
    assert state.diverging
    np.testing.assert_array_equal(state.z, 0)


def test_the_settings_of_a_trace_are_known():
    before = provenance.trace_settings()
    with jax.default_matmul_precision("highest"):
        assert provenance.trace_settings() != before
    assert provenance.trace_settings() == before


def test_a_rule_of_differentiation_says_where_it_is_from():
    own = jax.custom_jvp(lambda x: x)
    own.defjvp(lambda primals, tangents: (primals[0], tangents[0]))
    assert provenance.has_foreign_rules(jax.make_jaxpr(jax.jit(own))(1.0))
    assert not provenance.has_foreign_rules(jax.make_jaxpr(jax.nn.relu)(1.0))


def test_every_distribution_that_is_made_is_seen():
    with provenance.distributions_made() as classes:
        dist.HalfNormal()
    dist.Beta(1.0, 1.0)
    assert classes == {dist.HalfNormal, dist.Normal}
