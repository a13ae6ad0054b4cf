"""Importance sampling from an approximate marginal to the exact posterior."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import count
from math import prod
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ssm_ppl.analysis.draws import BATCH, Draws
from ssm_ppl.handlers.shocks import asked_to_marginalize
from ssm_ppl.infer.starts.checks import BadStart
from ssm_ppl.infer.tilt import Tilt
from ssm_ppl.methods.importance import judged, resampled
from ssm_ppl.methods.outcome import Correction, Outcome, Proposal
from ssm_ppl.methods.thinning import sweep_work
from ssm_ppl.program.model_trace import Values, scale_of, unconstrain
from ssm_ppl.program.program import Program
from ssm_ppl.solvers.base import Correctable

# Above this Pareto k, more particles are tried.
SAFE_K = 0.5
# Where the log weights follow the sites with more than this variance, the run is made again with
# that trend added to its density. That is for up to so many runs, and so many numbers in the sites.
TOLERATED_TREND, MOST_RUNS, MOST_TILTED = 0.1, 3, 30
# Variances of a log weight at one draw. Above the first, particles are added until it is near the
# second; above the third, the weights cannot serve.
TOLERATED_NOISE, AIMED_NOISE, HOPELESS_NOISE = 0.5, 0.3, 2.5
# A larger path would take hours to sample, so that is left for the user to ask for.
MOST_SAMPLED = 20_000
STRETCH = 1000  # in the units of `sweep_work`: some hundreds of steps
# The budget is for the work of all the weights, and is some ten minutes.
MOST_PARTICLES, BUDGET = 640, 2e10
# Fewer draws than this show too little of the weights' tail, or of divergences, to act on.
FEWEST_JUDGED = 400
TOO_POOR = "The Laplace approximation is too poor to be corrected."


class SampleInstead(ValueError):
    """Laplace's method cannot serve. `fit` then samples these paths."""

    def __init__(self, paths: list[str], cause: str) -> None:
        super().__init__(f"{cause} {_sampling_remedy(paths)}")
        self.paths = paths


def _sampling_remedy(paths: list[str]) -> str:
    names = " and ".join(f'"{name}"' for name in paths)
    return f'Sample {names}, with infer={{"marginalize": False}} on the path\'s site.'


def correctable_paths(program: Program) -> dict[str, Correctable]:
    found = {name: solver.correctable for name, solver in program.solver_classes().items()}
    return {name: x for name, x in found.items() if x and program.trace.paths[name].leads}


class _Weighed(NamedTuple):
    log_weight: Any
    position: Any  # the unconstrained sites
    near: Values


def _weigh(
    paths: tuple[str, ...],
    names: tuple[str, ...],
    num_particles: int,
    program: Program,
    batch: Values,
    keys: Array,
    near: Values,
) -> _Weighed:
    def one(draw: tuple[Values, Array]) -> _Weighed:
        trace, total = program.run(draw[0]).starting_near(near), jnp.zeros(())
        found: Values = {}
        for index, name in enumerate(paths):
            solver = program.solver(trace.paths[name])
            gap = solver.log_weight(jax.random.fold_in(draw[1], index), num_particles)
            total += (scale_of(trace.hidden[name]) * gap).sum()
            found |= {name: solver.near()} if name in near else {}
        position = [x.ravel() for x in unconstrain(trace, names).values()]
        return _Weighed(total, jnp.concatenate([jnp.zeros(0), *position]), found)

    found = jax.lax.map(one, (batch, keys))
    return found._replace(near={name: x[0] for name, x in found.near.items()})


