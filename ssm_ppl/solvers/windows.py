"""Paths with any likelihood, as one linear chain times a density of each step's state.

Paths that share a site are stacked, and the state holds as many neighbouring steps as a term reads.
Nonlinear dynamics become a wide random walk, times their own density over that walk's. Arrays have
one leading axis of sequences.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import accumulate, pairwise
from math import prod
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ssm_ppl.distributions.arguments import Index
from ssm_ppl.distributions.batching import flatten, over_batch, unflatten
from ssm_ppl.distributions.emissions import StepDensity
from ssm_ppl.distributions.gaussian import noise_log_prob
from ssm_ppl.filtering.chain import Chain, at_step
from ssm_ppl.filtering.laplace.windows import stack_chains, with_memory
from ssm_ppl.filtering.recursion import steps
from ssm_ppl.solvers.path import Path
from ssm_ppl.solvers.stacking import joint_step_density
from ssm_ppl.tracing.reach import Reach
from ssm_ppl.tracing.step_terms import StepTerms, Window, is_local

# The walk's variance over that of the true noise. It costs as many digits as it has.
WIDER = 1e3


def _columns(path: Path) -> dict[str, slice]:
    edges = accumulate((x.dynamics.event_shape[1] for x in path.members), initial=0)
    return {x.name: slice(*y) for x, y in zip(path.members, pairwise(edges), strict=True)}


def _likelihoods(path: Path) -> list[Any]:
    return [x.emission for x in path.members[0].observed if x.emission.reads_paths]


def _reach(path: Path, names: list[str]) -> Reach:
    columns = _columns(replace(path, group=tuple(x for x in path.members if x.name in names)))

    def terms(states: Array) -> list[Array]:
        paths = {name: states[..., own] for name, own in columns.items()}
        return [x.given_paths(paths, x.owner).log_terms() for x in _likelihoods(path)]

    shape = (*path.batch_shape, path.num_steps, max(x.stop for x in columns.values()))
    return Reach(terms, jax.ShapeDtypeStruct(shape, jnp.result_type(float)))


def _step_terms(path: Path, reach: Reach) -> StepTerms:
    pairs = zip(_likelihoods(path), reach.results, strict=True)
    return StepTerms(reach, [x.rows_of_terms(y.size) for x, y in pairs])


def far_reaching(path: Path) -> list[str]:
    """The paths of its group that must be given, for every term to read only neighbouring steps."""
    names = [x.name for x in path.members]
    if not _likelihoods(path) or is_local(_reach(path, names)):
        return []
    return [name for name in names if not is_local(_reach(path, [name]))] or names[1:]


class Windows:
    """If sequences end at `lengths`, the steps after those have no terms."""

    def __init__(self, path: Path, lengths: Array | None = None) -> None:
        self.batch, self.num_rows, self.columns = path.batch_shape, path.num_steps, _columns(path)
        self.size = max(x.stop for x in self.columns.values())
        self.members = [x.unwarped()[0] for x in path.members]
        self._nonlinear = [x for x in self.members if not x.dynamics.is_linear]
        self._emitting = [
            replace(x, observed=own)
            for x in self.members
            if (own := tuple(y for y in x.observed if y.name and not y.emission.reads_paths))
        ]
        self._terms = _step_terms(path, _reach(path, list(self.columns)))
        lead, length = self._terms.window
        self.window = Window(lead, max(length, 1 + bool(self._nonlinear)))
        self.num_steps, self.remainder = self.num_rows + lead, self._terms.remainder
        self.ends = None if lengths is None else jnp.ravel(lengths) + lead
        self.chain: Chain = flatten(over_batch(self._chain, self.batch), self.batch)

    @property
    def is_linear(self) -> bool:
        return not self._nonlinear

    def _chain(self, index: Index) -> Chain:
        own = (x.dynamics.sequence(index) for x in self.members)
        chains = [x.chain() if x.is_linear else _walk(x) for x in own]
        return with_memory(stack_chains(chains), self.window.length, self.window.lead)

    def paths(self, states: Array) -> dict[str, Array]:
        """By name, from stacked states."""
        return {name: unflatten(states, self.batch)[..., x] for name, x in self.columns.items()}

    def paths_of_draws(self, windows: Array) -> dict[str, Array]:
        """By name and (..., time, draw, state), from windows by (sequence, step, draw, state)."""
        return self.paths(self.window.states(windows.swapaxes(1, 2)).swapaxes(1, 2))

    def data_terms(self, windows: Array) -> Array:
        """The log density of each step's data."""
        total = self.window.by_row(self._terms.by_row, windows)
        paths = self.paths(self.window.states(windows))
        for path in self._emitting:
            for _, emission, value in path.observed:
                terms = emission.with_states(paths[path.name]).step_log_prob(value)
                total += terms.reshape(total.shape)
        return jnp.pad(total, ((0, 0), (self.window.lead, 0)))

    def log_steps(self, windows: Array) -> Array:
        def moves(index: Index) -> Array:
            later = unflatten(windows, self.batch)[index][1 : self.num_rows]
            found = jax.vmap(self._move(index))(later, steps(self.num_rows)[1:])
            return jnp.pad(found, (1, self.window.lead))

        total = self.data_terms(windows)
        total += flatten(over_batch(moves, self.batch), self.batch) if self._nonlinear else 0
        if self.ends is None:
            return total
        return jnp.where(steps(self.num_steps) < self.ends[:, None], total, 0)

    def _move(self, index: Index) -> Callable[[Array, Array], Array]:
        """The log density of a nonlinear step, over that of the walk."""

        def one(path: Path, window: Array, t: Array) -> Array:
            own, dynamics = self.columns[path.name], path.dynamics.sequence(index)
            state, last = window[own], window[self.size :][own]
            is_diagonal = dynamics.noise_name == "noise_var"
            noise = at_step(dynamics.array(dynamics.noise_name), t, 2 - is_diagonal)
            walked = noise_log_prob(state - last, WIDER * jax.lax.stop_gradient(noise), is_diagonal)
            return (
                noise_log_prob(state - dynamics.step_function()(last, t), noise, is_diagonal)
                - walked
            )

        return lambda window, t: jnp.asarray(sum(one(x, window, t) for x in self._nonlinear))

    def step_densities(self) -> Callable[[Array], StepDensity]:
        """By the number of a sequence, `log_steps` at one step. Make it outside any loop."""
        term, (lead, _) = self._terms.one_row(self.window), self.window

        def of_sequence(number: Array) -> StepDensity:
            index = jnp.unravel_index(number, self.batch) if self.batch else ()
            own = [(self.columns[x.name], joint_step_density(x, index)) for x in self._emitting]

            def density(windows: Array, t: Array) -> Array:
                row, states = jnp.maximum(t - lead, 0), windows[:, lead * self.size :]
                total = jax.vmap(term, (None, None, 0))(number, row, windows)
                total += sum(emit(states[:, columns], row) for columns, emit in own)
                total = jnp.where(t >= lead, total, 0) if lead else total
                if self._nonlinear:
                    step = jnp.clip(t, 1, self.num_rows - 1)
                    # At the first step a window has no earlier state to give the function.
                    pairs = jnp.where(
                        t > 0, windows, jnp.tile(windows[:, : self.size], self.window.length)
                    )
                    moves = jax.vmap(self._move(index), (0, None))(pairs, step)
                    total += jnp.where(t == step, moves, 0)
                return total if self.ends is None else jnp.where(t < self.ends[number], total, 0)

            return density

        return of_sequence

    def pushed(self, windows: Array) -> Array:
        """Windows whose last step is the walk's, with that step taken by the true dynamics."""

        def one(index: Index) -> Array:
            found, later = unflatten(windows, self.batch)[index], slice(1, self.num_rows)
            for path in self._nonlinear:
                own, f = self.columns[path.name], path.dynamics.sequence(index).step_function()
                last = found[later, self.size :][:, own]
                shocks = (found[later, own] - last) / WIDER**0.5
                moved = jax.vmap(f)(last, steps(self.num_rows)[later]) + shocks
                found = found.at[later, own].set(moved)
            return found

        return flatten(over_batch(one, self.batch), self.batch)

    @property
    def count(self) -> int:
        return prod(self.batch)


