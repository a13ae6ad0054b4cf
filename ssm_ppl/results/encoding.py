"""A tree of plain values, arrays and indexes, as JSON with the arrays kept beside it."""

from contextlib import suppress
from datetime import timezone
from typing import Any

import numpy as np
import pandas as pd


def encode(value: Any, arrays: list[np.ndarray]) -> Any:
    """Tagged JSON for the value. Its numeric arrays are appended to `arrays`."""
    if isinstance(value, dict):
        return {"dict": {key: encode(item, arrays) for key, item in value.items()}}
    if isinstance(value, list | tuple):
        return {"tuple": [encode(item, arrays) for item in value]}
    if isinstance(value, pd.Index):
        return {"index": _encode_index(value, arrays), "name": encode(value.name, arrays)}
    if isinstance(value, np.generic):
        return value.item()
    if hasattr(value, "shape"):
        arrays.append(np.asarray(value))
        return {
            "array": len(arrays) - 1,
            "shape": list(value.shape),
            "dtype": arrays[-1].dtype.name,
        }
    return value if isinstance(value, str | int | float | None) else str(value)


def _encode_index(index: pd.Index, arrays: list[np.ndarray]) -> dict[str, Any]:
    if isinstance(index, pd.PeriodIndex):
        return {"periods": encode(index.asi8, arrays), "freq": index.freqstr}
    if index.dtype.kind in "mM":
        return {
            "ticks": encode(index.asi8, arrays),
            "dtype": f"{index.dtype.kind}8[{index.unit}]",
            "zone": _zone_name(getattr(index, "tz", None)),
            "freq": _encode_freq(index.freq),
        }
    return {
        "labels": encode(index.to_numpy() if index.dtype.kind in "iuf" else index.tolist(), arrays)
    }


def _zone_name(zone: Any) -> str | None:
    """A name that pandas reads back. dateutil's zones know only the file that they came from."""
    if zone is None:
        return None
    if file := getattr(zone, "_filename", None):
        return str(file).rpartition("zoneinfo/")[2]
    offset = zone.utcoffset(None)
    return str(zone if offset is None else timezone(offset))


def _encode_freq(freq: Any) -> Any:
    if isinstance(freq, pd.offsets.CustomBusinessDay):
        return {
            "n": freq.n,
            "weekmask": freq.weekmask,
            "holidays": [str(day) for day in freq.holidays],
        }
    # A relative step has no name, and is found again from the dates.
    return None if freq is None or type(freq) is pd.DateOffset else freq.freqstr


def decode(node: Any, arrays: list[np.ndarray]) -> Any:
    if not isinstance(node, dict):
        return node
    if "dict" in node:
        return {key: decode(item, arrays) for key, item in node["dict"].items()}
    if "tuple" in node:
        return tuple(decode(item, arrays) for item in node["tuple"])
    if "index" in node:
        return _decode_index(node["index"], arrays).rename(decode(node["name"], arrays))
    return arrays[node["array"]].astype(node["dtype"]).reshape(node["shape"])


def _decode_index(node: dict[str, Any], arrays: list[np.ndarray]) -> pd.Index:
    if "periods" in node:
        return pd.PeriodIndex.from_ordinals(decode(node["periods"], arrays), freq=node["freq"])
    if "ticks" in node:
        index = pd.Index(decode(node["ticks"], arrays).view(node["dtype"]))
        index = index.tz_localize("UTC").tz_convert(node["zone"]) if node["zone"] else index
        freq = (
            pd.offsets.CustomBusinessDay(**node["freq"])
            if isinstance(node["freq"], dict)
            else node["freq"]
        )
        with suppress(ValueError):  # a frequency that this pandas does not know is inferred instead
            index.freq = freq
        return index
    labels = decode(node["labels"], arrays)
    return (
        pd.Index(list(labels), tupleize_cols=False)
        if isinstance(labels, tuple)
        else pd.Index(labels)
    )
