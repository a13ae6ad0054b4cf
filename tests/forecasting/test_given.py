"""Forecasts from other data, and given some future cells, against a dense Gaussian."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy.special import softmax

import ssm_ppl as ssm
from tests import oracle
from tests.helpers import assert_gaussian_draws
from tests.program.walk import emit, fit, walk_data

slow = pytest.mark.slow
MONTHS = pd.period_range("2020-01", periods=15, freq="M")
GIVEN = pd.DataFrame({"c": [np.nan, 2.0], "a": [-1.0, 0.5]}, MONTHS[[12, 14]])


def conditional(p, whole, count):
    """The mean and covariance of the last rows' cells, given every cell that is not NaN."""
    _, _, errors, S, _ = oracle.joint(p, np.zeros_like(whole))
    cells, seen = whole.ravel(), ~np.isnan(whole.ravel())
    gain = np.linalg.solve(S[seen][:, seen], S[seen]).T
    mean, cov = -errors + gain @ (cells + errors)[seen], S - gain @ S[seen]
    last = count * whole.shape[1]
    return mean[-last:].reshape(count, -1), cov[-last:, -last:]


def assert_matches(found, mean, cov):
    np.testing.assert_allclose(found["mean"], mean, atol=1e-8)
    np.testing.assert_allclose(found["sd"] ** 2, np.diag(cov).reshape(mean.shape), atol=1e-8)
    assert_gaussian_draws(found["draws"].to_numpy(), mean, cov)


@pytest.fixture(scope="module")
def system():
    p, y = oracle.random_system(0, 12, 1, 3, full_noise=True)
    y = pd.DataFrame(y, MONTHS[:12], [*"abc"])
    return p, y, fit(oracle.model_of(p), y)


def test_given_cells_inform_earlier_steps_and_their_own_row(system):
    p, y, fitted = system
    found = fitted.forecast(3, given=GIVEN)
    assert list(found.indexes["time"]) == list(MONTHS[12:])
    assert_matches(found, *conditional(p, pd.concat([y, GIVEN]).reindex(MONTHS).to_numpy(), 3))
    as_array = GIVEN.reindex(MONTHS[12:], columns=y.columns).to_numpy()
    by_text = {"a": {"2021-01": -1.0, "2021-03": 0.5}, "c": {"2021-03": 2.0}}
    for other in (as_array, by_text):
        assert fitted.forecast(3, given=other).equals(found)


@pytest.mark.parametrize(
    ("given", "words"),
    [
        (GIVEN.set_axis(MONTHS[[11, 12]]), "a row at 2020-12, which is not one step"),
        (GIVEN.rename(columns={"a": "x"}), "has the columns 'x'"),
        (np.zeros((4, 3)), "has 4 rows, but the forecast has 3"),
        (np.zeros((3, 2)), "has 2 columns and the data 3"),
        (np.inf * GIVEN, "holds inf"),
    ],
)
def test_cells_that_have_no_place_are_refused(system, given, words):
    with pytest.raises(ValueError, match=words):
        system[2].forecast(3, given=given)


@slow
def test_other_data_and_given_cells_go_together(system):
    p, y, fitted = system
    other = 1 - y[4:]
    found = fitted.forecast(3, y=other, given=GIVEN)
    whole = pd.concat([other, GIVEN]).reindex(MONTHS[4:]).to_numpy()
    assert_matches(found, *conditional(p, whole, 3))


@slow
def test_each_trial_is_given_cells_after_its_own_end():
    p, y = oracle.random_system(1, 8, 2, 2)
    given = np.full((2, 2, 2), np.nan)
    given[0, 1, 0], given[1, 0, 1] = 3.0, -2.0
    found = fit(oracle.model_of(p), [y, y[:5]]).forecast(2, given=given)
    for trial, own in enumerate([y, y[:5]]):
        whole = np.concatenate([own, given[trial]])
        assert_matches(found.isel(trial_0=trial), *conditional(p, whole, 2))


def driven(y, inputs):
    emit(y, 1.0, 1.0, input_weights=2 * np.eye(1), inputs=inputs)


def test_other_data_takes_covariates_for_its_rows_and_the_future():
    y, x = (pd.Series(walk_data(15, seed)[:, 0], MONTHS) for seed in (0, 1))
    expected = fit(driven, y[:12], covariates={"inputs": x}).forecast(3, covariates={"inputs": x})
    earlier = fit(driven, y[:9], covariates={"inputs": x})
    for inputs in (x, x.to_numpy(), x.reset_index(drop=True)):
        assert earlier.forecast(3, y=y[:12], covariates={"inputs": inputs}).equals(expected)
    with pytest.raises(ValueError, match="has no row at 2021-01"):
        earlier.forecast(3, y=y[:12], covariates={"inputs": x[:12]})


@slow
@pytest.mark.parametrize("treatment", ["emission", "plain", "sampled"])
def test_a_given_count_moves_the_step_before_it_as_on_a_grid(treatment):
    def model(y):
        dynamics = ssm.LinearDynamics(
            np.eye(1), noise_var=0.1, initial_cov=np.eye(1), num_steps=len(y)
        )
        infer = {"marginalize": False} if treatment == "sampled" else {}
        z = numpyro.sample("z", dynamics, infer=infer)
        own = (
            ssm.PoissonEmission(z, np.eye(1))
            if treatment == "emission"
            else dist.Poisson(jnp.exp(z))
        )
        numpyro.sample("y", own, obs=y)

    y, grid = np.array([2.0, 4, 3, 1, 3]), np.linspace(-4, 4, 801)
    moves = softmax(-((grid[:, None] - grid) ** 2) / 0.2, 1)
    belief = np.exp(-(grid**2) / 2)
    for count in y:
        belief = (belief * np.exp(count * grid - np.exp(grid))) @ moves
    belief = belief * (moves @ np.exp(9 * grid - np.exp(grid)))
    expected = belief @ np.exp(grid) / belief.sum()
    found = fit(model, y, "nuts").forecast(2, given=[np.nan, 9.0])
    np.testing.assert_allclose(found["mean"][:, 0], [expected, 9], rtol=0.04)
    np.testing.assert_allclose(found["draws"].mean("draw")[:, 0], [expected, 9], rtol=0.08)


def test_the_keys_of_one_channel_are_its_name_or_the_labels_of_rows():
    y = pd.Series(walk_data(12)[:, 0], MONTHS[:12], name="rear")
    fitted = fit(lambda y: emit(y, 1.0, 1.0), y)
    found = fitted.forecast(3, given={"2021-02": 5.0})
    assert found["sd"][:, 0].to_numpy().astype(bool).tolist() == [True, False, True]
    assert fitted.forecast(3, given={"rear": [np.nan, 5.0]}).equals(found)
    with pytest.raises(ValueError, match="has the columns 'front'"):
        fitted.forecast(3, given=pd.DataFrame({"front": [5.0]}))
