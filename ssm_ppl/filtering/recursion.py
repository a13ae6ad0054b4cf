"""Loops over time that stop early when a covariance recursion reaches its fixed point.

Covariances do not depend on the data. With constant matrices the forward recursion settles at some
step, and every later step repeats it. The backward recursion then settles too, and can jump from
there to the step where the forward one settled, counting the steps between as repeats.
"""

from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from ssm_ppl.filtering.chain import at_step
from ssm_ppl.filtering.linalg import outer

Entry = TypeVar("Entry")
Step = Callable[[Any, Array], tuple[Any, Entry]]

# The most that a settled covariance may drift, relatively, were its last change to go on to the end.
DRIFT = 1e-10


class Schedule(NamedTuple, Generic[Entry]):
    """One entry per step. If `settled` is not None, the entry at that step stands for all later."""

    entries: Entry
    settled: Array | None

    def at(self, t: Array) -> Entry:
        index = t if self.settled is None else jnp.minimum(t, self.settled)
        return jax.tree.map(lambda leaf: at_step(leaf, index, leaf.ndim - 1), self.entries)

    def in_full(self) -> Entry:
        if self.settled is None:
            return self.entries
        return jax.vmap(self.at)(steps(len(jax.tree.leaves(self.entries)[0])))


def steps(num_steps: int) -> Array:
    return jnp.arange(num_steps, dtype=jnp.int32)


def has_settled(before: Any, after: Any, num_steps: int) -> Array:
    """Whether two pytrees of covariances agree, each entry relative to its row and column."""

    def agrees(old: Array, new: Array) -> Array:
        tolerance = max(DRIFT / num_steps, 4 * float(jnp.finfo(new.dtype).eps))
        scale = jnp.sqrt(jnp.abs(new * jnp.eye(len(new), dtype=new.dtype)).sum(-1))
        return jnp.all(jnp.abs(new - old) <= tolerance * outer(scale, scale))

    return jnp.stack(jax.tree.leaves(jax.tree.map(agrees, before, after))).all()


def run_forward(step: Step[Entry], start: Any, num_steps: int, *, settle: bool) -> Schedule[Entry]:
    """Scan `step(covariances, t)` from step 0, to the fixed point if `settle`."""
    if not settle:
        return Schedule(jax.lax.scan(step, start, steps(num_steps))[1], None)

    def advance(state: tuple) -> tuple:
        t, before, entries, _ = state
        after, entry = step(before, t)
        entries = jax.tree.map(
            lambda stack, leaf: jax.lax.dynamic_update_index_in_dim(stack, leaf, t, 0),
            entries,
            entry,
        )
        return t + 1, after, entries, has_settled(before, after, num_steps) | (t + 1 == num_steps)

    state = (jnp.int32(0), start, _zero_entry(step, start, (num_steps,)), False)
    end, _, entries, _ = jax.lax.while_loop(lambda state: ~state[-1], advance, state)
    return Schedule(entries, end - 1)


def sum_backward(
    step: Step[Entry], start: Any, num_steps: int, settled: Array
) -> tuple[Any, Entry]:
    """The last carry and the summed entries of a reverse scan whose step is fixed from `settled`."""

    def retreat(state: tuple) -> tuple:
        t, before, totals = state
        after, entry = step(before, t)
        count = jnp.where((t > settled) & has_settled(before, after, num_steps), t - settled + 1, 1)
        return t - count, after, jax.tree.map(lambda total, x: total + count * x, totals, entry)

    state = (jnp.int32(num_steps - 1), start, _zero_entry(step, start, ()))
    return jax.lax.while_loop(lambda state: state[0] >= 0, retreat, state)[1:]


def _zero_entry(step: Step[Entry], start: Any, leading: tuple[int, ...]) -> Entry:
    _, entry = jax.eval_shape(step, start, jnp.int32(0))
    return jax.tree.map(lambda leaf: jnp.zeros(leading + leaf.shape, leaf.dtype), entry)
