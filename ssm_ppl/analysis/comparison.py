"""Predictive densities for model comparison: leave-one-out, leave-future-out, and held-out data."""

from collections.abc import Callable
from math import prod
from typing import Any

import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax import Array
from scipy.special import logsumexp

from ssm_ppl.analysis.checked_draws import worth_padding
from ssm_ppl.analysis.draws import Draws, for_each_draw, over_draws, stack
from ssm_ppl.analysis.labels import LabelledModel
from ssm_ppl.analysis.resources import require_memory
from ssm_ppl.analysis.sampled import refuse_sampled
from ssm_ppl.compat import arviz
from ssm_ppl.program.model_trace import Values, scale_of
from ssm_ppl.program.program import Program
from ssm_ppl.solvers.path import Path
from ssm_ppl.validation import first_index, warn


def _left_out(program: Program, values: Values, key: Array, _: None) -> dict[str, Array | None]:
    return {
        name: solver.leave_one_out()
        for name, solver in program.leading_solvers(program.run(values), key).items()
    }


def _log_likelihood(program: Program, values: Values, key: Array, _: None) -> tuple[Array, Array]:
    trace = program.run(values)
    return program.log_likelihood(trace, key), trace.log_prior()


def _other_terms(program: Program, values: Values, key: Array, _: None) -> dict[str, Array]:
    sites = program.run(values).other_data()
    return {name: site["fn"].log_prob(site["value"]) for name, site in sites.items()}


def _log_predictive(program: Program, values: Values, key: Array, _: None) -> Array:
    """A `scale` tempers the posterior, and is no part of the density of new data."""
    terms = [x.log_likelihood() for x in program.leading_solvers(program.run(values), key).values()]
    terms += _other_terms(program, values, key, None).values()
    return sum(map(jnp.sum, terms), start=jnp.zeros(()))


def _step_terms(program: Program, values: Values, key: Array, _: None) -> tuple[Array, Array]:
    """Summed over paths and trials: as they are, and as they enter the posterior."""
    trace, plain, scaled = program.run(values), jnp.zeros(()), jnp.zeros(())
    for name, solver in program.leading_solvers(trace, key).items():
        terms = solver.step_terms()
        weighted = jnp.expand_dims(scale_of(trace.hidden[name]), -1) * terms
        plain, scaled = (
            total + x.reshape(-1, x.shape[-1]).sum(0)
            for total, x in ((plain, terms), (scaled, weighted))
        )
    return plain, scaled


def _path_terms(program: Program, values: Values, key: Array, _: None, path: str) -> Array:
    return program.solvers(program.run(values), key)[path].step_terms()


def step_log_likelihood(model: LabelledModel, draws: Draws, path: Path) -> xr.DataArray:
    refuse_sampled(model.trace, "one-step densities", "Compare models by az.loo(fit.idata).")
    size = len(draws) * prod(path.batch_shape) * path.num_steps
    require_memory(2 * size, "These terms", "Use score, or keep fewer draws.")
    terms = for_each_draw(_path_terms, (path.name,), model.program, draws)
    _warn_if_impossible(terms, "Some of these terms are")
    dims = ("chain", "draw", *model.dims(path.name, ())[:-1])
    return model.dataset({"log_likelihood": (dims, terms)})["log_likelihood"]


def _warn_if_impossible(terms: Any, subject: str) -> None:
    if not np.isfinite(terms).all():
        warn(
            f"{subject} {np.min(terms)}: the model gives this data no density. states(y) shows "
            "where."
        )


def log_densities(model: LabelledModel, draws: Draws) -> tuple[np.ndarray, np.ndarray]:
    """The log-likelihood and the log prior of each draw."""
    return for_each_draw(_log_likelihood, (), model.padded or model.program, draws)


def score(model: LabelledModel, draws: Draws) -> float:
    refuse_sampled(model.trace, "score for new sequences", "Compare models by az.loo(fit.idata).")
    for path in model.trace.paths.values():
        path.dynamics.refuse_diffuse("evidence, so new sequences have no score")
    terms = for_each_draw(_log_predictive, (), model.program, draws)
    value = float(logsumexp(terms) - np.log(len(draws)))
    _warn_if_impossible(value, "The score is")
    return value


