"""How a fit shows itself."""

from html import escape
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ssm_ppl.compat import arviz
from ssm_ppl.methods.starts import describe_ends
from ssm_ppl.results.record import Record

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


def _heading(record: Record) -> list[str]:
    model, (chains, draws) = record.model, record.draws.shape
    lines = [f"Fit by {record.method}: {'NOT converged' if record.problems else 'converged'}"]
    if record.is_sampled:
        lines[0] += f", {chains} chains of {draws} draws"
        lines[0] += (
            f", thinned by {thinning}" if (thinning := record.outcome.thinning or 1) > 1 else ""
        )
        lines[0] += ", aligned" if record.bases else ""
    elif (history := record.outcome.objective) is not None and len(history):
        lines[0] += f", objective {history[-1]:.6g} after {len(history)} iterations"
    for name, (path, site) in model.emissions.items():
        sizes = ", ".join(f"{dim} {len(model.coords[dim])}" for dim in model.dims(name, ()))
        solver = model.solver(path)
        hidden = [f"{path.regimes.chain.num_regimes} regimes"] if path.regimes else []
        hidden += [f"path {path.name} of size {path.dynamics.event_shape[1]}"] * path.has_states
        lines.append(
            f"{name}: {sizes}; {np.isnan(site.value).mean():.0%} missing; "
            f"{' and '.join(hidden)}, by "
            f"{solver.name}{'' if solver.exact else ' (approximate)'}"
        )
    if record.outcome.starts:
        lines.append(f"Starts ended at {describe_ends(record.outcome)}")
    if correction := record.outcome.correction:
        state = "applied" if correction.applied else "not applied"
        lines.append(
            f"Importance correction {state}: Pareto k {correction.pareto_k:.2f}, effective size "
            f"{correction.effective_size:.0f}"
        )
    return lines + [f"Warning: {problem}" for problem in record.problems]


def _table(record: Record) -> pd.DataFrame:
    """Every entry if there are few, and otherwise one row for each site."""
    if sum(np.size(value) for value in record.params.values()) <= MOST_ROWS:
        table = summary_table(record.model.site_dataset(record.shown.values), record.is_sampled, {})
        return table.filter(["mean", "sd", "ess_bulk", "r_hat"])
    rows = {
        name: (str(np.shape(x)), np.min(x), np.median(x), np.max(x))
        for name, x in record.params.items()
    }
    return pd.DataFrame.from_dict(rows, orient="index", columns=["shape", "min", "median", "max"])


def as_text(record: Record) -> str:
    table = [_table(record).to_string(float_format="{:.4g}".format)] if record.params else []
    return "\n".join(_heading(record) + table)


def as_html(record: Record) -> str:
    first, *rest = map(escape, _heading(record))
    table = (
        _table(record).to_html(float_format="{:.4g}".format, escape=True) if record.params else ""
    )
    return f"<div><p><b>{first}</b><br>{'<br>'.join(rest)}</p>{table}</div>"
