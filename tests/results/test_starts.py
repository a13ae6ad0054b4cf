"""Optimisers on a likelihood with many modes: that of a wave's frequency."""

import jax.numpy as jnp
import numpy as np
import numpyro
import pytest

import ssm_ppl as ssm
from ssm_ppl.methods.outcome import Outcome
from ssm_ppl.methods.starts import disagreement

STEPS = np.arange(20.0)[:, None]
WAVE = 2 * np.sin(1.3 * STEPS) + np.random.default_rng(0).normal(size=STEPS.shape) / 2


def model(y):
    wave = ssm.per_step(2 * jnp.sin(numpyro.param("frequency", 0.9) * STEPS))
    z = numpyro.sample(
        "z", ssm.LinearDynamics(np.eye(1), noise_var=0.01, initial_cov=np.eye(1), num_steps=len(y))
    )
    numpyro.sample("y", ssm.GaussianEmission(z, np.eye(1), bias=wave, noise_var=0.25), obs=y)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["map", "em"])
def test_more_starts_find_the_highest_mode(method, tmp_path):
    def fit(**options):
        return ssm.fit(model, WAVE, method=method, progress=False, **options)

    alone, many = fit(num_starts=1), fit(num_starts=30)
    assert abs(alone.params["frequency"] - 1.3) > 0.1
    assert abs(many.params["frequency"] - 1.3) < 0.02
    assert fit(init={"frequency": 0.9}).objective[-1] == alone.objective[-1]
    with pytest.warns(ssm.FitWarning, match="The starts disagree"):
        fit(num_starts=2)
    many.save(tmp_path / "fit.nc")
    assert "Starts ended at" in repr(ssm.load(tmp_path / "fit.nc", model))


@pytest.mark.parametrize(
    ("starts", "warns"),
    [((), False), ((0, -0.5), False), ((0, 0, -9), False), ((0, -9, -9), True), ((0, 0, 5), True)],
)
def test_a_mode_must_be_the_highest_and_be_found_twice(starts, warns):
    assert bool(disagreement(Outcome.of_point({}, [0.0], starts=starts))) == warns
