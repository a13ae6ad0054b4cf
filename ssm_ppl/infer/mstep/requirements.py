"""The models that EM, VBEM and Gibbs refuse, each with the reason and an engine that takes it."""

import numpy as np

from ssm_ppl.distributions import ContinuousDynamics
from ssm_ppl.distributions.flow import inner_emission
from ssm_ppl.infer.mstep.estimate import Extraction
from ssm_ppl.infer.mstep.plan import Plan, Uses, has_zeros
from ssm_ppl.program.model_trace import ModelTrace, fixed_zeros, scale_of, support_of
from ssm_ppl.program.program import Program
from ssm_ppl.solvers.choice import best_solver
from ssm_ppl.solvers.kalman import Kalman
from ssm_ppl.solvers.kim import has_gaussian_form
from ssm_ppl.solvers.laplace import Laplace
from ssm_ppl.solvers.path import Path
from ssm_ppl.solvers.regimes import is_singular


def require_linear_paths(program: Program, trace: ModelTrace, how: Extraction) -> None:
    for name, path in trace.paths.items():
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
        if np.any(scale_of(trace.hidden[name]) != 1):
            raise ValueError(
                f'{how.value} cannot take the scaled site "{name}". Use method="nuts", "svi" or '
                '"map".'
            )


def require_plan(plan: Plan, trace: ModelTrace, uses: Uses, how: Extraction) -> None:
    _require_regular(plan, trace, how.value)
    _require_updatable(plan, trace, how)
    _require_plain_errors(plan, uses, how.value)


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


def _require_regular(plan: Plan, trace: ModelTrace, engine: str) -> None:
    learned = {x for block in plan.weights for x in block.regressions} | set(plan.touched)
    noisy = {x for block in plan.noises for x in block.regressions}
    for regression in plan.regressions:
        own = inner_emission(regression.distribution(trace))
        if regression.kind == "start" and own.diffuse and regression in learned | noisy:
            raise ValueError(
                f'{engine} cannot learn a start of "{regression.site}" that is in part '
                'diffuse. Fix its mean and covariance, or use method="nuts", "svi" or "map".'
            )
        is_optional = regression.kind == "start" or trace.paths[regression.path].regimes
        if regression.is_singular(trace) and (not is_optional or regression in learned):
            name = "initial_cov" if regression.kind == "start" else own.noise_name
            beyond = ", and not only in states whose rows are constants" * (
                regression.kind == "transition"
            )
            raise ValueError(
                f"{engine} needs a density of the complete data, but the {name} of "
                f'"{regression.site}" is singular{beyond}. Use method="nuts", "svi" or "map", '
                "which integrate the path out."
            )
        has_gaps = trace.paths[regression.path].gaps != "none"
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
    beyond = ("noise_ar", "noise_scale", "drift_sd", "drift_ar", "data")
    for name, use in ((x, own) for x in plan.numerical for own in uses[x]):
        if use.user in lagged and use.argument in beyond:
            raise ValueError(
                f'{engine} cannot update the site "{name}", on which the {use.argument} of '
                f'"{use.user}" depends. It needs noise_ar to be a site itself, used nowhere else, '
                'and the data, noise_scale and drift to be known. Use method="nuts", "svi" or '
                '"map".'
            )


def _require_updatable(plan: Plan, trace: ModelTrace, how: Extraction) -> None:
    sites = trace.free_sites()
    for name in plan.numerical:
        if support_of(sites[name]).is_discrete:
            raise ValueError(
                f'{how.value} cannot update the discrete site "{name}". It takes only the '
                "indicators of ssm.priors.spike_and_slab, on weights with diagonal Gaussian noise. "
                "For others, compose ssm.infer.FFBS with NumPyro's Gibbs and DiscreteGibbs."
            )
        if has_zeros(trace, name) and not fixed_zeros(sites[name]):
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
