"""NumPyro's handlers that set a path, or that weigh steps where they can only weigh sequences."""

from functools import partial

import jax
import numpy as np
import numpyro
import pytest
from numpyro import handlers
from numpyro.infer import Predictive

import ssm_ppl as ssm
from ssm_ppl.handlers import ffbs, kalman
from tests.helpers import log_joint

T, KEY = 6, jax.random.key(0)
Y, PATH = np.random.default_rng(0).normal(size=(T, 2)), np.full((T, 1), 100.0)


def walk(y=None):
    dynamics = ssm.LinearDynamics(np.eye(1), noise_var=1.0, initial_cov=np.eye(1), num_steps=T)
    z = numpyro.sample("z", dynamics)
    numpyro.sample("y", ssm.GaussianEmission(z, np.ones((2, 1)), noise_var=0.01), obs=y)


@pytest.mark.parametrize("handler", [kalman, ffbs])
def test_an_intervention_on_the_path_acts_as_it_does_on_the_plain_model(handler):
    found, plain = (
        Predictive(handlers.do(x, {"z": PATH}), num_samples=1)(KEY)["y"]
        for x in (handler(walk), walk)
    )
    np.testing.assert_allclose(found, 100, atol=0.5)
    np.testing.assert_array_equal(found, plain)


def test_a_value_for_the_path_is_not_ignored_in_silence():
    with pytest.warns(ssm.FitWarning, match="ignores the value that was given"):
        Predictive(kalman(walk), {"z": PATH[None]})(KEY)
    with pytest.warns(ssm.FitWarning, match="ignores the value that was given"):
        log_joint(kalman(walk), Y, values={"z": PATH})


WEIGHTS = {
    "mask of steps": partial(handlers.mask, mask=np.arange(T) != 2),
    "mask of rows": partial(handlers.mask, mask=np.ones((T, 1), bool)),
    "mask of channels": partial(handlers.mask, mask=np.array([True, False])),
    "scale of steps": partial(handlers.scale, scale=np.ones(T)),
}


@pytest.mark.parametrize("weight", WEIGHTS.values(), ids=WEIGHTS)
def test_weights_that_would_copy_the_series(weight):
    for run in (
        lambda: ssm.fit(weight(walk), Y, method="map"),
        lambda: log_joint(kalman(weight(walk)), Y),
        lambda: log_joint(weight(kalman(walk)), Y),
    ):
        with pytest.raises(ValueError, match=r"would make copies.*with NaN"):
            run()


def test_a_plate_over_the_steps():
    def plated(y):
        with numpyro.plate("time", T):
            walk(y)

    with pytest.raises(ValueError, match="plate of size 6, which would make copies"):
        ssm.fit(plated, Y, method="map")
