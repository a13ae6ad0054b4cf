"""Turn one sequence, in any of the forms that people hold it, into floats with labels."""

from decimal import Decimal
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ssm_ppl.data.calendar import is_temporal, regular_index
from ssm_ppl.data.frames import SEPARATOR_HINT, tidied
from ssm_ppl.data.row_labels import read_labels
from ssm_ppl.data.uneven import require_in_order


class Table(NamedTuple):
    values: np.ndarray
    time: pd.Index | None = None
    columns: pd.Index | None = None
    reordered: bool = False  # the rows were not in time order


def to_table(
    data: Any, name: str, regularize: bool, by_name: bool = False, uneven: bool = False
) -> Table:
    """If `regularize`, rows are put in time order, and absent ones are added as NaN.

    If `by_name`, the labels are to be matched to plain names, and are not read as times. If
    `uneven`, the rows stay as they are, and may share a time.
    """
    if not isinstance(data, pd.DataFrame | pd.Series):
        return Table(to_floats(data, name))
    frame = data.to_frame() if isinstance(data, pd.Series) else data
    if frame.columns.has_duplicates:
        repeated = frame.columns[frame.columns.duplicated()][0]
        raise ValueError(f"{name} has two columns named {repeated!r}. Rename one.")
    frame = tidied(frame, name, is_data=regularize)
    if frame.empty:
        raise ValueError(f"{name} has no data: its shape is {frame.shape}.")
    index = frame.index if by_name else read_labels(frame.index, name)
    if regularize and is_temporal(index) and index.hasnans:
        raise ValueError(
            f"The index of {name} is missing at row {np.argmax(index.isna())}. Drop that row."
        )
    if uneven and regularize:
        require_in_order(index, name)
        regularize = False
    if index.has_duplicates and not uneven:
        raise ValueError(
            f"{name} has more than one row at {index[index.duplicated()][0]}. If the dates repeat "
            "for several series, give each a column of its own with pivot. Otherwise drop or "
            "average the repeats, or use reset_index(drop=True) if the index is not time."
        )
    hint = f" {SEPARATOR_HINT}" if data.ndim == 2 and len(frame.columns) == 1 else ""
    columns = [_column(column, label, name, hint) for label, column in frame.items()]
    floats = pd.DataFrame(np.stack(columns, 1), index)
    reordered = regularize and is_temporal(index) and not index.is_monotonic_increasing
    if reordered and index.name is None and _are_row_numbers(frame.index, index):
        raise ValueError(
            f"The integer index of {name} is out of order, and may be left over from sorting. Use "
            "reset_index(drop=True) to keep the rows as they are, or sort_index() to follow it."
        )
    if regularize:
        floats = floats.reindex(regular_index(index, name))
    values = floats.to_numpy()
    if isinstance(data, pd.Series):
        return Table(
            values[:, 0], floats.index, None if data.name is None else frame.columns, reordered
        )
    return Table(values, floats.index, frame.columns.to_flat_index(), reordered)


def _are_row_numbers(given: pd.Index, read: pd.Index) -> bool:
    """Sorting a table leaves integers behind, but never digits as text."""
    return read.dtype.kind in "iu" and not isinstance(given[0], str | bytes)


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


def _column(column: pd.Series, label: Any, name: str, hint: str) -> np.ndarray:
    if column.dtype.kind in "biuf":
        return column.to_numpy(float, na_value=np.nan)

    def number(row: Any, cell: Any) -> float:
        if pd.isna(cell) or (isinstance(cell, str) and not cell.strip()):
            return np.nan
        try:
            if isinstance(cell, Real | Decimal | str | np.bool_) and "_" not in str(cell):
                return float(cell)
        except ValueError:
            pass
        raise ValueError(
            f"The column {label!r} of {name} holds {cell!r}, which is not a number, at row {row}. "
            "Drop the row or the column, make the column the index, or convert it (read the file "
            f"with decimal=',', thousands= or na_values=, as it needs).{hint}"
        )

    return np.array([number(row, cell) for row, cell in column.items()], float)
