"""The groups of a fit's ArviZ container."""

import numpy as np
import xarray as xr
from jax import Array

from ssm_ppl.analysis import comparison
from ssm_ppl.analysis.draws import Draws, for_each_draw
from ssm_ppl.analysis.labels import LabelledModel, file_safe
from ssm_ppl.analysis.resources import require_room
from ssm_ppl.analysis.sampled import sampled_values, without_shocks
from ssm_ppl.analysis.symmetry import that_move_sites
from ssm_ppl.compat.arviz import without_slashes
from ssm_ppl.data.uneven import FROM_INDEX
from ssm_ppl.methods.outcome import Outcome
from ssm_ppl.program.companion import matrix_sites, num_lags
from ssm_ppl.program.model_trace import Values
from ssm_ppl.program.program import Program
from ssm_ppl.results.record import Record


def _deterministic(program: Program, values: Values, key: Array, _: None) -> Values:
    return program.deterministic(values)


def all_groups(record: Record, posterior: xr.Dataset) -> dict[str, xr.Dataset]:
    if "sample_stats" not in record.groups:
        record.groups.update(draw_groups(record.model, record.outcome))
    groups = {"posterior": posterior, **data_groups(record.model), **record.groups}
    return {name: without_slashes(group) for name, group in groups.items() if group.data_vars}


def posterior_group(record: Record) -> xr.Dataset:
    """The free sites and the deterministic ones, and fixed covariances that alignment moved."""
    model, shown, raw = record.model, record.shown, record.draws
    values = without_shocks(model.trace, shown.values)
    if model.trace.sampled_paths():
        values |= for_each_draw(sampled_values, (), model.program, raw)
    if model.program.structure.deterministic:
        values |= for_each_draw(_deterministic, (), model.program, shown)
    group = model.site_dataset(values)
    for name, weights in record.integrated.items():
        dims = ("chain", "draw", *model.dims(next(iter(model.emissions)), ())[:-2])
        dims += ("channel", "input")[len(dims) - 2 - weights.ndim :]
        group = group.merge(model.dataset({name: (dims, weights[None, None])}))
    for name, basis in that_move_sites(model.program, record.bases).items():
        own = model.path(name).dynamics
        sites = matrix_sites(model.program, name)[name]
        state = model.dims(name, ())[-1]
        stretch = (basis.matrix @ basis.matrix.mT).reshape(*raw.shape, *basis.matrix.shape[1:])
        if np.allclose(stretch, np.eye(stretch.shape[-1])):
            continue
        size = stretch.shape[-1] // num_lags(model.program, name)
        is_noisy = np.arange(stretch.shape[-1]) < size
        for argument in {own.noise_name, "initial_cov"} & set(own.given()):
            value = (
                raw.values[sites[argument]]
                if argument in sites
                else np.asarray(own.raw(argument))[None, None]
            )
            if argument not in sites or (
                argument == "noise_var" and value.shape[2:][-1:] != (size,)
            ):
                # Such a covariance is a multiple of the identity, or the basis would not be free.
                is_start = argument == "initial_cov"
                entries = value.reshape(*value.shape[:2], -1)
                variance = (entries[..., -1] if is_noisy.all() else entries.max(-1))[
                    ..., None, None
                ]
                cov = variance * stretch * (is_start | np.outer(is_noisy, is_noisy))
                label = f"{file_safe(name)}_{argument.replace('_var', '_cov')}"
                group = group.merge(
                    model.dataset({label: (("chain", "draw", state, f"other_{state}"), cov)})
                )
    return without_slashes(group)


def data_groups(model: LabelledModel) -> dict[str, xr.Dataset]:
    observed = {name: model.observed(name) for name in model.emissions}
    for name, site in model.trace.other_data().items():
        observed[name] = model.dims(name, np.shape(site["value"])), np.asarray(site["value"])
    known = {}
    leading = model.dims(next(iter(model.trace.paths)), ())[:-1]
    for name, panel in model.data.covariates.items():
        dims = [*leading[len(leading) - panel.time_axis - 1 :]]
        shape = panel.values.shape
        if tuple(len(model.coords[dim]) for dim in dims) != shape[: panel.time_axis + 1]:
            dims = []
        dims += [f"{name}_dim_{axis}" for axis in range(len(dims), len(shape))]
        known[name] = (tuple(dims), panel.values)
    columns = {
        known[k][0][-1]: x.columns
        for k, x in model.data.covariates.items()
        if x.columns is not None and x.values.ndim > 1 and not x.columns.equals(FROM_INDEX)
    }
    columns = {dim: labels.rename(None) for dim, labels in columns.items()}
    return {
        "observed_data": model.dataset(observed),
        "constant_data": model.dataset(known, **columns),
    }


def draw_groups(model: LabelledModel, outcome: Outcome) -> dict[str, xr.Dataset]:
    """`sample_stats` and `log_likelihood`, each of which may take a pass over the draws."""
    statistics, draws = dict(outcome.statistics), outcome.draws
    if "lp" not in statistics:
        statistics["lp"] = np.add(*comparison.log_densities(model, draws))
    attributes = {}
    if record := outcome.correction:
        statistics.setdefault("log_weight", record.log_weights)
        attributes = {
            "pareto_k": record.pareto_k,
            "effective_size": record.effective_size,
            "corrected": int(record.applied),
        }
    if outcome.num_divergences is not None:
        attributes["num_divergences"] = outcome.num_divergences
    if outcome.thinning is not None:
        attributes["thinning"] = outcome.thinning
    stats = model.dataset({name: (("chain", "draw"), value) for name, value in statistics.items()})
    terms = _leave_one_out(model, draws)
    if isinstance(terms, str):
        return {"sample_stats": stats.assign_attrs(attributes, no_log_likelihood=terms)}
    return {"sample_stats": stats.assign_attrs(attributes), "log_likelihood": terms}


def _leave_one_out(model: LabelledModel, draws: Draws) -> xr.Dataset | str:
    """A fit that is too large to smooth can still be saved."""
    try:
        for path in model.trace.paths.values():
            require_room(model.program, path)
    except MemoryError as error:
        return str(error)
    return comparison.leave_one_out(model, draws)
