"""One iteration of EM or variational EM, as functions to compile."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ssm_ppl.infer.mstep import numerical, variational
from ssm_ppl.infer.mstep.estimate import Estimate
from ssm_ppl.infer.mstep.recipe import Recipe
from ssm_ppl.infer.relevance import collapsed_log_prior
from ssm_ppl.program.model_trace import Values
from ssm_ppl.program.program import Program
from ssm_ppl.solvers.diagnostics import SolverDiagnostics
from ssm_ppl.solvers.path import Path


class EMState(NamedTuple):
    estimate: Estimate  # the one whose objective was last reported
    following: Estimate  # its M-step
    modes: Values  # by path, where an iterative E-step starts
    step: Any
    rng_key: Array


class Inspection(NamedTuple):
    """What a fit asks of each path afterwards, as far as the E-step can tell it."""

    state_variances: Values  # over the observed span
    diagnostics: dict[str, SolverDiagnostics]


def can_inspect(path: Path) -> bool:
    """Otherwise the results need more than the E-step has, or take another approximation."""
    return not (path.regimes or path.is_lagged)


def iterate(recipe: Recipe, program: Program, state: EMState) -> tuple[EMState, Array]:
    """The E-step and objective of `state.following`, then its M-step."""
    return _Iteration(recipe, program, state).finish()


def iterate_or_inspect(
    recipe: Recipe, program: Program, state: EMState, inspects: Array
) -> tuple[EMState, Array, Inspection]:
    """`iterate`, or else inspect `state.following`. The other's results are placeholders.

    The two share an E-step, and so spare a fit the compilation of further smoothers.
    """
    iteration = _Iteration(recipe, program, state)
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(iteration.inspect))
    return jax.lax.cond(
        inspects,
        lambda: (state, jnp.zeros(()), iteration.inspect()),
        lambda: (*iteration.finish(), blank),
    )


class _Iteration:
    """Making it takes the E-step."""

    def __init__(self, recipe: Recipe, program: Program, state: EMState) -> None:
        self.recipe, self.state = recipe, state
        self.program, values, self.uncenter = recipe.centered(program, state.following.values)
        self.estimate, self.trace = state.following.with_values(values), self.program.run(values)
        self.solvers = self.program.solver_classes()
        self.found = {
            name: variational.smooth(recipe.plan, self.trace, self.estimate, name)
            if recipe.is_variational
            else self.solvers[name].expect(path, state.modes.get(name))
            for name, path in self.trace.paths.items()
        }

    def inspect(self) -> Inspection:
        paths = self.trace.paths
        plain = {name: x for name, x in self.found.items() if can_inspect(paths[name])}
        return Inspection(
            {name: x.state_variances(paths[name].active_steps()) for name, x in plain.items()},
            {name: x.diagnose() for name, x in plain.items() if x.diagnose},
        )

    def finish(self) -> tuple[EMState, Array]:
        """The state after the M-step, and the objective before it."""
        recipe, plan, state, found = self.recipe, self.recipe.plan, self.state, self.found
        states = {name: x.states for name, x in found.items()}
        errors = {name: own for x in found.values() for name, own in x.errors.items()}
        objective = sum((x.log_likelihood for x in found.values()), jnp.zeros(()))
        statistics = recipe.statistics(self.trace, self.estimate, states, errors)
        if recipe.is_variational:
            objective += variational.parameter_terms(plan, self.trace, self.estimate, statistics)
        else:
            objective += collapsed_log_prior(plan.relevances, self.trace)

        key = jax.random.fold_in(state.rng_key, state.step)
        sweep = recipe.sweep(self.program, state.step, key)
        following, statistics, states = recipe.closed_forms(
            sweep, self.estimate, statistics, states
        )
        if plan.numerical:
            following = following.with_values(
                numerical.maximize(self.program, plan, following.values, statistics, states)
            )
        modes = {
            name: self.solvers[name].moved_warm_start(found[name].warm_start, states[name])
            for name in state.modes
        }
        following = sweep.hyperparameters(following)
        following = following.with_values(self.uncenter(following.values))
        return EMState(state.following, following, modes, state.step + 1, state.rng_key), objective
