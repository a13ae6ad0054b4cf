"""Regimes that run from left to right, whose order a start must find out."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import ssm_ppl as ssm
from ssm_ppl.analysis.draws import Draws
from ssm_ppl.infer.starts.first import at_start
from ssm_ppl.infer.starts.regime_order import in_likeliest_order
from ssm_ppl.infer.starts.segments import clustered, stages
from ssm_ppl.methods.mode_search import Peak, search_modes
from ssm_ppl.methods.outcome import Outcome
from ssm_ppl.methods.request import Request
from ssm_ppl.program.binding import bind

slow = pytest.mark.slow
MEANS, POOR_MEANS = np.array([2.0, -2.0, 5.0]), np.array([0.2, 4.9, 3.5])


def staged_data(means, seed=0, sd=1.0):
    """Six sequences, padded to one length, and their stages."""
    rng, shape = np.random.default_rng(seed), (6, 11 * len(means))
    y, labels = np.full((*shape, 1), np.nan), np.zeros(shape, int)
    for row in range(6):
        own = np.repeat(np.arange(len(means)), rng.integers(5, 12, len(means)))
        y[row, : len(own), 0], labels[row, : len(own)] = rng.normal(means[own], sd), own
    return y, labels


def left_to_right(staying, num_steps):
    moves = jnp.diag(jnp.append(staying, 1.0)) + jnp.diag(1 - staying, 1)
    return ssm.MarkovRegimes(moves, num_steps=num_steps, initial_probs=np.eye(len(moves))[0])


def staged_model(count, start=None):
    def model(y):
        staying = numpyro.sample("staying", dist.Beta(np.ones(count - 1), 1.0).to_event())
        prior = dist.Normal(np.zeros(count), 5.0).to_event()
        means = numpyro.sample("means", prior, infer={"start": start})
        sd = numpyro.sample("sd", dist.HalfNormal(2.0))
        with numpyro.plate("trials", len(y)):
            s = numpyro.sample("s", left_to_right(staying, y.shape[1]))
            numpyro.sample("y", ssm.RegimeEmission(s, dist.Normal(means, sd)), obs=y)

    return model


Y, LABELS = staged_data(MEANS)
# Its first start leads to a mode in which one regime covers two stages.
SEEN, MODEL = ~np.isnan(Y[..., 0]), staged_model(3, POOR_MEANS)
STAGE_MEANS = [Y[SEEN & (j == LABELS)].mean() for j in range(3)]


def search(model, y, **options):
    program = at_start(bind(model, (y,), {}, "nuts"))
    return search_modes(program, Request(model, "nuts", {}, **options), 6000)


def test_clusters_take_the_order_of_the_chain_and_not_that_of_their_means():
    chain = left_to_right(np.full(2, 0.5), Y.shape[1])
    found = in_likeliest_order(clustered(Y, 3, 1, False, np.random.default_rng(0)), SEEN, chain)
    assert np.mean(found[SEEN] == LABELS[SEEN]) > 0.9


def test_stages_divide_the_steps_that_are_seen():
    seen = np.array([[1, 1, 1, 1, 1, 1], [1, 0, 1, 1, 0, 0]], bool)
    assert stages(seen, 3)[seen].tolist() == [0, 0, 1, 1, 2, 2, 0, 1, 2]


def test_a_spike_is_no_gain_over_a_lower_mode_with_more_mass():
    assert Peak({}, 20.0, -5.0, True).gain_over(Peak({}, 0.0, 0.0, True)) < 0


@slow
def test_draws_start_in_the_highest_mode_and_fail_in_a_poor_one():
    def draws_at(*means):
        values = {"means": np.array(means)[:, None], "sd": np.full((2, 1), 2.0)}
        return Outcome(Draws(values | {"staying": np.full((2, 1, 2), 0.9)}, (2, 1)))

    found = search(MODEL, Y)
    np.testing.assert_allclose(found.start.trace.values()["means"], STAGE_MEANS, atol=0.15)
    assert "poor mode" in found.checked(draws_at(POOR_MEANS, POOR_MEANS)).problems[0]
    assert not found.checked(draws_at(MEANS, MEANS)).problems


@slow
@pytest.mark.parametrize("means", [[0, 4, 0, 4, 0], [5, 2, -4, 8, -1], [-3, 6, 3, -3, 0]])
def test_five_stages_are_found_even_if_some_are_alike(means):
    found = search(staged_model(5), staged_data(np.array(means, float))[0])
    np.testing.assert_allclose(found.start.trace.values()["means"], means, atol=0.5)


@slow
@pytest.mark.parametrize("method", ["nuts", "gibbs", "svi", "map", "em"])
def test_each_method_finds_the_stages(method):
    fit = ssm.fit(MODEL, Y, method=method, progress=False)
    np.testing.assert_allclose(fit.params["means"], STAGE_MEANS, atol=0.15)


@slow
@pytest.mark.filterwarnings("ignore:The (chains|regimes)", "ignore:.* diverged")
@pytest.mark.parametrize("method", ["nuts", "gibbs"])
def test_chains_that_are_started_in_a_poor_mode_say_so(method):
    init = {"means": POOR_MEANS, "sd": 2.0, "staying": np.full(2, 0.95)}
    with pytest.warns(ssm.FitWarning, match="poor mode"):
        fit = ssm.fit(MODEL, Y, method=method, init=init, num_samples=100, progress=False)
    assert not fit.converged


def switching_model(y):
    means = numpyro.sample("means", dist.Normal(np.zeros((3, 1)), 5.0).to_event())
    with numpyro.plate("trials", len(y)):
        s = numpyro.sample("s", left_to_right(np.full(2, 0.87), y.shape[1]))
        start = {"initial_cov": 0.1 * np.eye(1), "num_steps": y.shape[1]}
        z = numpyro.sample("z", ssm.LinearDynamics(0.5 * np.eye(1), noise_var=0.1, **start))
        emission = ssm.GaussianEmission(z, np.eye(1), bias=ssm.by_regime(s, means), noise_var=1)
        numpyro.sample("y", emission, obs=y)


@slow
def test_a_switching_path_starts_in_the_order_of_its_chain():
    start = at_start(bind(switching_model, (Y,), {}, "nuts")).trace.values()["means"]
    assert np.argsort(start[:, 0]).tolist() == [1, 0, 2]
    fit = ssm.fit(switching_model, Y, method="gibbs", progress=False)
    np.testing.assert_allclose(fit.params["means"][:, 0], STAGE_MEANS, atol=0.3)
