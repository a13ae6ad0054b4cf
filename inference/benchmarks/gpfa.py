"""GPFA on the reaching data: beside elephant's, and as the trials grow."""

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

import ssm_ppl as ssm
from inference.benchmarks.timing import side_by_side
from inference.likelihoods import data
from inference.report import check

NUM_TRIALS, NUM_TRAINING = 56, 42
PEER = os.environ.get("SSM_PPL_ELEPHANT_PYTHON", sys.executable)
# It takes spike times, and square roots of their counts. Binning them is left out of its time.
ELEPHANT = """
import sys, time, numpy as np, neo, quantities as pq
from elephant.gpfa import GPFA, gpfa_core
counts, (count, training) = np.load(sys.argv[1]), map(int, sys.argv[2:])
middles, end = 20 * np.arange(counts.shape[1]) + 10, 20 * counts.shape[1]
trains = [[neo.SpikeTrain(middles.repeat(x), end, "ms") for x in trial.T] for trial in counts]
def timed(*args, fit=gpfa_core.fit, **options):
    global seconds
    began, found = time.perf_counter(), fit(*args, **options)
    seconds = time.perf_counter() - began
    return found
gpfa_core.fit = timed
model = GPFA(20 * pq.ms, count).fit(trains[:training])
score = model.score(trains[training:])
print(seconds, score)
"""


def reach_counts():
    table = data.table("gpfa_reach", index_col=0)
    return None if table is None else table.to_numpy().reshape(NUM_TRIALS, -1, table.shape[1])


def elephant(counts, num_latents):
    """The seconds of its fit, and the log-likelihood of the other trials."""
    if subprocess.run([PEER, "-c", "import elephant.gpfa"], capture_output=True).returncode:
        print("  Skipped: set SSM_PPL_ELEPHANT_PYTHON to a Python with elephant and scikit-learn.")
        return None
    with tempfile.TemporaryDirectory() as folder:
        np.save(file := Path(folder) / "counts.npy", counts)
        command = [PEER, "-c", ELEPHANT, file, str(num_latents), str(NUM_TRAINING)]
        lines = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    return tuple(map(float, lines.splitlines()[-1].split()))


def gpfa():
    """whole fits at each library's defaults, ours compiled; and the cost of longer trials"""
    if (counts := reach_counts()) is None:
        return
    y, held_out = np.split(np.sqrt(counts), [NUM_TRAINING])
    for count in 3, 8:
        if not (peer := elephant(counts, count)):
            break
        for method in "map", "em":
            fit = partial(ssm.fit, ssm.zoo.gpfa(count), y, method=method, progress=False)
            (ours,), label = side_by_side(fit, rounds=3, burst=0), f"{count} latents, {method}"
            least, note = 5 if method == "map" else None, f"{ours:.2f} s against {peer[0]:.1f} s"
            check(f"{label}: times faster", peer[0] / ours, least=least, note=note)
            check(f"{label}: held out", fit().score(held_out), least=round(1.01 * peer[1], 1))

    truth = ssm.fit(ssm.zoo.gpfa(3), y, method="map", progress=False).params
    sets = [ssm.simulate(ssm.zoo.gpfa(3), truth, shape=(14, x, 61))["y"] for x in (2000, 200)]
    fits = [partial(ssm.fit, ssm.zoo.gpfa(3), x, method="map", num_starts=1) for x in sets]
    times = side_by_side(*(partial(x, progress=False) for x in fits), rounds=3, burst=0)
    counts = [len(x(progress=False).objective) for x in fits]
    note = f"{times[0]:.2f} s against {times[1]:.2f} s, in {counts} iterations"
    ratio = times[0] / counts[0] / (times[1] / counts[1])
    check("an iteration on trials ten times as long", ratio, most=12, note=note)
