"""What the steps before a treatment can and cannot tell of the controls' weights."""

from typing import Any, NamedTuple

import numpy as np

from ssm_ppl.data.panels import Panel

# Standardised controls that agree to this precision follow from one another.
TIE = 1e-6
# Beyond so many of its standard deviations from zero, a control's changes are lost in a level.
FARTHEST = 2e6


class Controls(NamedTuple):
    """The lists hold the labels of columns."""

    labels: list[Any]
    num_before: int  # the observed steps before the treatment
    constant: list[Any]  # before the treatment
    waking: list[Any]  # those of them that move later
    distant: list[Any]  # far from zero, for how little they move
    tied: list[Any]  # in a linear relation before it, which the lack of steps does not force
    parting: list[Any]  # those of them whose relation fails later


def examine_controls(panel: Panel, is_seen: np.ndarray, first: int) -> Controls:
    """Only the steps at which the series `is_seen` count. The treatment begins at step `first`."""
    values = panel.values.reshape(panel.num_steps, -1)
    labels = list(range(values.shape[1])) if panel.columns is None else panel.columns.tolist()
    before, after = values[:first][is_seen[:first]], values[first:]
    center, rounding = before.mean(0), 64 * np.finfo(float).eps * np.abs(before).max(0)
    is_constant = np.ptp(before, axis=0) <= rounding
    is_waking = is_constant & (np.abs(after - before[0]) > rounding).any(0)
    is_tied, is_parting = np.zeros((2, len(labels)), bool)
    moves = ~is_constant
    if 1 < moves.sum() < len(before):
        early, late = ((x - center)[:, moves] / before[:, moves].std(0) for x in (before, after))
        _, strengths, axes = np.linalg.svd(early, full_matrices=False)
        ties = axes[strengths < TIE * len(before) ** 0.5]
        is_tied[moves] = (np.abs(ties) > TIE**0.5).any(0)
        is_parting[moves] = (np.abs(late @ ties.T @ ties) > TIE**0.5).any(0) & is_tied[moves]
    is_distant = moves & (np.abs(center) > FARTHEST * before.std(0))
    found = (is_constant, is_waking, is_distant, is_tied, is_parting)
    return Controls(labels, len(before), *([labels[i] for i in np.flatnonzero(x)] for x in found))
