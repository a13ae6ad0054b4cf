"""Time and memory at ten times the usual sizes. Each case runs in a process of its own."""

import json
import re
import resource
import subprocess
import sys
import warnings
from functools import partial
from pathlib import Path

import jax
import numpy as np
from numpyro.infer.util import log_density

import ssm_ppl as ssm
from inference.benchmarks.regimes import rotations
from inference.benchmarks.systems import our_gradient, system
from inference.benchmarks.timing import once, side_by_side
from inference.report import check
from models import matern

# Ten times the work may cost this many times as much, since caches hold less of it.
LINEAR = 20


def gradient(num_states, num_channels, leading, missing):
    p, y = system(num_states, num_channels, tuple(leading), missing)
    compiled = our_gradient().lower(p, y).compile()
    return partial(compiled, p, y), compiled


def laplace_em(num_channels, leading):
    y = (
        np.random.default_rng(0)
        .poisson(np.exp(0.3 * system(4, num_channels, tuple(leading))[1]))
        .astype(float)
    )
    engine = ssm.infer.EM(ssm.zoo.poisson_lds(4))
    state = engine.init(jax.random.key(0), y)
    compiled = jax.jit(engine.update).lower(state, y).compile()
    return partial(compiled, state, y), compiled


def switching_em(num_steps):
    y, engine = rotations("gaussian", 0, num_steps)[0], ssm.infer.EM(ssm.zoo.switching_lds(2, 3))
    state = engine.init(jax.random.key(0), y)
    compiled = jax.jit(engine.update).lower(state, y).compile()
    return partial(compiled, state, y), compiled


def process(num_times):
    """The Matérn program, at times whose gaps span twelve decades."""
    rng = np.random.default_rng(0)
    y, times = rng.normal(size=(num_times, 1)), np.cumsum(10 ** rng.uniform(-6, 6, num_times))
    values = dict.fromkeys(("length", "sd", "noise_sd"), 1.0)

    def density(values, *data):
        return log_density(ssm.handlers.kalman(matern.model), data, {}, values)[0]

    compiled = jax.jit(jax.value_and_grad(density)).lower(values, y, times).compile()
    assert np.isfinite(compiled(values, y, times)[0])
    return partial(compiled, values, y, times), compiled


def after_the_fit():
    """4000 draws of 2000 steps, 20 states and 100 channels. A short Gibbs chain supplies them."""
    y = np.asarray(system(20, 100, (2000,))[1])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ssm.FitWarning)
        fit = ssm.fit(ssm.zoo.lds(20), y, method="gibbs", num_warmup=0, align=False, progress=False)
    return once(lambda: (fit.states(), fit.forecast(12)))


def peak_bytes():
    """On Linux `ru_maxrss` starts from the parent's size, which earlier benchmarks have grown."""
    if sys.platform == "darwin":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def measure(case, *arguments):
    output = subprocess.run(
        [sys.executable, "-m", __name__, case, json.dumps(arguments)],
        check=True,
        stdout=subprocess.PIPE,
    )
    return json.loads(output.stdout.splitlines()[-1])


def scale():
    """the cost of ten times the work, over that of the usual"""
    cases = {
        "gradient": (
            (4, 20, (10, 1000), 0.1),
            {
                "steps": (4, 20, (10, 10_000), 0.1),
                "channels": (4, 200, (10, 1000), 0.1),
                "trials": (4, 20, (100, 1000), 0.1),
            },
        ),
        "laplace_em": (
            (20, (10, 200)),
            {"steps": (20, (10, 2000)), "channels": (200, (10, 200)), "trials": (20, (100, 200))},
        ),
        "switching_em": ((2000,), {"steps": (20_000,)}),
        "process": ((10_000,), {"times": (100_000,)}),
    }
    for case, (usual, larger) in cases.items():
        base = measure(case, *usual)
        for axis, arguments in larger.items():
            found = measure(case, *arguments)
            check(f"{case}, {axis}: time", found["seconds"] / base["seconds"], most=LINEAR)
            check(
                f"{case}, {axis}: working memory", found["working"] / base["working"], most=LINEAR
            )
    for label, arguments in {
        "a million steps of (4, 8)": (4, 8, (10**6,)),
        "1000 steps of (10, 5000)": (10, 5000, (1000,)),
    }.items():
        for missing in (0, 0.1):
            found = measure("gradient", *arguments, missing)
            check(
                f"{label}, {missing:.0%} missing: peak GB",
                found["peak"],
                most=3,
                note=f"{found['seconds']:.3g} s",
            )


def memory():
    """states() and forecast() from 4000 draws of (20, 100) with 2000 steps"""
    found = measure("after_the_fit")
    check("peak GB of the process", found["peak"], most=2, note=f"{found['seconds']:.0f} s")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    if sys.argv[1] == "after_the_fit":
        result = {"seconds": after_the_fit()}
    else:
        call, compiled = {
            "gradient": gradient,
            "laplace_em": laplace_em,
            "process": process,
            "switching_em": switching_em,
        }[sys.argv[1]](*json.loads(sys.argv[2]))
        result = {
            "seconds": side_by_side(call, rounds=3)[0],
            "working": compiled.memory_analysis().temp_size_in_bytes,
        }
    print(json.dumps(result | {"peak": peak_bytes() / 1e9}))
