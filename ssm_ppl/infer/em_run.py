"""The iterations of EM or variational EM on one bound model."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ssm_ppl.compat.jax import is_concrete, is_float32
from ssm_ppl.handlers.dependence import shape_of
from ssm_ppl.infer.em_step import EMState, Inspection, iterate, iterate_or_inspect
from ssm_ppl.infer.extrapolation import Extrapolation
from ssm_ppl.infer.mstep import variational
from ssm_ppl.infer.mstep.estimate import Estimate, Extraction
from ssm_ppl.infer.mstep.recipe import Recipe, prepare
from ssm_ppl.infer.mstep.sparsity import IndicatorSchedule
from ssm_ppl.infer.progress import progress_bar
from ssm_ppl.program.model_trace import Values
from ssm_ppl.program.program import Program
from ssm_ppl.solvers.rounding import warn_of_rounding
from ssm_ppl.validation import require_count, require_positive

BURN_IN, INDICATOR_DRAWS = 100, 100
# A fall of the objective beyond this, per observed cell, is no rounding error.
LARGEST_FALL = 1e-7
# Unless the data lies far from zero. Then the whole objective may fall by so many times the data's
# rounding, since its noise may be far less than its changes; but never by more than the second.
ROUNDING_MARGIN, LARGEST_ROUNDING = 100, 1.0
# An objective that may fall has converged when its best value has stood for this many steps.
PATIENCE = 10
INTERRUPTED = "was interrupted"
# Before the first leap, since the first steps are far from a straight line.
PLAIN_STEPS = 4


class EMResult(NamedTuple):
    params: Values
    state: EMState
    objective: np.ndarray  # after each iteration; higher is better
    converged: bool
    message: str  # why the run stopped early, if it did so without converging


@dataclass(frozen=True)
class EMOptions:
    tol: float
    rotate: bool | None
    burn_in: int | None
    num_indicator_draws: int | None

    def __post_init__(self) -> None:
        require_positive("tol", self.tol, allow_zero=True)
        require_count("burn_in", self.schedule.burn_in, least=0)
        require_count("num_indicator_draws", self.schedule.num_draws)

    @property
    def schedule(self) -> IndicatorSchedule:
        return IndicatorSchedule(
            BURN_IN if self.burn_in is None else self.burn_in,
            INDICATOR_DRAWS if self.num_indicator_draws is None else self.num_indicator_draws,
        )


class EMRun:
    """With `inspects`, its compiled code serves `inspect` too."""

    def __init__(
        self, program: Program, how: Extraction, options: EMOptions, inspects: bool = False
    ) -> None:
        self.program, self.tol, self.inspects = program, options.tol, inspects
        self._steps: dict[Any, Callable] = {}
        self.recipe = prepare(program, how, options.rotate, options.schedule)
        sets_schedule = options.burn_in is not None or options.num_indicator_draws is not None
        if sets_schedule and not self.recipe.plan.indicators:
            raise ValueError(
                "burn_in and num_indicator_draws apply only to a model with spike-and-slab priors."
            )

    def start(self, key: Array, values: Values | None = None) -> EMState:
        return self.step(self._state_at(values or self.program.trace.values(), key))[0]

    def _state_at(self, values: Values, key: Array) -> EMState:
        """One whose E-step takes these values as known, and has no earlier one to start from."""
        inclusion = {x.site: np.zeros(values[x.site].shape) for x in self.recipe.plan.indicators}
        estimate = Estimate(values, self._point_factors, inclusion)
        if any(solver.filters_to_start for solver in self.program.solver_classes().values()):
            if _first_warm_starts not in self._steps:
                self._steps[_first_warm_starts] = self.program.compile(
                    _first_warm_starts, values, name=_first_warm_starts
                )
            modes = self._steps[_first_warm_starts](values)
        else:
            modes = _first_warm_starts(self.program)
        return EMState(estimate, estimate, modes, np.zeros((), int), key)

    @cached_property
    def _point_factors(self) -> dict[str, Any]:
        is_variational, plan = self.recipe.is_variational, self.recipe.plan
        return variational.point_factors(plan, self.program.trace) if is_variational else {}

    def step(self, state: EMState, program: Program | None = None) -> tuple[EMState, Array]:
        """One iteration, on the run's own data or on that of `program.with_arguments`."""
        program = program or self.program
        if self.inspects:
            return self._call(iterate_or_inspect, program, state, np.False_)[:2]
        return self._call(iterate, program, state)

    def inspect(self, key: Array, points: Iterable[Values]) -> list[Inspection]:
        """At each of the points. The key draws nothing, and only completes a state."""
        found, state = [], None
        for values in points:
            if state is None or state.modes:
                state = self._state_at(values, key)
            state = state._replace(following=state.following.with_values(values))
            found.append(self._call(iterate_or_inspect, self.program, state, np.True_)[2])
        return jax.device_get(found)

    def _call(self, function: Callable, program: Program, *args: Any) -> Any:
        is_own = program is self.program
        shapes = None if is_own else tuple(map(shape_of, jax.tree.leaves(program.inputs)))
        if (function, shapes) not in self._steps:
            self._steps[function, shapes] = program.compile(
                partial(function, self.recipe), *args, name=(function, self.recipe)
            )
        compiled = self._steps[function, shapes]
        return compiled(*args) if is_own else compiled(*args, inputs=program.inputs)

    def params(self, state: EMState) -> Values:
        if is_float32():
            warn_of_rounding(self.program.run(state.estimate.values).paths.values())
        if self.recipe.is_variational:
            return variational.posterior_means(self.recipe.plan, state.estimate)
        return dict(state.estimate.values)

    def draw(self, key: Array, state: EMState, count: int) -> Values:
        given, options = (state.estimate, key), (self.recipe, count)
        return self.program.compile(partial(_draw, *options), *given, name=(_draw, options))(*given)

    def _iterates(self, state: EMState, plain: float) -> Iterator[tuple[EMState, float, bool]]:
        """Each state, its objective, and whether it is a leap, of which the first `plain` are none.

        A leap is followed by an EM step, and is taken only if that ends higher than it began.
        """
        extrapolation, earlier = Extrapolation(self.program.trace), state
        for count in itertools.count(1):
            earlier, (state, objective) = state, self.step(state)
            yield state, float(objective), False
            if count < plain:
                continue
            iterates = earlier.estimate, state.estimate, state.following
            if (values := extrapolation.leap(*(x.values for x in iterates))) is None:
                continue
            leapt = state._replace(following=state.following.with_values(values))
            leapt, reached = self.step(leapt)
            if np.isfinite(reached):
                leapt, reached = self.step(leapt)
            extrapolation.learn(succeeded := bool(objective <= reached < np.inf))
            if succeeded:
                state = leapt
                yield state, float(reached), True
            else:
                plain = count + 2

    @cached_property
    def _rounding(self) -> float:
        """The largest fall of the objective that the last digits of the data explain."""
        data = [x.value for path in self.program.trace.paths.values() for x in path.observed]
        return min(ROUNDING_MARGIN * float(_data_rounding(data)), LARGEST_ROUNDING)

    def climb(self, state: EMState, num_steps: int, show: bool, leaps: bool = False) -> EMResult:
        require_count("The number of iterations", num_steps)
        name, may_fall = self.recipe.how.value, bool(state.modes)
        settled_from = self.recipe.schedule.end + 1 if self.recipe.plan.indicators else 0
        data = (x.value for path in self.program.trace.paths.values() for x in path.observed)
        num_cells = max(sum(map(_num_seen, data)), 1)
        history: list[float] = []
        best, best_at, converged, message = state, 0, False, ""
        iterates = self._iterates(state, settled_from + PLAIN_STEPS if leaps else np.inf)
        with progress_bar(num_steps, name, show) as bar:
            try:
                while len(history) < num_steps and not converged:
                    state, value, is_leap = next(iterates)
                    comparable = len(history) > settled_from
                    gain = (value - history[best_at]) / num_cells if comparable else np.inf
                    has_failed = gain < -LARGEST_FALL and not state.modes
                    if has_failed and -gain * num_cells <= self._rounding:
                        has_failed, may_fall = False, True
                    if has_failed or not np.isfinite(value):
                        message = _failure(name, len(history) + 1, value)
                        if not history:
                            raise FloatingPointError(message)
                        break
                    history.append(value)
                    if gain >= 0 or not may_fall:
                        best, best_at = state, len(history) - 1
                    hopeful = gain < 0 and may_fall and len(history) - best_at <= PATIENCE
                    converged = self.tol > 0 and gain < self.tol and not (hopeful or is_leap)
                    bar.set_postfix_str(f"objective {value:.6g}", refresh=False)
                    bar.update()
            except KeyboardInterrupt:
                message = (
                    f"{name} {INTERRUPTED} after {len(history)} iterations, and kept the last."
                )
        return EMResult(self.params(best), best, np.array(history), converged, message)


