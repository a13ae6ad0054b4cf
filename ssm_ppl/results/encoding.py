"""A tree of plain values, arrays and indexes, as JSON with the arrays kept beside it."""

from contextlib import suppress
from datetime import date, datetime, time, timedelta, timezone
from decimal import Decimal
from fractions import Fraction
from pathlib import Path
from typing import Any
from uuid import UUID

import numpy as np
import pandas as pd
import xarray as xr
from dateutil.relativedelta import weekday

# Labels that their text describes whole: by tag, the class and what reads the text.
_AS_TEXT: dict[str, tuple[type, Any]] = {
    "date": (date, date.fromisoformat),
    "time": (time, time.fromisoformat),
    "decimal": (Decimal, Decimal),
    "fraction": (Fraction, Fraction),
    "complex": (complex, complex),
    "uuid": (UUID, UUID),
    "path": (Path, Path),
    "NA": (type(pd.NA), lambda _: pd.NA),
    "NaT": (type(pd.NaT), lambda _: pd.NaT),
}
_CFTIME_FIELDS = ("year", "month", "day", "hour", "minute", "second", "microsecond")


def encode(value: Any, arrays: list[np.ndarray]) -> Any:
    """Tagged JSON for the value. Its numeric arrays are appended to `arrays`."""
    if isinstance(value, dict):
        return {"dict": {key: encode(item, arrays) for key, item in value.items()}}
    if isinstance(value, list | tuple):
        return {"tuple": [encode(item, arrays) for item in value]}
    if isinstance(value, pd.Index):
        return {"index": _encode_index(value, arrays), "name": encode(value.name, arrays)}
    if isinstance(value, np.datetime64 | np.timedelta64):
        return {"tick": int(value.astype(np.int64)), "dtype": value.dtype.name}
    if isinstance(value, np.generic):
        return _encode_label(value.item(), arrays)
    if hasattr(value, "shape"):
        arrays.append(np.asarray(value))
        return {
            "array": len(arrays) - 1,
            "shape": list(value.shape),
            "dtype": arrays[-1].dtype.name,
        }
    return _encode_label(value, arrays)


def _encode_label(value: Any, arrays: list[np.ndarray]) -> Any:
    """An object of any other class becomes its text, since a file holds no code."""
    if isinstance(value, str | int | float | None):
        return value
    if isinstance(value, datetime | timedelta | pd.Period) and value is not pd.NaT:
        return {
            "only": encode(pd.Index([value]), arrays),
            "python": type(value) in (datetime, timedelta),
        }
    if isinstance(value, pd.Interval):
        return {"interval": encode((value.left, value.right, value.closed), arrays)}
    if isinstance(value, bytes):
        return {"bytes": value.hex()}
    if isinstance(value, frozenset):
        return {"set": encode(tuple(value), arrays)}
    if isinstance(value, weekday):
        return {"weekday": [value.weekday, value.n]}
    if type(value).__module__.startswith("cftime"):
        fields = [getattr(value, field) for field in _CFTIME_FIELDS]
        return {"cftime": fields, "calendar": value.calendar}
    tags = (tag for tag, (kind, _) in _AS_TEXT.items() if isinstance(value, kind))
    tag = "NaT" if value is pd.NaT else next(tags, None)
    return str(value) if tag is None else {"text": str(value), "type": tag}


def _encode_index(index: pd.Index, arrays: list[np.ndarray]) -> dict[str, Any]:
    if isinstance(index, pd.PeriodIndex):
        return {"periods": encode(index.asi8, arrays), "freq": index.freqstr}
    if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        return {
            "ticks": encode(index.asi8, arrays),
            "dtype": f"{index.dtype.kind}8[{index.unit}]",
            "zone": _zone_name(getattr(index, "tz", None)),
            "freq": _encode_freq(index.freq, arrays),
        }
    if isinstance(index, pd.RangeIndex):
        return {"range": [index.start, index.stop, index.step]}
    if isinstance(index, pd.MultiIndex):
        return {"levels": encode([index.get_level_values(i) for i in range(index.nlevels)], arrays)}
    if isinstance(index, pd.CategoricalIndex):
        return {"categorical": encode((index.codes, index.categories, index.ordered), arrays)}
    if isinstance(index, pd.IntervalIndex):
        return {"intervals": encode((index.left, index.right, index.closed), arrays)}
    if isinstance(index.dtype, np.dtype) and index.dtype.kind in "iuf":
        return {"labels": encode(index.to_numpy(), arrays)}
    return {"labels": encode(index.tolist(), arrays), "dtype": str(index.dtype)}


def _zone_name(zone: Any) -> str | None:
    """A name that pandas reads back. dateutil's zones know only the file that they came from."""
    if zone is None:
        return None
    if file := getattr(zone, "_filename", None):
        return "dateutil/" + str(file).rpartition("zoneinfo/")[2]
    if key := getattr(zone, "key", None):
        return key
    offset = zone.utcoffset(None)
    return str(zone if offset is None else timezone(offset))


