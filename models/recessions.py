"""Recessions and the Great Moderation in US GDP growth, as two Markov chains in one.

    growth[t] ~ N(mean[phase[t]], sd[era[t]]²)

The phase is recession or expansion, and the era is calm or volatile. They move independently, so
the four regimes have the Kronecker product of two transition matrices.

Run: python models/recessions.py
"""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

import ssm_ppl as ssm

NAMES = ["calm recession", "volatile recession", "calm expansion", "volatile expansion"]


def model(y):
    phases = numpyro.sample("phases", dist.Dirichlet(np.array([[8, 2], [2, 30]])).to_event())
    eras = numpyro.sample("eras", dist.Dirichlet(np.array([[100, 2], [2, 100]])).to_event())
    mean = numpyro.sample("mean", dist.Normal(np.array([-0.5, 1.0]), 0.3).to_event())
    sd = numpyro.sample("sd", dist.LogNormal(np.log([0.5, 1.0]), 0.3).to_event())
    s = numpyro.sample("s", ssm.MarkovRegimes(jnp.kron(phases, eras), num_steps=len(y)))
    growth = dist.Normal(jnp.repeat(mean, 2), jnp.tile(sd, 2))
    numpyro.sample("y", ssm.RegimeEmission(s, growth), obs=y)


if __name__ == "__main__":
    growth = 100 * np.log(ssm.datasets.us_macro()["realgdp"]).diff()[1:].rename("GDP growth (%)")
    fit = ssm.fit(model, growth, num_samples=500)
    print(fit, fit.durations().set_axis(NAMES), sep="\n")
    probs = fit.regimes().to_pandas().set_axis(NAMES, axis=1)
    in_recession = probs.filter(like="recession").sum(axis=1) > 0.5
    print("Recessions began in", *probs.index[in_recession & ~in_recession.shift(fill_value=False)])
    ssm.plots.regimes(fit, names=NAMES).figure.savefig("recessions.png")
    print("Saved recessions.png")
