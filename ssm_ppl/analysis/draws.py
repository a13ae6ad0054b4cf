"""A set of parameter draws, and work that runs over them one at a time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import chain
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from ssm_ppl.analysis.labels import LabelledModel
from ssm_ppl.program.model_trace import Values
from ssm_ppl.program.program import Program
from ssm_ppl.solvers.base import Given
from ssm_ppl.solvers.beliefs import Summary
from ssm_ppl.solvers.path import Path
from ssm_ppl.validation import warn

# Draws in a batch, for a model whose data and sites hold at most so many numbers.
BATCH, SMALL_MODEL = 20, 2000


class Basis(NamedTuple):
    """The state that is shown is `matrix @ z + shift`, for each draw's own z."""

    matrix: np.ndarray  # (draw, K, K), with chains run together
    shift: np.ndarray  # (draw, K)

    def at(self, index: Any) -> "Basis":
        return Basis(self.matrix[index], self.shift[index])


@dataclass(frozen=True)
class Draws:
    values: Values  # each shaped (chain, draw, ...)
    shape: tuple[int, int]

    def __len__(self) -> int:
        return self.shape[0] * self.shape[1]

    def at(self, index: int) -> Values:
        chain, draw = divmod(index, self.shape[1])
        return {name: value[chain, draw] for name, value in self.values.items()}

    def flat(self) -> Values:
        return {
            name: value.reshape(len(self), *value.shape[2:]) for name, value in self.values.items()
        }

    def spread(self, count: int) -> np.ndarray:
        """The indices of `count` draws, evenly spread, and repeated if there are fewer."""
        return (np.arange(count) * len(self)) // count

    def for_moments(
        self, model: LabelledModel, path: Path, given: Given = "smoothed"
    ) -> np.ndarray:
        solver = model.solver(path)
        most = min(len(self), solver.most_draws(path, given))
        return self.spread(max(int(most), solver.least_draws(path, given)))


def over_draws(
    function: Callable,
    options: tuple,
    program: Program,
    draws: Draws,
    indices: Any = None,
    seed: int = 0,
    basis: Basis | None = None,
    shared: Any = None,
) -> Iterator[Any]:
    """`function(program, values, key, extra, *options)` for each draw, as NumPy arrays.

    `extra` is the draw's part of `basis`, or else `shared`. Small results are computed in batches;
    of large ones, memory holds one at a time, and the next.
    """
    indices = np.arange(len(draws)) if indices is None else np.asarray(indices)
    size = sum(np.size(array) for array in (*program.arguments.arrays, *draws.at(0).values()))
    width = BATCH if len(indices) >= BATCH and size <= SMALL_MODEL and shared is None else 1
    shared = jax.device_put(shared)
    key, values = jax.random.key(seed), draws.flat()

    def evaluate(program: Program, key: Array, batch: tuple, shared: Any) -> Any:
        def one(draw: tuple[Values, Array, Any]) -> Any:
            values, count, own = draw
            extra = shared if own is None else own
            return function(program, values, jax.random.fold_in(key, count), extra, *options)

        return jax.lax.map(one, batch)

    def batch_from(start: int) -> tuple:
        counts = np.arange(start, start + width)
        chosen = indices[np.minimum(counts, len(indices) - 1)]
        return {name: x[chosen] for name, x in values.items()}, counts, basis and basis.at(chosen)

    def launch(start: int) -> Any:
        return compiled(key, batch_from(start), shared)

    name = function, options
    compiled = program.compile(evaluate, key, batch_from(0), shared, name=name)
    upcoming = launch(0)
    for start in range(0, len(indices), width):
        current = upcoming
        upcoming = launch(start + width) if start + width < len(indices) else None
        current = jax.device_get(current)
        for row in range(min(width, len(indices) - start)):
            yield jax.tree.map(itemgetter(row), current)


def stack(results: Iterator[Any], count: int) -> Any:
    """The results along a new first axis, filled in place so that memory holds them only once."""
    first, structure = jax.tree.flatten(next(results))
    stacks = [np.empty((count, *np.shape(leaf)), np.result_type(leaf)) for leaf in first]
    for index, leaves in enumerate(chain([first], map(jax.tree.leaves, results))):
        for target, leaf in zip(stacks, leaves, strict=True):
            target[index] = leaf
    return jax.tree.unflatten(structure, stacks)


def for_each_draw(function: Callable, options: tuple, program: Program, draws: Draws) -> Any:
    """The results of `over_draws`, each shaped (chain, draw, ...)."""
    results = stack(over_draws(function, options, program, draws), len(draws))
    return jax.tree.map(lambda x: x.reshape(*draws.shape, *x.shape[1:]), results)


def mix(summaries: Iterator[Summary], wrap: Callable = np.asarray) -> Summary:
    """The moments of an equal mixture, by Welford's running update. `wrap` turns angles back."""
    mean, variance, cov, lag_cov = jax.tree.map(np.array, next(summaries))
    for count, new in enumerate(summaries, start=2):
        gap, share = wrap(new.mean - mean), (count - 1) / count
        mean += gap / count
        # Written as a weighted sum, which keeps the infinite variances of a diffuse start.
        variance = share * variance + (new.variance + share * gap**2) / count
        if cov is not None:
            cov = share * cov + (new.cov + share * gap[..., None] * gap[..., None, :]) / count
        if lag_cov is not None:
            earlier = np.concatenate([0 * gap[..., :1, :], gap[..., :-1, :]], -2)
            lag_cov += (
                new.lag_cov + share * gap[..., None] * earlier[..., None, :] - lag_cov
            ) / count
    return Summary(wrap(mean), variance, cov, lag_cov)


def warn_of_faults(
    results: Iterator[tuple[Any, Any]], model: LabelledModel, path: Path
) -> Iterator[Any]:
    """Strip the solver's diagnostics from each result, and warn of the first fault."""
    warned = False
    for result, diagnostics in results:
        if not warned and (message := model.solver(path).describe(path.name, diagnostics)):
            warn(message)
            warned = True
        yield result
