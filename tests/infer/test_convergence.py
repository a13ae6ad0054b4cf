"""When an optimiser may say that it has converged, if rounding blurs its objective."""

from types import SimpleNamespace

import numpy as np
import pytest

import ssm_ppl as ssm
from ssm_ppl.infer.map import climb
from tests.infer.models import factor_data

slow = pytest.mark.slow
RNG = np.random.default_rng(0)
WALK = np.cumsum(RNG.normal(size=100)) / 2 + RNG.normal(size=100)
CURVE = RNG.normal(size=400) + np.linspace(0, 3, 400)


def maximize(evaluate, start, is_logarithmic):
    start, is_logarithmic = np.array(start, float), np.array(is_logarithmic)
    rough = np.where(is_logarithmic | (start == 0), 1, np.abs(start))
    flat = SimpleNamespace(start=start, is_logarithmic=is_logarithmic, rough_scale=rough)
    with np.errstate(all="ignore"):
        return climb(evaluate, flat, 1000, 1e-5)


def regression(y):
    """The log-likelihood of an intercept, a slope and a log variance."""
    x = np.linspace(0, 1, len(y))

    def evaluate(point):
        errors, precision = y - (point[0] + point[1] * x), np.exp(-point[2])
        misfit = precision * errors @ errors
        gradient = precision * errors.sum(), precision * errors @ x, (misfit - len(y)) / 2
        return -(misfit + len(y) * point[2]) / 2, np.array(gradient)

    return maximize(evaluate, [y[0], 0, 1], [False, False, True])


@pytest.mark.parametrize("offset", [0, 1e6, 1e9, 1e11, 1e12, -1e12, 1e13])
def test_an_offset_does_not_stop_convergence(offset):
    found, x = regression(CURVE + offset), np.linspace(0, 1, len(CURVE))
    slope, intercept = np.polyfit(x, CURVE, 1)
    expected = intercept, slope, np.log(np.var(CURVE - intercept - slope * x))
    assert found.converged
    np.testing.assert_allclose(found.point - [offset, 0, 0], expected, atol=0.01)


@pytest.mark.parametrize("offset", [0, 1e6, 1e12])
def test_a_variance_that_runs_to_zero_has_not_converged(offset):
    assert not regression(np.linspace(0, 3, 400) + offset).converged


def test_data_that_has_lost_its_digits_has_not_converged():
    assert not regression(CURVE + 1e16).converged


def test_a_gentle_slope_that_ends_at_a_wall_has_not_converged():
    def evaluate(x):
        return -((x[0] - 1.03) ** 2) / 2 if x[0] < 1 else np.nan, 1.03 - x

    assert not maximize(evaluate, [0], [False]).converged


@pytest.mark.parametrize("method", ["map", "em", pytest.param("vbem", marks=slow)])
def test_a_level_far_from_zero_has_the_same_fit(method):
    def fit(y, **options):
        model = ssm.zoo.local_level()
        return ssm.fit(model, y, method=method, num_starts=1, progress=False, **options)

    near, far = fit(WALK), fit(WALK + 1e12)
    assert far.converged
    for name, value in near.params.items():
        np.testing.assert_allclose(far.params[name], value, rtol=0.02)


@slow
@pytest.mark.parametrize("method", ["map", "em", "vbem"])
def test_factors_far_from_zero_have_the_same_fit_once_it_has_run_its_course(method):
    def fit(y, **options):
        model = ssm.zoo.dynamic_factor(1)
        return ssm.fit(model, y, method=method, num_starts=1, progress=False, **options)

    y = factor_data(0, 1, 100, 3)[0]
    near, far = fit(y), fit(y + 1e12)
    np.testing.assert_allclose(far.params["obs_noise_var"], near.params["obs_noise_var"], rtol=0.03)
    with pytest.warns(ssm.FitWarning, match="did not converge in 3"):
        assert not fit(y + 1e12, max_iter=3).converged


@slow
@pytest.mark.filterwarnings("ignore::ssm_ppl.FitWarning")
@pytest.mark.parametrize("method", ["map", "em"])
@pytest.mark.parametrize("offset", [0, 1e12])
def test_a_repeated_channel_has_no_maximum_at_any_offset(method, offset):
    y = factor_data(0, 1, 100, 3)[0][:, [0, 0, 1]] + offset
    model = ssm.zoo.factor_analysis(1, maximum_likelihood=True)
    assert not ssm.fit(model, y, method=method, num_starts=1, progress=False).converged
