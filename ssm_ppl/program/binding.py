"""Check a model on its arguments, and give it the identity under which compiled code is reused."""

import hashlib
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import Any
from uuid import uuid4

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ssm_ppl.compat.jax import is_concrete
from ssm_ppl.distributions.arguments import SequenceDistribution
from ssm_ppl.distributions.emissions import Emission
from ssm_ppl.filtering.nonlinear.rules import Rule
from ssm_ppl.handlers.dependence import density_inputs
from ssm_ppl.handlers.marginalize import Marginalized, follow_paths
from ssm_ppl.handlers.path_finder import Message, unwrap
from ssm_ppl.priors.constants import SITE_TYPE
from ssm_ppl.program.program import Code, Program, split_arrays
from ssm_ppl.program.reading import Reading, Values, feasible_value, is_free
from ssm_ppl.solvers.base import SolverFactory
from ssm_ppl.solvers.choice import automatic, solver_class

_NEEDS_CONCRETE_DATA = (
    jax.errors.TracerArrayConversionError,
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
    jax.errors.TracerIntegerConversionError,
)


def bind(
    model: Callable,
    args: tuple,
    kwargs: dict,
    engine: str,
    constants: Values | None = None,
    values: Values | None = None,
) -> tuple[Program, Reading]:
    """Check the model on its arguments. Returns it with a reading at feasible values.

    The reading holds known numbers wherever the arguments are known, even under a transformation.
    """
    solver: SolverFactory = automatic
    if isinstance(model, Marginalized):
        solver, model = model.solver, model.model
    arrays, rebuild, layout = split_arrays((args, kwargs))
    program = Program(arrays, constants or {}, Code(None, (), model, solver, rebuild))
    with known_numbers():
        reading = program.read(values or {}, fallback=feasible_value)
    _require_data(reading, engine)
    hidden, _ = follow_paths(model, args, kwargs, reading.finder, engine)
    for path in reading.paths.values():
        solver_class(solver, path)

    constants = {
        name: site["value"] for name, site in reading.trace.items() if site["type"] == SITE_TYPE
    }
    gaps = tuple((name, path.known_gaps() or "any") for name, path in reading.paths.items())
    program = Program(
        arrays, constants, replace(program.code, gaps=gaps, path_dependent=tuple(sorted(hidden)))
    )
    try:
        fingerprint = _fingerprint(program, reading)
    except _NEEDS_CONCRETE_DATA:
        # The model looks at its data with NumPy, so the data is compiled in.
        code = replace(program.code, rebuild=lambda _: (args, kwargs), traces_data=False)
        program = Program([], constants, code)
        fingerprint = _fingerprint(program, reading)
    identity = (
        getattr(model, "__code__", id(model)),
        _solver_identity(solver),
        layout,
        fingerprint,
    )
    return replace(program, code=replace(program.code, identity=identity)), reading


def known_numbers() -> Any:
    """A context in which operations on known arrays give known arrays, even while tracing."""
    return nullcontext() if is_concrete(jnp.zeros(())) else jax.ensure_compile_time_eval()


def _require_data(reading: Reading, engine: str) -> None:
    for name, site in reading.trace.items():
        if (
            site["type"] == "sample"
            and is_free(site)
            and isinstance(unwrap(site["fn"])[0], Emission)
        ):
            raise ValueError(
                f'{engine} found no data at the emission "{name}". Give that site obs=.'
            )


def _solver_identity(solver: SolverFactory) -> Any:
    if not isinstance(solver, partial):
        return solver
    plain = all(isinstance(x, int | float | str | Rule | None) for x in solver.keywords.values())
    return (solver.func, *solver.keywords.items()) if plain else solver


def _fingerprint(program: Program, reading: Reading) -> str:
    """A digest of what the model computes, so that a changed global never meets stale code."""

    def everything(arrays: list[Any], constants: Values, values: Values) -> Any:
        current = Program(arrays, constants, program.code)
        paths = {name: jnp.zeros(path.dynamics.shape()) for name, path in reading.paths.items()}
        found = [
            density_inputs(site, paths) if site["type"] == "sample" else site["value"]
            for site in current.replay(current.read(values), paths).values()
        ]
        return [
            leaf
            for leaf in jax.tree.leaves(found)
            if isinstance(leaf, Array | np.ndarray | float | int)
        ]

    inputs = jax.tree.map(_shape_of, (program.arrays, program.constants, reading.values()))
    traced = jax.jit(everything).trace(*inputs)
    sites = [_outline(site) for site in (reading.trace | reading.finder.path_sites).values()]
    if not all(map(is_concrete, traced.jaxpr.consts)):
        return uuid4().hex
    return hashlib.sha256((repr(sites) + traced.lower().as_text()).encode()).hexdigest()


def _outline(site: Message) -> tuple:
    """What the arrays of a site leave unsaid."""
    own = unwrap(site.get("fn"))[0]
    own = getattr(own, "emission", own)
    roles = (
        [(name, own.varies(name)) for name in own.given()]
        if isinstance(own, SequenceDistribution)
        else []
    )
    return (
        site["name"],
        site["type"],
        type(own).__name__,
        roles,
        str(site.get("kwargs", {}).get("constraint")),
    )


def _shape_of(value: Any) -> Any:
    return jax.ShapeDtypeStruct(jnp.shape(value), jnp.result_type(value))
