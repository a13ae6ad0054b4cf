"""A nowcast, followed from one vintage of the data to the next."""

from collections.abc import Mapping
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from ssm_ppl.plots.canvas import axes_or_new, literal
from ssm_ppl.results.fit import Fit

# The channels with the largest impacts get a colour each, and the rest share one.
MOST_COLORS = 8


def news(
    fit: Fit,
    vintages: Mapping[Any, Any],
    *,
    channel: Any,
    time: Any,
    ax: Any = None,
    **options: Any,
) -> Any:
    """The prediction after each of the vintages, with the impacts stacked on the one before.

    `vintages` holds the data by label, oldest first. The `options` are those of `Fit.news`.
    """
    if not isinstance(vintages, Mapping) or len(vintages) < 2:
        raise ValueError("vintages must be a dict of at least two data sets, oldest first.")
    tables = [
        fit.news(new, since=old, channel=channel, time=time, **options)
        for old, new in pairwise(vintages.values())
    ]
    impacts = pd.DataFrame([x["impact"].groupby("channel").sum() for x in tables]).fillna(0)
    ranked = impacts.abs().sum().sort_values(ascending=False).index
    parts = [
        (literal(x), impacts[x], f"C{i + (i > 6)}") for i, x in enumerate(ranked[:MOST_COLORS])
    ]
    if len(ranked) > MOST_COLORS:
        parts.append(("others", impacts[ranked[MOST_COLORS:]].sum(axis=1), "0.8"))
    parts.append(("revisions", [x.attrs["revisions"] for x in tables], "0.45"))
    levels = np.array([tables[0].attrs["before"], *(x.attrs["after"] for x in tables)])
    ax, places, top, bottom = axes_or_new(ax, (8, 4)), np.arange(len(levels)), *[levels[:-1]] * 2
    for label, values, color in parts:
        values = np.asarray(values)
        ax.bar(places[1:], values, 0.6, np.where(values > 0, top, bottom), color=color, label=label)
        top, bottom = top + np.maximum(values, 0), bottom + np.minimum(values, 0)
    ax.plot(places, levels, "o-", color="black", markersize=4, linewidth=1.2)
    ax.set_xticks(places, map(literal, vintages), rotation=30, ha="right")
    ax.use_sticky_edges = False
    ax.set(xlabel="vintage", ylabel=literal(f"{channel} at {time}"))
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize="small")
    return ax
