"""A target that crosses the cut at ±π is tracked as its mirror image, which meets no cut, is."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from scipy.stats import norm

import ssm_ppl as ssm
from ssm_ppl.analysis.draws import Draws
from ssm_ppl.filtering.chain import Gaussian
from ssm_ppl.handlers import ensemble_kalman, gaussian_filter, particle_filter
from tests.helpers import assert_trees_close, solve

slow = pytest.mark.slow
NOISE = np.array([0.1, 0.02]) ** 2


def radar(z, t):
    return jnp.array([jnp.hypot(z[0], z[1]), jnp.arctan2(z[1], z[0])])


def turned(z, t):
    """The radar with its zero bearing to the west."""
    return radar(-z, t)


def wrapped(angle):
    return np.angle(np.exp(1j * angle))


def tracker(y, sensor=radar, angles=None):
    dynamics = ssm.LinearDynamics(
        np.eye(2),
        bias=np.array([0, -0.1]),
        noise_var=0.01,
        initial_mean=np.array([-10, 1.0]),
        initial_cov=0.1 * np.eye(2),
        num_steps=y.shape[-2],
    )
    z = numpyro.sample("z", dynamics)
    numpyro.sample("y", ssm.NonlinearEmission(z, sensor, noise_var=NOISE, angles=angles), obs=y)


def sightings():
    """The data as `radar` and as `turned` see it."""
    x, y = np.full(24, -10.0), 1 - 0.1 * np.arange(24)
    noise = np.sqrt(NOISE) * np.random.default_rng(0).normal(size=(24, 2))
    west = np.c_[np.hypot(x, y), np.arctan2(-y, -x)] + noise
    west[3, 1] = west[5, 0] = np.nan
    return np.c_[west[:, 0], wrapped(west[:, 1] + np.pi)], west


@pytest.mark.parametrize(
    "handler",
    [
        gaussian_filter,
        *(
            pytest.param(handler, marks=slow)
            for handler in (
                partial(gaussian_filter, rule="unscented"),
                partial(gaussian_filter, rule="cubature", iterated=True),
                partial(gaussian_filter, rule="gauss_hermite"),
                partial(gaussian_filter, iterated=True),
                ensemble_kalman,
                partial(ensemble_kalman, localization=np.ones((2, 2))),
                partial(particle_filter, seed=0),
            )
        ),
    ],
)
def test_a_filter_does_not_notice_the_cut(handler):
    def results(y, sensor, angles):
        solver = solve(handler(partial(tracker, sensor=sensor, angles=angles)), y)
        ahead = solver.predicted().data(solver.path.observed[0].emission)
        smoothed = solver.smoothed().states()[:2]
        return ahead.mean, (
            solver.step_terms(),
            smoothed,
            ahead.variance,
            solver.standardized_innovations(),
        )

    crossing, west = sightings()
    mean, found = jax.jit(lambda: results(crossing, radar, [1]))()
    west_mean, expected = jax.jit(lambda: results(west, turned, None))()
    assert_trees_close(found, expected, rtol=1e-6, atol=1e-7)
    np.testing.assert_allclose(mean[:, 1], wrapped(west_mean[:, 1] + np.pi), atol=1e-7)


def at_the_cut(angles=(1,), steps=1):
    states = np.tile([-10, 0.01], (steps, 1))
    return ssm.NonlinearEmission(states, radar, noise_var=NOISE, angles=angles)


def test_the_density_draws_and_moments_at_the_cut():
    center = np.array([np.hypot(10, 0.01), np.pi - np.arctan(0.001)])
    y = np.array([[10.1, -3.13]])
    expected = norm.logpdf(y[0] + [0, 2 * np.pi], center, np.sqrt(NOISE)).sum()
    np.testing.assert_allclose(at_the_cut().log_prob(y), expected)

    bearings = np.asarray(at_the_cut(steps=2000).sample(jax.random.key(0)))[:, 1]
    assert np.abs(bearings).max() <= np.pi
    np.testing.assert_allclose(wrapped(bearings - center[1]).std(), 0.02, rtol=0.05)

    belief = Gaussian(jnp.array([[-10, 0.01]]), 0.04 * jnp.eye(2)[None])
    mean, variance = at_the_cut().moments(belief)
    np.testing.assert_allclose(mean[0, 1], center[1], atol=1e-4)
    np.testing.assert_allclose(variance[0, 1], 0.04 / 100 + NOISE[1], rtol=0.01)


def test_difference():
    left, right = np.array([[9.0, 3.1], [np.nan, -3.1]]), np.array([0, -3.1])
    found = at_the_cut([False, True]).difference(left, right)
    assert isinstance(found, np.ndarray)
    np.testing.assert_allclose(found, [[9, 6.2 - 2 * np.pi], [np.nan, 0]])
    np.testing.assert_array_equal(at_the_cut(None).difference(left, right), left - right)


@pytest.mark.parametrize("angles", [1, [-1], np.array([False, True]), jnp.array([1])])
def test_ways_to_mark_an_angle(angles):
    assert at_the_cut(angles).angles == (1,)


@pytest.mark.parametrize("angles", [[2], [0.5], "bearing", [True], True, [1, 1], [[1]], [1, [0]]])
def test_bad_angles_are_refused(angles):
    with pytest.raises(ValueError, match="angles must"):
        at_the_cut(angles)


def test_a_flow_refuses_angles():
    with pytest.raises(ValueError, match="angles"):
        ssm.FlowEmission(at_the_cut(), numpyro.distributions.transforms.ExpTransform())


@slow
def test_angles_keep_their_place_in_a_second_emission():
    def split(y):
        dynamics = numpyro.handlers.trace(numpyro.handlers.seed(tracker, 0))
        with numpyro.handlers.block():
            dynamics = dynamics.get_trace(y)["z"]["fn"]
        z = numpyro.sample("z", dynamics)
        for i, (name, angles) in enumerate([("range", None), ("y", [0])]):
            sensor = lambda z, t, i=i: radar(z, t)[i : i + 1]  # noqa: E731
            emission = ssm.NonlinearEmission(z, sensor, noise_var=NOISE[i], angles=angles)
            numpyro.sample(name, emission, obs=y[:, i : i + 1])

    crossing, west = sightings()
    found = solve(gaussian_filter(split), crossing)
    expected = solve(gaussian_filter(partial(tracker, sensor=turned)), west)
    assert_trees_close(*[(x.step_terms(), x.standardized_innovations()) for x in (found, expected)])


@slow
def test_a_fit_warns_unless_the_angle_is_marked():
    def fit(angles):
        fixed = {"state_noise_var": 0.02 * np.ones(2), "obs_noise_var": NOISE}
        fixed["initial_mean"] = np.array([-10, 1.0])
        model = ssm.zoo.gauss_markov(lambda z, t: z, radar, 2, priors=fixed, angles=angles)
        return ssm.fit(model, sightings()[0], method="map", progress=False)

    with pytest.warns(ssm.FitWarning, match=r"absurd.*step \d+.*angles="):
        fit(None)
    ahead = fit([1]).forecast(3)
    assert (ahead["sd"][:, 1] < 0.1).all()
    assert (np.abs(wrapped(ahead["mean"][:, 1].values - sightings()[0][-1, 1])) < 0.05).all()


def test_residuals_and_mixtures_go_the_shorter_way_round():
    def model(y):
        turn = numpyro.param("turn", 0.0)
        still = ssm.LinearDynamics(np.eye(1), noise_var=0.0, initial_cov=[[0.0]], num_steps=1)
        seen = partial(ssm.NonlinearEmission, noise_var=0.01, angles=[0])
        numpyro.sample("y", seen(numpyro.sample("z", still), lambda z, t: z + turn), obs=y)

    point = ssm.fit(model, [-3.1], method="map", progress=False).record
    draws = Draws({"turn": np.array([[3.0, 3.2]])}, (1, 2))
    mixed = ssm.Fit(replace(point, outcome=replace(point.outcome, draws=draws)))
    np.testing.assert_allclose(mixed.predict()["mean"], 3.1)
    np.testing.assert_allclose(mixed.residuals(), (2 * np.pi - 6.2) / 0.02**0.5)
