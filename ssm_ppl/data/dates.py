"""The days that each step covers, which a model takes as its argument `dates`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ssm_ppl.data.calendar import continue_index
from ssm_ppl.data.panels import Panel
from ssm_ppl.data.spans import day_spans, is_dated
from ssm_ppl.data.tables import Table
from ssm_ppl.day_spans import COLUMNS, FIRST, LABEL, STOP

DATES = "dates"
# The labels of the covariate's columns, where it was made from the data's index.
OF_INDEX = pd.Index([f"{name} of the step" for name in COLUMNS])


def are_from_index(covariates: Mapping[str, Panel]) -> bool:
    return DATES in covariates and OF_INDEX.equals(covariates[DATES].columns)


def dates_of(sequences: list[Table], like: Panel, uneven: bool) -> Panel:
    """One table if the trials share their dates, and otherwise one for each."""
    indexes = [x.time for x in sequences] if like.time is None else [like.time]
    if not all(map(is_dated, indexes)):
        raise ValueError(
            "The model takes the dates of the data, as holidays() does, but y has none. Make it a "
            "Series or a DataFrame whose index holds dates or periods."
        )
    spans = [with_dayless_rows(day_spans(x, uneven), like.num_steps) for x in indexes]
    if like.time is None:
        return Panel(np.stack(spans), 1, None, OF_INDEX, like.trials)
    return Panel(spans[0], 0, like.time, OF_INDEX)


def with_dayless_rows(spans: np.ndarray, num_steps: int) -> np.ndarray:
    """Lengthened by steps that cover no day, which spares a model from NaN."""
    own = spans.shape[-2]
    longer = spans.take(np.minimum(np.arange(num_steps), own - 1), -2)
    longer[..., own:, STOP] = longer[..., own:, FIRST]
    return longer


def with_future_dates(
    given: Any, past: Mapping[str, Panel], labels: pd.Index, lengths: np.ndarray
) -> Any:
    """The covariates of a forecast, with the dates that follow each sequence's own length."""
    if not are_from_index(past) or not isinstance(given, Mapping | None) or DATES in (given or {}):
        return given
    panel, count = past[DATES], len(labels)
    if lengths.ndim == 0 or (panel.time_axis == 0 and np.ptp(lengths) == 0):
        spans = _following(panel.values, panel.time, int(lengths.max()), labels)
    else:
        each = np.broadcast_to(panel.values, (len(lengths), *panel.values.shape[-2:]))
        ends = zip(each, lengths, strict=True)
        spans = np.stack([_following(x, panel.time, end, pd.RangeIndex(count)) for x, end in ends])
    return {**(given or {}), DATES: spans}


def _following(spans: np.ndarray, time: Any, length: int, labels: pd.Index) -> np.ndarray:
    count, width = len(labels), int((spans[:, STOP] - spans[:, FIRST]).max())
    if not is_dated(labels):
        if time is None:
            time = _index_of(spans[spans[:, STOP] > spans[:, FIRST]], width)
            length = len(time) - int((spans[length:, STOP] > spans[length:, FIRST]).sum())
        labels = continue_index(time, count)
        if not is_dated(labels):
            raise ValueError(
                "The dates of the steps to come do not follow from those of the data. Give them, "
                "as covariates={'dates': pd.date_range(...)}."
            )
        labels = time.append(labels)[length : length + count]
    if width > 1 and isinstance(labels, pd.DatetimeIndex):
        labels = labels.tz_localize(None).to_period("M")  # no other dates span several days
    return day_spans(labels, uneven=True)


def _index_of(spans: np.ndarray, width: int) -> pd.Index:
    """The labels of a trial that has dates of its own, which the data does not keep."""
    starts = pd.to_datetime(np.round(spans[:, LABEL] * 86_400).astype(np.int64), unit="s")
    if width == 1:
        return starts.unique().sort_values()  # a change of the clock repeats an hour
    first = pd.to_datetime(spans[:, FIRST].astype(np.int64), unit="D")
    if width >= 28 and (first.day == 1).all():
        return first.to_period(f"{round(width / 30.5)}M")
    return first.to_period(f"{width}D")
