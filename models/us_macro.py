"""A dynamic factor model of the US economy, in which ARD chooses the number of factors.

Run: python models/us_macro.py
"""

import numpy as np

import ssm_ppl as ssm

GROWING = ["realgdp", "realcons", "realinv", "realgovt", "realdpi", "cpi", "m1"]


def load():
    """Growth in per cent of what grows, and the change of what is a rate."""
    levels = ssm.datasets.us_macro()
    changes = (100 * np.log(levels[GROWING])).join(levels[["tbilrate", "unemp"]]).diff()
    return changes.iloc[1:]


if __name__ == "__main__":
    fit = ssm.fit(ssm.zoo.dynamic_factor(num_factors=6), load(), method="vbem").align()
    print(fit.factors())
    print(fit.forecast(4)["mean"].to_pandas().round(2))
    ssm.plots.loadings(fit).figure.savefig("us_macro.png")
    print("Saved us_macro.png")
