"""Put tables of different spans or periods on one calendar."""

from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from ssm_ppl.data.calendar import is_temporal, local_time, regular_index
from ssm_ppl.data.extent import is_too_sparse
from ssm_ppl.data.panels import Panel, only_counts
from ssm_ppl.data.periods import bounds, last_steps, length
from ssm_ppl.validation import warn

# Periods that differ by less than this factor would often end in one and the same step.
LEAST_RATIO = 1.5


def on_calendar(panel: Panel, index: pd.Index, calendar: pd.Index) -> Panel:
    """The panel, whose rows are at `index`, with NaN at the calendar's other steps."""
    is_start = index.equals(calendar[: len(index)])
    positions = np.arange(len(calendar)) if is_start else index.get_indexer(calendar)
    is_own = (positions >= 0) & (positions < len(index))
    values = np.where(is_own[:, None], panel.values[..., positions * is_own, :], np.nan)
    return panel._replace(values=values, time=calendar)


def on_one_calendar(observed: dict[str, Panel]) -> dict[str, Panel]:
    """Dated panels that cover different spans are padded to cover them all."""
    indexes: dict[str, Any] = {
        key: x.time for key, x in observed.items() if x.time is not None and is_temporal(x.time)
    }
    first: Any = next(iter(indexes.values()), None)
    if all(map(only_counts, indexes.values())) or all(first.equals(x) for x in indexes.values()):
        return observed
    if periods := _as_mixed_periods(indexes):
        calendar = _finest_calendar(periods)
        return observed | {k: _at_last_steps(observed[k], x, calendar) for k, x in periods.items()}
    if len({_kind(x) for x in indexes.values()}) > 1:
        kinds = {key: str(index.dtype) for key, index in indexes.items()}
        raise ValueError(
            f"The parts of y have times of different kinds, {kinds}. Convert them to one."
        )
    union = regular_index(reduce(pd.Index.union, indexes.values()), "y, once its parts are joined,")
    return observed | {key: on_calendar(observed[key], x, union) for key, x in indexes.items()}


def _kind(index: pd.Index) -> Any:
    if isinstance(index, pd.PeriodIndex):
        return index.freqstr
    return (
        "number"
        if index.dtype.kind in "iuf"
        else (index.dtype.kind, getattr(index, "tz", None) is None)
    )


def _as_mixed_periods(indexes: dict[str, Any]) -> dict[str, pd.PeriodIndex]:
    """Empty unless all are periods, of lengths that can be told apart.

    Dates a month apart count as months beside periods that are longer.
    """
    lengths = [length(x.freq) for x in indexes.values() if isinstance(x, pd.PeriodIndex)]
    found = dict(indexes)
    for key, index in indexes.items():
        if isinstance(index, pd.DatetimeIndex) and lengths and min(lengths).days > 31:
            months = local_time(index).to_period("M")
            found[key] = months if len(index) > 1 and set(np.diff(months.asi8)) == {1} else index
    if not all(isinstance(x, pd.PeriodIndex) for x in found.values()):
        return {}
    shortest, *longer = sorted(map(length, {x.freqstr for x in found.values()}))
    return found if longer and longer[0] >= LEAST_RATIO * shortest else {}


def _finest_calendar(indexes: dict[str, pd.PeriodIndex]) -> pd.PeriodIndex:
    """The steps of the shortest periods, from the first row of any part to the last."""
    finest = min(indexes.values(), key=lambda x: length(x.freq))
    _refuse_overlaps(indexes)
    step, origin = _finest_step(indexes, finest), finest.asi8[0]
    spans = {key: bounds(x[[0, -1]], finest.freq) for key, x in indexes.items()}
    ends = (np.concatenate([own[1] for own in spans.values()]) - origin) // step
    num_steps, num_rows = np.ptp(ends) + 1, sum(map(len, indexes.values()))
    described = ", ".join(f"{key!r} from {x[0]} to {x[-1]}" for key, x in indexes.items())
    if is_too_sparse(num_steps, num_rows):
        raise ValueError(
            f"The parts of y run {described}. Their {num_rows} rows would take {num_steps:,} steps "
            f"of {finest.freqstr}. Correct any wrong label, cut them to one span, or resample the "
            "finest."
        )
    starts, stops = (np.sort([own[i][i] for own in spans.values()]) for i in (0, 1))
    if (starts[1:] - stops[:-1] > step).any():
        warn(f"The parts of y run {described}. The steps between them count as missing data.")
    ordinals = origin + step * np.arange(ends.min(), ends.max() + 1)
    return pd.PeriodIndex.from_ordinals(ordinals, freq=finest.freq, name=finest.name)


def _refuse_overlaps(indexes: dict[str, pd.PeriodIndex]) -> None:
    phases: dict[str, int] = {}
    for key, index in indexes.items():
        own = index.asi8 % index.freq.n
        if (own != phases.setdefault(index.freqstr, own[0])).any():
            raise ValueError(
                f"The periods of y[{key!r}] are {index.freqstr} long, and overlap one another or "
                "those of another part. Label each row by the shorter period in which it ends."
            )


def _finest_step(indexes: dict[str, pd.PeriodIndex], finest: pd.PeriodIndex) -> int:
    """Minutes that are fifteen apart move in steps of fifteen, unless another part is denser."""
    alike = [x.asi8 for x in indexes.values() if x.freq == finest.freq]
    step = int(np.gcd.reduce(np.concatenate(alike) - finest.asi8[0])) or finest.freq.n
    shortest = min(length(x.freq) for x in indexes.values() if x.freq != finest.freq)
    return step if LEAST_RATIO * length(step * finest.freq.base) <= shortest else finest.freq.n


def _at_last_steps(panel: Panel, index: pd.PeriodIndex, calendar: pd.PeriodIndex) -> Panel:
    if index.freq != calendar.freq:
        panel = panel._replace(period=index.freqstr, phase=int(index.asi8[0] % index.freq.n))
    return on_calendar(panel, calendar[last_steps(index, calendar)], calendar)
