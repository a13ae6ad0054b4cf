"""Decide whether the labels of rows are times or plain names."""

from datetime import date
from itertools import pairwise

import numpy as np
import pandas as pd

from ssm_ppl.data.calendar import is_temporal, spacing
from ssm_ppl.data.spellings import MONTH, NUMBER, WEEKDAY, YEAR, as_text, looks_like_time, readings
from ssm_ppl.validation import warn

_AS_STEPS = "use reset_index(drop=True) to treat each row, in its present order, as one step"
_CYCLES = {
    MONTH: "jan feb mar apr may jun jul aug sep oct nov dec",
    WEEKDAY: "mon tue wed thu fri sat sun",
    "q[1-4]": "q1 q2 q3 q4",
    rf"(?:spring|summer|autumn|fall|winter)(?: {YEAR})?": "spr sum aut win",
}
_ROMAN = {"i": "1", "ii": "2", "iii": "3", "iv": "4"}
_COUNTED = (
    r"^(?:(?:hour|day|week|wk|month|quarter|year|fy|time|step|period)[ _-]?(\d+)"
    rf"|(\d+) ?(?:week|month|year)s?|({YEAR})[-/](?:\d\d)?\d\d|({YEAR})(?<=0)s)$"
)
# Perhaps names and perhaps times: a file's name, W05, 9h30, 1,5, (0, 5], (2024, 3).
_PERHAPS_TIMES = (
    rf"\D*[a-z]\D*{YEAR}[-_/.]?[01]\d[-_/.]?[0-3]\d\D*|w\d\d|\d\d?h\d\d|\d+,\d+"
    rf"|\({NUMBER}, {NUMBER}]|\[{NUMBER}, {NUMBER}\)|\({YEAR}(?:, \d+)+\)"
)


def is_blank(labels: pd.Index | pd.Series) -> np.ndarray:
    absent = np.asarray(labels.isna())
    if labels.dtype.kind not in "OSU":
        return absent
    return absent | np.array([isinstance(x, str | bytes) and not x.strip() for x in labels], bool)


def holds_times(labels: pd.Index | pd.Series) -> bool:
    """Whether most labels are dates, times of day or durations, of any type or spelling."""
    if labels.dtype.kind in "biufcmM":
        return labels.dtype.kind in "mM"
    text = as_text(labels[~is_blank(labels)][:100])
    return len(text) > 0 and looks_like_time(text).mean() >= 0.5


def read_labels(index: pd.Index, name: str) -> pd.Index:
    """The index as dates, periods, durations or numbers, if it holds times in another form."""
    index = _unboxed(index)
    if is_temporal(index) or is_blank(index).all():
        return index
    if isinstance(index, pd.IntervalIndex):
        _require_order(index, np.asarray(index.left[1:] == index.right[:-1]), name)
        return index
    if all(hasattr(label, "calendar") for label in index):  # cftime, which pandas cannot hold
        gaps, months = np.diff(index), np.diff([12 * x.year + x.month for x in index])
        if len(index) > 1:
            even = (gaps == gaps[0]) | ((months == months[0]) & (months > 0))
            _require_order(index, even & (index[1:] > index[:-1]), name)
        return index
    text = as_text(index)
    numeric = text.str.fullmatch(NUMBER)
    if numeric.all():
        return _read_numbers(index, text, name)
    if (follows := _follows_by_name(text)) is not None:
        _require_order(index, follows, name)
        return index
    if text.str.fullmatch(_PERHAPS_TIMES).all() and not text.str.match(rf"{WEEKDAY}\b").all():
        _refuse_backwards(index, text, name)
        return index
    timely = looks_like_time(text)
    # Numbers joined by a mark, as in 1-15, may be days of a month.
    if (timely | text.str.match(r"\d{1,4}[-/.:mq]\d")).all() or (timely | numeric).all():
        return _only_reading(index, readings(text), name)
    _refuse_strays(index, text, timely, name)
    _refuse_backwards_within(index, text, name)
    return index


