"""How a fit shows itself."""

from html import escape
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ssm_ppl.analysis.labels import file_safe
from ssm_ppl.compat import arviz
from ssm_ppl.results.fitted import FittedModel

MOST_ROWS = 12


def summary_table(posterior: xr.Dataset, is_sampled: bool, options: dict[str, Any]) -> pd.DataFrame:
    if not posterior.data_vars:
        return pd.DataFrame({"mean": []})
    if posterior.sizes["chain"] * posterior.sizes["draw"] > 1:
        return arviz.summary(posterior, is_sampled, **options)
    # A point estimate has only a value. ArviZ still labels it, given enough copies to summarise.
    return arviz.summary(
        posterior.isel(draw=[0] * 8).assign_coords(draw=range(8)), False, **options
    )[["mean"]]


def _heading(fit: FittedModel) -> list[str]:
    labelled, (chains, draws) = fit._labelled, fit._draws.shape
    lines = [f"Fit by {fit.method}: {'converged' if fit.converged else 'NOT converged'}"]
    if fit._is_sampled:
        lines[0] += f", {chains} chains of {draws} draws" + (", aligned" if fit._bases else "")
    elif fit.objective is not None and len(fit.objective):
        lines[0] += f", objective {fit.objective[-1]:.6g} after {len(fit.objective)} iterations"
    for name, (path, site) in labelled.emissions.items():
        sizes = ", ".join(f"{dim} {len(labelled.coords[dim])}" for dim in labelled.dims(name, ()))
        solver = labelled.solver(path)
        lines.append(
            f"{name}: {sizes}; {np.isnan(site.value).mean():.0%} missing; path {path.name} of size "
            f"{path.dynamics.event_shape[1]}, by "
            f"{solver.name}{'' if solver.exact else ' (approximate)'}"
        )
    if record := fit.correction:
        state = "applied" if record.applied else "not applied"
        lines.append(
            f"Importance correction {state}: Pareto k {record.pareto_k:.2f}, effective size "
            f"{record.effective_size:.0f}"
        )
    return lines + [f"Warning: {problem}" for problem in fit.problems]


def _table(fit: FittedModel) -> pd.DataFrame:
    """Every entry if there are few, and otherwise one row for each site."""
    if sum(np.size(value) for value in fit.params.values()) <= MOST_ROWS:
        table = summary_table(
            fit.posterior[[file_safe(name) for name in fit.params]], fit._is_sampled, {}
        )
        return table.filter(["mean", "sd", "ess_bulk", "r_hat"])
    rows = {
        name: (str(np.shape(x)), np.min(x), np.median(x), np.max(x))
        for name, x in fit.params.items()
    }
    return pd.DataFrame.from_dict(rows, orient="index", columns=["shape", "min", "median", "max"])


def as_text(fit: FittedModel) -> str:
    table = [_table(fit).to_string(float_format="{:.4g}".format)] if fit.params else []
    return "\n".join(_heading(fit) + table)


def as_html(fit: FittedModel) -> str:
    first, *rest = map(escape, _heading(fit))
    table = _table(fit).to_html(float_format="{:.4g}".format, escape=True) if fit.params else ""
    return f"<div><p><b>{first}</b><br>{'<br>'.join(rest)}</p>{table}</div>"
