import numpy as np
import pandas as pd
import pytest

import ssm_ppl as ssm
from tests.infer.models import factor_data


@pytest.fixture(scope="session")
def panel():
    """Two factors behind six labelled channels, with gaps, and an input."""
    index, y = pd.period_range("2000Q1", periods=120, freq="Q"), factor_data(1, 2, 120, 6)[0]
    y[3, 1] = y[10] = np.nan
    inputs = pd.DataFrame({"rate": np.cos(np.arange(120))}, index)
    return pd.DataFrame(y + inputs.to_numpy(), index, ["a", "b", "c", "d", "e", "<f>"]), {
        "inputs": inputs
    }


@pytest.fixture(scope="session")
def sampled(panel):
    options = {"num_warmup": 200, "num_samples": 100, "thinning": 5, "progress": False}
    return ssm.fit(ssm.zoo.lds(2), panel[0], covariates=panel[1], method="gibbs", **options)
