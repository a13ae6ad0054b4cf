"""Tables that hold several series one under another."""

from typing import Any

import numpy as np
import pandas as pd

# Each time comes up at least this often on average, and the series fill this share of their table.
LEAST_REPEATS, LEAST_FILLED = 1.5, 0.25


def refuse_long_form(frame: pd.DataFrame, times: pd.DataFrame, name: str) -> None:
    """If the `times` of the rows repeat, and a column of names or codes tells the repeats apart."""
    if len(frame.columns) < 2 or len(frame) < LEAST_REPEATS * len(times.drop_duplicates()):
        return
    times = times.reset_index(drop=True)
    for label, column in frame.items():
        keys = times.set_axis(range(times.shape[1]), axis=1).assign(key=column.to_numpy())
        num_cells = column.nunique() * len(times.drop_duplicates())
        is_key = len(frame) >= max(LEAST_FILLED * num_cells, 4 * column.nunique())
        if is_key and not keys.duplicated().any():
            time, values = times.columns.tolist(), frame.columns.drop(label).tolist()
            repeated = ", ".join(map(str, times[times.duplicated()].iloc[0]))
            index = "" if time == [None] else f"index={time[0] if len(time) == 1 else time!r}, "
            raise ValueError(
                f"The dates of {name} repeat: it has more than one row at {repeated}, one for each "
                f"{label!r}. Give each series a column of its own, with .pivot({index}"
                f"columns={label!r}, values={values[0] if len(values) == 1 else values!r}). "
                f"To fit each by itself, use fit_each with by={label!r}."
            )


def split_long_form(table: Any, by: Any, name: str, if_long: bool = False) -> Any:
    """A dict of its series, in the order in which they first come, each without the columns `by`.

    Those may be levels of the index too. With `if_long`, what lacks them comes back as it is.
    """
    keys = list(by) if isinstance(by, list) else [by]
    is_table = isinstance(table, pd.DataFrame | pd.Series)
    levels = [x for x in table.index.names if x is not None] if is_table else []
    known = [*getattr(table, "columns", ()), *levels] if is_table else []
    if not keys or any(key not in known for key in keys):
        if if_long:
            return table
        has = f"has only {known}" if is_table else f"is a {type(table).__name__}"
        raise ValueError(f"by={by!r} must name a column of a long table, but {name} {has}.")
    frame = pd.DataFrame(table)
    frame = frame.reset_index(own) if (own := [x for x in keys if x in levels]) else frame
    if frame.empty:
        raise ValueError(f"{name} is empty. Give at least one row.")
    if (is_unnamed := frame[keys].isna().any(axis=1)).any():
        raise ValueError(
            f"Row {is_unnamed.argmax()} of {name} has no value for by={by!r}, so it belongs to no "
            "series. Fill that in, or drop the row."
        )
    groups = frame.groupby(keys if len(keys) > 1 else keys[0], sort=False, observed=True).indices
    # Row numbers of the whole table are no times.
    is_numbered = frame.index.name is None and frame.index.dtype.kind == "i"
    values = frame.drop(columns=keys)
    return {
        _plain(key): values.take(rows).reset_index(drop=True) if is_numbered else values.take(rows)
        for key, rows in sorted(groups.items(), key=lambda pair: pair[1][0])
    }


def _plain(key: Any) -> Any:
    if isinstance(key, tuple):
        return tuple(map(_plain, key))
    return key.item() if isinstance(key, np.number | np.bool_ | np.str_) else key
