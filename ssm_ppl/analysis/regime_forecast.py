"""Forecasts that mix over the regimes to come."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ssm_ppl.analysis.future import Window
from ssm_ppl.distributions import recurrent
from ssm_ppl.distributions.arguments import Index
from ssm_ppl.distributions.batching import over_batch_with_keys
from ssm_ppl.filtering.linalg import eigen_root, matvec
from ssm_ppl.program.model_trace import Values
from ssm_ppl.program.program import Program
from ssm_ppl.solvers.base import SolverDiagnostics
from ssm_ppl.solvers.beliefs import Mixture, summarize_data


def forecast_draw(
    program: Program,
    values: Values,
    key: Array,
    extra: Any,
    future: Program,
    name: str,
    site: str,
    num_steps: int,
    count: int,
    exact: bool,
) -> Any:
    """Over empty rows the filter's moments are `exact`, unless the regimes follow the state."""
    (inputs, lengths), keys = extra, jax.random.split(key)
    path = (trace := future.with_inputs(inputs).run(values)).paths[name]
    solver: Any = program.solvers(trace)[name]
    belief, emission = solver.filtered(), path.emission(site)

    def simulate(index: Index, key: Array) -> tuple[Array, Array]:
        last: Mixture = jax.tree.map(lambda x: x[index][lengths[index] - 1], belief)
        advance = recurrent.stepper(
            path.regimes.chain.sequence(index), path.dynamics.sequence(index)
        )
        keys = jax.random.split(key, 3)
        chosen = jax.random.choice(keys[0], len(last.weights), (count,), p=last.weights)
        normals = jax.random.normal(keys[1], last.mean[chosen].shape)
        start = (
            last.regimes[chosen],
            last.mean[chosen] + matvec(eigen_root(last.cov)[chosen], normals),
        )

        def step(both: tuple[Array, Array], t: Array) -> tuple[tuple, tuple]:
            return (advance(jax.random.fold_in(keys[2], t), *both, t),) * 2

        both = jax.lax.scan(step, start, lengths[index] + jnp.arange(num_steps))[1]
        return both[0].T, both[1].swapaxes(0, 1)

    regimes, states = over_batch_with_keys(simulate, path.batch_shape, keys[0])
    window = Window(lengths, num_steps)
    places = window.places(path.num_steps)

    def observe(inputs: tuple[Array, Array, Array]) -> tuple[Array, ...]:
        given = emission.given_regimes(jnp.take_along_axis(inputs[0], places, -1))
        given = given.with_states(jnp.take_along_axis(inputs[1], places[..., None], -2))
        found = given.sample(inputs[2]), *(() if exact else (given.mean, given.variance))
        return tuple(map(window.cut, found))

    each = (
        jnp.moveaxis(regimes, -2, 0),
        jnp.moveaxis(states, -3, 0),
        jax.random.split(keys[1], count),
    )
    futures, *moments = jax.lax.map(observe, each)
    summary = jax.tree.map(window.cut, summarize_data(belief, emission))
    if not exact:
        means, variances = moments
        summary = summary._replace(mean=means.mean(0), variance=means.var(0) + variances.mean(0))
    return (summary, futures), SolverDiagnostics(solver.failures())
