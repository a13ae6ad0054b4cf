"""What an engine settles before it runs: whether it can take the model, and its recipe if so."""

import warnings
from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np
from jax import Array

from ssm_ppl.distributions import ContinuousDynamics
from ssm_ppl.distributions.flow import inner_emission
from ssm_ppl.distributions.gaussian import singular_argument
from ssm_ppl.infer.mstep.estimate import Estimate, Extraction
from ssm_ppl.infer.mstep.plan import Plan, has_zeros, make_plan
from ssm_ppl.infer.mstep.rotation import Rotation, obstacle
from ssm_ppl.infer.mstep.rotation_search import choose_change
from ssm_ppl.infer.mstep.sparsity import IndicatorSchedule
from ssm_ppl.infer.mstep.statistics import States, collect
from ssm_ppl.infer.mstep.sweep import AllStatistics, Sweep
from ssm_ppl.infer.randomness import Randomness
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
from ssm_ppl.program.reading import Reading, Values, require_inside, scale_of, support_of
from ssm_ppl.solvers.choice import best_solver
from ssm_ppl.solvers.kalman import Kalman
from ssm_ppl.solvers.laplace import Laplace
from ssm_ppl.validation import FitWarning


class Recipe(NamedTuple):
    plan: Plan
    how: Extraction
    rotated: tuple[str, ...]  # paths
    schedule: IndicatorSchedule
    origins: tuple[Origin, ...]
    detached: tuple[str, ...]

    @property
    def is_variational(self) -> bool:
        return self.how is Extraction.MOMENTS

    def centered(
        self, program: Program, values: Values
    ) -> tuple[Program, Values, Callable[[Values], Values]]:
        """The program and the values that the plan is for, and the way back for values."""
        if not (self.origins or self.detached):
            return program, values, lambda values: values
        centers = centers_of(self.origins, program.read(values))
        return (
            CenteredProgram.of(program, self.origins, self.detached),
            at_centers(self.origins, centers, values),
            partial(at_zero, self.origins, centers),
        )

    def statistics(
        self, reading: Reading, states: Mapping[str, States], random: Randomness | None = None
    ) -> AllStatistics:
        gaussian = (x for x in self.plan.regressions if x.kind != "glm")
        return {x: collect(x, reading, states[x.path], random) for x in gaussian}

    def closed_forms(
        self,
        sweep: Sweep,
        estimate: Estimate,
        statistics: AllStatistics,
        states: Mapping[str, States],
    ) -> tuple[Estimate, AllStatistics, dict[str, States]]:
        """The statistics and states come back too, since a rotation changes their basis."""
        for path in self.rotated:
            rotation = Rotation(sweep, estimate, statistics, path)
            change = choose_change(rotation)
            estimate, statistics = rotation.apply(change)
            states = {**states, path: states[path].moved(change[:-1, :-1], change[:-1, -1])}
        return sweep.regressions(estimate, statistics, states), statistics, dict(states)

    def sweep(self, program: Program, step: Array, key: Array) -> Sweep:
        return Sweep(program, self.plan, self.how, self.schedule, step, Randomness(key))


def prepare(
    program: Program, how: Extraction, rotate: bool | None, schedule: IndicatorSchedule
) -> Recipe:
    reading = program.reading
    _require_linear(program, reading, how)
    origins = conjugate_origins(program)
    detached = fixed_offsets(program) if how is Extraction.MOMENTS else ()
    for name in detached:
        warnings.warn(
            f'VBEM leaves out what the prior of the fixed offset "{name}" says of its input '
            f'weights. To fix it with no prior, use priors={{"{name}": value}}.',
            FitWarning,
            stacklevel=2,
        )
    uses = CenteredProgram.of(program, origins, detached).uses
    plan = make_plan(reading, uses, update_params=how is not Extraction.DRAW)
    _require_regular(plan, reading, how.value)
    _require_updatable(plan, reading, how)
    require_inside(reading, plan.numerical)
    obstacles = {path: obstacle(plan, reading, path) for path in reading.paths}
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
    wanted = [path for path in reading.paths if rotate or (rotate is None and path not in unpriced)]
    rotated = tuple(path for path in wanted if not obstacles[path])
    return Recipe(plan, how, rotated, schedule, origins, detached)


