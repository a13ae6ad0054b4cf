"""The table's hand-written models, as a user would write them."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

import ssm_ppl as ssm
from ssm_ppl import components as c

ONE = np.eye(1)
STICKY = np.array([[0.85, 0.15], [0.15, 0.85]])
DETECTION_LIMIT = -0.5


def variance(name, *shape):
    return numpyro.sample(name, dist.InverseGamma(3.0, 1.0).expand(shape).to_event())


def weights(name, *shape):
    return numpyro.sample(name, dist.Normal(0.0, 0.5).expand(shape).to_event())


def autoregression(y, noise_var=0.3, name="z"):
    dynamics = ssm.LinearDynamics(
        0.7 * ONE, noise_var=noise_var, initial_cov=ONE, num_steps=y.shape[-2]
    )
    return numpyro.sample(name, dynamics)


def regimes(y, transition_probs=STICKY):
    return numpyro.sample("s", ssm.MarkovRegimes(transition_probs, num_steps=y.shape[-2]))


def with_inputs(y, inputs):
    offsets = {"inputs": inputs, "input_weights": np.array([[0.2, -0.1]])}
    emission = ssm.GaussianEmission(autoregression(y), ONE, noise_var=0.2, **offsets)
    numpyro.sample("y", emission, obs=y)


def two_paths(y):
    level = autoregression(y["sales"], variance("q"), "level")
    sales = ssm.GaussianEmission(level, weights("C", 2, 1), noise_var=variance("r", 2))
    numpyro.sample("sales", sales, obs=y["sales"])
    log_wait = autoregression(y["waits"], name="log_wait")
    waits = ssm.GLMEmission(log_wait, ONE, lambda x: dist.Gamma(8.0, 8 * jnp.exp(-x)))
    numpyro.sample("waits", waits, obs=y["waits"])


def scoped(y):
    with numpyro.handlers.scope(prefix="north"):
        total = c.combine(c.level(0.5), y=y)
        z = numpyro.sample("z", total.dynamics)
        numpyro.sample("y", ssm.GaussianEmission(z, total.loadings, noise_var=0.2), obs=y)


def moving_loadings(y, prices):
    dynamics = ssm.LinearDynamics(
        np.eye(2), noise_var=variance("q", 2), initial_cov=np.eye(2), num_steps=len(y)
    )
    z = numpyro.sample("z", dynamics, infer={"state_names": ["price", "rain"]})
    loadings = ssm.per_step(prices[:, None, :])
    numpyro.sample("y", ssm.GaussianEmission(z, loadings, noise_var=variance("r")), obs=y)


def running_totals(y):
    companion = np.array([[0.5, 0.2], [1, 0]])
    dynamics = ssm.LinearDynamics(
        companion, noise_var=np.array([0.3, 0]), initial_cov=np.eye(2), num_steps=len(y)
    )
    z = numpyro.sample("z", dynamics)
    totals = ssm.LaggedEmission(z, ONE, noise_var=0.1, noise_ar=0.3, lag_weights=(0.5, 0.5))
    numpyro.sample("y", totals, obs=y)


def uneven_trials(y, times):
    with numpyro.plate("trial", len(y)):
        dynamics = ssm.ContinuousDynamics(
            -ONE / 3, times=times, diffusion_var=1.0, initial_cov="stationary"
        )
        z = numpyro.sample("z", dynamics)
        numpyro.sample("y", ssm.GaussianEmission(z, ONE, noise_var=0.2), obs=y)


def censored(y):
    """A value at the limit stands for any below it."""

    def family(mean):
        return dist.LeftCensoredDistribution(dist.Normal(mean, 0.4), y <= DETECTION_LIMIT)

    numpyro.sample("y", ssm.GLMEmission(autoregression(y), ONE, family), obs=y)


def log_normal(y):
    logs = ssm.GaussianEmission(autoregression(y), ONE, noise_var=0.2)
    numpyro.sample("y", ssm.FlowEmission(logs, dist.transforms.ExpTransform()), obs=y)


def swing(state, t, parameters=None):
    return (parameters["pull"] if parameters else 0.7) * jnp.sin(state)


def seen_thrice(state, t):
    return state * jnp.array([1.0, 0.5, -0.5])


def bearing(state, t, parameters):
    return 3 + state


def pendulum(y, noise_var=0.3):
    start = {"initial_mean": np.zeros(1), "initial_cov": ONE}
    dynamics = ssm.NonlinearDynamics(swing, noise_var=noise_var, **start, num_steps=len(y))
    return numpyro.sample("z", dynamics)


def nonlinear(y):
    numpyro.sample("y", ssm.NonlinearEmission(pendulum(y), seen_thrice, noise_var=0.4), obs=y)


def nonlinear_counts(y):
    numpyro.sample("y", ssm.PoissonEmission(pendulum(y, variance("q")), ONE, bias=1.0), obs=y)


def volatility(y):
    scale = numpyro.deterministic("volatility", jnp.exp(autoregression(y) / 2))
    numpyro.sample("y", dist.StudentT(5, 0, scale), obs=y)


def leverage(y):
    """Each value reads the next state, so the last is left out."""
    h = autoregression(y, variance("q"))[:, 0]
    numpyro.sample("y", dist.Normal(0.3 * (h[:-1] - h[1:]), jnp.exp(h[:-1] / 2)), obs=y[:-1, 0])


def shares(y):
    """Two paths in one site, whose rows are events; and a factor."""
    with numpyro.plate("trial", len(y)):
        first, second = (
            autoregression(y, variance("q")[..., None], "first"),
            autoregression(y, name="second"),
        )
    numpyro.sample("y", dist.Multinomial(10, logits=jnp.concatenate([first, second], -1)), obs=y)
    numpyro.factor("alike", -((first - second) ** 2).sum() / 20)


def volatile_level(y):
    noise_var = ssm.per_step(jnp.exp(autoregression(y, variance("q"), "h")))
    numpyro.sample(
        "y", ssm.GaussianEmission(autoregression(y, noise_var), ONE, noise_var=0.2), obs=y
    )


def running_sum(y):
    numpyro.sample(
        "y", dist.Poisson(jnp.exp(1 + autoregression(y, variance("q")).cumsum(0) / 10)), obs=y
    )


def symbols(y):
    probs = np.array([[0.6, 0.3, 0.1], [0.1, 0.6, 0.3]])
    numpyro.sample("y", ssm.RegimeEmission(regimes(y), dist.Categorical(probs)), obs=y)


def switching_noise(y):
    s = regimes(y, numpyro.sample("P", dist.Dirichlet(20 * STICKY).to_event()))
    z = autoregression(y, ssm.by_regime(s, np.array([0.1, 3.0])))
    numpyro.sample("y", ssm.GaussianEmission(z, ONE, bias=1.5, noise_var=0.1), obs=y)
