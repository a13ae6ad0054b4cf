"""A Metropolis step on one noise variance, with the paths integrated out.

Given the path, a small variance can change by only √(2 / T) of itself in a sweep, however little
the data says of it. So the warm-up finds the variances whose logs range widely, and this step goes
mostly to those. The paths must be drawn afresh after it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from ssm_ppl.infer.randomness import Randomness
from ssm_ppl.program.model_trace import Values
from ssm_ppl.program.program import Program

FIRST_SPREAD = 0.3
# The running moments forget at this rate, so that the way in from the start does not count.
FORGETTING = 0.01


class Tuning(NamedTuple):
    """Running moments of the log variances."""

    mean: Array
    variance: Array


def _logs(values: Values, names: tuple[str, ...]) -> Array:
    return jnp.log(ravel_pytree([values[name] for name in names])[0])


def first_tuning(values: Values, names: tuple[str, ...]) -> Tuning:
    logs = _logs(values, names)
    return Tuning(logs, jnp.full_like(logs, FIRST_SPREAD**2))


def tune(
    tuning: Tuning, values: Values, names: tuple[str, ...], step: Array, num_warmup: int
) -> Tuning:
    rate, error = FORGETTING * (step < num_warmup), _logs(values, names) - tuning.mean
    return Tuning(tuning.mean + rate * error, tuning.variance + rate * (error**2 - tuning.variance))


def move_variances(
    program: Program, values: Values, names: tuple[str, ...], tuning: Tuning, random: Randomness
) -> Values:
    current, unravel = ravel_pytree([values[name] for name in names])
    pick, size, threshold = random.uniform((3,))
    shares = jnp.cumsum(tuning.variance)
    chosen = jnp.arange(len(current)) == (shares < pick * shares[-1]).sum()
    jump = chosen * jnp.sqrt(tuning.variance) * (0.5 + 2 * size) * random.normal(())
    # The other priors are the same at both points.
    entered = {*names, *(use.user for name in names for use in program.uses[name])}

    def moved(variances: Array) -> Values:
        return values | dict(zip(names, unravel(variances), strict=True))

    def log_density(variances: Array) -> Array:
        trace = program.run(moved(variances))
        return trace.log_prior(trace.sites.keys() - entered) + program.log_likelihood(trace)

    proposed = current * jnp.exp(jump)
    before, after = jax.lax.map(log_density, jnp.stack([current, proposed]))
    return moved(jnp.where(after - before + jump.sum() > jnp.log(threshold), proposed, current))
