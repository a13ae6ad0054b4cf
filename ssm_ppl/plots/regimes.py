"""A series, shaded by its regimes."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ssm_ppl.analysis.regimes import switching_path
from ssm_ppl.plots.canvas import (
    DATA_COLOR,
    axes_or_new,
    axis_label,
    label_time,
    literal,
    pick,
    set_heading,
    times,
    trial_label,
)
from ssm_ppl.plots.series import observed_data, one_sequence, time_label
from ssm_ppl.results.fit import Fit


def regimes(
    fit: Fit,
    *,
    channel: Any = None,
    trial: Any = None,
    filtered: bool = False,
    names: Sequence[str] | None = None,
    site: str | None = None,
    ax: Any = None,
) -> Any:
    """One channel over the probabilities of the regimes, which fill the height between them.

    `names` are those of the regimes, for the legend.
    """
    model = fit.record.model
    own = model.emission(site) if site in model.emissions else None
    path = own[0] if own else switching_path(model, site)
    data = observed_data(fit, site if own else path.observed[0].name)
    *_, time, axis = dims = data.dims
    series = pick(one_sequence(fit, data, dims, trial), axis, channel, "channel")
    probs = one_sequence(fit, fit.regimes(filtered=filtered, site=path.name), dims, trial)
    count = probs.sizes["regime"]
    names = [f"regime {regime}" for regime in range(count)] if names is None else names
    if len(names) != count:
        raise ValueError(f"names must name each of the {count} regimes, but is {names!r}.")
    ax, places = axes_or_new(ax), times(probs, time)
    edges = np.pad(np.cumsum(probs.to_numpy(), 1), ((0, 0), (1, 0)))
    for regime, name in enumerate(names):
        style = {"color": f"C{regime}", "alpha": 0.3, "linewidth": 0, "label": literal(name)}
        band = edges[:, regime], edges[:, regime + 1]
        ax.fill_between(places, *band, step="mid", transform=ax.get_xaxis_transform(), **style)
    ax.plot(times(series, time), series, color=DATA_COLOR, linewidth=1)
    ax.set(xlim=places[[0, -1]], ylabel=axis_label(series, axis, "channel"))
    set_heading(ax, trial_label(series, dims))
    label_time(ax, places, time_label(fit))
    ax.legend(frameon=False, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    return ax
