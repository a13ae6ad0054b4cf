"""The Nile by NUTS, timed from the start of a process to its end. Run with "ours" or "dynamax"."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

SITES = ("state_noise_var", "obs_noise_var")


def ours():
    import ssm_ppl as ssm

    fit = ssm.fit(ssm.zoo.local_level(), ssm.datasets.nile(), progress=False)
    return {name: fit.idata.posterior[name].to_numpy() for name in SITES}


def dynamax():
    """The same priors and the same numbers of chains and draws, with one device for each chain."""
    import numpyro

    numpyro.set_host_device_count(4)
    numpyro.enable_x64()
    import jax
    import numpyro.distributions as dist
    from dynamax.linear_gaussian_ssm.inference import lgssm_filter, make_lgssm_params

    y = np.loadtxt(
        Path(__file__).parents[2] / "ssm_ppl/datasets/nile.csv", delimiter=",", skiprows=1
    )[:, 1:]

    def model():
        prior, one = dist.InverseGamma(0.5, 0.005 * np.mean(np.diff(y[:, 0]) ** 2)), np.eye(1)
        q, r = (numpyro.sample(name, prior) for name in SITES)
        params = make_lgssm_params(y.mean(0), 25 * y.var() * one, one, q * one, one, r * one)
        numpyro.factor(
            "y",
            lgssm_filter(
                jax.tree.map(jax.numpy.asarray, params), jax.numpy.asarray(y)
            ).marginal_loglik,
        )

    mcmc = numpyro.infer.MCMC(
        numpyro.infer.NUTS(model),
        num_warmup=500,
        num_samples=1000,
        num_chains=4,
        progress_bar=False,
    )
    mcmc.run(jax.random.key(0))
    return mcmc.get_samples(group_by_chain=True)


def nile():
    """effective draws per second of the whole process, over those of a dynamax factor under NUTS"""
    import arviz as az

    from inference.report import check

    rates, medians, notes = [], [], []
    for name in ("ours", "dynamax"):
        with tempfile.TemporaryDirectory() as folder:
            file, began = Path(folder) / "draws.npz", time.perf_counter()
            subprocess.run([sys.executable, "-m", __name__, name, file], check=True)
            seconds = time.perf_counter() - began
            draws = [x.reshape(4, -1) for x in np.load(file).values()]
        effective = min(float(az.ess(x)) for x in draws)
        rates.append(effective / seconds)
        medians.append(sorted(np.median(x) for x in draws))
        notes.append(f"{effective:.0f} in {seconds:.1f} s")
    np.testing.assert_allclose(*medians, rtol=0.15)
    check("Nile, 4 chains", rates[0] / rates[1], least=5, note=" against ".join(notes))


if __name__ == "__main__":
    np.savez(sys.argv[2], **{"ours": ours, "dynamax": dynamax}[sys.argv[1]]())
