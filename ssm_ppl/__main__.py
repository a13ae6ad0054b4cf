"""Fit a local level model to the flow of the Nile, print its summary and draw it."""

import argparse
from pathlib import Path

import matplotlib

import ssm_ppl as ssm


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m ssm_ppl", description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("nile.png"), help="the figure's file")
    output = parser.parse_args().output
    if not output.parent.is_dir():
        parser.error(f"the folder {output.parent} does not exist")
    matplotlib.use("Agg")

    fit = ssm.fit(ssm.zoo.local_level(), ssm.datasets.nile())
    print(fit.summary().to_string(float_format="{:.2f}".format))
    axes = ssm.plots.states(fit, data=True)
    axes.set(title="The Nile at Aswan", ylabel="annual flow (10⁸ m³)")
    axes.figure.savefig(output, dpi=150)
    print(f"Saved {output}")


if __name__ == "__main__":
    main()
