"""Times written as text: recognise them, and read those that have only one meaning."""

import re
from contextlib import suppress
from datetime import timezone

import numpy as np
import pandas as pd

from ssm_ppl.data.calendar import spacing

YEAR = r"(?:1[6-9]|2[01])\d\d"
NUMBER = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:e[+-]\d+)?"
MONTH = (
    r"(?:jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?"
    r"|sep(?:t|tember)?|oct(?:ober)?|nov(?:ember)?|dec(?:ember)?)"
)
WEEKDAY = r"(?:mon|tues?|wed(?:nes)?|thu(?:rs?)?|fri|sat(?:ur)?|sun)(?:day)?"

_CLOCK = r"\d{1,3}:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[ap]m)?|\d\d? ?[ap]m"
_ZONE = r"z|utc|gmt|(?:utc|gmt)?[+-]\d\d(?::?\d\d)?"
_DURATION = (
    r"-?\d+ days? \+?[\d:.]+|-?[\d.]+ ?(?:[mun]?s|h|(?:sec|second|min|minute|hr|hour|day)s?)"
)
# Seasons, and months in other languages: enough to recognise a date, though not to read it.
_PART_OF_YEAR = (
    rf"(?:{MONTH}|spring|summer|autumn|fall|winter|janv(?:ier)?|januar|ene(?:ro)?|gen(?:naio)?"
    r"|f[eé][bv](?:r|rier|ruar|rero|braio)?|m(?:ars|ärz?|rz|arzo|rt)|a[bv]r(?:il)?|ma(?:i|yo|ggio)"
    r"|jui[nl](?:let)?|ju[nl]io?|ago(?:sto)?|ao[uû]t|(?:sep?t|nov|d[eéi][cz])(?:i?emb(?:re|er))?"
    r"|o[ck]t(?:[ou]b(?:re|er))?)"
)
_PART = rf"(?:\d\d?|{_PART_OF_YEAR}|{WEEKDAY}|[qwmhst年月日]|[ck]w|wk|week|qtr|quarter|fy|de|[ap]m)"
_TIME_IN_WORDS = (
    rf"(?=.*(?:\b\d\d?\b|{_PART_OF_YEAR}))(?:{_PART} )*{YEAR}(?: {_PART})*"
    rf"|(?=.*\d)(?:{_PART} )*{MONTH}(?: {_PART})*|q [1-4] \d\d|[1-4] q \d\d|\d\d q [1-4]"
)
_TIME_AS_WRITTEN = (
    r"\d{1,4}(?P<mark>[-/.])\d\d?(?P=mark)\d{1,4}(?!\d)|\d\d?/\d\d?$"
    rf"|{YEAR}[01]\d[0-3]\d[t _-]\d\d:?\d\d|(?:{WEEKDAY},? )?(?:{_CLOCK})(?!\w)"
    rf"|(?:{_DURATION})$|pt?\d+[dh]\d+[hm]|.*{MONTH}.*\d:\d\d"
)
# A year of two digits is in none of these, because its century would be a guess.
_LAYOUTS = (
    *("%Y %m %d", "%d %m %Y", "%m %d %Y", "%d %b %Y", "%b %d %Y", "%Y %b %d", "%G w %V %u"),
    *("%Y %m", "%m %Y", "%Y m %m", "%b %Y", "%Y %b"),
)
_DIGIT_LAYOUTS = {
    6: ["%Y%m"],
    8: ["%Y%m%d", "%d%m%Y", "%m%d%Y"],
    10: ["%Y%m%d%H"],
    12: ["%Y%m%d%H%M"],
    14: ["%Y%m%d%H%M%S"],
}
_DAY, _HOUR = pd.Timedelta(days=1), pd.Timedelta(hours=1)


def as_text(labels: pd.Index | pd.Series) -> pd.Series:
    """In lower case and with single spaces, which the other functions here expect."""
    texts = (x.decode(errors="replace") if isinstance(x, bytes) else str(x) for x in labels)
    return pd.Series([" ".join(x.lower().split()).strip("'\"\ufeff") for x in texts], dtype=object)


def _words(text: pd.Series) -> pd.Series:
    text = text.str.replace(r"(?<=\d)(?:st|nd|rd|th)\b(?: of)?", "", regex=True)
    return text.str.findall(r"\d+|[^\W\d_]+").str.join(" ")


def looks_like_time(text: pd.Series) -> pd.Series:
    """For each label, whether it is a date, a time of day or a duration. No plain number is."""
    found = text.str.match(_TIME_AS_WRITTEN)
    if not found.all():
        found |= _words(text).str.fullmatch(_TIME_IN_WORDS)
    return found & ~text.str.fullmatch(r"[+-]?(?:0|[1-9]\d*)[.,]?\d*")


