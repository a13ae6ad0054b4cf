"""Run Markov chains on all cores, with threads that share one compiled program."""

import itertools
import os
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ssm_ppl.compat.jax import is_float32
from ssm_ppl.infer.kernel import MarkovChain
from ssm_ppl.program.model_trace import Values
from ssm_ppl.program.program import Program

# A call makes up to this many draws, and fewer if they would take long, so that Ctrl-C is heard.
CHUNK, CHUNK_SECONDS = 64, 0.5


def _advance(
    chain: MarkovChain, program: Program, state: Any, count: Array, thinning: Array
) -> tuple[Any, Any]:
    def record(state: Any) -> tuple[Values, Values]:
        return chain.values(program, state), chain.statistics(state)

    def step(i: Array, carry: tuple[Any, Any]) -> tuple[Any, Any]:
        state = chain.step(program, carry[0])
        return state, jax.tree.map(
            lambda kept, new: kept.at[i // thinning].set(new), carry[1], record(state)
        )

    empty = jax.tree.map(
        lambda x: jnp.zeros((CHUNK, *x.shape), x.dtype), jax.eval_shape(record, state)
    )
    return jax.lax.fori_loop(0, count * thinning, step, (state, empty))


def num_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Chains:
    """Several chains, each of which goes on from where it stopped."""

    def __init__(
        self, chain: MarkovChain, program: Program, starts: list[Any], key: Array, threaded: bool
    ) -> None:
        name = getattr(chain, "name", None)
        self._start = program.compile(chain.start, starts[0], key, name=name and (name, "start"))
        self._keys = (jax.random.fold_in(key, i) for i in itertools.count())
        self.restart(starts)
        self._advance = program.compile(
            partial(_advance, chain), self.states[0], 0, 1, name=name and (name, "advance")
        )
        self._advance(self.states[0], 0, 1)  # compiles it once, before any thread starts
        self._threaded = threaded

    def restart(self, starts: list[Any]) -> None:
        """From starts that are shaped as the first, with fresh random numbers."""
        self.states = [self._start(values, next(self._keys)) for values in starts]

    def run(self, num_draws: int, thinning: int, bar: Any) -> tuple[Values, Values]:
        """Draws and statistics, shaped (chain, draw, ...)."""
        stop, in_float64 = threading.Event(), not is_float32()

        def run_one(index: int) -> Any:
            kept, done, count = [], 0, 1
            while done < num_draws and not stop.is_set():
                count, began = min(count, num_draws - done), time.perf_counter()
                with jax.enable_x64(in_float64):
                    self.states[index], chunk = self._advance(self.states[index], count, thinning)
                kept.append(jax.tree.map(partial(_first, count), chunk))
                done += count
                bar.update(count * thinning)
                count = int(
                    np.clip(count * CHUNK_SECONDS / (time.perf_counter() - began), 1, CHUNK)
                )
            return jax.tree.map(lambda *parts: np.concatenate(parts), *kept) if kept else ({}, {})

        with ThreadPoolExecutor(num_cores()) as pool:
            try:
                results = list(
                    (pool.map if self._threaded else map)(run_one, range(len(self.states)))
                )
            finally:
                stop.set()
        return jax.tree.map(lambda *chains: np.stack(chains), *results)


def _first(count: int, chunk: Array) -> np.ndarray:
    return np.asarray(chunk)[:count].copy()
