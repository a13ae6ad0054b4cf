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


def own_covariates(name: Hashable, covariates: Mapping[str, Any] | None) -> dict[str, Any]:
    """Each is shared, or is a dict by name."""
    own = {}
    for key, value in (covariates or {}).items():
        if isinstance(value, Mapping) and name not in value:
            raise ValueError(f"The covariate {key!r} has no entry for this series. Add one.")
        own[key] = value[name] if isinstance(value, Mapping) else value
    return own


def read_series(
    read: Callable[..., Data],
    name: Hashable,
    y: Any,
    covariates: Mapping[str, Any] | None,
    trim: bool,
) -> Data:
    """`trim` drops the empty rows at both ends."""
    data = read(y, own_covariates(name, covariates))
    data.require_observations()
    if not trim or data.first.time_axis:
        return data
    seen = np.flatnonzero(~np.isnan(data.first.values).all(-1))
    return data.between(seen[0], seen[-1] + 1)