def readings(text: pd.Series) -> list[pd.Index]:
    """Each way to read the labels as times, with NaT at those that do not fit it."""
    if text.str.fullmatch(_CLOCK).all():
        return _across_midnight(_clock(text))
    if text.str.fullmatch(_DURATION).all():
        text = text.str.replace(r"(?<=sec|min)s|(?<=hr)s", "", regex=True)
        return [pd.to_timedelta(pd.Index(text), errors="coerce")]
    if text.str.contains("q").all():
        words = _words(text).str.replace(r"^(?:q (\d)|(\d) q) (\d{4})$", r"\3 q \1\2", regex=True)
        quarters = words.where(words.str.fullmatch(r"\d{4} q [1-4]"), "NaT").str.replace(" q ", "Q")
        return [pd.PeriodIndex(quarters, freq="Q")]
    zoned = text.str.extract(rf"^(.*(?::\d\d(?:\.\d+)?|[t ]\d\d+|[ap]m)) ?({_ZONE})$")
    if zoned[1].isna().all():
        return _dates(text)
    return [_at_offsets(local, zoned[1]) for local in _dates(zoned[0].fillna(""))]


def _dates(text: pd.Series) -> list[pd.Index]:
    spans = text.str.extract(r"^\d\d(\d\d)[-/](\d\d)$").astype(float)
    if len(text) > 1 and (spans[1] == spans[0] + 1).all():
        return []  # 2010-11 and 2011-12 are financial years, not months
    if text.str.fullmatch(r"\d{4}-\d\d(?:-\d\d.*)?|\d{8}t\d+").all():
        with suppress(ValueError):
            return [pd.to_datetime(pd.Index(text.str.upper()), format="ISO8601")]
    parts = text.str.extract(rf"^(.*?)(?:(?:(?<=\d)[t:]|[ ,_]+)({_CLOCK}))?$")
    words = _words(parts[0]).str.replace(rf"\b{WEEKDAY}\b|[年月日]", "", regex=True)
    words = words.str.replace(rf"\b{MONTH}\b", lambda month: month[0][:3], regex=True)
    words = words.str.split().str.join(" ").str.replace(r"^(\d{4} w \d+)$", r"\1 1", regex=True)
    words = words.str.replace(r"^(?:w|wk|week) (\d+) (\d{4})$", r"\2 w \1 1", regex=True)
    if words.str.fullmatch(r"\d{4} [1-4]|[1-4] \d{4}").all():
        return []  # 2024-1 may be a month, a quarter or a half
    if words.str.isdigit().all():
        days = _compact_dates(words)
    else:
        days = [pd.to_datetime(pd.Index(words), format=x, errors="coerce") for x in _LAYOUTS]
    clock = _clock(parts[1].fillna("0:00"))
    return [day + clock for day in days]


def _compact_dates(digits: pd.Series) -> list[pd.Index]:
    width = len(digits[0])
    labels = pd.Index(digits.where(digits.str.len() == width, ""))
    found = [
        pd.to_datetime(labels, format=x, errors="coerce") for x in _DIGIT_LAYOUTS.get(width, ())
    ]
    return [dates.where((dates.year >= 1800) & (dates.year < 2200)) for dates in found]


def _clock(text: pd.Series) -> pd.TimedeltaIndex:
    def duration(label: str) -> str:
        hours, minutes, seconds = [*re.findall(r"[\d.]+", label), "0", "0"][:3]
        if label.endswith("m"):
            hours = int(hours) % 12 + 12 * label.endswith("pm")
        return f"{hours}:{minutes}:{seconds}" if int(minutes) < 60 else "NaT"

    return pd.to_timedelta([duration(label) for label in text])


def _across_midnight(clock: pd.TimedeltaIndex) -> list[pd.Index]:
    """Times of day say which comes first only if they keep to one direction, or to a few hours."""
    if clock.hasnans or clock.is_monotonic_increasing or clock.max() - clock.min() < _DAY / 4:
        return [clock]
    moves = np.diff(clock) / _DAY
    days = np.r_[0, np.cumsum(-np.round(moves))]
    unwound = clock + pd.to_timedelta(days - days.min(), unit="D")
    if unwound.is_monotonic_increasing or unwound.is_monotonic_decreasing:
        return [unwound]
    return [clock] if clock.is_monotonic_decreasing else []


def _at_offsets(local: pd.DatetimeIndex, zones: pd.Series) -> pd.Index:
    """Offsets that vary name no zone, so these are in UTC or local time, whichever is even."""
    parts = zones.str.extract(r"([+-])(\d\d):?(\d\d)?")
    minutes = parts[[1, 2]].astype(float).fillna(0) @ [60, 1] * np.where(parts[0] == "-", -1, 1)
    offsets = pd.to_timedelta(minutes.to_numpy(), unit="min").as_unit(local.unit)
    if offsets.nunique() == 1:
        return local.tz_localize(timezone(offsets[0].to_pytimedelta()))
    instants = (local - offsets).tz_localize("UTC")
    if local.hasnans or local.has_duplicates or instants.has_duplicates:
        return instants
    days = local.normalize()
    if (local - days).nunique() == 1:
        return local
    if spacing(instants.sort_values()) is not None:
        return instants
    # Where the clocks skip midnight, that day starts at one.
    return days if days.is_unique and (local - days).isin([0 * _HOUR, _HOUR]).all() else local
