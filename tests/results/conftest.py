import numpy as np
import pandas as pd
import pytest

import ssm_ppl as ssm


@pytest.fixture(scope="session")
def panel():
    """Two factors behind six labelled channels, with gaps, and an input."""
    index = pd.period_range("2000Q1", periods=120, freq="Q")
    z = np.random.default_rng(1).normal(size=(120, 8))
    for t in range(1, 120):
        z[t, :2] += [0.8, 0.4] * z[t - 1, :2]
    y = z[:, :2] @ [[1, 1, 1, 0.8, 1.2, 0.6], [1.3, -1, 0.9, -1.2, 0.3, -1]] + z[:, 2:]
    y[3, 1] = y[10] = np.nan
    inputs = pd.DataFrame({"rate": np.random.default_rng(0).normal(size=120)}, index)
    return pd.DataFrame(y + inputs.to_numpy(), index, ["a", "b", "c", "d", "e", "<f>"]), {
        "inputs": inputs
    }


@pytest.fixture(scope="session")
def sampled(panel):
    options = {"num_warmup": 200, "num_samples": 100, "thinning": 15, "progress": False}
    return ssm.fit(ssm.zoo.lds(2), panel[0], covariates=panel[1], method="gibbs", **options)
