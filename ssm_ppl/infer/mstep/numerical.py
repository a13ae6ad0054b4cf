"""The complete-data density as a function of the sites that have no closed form."""

from collections.abc import Mapping

import jax.numpy as jnp
from jax import Array

from ssm_ppl.infer.mstep import regimes
from ssm_ppl.infer.mstep.glm import expected_log_likelihood
from ssm_ppl.infer.mstep.lbfgs import ascend
from ssm_ppl.infer.mstep.plan import Plan
from ssm_ppl.infer.mstep.statistics import collect, expected_log_prob
from ssm_ppl.infer.mstep.sweep import AllStatistics
from ssm_ppl.infer.relevance import collapsed_log_prior
from ssm_ppl.program.model_trace import ModelTrace, Values, unconstrain
from ssm_ppl.program.program import Program
from ssm_ppl.solvers.expectation import States

ASCENT_STEPS = 25


def complete_log_likelihood(
    plan: Plan, trace: ModelTrace, statistics: AllStatistics, states: Mapping[str, States]
) -> Array:
    """E[log p(path, data)], over the regressions that numerical sites enter."""
    total = jnp.zeros(())
    for regression in plan.touched:
        known = states[regression.path]
        if regression.kind == "glm":
            total += expected_log_likelihood(regression, trace, known)
        else:
            own = (
                collect(regression, trace, known)
                if regression in plan.restated
                else statistics[regression]
            )
            total += expected_log_prob(own, regression.arrays(trace))
    for path in trace.paths.values():
        if path.regimes:
            total += regimes.expected_log_prob(path, states[path.name])
        total += path.unwarped()[1].sum() + jnp.where(
            jnp.all(path.dynamics.is_proper()), 0, -jnp.inf
        )
    return total


def maximize(
    program: Program,
    plan: Plan,
    values: Values,
    statistics: AllStatistics,
    states: Mapping[str, States],
) -> Values:
    """Better values of the numerical sites. The mode is in the constrained space: no Jacobian."""

    def objective(free: Values) -> Array:
        trace = program.run(values, free)
        return collapsed_log_prior(plan.relevances, trace) + complete_log_likelihood(
            plan, trace, statistics, states
        )

    best = ascend(objective, unconstrain(program.run(values), plan.numerical), ASCENT_STEPS)
    found = program.run(values, best).values()
    return {name: found[name] for name in plan.numerical}
