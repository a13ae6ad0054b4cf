"""The modes of a model with regimes: draws start in the highest, and are checked against it.

Chains seldom leave the mode that they start in, and R-hat is blind if they all share a poor one.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import numpy as np

from ssm_ppl.infer.flat_density import ValueAndGradient, flatten_model
from ssm_ppl.infer.map import climb
from ssm_ppl.infer.starts.hidden_markov import divided_fits
from ssm_ppl.infer.starts.restarts import Restarts
from ssm_ppl.methods.multistart import sees_all_data
from ssm_ppl.methods.outcome import Outcome
from ssm_ppl.methods.request import Request
from ssm_ppl.methods.thinning import sweep_work
from ssm_ppl.program.model_trace import Values, support_of
from ssm_ppl.program.program import Program

# Further starts. Those of a model with states cost far more to make and to climb from.
MOST_STARTS, MOST_STARTS_WITH_STATES = 11, 3
# One is afforded for so many of the run's own iterations; or, with no states, for so much work.
ITERATIONS_PER_START, BUDGET = 1000, 1e6
# A climb has found a mode if it ends within the second of these, in standard deviations. One that
# runs up a spike, where a regime's variance goes to zero, never does.
CLIMB_STEPS, AIMED_SLOPE, LARGEST_SLOPE = 150, 0.1, 1.0
# In log units, what a mode must gain to be started in, and to fail draws that missed it.
WORTH_MOVING, WORTH_WARNING = 3.0, 10.0


class Peak(NamedTuple):
    values: Values
    height: float
    log_mass: float  # by Laplace's method with a diagonal curvature, up to a constant
    is_mode: bool

    def gain_over(self, other: "Peak") -> float:
        """A narrow peak gains nothing by its height alone."""
        return min(self.height - other.height, self.log_mass - other.log_mass)


@dataclass(frozen=True)
class _Landscape:
    program: Program
    names: tuple[str, ...]
    evaluate: ValueAndGradient

    def peak_from(self, values: Values) -> Peak | None:
        """None if the model refuses those values. Sites that are not named keep their own."""
        with suppress(ValueError, FloatingPointError):
            own = self.program.trace.values() | {name: values[name] for name in self.names}
            flat = flatten_model(self.program.at(own), self.names, jacobian=True)
            if np.isfinite(self.evaluate(flat.start)[0]):
                ascent = climb(self.evaluate, flat, CLIMB_STEPS, AIMED_SLOPE)
                height, log_volume = ascent.history[-1], np.log(ascent.scale).sum()
                found = jax.device_get(flat.values(self.program, flat.fixed, ascent.point))
                return Peak(found, height, height + log_volume, ascent.slope < LARGEST_SLOPE)
        return None


@dataclass(frozen=True)
class ModeSearch:
    start: Program  # at the values that the draws should start from
    highest: Peak | None = None
    landscape: _Landscape | None = None

    def checked(self, outcome: Outcome) -> Outcome:
        """With a problem, if every chain ended in a mode far below the highest."""
        if self.highest is None or self.landscape is None:
            return outcome
        (num_chains, length), gains = outcome.draws.shape, []
        for last in range(length - 1, num_chains * length, length):
            own = self.landscape.peak_from(outcome.draws.at(last))
            if own is None or self.highest.gain_over(own) < WORTH_WARNING:
                return outcome
            if own.is_mode:
                gains.append(self.highest.height - own.height)
        if not gains:
            return outcome
        problem = (
            f"The draws lie in a poor mode: another is {min(gains):.0f} higher in log density, so "
            "they miss the bulk of the posterior. Leave out init=, if you gave it; otherwise pass "
            'init= a fit by method="map" with a large num_starts.'
        )
        return replace(outcome, problems=(*outcome.problems, problem))


def search_modes(program: Program, request: Request, num_iterations: int) -> ModeSearch:
    """For a run of so many iterations in all. A start that the user gave is kept."""
    names, count = program.trace.sites_of_type("sample"), _num_starts(program, num_iterations)
    is_smooth = not any(support_of(x).is_discrete for x in program.trace.free_sites().values())
    if (
        not (names and count and is_smooth and sees_all_data(request))
        or program.gradient_objection()
    ):
        return ModeSearch(program)
    landscape = _Landscape(program, names, flatten_model(program, names, True).compile(program))
    if (first := landscape.peak_from(program.trace.values())) is None:
        return ModeSearch(program)  # the method will say what is wrong with its start
    restarts, best = Restarts(program, request.seed, divided_fits(program, names)), first
    for index in range(1, count + 1):
        with suppress(ValueError):
            peak = landscape.peak_from(restarts.values(index, restarts.noise_factors(index)))
            if peak and peak.is_mode and peak.gain_over(best) > WORTH_MOVING:
                best = peak
    if not best.is_mode:
        return ModeSearch(program)
    return ModeSearch(program if request.init else program.at(best.values), best, landscape)


def _num_starts(program: Program, num_iterations: int) -> int:
    if not (paths := [x for x in program.trace.paths.values() if x.regimes]):
        return 0
    afforded = num_iterations // ITERATIONS_PER_START
    if any(x.has_states for x in paths):
        return min(afforded, MOST_STARTS_WITH_STATES)
    return min(max(afforded, int(BUDGET / sweep_work(program))), MOST_STARTS)
