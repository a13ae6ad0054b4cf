"""A transformed model is the plain one of the transformed data, seen in the data's units."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import ssm_ppl as ssm
from ssm_ppl import components as c
from ssm_ppl.distributions.box_cox import InverseBoxCox
from ssm_ppl.program.size import has_lean_gradient
from ssm_ppl.solvers.fast_paths import separate_channels
from tests.helpers import log_joint, solve

slow, structural = pytest.mark.slow, ssm.zoo.structural
RNG = np.random.default_rng(0)
LOGS = 2 + RNG.normal(size=(48, 2)).cumsum(0) / 20 + RNG.normal(size=(48, 2)) / 10
Y = pd.DataFrame(np.exp(LOGS), pd.period_range("2001-01", periods=48, freq="M"), ["tea", "jam"])
Y.iloc[7, 0] = np.nan


def best(model, y=Y):
    return ssm.fit(model, y, method="map", num_starts=1, progress=False)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"transform": "sqrt"}, 'must be "log" or a Box–Cox power'),
        ({"transform": True}, "must be"),
        ({"transform": np.nan}, "must be"),
        ({"transform": np.log}, "must be"),
        ({"transform": "log", "family": "student_t"}, r"no mean.*np\.log"),
        ({"transform": 0, "family": "poisson"}, "link of its own"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        structural(c.level(), **options)


@pytest.mark.parametrize(
    ("transform", "value", "remedy"),
    [("log", 0, "positive values.*NaN"), (0.5, -3, "add a constant"), (-2, 1e6, "unit")],
)
def test_a_value_that_the_transform_cannot_take_is_named(transform, value, remedy):
    y = Y.copy()
    y.loc["2002-03", "jam"] = value
    with pytest.raises(ValueError, match=f"row 2002-03, column 'jam'. transform=.*{remedy}"):
        best(structural(c.level(), transform=transform), y)


@pytest.mark.parametrize("power", [0, 1e-9, 0.5, -0.5])
def test_the_density_has_the_priors_of_the_transformed_data_and_the_jacobian(power):
    y, values = Y.to_numpy(), {"level_sd": np.full(2, 0.05), "noise_sd": np.full(2, 0.1)}
    ours, plain = (ssm.handlers.kalman(structural(c.level(), transform=x)) for x in (power, None))
    expected = log_joint(plain, special.boxcox(y, power), values=values)
    expected += (power - 1) * np.nansum(np.log(y))
    assert log_joint(ours, y, values=values) == pytest.approx(float(expected), rel=1e-10)


def test_the_inverse_has_a_value_everywhere():
    x = np.array([-50.0, -2.0, 0.3, 2.0, 50.0])
    assert InverseBoxCox(0.5)(x).tolist() == pytest.approx([0, 0, 1.15**2, 4, 26**2])
    assert InverseBoxCox(-0.5, 99.0)(x).tolist() == pytest.approx([26**-2, 0.25, 0.85**-2, 99, 99])


def test_the_fast_paths_are_kept():
    model = structural(c.level(0.1), c.seasonal(12, sd=0.01), noise_sd=0.1, transform="log")

    def check(y):
        solver = solve(ssm.handlers.kalman(model), y)
        assert separate_channels(solver.whole_path) == separate_channels(solver.path) == 2
        assert has_lean_gradient(solver.whole_path, type(solver))

    jax.eval_shape(check, np.exp(LOGS))


@slow
@pytest.mark.parametrize("power", [0, 0.5, -0.5])
def test_a_forecast_is_in_the_datas_units(power):
    options = {"noise_sd": 0.1 * 7.0**power}
    parts, y = [c.level(0.05 * 7.0**power)], Y[["jam"]]
    ours = best(structural(*parts, **options, transform=power or "log"), y).forecast(6)
    plain = best(structural(*parts, **options), special.boxcox(y, power)).forecast(6)
    last = stats.norm(plain["mean"][-1, 0], plain["sd"][-1, 0])
    first, second = (
        integrate.quad(
            lambda x, k=k: special.inv_boxcox(x, power) ** k * last.pdf(x),
            *last.interval(1 - 1e-12),
        )[0]
        for k in (1, 2)
    )
    assert float(ours["mean"][-1, 0]) == pytest.approx(first, rel=1e-6)
    assert float(ours["sd"][-1, 0]) == pytest.approx((second - first**2) ** 0.5, rel=1e-4)
    assert stats.kstest(special.boxcox(ours["draws"][:, -1, 0], power), last.cdf).pvalue > 0.01


@slow
@pytest.mark.parametrize("diffuse", [False, True])
def test_a_fit_is_that_of_the_logs(diffuse, tmp_path):
    def make(transform):
        parts = c.level(), c.seasonal(12, sd=0)
        return structural(*parts, transform=transform, maximum_likelihood=diffuse)

    ours, plain = best(make("log")), best(make(None), np.log(Y))
    np.testing.assert_allclose(ours.components()["mean"], plain.components()["mean"], atol=1e-3)
    jacobian = -np.log(Y).sum().sum()
    assert ours.objective[-1] == pytest.approx(plain.objective[-1] + jacobian, abs=0.01)
    if not diffuse:
        assert ours.score(Y) == pytest.approx(plain.score(np.log(Y)) + jacobian, abs=0.01)
    logs = plain.predict()
    expected = np.exp(logs["mean"] + logs["sd"] ** 2 / 2)
    np.testing.assert_allclose(ours.predict()["mean"], expected, rtol=1e-3)
    np.testing.assert_allclose(ours.residuals(), plain.residuals(), atol=0.01)
    np.testing.assert_allclose(
        ours.forecast(3)["draws"].median("draw"), np.exp(plain.forecast(3)["mean"]), rtol=0.05
    )
    with pytest.raises(ValueError, match=r"y holds -1 at .* row 2001-08, column 'tea'"):
        ours.predict(Y.fillna(-1))
    ours.save(tmp_path / "fit.nc")
    assert ssm.load(tmp_path / "fit.nc", make("log")).posterior.equals(ours.posterior)
    with pytest.raises(ValueError, match="another model"):
        ssm.load(tmp_path / "fit.nc", make(0.5))


@slow
def test_forecasts_past_the_range_of_a_power():
    make = lambda x: structural(c.level(0.3), noise_sd=0.1, transform=x)  # noqa: E731
    draws = best(make(0.5)).forecast(200)["draws"]
    assert float(draws.min()) == 0
    assert np.isfinite(draws).all()
    with pytest.warns(ssm.FitWarning, match="far tail"):
        ahead = best(make(-0.5)).forecast(20)
    np.testing.assert_allclose(ahead["draws"].max(("draw", "time")), 1000 * Y.max())


@slow
def test_fit_each_names_the_cell_of_the_series_that_fails():
    series = {"good": Y["jam"], "short": Y["jam"][:40], "bad": Y["tea"][:30].fillna(0)}
    with pytest.warns(ssm.FitWarning, match="1 series failed.*row 2001-08"):
        fits = ssm.fit_each(
            structural(c.level(), transform="log"), series, method="map", progress=False
        )
    assert list(fits) == ["good", "short"]
