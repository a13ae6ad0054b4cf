"""Holidays and other events, found from the data's own dates."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpyro.distributions import Distribution, Normal

from ssm_ppl.compat.jax import is_concrete
from ssm_ppl.components.arrays import library
from ssm_ppl.components.base import Component, Setting, picklable
from ssm_ppl.components.calendars import listed_events, public_holidays
from ssm_ppl.day_spans import first_day_outside
from ssm_ppl.distributions.events import EventEffects, Events
from ssm_ppl.limits import require_size
from ssm_ppl.priors import from_data
from ssm_ppl.priors.constants import EVENTS, Static
from ssm_ppl.validation import require_count

# The prior sd of an effect, in those of the data. A shop that closes is far from its other days.
EFFECT_SD = 5.0


@picklable
def holidays(
    events: str | Mapping[str, Any],
    before: int = 0,
    after: int = 0,
    effects: Any = None,
    *,
    name: str = "holidays",
) -> Component:
    """One effect for each event and each day of its window, added to the step that holds that day.

    The data must be indexed by dates or periods. Forecasts find their own dates.

    Args:
        events: A country's code for the `holidays` package, such as "US" or "DE-BY", of whose
            holidays those within the training data count; or a dict of names and their dates,
            past and future.
        before: The days ahead of an event that have effects of their own.
        after: Those that follow it.
        effects: A prior or fixed values, shaped (event, offset).
        name: That of the part, and the start of the site's.

    Example:
        >>> public = c.holidays("US", before=1)
        >>> sales = c.holidays({"sale": ["2024-11-29", "2025-11-28"]}, after=3, name="sales")
    """
    require_count("before", before, least=0)
    require_count("after", after, least=0)
    require_size(
        int(before + after + 1),
        "before and after make a window of {} days",
        "Shorten it, or describe a long event by a column of regression().",
    )
    listed = public_holidays(events) if isinstance(events, str) else listed_events(events)
    listed = listed._replace(offsets=tuple(range(-int(before), int(after) + 1)))
    prefix = "" if name == "holidays" else f"{name}_"
    axes = f"{prefix}event", f"{prefix}offset"
    source = "given" if isinstance(effects, Distribution) else "fixed"

    def build(setting: Setting) -> EventEffects:
        if setting.dates is None:
            raise ValueError(
                f'The component "{name}" needs the dates of the data. Give your model an argument '
                "`dates` with no default, which ssm.fit fills in, and pass it on as dates=dates."
            )
        calendar, count = listed, len(listed.names)
        if isinstance(events, str):
            calendar, count = _as_in_training(listed, setting)
        shape = count, len(calendar.offsets)
        values = np.zeros((1, *shape))
        if count:
            values = setting.parameter(
                "effects",
                _by_event(effects, shape),
                lambda own: Normal(0.0, own(EFFECT_SD * setting.scales.size[:, None, None])),
                start=0.0,
                axis=dict(zip(axes, shape, strict=True)),
            )
        counts = calendar.counts(setting.dates, count)
        total = library(counts, values).einsum("...teo,...deo->...td", 1.0 * counts, values)
        return EventEffects(calendar, count, axes, "default" if effects is None else source, total)

    return Component(name, build, takes_dates=True)


def _by_event(effects: Any, shape: tuple[int, int]) -> Any:
    """With no window, one value for each event needs no second axis."""
    if isinstance(effects, Distribution) or shape[1] > 1 or np.shape(effects) != shape[:1]:
        return effects
    return library(effects).asarray(effects)[:, None]


def _as_in_training(listed: Events, setting: Setting) -> tuple[Events, int]:
    """A country's holidays with those of the training data first, and the number of these.

    The fit keeps them, so that it outlives a release of the package that renames or moves one.
    """

    def choose() -> Static:
        if not is_concrete(setting.dates):
            raise ValueError(
                f'The component "{setting.name}" takes its holidays from the dates, which are '
                "traced here. Let the model close over them, or give it a dict of events."
            )
        spans = np.asarray(setting.dates).reshape(-1, setting.dates.shape[-1])
        if day := first_day_outside(spans, listed.known):
            raise ValueError(
                f'The holidays package does not cover {day} for the component "{setting.name}". '
                "Leave those years out of the data, or give a dict of names and dates."
            )
        occurs, names = listed.counts(spans).any((0, 2)), np.array(listed.names)
        return Static(json.dumps([names[occurs].tolist(), names[~occurs].tolist()]))

    met, others = json.loads(from_data(f"{setting.name}: {EVENTS}", choose))
    names = (*met, *others)

    def occurrences() -> np.ndarray:
        places = np.array([names.index(x) if x in names else -1 for x in listed.names], np.int32)
        return np.stack([listed.days, places[listed.kinds]])

    days, kinds = from_data(f"{setting.name}_occurrences", occurrences)
    return listed._replace(names=names, days=days, kinds=kinds), len(met)
