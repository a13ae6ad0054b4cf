"""A model bound to its arguments, as a pytree that compiled engines can reuse across data sets."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ssm_ppl.compat.jax import is_concrete
from ssm_ppl.handlers.path_finder import Message, Trace, replay
from ssm_ppl.program.reading import Chooser, Reading, Values, read_model, scale_of
from ssm_ppl.solvers.base import Solver, SolverFactory
from ssm_ppl.solvers.path import Gaps


@dataclass(frozen=True)
class Code:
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
    code: Code = field(metadata={"static": True})

    @property
    def arguments(self) -> tuple[tuple, dict]:
        return self.code.rebuild(self.arrays)

    def with_arguments(self, args: tuple, kwargs: dict) -> "Program":
        """The same program on arguments that may be traced, and whose gaps may lie anywhere."""
        arrays, rebuild, _ = split_arrays((args, kwargs))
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
        return replay(self.code.model, {**reading.finder.values, **paths}, *self.arguments)[1]

    def deterministic(self, values: Mapping[str, Any]) -> Values:
        """The deterministic sites that do not depend on a path."""
        reading = self.read(values)
        sites = [site for site in reading.trace.values() if site["type"] == "deterministic"]
        sites += [x for x in reading.finder.held_back if x["name"] not in self.code.path_dependent]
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
            jnp.sum(scale_of(reading.finder.path_sites[name]) * solver.log_likelihood())
            for name, solver in self.solvers(reading, key).items()
        )
        return sum(terms, start=jnp.zeros(()))


def _same(left: Any, right: Any) -> bool:
    return np.array_equal(left, right, equal_nan=np.asarray(left).dtype.kind == "f")


def split_arrays(tree: Any) -> tuple[list[Any], Callable[[list[Any]], Any], Any]:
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
