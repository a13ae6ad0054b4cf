"""Results for data that is coarser than the model's calendar, labelled by its own periods."""

from numbers import Integral
from typing import Any, TypeVar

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


def by_own_period(result: Labelled, model: LabelledModel, site: str | None) -> Labelled:
    period, time = _period(model, site)
    steps = result.get_index(time)
    if period is None or not isinstance(steps, pd.PeriodIndex):
        return result
    periods = pd.period_range(steps[0].start_time, steps[-1].end_time, freq=period)
    ends = steps.get_indexer(periods.asfreq(steps.freq, how="end"))
    return result.isel({time: ends[ends >= 0]}).assign_coords({time: periods[ends >= 0]})


def labelled_data(model: LabelledModel, site: str | None) -> xr.DataArray:
    return by_own_period(model.dataset({"data": model.observed(site)})["data"], model, site)


def steps_to_cover(horizon: Any, model: LabelledModel, site: str | None) -> Any:
    """The steps until so many more of the site's periods have ended."""
    period, time = _period(model, site)
    if period is None or not isinstance(horizon, Integral):
        return horizon
    steps: Any = model.coords[time]
    first = continue_index(steps, 1)[0]
    last = (first.asfreq(period) + int(horizon) - 1).asfreq(steps.freq, how="end")
    return (last - steps[-1]).n
