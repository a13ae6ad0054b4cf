"""Geweke's joint-distribution test of a Gibbs sweep.

Alternating a sweep with a fresh draw of the data must leave the prior in place. Many short chains
each start from their own draw of the prior, so their ends are independent draws of it too.
"""

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers

import ssm_ppl as ssm


def features(sites):
    """Bounded functions of each entry, and of the products that the data identifies."""
    C = sites["loadings"]
    found = sites | {"gram": C @ C.T, "fit": sites["y"].reshape(-1, len(C))[0] * sites["obs_bias"]}
    flat = jnp.concatenate(
        [jnp.ravel(found[name]) for name in sorted(found) if name not in ("z", "y")]
    )
    return jnp.concatenate([jnp.tanh(flat), jnp.tanh(flat**2), jnp.tanh(flat / 8)])


def largest_z_score(model, shape=(4, 3), covariates=None, num_chains=2000, num_sweeps=6):
    """Over all features, of the difference between the chains' ends and their starts."""
    gaps = np.where(np.arange(np.prod(shape)).reshape(shape) % 5 == 3, np.nan, 0)
    if len(shape) == 3:
        gaps[0, -1] = np.nan
    covariates, kernel = covariates or {}, ssm.infer.BlockedGibbs(model)
    state = kernel.init(
        jax.random.key(0),
        0,
        None,
        (gaps + np.random.default_rng(0).normal(size=shape),),
        covariates,
    )

    def generate(values, key):
        trace = handlers.trace(
            handlers.seed(handlers.substitute(handlers.uncondition(model), values), key)
        )
        sites = trace.get_trace(gaps, **covariates)
        return {name: site["value"] for name, site in sites.items() if site["type"] == "sample"}

    def chain(key):
        def step(sites, key):
            sweep_key, data_key = jax.random.split(key)
            current = state._replace(z={name: sites[name] for name in state.z}, rng_key=sweep_key)
            if state.regimes:
                current = current._replace(regimes={"z": sites["s"]})
            moved = kernel.sample(current, (sites["y"] + gaps,), covariates)
            kept = {"s": moved.regimes["z"]} if state.regimes else {}
            return generate(moved.z | kept, data_key), None

        keys = jax.random.split(key, num_sweeps + 1)
        first = generate({}, keys[0])
        return features(jax.lax.scan(step, first, keys[1:])[0]) - features(first)

    changes = np.asarray(
        jax.jit(lambda keys: jax.lax.map(chain, keys))(
            jax.random.split(jax.random.key(1), num_chains)
        )
    )
    spread = changes.std(0)
    return float(
        np.abs(changes.mean(0) / np.where(spread > 0, spread, 1)).max() * np.sqrt(num_chains)
    )
