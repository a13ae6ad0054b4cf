"""What an engine settles before it runs: whether it can take the model, and its recipe if so."""

import warnings
from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np
from jax import Array

from ssm_ppl.distributions import ContinuousDynamics
from ssm_ppl.distributions.flow import inner_emission
from ssm_ppl.infer.mstep import serial
from ssm_ppl.infer.mstep.estimate import Estimate, Extraction
from ssm_ppl.infer.mstep.plan import Plan, Uses, has_zeros
from ssm_ppl.infer.mstep.planning import make_plan
from ssm_ppl.infer.mstep.regression import Regression
from ssm_ppl.infer.mstep.rotation import Rotation, obstacle
from ssm_ppl.infer.mstep.rotation_search import choose_change
from ssm_ppl.infer.mstep.sparsity import IndicatorSchedule
from ssm_ppl.infer.mstep.statistics import States, Statistics, collect
from ssm_ppl.infer.mstep.sweep import AllStatistics, Sweep
from ssm_ppl.infer.randomness import Randomness
from ssm_ppl.program.companion import companion_of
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
from ssm_ppl.program.reading import (
    Reading,
    Values,
    fixed_zeros,
    require_inside,
    scale_of,
    support_of,
)
from ssm_ppl.solvers.choice import best_solver
from ssm_ppl.solvers.kalman import Kalman
from ssm_ppl.solvers.kim import has_gaussian_form
from ssm_ppl.solvers.lagged import Errors
from ssm_ppl.solvers.laplace import Laplace
from ssm_ppl.solvers.path import Path
from ssm_ppl.solvers.regimes import is_singular
from ssm_ppl.validation import FitWarning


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
        centers = centers_of(self.origins, program.read(values))
        return (
            CenteredProgram.of(program, self.origins, self.detached),
            at_centers(self.origins, centers, values),
            partial(at_zero, self.origins, centers),
        )

    def statistics(
        self,
        reading: Reading,
        estimate: Estimate,
        states: Mapping[str, States],
        errors: Mapping[str, Errors],
        random: Randomness | None = None,
    ) -> AllStatistics:
        """`errors` are those of the lagged emissions, by site."""

        def of(regression: Regression) -> Statistics:
            own = states[regression.path]
            if regression.kind != "lagged":
                return collect(regression, reading, own, random)
            sums = serial.collect_sums(regression, reading, own.means, errors[regression.site])
            return serial.as_statistics(self.plan, reading, estimate, regression, sums)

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
    companions = {name: companion_of(program, name) for name in reading.paths}
    plan = make_plan(reading, uses, companions, update_params=how is not Extraction.DRAW)
    _require_regular(plan, reading, how.value)
    _require_updatable(plan, reading, how)
    _require_plain_errors(plan, uses, how.value)
    require_inside(reading, plan.numerical)
    obstacles = {path: obstacle(plan, reading, uses, path) for path in reading.paths}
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
    singular = tuple(name for name, x in reading.paths.items() if x.regimes and is_singular(x))
    return Recipe(plan, how, rotated, schedule, origins, detached, singular)


def _require_linear(program: Program, reading: Reading, how: Extraction) -> None:
    for name, path in reading.paths.items():
        if isinstance(path.dynamics, ContinuousDynamics):
            raise ValueError(
                f'{how.value} has no closed form for the ContinuousDynamics "{name}". Use '
                'method="nuts", "svi" or "map".'
            )
        solver = Laplace if how is Extraction.MODE and not path.is_lagged else Kalman
        if path.regimes:
            _require_switching_form(path, how)
        elif found := solver.unsupported_site(path):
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


def _require_switching_form(path: Path, how: Extraction) -> None:
    is_gaussian = not path.has_states or has_gaussian_form(path)
    if how is Extraction.MOMENTS or (how is Extraction.DRAW and not is_gaussian):
        what = "regimes" if is_gaussian else "regimes with counts, or that depend on the state"
        others = ', "gibbs" or "nuts"' * is_gaussian
        raise ValueError(
            f'{how.value} cannot take {what}, as in "{path.name}". Use method="em"{others}.'
        )
    if how is Extraction.MODE and path.has_states and is_singular(path):
        raise ValueError(
            f'Variational EM cannot weigh the regimes of "{path.name}" against each other, since a '
            'covariance is singular. Use method="map", "nuts" or "gibbs".'
        )


def _require_regular(plan: Plan, reading: Reading, engine: str) -> None:
    learned = {x for block in plan.weights for x in block.regressions} | set(plan.touched)
    noisy = {x for block in plan.noises for x in block.regressions}
    for regression in plan.regressions:
        own = inner_emission(regression.distribution(reading))
        if regression.kind == "start" and own.diffuse and regression in learned | noisy:
            raise ValueError(
                f'{engine} cannot learn a start of "{regression.site}" that is in part '
                'diffuse. Fix its mean and covariance, or use method="nuts", "svi" or "map".'
            )
        is_optional = regression.kind == "start" or reading.paths[regression.path].regimes
        if regression.is_singular(reading) and (not is_optional or regression in learned):
            name = "initial_cov" if regression.kind == "start" else own.noise_name
            beyond = ", and not only in states whose rows are constants" * (
                regression.kind == "transition"
            )
            raise ValueError(
                f"{engine} needs a density of the complete data, but the {name} of "
                f'"{regression.site}" is singular{beyond}. Use method="nuts", "svi" or "map", '
                "which integrate the path out."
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


def _require_plain_errors(plan: Plan, uses: Uses, engine: str) -> None:
    lagged = {x.site for x in plan.regressions if x.kind == "lagged"}
    for name, use in ((x, own) for x in plan.numerical for own in uses[x]):
        if use.user in lagged and use.argument in ("noise_ar", "noise_scale", "data"):
            raise ValueError(
                f'{engine} cannot update the site "{name}", on which the {use.argument} of '
                f'"{use.user}" depends. It needs noise_ar to be a site itself, used nowhere else, '
                'and the data and noise_scale to be known. Use method="nuts", "svi" or "map".'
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
        if has_zeros(reading, name) and not fixed_zeros(sites[name]):
            raise ValueError(
                f'{how.value} cannot keep the exact zeros of "{name}". A spike-and-slab site must '
                "be a matrix of a Gaussian regression itself, and be used nowhere else."
            )
        if how is Extraction.MOMENTS:
            raise ValueError(
                f'VBEM cannot update the site "{name}". It needs each site to be a matrix of the '
                "model itself, or a part of one in a companion form, with a conjugate prior or as "
                "a param, and to be used nowhere else. "
                'Use method="em", "gibbs", "svi" or "nuts".'
            )
