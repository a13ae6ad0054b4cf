"""`update` against the exact posterior on a grid, and against a refit."""

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy.special import softmax

import ssm_ppl as ssm
from ssm_ppl import components as c
from tests.program import walk
from tests.program.walk import emit, fit, positive, walk_data

slow = pytest.mark.slow
LOG_Q = np.linspace(-5, 6, 150)


def level(y):
    emit(y, numpyro.sample("q", dist.LogNormal(0.0, 1.5)), 1.0)


def assert_exact(found, y):
    """To four Monte Carlo errors of 400 draws."""
    weights = softmax([walk.log_likelihood(y, np.exp(x), 1.0) - x**2 / 4.5 for x in LOG_Q])
    mean = weights @ LOG_Q
    sd, draws = np.sqrt(weights @ (LOG_Q - mean) ** 2), np.log(found.posterior["q"])
    assert abs(draws.mean() - mean) < 0.2 * sd
    assert abs(draws.std() / sd - 1) < 0.15
    assert found.converged
    assert found.record.model.data.first.num_steps == len(y)


@slow
def test_a_hundred_rows_in_turn_keep_the_posterior(tmp_path):
    y = walk_data(130)
    found, reweighted = fit(level, y[:30], "nuts"), 0
    for length in range(31, 131):
        found = found.update(y[:length], progress=False)
        reweighted += found.correction is not None
        if length == 60:  # a file keeps what the next update needs
            found.save(tmp_path / "fit.nc")
            loaded = ssm.load(tmp_path / "fit.nc", level)
            assert loaded.update(y[:61]).posterior.equals(found.update(y[:61]).posterior)
        if length % 25 == 5:
            assert_exact(found, y[:length])
    assert reweighted > 90


@slow
def test_a_break_is_met_by_a_refit_and_a_revision_by_weights():
    y = walk_data(48)
    y[40:] += 20 * (-1) ** np.arange(8)[:, None]
    old = fit(level, y[:40], "nuts")
    new = old.update(y, progress=False)
    assert new.correction is None
    assert_exact(new, y)
    revised = y[:40] + 3 * np.eye(40)[-2, :, None]
    new = old.update(revised)
    assert new.correction.pareto_k < 0.7
    assert_exact(new, revised)
    assert_exact(old, y[:40])


def test_an_optimum_is_sought_from_the_old_one_under_the_old_priors():
    def model(y):
        emit(y, positive("q"), ssm.priors.from_data("noise", lambda: np.nanvar(np.diff(y[:, 0]))))

    y = walk_data(30)
    old = fit(model, y[:20])
    new, noise = old.update(y, progress=False), np.var(np.diff(y[:20, 0]))
    np.testing.assert_allclose(new.params["q"], walk.best_q(y, noise), rtol=1e-3)
    assert len(old.update(y[:20], progress=False).objective) == 1
    with pytest.raises(ValueError, match="no observations"):
        old.update(np.nan * y)


def assert_alike(found, expected, names):
    for name in names:
        ours, theirs = found.posterior[name], expected.posterior[name]
        mean, sd = theirs.mean(("chain", "draw")), theirs.std(("chain", "draw"))
        assert (abs(ours.mean(("chain", "draw")) - mean) <= 0.25 * sd + 1e-9).all(), name


@slow
def test_a_corrected_fit_stays_corrected():
    counts = ssm.datasets.seatbelts()["VanKilled"][:64]
    model = ssm.zoo.structural(c.level(dist.HalfNormal(0.1)), family="poisson")
    new = fit(model, counts[:52], "nuts").update(counts, progress=False)
    assert new.record.outcome.proposal.log_density is not None
    assert_alike(new, fit(model, counts, "nuts"), ["level_sd"])


@slow
def test_states_keep_their_basis_and_their_names():
    growth = np.log(ssm.datasets.us_macro()[["realgdp", "realcons", "realinv"]]).diff().dropna()
    model = ssm.zoo.dynamic_factor(
        1, center=growth.mean().to_numpy(), scale=growth.std().to_numpy()
    )
    old = fit(model, growth[:-4], "gibbs").name_states(["cycle"])
    new = old.update(growth, progress=False)
    assert list(new.states().indexes["state"]) == ["cycle"]
    assert (np.sign(new.loadings()) == np.sign(old.loadings())).all()
    assert_alike(
        new, fit(model, growth, "gibbs").align(reference=old), ["loadings", "obs_noise_var"]
    )


def daily(values, start="2023-11-01"):
    return pd.Series(np.ravel(values), pd.date_range(start, periods=len(values)), name="sales")


def test_the_new_rows_alone_or_other_steps_are_not_taken_for_the_data():
    y = daily(walk_data(30))
    old = fit(lambda y: emit(y, positive("q"), 1.0), y[:25])
    with pytest.raises(ValueError, match="takes all of the data"):
        old.update(y[25:])
    with pytest.warns(ssm.FitWarning, match="has 9 values where the fit's data had 25"):
        old.update(y[21:].to_numpy(), progress=False)
    for call in (old.update, lambda y: old.forecast(2, y=y)):
        with pytest.raises(ValueError, match="7 days apart, but those of the training data 1"):
            call(y.resample("W").sum())


@slow
def test_a_rolling_window_is_fitted_afresh():
    y = 100 * np.log(ssm.datasets.us_macro()[["realgdp", "cpi"]])
    model = ssm.zoo.var(2)
    found, expected = fit(model, y[:-1]).update(y[30:], progress=False), fit(model, y[30:])
    np.testing.assert_allclose(*(x.posterior["coefficients"] for x in (found, expected)))


@slow
def test_a_holiday_is_learned_once_the_data_holds_it():
    y = daily(np.random.default_rng(0).normal(size=64))
    y["2023-12-25"] += 30
    model = ssm.zoo.structural(c.level(), c.holidays("US"))
    found = fit(model, y[:50]).update(y, progress=False)
    assert abs(found.posterior["holidays_effects"].sel(event="Christmas Day").item() - 30) < 4
    # It stays learned for data that lacks it: a warning would fail the test.
    later = found.forecast(1, y=daily(np.zeros(20), "2024-12-05"))
    assert abs(later["mean"].item() - 30) < 4
