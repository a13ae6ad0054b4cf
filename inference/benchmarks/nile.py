"""The Nile by NUTS, timed from the start of a process to its end. Arguments: side, seed, file."""

import compileall
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

SITES = ("state_noise_var", "obs_noise_var")
NUM_SEEDS = 4
PACKAGE = Path(__file__).parents[2] / "ssm_ppl"


def ours(seed):
    import ssm_ppl as ssm

    fit = ssm.fit(ssm.zoo.local_level(), ssm.datasets.nile(), seed=seed, progress=False)
    return {name: fit.posterior[name].to_numpy() for name in SITES}


def dynamax(seed):
    """The same priors and the same numbers of chains and draws, with one device for each chain."""
    import numpyro

    numpyro.set_host_device_count(4)
    numpyro.enable_x64()
    import jax
    import numpyro.distributions as dist
    from dynamax.linear_gaussian_ssm.inference import lgssm_filter, make_lgssm_params

    y = np.loadtxt(PACKAGE / "datasets/nile.csv", delimiter=",", skiprows=1)[:, 1:]

    def model():
        scale, one = np.mean(np.diff(y[:, 0]) ** 2), np.eye(1)
        positive = dist.ImproperUniform(dist.constraints.positive, (), ())
        q, r = (numpyro.sample(name, positive) for name in SITES)
        # The zoo's beta-prime priors, written out so that this side need not import them.
        numpyro.factor(
            "priors", sum(0.1 * jax.numpy.log(v) - 2.1 * jax.numpy.log1p(v / scale) for v in (q, r))
        )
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
    mcmc.run(jax.random.key(seed))
    return mcmc.get_samples(group_by_chain=True)


def timed_process(side, seed):
    """Its effective draws of the worse site, its seconds, and the sites' medians."""
    import arviz as az

    with tempfile.TemporaryDirectory() as folder:
        file, began = Path(folder) / "draws.npz", time.perf_counter()
        subprocess.run([sys.executable, "-m", __name__, side, str(seed), file], check=True)
        seconds = time.perf_counter() - began
        draws = [np.load(file)[name].reshape(4, -1) for name in SITES]
    return min(float(az.ess(x)) for x in draws), seconds, *map(np.median, draws)


def nile():
    """effective draws per second of the whole process, over those of a dynamax factor under NUTS"""
    from inference.report import check

    # pip compiled the peer's modules when it installed them, which an editable install leaves out.
    compileall.compile_dir(PACKAGE, quiet=1)
    runs = [[timed_process(side, seed) for side in SIDES] for seed in range(NUM_SEEDS)]
    sizes, seconds, *medians = np.mean(runs, axis=0).T
    np.testing.assert_allclose(*np.transpose(medians), rtol=0.1)
    note = " against ".join(f"{n:.0f} in {s:.1f} s" for n, s in zip(sizes, seconds, strict=True))
    check("Nile, 4 chains", np.divide(*sizes / seconds), least=5, note=note)


SIDES = {"ours": ours, "dynamax": dynamax}

if __name__ == "__main__":
    np.savez(sys.argv[3], **SIDES[sys.argv[1]](int(sys.argv[2])))
