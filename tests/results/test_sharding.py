"""Trials split over devices and over processes give the results of one device."""

import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import ssm_ppl as ssm
from tests.helpers import assert_trees_close
from tests.infer import models

_rng = np.random.default_rng(0)
DATA = (
    _rng.normal(size=(4, 30, 1)).cumsum(1)
    + _rng.normal(size=(4, 30, 1))
    + np.arange(4)[:, None, None]
)
DATA[0, 20:] = DATA[3, 5] = np.nan
START = {"state_noise_var": np.ones(1), "obs_noise_var": np.ones(1)}


def fits(y, mesh, methods=("em", "map")):
    found = {}
    for method in methods:
        options = {"num_chains": 2} if method in ("gibbs", "nuts") else {}
        fit = ssm.fit(
            ssm.zoo.local_level(),
            y,
            method=method,
            init=START,
            mesh=mesh,
            progress=False,
            **options,
        )
        found[method] = np.concatenate([*fit.params.values(), fit.states()["mean"][-1, -1]])
    return found


@pytest.mark.slow
@pytest.mark.parametrize("methods", [("em", "map"), ("vbem", "gibbs")])
def test_several_devices(methods):
    assert_trees_close(
        fits(DATA, jax.make_mesh((2,), ("trials",)), methods), fits(DATA, None, methods), rtol=1e-6
    )


@pytest.mark.slow
def test_a_written_model_with_covariates_splits_too():
    y, inputs = models.ragged_data(lengths=(40, 25, 33, 9))
    options = {"covariates": {"inputs": inputs}, "method": "em", "progress": False}
    split, whole = (
        ssm.fit(models.mixed, y, mesh=mesh, **options)
        for mesh in (jax.make_mesh((2,), ("trials",)), None)
    )
    assert_trees_close((split.params, split.objective), (whole.params, whole.objective), rtol=1e-5)


def test_trials_must_split_evenly():
    with pytest.raises(ValueError, match="3 trials do not split evenly over 2"):
        fits(DATA[:3], jax.make_mesh((2,), ("trials",)))


@pytest.mark.slow
def test_two_processes_that_each_hold_their_own_trials(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    command = [sys.executable, "-m", "tests.results.sharded_worker", str(port)]
    workers = [
        subprocess.Popen(
            [*command, str(rank), tmp_path / f"{rank}.npz"], cwd=Path(__file__).parents[2]
        )
        for rank in (0, 1)
    ]
    try:
        assert [worker.wait(240) for worker in workers] == [0, 0]
    finally:
        for worker in workers:
            worker.kill()
    assert_trees_close(dict(np.load(tmp_path / "1.npz")), fits(DATA, None), rtol=1e-6)
