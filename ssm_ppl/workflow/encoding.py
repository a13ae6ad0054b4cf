"""A tree of plain values, arrays and indexes, as JSON with the arrays kept beside it."""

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
        zone = getattr(index, "tz", None)
        return {
            "ticks": encode(index.asi8, arrays),
            "dtype": f"{index.dtype.kind}8[{index.unit}]",
            "zone": zone and str(zone),
        }
    return {
        "labels": encode(index.to_numpy() if index.dtype.kind in "iuf" else index.tolist(), arrays)
    }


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
        return index.tz_localize("UTC").tz_convert(node["zone"]) if node["zone"] else index
    labels = decode(node["labels"], arrays)
    return (
        pd.Index(list(labels), tupleize_cols=False)
        if isinstance(labels, tuple)
        else pd.Index(labels)
    )
