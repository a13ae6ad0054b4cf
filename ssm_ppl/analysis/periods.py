"""Results for data that is coarser than the model's calendar, labelled by its own periods."""

from numbers import Integral
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from ssm_ppl.analysis.labels import LabelledModel
from ssm_ppl.data.calendar import continue_index

Labelled = TypeVar("Labelled", xr.Dataset, xr.DataArray)


def _period(model: LabelledModel, site: str | None) -> tuple[str | None, str]:
    """That of the site's data, if it has its own; and the name of its time axis."""
    observed = model.emission(site)[1]
    panel = model.data.panel_of(observed.name, observed.value)
    return panel and panel.period, model.dims(observed.name, ())[-2]  # type: ignore[return-value]


def _ends(steps: Any, period: str) -> np.ndarray:
    return np.flatnonzero(steps.asfreq(period) != (steps + 1).asfreq(period))


def by_own_period(result: Labelled, model: LabelledModel, site: str | None) -> Labelled:
    period, time = _period(model, site)
    steps = result.get_index(time)
    if period is None or not isinstance(steps, pd.PeriodIndex):
        return result
    ends = _ends(steps, period)
    return result.isel({time: ends}).assign_coords({time: steps[ends].asfreq(period)})


def steps_to_cover(horizon: Any, model: LabelledModel, site: str | None) -> Any:
    """The steps until so many more of the site's periods have ended."""
    period, time = _period(model, site)
    if period is None or not isinstance(horizon, Integral):
        return horizon
    steps: Any = model.coords[time]
    first = continue_index(steps, 1)[0]
    last = (first.asfreq(period) + int(horizon) - 1).asfreq(steps.freq, how="end")
    return (last - steps[-1]).n
