"""Count models: the cost of Laplace-EM, its predictions, and the Laplace marginal under NUTS."""

import time
from functools import partial
from itertools import product

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro import handlers
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS, init_to_median
from numpyro.infer.util import log_density

import ssm_ppl as ssm
from inference.benchmarks import systems, van_drivers
from inference.benchmarks.sweeps import em_iteration
from inference.benchmarks.timing import milliseconds, side_by_side
from inference.report import check, data_file
from models.spike_trains import bits_per_spike, read_spikes, split

NUM_CHAINS = 16


def spikes():
    """Laplace-EM with 8 states, on the reaching data"""
    if not (file := data_file("spikes_reach_delay_7dir.npz")):
        return
    counts = read_spikes(file)
    p, y = systems.system(8, counts.shape[2], counts.shape[:2], missing=0.1)

    @jax.jit
    def smooth(p, y):
        site = handlers.trace(ssm.handlers.kalman(systems.model)).get_trace(y, p)["y"]
        return site["fn"].solve(y).moments()

    times = side_by_side(em_iteration(ssm.zoo.poisson_lds(8), counts)[0], partial(smooth, p, y))
    check(
        "an iteration, in Gaussian smoother passes",
        times[0] / times[1],
        most=8,
        note=milliseconds(*times),
    )

    train, test, shown, held_out = split(counts)
    poisson = ssm.fit(ssm.zoo.poisson_lds(8), train, method="em", progress=False).predict(shown)[
        "mean"
    ]
    roots = ssm.fit(ssm.zoo.lds(8), np.sqrt(train), method="em", tol=1e-6, progress=False).predict(
        np.sqrt(shown)
    )
    rates = poisson.to_numpy(), (roots["mean"] ** 2 + roots["sd"] ** 2).to_numpy()
    ours, gaussian = (
        bits_per_spike(x[..., held_out], test[..., held_out], train[..., held_out]) for x in rates
    )
    check(
        "bits per spike over a constant rate, Poisson LDS", ours, least=max(0, round(gaussian, 4))
    )
    check("bits per spike, Gaussian LDS on square roots", gaussian)


def non_centered(y, regressors):
    """The van drivers model with the level's shocks as its unknowns."""
    level_sd, weights = van_drivers.priors(regressors)
    shocks = numpyro.sample("shocks", dist.Normal().expand([len(y)]).to_event(1))
    level = (
        van_drivers.START_MEAN
        + (shocks * level_sd).at[0].set(shocks[0] * van_drivers.START_SD).cumsum()
    )
    emission = ssm.PoissonEmission(
        level[:, None], np.eye(1), input_weights=weights, inputs=regressors
    )
    numpyro.sample("y", emission, obs=y)


def compiled_chain(model, arguments, dense_mass):
    kernel = NUTS(
        model, init_strategy=init_to_median, target_accept_prob=0.85, dense_mass=dense_mass
    )

    @jax.jit
    def run(key):
        mcmc = MCMC(kernel, num_warmup=500, num_samples=1000, progress_bar=False)
        mcmc.run(key, *arguments)
        draws = mcmc.get_samples()
        return draws["level_sd"], draws["law"], mcmc.get_extra_fields()["diverging"]

    return run.lower(jax.random.key(0)).compile()


def effective_rates(samplers):
    """Effective draws per second of the worse site, warm-up included; and the divergences.

    The samplers take turns, one chain each, so that a slow spell of the machine meets them all.
    """
    chains, seconds = [[] for _ in samplers], np.zeros(len(samplers))
    for seed in range(NUM_CHAINS):
        for i, run in enumerate(samplers):
            began = time.perf_counter()
            chains[i].append(jax.device_get(run(jax.random.key(seed))))
            seconds[i] += time.perf_counter() - began
    level_sd, law, diverging = np.moveaxis(chains, 2, 0)
    sizes = [min(map(effective_sample_size, pair)) for pair in zip(level_sd, law, strict=True)]
    return sizes / seconds, diverging.sum((1, 2))


def vans():
    """the van drivers model"""
    arguments = tuple(np.asarray(x, float) for x in van_drivers.load())
    # A dense mass matrix over the 13 parameters is `fit`'s default. The joint models try it too.
    masses = (False, [("level_sd", "law", "season")])
    setups = [(ssm.handlers.laplace(van_drivers.model), True)]
    setups += product((van_drivers.model, non_centered), masses)
    rates, divergences = effective_rates([compiled_chain(x, arguments, mass) for x, mass in setups])
    ours, joint = rates[0], rates[1:].reshape(2, 2).max(1)
    note = "{:.0f}/s against {:.0f} centred and {:.0f} non-centred".format(ours, *joint)
    check("effective draws per second, Laplace over joint", ours / max(joint), least=5, note=note)
    check("divergences under Laplace", divergences[0], most=0)


def particles():
    """the variance of the particle log-likelihood of the van drivers, at the posterior mode"""
    arguments = tuple(np.asarray(x, float) for x in van_drivers.load())
    values = ssm.fit(
        van_drivers.model,
        arguments[0],
        covariates={"regressors": arguments[1]},
        method="map",
        progress=False,
    ).params

    def variance(count, proposal):
        def estimate(key):
            model = ssm.handlers.particle_filter(
                van_drivers.model, count, proposal=proposal, seed=key
            )
            return log_density(model, arguments, {}, values)[0]

        return float(jax.jit(jax.vmap(estimate))(jax.random.split(jax.random.key(0), 300)).var())

    guided, blind = variance(10, "laplace"), variance(200, "bootstrap")
    check(
        "log-likelihood variance, 10 guided over 200 bootstrap",
        guided / blind,
        most=1,
        note=f"{guided:.2g} against {blind:.2g}",
    )
