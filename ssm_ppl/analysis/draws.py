"""A set of parameter draws, and work that runs over them one at a time."""

from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import copy_context
from dataclasses import dataclass
from itertools import chain
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from ssm_ppl.analysis.labels import LabelledModel
from ssm_ppl.compat.jax import is_float32
from ssm_ppl.infer.chains import num_cores
from ssm_ppl.program.model_trace import Values
from ssm_ppl.program.program import Program
from ssm_ppl.solvers.base import Given
from ssm_ppl.solvers.beliefs import Summary
from ssm_ppl.solvers.path import Path

# Draws in a batch, for a model whose data and sites hold at most so many numbers.
BATCH, SMALL_MODEL = 20, 2000
# Moments average over at most so many draws, which moves them by a few hundredths of the sd that
# the parameters give.
MOST_DRAWS = 1000
# Shares of variance average over at most this many draws.
SHARE_DRAWS = 100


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

    def for_shares(self) -> np.ndarray:
        return self.spread(min(len(self), SHARE_DRAWS))

    def for_moments(
        self, model: LabelledModel, path: Path, given: Given = "smoothed"
    ) -> np.ndarray:
        solver = model.solver(path)
        most = min(len(self), MOST_DRAWS, solver.most_draws(path, given))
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
    numbered: bool = False,
) -> Iterator[Any]:
    """`function(program, values, key, extra, *options)` for each draw, as NumPy arrays.

    `extra` is the draw's part of `basis`, or else `shared`. If `numbered`, the draw's count follows
    it. Small results are computed in batches, on all cores; of large ones, memory holds one at a
    time, and the next.
    """
    indices = np.arange(len(draws)) if indices is None else np.asarray(indices)
    size = sum(np.size(array) for array in (*program.arguments.arrays, *draws.at(0).values()))
    size += sum(map(np.size, jax.tree.leaves(shared))) // 2
    width = BATCH if len(indices) >= BATCH and size <= SMALL_MODEL else 1
    values, in_float64 = draws.flat(), not is_float32()
    seed_words = np.asarray(jax.random.key_data(jax.random.key(seed)))

    def evaluate(program: Program, words: Array, batch: tuple, shared: Any) -> Any:
        def one(draw: tuple[Values, Array, Any]) -> Any:
            values, count, own = draw
            key = jax.random.fold_in(jax.random.wrap_key_data(words), count)
            extra = shared if own is None else own
            return function(program, values, key, extra, *[count] * numbered, *options)

        return jax.lax.map(one, batch)

    def batch_from(start: int) -> tuple:
        counts = np.arange(start, start + width)
        chosen = indices[np.minimum(counts, len(indices) - 1)]
        return {name: x[chosen] for name, x in values.items()}, counts, basis and basis.at(chosen)

    def launch(start: int) -> Any:
        with jax.enable_x64(in_float64):
            return jax.tree.flatten(jax.device_get(compiled(seed_words, batch_from(start), shared)))

    name = function, tuple(x.key if isinstance(x, Program) else x for x in options)
    compiled = program.compile(evaluate, seed_words, batch_from(0), shared, name=name)
    starts = range(0, len(indices), width)
    num_threads = num_cores() if width > 1 else 1
    for start, (leaves, tree) in zip(starts, _in_order(launch, starts, num_threads), strict=True):
        for row in range(min(width, len(indices) - start)):
            yield tree.unflatten([leaf[row] for leaf in leaves])


def _in_order(work: Callable[[int], Any], starts: range, num_threads: int) -> Iterator[Any]:
    """The first runs alone, since it may compile. Then the threads keep a little ahead."""
    yield work(starts[0])
    if len(starts) == 1:
        return
    with ThreadPoolExecutor(num_threads) as pool:
        pending = deque[Future]()
        for start in starts[1:]:
            # The context says whose warnings these are.
            pending.append(pool.submit(copy_context().run, work, start))
            if len(pending) >= 2 * num_threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()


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