def _require_linear(program: Program, reading: Reading, how: Extraction) -> None:
    for name, path in reading.paths.items():
        if isinstance(path.dynamics, ContinuousDynamics):
            raise ValueError(
                f'{how.value} has no closed form for the ContinuousDynamics "{name}". Use '
                'method="nuts", "svi" or "map".'
            )
        solver = Laplace if how is Extraction.MODE else Kalman
        if found := solver.unsupported_site(path):
            remedies = (
                '"nuts" or "em"' if best_solver(path) is Laplace else '"nuts", "map" or "pmmh"'
            )
            raise ValueError(
                f'{how.value} cannot take the site "{found[0]}", which is a '
                f"{type(found[1]).__name__}. Use method={remedies}."
            )
        if program.solver_class(path) is not best_solver(path):
            raise ValueError(
                f"{how.value} has its own E-step and would ignore the handler. Pass the plain "
                "model."
            )
        if best_solver(path) is Laplace:
            path.dynamics.refuse_diffuse('Laplace-EM, though method="map" takes it')
        if np.any(scale_of(reading.hidden[name]) != 1):
            raise ValueError(
                f'{how.value} cannot take the scaled site "{name}". Use method="nuts", "svi" or '
                '"map".'
            )


def _require_regular(plan: Plan, reading: Reading, engine: str) -> None:
    learned = {x for block in plan.weights for x in block.regressions} | set(plan.touched)
    for regression in plan.regressions:
        own = inner_emission(regression.distribution(reading))
        if regression.kind == "start" and own.diffuse:
            noisy = {x for block in plan.noises for x in block.regressions}
            if regression in learned | noisy:
                raise ValueError(
                    f'{engine} cannot learn a start of "{regression.site}" that is in part '
                    'diffuse. Fix its mean and covariance, or use method="nuts", "svi" or "map".'
                )
        name = singular_argument(own)
        is_start = name == "initial_cov"
        if name and (not is_start or (regression.kind == "start" and regression in learned)):
            raise ValueError(
                f"{engine} needs a density of the complete data, but the {name} of "
                f'"{regression.site}" is singular. Use method="nuts", "svi" or "map", which '
                "integrate the path out."
            )
        has_gaps = reading.paths[regression.path].gaps != "none"
        if (
            regression in plan.restated
            and regression.kind == "emission"
            and own.noise_name == "noise_cov"
            and has_gaps
        ):
            raise ValueError(
                f'{engine} cannot impute the gaps of "{regression.site}", whose noise is a full '
                'matrix and whose data or inputs depend on other sites. Use method="nuts", "svi" '
                'or "map".'
            )


def _require_updatable(plan: Plan, reading: Reading, how: Extraction) -> None:
    sites = reading.free_sites()
    for name in plan.numerical:
        if support_of(sites[name]).is_discrete:
            raise ValueError(
                f'{how.value} cannot update the discrete site "{name}". It takes only the '
                "indicators of ssm.priors.spike_and_slab, on weights with diagonal Gaussian noise. "
                "For others, compose ssm.infer.FFBS with NumPyro's Gibbs and DiscreteGibbs."
            )
        if has_zeros(reading, name):
            raise ValueError(
                f'{how.value} cannot keep the exact zeros of "{name}". A spike-and-slab site must '
                "be a matrix of a Gaussian regression itself, and be used nowhere else."
            )
        if how is Extraction.MOMENTS:
            raise ValueError(
                f'VBEM cannot update the site "{name}". It needs each site to be a matrix of the '
                "model itself, with a conjugate prior or as a param, and to be used nowhere else. "
                'Use method="em", "gibbs", "svi" or "nuts".'
            )
