"""Draws from a belief that weights its members."""

import jax
import jax.numpy as jnp
import numpy as np

from ssm_ppl.solvers.beliefs import Cloud


def test_each_step_draws_its_members_by_their_weights_and_apart_from_other_steps():
    weights, count = np.array([[0.0, 0.3, 0.7, 0.0], [0.5, 0.0, 0.1, 0.4]]), 20_000
    points = jnp.broadcast_to(jnp.arange(4.0)[:, None], (2, 4, 1))
    drawn = Cloud(points, jnp.asarray(weights)).sampler()(jax.random.key(0), (count,)).states
    shares = np.histogram2d(*np.asarray(drawn[..., 0]).T, bins=[range(5)] * 2)[0] / count
    expected = np.outer(*weights)
    assert (np.abs(shares - expected) <= 4 * np.sqrt(expected * (1 - expected) / count)).all()
