"""An exact Gibbs draw of a translation of the state, z[t] → z[t] + F v[t], with v = (inputs, 1).

The emissions' weights on v lose C F, which leaves their residuals alone. The weights of the start
and of the transition take up what their own regressors can. That is all of a constant shift, and
most of the effect of slow inputs, which so passes between the two sets of input weights. The log
density is quadratic in F, and translations have no Jacobian.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from ssm_ppl.filtering.linalg import diagonal, diagonal_matrix
from ssm_ppl.infer.mstep.plan import Plan, Weights, has_zeros
from ssm_ppl.infer.mstep.regression import Regression
from ssm_ppl.infer.mstep.weights import DAMPING, Layout, weight_prior
from ssm_ppl.infer.randomness import Randomness
from ssm_ppl.program.model_trace import ModelTrace, Values
from ssm_ppl.solvers.expectation import States

OFFSETS = ("input_weights", "bias", "initial_mean")


def _size(regression: Regression, trace: ModelTrace, argument: str) -> int:
    return regression.num_rows(trace) * len(regression.columns(trace, (argument,)))


def _free_offsets(plan: Plan, trace: ModelTrace, regression: Regression) -> dict[str, str]:
    """By argument, in the order of the regressors, the sites that can take up a translation."""
    found = {
        argument: name
        for block in plan.weights
        for name, argument in zip(block.sites, block.arguments, strict=True)
        if regression in block.regressions and not has_zeros(trace, name)
        if argument in OFFSETS
        and jnp.size(trace.values()[name]) == _size(regression, trace, argument)
    }
    return {argument: found[argument] for argument in OFFSETS if argument in found}


def translate(
    plan: Plan, trace: ModelTrace, path: str, states: States, random: Randomness
) -> tuple[Values, States]:
    """For a path that can be rotated, whose matrices are the same for all steps and trials."""
    values, z = trace.values(), states.means
    free = {x: _free_offsets(plan, trace, x) for x in plan.regressions if x.path == path}
    emissions, size = [x for x in free if not x.is_latent], z.shape[-1]
    shared = [x for x in OFFSETS if all(x in free[own] for own in emissions)]
    # Several emissions may each have other inputs.
    # Lags would each need the inputs of their own step.
    count = next(x for x in free if x.kind == "transition").num_rows(trace)
    takes_inputs = len(emissions) == 1 and count == size
    arguments = tuple(x for x in shared if x == "bias" or takes_inputs)
    if not arguments:
        return values, states
    v = jnp.ones_like(z[..., :1])
    if arguments != ("bias",):
        v = emissions[0].regressors(trace, z)[..., emissions[0].columns(trace, arguments)]
    width = v.shape[-1]
    units = jnp.tile(jnp.eye(count * width).reshape(-1, count, width), (1, size // count, 1))

    # Each site's change, for each entry of F; and the gradient and precision of those entries.
    changes: Values = {}
    gradient, precision = jnp.zeros(len(units)), jnp.zeros((len(units), len(units)))
    for regression, sites in free.items():
        if regression.is_latent:
            moved, slope, curvature = _latent_terms(regression, trace, tuple(sites), z, v, units)
            gradient, precision = gradient + slope, precision + curvature
        else:
            weights = regression.arrays(trace).weights
            C = weights.reshape(weights.shape[-2:])[:, regression.columns(trace, ("loadings",))]
            moved = -C @ units[:, : C.shape[1]]
            sites = {argument: sites[argument] for argument in arguments}
        for argument, name in sites.items():
            own = len(regression.columns(trace, (argument,)))
            changes[name] = moved[..., :own].reshape(len(units), *jnp.shape(values[name]))
            moved = moved[..., own:]
    for block in (x for x in plan.weights if changes.keys() & set(x.sites)):
        slope, curvature = _prior_terms(block, trace, changes, len(units))
        gradient, precision = gradient + slope, precision + curvature

    root = jnp.linalg.cholesky(precision)
    standard = solve_triangular(root, gradient, lower=True) + random.normal(gradient.shape)
    F = solve_triangular(root.T, standard)
    # Inputs that are far from the origin of their prior can leave the precision singular.
    F = jnp.where(jnp.isfinite(root).all(), F, 0)
    values |= {name: values[name] + jnp.tensordot(F, x, 1) for name, x in changes.items()}
    return values, States(z + v @ jnp.tensordot(F, units, 1).T)


def _latent_terms(
    regression: Regression,
    trace: ModelTrace,
    arguments: tuple[str, ...],
    z: Array,
    v: Array,
    units: Array,
) -> tuple[Array, Array, Array]:
    """The change of the regression's free offsets, and what its residuals say of F."""
    linear, counted, size = regression.arrays(trace), regression.counted(trace), z.shape[-1]
    W, x = linear.weights.reshape(linear.weights.shape[-2:]), regression.regressors(trace, z)
    inverse = diagonal_matrix(linear.precision()) if linear.diagonal else linear.precision()
    # A residual moves by `effect @ seen`, less what the offsets take up.
    effect, seen = units, v
    if regression.kind == "transition":
        effect = jnp.concatenate([units[:, regression.rows], -W[:, :size] @ units], -1)
        seen = jnp.concatenate([v, jnp.roll(v, 1, axis=-2)], -1)
    errors, seen, x = (
        jnp.where(counted, part, 0).reshape(-1, part.shape[-1])
        for part in (z[..., regression.rows] - x @ W.T, seen, x)
    )
    taken = jnp.zeros((0, seen.shape[-1]))
    if arguments:
        x = x[:, regression.columns(trace, arguments)]
        sizes = diagonal(gram := x.T @ x)
        taken = jnp.linalg.solve(gram + jnp.diag(DAMPING * sizes + (sizes <= 0)), x.T @ seen)
        seen = seen - x @ taken
    weighted = inverse.reshape(len(W), len(W)) @ effect
    slope = -jnp.tensordot(weighted, errors.T @ seen, 2)
    curvature = jnp.tensordot(weighted, effect @ (seen.T @ seen), ((1, 2), (1, 2)))
    return effect @ taken.T, slope, curvature


def _prior_terms(
    block: Weights, trace: ModelTrace, changes: Values, count: int
) -> tuple[Array, Array]:
    layout, values = Layout(block, trace), trace.values()
    prior = weight_prior(layout, trace)
    parts = {x: changes.get(x, jnp.zeros((count, *jnp.shape(values[x])))) for x in block.sites}
    steps = jax.vmap(lambda part: layout.stack(layout.join(part)))(parts)
    pulled = (prior.precision * steps[..., None, :]).sum(-1).reshape(count, -1)
    errors = layout.stack(prior.mean - layout.join(values))
    return pulled @ errors.ravel(), pulled @ steps.reshape(count, -1).T
