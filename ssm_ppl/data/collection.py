"""Many series, each of which is fitted by itself."""

from collections.abc import Callable, Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ssm_ppl.data.dataset import Data
from ssm_ppl.data.frames import with_times


def split_series(series: Any) -> dict[Hashable, Any]:
    if isinstance(series, np.ndarray) and series.ndim == 2:
        return dict(enumerate(series.T))
    if not isinstance(series, pd.DataFrame | Mapping):
        raise TypeError(
            "series must be a table with a column for each series, or a dict of series, but is a "
            f"{type(series).__name__}. For one series, use ssm.fit."
        )
    if isinstance(series, pd.DataFrame) and not series.columns.is_unique:
        repeated = series.columns[series.columns.duplicated()][0]
        raise ValueError(f"series has two columns named {repeated!r}. Rename one.")
    if isinstance(series, pd.DataFrame) and series.index.nlevels == 1 and not series.empty:
        series = with_times(series, "series", is_data=True)
    if not (found := dict(series.items())):
        raise ValueError("series is empty. Give at least one.")
    return found


def read_series(
    read: Callable[..., Data],
    name: Hashable,
    y: Any,
    covariates: Mapping[str, Any] | None,
    trim: bool,
) -> Data:
    """A covariate is shared, or is a dict by name. `trim` drops the empty rows at both ends."""
    own = {}
    for key, value in (covariates or {}).items():
        if isinstance(value, Mapping) and name not in value:
            raise ValueError(f"The covariate {key!r} has no entry for this series. Add one.")
        own[key] = value[name] if isinstance(value, Mapping) else value
    data = read(y, own)
    data.require_observations()
    if not trim or data.first.time_axis:
        return data
    seen = np.flatnonzero(~np.isnan(data.first.values).all(-1))
    return data.between(seen[0], seen[-1] + 1)


def shape_apart_from_time(data: Data) -> Hashable:
    """Series may be padded to one shape if this agrees."""
    panels = (*data.observed.items(), *data.covariates.items())
    return tuple(
        (name, x.values.take(0, x.time_axis).shape, x.time_axis, x.num_steps - data.first.num_steps)
        for name, x in panels
    )


def most_gaps(data: Data, num_steps: int) -> int:
    """In any one channel, once it is padded to that length."""
    own = max(np.isnan(panel.values).sum(-2).max() for panel in data.observed.values())
    return int(own) + num_steps - data.first.num_steps
