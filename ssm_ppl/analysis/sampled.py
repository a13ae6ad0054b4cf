"""Paths that the engine sampled: their draws, their futures, and what they cannot serve."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ssm_ppl.program.model_trace import ModelTrace, Values
from ssm_ppl.program.program import Program


def sampled_values(program: Program, values: Values, key: Array, _: None) -> Values:
    """For `over_draws`: each such path, from its shocks."""
    return {k: x.value for k, x in program.run(values).paths.items() if x.is_sampled}


def without_shocks(trace: ModelTrace, values: Values) -> Values:
    return {name: x for name, x in values.items() if name not in trace.shock_sites()}


def with_quiet_steps(trace: ModelTrace, values: Values, count: int) -> Values:
    """With so many more steps of zero shocks."""

    def padded(shocks: np.ndarray) -> np.ndarray:
        return np.pad(shocks, [(0, 0)] * (shocks.ndim - 2) + [(0, count), (0, 0)])

    return values | {name: padded(values[name]) for name in trace.shock_sites()}


def with_fresh_shocks(program: Program, values: Values, key: Array) -> Values:
    """For a program that may have more steps than the values."""
    found = dict(values)
    for index, name in enumerate(program.trace.shock_sites()):
        shape, known = program.trace.sites[name]["fn"].shape(), values[name]
        fresh = jax.random.normal(jax.random.fold_in(key, 2000 + index), shape)
        found[name] = jnp.concatenate([known, fresh[..., known.shape[-2] :, :]], -2)
    return found


def refuse_sampled(trace: ModelTrace, what: str, remedy: str) -> None:
    for name in trace.sampled_paths():
        raise ValueError(
            f'The path "{name}" is sampled given all of the training data, so the fit has no '
            f"{what}. {remedy}"
        )
