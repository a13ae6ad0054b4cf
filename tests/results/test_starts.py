"""Optimisers on a likelihood with many modes: that of a wave's frequency."""

import jax.numpy as jnp
import numpy as np
import numpyro
import pytest

import ssm_ppl as ssm
from ssm_ppl.methods.multistart import best_of_starts, disagreement
from ssm_ppl.methods.outcome import Outcome
from ssm_ppl.methods.request import Request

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
        pairs = [fit(num_starts=2, seed=seed) for seed in range(5)]
    assert all(x.converged for x in pairs)
    many.save(tmp_path / "fit.nc")
    assert "Starts ended at" in repr(ssm.load(tmp_path / "fit.nc", model))


@pytest.mark.parametrize(
    ("starts", "warns"),
    [((), False), ((0, -0.5), False), ((0, 0, -9), False), ((0, -9, -9), True), ((0, 0, 5), True)],
)
def test_a_mode_must_be_the_highest_and_be_found_twice(starts, warns):
    assert bool(disagreement(Outcome.of_point({}, [0.0], starts=starts))) == warns


@pytest.mark.slow
def test_every_start_is_run():
    fit = ssm.fit(
        ssm.zoo.local_level(), ssm.datasets.nile(), method="em", num_starts=7, progress=False
    )
    np.testing.assert_allclose(fit.record.outcome.starts, [fit.objective[-1]] * 7, atol=0.01)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The starts disagree")
def test_a_later_start_reports_its_own_offset_where_the_inputs_move():
    def bump(y):
        center, width = numpyro.param("center", 30.0), numpyro.param("width", 2.0)
        z = numpyro.sample(
            "z",
            ssm.LinearDynamics(0 * np.eye(1), noise_var=0.01, initial_cov=np.eye(1), num_steps=20),
        )
        offsets = {
            "inputs": jnp.exp(-(((STEPS - center) / width) ** 2)),
            "input_weights": numpyro.param("height", np.ones((1, 1))),
            "bias": numpyro.param("level", np.ones(1)),
        }
        numpyro.sample("y", ssm.GaussianEmission(z, np.eye(1), noise_var=0.1, **offsets), obs=y)

    y = 3 + 4 * np.exp(-(((STEPS - 14) / 3) ** 2))
    fit = ssm.fit(bump, y, method="map", num_starts=12, progress=False)
    assert fit.objective[-1] > fit.record.outcome.starts[0] + 1
    np.testing.assert_allclose(fit.score(y), fit.objective[-1])


@pytest.mark.slow
def test_a_start_that_converged_is_kept_and_an_interruption_is_told():
    program = ssm.fit(model, WAVE, method="map", num_starts=1, progress=False).record.model.program
    ends = [
        Outcome.of_point({}, [9.0], problems=("unfinished",)),
        Outcome.of_point({}, [1.0]),
        Outcome.of_point({}, [0.0], problems=("interrupted",), interrupted=True),
    ]
    with pytest.warns(ssm.FitWarning, match="Interrupted in start 3"):
        best = best_of_starts(
            lambda *_: ends.pop(0), program, Request(program.model, "map", {}), 10, 5
        )
    assert best.objective == [1.0]
    assert "disagree" in disagreement(best)
