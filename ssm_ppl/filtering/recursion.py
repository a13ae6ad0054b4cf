"""Loops over time that stop early when a covariance recursion reaches its fixed point.

Covariances do not depend on the data. With constant matrices the forward recursion settles at some
step, and every later step repeats it. The backward recursion then settles too, and can jump from
there to the step where the forward one settled, counting the steps between as repeats.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from ssm_ppl.filtering.chain import at_step
from ssm_ppl.filtering.linalg import outer

Entry = TypeVar("Entry")
Step = Callable[[Any, Array], tuple[Any, Entry]]

# The most that a settled covariance may drift, relatively, were its last change to go on to the
# end.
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


def run_forward(
    step: Step[Entry], start: Any, num_steps: int, until: Callable[[Any, Any, Array], Array] | None
) -> Schedule[Entry]:
    """Scan `step(carry, t)` from step 0, to the end or `until(carry before, carry after, t)`."""
    if until is None:
        return Schedule(jax.lax.scan(step, start, steps(num_steps))[1], None)

    def advance(state: tuple) -> tuple:
        t, before, entries, _ = state
        after, entry = step(before, t)
        entries = _store(entries, entry, t)
        return t + 1, after, entries, until(before, after, t) | (t + 1 == num_steps)

    state = (jnp.int32(0), start, _empty_stacks(step, start, num_steps), False)
    end, _, entries, _ = jax.lax.while_loop(lambda state: ~state[-1], advance, state)
    return Schedule(entries, end - 1)


def _retreat(
    step: Step[Entry],
    start: Any,
    num_steps: int,
    settled: Array,
    keep: Callable[..., Any],
    kept: Any,
    length: Array | None = None,
) -> tuple[Any, Any]:
    """A reverse scan, steady from `settled` on, that folds `keep(kept, entry, t, repeats)`."""

    def retreat(state: tuple) -> tuple:
        t, before, kept = state
        after, entry = step(before, t)
        repeats = jnp.where(
            (t > settled) & has_settled(before, after, num_steps), t - settled + 1, 1
        )
        return t - repeats, after, keep(kept, entry, t, repeats)

    state = (jnp.int32((num_steps if length is None else length) - 1), start, kept)
    return jax.lax.while_loop(lambda state: state[0] >= 0, retreat, state)[1:]


def sum_backward(
    step: Step[Entry], start: Any, num_steps: int, settled: Array, length: Array | None = None
) -> tuple[Any, Entry]:
    """The last carry of a reverse scan of all steps or the first `length`, and its entries' sum."""

    def keep(totals: Entry, entry: Entry, t: Array, repeats: Array) -> Entry:
        return jax.tree.map(lambda total, leaf: total + repeats * leaf, totals, entry)

    zeros = jax.tree.map(jnp.zeros_like, _entry_shapes(step, start))
    return _retreat(step, start, num_steps, settled, keep, zeros, length)


def run_backward(
    step: Step[Entry], start: Any, num_steps: int, settled: Array | None
) -> tuple[Any, Entry]:
    """The last carry of a reverse scan, and its entry at every step."""
    if settled is None:
        return jax.lax.scan(step, start, steps(num_steps), reverse=True)

    def keep(
        kept: tuple[Entry, Array], entry: Entry, t: Array, repeats: Array
    ) -> tuple[Entry, Array]:
        return _store(kept[0], entry, t), jnp.where(repeats > 1, t, kept[1])

    empty = (_empty_stacks(step, start, num_steps), jnp.int32(-1))
    last, (stacks, jumped_from) = _retreat(step, start, num_steps, settled, keep, empty)
    times = steps(num_steps)
    source = jnp.where(times >= settled, jnp.maximum(times, jumped_from), times)
    return last, jax.tree.map(lambda stack: stack[source], stacks)


def _empty_stacks(step: Step[Entry], start: Any, num_steps: int) -> Entry:
    empty = lambda leaf: jax.lax.empty((num_steps, *leaf.shape), leaf.dtype)  # noqa: E731
    return jax.tree.map(empty, _entry_shapes(step, start))


def _store(stacks: Entry, entry: Entry, t: Array) -> Entry:
    return jax.tree.map(
        partial(jax.lax.dynamic_update_index_in_dim, index=t, axis=0), stacks, entry
    )


def _entry_shapes(step: Step[Entry], start: Any) -> Entry:
    return jax.eval_shape(step, start, jnp.int32(0))[1]


def in_turn(function: Callable[..., Entry], *stacks: Any) -> Entry:
    """Map over sequences that share no covariances.

    A CPU is four times faster taking them one by one than under `vmap`, because each loop over time
    then compiles to one kernel. Under a mesh, each device takes its own sequences.
    """
    if jax.default_backend() != "cpu":
        return jax.vmap(function)(*stacks)
    count, devices = len(jax.tree.leaves(stacks)[0]), jax.sharding.get_abstract_mesh().size
    if count == 1:
        return jax.tree.map(lambda x: x[None], function(*jax.tree.map(lambda x: x[0], stacks)))
    one_by_one = partial(jax.lax.map, lambda arguments: function(*arguments))
    if devices <= 1 or count % devices:
        return one_by_one(stacks)
    shards = jax.tree.map(lambda x: x.reshape(devices, -1, *x.shape[1:]), stacks)
    return jax.tree.map(lambda x: x.reshape(count, *x.shape[2:]), jax.vmap(one_by_one)(shards))
