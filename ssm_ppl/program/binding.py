"""Bind a model to its arguments: run it, find its structure, and settle its paths' treatment."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from typing import Any

import jax

from ssm_ppl.compat.jax import known_numbers
from ssm_ppl.compat.numpyro import Trace, left_control_flow
from ssm_ppl.distributions.emissions import Emission
from ssm_ppl.handlers.dependence import path_shapes, shape_of
from ssm_ppl.handlers.marginalize import Marginalized
from ssm_ppl.handlers.path_finder import require_dynamics
from ssm_ppl.handlers.readers import find_rows, require_gaps_kept
from ssm_ppl.handlers.shocks import shocks_of
from ssm_ppl.handlers.site_checks import unwrap
from ssm_ppl.handlers.treatment import FAR, Treatment, revised, sampling
from ssm_ppl.program.arguments import Arguments
from ssm_ppl.program.captured_arrays import settle_captured_arrays
from ssm_ppl.program.model_trace import ModelTrace, Values, is_free
from ssm_ppl.program.program import Program
from ssm_ppl.program.reuse import frozen
from ssm_ppl.program.site_values import SiteValues, feasible_value, typical_value, with_leaves
from ssm_ppl.program.size import require_tractable
from ssm_ppl.program.structure import ModelStructure, kept_for_call
from ssm_ppl.solvers.choice import automatic
from ssm_ppl.solvers.windows import far_reaching


def bind(
    model: Callable,
    args: tuple,
    kwargs: dict | None,
    engine: str,
    constants: Values | None = None,
    tentative: Mapping[str, Any] | None = None,
) -> Program:
    """Check the model on its arguments, and find its structure. `Program.at` settles its values.

    The first trace takes the `tentative` values wherever their shapes are right. A path whose
    shocks are among them is sampled.
    """
    plain, solver = model, automatic
    if isinstance(model, Marginalized):
        plain, solver = model.model, model.solver
    if (key := ("settled", id(plain))) not in (known := kept_for_call()):
        settle_captured_arrays(plain)
        known[key] = plain
    program = Program(plain, solver, Arguments.of(args, kwargs), constants or {})
    values, refusal = with_leaves(tentative or {}), None
    try:
        program = _run(program, values)
    except ValueError as error:
        refusal = error
        try:
            program = _run(replace(program, validates=False), values)
        except ValueError:
            raise refusal from None
    trace = program.trace
    _require_usable_sites(trace, engine)
    for path in trace.paths.values():
        require_tractable(path, program.solver_class(path))
    given = [x for x in trace.paths if shocks_of(x) in values.keys() - trace.sites.keys()]
    program = replace(program, solver=replace(solver, needs_gradient=bool(trace.values())))
    if given:
        treatment = Treatment(dict.fromkeys(given, "its shocks are among the starting values"))
        program = _run(replace(program, treatment=treatment), values)
    while later := _next_program(program := _with_structure(program), engine):
        program = _run(later, values)
    if refusal and not program.treatment.readers:
        raise refusal
    return program


def _run(program: Program, tentative: Values) -> Program:
    site_values = SiteValues({}, {}, feasible_value, tentative)
    with known_numbers():
        try:
            trace = program.run_with(site_values)
        except ValueError:
            trace = None
        # Zeros cost nothing to find, but a model may refuse them, as a variance for instance.
        trace = trace or program.run_with(replace(site_values, fallback=typical_value))
    declared = {name: trace.sites[name]["value"] for name in site_values.declared}
    return replace(program, constants=trace.constants(), declared=declared, trace=trace)


def _with_structure(program: Program) -> Program:
    def run(values: Values, inputs: Any) -> Trace:
        settle_captured_arrays(program.model)
        return program.with_inputs(inputs).sites_at(values)

    try:
        known, form = kept_for_call(), _form(program)
        if form not in known:
            known[form] = ModelStructure(run, program.inputs, program.trace)
        return replace(program, structure=known[form])
    except Exception:
        if not program.traces_data:
            raise
    # The model has just run on this data: either it cannot take it traced, or it fails again.
    return _with_structure(replace(program, traces_data=False))


def _form(program: Program) -> Hashable:
    """Within one call, programs of one form have one structure."""
    if not program.traces_data or any(x is not None for x in program.arguments.others):
        return object()
    given = program.inputs, program.trace.values(), path_shapes(program.trace.paths)
    (leaves, tree), own = jax.tree.flatten(given), program.treatment
    treatment = frozen((list(own.sampled), own.readers, own.rows, program.validates))
    return id(program.model), program.arguments.structure, tree, treatment, *map(shape_of, leaves)


def _next_program(program: Program, engine: str) -> Program | None:
    """With its treatment one step on, and still to be run; None if that is settled."""
    trace, known = program.trace, program.treatment
    sites = trace.sites | trace.hidden
    found = revised(known, program.structure.sources, trace.paths, sites, engine)
    if found != known:
        return _with_treatment(program, found)
    far = _far_reaching(program)
    # Indices that come from a covariate show their wiring only where they are known.
    if (
        far
        and program.traces_data
        and not _far_reaching(other := replace(program, traces_data=False))
    ):
        return other
    if reasons := far | _without_gradient(program):
        return _with_treatment(program, sampling(known, reasons, trace.paths, sites, engine))
    return None


def _with_treatment(program: Program, treatment: Treatment) -> Program:
    trace, rows = program.trace, {}
    data = [x for x in jax.tree.leaves(program.arguments.joined()[0][:1]) if hasattr(x, "shape")]
    for name, group in treatment.readers.items():
        site, shape = trace.sites[name], trace.paths[group[0]].dynamics.shape()
        require_gaps_kept(name, site, data)
        rows[name] = find_rows(site, shape, program.arguments.arrays)
    validates = program.validates and not rows
    return replace(program, treatment=replace(treatment, rows=rows), validates=validates)


def _without_gradient(program: Program) -> dict[str, str]:
    """Paths that only a particle filter could integrate out, where no handler asks for that."""
    if program.solver.name is not None:
        return {}
    read = {name for group in program.treatment.readers.values() for name in group}
    return {
        name: reason
        for name, path in program.trace.paths.items()
        if (program.solver.needs_gradient or name in read)
        and (reason := program.solver.why_no_gradient(replace(path, group=())))
    }


def _far_reaching(program: Program) -> dict[str, str]:
    """Judged with all that an engine will trace, traced."""
    found: list[str] = []

    def look(values: Values, inputs: Any) -> None:
        for path in program.with_inputs(inputs).run(values).paths.values():
            found.extend(far_reaching(path) if path.leads and not path.is_sampled else ())

    if any(not program.trace.paths[x[0]].is_sampled for x in program.treatment.readers.values()):
        jax.eval_shape(look, program.trace.values(), program.inputs)
    return dict.fromkeys(found, FAR)


def _require_usable_sites(trace: ModelTrace, engine: str) -> None:
    sites = {name: x for name, x in trace.sites.items() if x["type"] == "sample"}
    require_dynamics([*sites.values(), *trace.hidden.values()], engine)
    for name, site in trace.sites.items():
        if site["type"] == "param" and left_control_flow(site):
            raise ValueError(
                f'NumPyro cannot set the param site "{name}" in scan or cond. Declare it before.'
            )
    for name, site in sites.items():
        if is_free(site) and isinstance(unwrap(site["fn"])[0], Emission):
            raise ValueError(
                f'{engine} found no data at the emission "{name}". Give that site obs=.'
            )
