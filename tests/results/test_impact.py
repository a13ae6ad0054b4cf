"""`causal_impact`, against the closed form for a model with known parameters."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ssm_ppl as ssm
from ssm_ppl import components as c

RNG, DAYS = np.random.default_rng(0), pd.date_range("2024-01-01", periods=60)
X = pd.DataFrame({"north": RNG.normal(size=60)}, DAYS)
Y = (20 + 2 * X["north"] + RNG.normal(size=60) + 0.5 * (np.arange(60) >= 40)).rename("south")


@pytest.mark.slow
def test_the_cumulative_effect_comes_from_joint_draws():
    y = Y.mask(np.isin(range(60), [3, 45, 46]))
    parts = c.level(0), c.regression(2.0)
    model = ssm.zoo.structural(*parts, noise_sd=1.0, maximum_likelihood=True)
    impact = ssm.causal_impact(y, "2024-02-10", controls=X, model=model, prob=0.9, progress=False)
    before, after = (x.dropna() for x in ((y - 2 * X["north"])[:40], (y - 2 * X["north"])[40:]))
    effect, sd = (after - before.mean()).sum(), np.sqrt(18 + 18**2 / 39)
    total, each = (impact.summary().loc[row] for row in ("cumulative", "average"))
    np.testing.assert_allclose([total["effect"], 18 * each["effect"]], effect)
    ends = total[["lower", "upper"]]
    np.testing.assert_allclose(ends, stats.norm.interval(0.9, effect, sd), atol=0.12 * sd)
    np.testing.assert_allclose(
        impact.effects[["cumulative_lower", "cumulative_upper"]].iloc[-1], ends
    )
    np.testing.assert_allclose(
        total["tail_probability"], stats.norm.sf(abs(effect) / sd), atol=0.02
    )
    np.testing.assert_allclose(total["relative"], effect / (y[40:].sum() - effect))
    assert impact.effects.index.equals(DAYS[40:])
    assert f"{effect:+.2f} in all" in impact.report()
    assert len(ssm.plots.impact(impact)) == 3


@pytest.mark.slow
def test_counts_with_an_exposure():
    rng = np.random.default_rng(0)
    exposure = rng.uniform(50, 150, 80)
    y = rng.poisson(0.2 * exposure * np.where(np.arange(80) < 60, 1, 0.5))
    model = ssm.zoo.structural(c.level(), family="poisson")
    impact = ssm.causal_impact(
        y, 60, model=model, covariates={"exposure": exposure}, progress=False
    )
    total = impact.summary().loc["cumulative"]
    assert total["relative_lower"] < -0.5 < total["relative_upper"] < -0.2


@pytest.mark.parametrize(
    ("y", "start", "controls", "message"),
    [
        (Y, "2025-01-01", None, "start must be the label.*2024-01-01"),
        (Y, 40, None, "start must be the label"),
        (Y.to_numpy(), 60, None, "start must be the label"),
        (Y, DAYS[1], None, "leaves 1 observations before"),
        (Y, DAYS[40], X.mask(X > 1), "controls.*north.*fill the gap"),
        (Y.mask(X["north"] > 1), DAYS[40], X.mask(X > 1), "controls.*north.*fill the gap"),
        (Y, DAYS[40], X[:50], "controls.* has no row at"),
        (X.join(Y), DAYS[40], None, "y must be one series"),
    ],
)
def test_bad_input_is_named(y, start, controls, message):
    with pytest.raises(ValueError, match=message):
        ssm.causal_impact(y, start, controls=controls)


@pytest.mark.slow
def test_a_point_estimate_keeps_the_uncertainty_of_the_weights_or_warns():
    shifted = X + 20 * (np.arange(60) >= 40)[:, None]
    options = {"controls": shifted, "method": "map", "progress": False}
    total = ssm.causal_impact(Y, DAYS[40], **options).summary().loc["average"]
    # The weight's standard error is about 1 / √40, and it multiplies the shift.
    assert total["upper"] - total["lower"] > 3 * 20 / 40**0.5
    with pytest.warns(ssm.FitWarning, match="regression_weights.*as known"):
        ssm.causal_impact(
            Y, DAYS[40], model=ssm.zoo.structural(c.level(), c.regression()), **options
        )


LATER = np.arange(60) >= 45
OTHERS = pd.DataFrame(RNG.normal(size=(60, 39)), DAYS).add_prefix("town ")


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "map"},
        {"model": ssm.zoo.structural(c.level(), c.regression())},
        {"model": ssm.zoo.structural(c.level(), c.regression(sparse=True))},
        {"model": ssm.zoo.structural(c.level(), c.regression(), maximum_likelihood=True)},
    ],
)
def test_a_control_that_first_moves_under_treatment_is_named(options):
    with pytest.raises(ValueError, match="controls 'sale' are constant before start"):
        ssm.causal_impact(Y, DAYS[40], controls=X.assign(sale=1000.0 * LATER), **options)


def test_a_control_must_move_at_an_observed_step():
    sale = 0.1 + (LATER | (np.arange(60) == 7))
    with pytest.raises(ValueError, match="controls 'sale' are constant before start"):
        ssm.causal_impact(Y.mask(DAYS[7] == DAYS), DAYS[40], controls=X.assign(sale=sale))


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_controls_that_part_under_treatment_are_named(unit):
    controls = X.assign(other=OTHERS["town 0"], twin=unit * (3 - X["north"] + LATER))
    with pytest.raises(ssm.FitWarning, match="controls 'north', 'twin' follow exactly"):
        ssm.causal_impact(Y, DAYS[40], controls=controls)


@pytest.mark.parametrize(
    ("controls", "message"),
    [
        (X.assign(one=1.0), "controls 'one' are constant.*Drop them"),
        (X.assign(other=OTHERS["town 0"], copy=X), "controls 'north', 'copy' repeat"),
        (X + 1e9, "controls 'north' lie millions.*Subtract their means"),
        (X.to_numpy()[:, [0, 0]], "controls 0, 1 repeat"),
        (OTHERS.iloc[:, :2].assign(both=lambda x: x.sum(axis=1)), "'town 1', 'both' repeat"),
        (OTHERS, "at most 38 controls, but there are 39: 'town 0'.*29 more.*nuts"),
    ],
)
def test_a_point_estimate_names_the_controls_that_it_cannot_weigh(controls, message):
    with pytest.raises(ValueError, match=message):
        ssm.causal_impact(Y, DAYS[40], controls=controls, method="map")


@pytest.mark.slow
def test_a_known_weight_needs_no_data_and_a_quarter_is_the_calendar_s():
    quarters = pd.date_range("1998", periods=60, freq="QS")
    model = ssm.zoo.structural(c.level(0), c.regression(2.0), noise_sd=1.0, maximum_likelihood=True)
    y = pd.Series(20 + 2.0 * LATER, quarters)
    impact = ssm.causal_impact(y, "2008Q1", controls=1.0 * LATER, model=model, progress=False)
    assert impact.effects.index[0] == pd.Timestamp("2008-01-01")
    np.testing.assert_allclose(impact.effects["effect"], 0, atol=1e-8)


@pytest.mark.slow
def test_a_point_estimate_gives_one_answer_in_any_unit():
    plain, tiny = (
        ssm.causal_impact(
            Y, DAYS[40], controls=X.assign(z=unit * OTHERS["town 0"]), method="map", progress=False
        ).summary()
        for unit in (1, 1e-9)
    )
    columns = ["lower", "effect", "upper"]
    width = plain.loc["average", "upper"] - plain.loc["average", "lower"]
    np.testing.assert_allclose(*(x.loc["average", columns] for x in (tiny, plain)), atol=width / 25)
