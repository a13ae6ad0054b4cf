"""Recognise a table that holds several series one under another."""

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
                f"columns={label!r}, values={values[0] if len(values) == 1 else values!r})."
            )
