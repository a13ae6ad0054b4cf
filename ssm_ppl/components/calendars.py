"""The days of named events, from a dict or from the `holidays` package."""

import datetime
import functools
import re
import warnings
from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from ssm_ppl.distributions.events import Events

YEARS = range(1900, 2101)
_ORIGIN = datetime.date(1970, 1, 1)
# The package marks lunar dates that are yet to be announced. They are the same holiday.
_ESTIMATED = re.compile(r" \(estimated\)|, estimated")


def listed_events(events: Any) -> Events:
    if not isinstance(events, Mapping) or not events:
        hint = ""
        if hasattr(events, "groupby"):
            hint = (
                ' For a table of names and dates, pass dict(list(table.groupby("name")["date"])).'
            )
        raise ValueError(
            'events must be a country\'s code, such as "US", or a dict of names and dates, such as '
            f"{{'sale': ['2024-11-29', '2025-11-28']}}, but is {events!r:.80}.{hint}"
        )
    if others := [name for name in events if not isinstance(name, str)]:
        raise ValueError(
            f"The keys of events must be names, and its values dates, but one key is {others[0]!r}."
        )
    return _in_order({name: _read_days(name, dates) for name, dates in events.items()})


def _read_days(name: str, dates: Any) -> list[int]:
    is_one = isinstance(dates, str) or not np.iterable(dates)
    if not (found := day_numbers([dates] if is_one else dates, f"The event {name!r}")):
        raise ValueError(f"The event {name!r} has no dates. Give it some, or leave it out.")
    return found


def day_numbers(dates: Iterable[Any], owner: str) -> list[int]:
    """Since 1970, each on its own clock. Every class of dates prints in the order of ISO 8601."""

    def read(date: Any) -> int:
        try:
            return (datetime.datetime.fromisoformat(str(date)).date() - _ORIGIN).days
        except ValueError:
            raise ValueError(
                f'{owner} holds {date!r}, which is no single day. Give each as in "2024-12-25".'
            ) from None

    return list(map(read, dates))


def _in_order(days: Mapping[str, list[int]]) -> Events:
    pairs = sorted({(day, kind) for kind, own in enumerate(days.values()) for day in own})
    return Events(tuple(days), (0,), *np.array(pairs, np.int32).T)


@functools.cache
def public_holidays(code: str) -> Events:
    """Those of a country, such as "US", or of a part of one, such as "DE-BY"; by English name."""
    import holidays  # here, because few models need it

    country, _, part = code.partition("-")
    try:
        calendar = holidays.country_holidays(country, subdiv=part or None, language="en_US")
    except NotImplementedError as error:
        raise ValueError(
            f'The holidays package has no calendar "{code}": {error}. Give an ISO code, such as '
            '"US" or "DE-BY"; holidays.list_supported_countries() has them all.'
        ) from None
    years = {year for year in YEARS if _is_complete(calendar, year)}
    dates = defaultdict[str, list[datetime.date]](list)
    for date in [x for x in calendar if x.year in years]:
        for name in calendar.get_list(date):
            dates[_ESTIMATED.sub("", name)].append(date)
    if not dates:
        raise ValueError(f'The holidays package lists no days for "{code}". Give a dict of dates.')
    listed = [date.year for own in dates.values() for date in own]
    known = day_numbers([f"{year}-01-01" for year in (min(listed), max(listed) + 1)], code)
    found = _in_order({name: day_numbers(dates[name], name) for name in sorted(dates)})
    return found._replace(known=np.array(known))


def _is_complete(calendar: Any, year: int) -> bool:
    """Looking a day up fills its year in. The package warns where it lacks some of its holidays."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        calendar.get(datetime.date(year, 7, 1))
    return not any(x.category is UserWarning for x in caught)
