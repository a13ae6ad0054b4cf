"""Work over the draws that runs a solver, with a warning of its faults."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ssm_ppl.analysis.draws import Draws, over_draws
from ssm_ppl.analysis.labels import LabelledModel
from ssm_ppl.compat.jax import as_function
from ssm_ppl.program.model_trace import Values
from ssm_ppl.program.program import Program
from ssm_ppl.solvers.base import SMOOTHING_BUDGET
from ssm_ppl.solvers.diagnostics import SolverDiagnostics
from ssm_ppl.solvers.path import Path
from ssm_ppl.validation import warn

# An exact solver's data is searched for absurd values at one draw in so many.
DIAGNOSED_EVERY = 50


def _diagnosed(
    program: Program,
    values: Values,
    key: Array,
    extra: Any,
    count: Array,
    function: Callable,
    is_exact: bool,
    *options: Any,
) -> tuple[Any, SolverDiagnostics]:
    result, diagnose = function(program, values, key, extra, *options)
    if not is_exact:
        return result, diagnose()
    # Such a solver fails only by overflow, which its result shows, and its checks cost a filter.
    is_sound = jnp.stack([jnp.isfinite(x).all() for x in jax.tree.leaves(result)]).all()
    traced, shapes = jax.make_jaxpr(diagnose, return_shape=True)()
    found = jax.lax.cond(
        is_sound & (count % DIAGNOSED_EVERY > 0),
        lambda: [jnp.zeros(x.shape, x.dtype) for x in traced.out_avals],
        as_function(traced.jaxpr, traced.consts),
    )
    return result, jax.tree.unflatten(jax.tree.structure(shapes), found)


def diagnosed_draws(
    function: Callable,
    options: tuple,
    model: LabelledModel,
    path: Path,
    draws: Draws,
    indices: Any,
    *,
    padded: Program | None = None,
    **arguments: Any,
) -> Iterator[Any]:
    """As `over_draws`, with a warning of the solver's first fault.

    The function gives its result, and a function that gives the solver's diagnostics. It runs on
    the model's `padded` program, if that is given.
    """
    solver, warned = model.solver(path), False
    options = function, solver.exact and len(indices) > 1, *options
    program = padded or model.program
    for result, diagnostics in over_draws(
        _diagnosed, options, program, draws, indices, numbered=True, **arguments
    ):
        if not warned and any(x.any() for x in diagnostics):
            diagnostics = without_padding(diagnostics, path) if padded else diagnostics
            if message := solver.describe(path.name, diagnostics):
                warn(message)
                warned = True
        yield result


def draws_by_step(
    function: Callable,
    options: tuple,
    model: LabelledModel,
    path: Path,
    draws: Draws,
    indices: Any,
    **arguments: Any,
) -> Iterator[Any]:
    """As `diagnosed_draws`, for results whose arrays all lead with the path's steps."""
    padded = worth_padding(model, path, len(indices))
    results = diagnosed_draws(
        function, options, model, path, draws, indices, padded=padded, **arguments
    )
    return (without_padding(x, path) for x in results) if padded else results


def worth_padding(model: LabelledModel, path: Path, num_draws: int) -> Program | None:
    """The padded program, unless its smoother would lose more than a compilation takes."""
    size = path.dynamics.event_shape[1]
    work = num_draws * path.num_steps * size**2 * (size + path.num_channels)
    return model.padded if path.gaps != "none" or work <= SMOOTHING_BUDGET else None


def without_padding(tree: Any, path: Path) -> Any:
    return jax.tree.map(lambda x: x[: path.num_steps] if x.ndim else x, tree)
