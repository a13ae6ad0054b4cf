"""Refuse labels whose grid would be nearly empty, before that grid is made."""

import numpy as np
import pandas as pd

# A grid may lack so many steps for each row that it has, and so many in all.
MOST_ABSENT_PER_ROW, MOST_ABSENT = 100, 10_000_000
# A few rows are strays if they lie beyond a gap of more steps than this, and than twice the rows.
LEAST_STRAY_GAP, MOST_STRAYS, STRAY_SHARE = 100, 3, 0.01


def gaps_of(ordered: pd.Index) -> np.ndarray:
    """Between neighbouring labels, in the index's own unit."""
    if ordered.dtype.kind == "f":
        return np.diff(ordered)
    ticks = np.asarray(ordered, np.int64) if ordered.dtype.kind in "iu" else ordered.asi8
    # Three centuries of nanoseconds overflow a signed integer.
    return np.diff(ticks.view(np.uint64)).astype(float)


def is_too_sparse(num_steps: float, num_rows: int) -> bool:
    return num_steps - num_rows > min(MOST_ABSENT_PER_ROW * num_rows, MOST_ABSENT)


def refuse_far_rows(ordered: pd.Index, name: str) -> None:
    gaps, num_rows = gaps_of(ordered), len(ordered)
    steps = gaps / np.quantile(gaps, 0.5, method="lower")
    widest = int(steps.argmax())
    before, after = widest + 1, num_rows - widest - 1
    are_few = min(before, after) <= max(MOST_STRAYS, STRAY_SHARE * num_rows)
    is_stray = are_few and steps[widest] > max(LEAST_STRAY_GAP, 2 * num_rows)
    if is_stray or is_too_sparse(steps.sum() + 1, num_rows):
        far, near = ordered[widest : widest + 2][:: 1 if before < after else -1]
        raise ValueError(
            f"The rows of {name} are not evenly spaced: the one at {far} lies some "
            f"{steps[widest]:,.0f} steps from its neighbour at {near}, and there are only "
            f"{num_rows} rows. Correct that label, or drop the row. If the gap is real, pass the "
            "stretches as a list of trials, or add the empty rows with reindex."
        )
