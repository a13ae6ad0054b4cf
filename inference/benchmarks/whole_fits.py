"""Whole calls of `fit`, beside the same calls in earlier releases.

Each side runs this file as a script, in a process of its own that imports that side's library.
"""

import io
import json
import os
import subprocess
import sys
import tarfile
import time
import warnings
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import jax
import numpy as np

import ssm_ppl as ssm

ROOT = Path(__file__).parents[2]
ROUNDS, REPEATS = 2, 3
SPIKES, OCEAN, FRED = "spikes_reach_2dir.npz", "enso_oras5_indices.csv", "fred_md.csv"


class Job(NamedTuple):
    model: str
    size: int
    file: str
    options: dict

    def __str__(self):
        return f"{self.model}({self.size}) by {self.options['method'].upper()}"


POISSON = Job("poisson_lds", 8, SPIKES, {"method": "em", "max_iter": 25})


def read(file):
    import pandas as pd

    from models.fred_md import read_panel
    from models.spike_trains import read_spikes

    if file.name == OCEAN:
        return pd.read_csv(file, index_col=0).to_numpy()
    return read_spikes(file) if file.name == SPIKES else read_panel(file).to_numpy()


def time_fits(job, count):
    """The seconds of each of so many fits, by the clock and of CPU. `job.file` is NumPy's."""
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    y, make, fit, seconds = np.load(job.file), getattr(ssm.zoo, job.model), ssm.fit, []
    for _ in range(count):
        began = time.perf_counter(), time.process_time()
        fit(make(job.size), y, progress=False, **job.options)
        seconds.append((time.perf_counter() - began[0], time.process_time() - began[1]))
    return seconds


def in_new_process(library, job, count):
    environment = {k: x for k, x in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    printed = subprocess.check_output(
        [sys.executable, "-P", __file__, json.dumps([job, count])],
        env=environment | {"PYTHONPATH": str(library)},
    )
    return np.array(json.loads(printed))


@contextmanager
def release(commit):
    """A folder that holds the library as it was then, or None if git cannot give it."""
    try:
        command = ["git", "archive", commit, "ssm_ppl"]
        archive = subprocess.run(command, cwd=ROOT, capture_output=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError):
        print(f"  Skipped: this needs git, and a clone that holds the commit {commit}.")
        yield None
        return
    with TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
        yield Path(folder)


def compare(commit, jobs, repeats, most):
    """Time the first fit in a process, or else the `repeats` after it. The sides take turns."""
    from inference.report import check, data_file

    with release(commit) as earlier:
        for job in jobs if earlier else ():
            if not (file := data_file(job.file)):
                continue
            np.save(array := earlier / "y.npy", read(file))
            own = job._replace(file=str(array))
            seconds = np.array(
                [
                    [in_new_process(side, own, 1 + repeats) for side in (ROOT, earlier)]
                    for _ in range(ROUNDS)
                ]
            )
            now, then = np.median(seconds[:, :, bool(repeats) :], axis=(0, 2))
            note = f"{now[0]:.3g} s against {then[0]:.3g} s; {now[1] / then[1]:.2f} in CPU time"
            check(f"{job}, over {commit}", now[0] / then[0], most=most, note=note)


def repeated_fits():
    """25 iterations, in a process that has made the same fit before"""
    jobs = (
        POISSON,
        Job("lds", 4, OCEAN, {"method": "em", "max_iter": 25}),
        Job("dynamic_factor", 4, OCEAN, {"method": "vbem", "max_iter": 25}),
    )
    compare("2e65535", jobs, REPEATS, most=1.5)


def cold_fits():
    """the first fit in a new process, with no cache on disk; imports apart"""
    jobs = POISSON, Job("dynamic_factor", 8, FRED, {"method": "vbem"})
    compare("ef80e47", jobs, 0, most=0.5)


if __name__ == "__main__":
    fields, count = json.loads(sys.argv[1])
    print(json.dumps(time_fits(Job(*fields), count)))
