"""Stochastic volatility: beside R's stochvol and TMB, as it grows, and in a back-test."""

import shutil
import subprocess
import tempfile
import time
from functools import partial
from itertools import cycle
from pathlib import Path

import jax
import numpy as np
from numpyro import handlers
from numpyro.infer.util import log_density
from scipy.stats import binomtest, norm

import ssm_ppl as ssm
from inference.benchmarks.timing import milliseconds, side_by_side
from inference.likelihoods import data, programs
from inference.report import DATA, check

NAMES = "phi", "sd", "mu"
POSTERIOR_MEANS = {"mu": -0.86, "half_phi": 0.989, "variance": 0.026}
ERRORS = {
    "normal": {},
    "Student-t": {"family": "student_t"},
    "and leverage": {"family": "student_t", "leverage": True},
    "and skew": {"family": "student_t", "leverage": True, "skew": True},
}


def in_r(package, file, folder="."):
    """The numbers that the script prints last, or None without R and the package."""
    script = shutil.which("Rscript")
    if (
        not script
        or subprocess.run([script, "-e", f"library({package})"], capture_output=True).returncode
    ):
        print(
            f"  Skipped: there is no Rscript with {package}. conda-forge has r-{package.lower()}."
        )
        return None
    command = [script, Path(__file__).with_suffix(".R"), package.lower(), DATA / file, folder]
    lines = subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()
    return np.array(lines[-1].split(), float)


def draws_per_second(model, y, seed):
    began = time.process_time()
    fit = ssm.fit(model, y, seed=seed, progress=False)
    seconds = time.process_time() - began
    return fit.summary()["ess_bulk"].min() / seconds


def stochvol():
    """least effective draws per CPU second on pound-dollar, by default NUTS with its correction"""
    if (y := data.series("sv_pound_dollar")) is None or (
        found := in_r("stochvol", "sv_pound_dollar.csv")
    ) is None:
        return
    theirs = np.mean(found[1::2] / found[::2])
    # The first fit compiles.
    ours = np.mean([draws_per_second(programs.kim_shephard_chib, y, seed) for seed in range(4)][1:])
    check("times stochvol's", ours / theirs, least=2, note=f"{ours:.0f} against {theirs:.0f}")


def slope_of(model):
    marginal = ssm.handlers.laplace(model)
    return jax.jit(jax.value_and_grad(lambda sites, y: log_density(marginal, (y,), {}, sites)[0]))


def tmb():
    """Laplace's value and gradient on the S&P returns, at points scattered as the posterior is"""
    if (y := data.series("sv_spy")) is None:
        return
    points = np.random.default_rng(0).normal([0.979, 0.222, -9.6], [0.004, 0.018, 0.18], (50, 3))
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(Path(folder) / "points.csv", points, delimiter=",")
        found = in_r("TMB", "sv_spy.csv", folder)
    y, sites = y.to_numpy()[:, None], [dict(zip(NAMES, x, strict=True)) for x in points]
    if found is not None:
        slope, each = slope_of(programs.volatility), cycle(sites)
        check("the value, off by", abs(float(slope(sites[0], y)[0]) - found[0]), most=1e-3)
        (ours,) = side_by_side(lambda: slope(next(each), y))
        check("times faster than TMB", found[1] / ours, least=1, note=milliseconds(ours, found[1]))
    models = (partial(programs.kim_shephard_chib, by_emission=x) for x in (False, True))
    times = side_by_side(*(partial(slope_of(x), POSTERIOR_MEANS, 100 * y) for x in models))
    check(
        "the plain spelling, over GLMEmission",
        times[0] / times[1],
        most=2,
        note=milliseconds(*times),
    )


def long_series():
    """the cost of 20,000 steps over that of 2,000"""
    model = handlers.substitute(programs.kim_shephard_chib, POSTERIOR_MEANS)
    series = [ssm.simulate(model, shape=(count, 1))["y"] for count in (20_000, 2_000)]
    slope = slope_of(programs.kim_shephard_chib)
    times = side_by_side(*(partial(slope, POSTERIOR_MEANS, y) for y in series))
    check("the gradient's time", times[0] / times[1], most=12, note=milliseconds(*times))
    check("its memory", _memory_ratio([slope.lower(POSTERIOR_MEANS, y) for y in series]), most=12)

    fits = [ssm.fit(lambda y: model(y), y, progress=False) for y in series]
    times = side_by_side(*(fit.states for fit in fits), rounds=1, burst=0)
    check("corrected states' time", times[0] / times[1], most=12, note=milliseconds(*times))

    def one_run(fit):
        program = fit.record.model.program
        return jax.jit(lambda key: program.solvers(program.run({}), key)["h"].smoothed().states())

    check(
        "their memory", _memory_ratio([one_run(x).lower(jax.random.key(0)) for x in fits]), most=12
    )


def _memory_ratio(lowered):
    sizes = [x.compile().memory_analysis().temp_size_in_bytes for x in lowered]
    return sizes[0] / sizes[1]


def tails():
    """S&P returns below their one-day quantiles: parameters from the first 1500 days, then fixed"""
    if (y := data.series("sv_spy")) is None:
        return
    for name, options in ERRORS.items():
        fit = ssm.fit(ssm.zoo.stochastic_volatility(**options), y[:1500], progress=False)
        levels = norm.cdf(fit.residuals(y).to_numpy().ravel()[1500:])
        for level in 0.01, 0.05:
            count = int((levels < level).sum())
            check(
                f"{name}, {level:.0%}: binomial p",
                binomtest(count, len(levels), level).pvalue,
                least=0.01 if "leverage" in options else None,
                note=f"{count} of {len(levels)} days, {count / len(levels):.2%}",
            )
