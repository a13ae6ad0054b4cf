"""Turn one sequence, in any of the forms that people hold it, into floats with labels."""

from decimal import Decimal
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ssm_ppl.data.calendar import is_temporal, regular_index

_DATE_LIKE = (
    r"^\d{1,4}[-/.:mq]\d{1,4}|^q[1-4]\W?\d"
    r"|\b(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\W*\d"
    r"|\d\W*(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)"
)


class Table(NamedTuple):
    values: np.ndarray
    time: pd.Index | None = None
    columns: pd.Index | None = None
    reordered: bool = False  # the rows were not in time order


def to_table(data: Any, name: str, regularize: bool) -> Table:
    """If `regularize`, rows are put in time order, and absent ones are added as NaN."""
    if not isinstance(data, pd.DataFrame | pd.Series):
        return Table(to_floats(data, name))
    frame = _with_date_index(data.to_frame() if isinstance(data, pd.Series) else data, name)
    if frame.columns.has_duplicates:
        repeated = frame.columns[frame.columns.duplicated()][0]
        raise ValueError(f"{name} has two columns named {repeated!r}. Rename one.")
    if frame.empty:
        raise ValueError(f"{name} has no data: its shape is {frame.shape}.")
    index = _parsed(frame.index)
    if index.has_duplicates:
        raise ValueError(
            f"{name} has more than one row at {index[index.duplicated()][0]}. Drop or average the "
            "repeats, or use reset_index(drop=True) if the index is not time."
        )
    columns = [_column(column, label, name) for label, column in frame.items()]
    floats = pd.DataFrame(np.stack(columns, 1), index)
    reordered = regularize and is_temporal(index) and not index.is_monotonic_increasing
    if regularize:
        floats = floats.reindex(regular_index(index, name))
    values = floats.to_numpy()
    if isinstance(data, pd.Series):
        return Table(
            values[:, 0], floats.index, None if data.name is None else frame.columns, reordered
        )
    return Table(values, floats.index, frame.columns.to_flat_index(), reordered)


def to_floats(data: Any, name: str) -> np.ndarray:
    if isinstance(data, np.ma.MaskedArray):
        return np.ma.filled(data.astype(float), np.nan)
    try:
        array = np.asarray(data)
        if array.dtype.kind in "cmM":
            raise TypeError(f"its type is {array.dtype}")
        return np.array(
            np.where(pd.isna(array), np.nan, array) if array.dtype == object else array, float
        )
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name} must hold real numbers ({error}). Pass an array, a DataFrame, a Series, a "
            "DataArray, or a list of one of those for each trial."
        ) from None


def _is_dates(values: Any) -> bool:
    return pd.api.types.infer_dtype(values) in ("datetime64", "datetime", "date", "period")


def _with_date_index(frame: pd.DataFrame, name: str) -> pd.DataFrame:
    """A lone column of dates, beside an index that only counts rows, can only be the time."""
    dated = [label for label, column in frame.items() if _is_dates(column)]
    only_counts = frame.index.name is None and pd.api.types.is_integer_dtype(frame.index)
    if len(dated) == 1 and only_counts:
        return frame.set_index(dated[0])
    if dated:
        raise ValueError(
            f"The column {dated[-1]!r} of {name} holds dates. Drop it, or make it the index with "
            f"set_index({dated[-1]!r})."
        )
    return frame


def _parsed(index: pd.Index) -> pd.Index:
    """The index, as dates if it holds them in another form."""
    if isinstance(index, pd.CategoricalIndex):
        index = pd.Index(np.asarray(index), name=index.name)
    if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex):
        return index
    if _is_dates(index):
        return pd.DatetimeIndex(index)
    if pd.api.types.infer_dtype(index) != "string":
        return index
    if index.str.fullmatch(r"\d{4}-\d\d(-\d\d.*)?").all():
        offsets = index.str.extract(r":\d\d([+-]\d\d:?\d\d)$", expand=False)
        return pd.to_datetime(index, format="ISO8601", utc=offsets.nunique() > 1)
    if index.str.fullmatch(r"\d{4}-?Q[1-4]").all():
        return pd.PeriodIndex(index, freq="Q")
    if index.str.fullmatch(r"\d{4}").all():
        return index.astype(int)
    if index.str.contains(_DATE_LIKE, case=False).all():
        raise ValueError(
            f"The index holds dates as text, such as {index[0]!r}, whose meaning is not certain. "
            "Convert it with pd.to_datetime(index, format=...)."
        )
    return index


def _column(column: pd.Series, label: Any, name: str) -> np.ndarray:
    if column.dtype.kind in "biuf":
        return column.to_numpy(float, na_value=np.nan)

    def number(cell: Any) -> float:
        if pd.isna(cell) or (isinstance(cell, str) and not cell.strip()):
            return np.nan
        try:
            if isinstance(cell, Real | Decimal | str | np.bool_) and "_" not in str(cell):
                return float(cell)
        except ValueError:
            pass
        raise ValueError(
            f"The column {label!r} of {name} holds {cell!r}, which is not a number. Drop the "
            "column, make it the index, or convert it (for a decimal comma, read the file with "
            "decimal=',')."
        )

    return np.array([number(cell) for cell in column], float)
