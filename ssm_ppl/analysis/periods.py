"""Results for data that is coarser than the model's calendar, labelled by its own periods."""

from numbers import Integral
from typing import Any, TypeVar

import pandas as pd
import xarray as xr

from ssm_ppl.analysis.labels import LabelledModel
from ssm_ppl.data.panels import Panel
from ssm_ppl.data.periods import periods_ending_in, steps_until

Labelled = TypeVar("Labelled", xr.Dataset, xr.DataArray)


def _coarser_panel(model: LabelledModel, site: str | None) -> tuple[Panel | None, Any]:
    """The site's data, if that has periods of its own; and the name of its time axis."""
    observed = model.emission(site)[1]
    panel = model.data.panel_of(observed.name, observed.value)
    return panel if panel and panel.period else None, model.dims(observed.name, ())[-2]


def by_own_period(result: Labelled, model: LabelledModel, site: str | None) -> Labelled:
    panel, time = _coarser_panel(model, site)
    steps = result.get_index(time)
    if panel is None or not isinstance(steps, pd.PeriodIndex):
        return result
    periods, ends = periods_ending_in(steps, panel.time, panel.period, panel.phase)
    return result.isel({time: ends}).assign_coords({time: periods})


def labelled_data(model: LabelledModel, site: str | None) -> xr.DataArray:
    return by_own_period(model.dataset({"data": model.observed(site)})["data"], model, site)


def steps_to_cover(horizon: Any, model: LabelledModel, site: str | None) -> Any:
    """The steps until so many more of the site's periods have ended."""
    panel, _ = _coarser_panel(model, site)
    if panel is None or not isinstance(horizon, Integral):
        return horizon
    return steps_until(int(horizon), panel.time, panel.period, panel.phase)
