"""Spare a function its trace, where an earlier one ran the same model on data of the same form.

Tracing an engine takes ten times as long as tracing the model alone, and the model's own trace
says all that the engine's would.
"""

import dataclasses
from collections import OrderedDict
from collections.abc import Callable, Hashable, Mapping
from typing import Any

import numpy as np
from jax import Array

from ssm_ppl.compat.jax import Identity, is_concrete
from ssm_ppl.program.staging import MOST_PROGRAMS
from ssm_ppl.program.structure import ModelStructure, kept_for_call

_by_name: OrderedDict[Hashable, tuple[Identity, Callable]] = OrderedDict()


def reused(key: Hashable, structure: ModelStructure, make: Callable[[], Callable]) -> Callable:
    """What `make` gave for this key before, or else gives now. The caller holds `ONE_THREAD`."""
    entry = _by_name.pop(key, None)
    if entry and (entry[0] is structure.identity or _is_intact(entry[0])):
        structure.require_unchanged()
    else:
        structure.require_unchanged(afresh=True)
        entry = structure.identity, make()
    _by_name[key] = entry
    while len(_by_name) > MOST_PROGRAMS:
        _by_name.popitem(last=False)
    return entry[1]


def _is_intact(identity: Identity) -> bool:
    """Code may still point to an array of the model that it was made from."""
    known = kept_for_call()
    if (key := ("intact", id(identity))) not in known:
        known[key] = identity, identity.is_intact()
    return known[key][1]


def forget() -> None:
    """For a test that replaces one of the library's own functions."""
    _by_name.clear()


def frozen(value: Any) -> Any:
    """Options as a key. Raises a TypeError for a function, since what that reads may change."""
    if isinstance(value, Mapping):
        return tuple((name, frozen(x)) for name, x in value.items())
    if isinstance(value, list | tuple):
        return tuple(map(frozen, value))
    if isinstance(value, np.ndarray | Array) and is_concrete(value):
        return value.dtype.name, value.shape, np.asarray(value).tobytes()
    if dataclasses.is_dataclass(value):
        return type(value), frozen(vars(value))
    if value is None or isinstance(value, str | int | float | np.generic):
        return type(value), value
    raise TypeError(f"{value!r} cannot be compared.")