def step_densities(path: Path) -> Callable[[Index], StepDensity]:
    """By sequence, log p(y[t] | z[t]), for a filter. Make it outside any loop."""
    if not _likelihoods(path):
        return partial(joint_step_density, path)
    own = replace(path, observed=tuple(x for x in path.observed if not x.emission.reads_paths))
    reach, size = _reach(path, [path.name]), prod(path.batch_shape) * path.num_steps
    terms = _step_terms(path, reach)
    if terms.window.length > 1:
        raise ValueError(
            f'A filter of particles cannot take "{path.name}", since a site reads neighbouring '
            'steps of it. Use method="nuts", with no handler.'
        )
    term = jax.vmap(terms.one_row(terms.window), (None, None, 0))

    def of_sequence(index: Index) -> StepDensity:
        number = jnp.ravel_multi_index(index, path.batch_shape, "clip") if index else jnp.int32(0)
        rest = joint_step_density(own, index)
        return lambda states, t: term(number, t, states) + rest(states, t) + terms.remainder / size

    return of_sequence


def _walk(dynamics: Any) -> Chain:
    mean, cov = dynamics.start()
    noise = WIDER * jax.lax.stop_gradient(dynamics.noise_matrix())
    return Chain(mean, cov, jnp.eye(len(mean), dtype=mean.dtype), jnp.zeros_like(mean), noise)
