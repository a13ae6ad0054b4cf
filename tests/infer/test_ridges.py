"""The coordinates in which NUTS follows the ridges of a sampled path."""

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy.fft import dst

import ssm_ppl as ssm
from ssm_ppl.infer import low_rank
from ssm_ppl.infer.flat_density import Frame
from ssm_ppl.infer.reparam.frequencies import sine_transform
from tests.program import walk


@pytest.mark.parametrize("num_steps", [2, 7, 12])
def test_the_shocks_after_the_start_take_the_orthonormal_sine_transform(num_steps):
    shocks = np.random.default_rng(0).normal(size=(2, num_steps, 3))
    waves = sine_transform(shocks)
    np.testing.assert_allclose(waves[:, 1:], dst(shocks[:, 1:], 1, axis=1, norm="ortho"))
    np.testing.assert_allclose(sine_transform(waves), shocks)


class NormalChain:
    """Stands for `Chains`, with independent draws of a normal that has a thin and a long axis."""

    def __init__(self, size):
        self.rng = np.random.default_rng(0)
        thin, long = np.linalg.qr(self.rng.normal(size=(size, 2)))[0].T
        root = np.eye(size) - 0.9 * np.outer(thin, thin) + 9 * np.outer(long, long)
        self.root = np.geomspace(1e-3, 1e3, size)[:, None] * root
        self.frame = low_rank.with_room_for_axes(Frame(np.zeros(size), np.ones(size), None))
        self.states = [self]

    def basis(self):
        return (self.frame.vector(np.eye(len(self.root))) - self.frame.center).T

    def energy_and_slope(self, u):
        normal = np.linalg.solve(self.root, self.frame.vector(u))
        return normal @ normal / 2, self.basis().T @ np.linalg.solve(self.root.T, normal)

    def run(self, *_):
        draw = self.root @ self.rng.normal(size=len(self.root))
        self.u = np.linalg.solve(self.basis(), draw - self.frame.center)

    def point(self):
        return self.u, *self.energy_and_slope(self.u)

    def restart(self, starts):
        before = self.frame.vector(self.u)
        ((self.frame, (self.u, energy, slope)),) = starts
        np.testing.assert_allclose(self.frame.vector(self.u), before)
        np.testing.assert_allclose([energy, *slope], np.hstack(self.point()[1:]), atol=1e-7)


def test_a_learned_frame_makes_a_normal_round_with_fewer_draws_than_coordinates():
    chain = NormalChain(100)
    low_rank.learn_frames(chain, [20, 50, 80], None)
    sds = np.linalg.svdvals(np.linalg.solve(chain.basis(), chain.root))
    assert sds.max() / sds.min() < 6  # from 100, in the best scales


def test_a_chain_that_has_not_moved_keeps_its_scales():
    frame = Frame(np.zeros(3), np.array([1.0, 2, 3]), None)
    fitted = low_rank.fitted_frame(frame, np.full((50, 3), 0.1), np.full((50, 3), 0.7))
    np.testing.assert_allclose(fitted.vector(np.eye(3)), np.diag(frame.scale))


@pytest.mark.slow
def test_a_sampled_walk_has_the_dense_posterior_in_few_steps():
    def model(y):
        start = {"initial_cov": 10 * walk.ONE, "num_steps": len(y)}
        dynamics = ssm.LinearDynamics(walk.ONE, noise_var=0.1, **start)
        z = numpyro.sample("z", dynamics, infer={"marginalize": False})
        numpyro.sample("y", dist.Normal(z, 1.0), obs=y)

    y, steps = walk.walk_data(150), np.arange(150)
    prior = 10 + 0.1 * np.minimum.outer(steps, steps)
    cov = prior - prior @ np.linalg.solve(prior + np.eye(150), prior)
    found = walk.fit(model, y, "nuts")
    draws, sds = found.posterior["z"].to_numpy().reshape(-1, 150), np.sqrt(np.diag(cov))
    assert np.abs((draws.mean(0) - cov @ y[:, 0]) / sds).max() < 0.08
    np.testing.assert_allclose(draws.std(0), sds, rtol=0.08)
    assert found.record.outcome.statistics["n_steps"].mean() < 32  # hundreds, step by step
