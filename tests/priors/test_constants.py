"""One name of `from_data` never stands for two constants."""

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers

import ssm_ppl as ssm
from ssm_ppl import components as c
from ssm_ppl.priors import from_data
from ssm_ppl.priors.constants import KeepConstants
from ssm_ppl.program.binding import bind
from tests.program.walk import emit, fit, positive, walk_data

Y = walk_data(20)


def kept(model, y=Y):
    """The model as a fit to `y` runs it on other data, which gives what it notes."""
    constants = bind(model, (y,), {}, "fit").constants
    return handlers.seed(KeepConstants(model, constants), 0)


def test_calls_with_one_name_each_keep_their_value():
    def model(y):
        emit(y, 1.0, 1.0)
        with handlers.scope(prefix="part"):
            inner = [from_data("size", lambda i=i: y[i, 0]) for i in (2, 3)]
        return from_data("size", lambda: y[0, 0]), from_data("size", lambda: y[1, 0]), *inner

    again = kept(model)
    for _ in range(2):
        np.testing.assert_array_equal(again(100 * Y), Y[:4, 0])


@pytest.mark.parametrize("declare", [positive, lambda x: numpyro.sample(x, dist.Exponential())])
@pytest.mark.parametrize("order", [1, -1])
def test_a_constant_may_have_the_name_of_a_site(declare, order):
    def model(y):
        steps = [lambda: from_data("scale", y.max), lambda: declare("scale")][::order]
        largest, variance = [step() for step in steps][::order]
        emit(y, variance, 1.0)
        return largest

    assert list(bind(model, (Y,), {}, "fit").trace.values()) == ["scale"]
    assert kept(model)(100 * Y) == Y.max()


def test_further_calls_on_new_data_need_one_value_to_share():
    def for_each_row(compute):
        def model(y):
            emit(y, 1.0, 1.0)
            return [from_data("size", lambda row=row: compute(y, row)) for row in y]

        return kept(model, Y[:2])

    assert for_each_row(lambda y, row: y.max())(Y[2:5]) == [Y[:2].max()] * 3
    with pytest.raises(ValueError, match=r'"size"\) 2 times, with different values'):
        for_each_row(lambda y, row: row.max())(Y[2:5])


def sums(y):
    for name, series in y.items():
        total = c.combine(c.level(SDS[name], name=name), y=series)
        z = numpyro.sample(f"{name}_path", total.dynamics)
        emission = ssm.GaussianEmission(z, total.loadings, noise_var=NOISES[name])
        numpyro.sample(name, emission, obs=series)


SDS, NOISES = {"flow": 38.0, "rate": 1e-3}, {"flow": 15099.0, "rate": 1e-5}


def test_two_sums_of_components_have_scales_of_their_own():
    y = {"flow": ssm.datasets.nile().to_numpy(), "rate": 0.05 + walk_data(100) / 1000}
    # The dense posterior mean of a level that starts at N(mean, (5 sd)²).
    flow, steps = y["flow"].ravel(), np.arange(100)
    cov = 25 * flow.var() + SDS["flow"] ** 2 * np.minimum.outer(steps, steps)
    weights = np.linalg.solve(cov + NOISES["flow"] * np.eye(100), flow - flow.mean())
    both = fit(sums, y)
    found = both.states(site="flow_path")["mean"]
    np.testing.assert_allclose(found[:, 0], flow.mean() + cov @ weights)
