"""Published values, and what the ready models find at their defaults."""

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest

import ssm_ppl as ssm
from inference.benchmarks.regimes import accuracy, oval_track, rotations
from inference.calibration.geweke import largest_z_score
from tests.helpers import solve
from tests.infer.test_samplers import Z_LIMIT

pytestmark = pytest.mark.slow
HAMILTON = {
    "mean": np.array([[-0.358811], [1.163516]]),
    "transition_probs": np.array([[0.754673, 0.245327], [0.095915, 0.904085]]),
    "noise_var": np.exp([2 * -0.262658]),
    "ar": np.array([0.013486, -0.057521, -0.246983, -0.212923]),
}


def read(shared_file, name):
    table = pd.read_csv(shared_file(name), index_col=0)
    return table.set_axis(pd.PeriodIndex(table.index, freq="Q"))


def test_hamiltons_likelihood(shared_file):
    """Under so wide a start, the first four values say nothing of their regimes."""

    def model(y):
        chain = ssm.MarkovRegimes(HAMILTON["transition_probs"], num_steps=len(y))
        s = numpyro.sample("s", chain, infer={"memory": 4})
        dynamics = ssm.LinearDynamics(
            np.vstack([HAMILTON["ar"], np.eye(3, 4)]),
            noise_var=np.r_[HAMILTON["noise_var"], 0, 0, 0],
            initial_cov=1e9 * np.eye(4),
            num_steps=len(y),
        )
        options = {"bias": ssm.by_regime(s, HAMILTON["mean"]), "noise_cov": np.zeros((1, 1))}
        z = numpyro.sample("z", dynamics)
        numpyro.sample("y", ssm.GaussianEmission(z, np.eye(1, 4), **options), obs=y)

    y = read(shared_file, "hamilton_gnp.csv")[["growth"]].to_numpy()
    terms = solve(ssm.handlers.switching(model), y).step_terms()
    np.testing.assert_allclose(terms[4:].sum(), -181.26339, atol=1e-4)


def test_kims_likelihood(shared_file):
    def model(y):
        P = np.array([[0.442799, 0.557201], [0.049738, 0.950262]])
        s = numpyro.sample("s", ssm.MarkovRegimes(P, num_steps=len(y)))
        A, noise = np.array([[1.260842, -0.353435], [1, 0]]), np.array([0.801414**2, 0])
        dynamics = ssm.LinearDynamics(
            A, noise_var=noise, initial_cov="stationary", num_steps=len(y)
        )
        options = {"bias": ssm.by_regime(s, [-1.291663, 0.945767]), "noise_cov": np.zeros((1, 1))}
        z = numpyro.sample("z", dynamics)
        numpyro.sample("y", ssm.GaussianEmission(z, np.array([[1.0, -1]]), **options), obs=y)

    y = 100 * np.diff(np.log(read(shared_file, "kim1994_gnp.csv")[["gnp"]].to_numpy()), axis=0)
    terms = solve(ssm.handlers.switching(model), y).step_terms()
    np.testing.assert_allclose(terms[22:151].sum(), -178.915776, atol=1e-5)


@pytest.mark.parametrize(("order", "method"), [(0, "nuts"), (0, "em"), (0, "svi"), (4, "map")])
def test_the_recessions_are_found(order, method, shared_file):
    table, model = read(shared_file, "hamilton_gnp.csv"), ssm.zoo.markov_switching(2, order)
    fit = ssm.fit(model, table["growth"], method=method, progress=False)
    assert fit.converged
    low = fit.params["mean"].argmin()
    for found in fit.regimes().sel(regime=low) > 0.5, fit.likeliest_regimes() == low:
        assert (found.to_numpy() == table["nber_recession"]).mean() > 0.85
    spells = table["nber_recession"].diff().ne(0).cumsum()[table["nber_recession"] == 1]
    probs = fit.regimes().sel(regime=low).to_series()
    assert (probs.groupby(spells).max() > 0.5).tolist() == [True] * 7
    assert 2.5 < fit.durations()["expected_duration"][low] < 8
    assert len(ssm.plots.regimes(fit).collections) == 2
    assert fit.forecast(2).get_index("time")[0] == table.index[-1] + 1


@pytest.mark.parametrize("emission", ["gaussian", "poisson"])
def test_three_regimes_are_told_apart(emission):
    y, regimes = rotations(emission, seed=0)
    fit = ssm.fit(ssm.zoo.switching_lds(2, 3, emission), y, method="em", progress=False)
    assert accuracy(fit, regimes) > 0.9
    assert fit.eigenvalues()["period"].dims == ("chain", "draw", "regime", "mode")


def test_recurrence_forecasts_the_oval_track_better():
    y = oval_track(900)

    def error(recurrent):
        model = ssm.zoo.switching_lds(2, 4, recurrent=recurrent)
        fit = ssm.fit(model, y[:800], method="em", num_starts=1, progress=False)
        return ((fit.forecast(100)["mean"] - y[800:]) ** 2).mean()

    assert error(True) < error(False) / 2


def test_an_unused_regime_is_finite_and_reported(tmp_path):
    y = np.random.default_rng(0).normal(size=(120, 3)) + 8 * (np.arange(120) // 30 % 2)[:, None]
    model = ssm.zoo.switching_lds(1, 2, priors={"state_bias": [[0.0], [50.0]]})
    with pytest.warns(ssm.FitWarning, match=r'The regimes \[1\] of "s" are unused'):
        fit = ssm.fit(model, y, method="em", num_starts=1, progress=False)
    assert all(np.isfinite(x).all() for x in fit.params.values())
    assert fit.durations()["used"].tolist() == [True, False]
    with pytest.warns(ssm.FitWarning, match="no leave-one-out"):
        assert not hasattr(fit.idata, "log_likelihood")
    fit.save(tmp_path / "fit.nc")
    assert ssm.load(tmp_path / "fit.nc", model).score(y) == fit.score(y)


def test_labels_are_matched_across_chains():
    def model(y):
        P = numpyro.sample("P", dist.Dirichlet(1 + 9 * np.eye(2)).to_event())
        means = numpyro.sample("means", dist.Normal(0, 3).expand((2, 2)).to_event())
        s = numpyro.sample("s", ssm.MarkovRegimes(P, num_steps=len(y)))
        numpyro.sample("y", ssm.RegimeEmission(s, dist.Normal(means.T).to_event(1)), obs=y)

    regimes = np.arange(80) // 10 % 3 == 0
    y = np.random.default_rng(0).normal(size=(80, 2)) + np.outer(regimes, [4, -3])
    options = {"num_chains": 1, "num_samples": 300, "progress": False}
    start = np.array([[0.0, 4], [0, -3]])
    one, other = (ssm.fit(model, y, init={"means": x}, **options) for x in (start, start[:, ::-1]))
    assert np.abs(one.params["means"] - other.params["means"]).min() > 2
    matched = other.align(reference=one)
    for name, value in one.params.items():
        np.testing.assert_allclose(matched.params[name], value, atol=0.1)
    np.testing.assert_allclose(matched.score(y), other.score(y))


def test_a_sweep_keeps_the_joint_distribution():
    fixed = {"center": 0.0, "scale": 1.0, "step_scale": 1.0, "expected_duration": 3.0}
    assert largest_z_score(ssm.zoo.switching_lds(2, 2, **fixed), (5, 3)) < Z_LIMIT
