"""Put tables of different spans or periods on one calendar."""

from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from ssm_ppl.data.calendar import is_temporal, local_time, regular_index
from ssm_ppl.data.panels import Panel, only_counts


def on_calendar(panel: Panel, index: pd.Index, calendar: pd.Index) -> Panel:
    """The panel, whose rows are at `index`, with NaN at the calendar's other steps."""
    is_start = index.equals(calendar[: len(index)])
    positions = np.arange(len(calendar)) if is_start else index.get_indexer(calendar)
    is_own = (positions >= 0) & (positions < len(index))
    values = np.where(is_own[:, None], panel.values[..., positions * is_own, :], np.nan)
    return panel._replace(values=values, time=calendar)


def in_periods(panel: Panel, period: str | None) -> Panel:
    """With dates turned into the periods that hold them, if each period holds one."""
    if period is None or not isinstance(panel.time, pd.DatetimeIndex):
        return panel
    found = (local_time(panel.time).to_period(own) for own in (period, "M"))
    index = next((x for x in found if x.is_unique), None)
    if index is None or not (np.diff(index.asi8) == 1).all():
        return panel
    return panel._replace(time=index)


def on_one_calendar(observed: dict[str, Panel]) -> dict[str, Panel]:
    """Dated panels that cover different spans are padded to cover them all."""
    indexes = {
        key: x.time for key, x in observed.items() if x.time is not None and is_temporal(x.time)
    }
    first: Any = next(iter(indexes.values()), None)
    if all(map(only_counts, indexes.values())) or all(first.equals(x) for x in indexes.values()):
        return observed
    own = {key: x.freqstr for key, x in indexes.items() if isinstance(x, pd.PeriodIndex)}
    indexes, spans = _on_finest_period(indexes)
    observed = observed | {
        key: observed[key]._replace(period=x) for key, x in own.items() if x != indexes[key].freqstr
    }
    union = (
        reduce(pd.Index.union, [*indexes.values(), *spans])
        if len({_kind(x) for x in indexes.values()}) == 1
        else None
    )
    if union is None:
        kinds = {key: str(index.dtype) for key, index in indexes.items()}
        raise ValueError(
            f"The parts of y have times of different kinds, {kinds}. Convert them to one."
        )
    union = regular_index(union, "y")
    return observed | {key: on_calendar(observed[key], x, union) for key, x in indexes.items()}


def _kind(index: pd.Index) -> Any:
    if isinstance(index, pd.PeriodIndex):
        return index.freqstr
    return (
        "number"
        if index.dtype.kind in "iuf"
        else (index.dtype.kind, getattr(index, "tz", None) is None)
    )


def _on_finest_period(indexes: dict[str, Any]) -> tuple[dict[str, Any], list[pd.Index]]:
    """Periods of several lengths, each as its last step of the shortest; and the steps they span.

    Dates a month apart count as months beside periods that are longer.
    """

    def length(index: pd.PeriodIndex) -> pd.Timedelta:
        return index[0].end_time - index[0].start_time

    periods = [x for x in indexes.values() if isinstance(x, pd.PeriodIndex)]
    if not periods:
        return indexes, []
    found = dict(indexes)
    for key, index in indexes.items():
        if isinstance(index, pd.DatetimeIndex) and min(map(length, periods)).days > 31:
            months = local_time(index).to_period("M")
            found[key] = months if len(index) > 1 and set(np.diff(months.asi8)) == {1} else index
    is_mixed = len({getattr(x, "freqstr", None) for x in found.values()}) > 1
    if not (is_mixed and all(isinstance(x, pd.PeriodIndex) for x in found.values())):
        return indexes, []
    finest = min(found.values(), key=length)
    coarser = [x for x in found.values() if x.freq != finest.freq]
    if any(length(x) < 1.5 * length(finest) for x in coarser):
        return indexes, []
    found = {key: x.asfreq(finest.freq, how="end") for key, x in found.items()}
    first, last = min(x[0] for x in found.values()), max(x[-1] for x in found.values())
    return found, [pd.period_range(first, last, name=finest.name)]
