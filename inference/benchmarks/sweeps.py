"""An EM iteration and a Gibbs sweep, beside dynamax's."""

import contextlib
import io

import jax
import numpy as np

import ssm_ppl as ssm
from inference.benchmarks.systems import system
from inference.benchmarks.timing import milliseconds, once, side_by_side
from inference.report import check

SIZE = 8


def em_iteration(model, y):
    """A call that makes one iteration of our EM, and the state that it starts from."""
    engine = ssm.infer.EM(model)
    state = engine.init(jax.random.key(0), y)
    return lambda: engine.update(state, y), engine.get_params(state)


def sweeps():
    """times faster than dynamax, for 1000 steps of (8, 8) with full noise matrices"""
    from dynamax.linear_gaussian_ssm import LinearGaussianConjugateSSM, LinearGaussianSSM

    y = system(SIZE, SIZE)[1]
    ours, start = em_iteration(ssm.zoo.lds(SIZE, obs_noise="full", maximum_likelihood=True), y)
    peer = LinearGaussianSSM(SIZE, SIZE, has_dynamics_bias=True)
    params, properties = peer.initialize(
        initial_mean=start["initial_mean"],
        dynamics_weights=start["transition"],
        dynamics_bias=start["state_bias"],
        dynamics_covariance=start["state_noise_cov"],
        emission_weights=start["loadings"],
        emission_bias=start["obs_bias"],
        emission_covariance=start["obs_noise_cov"],
    )

    @jax.jit
    def theirs(params, y):
        statistics, value = jax.vmap(lambda y: peer.e_step(params, y))(y[None])
        return peer.m_step(params, properties, statistics, None)[0], value

    stepped = ours()[0].estimate.values["transition"], theirs(params, y)[0].dynamics.weights
    np.testing.assert_allclose(*stepped, atol=1e-6)
    times = side_by_side(ours, lambda: theirs(params, y))
    check("EM iteration", times[1] / times[0], least=5, note=milliseconds(*times))

    kernel = ssm.infer.BlockedGibbs(ssm.zoo.lds(SIZE, obs_noise="full"))
    state = kernel.init(jax.random.key(0), 0, None, (y,), {})
    sweep = jax.jit(lambda s: kernel.sample(s, (y,), {}))
    (our_time,) = side_by_side(lambda: sweep(state))

    def peer_run(count):
        conjugate = LinearGaussianConjugateSSM(SIZE, SIZE, has_dynamics_bias=True)
        with contextlib.redirect_stdout(io.StringIO()):
            return once(lambda: conjugate.fit_blocked_gibbs(jax.random.key(0), params, count, y))

    # dynamax compiles in every call, so a sweep is the difference between a long and a short run.
    peer_run(2)
    peer_time = (min(peer_run(520) for _ in range(2)) - min(peer_run(20) for _ in range(2))) / 500
    check("Gibbs sweep", peer_time / our_time, least=5, note=milliseconds(our_time, peer_time))
