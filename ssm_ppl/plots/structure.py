"""Figures of a linear model's parameters."""

from typing import Any

import numpy as np

from ssm_ppl.distributions import ContinuousDynamics
from ssm_ppl.plots.canvas import DATA_COLOR, axes_or_new, literal
from ssm_ppl.results.fit import Fit

MOST_LABELS = 40
MOST_DRAWS = 500


def loadings(fit: Fit, *, site: str | None = None, ax: Any = None) -> Any:
    """The mean loadings as a heat map of channels by states."""
    matrix = fit.loadings(site=site)
    labels = matrix.get_index(matrix.dims[0])
    ax = axes_or_new(ax, (3.5 + 0.35 * matrix.shape[1], 1.8 + 0.17 * min(len(labels), MOST_LABELS)))
    reach = float(np.abs(matrix).max()) or 1.0
    image = ax.imshow(
        matrix, cmap="RdBu_r", vmin=-reach, vmax=reach, aspect="auto", interpolation="nearest"
    )
    rows = range(0, len(labels), -(-len(labels) // MOST_LABELS))
    ax.set_yticks(rows, [literal(labels[row]) for row in rows], fontsize="small")
    ax.set(xticks=range(matrix.shape[1]), xlabel="state", ylabel="channel")
    ax.figure.colorbar(image, ax=ax, label="loading")
    return ax


def relevance(fit: Fit, threshold: float = 0.02, *, site: str | None = None, ax: Any = None) -> Any:
    """The share of variance that each factor explains, against the threshold for being active."""
    table, ax = fit.factors(threshold, site=site), axes_or_new(ax, (6, 3.2))
    ax.bar(
        table.index, 100 * table["variance_explained"], color=np.where(table["active"], "C0", "0.7")
    )
    ax.axhline(
        100 * threshold,
        color=DATA_COLOR,
        linestyle="--",
        linewidth=1,
        label=f"active above {100 * threshold:g}%",
    )
    ax.set(xticks=table.index, xlabel="factor", ylabel="variance explained (%)")
    ax.legend(frameon=False)
    return ax


def eigenvalues(fit: Fit, *, site: str | None = None, ax: Any = None) -> Any:
    """The transition's eigenvalues, draw by draw, in the unit circle; or those of a drift."""
    modes, ax = fit.eigenvalues(site=site), axes_or_new(ax, (4.2, 4))
    real, imag = (
        modes[part].to_numpy().reshape(-1, modes.sizes["mode"]) for part in ("real", "imag")
    )
    shown, angle = slice(None, None, -(-len(real) // MOST_DRAWS)), np.linspace(0, 2 * np.pi, 200)
    if not isinstance(fit.record.model.path(site).dynamics, ContinuousDynamics):
        ax.plot(np.cos(angle), np.sin(angle), color=DATA_COLOR, linewidth=1)
    ax.axhline(0, color="0.85", zorder=0)
    ax.axvline(0, color="0.85", zorder=0)
    style = {"s": 35} if len(real) == 1 else {"s": 6, "alpha": 0.25, "linewidths": 0}
    ax.scatter(real[shown], imag[shown], color="C0", **style)
    ax.set(aspect="equal", xlabel="real part", ylabel="imaginary part")
    return ax
