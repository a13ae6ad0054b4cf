"""Forecasts: from each sequence's last belief, forward through the model's own dynamics."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from ssm_ppl.distributions import recurrent
from ssm_ppl.distributions.arguments import Index
from ssm_ppl.distributions.batching import over_batch, over_batch_with_keys
from ssm_ppl.solvers.beliefs import Belief, Cloud, Summary
from ssm_ppl.solvers.beliefs.base import Point
from ssm_ppl.solvers.path import Path

Tree = TypeVar("Tree")


class Outlook(NamedTuple):
    """What a forecast is asked for."""

    future: Path  # on the data with empty rows added
    site: str
    lengths: Any  # the steps that each sequence has had
    num_steps: int
    num_futures: int
    keys: Array  # for the states, and for the data

    def times(self) -> Array:
        return self.lengths[..., None] + jnp.arange(self.num_steps)

    def spread(self, tree: Tree) -> Tree:
        """An emission spans every step, so the steps to come are placed among copies of them."""
        steps = jnp.arange(self.future.num_steps) - self.lengths[..., None]
        return at_steps(tree, jnp.clip(steps, 0, self.num_steps - 1))

    def cut(self, tree: Tree) -> Tree:
        """The steps to come, of arrays that span every step."""
        return at_steps(tree, self.times())


class Forecast(NamedTuple):
    summary: Summary
    futures: Array  # joint draws of the data, along a first axis


def roll_forward(
    belief: Belief, outlook: Outlook, in_closed_form: bool, spans_future: bool = False
) -> Forecast:
    """A belief that `spans_future` has been filtered through the empty rows already."""
    path, emission = outlook.future, outlook.future.emission(outlook.site)

    def last(index: Index) -> Belief:
        return jax.tree.map(lambda x: x[index][outlook.lengths[index] - 1], belief)

    def simulate(index: Index, key: Array) -> Cloud:
        start_key, noise_key = jax.random.split(key)
        advance = _stepper(path, index)

        def step(point: Point, t: Array) -> tuple[Point, Point]:
            return (advance(jax.random.fold_in(noise_key, t), point, t),) * 2

        start = last(index).sampler()(start_key, (outlook.num_futures,))
        return Cloud.even(*jax.lax.scan(step, start, outlook.times()[index])[1])

    def advance(index: Index) -> Belief | None:
        return last(index).advance(path.dynamics.sequence(index), outlook.times()[index])

    def observe(inputs: tuple[Point, Array]) -> Array:
        return outlook.cut(outlook.spread(inputs[0]).condition(emission).sample(inputs[1]))

    cloud = over_batch_with_keys(simulate, path.batch_shape, outlook.keys[0])
    keys = jax.random.split(outlook.keys[1], outlook.num_futures)
    if not (in_closed_form and spans_future):
        exact = over_batch(advance, path.batch_shape) if in_closed_form else None
        belief = outlook.spread(exact or cloud)
    return Forecast(
        outlook.cut(belief.data(emission)), jax.lax.map(observe, (cloud.members(), keys))
    )


def continued(dynamics: Any, paths: Array, times: Array, key: Array) -> Array:
    """Paths shaped (..., time, draw, state), drawn anew at the `times`, with the draws in front."""

    def one(index: Index, key: Array) -> Array:
        advance, own, first = dynamics.sequence(index).stepper(), paths[index], times[index][0]

        def step(states: Array, t: Array) -> tuple[Array, Array]:
            return (advance(jax.random.fold_in(key, t), states, t),) * 2

        later = jax.lax.scan(step, own[first - 1], times[index])[1]
        return own.at[times[index]].set(later, mode="drop")

    return jnp.moveaxis(over_batch_with_keys(one, dynamics.batch_shape, key), -2, 0)


def _stepper(path: Path, index: Index) -> Callable[[Array, Point, Array], Point]:
    dynamics = path.dynamics.sequence(index)
    if not path.regimes:
        advance = dynamics.stepper()
        return lambda key, point, t: Point(advance(key, point.states, t))
    advance = recurrent.stepper(path.regimes.chain.sequence(index), dynamics)
    return lambda key, point, t: Point(*advance(key, point.regimes, point.states, t)[::-1])


def at_steps(tree: Tree, steps: Array) -> Tree:
    """`steps` is shaped (..., time), as each array of the tree leads."""
    batch = jnp.indices(steps.shape, sparse=True)[:-1]
    return jax.tree.map(lambda array: array[*batch, steps], tree)
