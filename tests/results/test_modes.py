"""The modes that a fit shows of itself, against transitions whose eigenvalues are known."""

import re

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray as xr
from scipy.linalg import block_diag, companion

import ssm_ppl as ssm
from ssm_ppl.results.modes import growth_rates

Y = pd.Series(np.random.default_rng(0).normal(size=12))
DOUBLING, DECAY = np.log(2) / np.log(1.08), -1 / np.log(0.7)
pytestmark = pytest.mark.filterwarnings("ignore::ssm_ppl.FitWarning")


def turn(period):
    cos, sin = np.cos(2 * np.pi / period), np.sin(2 * np.pi / period)
    return np.array([[cos, -sin], [sin, cos]])


def observe(dynamics, y, noise_var=1.0):
    z = numpyro.sample("z", dynamics)
    loadings = np.ones((1, z.shape[-1]))
    numpyro.sample("y", ssm.GaussianEmission(z, loadings, noise_var=noise_var), obs=y)


def steps(transition, size):
    return ssm.LinearDynamics(transition, noise_var=1.0, initial_cov=np.eye(size), num_steps=len(Y))


def assert_rows(fit, expected):
    """The rows are these, in this order, and their first figures have the digits shown."""
    label = r"[a-z ]+, modes? \d(?: and \d)?(?: in regime \d)?(?: \(.*\))?"
    found = re.findall(rf"^({label}) +(\S+)", repr(fit), re.M)
    assert [label for label, _ in found] == list(expected)
    np.testing.assert_allclose([float(x) for _, x in found], list(expected.values()), rtol=1e-3)
    assert all(label in fit._repr_html_() for label in expected)


EXPLODING = {"modulus, mode 0 (EXPLOSIVE)": 1.08, "doubling time, mode 0": DOUBLING}
SECOND = {"time constant, mode 1": DECAY}
PAIR = {k.replace("mode 0", "modes 0 and 1"): x for k, x in EXPLODING.items()}
slow = pytest.mark.slow


@pytest.mark.parametrize(
    ("leading", "expected"),
    [
        (1.08, EXPLODING | SECOND),
        pytest.param(-1.08, EXPLODING | {"period, mode 0": 2} | SECOND, marks=slow),
        pytest.param(1.0, {"modulus, mode 0 (unit root)": 1} | SECOND, marks=slow),
        pytest.param(
            1.08 * turn(5),
            PAIR | {"period, modes 0 and 1": 5, "time constant, mode 2": DECAY},
            marks=slow,
        ),
    ],
)
def test_a_mode_that_does_not_decay_comes_first(leading, expected):
    A = block_diag(0.7, leading)

    def model(y):
        observe(steps(A, len(A)), y, numpyro.sample("r", dist.LogNormal()))

    fit = ssm.fit(model, Y, method="map", max_iter=2, num_starts=1, progress=False)
    assert_rows(fit, expected)
    ax = ssm.plots.eigenvalues(fit, ax=plt.Figure().subplots())
    assert ("explosive" in ax.get_title()) == ("EXPLOSIVE" in next(iter(expected)))


@slow
def test_an_explosive_drift_or_regime_is_shown():
    def drifting(y, times):
        start = {"diffusion_var": 1.0, "initial_cov": np.eye(2)}
        observe(ssm.ContinuousDynamics(np.diag([-2.0, 0.1]), times=times, **start), y)

    def switching(y):
        s = numpyro.sample("s", ssm.MarkovRegimes(np.full((2, 2), 0.5), num_steps=len(y)))
        observe(steps(ssm.by_regime(s, np.array([[[0.7]], [[1.08]]])), 1), y)

    rows = {"growth rate, mode 0 (EXPLOSIVE)": 0.1, "doubling time, mode 0": 10 * np.log(2)}
    assert_rows(ssm.fit(drifting, Y), rows | {"time constant, mode 1": 0.5})
    rows = {k.replace("mode 0", "mode 0 in regime 1"): x for k, x in EXPLODING.items()}
    assert_rows(ssm.fit(switching, Y), rows | {"time constant, mode 0 in regime 0": DECAY})


@slow
def test_the_share_of_explosive_draws_is_given():
    def model(y):
        observe(steps(jnp.eye(1) * numpyro.sample("a", dist.Normal(0.99, 0.03)), 1), y)

    fit = ssm.fit(model, Y, num_warmup=50, num_samples=101, num_chains=1, progress=False)
    a = fit.posterior["a"].to_numpy()
    assert 0.05 < np.mean(a > 1) < 0.5
    share = f"in {100 * np.mean(a > 1):.3g}% of draws"
    rows = {f"modulus, mode 0 (EXPLOSIVE {share})": np.median(a)}
    assert_rows(fit, rows | {"time constant, mode 0": -1 / np.log(np.median(a))})
    ax = ssm.plots.eigenvalues(fit, ax=plt.Figure().subplots())
    assert share in ax.get_title()
    np.testing.assert_allclose(ax.collections[1].get_offsets()[:, 0], a[a > 1])


@pytest.mark.parametrize(
    ("roots", "signs"),
    [
        ([1, 1, 0.5], [-1, 0, 0]),
        ([1, 1, 1, 1, -1], [0] * 5),
        ([1.0001, 0.5], [-1, 1]),
        ([1.01, 1.01, 0.9999], [-1, 1, 1]),
    ],
)
def test_rounding_makes_no_repeated_unit_root_explosive(roots, signs):
    values = np.linalg.eigvals(companion(np.poly(roots))).astype(complex)
    parts = {"real": values.real, "imag": values.imag, "modulus": np.abs(values)}
    rates = growth_rates(xr.Dataset({k: ("mode", x) for k, x in parts.items()}), False)
    assert sorted(np.sign(rates)) == signs


@slow
def test_a_companion_form_is_shown_with_its_lags():
    def model(y):
        A = jnp.array([[numpyro.sample("a", dist.Normal()), 0.2], [1, 0]])
        start = {"initial_cov": np.eye(2), "num_steps": len(y)}
        observe(ssm.LinearDynamics(A, noise_var=np.array([1.0, 0]), **start), y)

    fit = ssm.fit(model, Y, method="map", max_iter=2, num_starts=1, progress=False)
    assert "1 state at 2 lags" in repr(fit)
    assert "1 state at 2 lags" in fit._repr_html_()
