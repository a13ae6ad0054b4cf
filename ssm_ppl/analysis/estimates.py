"""States, fitted values, residuals and path draws, averaged over parameter draws."""

from collections.abc import Mapping
from functools import partial
from math import prod
from typing import Any

import jax
import numpy as np
import xarray as xr
from jax import Array

from ssm_ppl.analysis.checked_draws import diagnosed_draws, draws_by_step
from ssm_ppl.analysis.draws import Basis, Draws, mix, stack
from ssm_ppl.analysis.labels import Dims, LabelledModel
from ssm_ppl.analysis.prediction_checks import warn_of_far_tail
from ssm_ppl.analysis.resources import require_memory
from ssm_ppl.program.model_trace import Values
from ssm_ppl.program.program import Program
from ssm_ppl.solvers.base import Given
from ssm_ppl.solvers.beliefs import Summary
from ssm_ppl.solvers.diagnostics import SolverDiagnostics
from ssm_ppl.solvers.path import Observed, Path
from ssm_ppl.validation import warn

Bases = Mapping[str, Basis]


def _state_summary(
    program: Program,
    values: Values,
    key: Array,
    basis: Any,
    path: str,
    when: Given,
    cov: bool,
    lag_cov: bool,
) -> Any:
    solver = program.solvers(program.run(values), key)[path]
    belief = solver.marginals(when)
    summary = (belief if basis is None else belief.in_basis(*basis)).states(cov)
    if lag_cov:
        lagged = solver.lag_covs()
        summary = summary._replace(
            lag_cov=lagged if basis is None else basis.matrix @ lagged @ basis.matrix.T
        )
    return (summary, solver.step_statistics()), partial(solver.diagnose, summary.mean)


def _data_summary(
    program: Program,
    values: Values,
    key: Array,
    _: None,
    path: str,
    site: str,
    when: Given,
    cov: bool,
) -> Any:
    solver = program.solvers(program.run(values), key)[path]
    summary = solver.predict(site, when, cov)
    return summary, partial(solver.diagnose, summary.mean)


def _path_draw(
    program: Program, values: Values, key: Array, basis: Any, path: str, site: str
) -> Any:
    trace = program.run(values)
    solver_key, *keys = jax.random.split(key, len(trace.paths) + 1)
    solvers = program.solvers(trace, solver_key)
    each = (solver.sample_sites(k) for solver, k in zip(solvers.values(), keys, strict=True))
    paths = {name: x for sites in each for name, x in sites.items()}
    if (own := trace.paths[path].regimes) and site == own.name:
        return paths[site], lambda: SolverDiagnostics(solvers[path].failures())
    diagnose = partial(
        solvers[path].diagnose, paths[path] if trace.paths[path].has_states else None
    )
    if site != path:
        return program.sites_at(values | paths)[site]["value"], diagnose
    return paths[path] if basis is None else paths[path] @ basis.matrix.T + basis.shift, diagnose


def check_request(model: LabelledModel, path: Path, width: int, cov: bool) -> None:
    if not path.batch_shape and any(
        np.isnan(x.raw("inputs")).any() for x in path.users().values() if "inputs" in x.given()
    ):
        warn("The last inputs are NaN, and count as zero in the results for those steps.")
    working = model.solver(path).working_memory(path)
    remedy = "Leave cov=False, or pass" if cov else "Pass"
    require_memory(
        path.num_rows * (working + 5 * width ** (1 + cov)),
        "These moments",
        f"{remedy} fewer steps or trials as y.",
    )


def to_dataset(
    model: LabelledModel, summary: Summary, dims: Dims, draws: Any = None, /, **coords: Any
) -> xr.Dataset:
    variables = {
        "mean": (dims, summary.mean),
        "sd": (dims, np.sqrt(np.maximum(summary.variance, 0))),
    }
    for name, matrices in {"cov": summary.cov, "lag_cov": summary.lag_cov}.items():
        if matrices is not None:
            variables[name] = ((*dims, f"other_{dims[-1]}"), matrices)
    if draws is not None:
        variables["draws"] = ("draw", *dims), draws
    return model.dataset(variables, **coords)


