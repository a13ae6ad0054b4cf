"""Tidy a DataFrame as a file leaves it: find its times, and drop what is only padding."""

import re

import numpy as np
import pandas as pd

from ssm_ppl.data.long_form import refuse_long_form
from ssm_ppl.data.row_labels import holds_times, is_blank
from ssm_ppl.data.spellings import as_text, looks_like_time, readings
from ssm_ppl.validation import warn

SEPARATOR_HINT = "If it came from a file, check the separator, as in pd.read_csv(path, sep=';')."

_UNNAMED = r"Unnamed: \d+(?:\.\d+)?|\s*"
_TIME_NAMES = r"year|yr|quarter|month|week|day|date|time|timestamp|datetime"


def require_split(frame: pd.DataFrame, name: str) -> None:
    """Refuse a file that was read with the wrong separator."""
    if frame.columns.empty:
        raise ValueError(f"{name} has no data, since it has no columns. {SEPARATOR_HINT}")
    header = " ".join(map(str, [*frame.index.names, *frame.columns]))
    for mark in (mark for mark in ";\t|" if mark in header and len(frame)):
        # Decimal commas split such lines too, and leave their start in the index.
        if mark in "".join(map(str, frame.index.to_frame().iloc[0])) + str(frame.iloc[0, 0]):
            raise ValueError(
                f"The header and the rows of {name} hold {mark!r}, so its columns were not split. "
                f"Read the file with sep={mark!r}, and with decimal=',' if it has decimal commas."
            )


def without_empty_rows(frame: pd.DataFrame | pd.Series) -> pd.DataFrame | pd.Series:
    """An empty row that has a label, even a count, stays: it is a missing step."""
    levels = [frame.index.get_level_values(i) for i in range(frame.index.nlevels)]
    empty = np.all([is_blank(level) for level in levels], 0)
    if not empty.any():
        return frame
    empty &= np.all([is_blank(column) for _, column in pd.DataFrame(frame).items()], 0)
    levels = [_whole(level[~empty]) for level in levels]
    return frame[~empty].set_axis(pd.MultiIndex.from_arrays(levels) if levels[1:] else levels[0])


def _whole(labels: pd.Index) -> pd.Index:
    """An empty label turns the integers around it into floats."""
    is_whole = labels.dtype.kind == "f" and not labels.hasnans and (labels % 1 == 0).all()
    return labels.astype(np.int64) if is_whole else labels


def with_times(frame: pd.DataFrame, name: str, is_data: bool) -> pd.DataFrame:
    """The frame with its times as the index, and without empty columns of no name."""
    unnamed = [x for x in frame.columns if isinstance(x, str) and re.fullmatch(_UNNAMED, x)]
    if padding := [label for label in unnamed if is_blank(frame[label]).all()]:
        frame = frame.drop(columns=padding)
    frame = _with_time_index(_with_written_index(frame), name)
    if is_data and not _counts_rows(frame.index):
        if frame.index.has_duplicates:
            refuse_long_form(frame, frame.index.to_frame(name=frame.index.name), name)
    elif is_data and (times := [x for x, column in frame.items() if _is_named_as_time(column)]):
        refuse_long_form(frame.drop(columns=times), frame[times], name)
        if len(frame.columns) > 1:
            _warn_of_time_as_data(frame, name)
    return frame


def tidied(frame: pd.DataFrame, name: str, is_data: bool) -> pd.DataFrame:
    """The frame `with_times`, and without empty rows."""
    frame = with_times(frame, name, is_data)
    require_split(frame, name)
    if isinstance(title := frame.index.name, str) and _is_date(title):
        raise ValueError(
            f"The times of {name} are headed {title!r}, so the first row was taken for a header. "
            "Read the file with header=None."
        )
    return without_empty_rows(frame)


def _is_date(label: str) -> bool:
    text = as_text(pd.Index([label]))
    return looks_like_time(text)[0] and any(
        x.dtype.kind == "M" and x.notna()[0] for x in readings(text)
    )


def _counts_rows(index: pd.Index) -> bool:
    return index.name is None and pd.api.types.is_integer_dtype(index)


def _with_written_index(frame: pd.DataFrame) -> pd.DataFrame:
    """`to_csv` writes an index with no name, which `read_csv` returns as "Unnamed: 0"."""
    for label in frame.columns[:-1]:
        if not re.fullmatch(r"Unnamed: 0(?:\.\d+)?", str(label)):
            continue
        if _counts_rows(frame.index):
            frame = without_empty_rows(frame.set_index(label).rename_axis(None))
        elif frame[label].dtype.kind in "iu" and frame[label].is_unique:
            frame = frame.drop(columns=label)
    return frame


def _with_time_index(frame: pd.DataFrame, name: str) -> pd.DataFrame:
    """A lone column of times, beside an index that only counts rows, can only be the time."""
    dated = [label for label, column in frame.items() if holds_times(column)]
    if not _counts_rows(frame.index):
        frame = without_empty_rows(frame)
    elif len(dated) == 1:
        return frame.set_index([dated[0]])
    elif not dated and len(frame.columns) > 1:
        for i, (label, column) in enumerate(frame.items()):
            if _holds_compact_dates(column, is_first=i == 0):
                frame = without_empty_rows(frame.set_index([label]))
                return frame.set_axis(frame.index.astype(str))
    if dated:
        raise ValueError(
            f"The column {dated[-1]!r} of {name} holds dates. Drop it, or make it the index with "
            f"set_index({dated[-1]!r})."
        )
    return frame


def _is_named_as_time(column: pd.Series) -> bool:
    return re.fullmatch(_TIME_NAMES, str(column.name).strip().lower()) is not None


def _is_ordered(values: pd.Series) -> bool:
    return values.nunique() > 2 and (
        values.is_monotonic_increasing or values.is_monotonic_decreasing
    )


def _holds_compact_dates(column: pd.Series, is_first: bool) -> bool:
    """Numbers such as 20240304 may be counts, so their name or their place must say date too."""
    if column.dtype.kind not in "iuf":
        return False
    numbers = column.dropna()
    if not (_is_named_as_time(column) or (is_first and _is_ordered(numbers))) or numbers.empty:
        return False
    if not (numbers.between(180001, 22e12) & (numbers % 1 == 0)).all():
        return False
    return any(not dates.hasnans for dates in readings(as_text(numbers.astype(np.int64))))


def _warn_of_time_as_data(frame: pd.DataFrame, name: str) -> None:
    for label, column in frame.items():
        if (
            column.dtype.kind in "iuf"
            and _is_named_as_time(column)
            and _is_ordered(column.dropna())
        ):
            warn(
                f"The column {label!r} of {name} looks like its time, but is fitted as data. "
                f"Use set_index({label!r}), or rename the column if it is data."
            )