def _unboxed(index: pd.Index) -> pd.Index:
    """Categorical, nullable, Arrow and object labels in the plain type of their values."""
    if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex) or (
        isinstance(index.dtype, np.dtype) and index.dtype != object
    ):
        return index
    labels = [np.nan if x is pd.NA else x for x in index]
    if all(type(label) is date for label in labels):
        return pd.DatetimeIndex(labels, name=index.name)
    plain = pd.Index(labels, name=index.name, tupleize_cols=False)
    # Integers kept as objects may be identifiers, as digits kept as text may.
    stays = plain.dtype == object or (index.dtype == object and plain.dtype.kind in "iu")
    return index.astype(object) if stays else plain


def _only_reading(index: pd.Index, found: list[pd.Index], name: str) -> pd.Index:
    whole = [times for times in found if not times.hasnans]
    if whole and all(times.equals(whole[0]) for times in whole):
        return whole[0].rename(index.name)
    if whole:
        row = np.argmax(whole[0] != whole[-1])
        doubt = f"which may be {whole[0][row]:%d %B %Y} or {whole[-1][row]:%d %B %Y}"
    else:
        row = np.argmax(min((x.isna() for x in found), key=np.sum, default=0))
        doubt = "whose meaning is not certain"
    raise ValueError(
        f"The rows of {name} have dates as text, such as {index[row]!r}, {doubt}. Convert them "
        f"with pd.to_datetime(..., format=...), or {_AS_STEPS}."
    )


def _read_numbers(index: pd.Index, text: pd.Series, name: str) -> pd.Index:
    """Numbers kept as text or as objects may be compact dates, times or identifiers."""
    numbers = pd.Index(pd.to_numeric(text), name=index.name)
    dates = readings(text)
    fitting = max((x.notna().mean() for x in dates), default=0)
    if not text.str.fullmatch(r"[+-]?\d+").all():
        # 2024.10 may be October or a tenth of a year.
        is_certain = fitting < 1 or not all(isinstance(x, str | bytes) for x in index)
        return numbers if is_certain else _only_reading(index, [], name)
    width = len(text[0]) if text.str.len().nunique() == 1 else 0
    if fitting == 1 or (fitting > 0.8 and width >= 8):
        return _only_reading(index, dates, name)
    if width == 4 or len(index) == 1:
        return numbers
    backwards = numbers.is_monotonic_decreasing
    is_code = width >= 3 and not backwards
    if is_code and text.str.startswith("0").any() and not _are_short_dates(text):
        return index
    if backwards or _fill_a_grid(numbers):
        return numbers
    if not is_code or _are_short_dates(text):
        warn(
            f"The rows of {name} have numbers, such as {index[0]!r}, that are not evenly spaced, "
            "so they count as names, and each row as one step. If they are times, convert them "
            "and put them on a grid; otherwise use reset_index(drop=True)."
        )
    return index


def _are_short_dates(digits: pd.Series) -> bool:
    return len(digits[0]) == 6 and any(
        pd.to_datetime(digits, format=layout, errors="coerce").notna().all()
        for layout in ("%y%m%d", "%d%m%y", "%m%d%y", "%m%Y")
    )


def _fill_a_grid(numbers: pd.Index) -> bool:
    """Whether they take at least half of the steps of an evident grid."""
    ordered = numbers.unique().sort_values()
    if len(ordered) < 2 or ordered.dtype.kind not in "iuf":
        return False
    gaps = np.diff(ordered)
    is_exact = ordered.dtype.kind == "f" or not (gaps % gaps.min()).any()
    return is_exact and gaps.mean() < 2 * gaps.min() and spacing(ordered) is not None


