"""The models that EM, VBEM and Gibbs refuse, each with the reason and an engine that takes it."""

import numpy as np

from ssm_ppl.infer.mstep.estimate import Extraction
from ssm_ppl.infer.mstep.plan import Plan, Uses, has_zeros
from ssm_ppl.infer.starts.checks import require_no_sampled_path
from ssm_ppl.program.model_trace import ModelTrace, fixed_zeros, scale_of, support_of
from ssm_ppl.program.program import Program
from ssm_ppl.solvers.base import Engine
from ssm_ppl.solvers.choice import best_solver

_ENGINES: dict[Extraction, Engine] = {
    Extraction.MODE: "em",
    Extraction.MOMENTS: "vbem",
    Extraction.DRAW: "gibbs",
}


def require_linear_paths(program: Program, trace: ModelTrace, how: Extraction) -> None:
    require_no_sampled_path(program, how.value)
    for name, path in trace.paths.items():
        if path.dynamics.is_continuous:
            raise ValueError(
                f'{how.value} has no closed form for the ContinuousDynamics "{name}". Use '
                'method="nuts", "svi" or "map".'
            )
        if objection := best_solver(path).engine_objection(path, _ENGINES[how]):
            raise ValueError(f"{how.value} cannot {objection}")
        for site, own, _ in path.observed:
            if own.sees_states and own.inner.regression is None:
                raise ValueError(
                    f'{how.value} has no update for the site "{site}", which is a '
                    f'{own.inner.describe()}. Use method="nuts", "map" or "pmmh".'
                )
        if program.solver_class(path) is not best_solver(path):
            raise ValueError(
                f"{how.value} has its own E-step and would ignore the handler. Pass the plain "
                "model."
            )
        if np.any(scale_of(trace.hidden[name]) != 1):
            raise ValueError(
                f'{how.value} cannot take the scaled site "{name}". Use method="nuts", "svi" or '
                '"map".'
            )


def require_plan(plan: Plan, trace: ModelTrace, uses: Uses, how: Extraction) -> None:
    _require_regular(plan, trace, how.value)
    _require_updatable(plan, trace, how)
    _require_plain_errors(plan, uses, how.value)


def _require_regular(plan: Plan, trace: ModelTrace, engine: str) -> None:
    learned = {x for block in plan.weights for x in block.regressions} | set(plan.touched)
    noisy = {x for block in plan.noises for x in block.regressions}
    for regression in plan.regressions:
        own = regression.distribution(trace).inner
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