class Corrector:
    """For one run of NUTS. `names` are the sites that a tilt may depend on."""

    def __init__(
        self, program: Program, names: tuple[str, ...], num_particles: int | None, seed: int
    ) -> None:
        self.program, self.seed, self.paths = program, seed, correctable_paths(program)
        self._is_mending = all(x.adapts for x in self.paths.values())
        self._adds_particles = self._is_mending and num_particles is None
        self.num_particles = num_particles or max(x.num_particles for x in self.paths.values())
        size = sum(np.size(program.trace.values()[name]) for name in names)
        self._names = names if self._is_mending and size <= MOST_TILTED else ()
        paths = {name: program.trace.paths[name] for name in self.paths}
        near = {name: program.solver_class(x).first_near(x) for name, x in paths.items()}
        self.near = {name: x for name, x in near.items() if x is not None}
        self._compiled: dict[int, Callable] = {}

    def _weighed(self, draws: Draws, indices: np.ndarray, stream: int) -> _Weighed:
        values, key = draws.flat(), jax.random.fold_in(jax.random.key(self.seed), stream)
        near, shape = jax.device_put(self.near), (-(-len(indices) // BATCH), BATCH)
        keys, results = jax.random.split(key, shape), []
        for own, chosen in zip(keys, np.resize(indices, shape), strict=True):
            arguments = {name: x[chosen] for name, x in values.items()}, own, near
            if self.num_particles not in self._compiled:
                options = tuple(self.paths), self._names, self.num_particles
                self._compiled[self.num_particles] = self.program.compile(
                    partial(_weigh, *options), *arguments, name=(_weigh, options)
                )
            found = self._compiled[self.num_particles](*arguments)
            results.append(jax.device_get(found[:2]))
        weights, positions = (np.concatenate(x)[: len(indices)] for x in zip(*results, strict=True))
        return _Weighed(weights, positions, jax.device_get(found.near))

    def log_weights(self, draws: Draws) -> np.ndarray:
        return self._weighed(draws, np.arange(len(draws)), 0).log_weight

    def prepare(self, center: Values, num_draws: int) -> list[str]:
        """At values in the bulk, find where the searches begin, and how many particles will do.

        If none will, it gives up, and returns the paths to sample.
        """
        if not (self._adds_particles or self.near):
            return []
        point = Draws({name: np.asarray(x)[None, None] for name, x in center.items()}, (1, 1))
        while True:
            found = self._weighed(point, np.zeros(BATCH, int), self.num_particles)
            self.near = found.near
            noise = np.var(found.log_weight) if np.isfinite(found.log_weight).all() else np.inf
            if not np.isfinite(found.log_weight).any():
                break  # the search failed, whatever the particles
            if noise <= TOLERATED_NOISE or not self._add_particles(noise / AIMED_NOISE, num_draws):
                break
        # States are corrected step by step, so for them alone the noise counts by the stretch.
        stretches = 1 if num_draws > 1 else max(1, sweep_work(self.program) / STRETCH)
        return self.give_up(TOO_POOR, center) if noise > HOPELESS_NOISE * stretches else []

    def checked_fixed(self, compute: Callable[[], Outcome]) -> Outcome:
        """With no parameters to draw, only the states need particles, and they have few."""
        self._adds_particles, values = False, self.program.trace.values()
        try:
            outcome = compute()
        except BadStart as error:
            self.give_up(str(error), values)
            raise
        if paths := self.prepare(values, 1):
            problem = f"{TOO_POOR} {_sampling_remedy(paths)}"
            return replace(outcome, problems=(*outcome.problems, problem))
        return outcome

    def _add_particles(self, factor: float, num_draws: int) -> bool:
        """By a power of two, so that other data seldom needs code of its own; if there is room."""
        most = min(MOST_PARTICLES, BUDGET / (num_draws * sweep_work(self.program)))
        doublings = min(np.ceil(np.log2(factor)), np.floor(np.log2(most / self.num_particles)))
        if can_add := self._adds_particles and doublings > 0:
            self.num_particles *= 2 ** int(doublings)
        return bool(can_add)

    def corrected(self, run: Callable[[Tilt | None], Outcome], can_tilt: bool) -> Outcome:
        """`run(tilt)` samples the approximation, with the tilt added to its log density."""
        tilt, runs_left = None, MOST_RUNS if can_tilt and self._names else 1
        outcome = run(tilt)
        is_long = len(outcome.draws) >= FEWEST_JUDGED
        for attempt in count():
            found = self._weighed(outcome.draws, np.arange(len(outcome.draws)), attempt)
            terms = tilt(found.position, np) if tilt else np.zeros(len(outcome.draws))
            record = judged(found.log_weight - terms, outcome.draws)
            if runs_left > 1 and (better := _better_tilt(found, tilt)):
                tilt, runs_left = better, runs_left - 1
                outcome = run(tilt)
            elif (
                not is_long
                or (record.applied and record.pareto_k < SAFE_K)
                or not self._add_particles(4, len(outcome.draws))
            ):
                break
        if record.applied:
            proposal = Proposal(outcome.statistics, terms.reshape(outcome.draws.shape))
            return replace(resampled(outcome, record, self.seed), proposal=proposal)
        return self._left(outcome, record)

    def on_divergences(self, draws: Draws) -> None:
        """Where the most probable path jumps, as under heavy tails, no step is short enough."""
        if len(draws) >= FEWEST_JUDGED:
            self.give_up("NUTS diverges on the Laplace marginal.", draws.at(0))

    def _left(self, outcome: Outcome, record: Correction) -> Outcome:
        approximation, method, *_ = max(self.paths.values(), key=lambda x: x.num_particles)
        cause = (
            f"The importance weights that correct {approximation} are not reliable (Pareto k "
            f"{record.pareto_k:.2f}, effective size {record.effective_size:.0f} of "
            f"{len(outcome.draws)})"
        )
        remedy = f'Raise num_particles or num_samples, or use method="{method}".'
        if self._is_mending and len(outcome.draws) >= FEWEST_JUDGED:
            paths = self.give_up(f"{cause}.", outcome.draws.at(0))
            remedy = f"{_sampling_remedy(paths)} Raising num_particles or num_samples may also do."
        problem = f"{cause}, so the draws are left uncorrected. {remedy}"
        return replace(outcome, correction=record, problems=(*outcome.problems, problem))

    def give_up(self, cause: str, values: Values) -> list[str]:
        """Raises if `fit` may sample in place of the approximation; else returns what it would."""
        program = self.program
        if not self.near:  # a fit of emissions keeps its filtered states, and serves other data
            return list(self.paths)

        def non_gaussian(program: Program, values: Values) -> Values:
            solvers = program.solvers(program.run(values))
            return {name: solvers[name].non_gaussian_members() for name in self.paths}

        chosen, marks = [], jax.device_get(program.compile(non_gaussian, values)(values))
        for name, own in marks.items():
            members = [x.name for x in program.trace.paths[name].members]
            marked = [] if own is None else [x for x, y in zip(members, own, strict=True) if y]
            chosen += marked or members[1:] or members
        is_free = not any(asked_to_marginalize(program.trace.hidden[name]) for name in chosen)
        is_own = program.solver.name is None and self.near.keys() == self.paths.keys()
        size = sum(prod(program.trace.paths[name].dynamics.shape()) for name in chosen)
        if is_free and is_own and size <= MOST_SAMPLED:
            raise SampleInstead(chosen, cause)
        return chosen


def _better_tilt(found: _Weighed, tilt: Tilt | None) -> Tilt | None:
    """None if the weights have no trend that is worth another run."""
    if (is_finite := np.isfinite(found.log_weight)).mean() < 0.9:
        return None
    positions, errors = found.position[is_finite], found.log_weight[is_finite]
    better = Tilt.fitted(positions, errors)
    before, after = (np.var(errors - (x(positions, np) if x else 0)) for x in (tilt, better))
    # By chance alone, each feature explains one draw's share of the noise.
    chance = 2 * after * len(better.weights) / len(errors)
    return better if before - after > TOLERATED_TREND + chance else None