def _follows_by_name(text: pd.Series) -> np.ndarray | None:
    """For labels that have an order but no date, whether each comes next after the last."""
    for pattern, names in _CYCLES.items():
        if text.str.fullmatch(rf"{pattern}\.?").all():
            cycle = names.split()
            places = np.array([cycle.index(label[:3].replace("fal", "aut")) for label in text])
            moves = np.diff(places) % len(cycle)
            weekend = (pattern == WEEKDAY) & (places[:-1] == 4) & (moves == 3)
            strides = pattern != WEEKDAY and len(set(moves)) == 1 and moves[0] <= len(cycle) / 2
            years = text.str.extract(f"({YEAR})")[0].astype(float)
            return ((moves == 1) | weekend | strides) & ~(np.diff(years) < 0)
    counts = text.str.extract(_COUNTED).astype(float)
    # 2024-01 is a month, and 2024-25 the year that starts in 2024.
    counts[2] = counts[2].where(
        (counts[2] + 1) % 100 == pd.to_numeric(text.str[-2:], errors="coerce")
    )
    halves = text.str.replace(r"^([hs]\d)\W?(\d{4})$", r"\2\1", regex=True)
    halves = halves.str.extract(rf"^({YEAR})\W?[hs]([12])$").astype(float)
    places = counts.max(axis=1).fillna(2 * halves[0] + halves[1])
    if len(text) > 1 and places.notna().all():
        moves = np.diff(places)
        return (moves == moves[0]) & (moves > 0)
    return None


def _refuse_backwards(index: pd.Index, text: pd.Series, name: str) -> None:
    numbers = [[float(x) for x in row] for row in text.str.findall(r"\d+(?:\.\d+)?")]
    if all(later < earlier for earlier, later in pairwise(numbers)):
        _require_order(index, np.zeros(len(index) - 1, bool), name)


def _refuse_backwards_within(index: pd.Index, text: pd.Series, name: str) -> None:
    """Labels that only contain a time, as "w/e 22 Jan 2024" does, may still run newest first."""
    text = text.str.replace(r"\s*[(\[][^)\]]*[)\]]", "", regex=True)
    if len(text) < 3 or not text.str.contains(rf"(?<!\d){YEAR}(?!\d)|fy ?\d\d").all():
        return
    words, rest = (x for _, x in text.str.extract(r"^(\D*)(.*)").items())
    cores = rest if words.nunique() == 1 else text
    dates = [x for x in readings(cores) if not x.hasnans] if looks_like_time(cores).all() else []
    if not dates:
        for roman, digit in _ROMAN.items():
            cores = cores.str.replace(rf"\b{roman}$", digit, regex=True)
        if cores.str.replace(r"\d+", "", regex=True).nunique() == 1:
            _refuse_backwards(index, cores, name)
    elif not any(x.is_monotonic_increasing for x in dates):
        _require_order(index, np.asarray(dates[0][1:] > dates[0][:-1]), name)


def _require_order(index: pd.Index, follows: np.ndarray, name: str) -> None:
    if not follows.all():
        row = np.argmin(follows)
        raise ValueError(
            f"The rows of {name} are labelled with times, but {index[row + 1]!r} is not the next "
            f"after {index[row]!r}. Put them in time order with a row for each step, or give them "
            f"dates or numbers, or {_AS_STEPS}."
        )


def _refuse_strays(index: pd.Index, text: pd.Series, timely: pd.Series, name: str) -> None:
    """A few other labels among times are totals or notes, whose rows are not data."""
    numeric = text.str.fullmatch(NUMBER)
    named = text.str.fullmatch("|".join(_CYCLES)) | text.str.match(_COUNTED)
    counts_steps = numeric.sum() > 2 and _fill_a_grid(pd.Index(pd.to_numeric(text[numeric])))
    # 103a beside 101 and 102 is one more identifier.
    if counts_steps and not text[~numeric].str.fullmatch(r"\w*\d\w*").all():
        timely = timely | numeric
    timely = timely | text.str.fullmatch(rf"{YEAR}(?:[01]\d(?:[0-3]\d)?)?")
    timely |= named & (named.sum() > 2)
    if not timely.all() and timely.sum() >= max(2, len(index) / 2):
        row = np.argmin(timely)
        raise ValueError(
            f"The rows of {name} are labelled with times, but row {row} is labelled "
            f"{index[row]!r}. Drop that row, or correct its label."
        )
    if timely.all():
        _only_reading(index, [], name)
