"""Warn of seasons that the data is too short to show."""

import numpy as np

from ssm_ppl.analysis.labels import LabelledModel
from ssm_ppl.distributions.arguments import until_last
from ssm_ppl.validation import warn

# What has not come round again cannot be told from the trend and the noise.
FEWEST_CYCLES = 2


def warn_of_long_seasons(model: LabelledModel) -> None:
    """Each channel and trial has a pattern of its own, so the shortest of them counts."""
    for path in model.trace.paths.values():
        structure = path.dynamics.structure
        if not (structure and structure.seasons and path.observed[0].name in model.emissions):
            continue
        is_seen = ~np.isnan(model.observed(path.observed[0].name)[1]).swapaxes(-1, -2)
        spans = (until_last(is_seen) & (is_seen.cumsum(-1) > 0)).sum(-1)
        if structure.num_blocks == 1:
            spans = spans.max(-1)
        shortest = spans[spans > 0].min(initial=path.num_steps)
        subject = "the data" if spans.size == 1 else "the shortest series of the data"
        for name, period in structure.seasons:
            if shortest < (needed := int(FEWEST_CYCLES * period)):
                warn(
                    f'The season of "{name}" is longer than the data can show: its period is '
                    f"{period:g} steps, and {subject} spans {shortest}, where {FEWEST_CYCLES} "
                    f"cycles take {needed}. So its pattern cannot be told from the trend and the "
                    "noise. Leave it out, or use more data. A period counts steps, not days."
                )
