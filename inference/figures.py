"""Draw the figures of the README and the manual. Run: make figures"""

import re
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import ssm_ppl as ssm

DOCS = Path(__file__).parents[1] / "docs"


def measured_ratios():
    """By shape, those for complete and for gappy data, from the table in performance.md."""
    row = r"(?m)^\| (\d+, \d+) \| [\d.]+ ms \| ([\d.]+) \| ([\d.]+) \|"
    found = re.findall(row, (DOCS / "performance.md").read_text())
    return {shape: (float(complete), float(gappy)) for shape, complete, gappy in found}


def speed_chart():
    ratios = measured_ratios()
    figure, ax = plt.subplots(figsize=(7, 2.8), layout="constrained")
    bars = zip(
        (-0.2, 0.2),
        ("complete data", "a tenth missing"),
        np.transpose(list(ratios.values())),
        strict=True,
    )
    for shift, label, heights in bars:
        ax.bar_label(
            ax.bar(np.arange(len(ratios)) + shift, heights, 0.4, label=label), fontsize="small"
        )
    ax.set_xticks(range(len(ratios)), ratios)
    ax.set(
        yscale="log", ylim=(1, 3000), xlabel="states, channels", ylabel="times faster than dynamax"
    )
    ax.legend(ncols=2, loc="upper left", frameon=False)
    ax.spines[["top", "right"]].set_visible(False)
    figure.savefig(DOCS / "speed.svg", metadata={"Date": None})


def front_page():
    fit = ssm.fit(ssm.zoo.local_level(), ssm.datasets.nile(), progress=False)
    figure, ax = plt.subplots(figsize=(8, 2.7), layout="constrained")
    level = fit.states().squeeze()
    edges = (level["mean"] + reach * level["sd"] for reach in (-1.645, 1.645))
    ax.fill_between(level["time"], *edges, color="C1", alpha=0.3, linewidth=0)
    ax.plot(level["time"], level["mean"], color="C1", label="hidden level")
    ssm.plots.forecast(fit, 20, history=100, ax=ax).set_ylabel("flow of the Nile (10⁸ m³)")
    figure.savefig(DOCS / "nile.png", dpi=110)


if __name__ == "__main__":
    plt.rcParams["svg.hashsalt"] = "ssm-ppl"  # the same ids each time, for a quiet diff
    speed_chart()
    front_page()
