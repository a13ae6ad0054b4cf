"""How a fit shows itself."""

from html import escape
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ssm_ppl.analysis.labels import LabelledModel
from ssm_ppl.analysis.periods import labelled_data
from ssm_ppl.compat import arviz
from ssm_ppl.distributions.arguments import until_last
from ssm_ppl.methods.multistart import describe_ends
from ssm_ppl.program.companion import num_lags
from ssm_ppl.results.headlines import headline_tables
from ssm_ppl.results.record import Record


def summary_table(posterior: xr.Dataset, is_sampled: bool, options: dict[str, Any]) -> pd.DataFrame:
    if not posterior.data_vars:
        return pd.DataFrame({"mean": []})
    if posterior.sizes["chain"] * posterior.sizes["draw"] > 1:
        return arviz.summary(posterior, is_sampled, **options)
    # A point estimate has only a value. ArviZ still labels it, given enough copies to summarise.
    return arviz.summary(
        posterior.isel(draw=[0] * 8).assign_coords(draw=range(8)), False, **options
    )[["mean"]]


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}" if number == 1 else f"{number} {noun}s"


def _title(record: Record) -> str:
    if not record.draws.values:
        return "Nothing to fit: the model's parameters are all given"
    title = f"Fit by {record.method}: {'NOT converged' if record.problems else 'converged'}"
    if record.is_sampled:
        (chains, draws), thinning = record.draws.shape, int(record.outcome.thinning or 1)
        title += f", {_count(chains, 'chain')} of {_count(draws, 'draw')}"
        title += f", thinned by {thinning}" if thinning > 1 else ""
    return f"{title}, aligned" if record.bases else title


def _model_line(model: LabelledModel) -> str:
    parts = []
    for path in model.trace.paths.values():
        solver, structure = model.solver(path), path.dynamics.structure
        hidden = [_count(path.regimes.chain.num_regimes, "regime")] if path.regimes else []
        if path.has_states:
            lags = num_lags(model.program, path.name)
            states = _count(path.dynamics.event_shape[1] // lags, "state")
            hidden.append(f"{states} at {lags} lags" if lags > 1 else states)
        components = f" ({', '.join(structure.components)})" if structure else ""
        parts.append(f"{' and '.join(hidden)} in {path.name}{components}, {solver.treatment(path)}")
    name = getattr(model.function, "__name__", type(model.function).__name__)
    return f"{name}, with {'; '.join(parts)}" if parts else name


def _data_line(model: LabelledModel, name: str) -> str:
    data = labelled_data(model, name)
    *batch, time, channel = map(data.get_index, data.dims)
    parts = [f"{name}: " + "".join(f"{_count(len(x), 'trial')} of " for x in batch)]
    # Rows after a trial's last data are padding, and no gaps.
    rows = until_last(data.notnull().to_numpy().any(-1)) if batch else np.ones(len(time), bool)
    shortest, longest = int(rows.sum(-1).min()), int(rows.sum(-1).max())
    parts[0] += (f"{shortest} to " if shortest < longest else "") + _count(longest, "step")
    if model.data.first.time is not None:
        first, last = time[[0, -1]].to_flat_index().astype(str)
        parts[0] += f" from {first} to {last}"
    rows &= np.isin(range(len(time)), range(len(time))[model.emission(name)[1].emission.steps])
    is_named = len(channel) == 1 and isinstance(channel[0], str)
    parts.append(f'channel "{channel[0]}"' if is_named else _count(len(channel), "channel"))
    if rows.any() and (gaps := data.isnull().to_numpy()[rows].mean()):
        parts.append(f"{100 * gaps:.1f}% missing")
    return ", ".join(parts)


def _checks(record: Record) -> list[str]:
    outcome, lines = record.outcome, []
    if record.is_sampled and record.mixing:
        rhat, size = record.mixing
        lines.append(f"largest R-hat {rhat.figure:.3f}, least effective size {size.figure:.0f}")
        if (flags := outcome.statistics.get("diverging")) is not None:
            lines[0] += f", {_count(int(outcome.num_divergences or np.sum(flags)), 'divergence')}"
    elif (history := outcome.objective) is not None and len(history):
        lines.append(f"{objective_name(record)} {history[-1]:.6g}")
        if record.draws.values:
            lines[0] += f" after {_count(len(history), 'iteration')}"
    if outcome.starts:
        lines.append(f"Starts ended at {describe_ends(outcome)}")
    if correction := outcome.correction:
        lines.append(
            f"Importance correction {'applied' if correction.applied else 'not applied'}: Pareto k "
            f"{correction.pareto_k:.2f}, effective size {correction.effective_size:.0f}"
        )
    return lines


def objective_name(record: Record) -> str:
    if not record.draws.values:
        return "log density"
    if not record.model.trace.sites_of_type("sample"):
        return "log-likelihood"
    return record.traits.objective


def _facts(record: Record) -> list[tuple[str, str]]:
    model = record.model
    return [
        ("Model", _model_line(model)),
        *(("Data", _data_line(model, name)) for name in model.emissions),
        *(("" if i else "Checks", line) for i, line in enumerate(_checks(record))),
        *(("Warning", problem) for problem in record.problems),
    ]


def _number(value: float) -> str:
    return f"{value:.0f}" if 1e4 <= abs(value) < 1e7 else f"{value:.4g}"


def as_text(record: Record) -> str:
    facts = [f"{label:8}{text}" for label, text in _facts(record)]
    tables, note = headline_tables(record)
    blocks = [table.to_string(float_format=_number, na_rep="") for table in tables]
    return "\n\n".join(filter(None, ["\n".join([_title(record), *facts]), *blocks, note]))


def as_html(record: Record) -> str:
    facts = "<br>".join(
        f"<b>{label}</b>{': ' if label else ''}{escape(text)}" for label, text in _facts(record)
    )
    tables, note = headline_tables(record)
    blocks = "".join(table.to_html(float_format=_number, na_rep="", border=0) for table in tables)
    footer = f"<p>{escape(note)}</p>" if note else ""
    return f"<div><p><b>{escape(_title(record))}</b><br>{facts}</p>{blocks}{footer}</div>"
