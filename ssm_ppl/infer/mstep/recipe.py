"""What an engine settles before it runs: the steps of its M-step, for one model."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

from jax import Array

from ssm_ppl.infer.mstep import lagged_errors
from ssm_ppl.infer.mstep.estimate import Estimate, Extraction
from ssm_ppl.infer.mstep.plan import Plan
from ssm_ppl.infer.mstep.planning import make_plan
from ssm_ppl.infer.mstep.regression import Regression
from ssm_ppl.infer.mstep.requirements import require_linear_paths, require_plan
from ssm_ppl.infer.mstep.rotation import Rotation, obstacle
from ssm_ppl.infer.mstep.rotation_search import choose_change
from ssm_ppl.infer.mstep.sparsity import IndicatorSchedule
from ssm_ppl.infer.mstep.statistics import Statistics, collect
from ssm_ppl.infer.mstep.sweep import AllStatistics, Sweep
from ssm_ppl.infer.randomness import Randomness
from ssm_ppl.program.companion import companion_of
from ssm_ppl.program.model_trace import ModelTrace, Values, require_inside
from ssm_ppl.program.origins import (
    CenteredProgram,
    Origin,
    at_centers,
    at_zero,
    centers_of,
    conjugate_origins,
    fixed_offsets,
)
from ssm_ppl.program.program import Program
from ssm_ppl.solvers.expectation import States
from ssm_ppl.solvers.lagged.smoother import Errors
from ssm_ppl.solvers.switching.paths import is_singular
from ssm_ppl.validation import warn


class Recipe(NamedTuple):
    plan: Plan
    how: Extraction
    rotated: tuple[str, ...]  # paths
    schedule: IndicatorSchedule
    origins: tuple[Origin, ...]
    detached: tuple[str, ...]
    singular: tuple[str, ...]  # the paths with regimes that their states would all but fix

    @property
    def is_variational(self) -> bool:
        return self.how is Extraction.MOMENTS

    def centered(
        self, program: Program, values: Values
    ) -> tuple[Program, Values, Callable[[Values], Values]]:
        """The program and the values that the plan is for, and the way back for values."""
        if not (self.origins or self.detached):
            return program, values, lambda values: values
        centers = centers_of(self.origins, program.run(values))
        return (
            CenteredProgram.of(program, self.origins, self.detached),
            at_centers(self.origins, centers, values),
            partial(at_zero, self.origins, centers),
        )

    def statistics(
        self,
        trace: ModelTrace,
        estimate: Estimate,
        states: Mapping[str, States],
        errors: Mapping[str, Errors],
        random: Randomness | None = None,
    ) -> AllStatistics:
        """`errors` are those of the lagged emissions, by site."""

        def of(regression: Regression) -> Statistics:
            own = states[regression.path]
            if regression.kind != "lagged":
                return collect(regression, trace, own, random)
            sums = lagged_errors.collect_sums(regression, trace, own.means, errors[regression.site])
            return lagged_errors.as_statistics(self.plan, trace, estimate, regression, sums)

        return {x: of(x) for x in self.plan.regressions if x.kind != "glm"}

    def closed_forms(
        self,
        sweep: Sweep,
        estimate: Estimate,
        statistics: AllStatistics,
        states: Mapping[str, States],
    ) -> tuple[Estimate, AllStatistics, dict[str, States]]:
        """The statistics and states come back too, since a rotation changes their basis."""
        estimate, statistics = sweep.autoregressions(estimate, statistics)
        for path in self.rotated:
            rotation = Rotation(sweep, estimate, statistics, path)
            change = choose_change(rotation)
            estimate, statistics = rotation.apply(change)
            whole = rotation.on_state(change)
            states = {**states, path: states[path].moved(whole[:-1, :-1], whole[:-1, -1])}
        return sweep.regressions(estimate, statistics, states), statistics, dict(states)

    def sweep(self, program: Program, step: Array, key: Array) -> Sweep:
        return Sweep(program, self.plan, self.how, self.schedule, step, Randomness(key))


def prepare(
    program: Program, how: Extraction, rotate: bool | None, schedule: IndicatorSchedule
) -> Recipe:
    trace = program.trace
    require_linear_paths(program, trace, how)
    origins = conjugate_origins(program)
    detached = fixed_offsets(program) if how is Extraction.MOMENTS else ()
    for name in detached:
        warn(
            f'VBEM leaves out what the prior of the fixed offset "{name}" says of its input '
            f'weights. To fix it with no prior, use priors={{"{name}": value}}.'
        )
    uses = CenteredProgram.of(program, origins, detached).uses
    companions = {name: companion_of(program, name) for name in trace.paths}
    plan = make_plan(trace, uses, companions, update_params=how is not Extraction.DRAW)
    require_plan(plan, trace, uses, how)
    require_inside(trace, plan.numerical)
    obstacles = {path: obstacle(plan, trace, uses, path) for path in trace.paths}
    for path, reason in obstacles.items():
        if rotate and reason:
            raise ValueError(
                f'{how.value} cannot rotate the state of "{path}": {reason}. Leave rotate unset.'
            )
    # A state noise with no prior already takes up any rotation, so by default there is none.
    unpriced = {
        x.path
        for site in plan.noises
        if site.flat
        for x in site.regressions
        if x.kind == "transition"
    }
    wanted = [path for path in trace.paths if rotate or (rotate is None and path not in unpriced)]
    rotated = tuple(path for path in wanted if not obstacles[path])
    singular = tuple(name for name, x in trace.paths.items() if x.regimes and is_singular(x))
    return Recipe(plan, how, rotated, schedule, origins, detached, singular)
