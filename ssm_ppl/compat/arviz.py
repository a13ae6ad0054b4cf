"""Everything that differs between ArviZ 0.23 and ArviZ 1. Its slow import is put off."""

import sys
import threading
import warnings
from collections.abc import Mapping
from contextlib import suppress
from importlib import import_module
from importlib.metadata import version
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import logsumexp

# The filters of warnings belong to the process. Two threads that overlap would leave theirs on.
_FILTERS = threading.RLock()


def _arviz() -> Any:
    if "arviz" in sys.modules:
        return import_module("arviz")
    with _FILTERS, warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # 0.23 announces version 1
        import arviz
    return arviz


def _is_legacy() -> bool:
    return version("arviz").startswith("0.")


def container(groups: Mapping[str, xr.Dataset]) -> Any:
    groups = {name: without_slashes(group) for name, group in groups.items()}
    if _is_legacy():
        return _arviz().InferenceData(**groups)
    return xr.DataTree.from_dict({name: in_axis_order(group) for name, group in groups.items()})


def without_slashes(group: xr.Dataset) -> xr.Dataset:
    """A DataTree reads a slash in the name of an axis as a path, as NetCDF does."""
    names = {*group.dims, *group.variables}
    return group.rename({x: str(x).replace("/", ".") for x in names if "/" in str(x)})


def in_axis_order(group: xr.Dataset) -> xr.Dataset:
    """The variables in an order in which the data set meets any two axes as each variable has them.

    The summary of ArviZ 1 labels a variable in the order of its own axes, but lays its values out
    in the order in which the whole data set first met them.
    """
    left, met, order = dict(group.data_vars.items()), set[Any](), []
    pairs = {pair for x in left.values() for pair in combinations(x.dims, 2)}

    def may_come(name: Any) -> bool:
        dims = left[name].dims
        return all(a in met or a in dims for a, b in pairs if b in dims)

    while left:
        order.append(name := next(filter(may_come, left), next(iter(left))))
        met.update(left.pop(name).dims)
    return group[order] if order != list(group.data_vars) else group


def summary(posterior: xr.Dataset, with_diagnostics: bool, **options: Any) -> pd.DataFrame:
    options = {"kind": "all" if with_diagnostics else "stats", "round_to": "none"} | options
    with _FILTERS, warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # a constant has no R-hat
        table = _summary(posterior, options)
        if _is_legacy() or options.get("fmt", "wide") != "wide":
            return table
        # No order helps if two variables have the same axes both ways round. Alone, each is right.
        for name in (name for name, x in posterior.data_vars.items() if x.ndim > 3):
            if table.index.str.startswith(f"{name}[").any():
                coords = {
                    k: x
                    for k, x in (options.get("coords") or {}).items()
                    if k in posterior[name].dims
                }
                own = options | {"var_names": None, "filter_vars": None, "coords": coords}
                alone = _summary(posterior[[name]], own)
                table.loc[alone.index] = alone
        return table


def _summary(posterior: xr.Dataset, options: dict[str, Any]) -> pd.DataFrame:
    return pd.DataFrame(_arviz().summary(container({"posterior": posterior}), **options))


def pareto_smooth(log_weights: np.ndarray) -> tuple[np.ndarray, float]:
    """Normalised, Pareto-smoothed log weights of one vector of draws, and their k.

    If their tail is too short or too tied to be fitted, they are not smoothed, and k is infinite.
    """
    if not np.isfinite(log_weights).all():
        return log_weights, np.inf
    if np.ptp(log_weights) < 1e-8:
        return np.full(len(log_weights), -np.log(len(log_weights))), -np.inf
    with suppress(ValueError, IndexError), np.errstate(all="ignore"):
        smoothed, k = _psis(log_weights)
        if np.isfinite(k) and np.isfinite(smoothed).all():
            return np.asarray(smoothed), float(k)
    return log_weights - logsumexp(log_weights), np.inf


def _psis(log_weights: np.ndarray) -> tuple[Any, Any]:
    if _is_legacy():
        return _arviz().psislw(log_weights.copy())
    from arviz_stats.base import array_stats

    # This one takes the log-likelihoods of leave-one-out, whose negatives are the weights.
    return array_stats.psislw(-log_weights)
