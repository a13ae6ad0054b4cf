"""Blocked Gibbs sampling: the path by FFBS, then each block of sites given the path."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from ssm_ppl.compat import numpyro as internals
from ssm_ppl.infer.kernel import ModelVersion, ProgramKernel
from ssm_ppl.infer.mstep.estimate import Estimate, Extraction
from ssm_ppl.infer.mstep.numerical import complete_log_likelihood
from ssm_ppl.infer.mstep.recipe import Recipe, prepare
from ssm_ppl.infer.mstep.sparsity import IndicatorSchedule
from ssm_ppl.infer.mstep.translation import translate
from ssm_ppl.infer.variance_step import Tuning, first_tuning, move_variances, tune
from ssm_ppl.program.model_trace import Values, unconstrain
from ssm_ppl.program.program import Program
from ssm_ppl.validation import require_count


class GibbsState(NamedTuple):
    z: Values  # NumPyro's name for the sampled sites; paths are drawn afresh in each sweep
    params: Values
    diverging: Array
    nuts: Any  # the state of NUTS on the sites that have no closed form
    i: Array
    rng_key: Array
    tuning: Tuning | None  # of the step on the noise variances
    version: ModelVersion | None = None
    regimes: Any = None  # by path


@dataclass(frozen=True)
class GibbsChain:
    recipe: Recipe
    sampled: tuple[str, ...]
    num_warmup: int
    variances: tuple[str, ...]  # the sites that also take a step with the paths integrated out

    @property
    def name(self) -> Hashable:
        """For its compiled code. Its fields are all that it takes from outside the program."""
        return self

    def _nuts(self, potential: Callable, position: Array, key: Array) -> tuple[Any, Callable]:
        point = position, jnp.zeros(()), jnp.zeros_like(position)
        return internals.nuts(potential, point, self.num_warmup, key, step_size=0.1)

    def start(self, program: Program, values: Values, key: Array) -> GibbsState:
        nuts = None
        if names := self.recipe.plan.numerical:
            nuts, _ = self._nuts(
                jnp.sum, ravel_pytree(unconstrain(program.run(values), names))[0], key
            )
        tuning = first_tuning(values, self.variances) if self.variances else None
        sampled = {name: values[name] for name in self.sampled}
        params = {name: value for name, value in values.items() if name not in sampled}
        state = GibbsState(sampled, params, jnp.array(False), nuts, jnp.zeros((), int), key, tuning)
        if not (names := tuple(k for k, x in program.trace.paths.items() if x.regimes)):
            return state
        solvers: Any = program.solvers(program.run(values))
        return state._replace(regimes={name: solvers[name].sample_regimes(key) for name in names})

    def step(self, program: Program, state: GibbsState) -> GibbsState:
        recipe = self.recipe
        key, path_key, sweep_key, nuts_key = jax.random.split(state.rng_key, 4)
        program, values, uncenter = recipe.centered(program, state.z | state.params)
        sweep = recipe.sweep(program, state.i, sweep_key)
        if state.tuning is not None:
            values = move_variances(program, values, self.variances, state.tuning, sweep.random)
            tuning = tune(state.tuning, values, self.variances, state.i, self.num_warmup)
            state = state._replace(tuning=tuning)
        trace = program.run(values)
        states, errors, regimes = {}, dict[str, Any](), state.regimes or {}
        for index, (name, path) in enumerate(trace.paths.items()):
            own_key = jax.random.fold_in(path_key, index)
            drawn = program.solver_class(path).draw(
                path, own_key, regimes.get(name), name in recipe.singular
            )
            states[name] = drawn.states
            errors.update(drawn.errors)
            if path.regimes:
                state = state._replace(regimes=state.regimes | {name: drawn.warm_start})
        for name in (name for name in recipe.rotated if not trace.paths[name].regimes):
            values, states[name] = translate(recipe.plan, trace, name, states[name], sweep.random)
            trace = program.run(values)
        estimate = Estimate(values, {}, {})
        statistics = recipe.statistics(trace, estimate, states, errors, sweep.random)
        estimate, statistics, states = recipe.closed_forms(sweep, estimate, statistics, states)
        if names := recipe.plan.numerical:
            values = estimate.values
            position, unravel = ravel_pytree(unconstrain(program.run(values), names))

            def potential(position: Array) -> Array:
                trace = program.run(values, unravel(position))
                fit = complete_log_likelihood(recipe.plan, trace, statistics, states)
                return -(trace.log_prior() + trace.log_jacobian() + fit)

            # The target has moved with the other blocks, so the cached energy is stale.
            energy, gradient = jax.value_and_grad(potential)(position)
            nuts = state.nuts._replace(
                z=position, potential_energy=energy, z_grad=gradient, rng_key=nuts_key
            )
            nuts = self._nuts(potential, position, key)[1](nuts)
            moved = program.run(values, unravel(nuts.z)).values()
            estimate = estimate.with_values({name: moved[name] for name in names})
            state = state._replace(nuts=nuts, diverging=nuts.diverging)
        values = uncenter(sweep.hyperparameters(estimate).values)
        return state._replace(
            z={name: values[name] for name in self.sampled}, i=state.i + 1, rng_key=key
        )

    def statistics(self, state: GibbsState) -> Values:
        return {"diverging": state.diverging} if self.recipe.plan.numerical else {}

    def values(self, program: Program, state: GibbsState) -> Values:
        return state.z | state.params


def gibbs_chain(
    program: Program, num_warmup: int, rotate: bool | None, burn_in: int | None
) -> GibbsChain:
    dense = num_warmup // 2 if burn_in is None else burn_in
    require_count("burn_in", dense, least=0)
    recipe = prepare(program, Extraction.DRAW, rotate, IndicatorSchedule(dense))
    if burn_in is not None and not recipe.plan.indicators:
        raise ValueError("burn_in applies only to a model with spike-and-slab priors.")
    if dense > num_warmup:
        raise ValueError(
            f"burn_in must lie within the {num_warmup} warm-up sweeps, but is {dense}."
        )
    is_dear = not all(x.suits_collapsed_steps for x in program.solver_classes().values())
    variances = tuple(x.site for x in recipe.plan.noises if not (x.is_matrix or is_dear))
    return GibbsChain(recipe, program.trace.sites_of_type("sample"), num_warmup, variances)


class BlockedGibbs(ProgramKernel):
    """An `MCMCKernel` for any linear-Gaussian model function.

    Each sweep moves a noise variance with the paths integrated out. It then draws the paths, the
    conjugate sites in closed form, and the rest by NUTS on the sufficient statistics.
    Paths are not kept: draw them afterwards with `ffbs`.

    Args:
        model: The model function, with no handler.
        rotate: Whether to add the moves that rotate and shift the state. By default, where they
            are valid.
        burn_in: Sweeps before spike-and-slab indicators are drawn; half of the warm-up by default.

    Example:
        >>> mcmc = MCMC(ssm.infer.BlockedGibbs(model), num_warmup=200, num_samples=200)
        >>> mcmc.run(jax.random.key(0), y)
    """

    default_fields = ("z", "diverging")

    def __init__(
        self, model: Callable, *, rotate: bool | None = None, burn_in: int | None = None
    ) -> None:
        super().__init__(model)
        if burn_in is not None:
            require_count("burn_in", burn_in, least=0)
        self.rotate, self.burn_in = rotate, burn_in

    def build(self, program: Program, num_warmup: int) -> GibbsChain:
        return gibbs_chain(program, num_warmup, self.rotate, self.burn_in)
