"""Figures of several panels over one axis of time. `ax` is a sequence, with one for each panel."""

from typing import Any

import numpy as np

from ssm_ppl.plots.canvas import (
    DATA_COLOR,
    band,
    half_width,
    label_time,
    legend_in_headroom,
    literal,
    one_trial,
    panels,
    pick,
    set_heading,
    times,
    trial_label,
)
from ssm_ppl.plots.series import observed_data, one_sequence, past_and_future, time_label
from ssm_ppl.results.fit import Fit
from ssm_ppl.results.impact import Impact


def components(
    fit: Fit,
    num_steps: int | None = None,
    *,
    covariates: Any = None,
    channel: Any = None,
    trial: Any = None,
    prob: float = 0.9,
    site: str | None = None,
    ax: Any = None,
) -> np.ndarray:
    """A panel for each component of one channel, with a band; and `num_steps` of forecast."""
    if num_steps is None and covariates is not None:
        raise ValueError("covariates belong to a forecast. Set num_steps too.")
    width, observed = half_width(prob), observed_data(fit, site)
    *batch, time, axis = dims = observed.dims

    def chosen(array: Any) -> Any:
        return pick(one_trial(array, dims, trial), axis, channel, "channel")

    parts = [
        pick(one_sequence(fit, fit.components(site=site), dims, trial), axis, channel, "channel")
    ]
    places = [times(parts[0], time)]
    if num_steps is not None:
        parts.append(chosen(fit.components(num_steps=num_steps, covariates=covariates, site=site)))
        places = past_and_future(parts[0], parts[1], time, bool(batch))
    names = parts[0].get_index("component")
    axes = panels(ax, len(names))
    for own, name in zip(axes, names, strict=True):
        for index, (x, part) in enumerate(zip(places, parts, strict=True)):
            mean, sd = (part[moment].sel(component=name) for moment in ("mean", "sd"))
            band(own, x, (mean, mean - width * sd, mean + width * sd), f"C{index}")
        own.set_ylabel(literal(name))
    set_heading(axes[0], trial_label(parts[0], dims), f"components, with {prob:.0%} bands")
    label_time(axes[-1], places[0], "step" if batch and num_steps else time_label(fit))
    return axes


def impact(result: Impact, *, ax: Any = None) -> np.ndarray:
    """The data beside its counterfactual, then the pointwise effect, then the cumulative one."""
    fit, table, axes = result.fit, result.effects, panels(ax, 3)
    cells = observed_data(fit, None)
    observed, fitted = cells[:, 0], fit.predict().reindex_like(cells)
    mean, reach = fitted["mean"][:, 0], half_width(result.prob) * fitted["sd"][:, 0]
    ahead = table["actual"].rename_axis("time").to_xarray()
    before, after = past_and_future(observed, ahead, "time", False)

    def columns(name: str, prefix: str) -> list[Any]:
        return [table[name], table[f"{prefix}lower"], table[f"{prefix}upper"]]

    band(axes[0], before, (mean, mean - reach, mean + reach), "C0", label="fit")
    band(axes[0], after, columns("predicted", "predicted_"), "C1", label="counterfactual")
    data = np.concatenate([before, after]), np.concatenate([observed, table["actual"]])
    axes[0].plot(*data, ".-", color=DATA_COLOR, markersize=3, linewidth=0.7, label="data")
    legend_in_headroom(axes[0])
    errors = observed - mean
    band(axes[1], before, (errors, errors - reach, errors + reach), "C0")
    band(axes[1], after, columns("effect", ""), "C1")
    band(axes[2], after, columns("cumulative", "cumulative_"), "C1")
    name = observed["channel"].item()
    labels = (
        literal(name) if isinstance(name, str) else "data",
        "pointwise effect",
        "cumulative effect",
    )
    for own, label in zip(axes, labels, strict=True):
        own.axvline(after[0], color=DATA_COLOR, linestyle="--", linewidth=0.8)
        own.set_ylabel(label)
    for own in axes[1:]:
        own.axhline(0, color=DATA_COLOR, linewidth=0.6)
    set_heading(axes[0], f"impact, with {result.prob:.0%} bands")
    label_time(axes[-1], after, time_label(fit))
    return axes
