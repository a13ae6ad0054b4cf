"""Handlers on the offset of a zoo model with inputs, whose prior is stated at their centre."""

import numpy as np
import pytest
from numpyro import handlers
from numpyro.infer.reparam import LocScaleReparam

import ssm_ppl as ssm

pytestmark = pytest.mark.slow
RNG = np.random.default_rng(0)
X = 3 + RNG.normal(size=(60, 1))
Y = 2 * X + RNG.normal(size=(60, 1)) * [1, 0.5, -1] + RNG.normal(size=(60, 3)) / 2


def fit(model, method):
    return ssm.fit(model, Y, covariates={"inputs": X}, method=method, num_starts=1, progress=False)


def test_it_can_be_decentred():
    model = ssm.zoo.lds(1)
    moved = fit(handlers.reparam(model, {"obs_bias": LocScaleReparam(0)}), "map")
    np.testing.assert_allclose(
        moved.predict()["mean"], fit(model, "map").predict()["mean"], atol=1e-3
    )


@pytest.mark.parametrize("handler", [handlers.condition, handlers.substitute])
def test_it_can_be_fixed_under_vbem(handler):
    with pytest.warns(ssm.FitWarning, match="fixed offset"):
        found = fit(handler(ssm.zoo.lds(1), {"obs_bias": np.zeros(3)}), "vbem")
    expected = fit(ssm.zoo.lds(1, priors={"obs_bias": np.zeros(3)}), "vbem")
    np.testing.assert_allclose(
        found.params["obs_input_weights"], expected.params["obs_input_weights"], atol=0.01
    )