def leave_one_out(model: LabelledModel, draws: Draws) -> xr.Dataset | str:
    """log p(y[t] | every other step, θ) for each step with data, or else why there are none."""
    paths = [path for path in model.trace.paths.values() if path.observed[0].name and path.leads]
    if lacking := [
        model.solver(path).name for path in paths if not model.solver(path).leaves_out()
    ]:
        return f"{lacking[0]} gives no leave-one-out terms. Use leave_future_out or score."
    try:
        size = len(draws) * sum(prod(path.batch_shape) * path.num_steps for path in paths)
        require_memory(3 * size, "The leave-one-out terms", "Use score, or keep fewer draws.")
    except MemoryError as error:
        return str(error)
    padded = worth_padding(model, paths[0], len(draws)) if paths else None
    terms, variables = for_each_draw(_left_out, (), padded or model.program, draws), {}
    for path in paths if padded else ():
        terms[path.name] = terms[path.name][..., : path.num_steps]
    for path in paths:
        if terms[path.name] is None:
            return f'the data of the sampled path "{path.name}" has no term for each step.'
        if any(x.dynamics.diffuse for x in path.members) and np.isneginf(terms[path.name]).any():
            step = first_index(np.isneginf(terms[path.name]))[-1]
            return (
                f"step {step} alone determines a diffuse state, so it cannot be left out. Give "
                "that state a proper start."
            )
        name, dims = ("+".join(site.name for site in path.observed), model.dims(path.name, ())[:-1])
        (array,) = model.dataset({name: (("chain", "draw", *dims), terms[path.name])}).values()
        seen = path.seen_rows()
        if len(dims) == 1 and len(paths) == 1:
            array = array.isel({dims[0]: seen})
        elif not seen.all():
            # Steps with no data are no observations, and trials lack different ones.
            is_free = len(paths) == 1 and array.name != "observation"
            axis = "observation" if is_free else f"{array.name}_observation"
            array = array.isel(
                {dim: xr.Variable(axis, x) for dim, x in zip(dims, np.nonzero(seen), strict=True)}
            )
            array = array.assign_coords({axis: np.arange(seen.sum())})
            array = array if len(paths) == 1 else array.drop_vars(dims)
        variables[array.name] = array
    if model.trace.other_data():
        others = for_each_draw(_other_terms, (), model.program, draws)
        for name, own in others.items():
            site = model.trace.sites[name]
            dims = model.dims(name, own.shape[2:] + site["fn"].event_shape)[: own.ndim - 2]
            variables.update(model.dataset({name: (("chain", "draw", *dims), own)}).items())
    approximate = sorted(
        {model.solver(path).name for path in paths if not model.solver(path).exact}
    )
    note = f"approximate, by {' and '.join(approximate)}" if approximate else "exact"
    return xr.Dataset(
        variables, attrs={"terms": f"log p(y[t] | every other step, parameters): {note}"}
    )


def leave_future_out(
    refit: Callable[[int], tuple[LabelledModel, Draws]],
    model: LabelledModel,
    min_steps: int,
    horizon: int,
    largest_k: float,
) -> xr.Dataset:
    """`refit(t)` gives draws given the first t steps, and their model bound to all of the data.

    Each later step reweights those draws by the steps between, until Pareto's k is too large.
    """
    refuse_sampled(model.trace, "one-step densities", "Compare models by az.loo(fit.idata).")
    paths = list(model.trace.paths.values())
    num_steps = paths[0].num_steps
    if any(path.num_steps != num_steps for path in paths):
        raise ValueError("leave_future_out needs every path to cover the same steps. Use score.")
    if min_steps + horizon > num_steps:
        raise ValueError(
            f"min_steps + horizon must be at most the {num_steps} steps of the data, but is "
            f"{min_steps + horizon}."
        )
    rows, fitted_to = [], 0
    terms = scaled = np.zeros((0, num_steps))
    for step in range(min_steps, num_steps - horizon + 1):
        log_weights, k = (
            (np.zeros(1), np.inf)
            if not fitted_to
            else arviz.pareto_smooth(scaled[:, fitted_to:step].sum(1))
        )
        if refitted := not k <= largest_k:
            refitted_model, draws = refit(step)
            terms, scaled = stack(
                over_draws(_step_terms, (), refitted_model.program, draws), len(draws)
            )
            fitted_to = step
            log_weights = -np.log(len(draws))
        rows.append(
            (
                logsumexp(log_weights + terms[:, step : step + horizon].sum(1)),
                k if np.isfinite(k) else np.nan,
                refitted,
            )
        )
    time = model.dims(paths[0].name, ())[-2]
    columns = {
        name: ((time,), x)
        for name, x in zip(("elpd", "pareto_k", "refit"), zip(*rows, strict=True), strict=True)
    }
    result = model.dataset(columns, **{time: model.coords[time][min_steps : min_steps + len(rows)]})
    exact = all(model.solver(path).exact for path in paths)
    return result.assign_attrs(
        elpd=float(result["elpd"].sum(skipna=False)), terms="exact" if exact else "approximate"
    )