def states(
    model: LabelledModel,
    draws: Draws,
    bases: Bases,
    path: Path,
    when: Given,
    cov: bool,
    lag_cov: bool,
) -> xr.Dataset:
    if not path.has_states:
        raise ValueError(f'"{path.name}" has regimes but no states. Use fit.regimes().')
    check_request(model, path, path.dynamics.event_shape[1], cov or lag_cov)
    indices = draws.for_moments(model, path, when)
    totals = dict[str, Any]()
    options, basis = (path.name, when, cov, lag_cov), bases.get(path.name)
    results = draws_by_step(_state_summary, options, model, path, draws, indices, basis=basis)

    def summaries() -> Any:
        for summary, diagnostics in results:
            totals.update(
                {name: totals.get(name, 0) + x / len(indices) for name, x in diagnostics.items()}
            )
            yield summary

    dims, summary = model.dims(path.name, ()), mix(summaries())
    if np.isnan(summary.mean).any() and when != "smoothed" and not model.solver(path).exact:
        warn(
            f'Some {when} states of "{path.name}" are NaN. Look for NaN in the likelihood\'s slope.'
        )
    return to_dataset(model, summary, dims).assign(
        {name: (dims[:-1], x) for name, x in totals.items()}
    )


def predictions(
    model: LabelledModel, draws: Draws, site: str | None, when: Given, cov: bool
) -> xr.Dataset:
    path, observed = model.emission(site)
    check_request(model, path, observed.emission.event_shape[1], cov)
    options = (path.name, observed.name, when, cov)
    indices = draws.for_moments(model, path, when)
    results = draws_by_step(_data_summary, options, model, path, draws, indices)
    dataset = to_dataset(model, mix(results, observed.emission.wrap), model.dims(observed.name, ()))
    dataset = dataset.isel({model.dims(observed.name, ())[-2]: observed.emission.steps})
    is_open = np.isposinf(dataset["sd"]) & bool(path.dynamics.diffuse and when != "smoothed")
    if not (np.isfinite(dataset["sd"]) | is_open).all():
        warn(
            f'The predictions of "{observed.name}" are not finite: its family has no finite '
            "moments, or a rate overflowed."
        )
    if when == "smoothed":  # the first of the others show only the start's prior
        warn_of_far_tail(dataset, observed, "a prediction", _within_trials(path, observed))
    return dataset


def _within_trials(path: Path, observed: Observed) -> Any:
    """The steps that are not the padding of a shorter trial."""
    if not path.batch_shape:
        return True
    return np.asarray(path.active_steps())[..., observed.emission.steps, None]


def path_draws(
    model: LabelledModel, draws: Draws, bases: Bases, site: str | None, count: int, seed: int
) -> xr.DataArray:
    if site in model.program.structure.path_dependent:
        path = next(iter(model.trace.paths.values()))
        shape = np.shape(model.message(site)["value"])
        own = model.dims(path.name, ())
        dims = model.dims(site, shape)
        dims = (
            own[:-1] + dims[len(own) - 1 :]
            if shape[: len(own) - 1] == path.dynamics.shape()[:-1]
            else dims
        )
    elif owners := [
        x for x in model.trace.paths.values() if x.regimes and x.regimes.name == (site or x.name)
    ]:
        path = owners[0]
        site, shape, dims = (
            path.regimes.name,
            path.regimes.chain.shape(),
            model.dims(path.name, ())[:-1],
        )
    else:
        path = model.path(site)
        site, shape, dims = path.name, path.dynamics.shape(), model.dims(path.name, ())
    require_memory(count * prod(shape), f"{count:,} paths", "Ask for fewer draws, or use states().")

    run = draws_by_step if site == path.name else diagnosed_draws
    options, indices, basis = (path.name, site), draws.spread(count), bases.get(path.name)
    results = run(_path_draw, options, model, path, draws, indices, seed=seed, basis=basis)
    (array,) = model.dataset({site: (("draw", *dims), stack(results, count))}).values()
    return array
