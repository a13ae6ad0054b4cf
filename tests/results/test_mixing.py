"""The checks on a sampler's draws, and the thinning that Gibbs chooses to pass them."""

import tracemalloc
from dataclasses import replace

import arviz as az
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import xarray as xr
from scipy.signal import lfilter

import ssm_ppl as ssm
from ssm_ppl.analysis.draws import Draws
from ssm_ppl.methods.draw_checks import (
    identified,
    largest_rhat,
    least_effective_size,
    least_tail_size,
    measure_mixing,
    mixing_problem,
)
from ssm_ppl.program.binding import bind
from tests.infer.models import factor_data

slow = pytest.mark.slow


def autoregressive(memory, shape=(4, 1000, 3)):
    noise = np.random.default_rng(0).normal(size=shape)
    return np.stack([lfilter([1], [1, -x], noise[..., i]) for i, x in enumerate(memory)], -1)


def test_the_figures_are_those_of_arviz():
    draws = autoregressive([0.2, 0.9, 0.5])
    labelled = xr.Dataset({"x": (("chain", "draw", "entry"), draws)})
    size, rhat = least_effective_size({"x": draws}), largest_rhat({"x": draws})
    assert size.place == rhat.place == (1,)
    np.testing.assert_allclose(size.figure, az.ess(labelled)["x"].min(), rtol=0.02)
    np.testing.assert_allclose(rhat.figure, az.rhat(labelled)["x"].max(), rtol=1e-9)
    in_tails = az.ess(labelled, method="tail", prob=(0.05, 0.95))["x"].min()
    np.testing.assert_allclose(least_tail_size({"x": draws}).figure, in_tails, rtol=0.02)


def test_a_large_site_is_checked_to_its_last_entry_in_little_memory():
    draws = np.random.default_rng(0).normal(size=(4, 500, 100, 20))
    draws[:, :, ::7, 3] = 1.0
    draws[:, :, -1, -1] = sticky = autoregressive([0.95], (4, 500, 1))[..., 0]
    tracemalloc.start()
    try:
        found, peak = measure_mixing({"x": draws}), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 2 * draws.nbytes
    for entry, alone in zip(found, measure_mixing({"x": sticky}), strict=True):
        assert entry.place == (99, 19)
        np.testing.assert_allclose(entry.figure, alone.figure, rtol=1e-9)


def test_few_effective_draws_fail_where_rhat_passes():
    draws = {"x": autoregressive([0.0], (2, 30, 1))}
    assert largest_rhat(draws).figure < 1.05
    assert "the effective size is" in mixing_problem(measure_mixing(draws), False)
    assert (
        mixing_problem(measure_mixing({"x": autoregressive([0.5, -0.9], (4, 500, 2))}), False)
        is None
    )


def test_a_run_of_the_default_length_needs_400_effective_draws_and_a_short_one_fewer():
    def problem(memory, length):
        draws = {"x": autoregressive([memory], (4, length, 1))}
        assert 100 < least_effective_size(draws).figure < 400
        return mixing_problem(measure_mixing(draws), False)

    assert "under 400" in problem(0.9, 1000)
    assert problem(0.5, 250) is None


def test_a_chain_that_sticks_in_a_tail_fails_where_the_bulk_passes():
    draws = autoregressive([0.0], (4, 1000, 1))
    draws[:, 100:130] = draws[:, 600:630] = 3 + draws[:, :30] / 10
    assert least_effective_size({"x": draws}).figure > 400
    assert "tail effective size" in mixing_problem(measure_mixing({"x": draws}), False)


def test_a_deterministic_site_is_checked_too():
    def model(y):
        a, b = numpyro.sample("pair", dist.Normal(np.zeros(2)).to_event())
        numpyro.deterministic("gap", a - b)
        numpyro.sample(
            "z", ssm.LinearDynamics(np.eye(1), noise_var=1.0, initial_cov=np.eye(1), num_steps=3)
        )

    common, gap = np.moveaxis(autoregressive([0.0, 0.99], (4, 200, 2)), -1, 0)
    draws = Draws({"pair": np.stack([common, common + gap / 1e3], -1)}, (4, 200))
    assert mixing_problem(measure_mixing(draws.values), False) is None
    checked = identified(bind(model, (None,), {}, "nuts"), draws, {})
    assert 'for "gap"' in mixing_problem(measure_mixing(checked), False)


@slow
def test_gibbs_thins_as_much_as_it_needs_and_says_how_much():
    def fit(**options):
        model, flow = ssm.zoo.local_level(), ssm.datasets.nile()
        return ssm.fit(model, flow, method="gibbs", progress=False, **options)

    chosen = fit()
    thinning = chosen.idata.sample_stats.attrs["thinning"]
    assert 1 < thinning < 30
    assert f"thinned by {thinning}" in repr(chosen)
    assert chosen.posterior["obs_noise_var"].shape == (4, 1000, 1)
    assert 400 < chosen.summary()["ess_bulk"].min() < 2000
    assert fit().posterior.equals(chosen.posterior)
    assert fit(thinning=7).idata.sample_stats.attrs["thinning"] == 7


@slow
def test_gibbs_goes_on_if_the_warm_up_chose_too_little_thinning(monkeypatch):
    steps, noise = np.random.default_rng(0).normal(size=(2, 200))
    y = (0.05 * steps.cumsum() + noise)[:, None]

    def fit(**options):
        return ssm.fit(ssm.zoo.lds(1), y, method="gibbs", progress=False, **options)

    monkeypatch.setattr("ssm_ppl.methods.samplers.choose_thinning", lambda *_: 1)
    assert fit().converged
    for options in ({"thinning": 1}, {"num_warmup": 99}):
        with pytest.warns(ssm.FitWarning, match="The chains"):
            assert fit(**options).record.outcome.thinning == 1


@slow
@pytest.mark.filterwarnings("ignore:The chains")
def test_draws_that_cannot_be_aligned_still_get_a_thinning(monkeypatch):
    def refuse(*_):
        raise ValueError("The state's covariance is singular")

    monkeypatch.setattr("ssm_ppl.methods.thinning.find_basis", refuse)
    options = {"num_warmup": 100, "num_samples": 20, "num_chains": 1, "align": False}
    y = factor_data(0, 1, 20, 2)[0]
    fit = ssm.fit(ssm.zoo.lds(1), y, method="gibbs", progress=False, **options)
    assert fit.posterior.sizes["draw"] == 20


@slow
def test_factors_that_are_off_are_not_checked_but_a_stuck_active_one_is():
    y = factor_data(0, 3, 200, 20)[0]
    fit = ssm.fit(ssm.zoo.dynamic_factor(6), y, method="gibbs", progress=False)
    assert fit.converged
    assert fit.factors()["active"].sum() == 3
    shown = {name: x.copy() for name, x in fit.record.shown.values.items()}
    shown["loadings"][0, :, :10, 2] *= -1
    outcome = replace(fit.record.outcome, draws=Draws(shown, fit.record.draws.shape))
    assert not ssm.Fit(replace(fit.raw.record, outcome=outcome)).align().converged
