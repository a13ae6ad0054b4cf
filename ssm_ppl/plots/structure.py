"""Figures of a linear model's parameters."""

from typing import Any

import numpy as np

from ssm_ppl.analysis import invariants
from ssm_ppl.analysis.resources import in_float64
from ssm_ppl.plots.canvas import (
    DATA_COLOR,
    MOST_LABELS,
    axes_or_new,
    axis_label,
    label_channels,
    legend_in_headroom,
    literal,
    require_panels,
    set_heading,
)
from ssm_ppl.results.factors import switched_off
from ssm_ppl.results.fit import Fit
from ssm_ppl.results.modes import growth_rates, is_continuous
from ssm_ppl.results.views import basis_of
from ssm_ppl.validation import require_probability

MOST_DRAWS = 500


def loadings(
    fit: Fit, *, prob: float | None = None, site: str | None = None, ax: Any = None
) -> Any:
    """The mean loadings as a heat map of channels by states.

    With `prob`, each is a point with its central interval of that probability instead. Each state
    that is not switched off then has a panel, and `ax` and the result are arrays of axes.

    Example:
        >>> factors = ssm.fit(ssm.zoo.dynamic_factor(2), growth, method="vbem")
        >>> axes = ssm.plots.loadings(factors, prob=0.9)
    """
    if prob is not None:
        return _intervals(fit, prob, site, ax)
    matrix = fit.loadings(site=site)
    labels = matrix.get_index(matrix.dims[0])
    ax = axes_or_new(ax, (3.5 + 0.35 * matrix.shape[1], 1.8 + 0.17 * min(len(labels), MOST_LABELS)))
    reach = float(np.abs(matrix).max()) or 1.0
    image = ax.imshow(
        matrix, cmap="RdBu_r", vmin=-reach, vmax=reach, aspect="auto", interpolation="nearest"
    )
    label_channels(ax, labels)
    _label_states(ax, matrix.get_index(matrix.dims[1]))
    ax.set(xlabel="state", ylabel="channel")
    ax.figure.colorbar(image, ax=ax, label="loading")
    return ax


def _label_states(ax: Any, labels: Any) -> None:
    slant = {"rotation": 30, "ha": "right"} if isinstance(labels[0], str) else {}
    ax.set_xticks(range(len(labels)), map(literal, labels), **slant)


@in_float64
def _intervals(fit: Fit, prob: float, site: str | None, ax: Any) -> np.ndarray:
    require_probability("prob", prob)
    record, path = fit.record, fit.record.model.emission(site)[0]
    if len(record.draws) == 1:
        raise ValueError(
            "This fit is one point, which has no intervals. Leave prob out, or fit by "
            '"gibbs", "vbem" or "nuts".'
        )
    draws = invariants.loadings(record.model, record.draws, basis_of(record, path), site)
    _, channel, state = draws.dims
    draws, labels = (
        draws.drop_isel({state: np.array(switched_off(record, path), int)}),
        draws.get_index(channel),
    )
    count, rows = draws.sizes[state], np.arange(len(labels))
    size = (1.5 + 2.1 * count, 1.4 + 0.2 * min(len(labels), MOST_LABELS))
    axes = np.ravel(axes_or_new(ax, size, ncols=count, sharex=True, sharey=True))
    require_panels(axes, count)
    for index, panel in enumerate(axes):
        own = draws.isel({state: index})
        panel.axvline(0, color="0.75", linewidth=0.8)
        panel.hlines(rows, *np.quantile(own, [(1 - prob) / 2, (1 + prob) / 2], axis=0), color="C0")
        panel.plot(own.mean("draw"), rows, "o", color="C0", markersize=3.5)
        panel.set(xlabel=f"loading, {prob:.0%} interval", ylim=(len(rows) - 0.5, -0.5))
        set_heading(panel, axis_label(own, state, "state"))
    label_channels(axes[0], labels)
    return axes


def relevance(fit: Fit, threshold: float = 0.02, *, site: str | None = None, ax: Any = None) -> Any:
    """The share of variance that each factor explains, against the threshold for being active."""
    table, ax = fit.factors(threshold, site=site), axes_or_new(ax, (6, 3.2))
    ax.bar(
        range(len(table)),
        100 * table["variance_explained"],
        color=np.where(table["active"], "C0", "0.7"),
    )
    ax.axhline(
        100 * threshold,
        color=DATA_COLOR,
        linestyle="--",
        linewidth=1,
        label=f"active above {100 * threshold:g}%",
    )
    _label_states(ax, table.index)
    ax.set(xlabel="factor", ylabel="variance explained (%)")
    legend_in_headroom(ax)
    return ax


def eigenvalues(fit: Fit, *, site: str | None = None, ax: Any = None) -> Any:
    """The transition's eigenvalues, draw by draw, in the unit circle; or those of a drift.

    Each regime has a colour. Explosive eigenvalues are crosses, and the title tells of them.
    """
    modes, ax = fit.eigenvalues(site=site), axes_or_new(ax, (4.2, 4))
    in_continuous_time = is_continuous(fit.record.model.path(site))
    shape = -1, modes.sizes.get("regime", 1), modes.sizes["mode"]
    values = (modes["real"] + 1j * modes["imag"]).to_numpy().reshape(shape)
    explodes = growth_rates(modes, in_continuous_time).reshape(shape) > 0
    ax.axhline(0, color="0.85", zorder=0)
    if in_continuous_time:  # the edge of stability
        ax.axvline(0, color=DATA_COLOR, linewidth=1)
    else:
        ax.axvline(0, color="0.85", zorder=0)
        angle = np.linspace(0, 2 * np.pi, 200)
        ax.plot(np.cos(angle), np.sin(angle), color=DATA_COLOR, linewidth=1)
    shown = slice(None, None, -(-len(values) // MOST_DRAWS))
    size, alpha = (35, 1.0) if len(values) == 1 else (8, float(np.clip(30 / len(values), 0.25, 1)))
    for regime in range(shape[1]):
        points, is_out = values[shown, regime], explodes[shown, regime]
        style = {"s": size, "alpha": alpha, "color": f"C{regime}"}
        inside, outside = points[~is_out], points[is_out]
        ax.scatter(inside.real, inside.imag, linewidths=0, label=f"regime {regime}", **style)
        if len(outside):
            style |= {"color": "C3"} if shape[1] == 1 else {}
            ax.scatter(outside.real, outside.imag, marker="x", **style)
    if shape[1] > 1:
        ax.legend(frameon=False, fontsize="small")
    if share := explodes.any((1, 2)).mean():
        set_heading(ax, "explosive (×)" + (f" in {100 * share:.3g}% of draws" if share < 1 else ""))
    # A drift's eigenvalues may all be real, which would leave the axes no height.
    ax.set_aspect("equal", "datalim" if in_continuous_time else "box")
    ax.set(xlabel="real part", ylabel="imaginary part")
    return ax