def _num_seen(cells: Array) -> int:
    xp = np if is_concrete(cells) else jnp
    return int(xp.sum(~xp.isnan(cells)))


@jax.jit
def _data_rounding(data: list[Array]) -> Array:
    """Each cell's rounding in float64, against its channel's changes, summed as random errors."""
    total = jnp.zeros(())
    for cells in (jnp.asarray(x, float) for x in data):
        leading = tuple(range(cells.ndim - 1))
        spread = jnp.fmin(jnp.nanstd(jnp.diff(cells, axis=-2), leading), jnp.nanstd(cells, leading))
        total += jnp.nansum(jnp.where(spread > 0, cells / spread, 0) ** 2)
    return np.finfo(float).eps * jnp.sqrt(total)


def _failure(engine: str, iteration: int, value: float) -> str:
    fault = "lost its precision and fell" if np.isfinite(value) else f"became {value}"
    return (
        f"{engine} stopped at iteration {iteration}, where the objective {fault}. The usual cause "
        "is a noise variance that runs to zero, as for a constant or repeated channel: give it a "
        "prior, or drop the channel. If the data lies far from zero for its spread, subtract a "
        "constant."
    ) + (" If float32 is at fault, call numpyro.enable_x64()." if is_float32() else "")


def _draw(recipe: Recipe, count: int, program: Program, estimate: Estimate, key: Array) -> Values:
    program, values, uncenter = recipe.centered(program, estimate.values)
    given = recipe.plan, program.run(values), estimate.with_values(values)
    keys = jax.random.split(key, count)
    return jax.vmap(lambda key: uncenter(variational.draw(key, *given)))(keys)


def _first_warm_starts(program: Program, values: Values | None = None) -> Values:
    paths = (program.trace if values is None else program.run(values)).paths
    found = {k: solver.first_warm_start(paths[k]) for k, solver in program.solver_classes().items()}
    return {name: x for name, x in found.items() if x is not None}
