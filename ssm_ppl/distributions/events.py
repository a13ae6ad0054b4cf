"""Dated events, and what they add to a sum of components."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from ssm_ppl.compat.jax import is_concrete
from ssm_ppl.day_spans import FIRST, STOP


class Events(NamedTuple):
    names: tuple[str, ...]
    offsets: tuple[int, ...]  # the days of a window, counted from the event
    days: Any  # of every occurrence, in order, since 1970
    kinds: Any  # the position of each occurrence's name
    known: Any = (-np.inf, np.inf)  # the first day that the calendar covers, and the day after

    def counts(self, spans: Any, num_events: int | None = None) -> Any:
        """How often each day of the first events' windows falls in each step.

        The result is shaped (..., time, event, offset).
        """
        xp: Any = np if all(map(is_concrete, (spans, self.days, self.kinds))) else jnp
        columns = np.arange(len(self.names) if num_events is None else num_events)
        so_far = xp.pad(xp.cumsum(self.kinds[:, None] == columns, 0), ((1, 0), (0, 0)))
        edges = spans[..., [FIRST, STOP], None] - np.array(self.offsets)
        before = so_far[xp.searchsorted(self.days, edges)]
        return xp.swapaxes(before[..., 1, :, :] - before[..., 0, :, :], -1, -2)


class EventEffects(NamedTuple):
    """Only the first `num_effects` events have an effect: the others came after the training."""

    events: Events
    num_effects: int
    axes: tuple[str, str]  # the names of the effects' axes, for the event and the offset
    source: str  # of the effects' values: "default" or "given" for a prior, or "fixed"
    total: Any  # shaped (..., time, channel)

    def labels(self) -> dict[str, tuple]:
        """By axis of the effects."""
        own = self.events.names[: self.num_effects], self.events.offsets
        return dict(zip(self.axes, own, strict=True))
