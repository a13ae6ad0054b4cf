"""Backtracking and damped Newton, for the optimisers that run inside compiled code."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

MAX_HALVINGS, MAX_NEWTON_STEPS = 60, 200


class _Search(NamedTuple):
    tried: Array  # how many sizes; at -1, the height is still to be measured
    height: Array
    size: Array
    reached: Array
    accepted: Array


def backtrack(
    merit: Callable[[Array], Array], height: Array | None, trusted: Array | bool = False
) -> tuple[Array, Array]:
    """For each entry of the merit, the first of the sizes 1, ½, ¼, ... that does not go down.

    Returns the sizes, zero where none was found, and the merit there. Trusted entries take size 1,
    and if all are, the merit is never evaluated. A `height` of None is measured at size 0.
    """

    def attempt(search: _Search) -> _Search:
        measuring = search.tried < 0
        size = jnp.where(search.accepted | (search.tried < 1), search.size, search.size / 2)
        reached = merit(jnp.where(measuring, 0, size))
        climbed = ~measuring & (reached >= search.height) & jnp.isfinite(reached)
        height = jnp.where(measuring, reached, search.height)
        return _Search(search.tried + 1, height, size, reached, search.accepted | climbed)

    known = jnp.zeros(jnp.shape(trusted)) if height is None else height
    count, accepted = jnp.int32(-(height is None)), jnp.broadcast_to(trusted, known.shape)
    found = jax.lax.while_loop(
        lambda search: ~search.accepted.all() & (search.tried < MAX_HALVINGS),
        attempt,
        _Search(count, known, jnp.ones_like(known), known, accepted),
    )
    return (
        jnp.where(found.accepted, found.size, 0),
        jnp.where(found.accepted, found.reached, found.height),
    )


class NewtonStep(NamedTuple):
    """What a quadratic expansion proposes. The flags have one entry for each problem."""

    move: Any  # shaped like the point
    decrement: Array  # twice the gain that it promises; infinite if expanded about another point
    has_maximum: Array | bool = True  # otherwise the step is not taken
    is_final: Array | bool = True  # a small decrement under this curvature may end the search
    climbs: Array | bool = False  # for certain, so it needs no line search
    height: Array | None = None  # the merit at the point, if the expansion gave it
    extra: Any = None  # handed back from the last expansion


class NewtonRun(NamedTuple):
    point: Any
    extra: Any
    converged: Array
    num_steps: Array
    cautious: Array  # the last step was cut short, or there was none
    stuck: Array


def damped_newton(
    merit: Callable[[Any], Array],
    expand: Callable[[NewtonRun], NewtonStep],
    start: Any,
    tolerance: float,
    shape: tuple[int, ...] = (),
    extra: Any = None,
) -> NewtonRun:
    """Maximise independent problems of this `shape`, with which each array of a point begins.

    A step is halved until it does not go down. Where the run is `cautious`, `expand` must take a
    curvature that has a maximum, and a problem that does not move even then is given up.
    """

    def newton(run: NewtonRun) -> NewtonRun:
        step = expand(run)

        def partway(size: Array) -> Any:
            return jax.tree.map(lambda x, move: x + _along(size, x) * move, run.point, step.move)

        def merit_at(size: Array) -> Array:
            return jnp.where(jnp.isnan(found := merit(partway(size))), -jnp.inf, found)

        # So near the top the merit's rounding hides the gain, and the full step is safe.
        rounding = float(jnp.finfo(step.decrement.dtype).eps)
        near = step.has_maximum & (step.decrement < max(rounding ** (1 / 3), tolerance))
        active = step.has_maximum & ~run.converged
        size, _ = backtrack(merit_at, step.height, near | step.climbs | ~active)
        moved = active & (size > 0)
        return NewtonRun(
            jax.tree.map(lambda x, y: jnp.where(_along(moved, x), x, y), partway(size), run.point),
            step.extra,
            run.converged | (near & step.is_final & (step.decrement < tolerance)),
            run.num_steps + 1,
            cautious=~moved | (size < 1),
            stuck=run.cautious & ~moved & (run.num_steps > 0),
        )

    def searching(run: NewtonRun) -> Array:
        return jnp.any(~run.converged & ~run.stuck) & (run.num_steps < MAX_NEWTON_STEPS)

    no = jnp.zeros(shape, bool)
    return jax.lax.while_loop(searching, newton, NewtonRun(start, extra, no, jnp.int32(0), ~no, no))


def _along(by_problem: Array, like: Array) -> Array:
    return jnp.expand_dims(by_problem, range(by_problem.ndim, like.ndim))
