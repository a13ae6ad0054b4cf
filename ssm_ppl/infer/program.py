"""A model bound to its arguments, as a pytree that compiled engines can reuse across data sets."""

import hashlib
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any
from uuid import uuid4

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ssm_ppl.distributions.arguments import SequenceDistribution, is_concrete
from ssm_ppl.distributions.emissions import Emission
from ssm_ppl.filtering.rules import Rule
from ssm_ppl.handlers.dependence import density_inputs
from ssm_ppl.handlers.marginalize import Marginalized, follow_paths
from ssm_ppl.handlers.reader import Message, Trace, replay, unwrap
from ssm_ppl.infer.reading import (
    Chooser,
    Reading,
    Values,
    feasible_value,
    is_free,
    read_model,
    scale_of,
)
from ssm_ppl.priors.constants import SITE_TYPE
from ssm_ppl.solvers.base import Solver, SolverFactory
from ssm_ppl.solvers.choice import automatic, solver_class
from ssm_ppl.solvers.path import Gaps

_NEEDS_CONCRETE_DATA = (
    jax.errors.TracerArrayConversionError,
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
    jax.errors.TracerIntegerConversionError,
)


@dataclass(frozen=True)
class _Code:
    """What a compiled engine depends on. Equal `identity` means that it can be reused."""

    identity: Any
    gaps: tuple[tuple[str, Gaps], ...]
    model: Callable = field(compare=False)
    solver: SolverFactory = field(compare=False)
    rebuild: Callable[[list[Any]], tuple[tuple, dict]] = field(compare=False)
    traces_data: bool = True
    path_dependent: tuple[str, ...] = ()  # deterministic sites


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Program:
    arrays: list[Any]
    constants: Values
    code: _Code = field(metadata={"static": True})

    @property
    def arguments(self) -> tuple[tuple, dict]:
        return self.code.rebuild(self.arrays)

    def with_arguments(self, args: tuple, kwargs: dict) -> "Program":
        """The same program on arguments that may be traced, and whose gaps may lie anywhere."""
        arrays, rebuild, _ = _split((args, kwargs))
        # Whatever is not traced was compiled in, and cannot change.
        fixed = rebuild(
            self.arrays if self.code.traces_data and len(arrays) == len(self.arrays) else arrays
        )
        pairs = zip(*map(jax.tree.leaves, (fixed, self.arguments)), strict=False)
        layouts = set(map(jax.tree.structure, (fixed, self.arguments)))
        if len(layouts) > 1 or not all(
            new is old or (is_concrete(new) and _same(new, old)) for new, old in pairs
        ):
            raise ValueError(
                "The model's arguments differ from those given to init, in a part that is no array "
                "or that the model reads with NumPy. Call init again."
            )
        if not self.code.traces_data:
            return self
        if all(new is old for new, old in zip(arrays, self.arrays, strict=True)):
            return self
        gaps: Any = tuple((name, "any") for name, _ in self.code.gaps)
        return replace(self, arrays=arrays, code=replace(self.code, gaps=gaps))

    def read(
        self,
        values: Mapping[str, Any],
        unconstrained: Mapping[str, Any] | None = None,
        fallback: Callable[[Message], Any] | None = None,
    ) -> Reading:
        args, kwargs = self.arguments
        chooser = Chooser(values, unconstrained or {}, fallback)
        run = partial(self.code.model, *args, **kwargs)
        return read_model(run, chooser, self.constants, dict(self.code.gaps))

    def replay(self, reading: Reading, paths: Mapping[str, Any]) -> Trace:
        """Every site of the model, at the values of a reading and the given paths."""
        return replay(self.code.model, {**reading.reader.values, **paths}, *self.arguments)[1]

    def deterministic(self, values: Mapping[str, Any]) -> Values:
        """The deterministic sites that do not depend on a path."""
        reading = self.read(values)
        sites = [site for site in reading.trace.values() if site["type"] == "deterministic"]
        sites += [x for x in reading.reader.held_back if x["name"] not in self.code.path_dependent]
        return {site["name"]: site["value"] for site in sites}

    def solvers(self, reading: Reading, key: Array | None = None) -> dict[str, Solver]:
        keys = [
            None if key is None else jax.random.fold_in(key, i) for i in range(len(reading.paths))
        ]
        return {
            name: self.code.solver(path, k)
            for (name, path), k in zip(reading.paths.items(), keys, strict=True)
        }

    def log_likelihood(self, reading: Reading, key: Array | None = None) -> Array:
        terms = (
            jnp.sum(scale_of(reading.reader.path_sites[name]) * solver.log_likelihood())
            for name, solver in self.solvers(reading, key).items()
        )
        return sum(terms, start=jnp.zeros(()))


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
    arrays, rebuild, layout = _split((args, kwargs))
    program = Program(arrays, constants or {}, _Code(None, (), model, solver, rebuild))
    with known_numbers():
        reading = program.read(values or {}, fallback=feasible_value)
    _require_data(reading, engine)
    hidden, _ = follow_paths(model, args, kwargs, reading.reader, engine)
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


def _same(left: Any, right: Any) -> bool:
    return np.array_equal(left, right, equal_nan=np.asarray(left).dtype.kind == "f")


def known_numbers() -> Any:
    """A context in which operations on known arrays give known arrays, even while tracing."""
    return nullcontext() if is_concrete(jnp.zeros(())) else jax.ensure_compile_time_eval()


def _split(tree: Any) -> tuple[list[Any], Callable[[list[Any]], Any], Any]:
    """The arrays in a pytree, a function that puts others in their places, and the layout."""
    leaves, structure = jax.tree.flatten(tree)
    is_array = [isinstance(leaf, Array | np.ndarray) for leaf in leaves]
    others = [None if array else leaf for leaf, array in zip(leaves, is_array, strict=True)]

    def rebuild(arrays: list[Any]) -> Any:
        supply = iter(arrays)
        pairs = zip(others, is_array, strict=True)
        return jax.tree.unflatten(
            structure, [next(supply) if array else leaf for leaf, array in pairs]
        )

    return [leaf for leaf, array in zip(leaves, is_array, strict=True) if array], rebuild, structure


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
    sites = [_outline(site) for site in (reading.trace | reading.reader.path_sites).values()]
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
