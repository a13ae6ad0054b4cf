"""Nonlinear filters: the pendulum beside dynamax, and the accuracy of Lorenz-96 assimilation."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro.infer.util import log_density

import ssm_ppl as ssm
from inference.benchmarks.timing import milliseconds, side_by_side
from inference.report import check
from models import lorenz96
from models.pendulum import START, swing

START_COV = 0.1 * np.eye(2)


def model(y, p):
    f = lambda z, t: swing(z, p["gravity"], p["damping"])  # noqa: E731
    dynamics = ssm.NonlinearDynamics(
        f, initial_mean=START, initial_cov=START_COV, noise_var=p["q"], num_steps=len(y)
    )
    z = numpyro.sample("z", dynamics)
    numpyro.sample(
        "y", ssm.NonlinearEmission(z, lambda z, t: jnp.sin(z[:1]), noise_var=p["r"]), obs=y
    )


def peer_params(p):
    from dynamax.nonlinear_gaussian_ssm import ParamsNLGSSM

    f, h = (lambda z: swing(z, p["gravity"], p["damping"])), (lambda z: jnp.sin(z[:1]))
    return ParamsNLGSSM(
        jnp.array(START), jnp.array(START_COV), f, jnp.diag(p["q"]), h, jnp.diag(p["r"])
    )


def pendulum_data(num_steps):
    p = jax.tree.map(
        jnp.asarray,
        {"gravity": 9.81, "damping": 0.1, "q": np.array([1e-4, 1e-2]), "r": np.array([0.05])},
    )
    return p, jnp.asarray(ssm.simulate(partial(model, p=p), shape=(num_steps, 1))["y"])


def pendulum():
    """value and gradient, times faster than dynamax, for 1000 steps"""
    from dynamax import nonlinear_gaussian_ssm as peer

    p, y = pendulum_data(1000)
    settings = {"alpha": 1.0, "beta": 2.0, "kappa": 1.0}
    peers = {
        "extended": lambda p, y: peer.extended_kalman_filter(peer_params(p), y).marginal_loglik,
        "unscented": lambda p, y: (
            peer.unscented_kalman_filter(
                peer_params(p), y, peer.UKFHyperParams(**settings)
            ).marginal_loglik
        ),
    }
    for rule, theirs in peers.items():
        handled = ssm.handlers.gaussian_filter(model, rule)
        ours = lambda p, y, handled=handled: log_density(handled, (y, p), {}, {})[0]  # noqa: E731
        calls = [partial(jax.jit(jax.value_and_grad(f)), p, y) for f in (ours, theirs)]
        jax.tree.map(partial(np.testing.assert_allclose, rtol=1e-4), *(call() for call in calls))
        times = side_by_side(*calls)
        check(rule, times[1] / times[0], least=2, note=milliseconds(*times))


def lorenz():
    """Lorenz-96 with 40 variables and 40 members"""
    truth, y = lorenz96.twin_experiment(2000)
    fit = lorenz96.assimilate(y)
    check("analysis RMSE", lorenz96.error(fit.states(filtered=True), truth), most=0.25)
    check("smoothed RMSE", lorenz96.error(fit.states(), truth))