def _encode_freq(freq: Any, arrays: list[np.ndarray]) -> Any:
    """By its arguments, since an offset's name leaves out its hours and holidays."""
    kind = type(freq).__name__
    if getattr(pd.offsets, kind, None) is not type(freq):
        return None  # a user's own class is code, so the step is found again from the dates
    arguments = {"n": freq.n, "normalize": freq.normalize, **freq.kwds}
    if (calendar := arguments.pop("calendar", None)) is not None:
        # A NumPy calendar overrides the offset's own weekmask and holidays.
        own = np.busdaycalendar(freq.weekmask, freq.holidays or [])
        if not np.array_equal(own.weekmask, calendar.weekmask):
            arguments["weekmask"] = "".join(str(int(day)) for day in calendar.weekmask)
        is_same = np.array_equal(own.holidays, calendar.holidays)
        holidays = (freq.holidays or ()) if is_same else calendar.holidays
        arguments["holidays"] = [str(day) for day in holidays]
    return {"offset": kind, "arguments": encode(arguments, arrays)}


def decode(node: Any, arrays: list[np.ndarray]) -> Any:
    if not isinstance(node, dict):
        return node
    if "dict" in node:
        return {key: decode(item, arrays) for key, item in node["dict"].items()}
    if "tuple" in node:
        return tuple(decode(item, arrays) for item in node["tuple"])
    if "index" in node:
        index = _decode_index(node["index"], arrays)
        return index if "levels" in node["index"] else index.rename(decode(node["name"], arrays))
    if "array" in node:
        return arrays[node["array"]].astype(node["dtype"]).reshape(node["shape"])
    return _decode_label(node, arrays)


def _decode_label(node: dict[str, Any], arrays: list[np.ndarray]) -> Any:
    if "only" in node:
        label = decode(node["only"], arrays)[0]
        if not node["python"]:
            return label
        return label.to_pydatetime() if isinstance(label, pd.Timestamp) else label.to_pytimedelta()
    if "tick" in node:
        return np.int64(node["tick"]).astype(node["dtype"])
    if "interval" in node:
        return pd.Interval(*decode(node["interval"], arrays))
    if "bytes" in node:
        return bytes.fromhex(node["bytes"])
    if "set" in node:
        return frozenset(decode(node["set"], arrays))
    if "weekday" in node:
        return weekday(*node["weekday"])
    if "cftime" in node:
        kind = xr.date_range("2000", periods=1, calendar=node["calendar"], use_cftime=True)
        return type(kind[0])(*node["cftime"])
    return _AS_TEXT[node["type"]][1](node["text"])


def _decode_index(node: dict[str, Any], arrays: list[np.ndarray]) -> pd.Index:
    if "periods" in node:
        return pd.PeriodIndex.from_ordinals(decode(node["periods"], arrays), freq=node["freq"])
    if "ticks" in node:
        index = pd.Index(decode(node["ticks"], arrays).view(node["dtype"]))
        index = index.tz_localize("UTC").tz_convert(node["zone"]) if node["zone"] else index
        with suppress(ValueError):  # a frequency that this pandas does not know is inferred instead
            index.freq = _decode_freq(node["freq"], arrays)
        return index
    if "range" in node:
        return pd.RangeIndex(*node["range"])
    if "levels" in node:
        return pd.MultiIndex.from_arrays(decode(node["levels"], arrays))
    if "categorical" in node:
        return pd.CategoricalIndex(pd.Categorical.from_codes(*decode(node["categorical"], arrays)))
    if "intervals" in node:
        return pd.IntervalIndex.from_arrays(*decode(node["intervals"], arrays))
    labels = decode(node["labels"], arrays)
    if not isinstance(labels, tuple):
        return pd.Index(labels)
    with suppress(ImportError, TypeError, NotImplementedError):  # this pandas may lack the type
        return pd.Index(list(labels), dtype=node.get("dtype"), tupleize_cols=False)
    return pd.Index(list(labels), tupleize_cols=False)


def _decode_freq(node: Any, arrays: list[np.ndarray]) -> Any:
    if not isinstance(node, dict):
        return node
    if "offset" not in node:  # format 1
        return pd.offsets.CustomBusinessDay(**node)
    kind = getattr(pd.offsets, node["offset"], None)
    if not (isinstance(kind, type) and issubclass(kind, pd.offsets.BaseOffset)):
        raise ValueError(f"pandas has no offset {node['offset']}.")
    return kind(**decode(node["arguments"], arrays))


def plain_labels(index: pd.Index) -> np.ndarray:
    """Labels that NetCDF can hold, and that differ wherever those of the index do."""
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if isinstance(index, pd.DatetimeIndex) and index.tz is not None:
        # The local clock runs through an hour twice in autumn; UTC never does.
        ordered = index.unique().sort_values().tz_localize(None)
        is_faithful = ordered.is_unique and ordered.is_monotonic_increasing
        index = index.tz_localize(None) if is_faithful else index.tz_convert(None)
    if (values := index.to_numpy()).dtype.kind in "iufmM":
        return values
    spell = str if len(set(map(str, index))) == len(index.unique()) else repr
    return np.array([plain_text(spell(label)) for label in index], object)


def plain_text(text: str) -> str:
    """HDF5 takes only valid UTF-8, with no null character."""
    return text.encode(errors="backslashreplace").decode().replace("\0", "\\0")
