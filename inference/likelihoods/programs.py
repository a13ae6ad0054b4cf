"""The programs, as a user would write them."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.distributions import constraints

import ssm_ppl as ssm

ONE = np.eye(1)
POPULATION = 10_000


def positive(name, start):
    return numpyro.param(name, start, constraint=constraints.positive)


def correlation(name, start):
    return numpyro.param(name, start, constraint=constraints.interval(-1, 1))


def autoregression(name, phi, sd, y):
    dynamics = ssm.LinearDynamics(
        phi * ONE, noise_var=sd**2, initial_cov="stationary", num_steps=len(y)
    )
    return numpyro.sample(name, dynamics)


def random_walk(name, variance, y, size=1, **start):
    start = start or {"diffuse": True}
    dynamics = ssm.LinearDynamics(np.eye(size), noise_var=variance, num_steps=len(y), **start)
    return numpyro.sample(name, dynamics)


# For maximum likelihood


def volatility(y, errors="normal"):
    phi, sd, mu = correlation("phi", 0.9), positive("sd", 0.3), numpyro.param("mu", 0.0)
    h = autoregression("h", phi, sd, y)
    scale = jnp.exp((mu + h) / 2)
    if errors == "normal":
        numpyro.sample("y", dist.Normal(0, scale), obs=y)
    elif errors == "student_t":
        df = 2 + positive("excess_df", 8.0)
        numpyro.sample("y", dist.StudentT(df, 0, scale * jnp.sqrt(1 - 2 / df)), obs=y)
    else:  # leverage: each error is correlated with the next shock, so the last is left out
        rho, shocks = correlation("rho", 0.0), (h[1:] - phi * h[:-1]) / sd
        given = dist.Normal(scale[:-1] * rho * shocks, scale[:-1] * jnp.sqrt(1 - rho**2))
        numpyro.sample("y", given, obs=y[:-1])


def boat_race(y):
    odds = random_walk("odds", positive("variance", 1.0), y)
    numpyro.sample("y", dist.Bernoulli(logits=odds), obs=y)


VAGUE = 1e8


def theta_logistic(y):
    starts = {"log_r": 0.0, "log_theta": 0.0, "log_K": 6.0, "log_Q": 0.0, "log_R": 0.0}
    r, theta, K, Q, R = (jnp.exp(numpyro.param(*x)) for x in starts.items())

    def grow(x, t):
        return x + r * (1 - (jnp.exp(x) / K) ** theta)

    dynamics = ssm.NonlinearDynamics(
        grow, initial_mean=np.zeros(1), initial_var=VAGUE, noise_var=Q, num_steps=len(y)
    )
    numpyro.sample("y", dist.Normal(numpyro.sample("x", dynamics), jnp.sqrt(R)), obs=y)


# With priors


def kim_shephard_chib(y, by_emission=False):
    mu = numpyro.sample("mu", dist.Normal(0, np.sqrt(10)))
    phi = numpyro.deterministic("phi", 2 * numpyro.sample("half_phi", dist.Beta(20, 1.5)) - 1)
    variance = numpyro.sample("variance", dist.InverseGamma(2.5, 0.025))
    h = autoregression("h", phi, numpyro.deterministic("sd", jnp.sqrt(variance)), y)

    def family(log_variance):
        return dist.Normal(0, jnp.exp(log_variance / 2))

    returns = ssm.GLMEmission(h, ONE, family, bias=mu) if by_emission else family(mu + h)
    numpyro.sample("y", returns, obs=y)


def boat_posterior(y):
    sd = numpyro.sample("sd", dist.Uniform(0, 3))
    numpyro.sample(
        "y", dist.Bernoulli(logits=random_walk("odds", sd**2, y, initial_cov=4 * ONE)), obs=y
    )


def phosphorus(y, discharge, censored):
    """The intercept is that at a log discharge of six, near the middle of the data."""
    level = numpyro.sample("level", dist.Normal(-2, 2))
    slope = numpyro.sample("slope", dist.Normal(0, 1))
    phi = numpyro.sample("phi", dist.Beta(4, 2))
    sd, noise = (numpyro.sample(x, dist.LogNormal(np.log(0.3), 0.5)) for x in ("sd", "noise"))
    mean = level + slope * (discharge - 6) + autoregression("x", phi, sd, y)[:, 0]
    reading = dist.LeftCensoredDistribution(dist.Normal(mean, noise), censored > 0)
    numpyro.sample("y", reading, obs=y[:, 0])


def chickenpox(y, total, vaccine):
    """The log odds of each age group against the oldest take random walks."""
    with numpyro.plate("group", y.shape[1] - 1):
        sd = numpyro.sample("sd", dist.HalfNormal(0.3))
        effect = numpyro.sample("effect", dist.Normal(0, 1))
    odds = random_walk("odds", sd**2, y, len(sd), initial_cov=4 * np.eye(len(sd)))
    logits = jnp.pad(odds + vaccine[:, None] * effect, ((0, 0), (0, 1)))
    numpyro.sample("y", dist.Multinomial(total, logits=logits), obs=y)


def matern(name, variance, length, times):
    """Of order 3/2, with its slope times length / √3 as the second state."""
    gaps = (np.sqrt(3) / length * jnp.diff(times, prepend=times[0]))[:, None, None]
    A = jnp.exp(-gaps) * (np.eye(2) + gaps * np.array([[1, 1], [-1, -1]]))
    dynamics = ssm.LinearDynamics(
        ssm.per_step(A),
        noise_cov=ssm.per_step(variance * (np.eye(2) - A @ A.mT)),
        initial_cov=variance * np.eye(2),
        num_steps=len(times),
    )
    return numpyro.sample(name, dynamics)[:, :1]


def motorcycle(y, times):
    lengths = {x: numpyro.sample(f"{x}_length", dist.LogNormal(np.log(0.6), 0.3)) for x in "fg"}
    f, g = matern("f", 1.25, lengths["f"], times), matern("g", 5.04, lengths["g"], times)
    numpyro.sample("y", dist.Normal(f, jax.nn.softplus(g - 0.5)), obs=y)


def trend_inflation(y):
    """Stock and Watson's model."""
    sd = numpyro.sample("sd", dist.LogNormal(np.log(0.25), 0.4))
    of_trend, of_noise = (
        random_walk(name, sd**2, y, initial_cov=ONE, initial_mean=mean)
        for name, mean in (("trend_log_variance", -1.0), ("noise_log_variance", 1.0))
    )
    trend = random_walk("trend", ssm.per_step(jnp.exp(of_trend)), y, initial_cov=25 * ONE)
    numpyro.sample("y", dist.Normal(trend, jnp.exp(of_noise / 2)), obs=y)


def epidemic(y):
    """The logs of the susceptible and the infected shares, of whom a third are counted."""
    contact = numpyro.sample("contact", dist.LogNormal(np.log(0.4), 0.3))
    recovery = numpyro.sample("recovery", dist.LogNormal(np.log(0.2), 0.3))
    sd = numpyro.sample("sd", dist.LogNormal(np.log(0.1), 0.4))

    def spread(state, t):
        susceptible, infected = jnp.exp(state)
        return state + jnp.array([-contact * infected, contact * susceptible - recovery])

    dynamics = ssm.NonlinearDynamics(
        spread,
        initial_mean=np.array([0.0, -6.0]),
        initial_var=np.array([1e-4, 0.25]),
        noise_var=jnp.array([0.01, sd]) ** 2,
        num_steps=len(y),
    )
    infected = jnp.exp(numpyro.sample("z", dynamics)[:, 1:])
    numpyro.sample("y", dist.Poisson(POPULATION / 3 * infected), obs=y)
