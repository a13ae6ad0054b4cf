"""The E-step of VBEM, its ELBO, and draws from its approximate posterior q.

Averaging log p(x | v) over q gives the density at the mean weights and the harmonic-mean noise,
times exp(-½ vᵀMv), where M sums the covariances of the rows that are counted at that step, times a
constant for the noise. That is one more Gaussian factor on the state.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import digamma

from ssm_ppl.filtering.linalg import matvec
from ssm_ppl.infer.mstep import lagged_errors, noise, weights
from ssm_ppl.infer.mstep.estimate import Estimate
from ssm_ppl.infer.mstep.plan import Plan
from ssm_ppl.infer.mstep.regression import Regression
from ssm_ppl.infer.mstep.sweep import AllStatistics, log_mean_gap
from ssm_ppl.infer.randomness import Randomness
from ssm_ppl.program.model_trace import ModelTrace, Values
from ssm_ppl.solvers.choice import best_solver
from ssm_ppl.solvers.expectation import Expectation


def uncertainty(plan: Plan, trace: ModelTrace, estimate: Estimate, regression: Regression) -> Array:
    """M at each step."""
    linear, counted = regression.arrays(trace), regression.counted(trace)
    width, precision = linear.weights.shape[-1], linear.precision()
    total = jnp.zeros((*counted.shape[:-1], width, width))
    for block in plan.weights:
        if regression in block.regressions and block.sites[0] in estimate.factors:
            layout, cov = weights.Layout(block, trace), estimate.factors[block.sites[0]]
            if linear.diagonal:
                rows = layout.row_blocks(cov)[..., 0, :, :, :]
                M = jnp.einsum("...ti,...ipq->...tpq", counted * precision, rows)
            else:
                M = counted[..., None] * jnp.einsum(
                    "...ij,...ipjq->...pq", precision, layout.pairs(cov)
                )
            place = jnp.eye(width)[regression.columns(trace, block.arguments)]
            total += M if len(place) == width else place.T @ M @ place
    return total


def smooth(plan: Plan, trace: ModelTrace, estimate: Estimate, name: str) -> Expectation:
    """q(path), with the log of its normaliser but for the constant of the noise."""
    path = trace.paths[name]
    size, shape = path.dynamics.event_shape[1], (*path.batch_shape, path.num_steps)
    own = [x for x in plan.regressions if x.path == name]
    corrections = {x: uncertainty(plan, trace, estimate, x) for x in own if x.kind != "lagged"}
    spreads = {
        x.site: lagged_errors.spread_of(plan, trace, estimate, x) for x in own if x.kind == "lagged"
    }
    J, h = jnp.zeros((*shape, size, size)), jnp.zeros((*shape, size))
    for regression, M in corrections.items():
        if regression.kind != "start":
            known = regression.regressors(trace, 0 * h)
            # A transition's regressors are the states of the step before.
            shift = -1 if regression.is_latent else 0
            J += jnp.roll(M[..., :size, :size], shift, axis=-3)
            h -= jnp.roll(matvec(M[..., :size, :], known), shift, axis=-2)

    found = best_solver(path).expect_tilted(path, (J, h), spreads)
    states, total = found.states, found.log_likelihood
    for regression, M in corrections.items():
        v = regression.regressors(trace, states.means)
        total -= (v * matvec(M, v)).sum() / 2
    return found._replace(log_likelihood=total)


def parameter_terms(
    plan: Plan, trace: ModelTrace, estimate: Estimate, statistics: AllStatistics
) -> Array:
    """The rest of the ELBO: the constants of the noise, less every KL divergence."""
    factors = estimate.factors
    total = trace.log_prior(skip=trace.free_sites())
    for block in (x for x in plan.weights if not x.flat):
        layout = weights.Layout(block, trace)
        prior = weights.weight_prior(layout, trace)
        total -= weights.divergence(
            layout, prior, layout.join(estimate.values), factors[block.sites[0]]
        )
    for site in (x for x in plan.noises if not x.flat):
        belief, prior_belief = factors[site.site], noise.noise_prior(site, trace)
        counts = belief._replace(dof=0 * belief.dof)
        for sums in (statistics[regression] for regression in site.regressions):
            counts = noise.observe(site, counts, sums.counts, sums.scatter(site.is_matrix))
        total += (counts.dof[..., 0, 0] * belief.log_det_gap()).sum() / 2 - belief.divergence(
            prior_belief
        )
        if noise.is_mixture(site, trace):
            # The best q of the prior's scale integrates it out, at the noise's harmonic mean.
            value = estimate.values[site.site]
            total += trace.sites[site.site]["fn"].log_prob(value).sum()
            total -= prior_belief.log_prob(noise.as_matrices(site, value)).sum()
    for own in (x for x in plan.autoregressions if not x.flat):
        total += lagged_errors.elbo_terms(own, trace, factors[own.site], statistics)
    for name, children in plan.relevances:
        total -= dist.kl_divergence(dist.Gamma(*factors[name]), trace.prior(name)).sum()
        total += (
            sum((trace.prior(x).kept() * log_mean_gap(factors[name])).sum() for x in children) / 2
        )
    for name, _, rate in plan.indicators:
        included = estimate.values[name]
        if rate is None:
            total += trace.sites[name]["fn"].log_prob(included).sum()
        else:
            ones, zeros = factors[rate]
            total += (digamma(jnp.where(included, ones, zeros)) - digamma(ones + zeros)).sum()
            total -= dist.kl_divergence(dist.Beta(ones, zeros), trace.prior(rate)).sum()
    return total


def point_factors(plan: Plan, trace: ModelTrace) -> dict[str, Any]:
    """Factors of q for the first E-step, in which the weights are known. Only their shapes last."""
    values, factors = trace.values(), dict[str, Any]()
    for block in (x for x in plan.weights if not x.flat):
        layout = weights.Layout(block, trace)
        stacked = jax.eval_shape(layout.stack, np.zeros(layout.shape)).shape
        factors[block.sites[0]] = np.zeros(stacked + stacked[-1:])
    for site in (x for x in plan.noises if not x.flat):
        shapes = jax.eval_shape(partial(noise.noise_prior, site, trace))
        factors[site.site] = jax.tree.map(lambda x: np.ones(x.shape), shapes)
    factors |= {
        x.site: lagged_errors.point_grid(values[x.site]) for x in plan.autoregressions if not x.flat
    }
    pairs = [x.site for x in plan.relevances] + [x.rate for x in plan.indicators if x.rate]
    return factors | {name: (np.ones(np.shape(values[name])),) * 2 for name in pairs}


@partial(jax.jit, static_argnums=0)
def posterior_means(plan: Plan, estimate: Estimate) -> Values:
    blocks = (x for x in plan.noises if not x.flat)
    return estimate.values | {
        x.site: noise.as_value(x, estimate.factors[x.site].mean()) for x in blocks
    }


def draw(key: Array, plan: Plan, trace: ModelTrace, estimate: Estimate) -> Values:
    """One draw of every site from q."""
    random, factors, values = Randomness(key), estimate.factors, dict(estimate.values)
    noises = {x.site: x for x in plan.noises if not x.flat}
    values |= {name: noise.as_value(x, factors[name].draw(random)) for name, x in noises.items()}
    values |= {x.site: random.gamma(*factors[x.site]) for x in plan.relevances}
    values |= {x.site: factors[x.site].draw(random) for x in plan.autoregressions if not x.flat}
    values |= {x.rate: random.beta(*factors[x.rate]) for x in plan.indicators if x.rate}
    for block in (x for x in plan.weights if not x.flat):
        layout = weights.Layout(block, trace)
        kept = layout.stack(weights.kept_weights(layout, trace))
        root = jnp.linalg.cholesky(weights.restrict(factors[block.sites[0]], kept))
        deviation = layout.unstack(kept * matvec(root, random.normal(kept.shape)))
        if block.scaled_by in noises:
            drawn, typical = values[block.scaled_by], estimate.values[block.scaled_by]
            if noises[block.scaled_by].is_matrix:
                deviation = (
                    jnp.linalg.cholesky(drawn)
                    @ jnp.linalg.inv(jnp.linalg.cholesky(typical))
                    @ deviation
                )
            else:
                deviation *= jnp.sqrt(drawn / typical)[..., None]
        values |= layout.split(layout.join(estimate.values) + deviation)
    return values
