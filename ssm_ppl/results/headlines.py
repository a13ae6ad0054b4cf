"""The few figures that a fit shows of itself: its scalars and its modes."""

from itertools import product

import numpy as np
import pandas as pd
import xarray as xr

from ssm_ppl.analysis.labels import file_safe
from ssm_ppl.analysis.sampled import without_shocks
from ssm_ppl.analysis.symmetry import Symmetry, find_symmetry
from ssm_ppl.infer.relevance import find_relevances
from ssm_ppl.results.modes import mode_rows
from ssm_ppl.results.record import Record

MOST_ROWS = 12
QUANTILES = {"median": 0.5, "5%": 0.05, "95%": 0.95}


def headline_tables(record: Record) -> tuple[list[pd.DataFrame], str]:
    """The tables, and a note of the sites that they leave out."""
    rows, left_out = _small_sites(record)
    modes = mode_rows(record)
    tables = []
    if rows:
        means = pd.DataFrame({k: {"mean": x.mean(), "sd": x.std()} for k, x in rows.items()}).T
        tables.append(means.join(_quantiles(rows).drop(columns="median")))
    if modes:
        tables.append(_quantiles(modes))
    if len(record.draws) == 1:
        tables = [table.iloc[:, :1].set_axis(["estimate"], axis=1) for table in tables]
    return tables, f"Also in fit.summary(): {', '.join(left_out)}" if left_out else ""


def _quantiles(rows: dict[str, np.ndarray]) -> pd.DataFrame:
    """Without interpolation, since some draws may be infinite."""
    found = {k: np.quantile(x, list(QUANTILES.values()), method="nearest") for k, x in rows.items()}
    return pd.DataFrame(found, list(QUANTILES)).T


def _small_sites(record: Record) -> tuple[dict[str, np.ndarray], list[str]]:
    """The draws of each entry of the smallest sites, but for those in an arbitrary basis."""
    model, values = record.model, without_shocks(record.model.trace, record.shown.values)
    precisions = {file_safe(x.site) for x in find_relevances(model.trace, model.program.uses)}
    sites = dict(model.site_dataset(values).data_vars.items())
    sites |= {
        name: xr.DataArray(x[None, None], dims=("chain", "draw", *map(str, range(x.ndim))))
        for name, x in record.integrated.items()
    }
    paths = model.trace.paths.values()
    has_free_basis = any(isinstance(find_symmetry(model.program, x), Symmetry) for x in paths)
    chosen, room = set(), MOST_ROWS
    for name, site in sorted(sites.items(), key=lambda x: x[1].size):
        size = site.size // len(record.draws)
        over_states = size > 1 and any(str(dim).endswith(("state", "factor")) for dim in site.dims)
        if size <= room and name not in precisions and not (over_states and has_free_basis):
            chosen.add(name)
            room -= size
    rows = {}
    for name, site in sites.items():
        if name in chosen:
            draws = site.to_numpy().reshape(len(record.draws), -1)
            places = product(*(site[dim].to_numpy() for dim in site.dims[2:]))
            for place, own in zip(places, draws.T, strict=True):
                entry = f"[{', '.join(map(str, place))}]" if draws.shape[1] > 1 else ""
                rows[f"{name}{entry}"] = own
    return rows, [str(name) for name in sites if name not in chosen]
