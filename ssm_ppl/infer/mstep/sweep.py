"""One pass over the blocks that have closed forms: weights, noise, precisions, inclusion rates."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import digamma, logit

from ssm_ppl.filtering.linalg import diagonal, submatrix, sum_to
from ssm_ppl.infer.mstep import glm, lagged_errors, noise, regimes, weights
from ssm_ppl.infer.mstep.estimate import (
    Estimate,
    Extraction,
    extract_noise,
    extract_precision,
    extract_rate,
)
from ssm_ppl.infer.mstep.plan import Indicators, Noise, Plan, Weights
from ssm_ppl.infer.mstep.regression import Regression
from ssm_ppl.infer.mstep.sparsity import IndicatorSchedule, draw_indicators
from ssm_ppl.infer.mstep.statistics import Statistics
from ssm_ppl.infer.randomness import Randomness
from ssm_ppl.infer.relevance import precision_posterior
from ssm_ppl.program.model_trace import ModelTrace
from ssm_ppl.program.program import Program
from ssm_ppl.solvers.expectation import States

AllStatistics = Mapping[Regression, Statistics]


def log_mean_gap(belief: tuple[Array, Array]) -> Array:
    """E[log α] - log E[α] for a gamma distribution."""
    return digamma(belief[0]) - jnp.log(belief[0])


def weight_variances(plan: Plan, trace: ModelTrace, estimate: Estimate) -> dict[str, Array]:
    """The variance of each weight under q, shaped as columns."""
    found: dict[str, Array] = {}
    for block in (x for x in plan.weights if x.sites[0] in estimate.factors):
        layout = weights.Layout(block, trace)
        parts = layout.split(layout.unstack(diagonal(estimate.factors[block.sites[0]])))
        found |= {name: part[:, None] if part.ndim == 1 else part for name, part in parts.items()}
    return found


def residual_scatter(
    plan: Plan,
    trace: ModelTrace,
    estimate: Estimate,
    regression: Regression,
    statistics: Statistics,
    is_matrix: bool,
) -> Array:
    """E[Σ e eᵀ] at the current weights, but for the spread of weights that the noise scales."""
    scatter = statistics.about(regression.arrays(trace).weights).scatter(is_matrix)
    for block in plan.weights:
        if (
            regression in block.regressions
            and block.sites[0] in estimate.factors
            and not block.scaled_by
        ):
            columns = regression.columns(trace, block.arguments)
            vv, cov = submatrix(statistics.vv, columns), estimate.factors[block.sites[0]]
            scatter += weights.added_scatter(weights.Layout(block, trace), cov, vv, is_matrix)
    return scatter


@dataclass
class Sweep:
    program: Program
    plan: Plan
    how: Extraction
    schedule: IndicatorSchedule
    step: Array
    random: Randomness

    def regressions(
        self, estimate: Estimate, statistics: AllStatistics, states: Mapping[str, States]
    ) -> Estimate:
        """Weights, then noise. Weights that a noise site scales are integrated out for it."""
        for own in self.plan.probabilities:
            trace = self.program.run(estimate.values)
            estimate = regimes.update(own, trace, estimate, states[own.path], self.how, self.random)
        for block in self.plan.weights:
            if block.regressions[0].kind == "glm":
                estimate = self._glm_weights(estimate, block, states[block.regressions[0].path])
            else:
                estimate = self._indicators(estimate, block, statistics)
                estimate = self._weights(
                    estimate, block, statistics, Extraction.MODE if block.scaled_by else self.how
                )
        for site in self.plan.noises:
            estimate = self._noise(estimate, site, statistics)
            if (scaled := self.plan.scaled_weights(site.site)) and self.how is not Extraction.MODE:
                estimate = self._weights(estimate, scaled, statistics, self.how)
        return estimate

    def autoregressions(
        self, estimate: Estimate, statistics: AllStatistics
    ) -> tuple[Estimate, AllStatistics]:
        """The statistics of lagged emissions follow their new ρ."""
        plan = self.plan
        if not plan.autoregressions:
            return estimate, statistics
        for block in plan.autoregressions:
            trace = self.program.run(estimate.values)
            estimate = lagged_errors.update(
                block, plan, trace, estimate, statistics, self.how, self.random
            )
        moved = [x for block in plan.autoregressions for x in block.regressions]
        trace = self.program.run(estimate.values)
        return estimate, {**statistics} | {
            x: lagged_errors.as_statistics(plan, trace, estimate, x, statistics[x].by_power)
            for x in moved
        }

    def noise_prior(self, block: Noise, trace: ModelTrace) -> noise.InverseWishart:
        return noise.noise_prior(block, trace, self.random if self.how is Extraction.DRAW else None)

    def hyperparameters(self, estimate: Estimate) -> Estimate:
        trace = self.program.run(estimate.values)
        variances = weight_variances(self.plan, trace, estimate)
        for block in self.plan.relevances:
            belief = precision_posterior(block, trace, estimate.values, variances)
            estimate = extract_precision(estimate, block.site, belief, self.how, self.random)
        for site, _, rate in self.plan.indicators:
            if rate:
                prior, shape = trace.prior(rate), jnp.shape(estimate.values[rate])
                # Until indicators are drawn, they say nothing of their rate.
                included, informed = estimate.values[site], self.step >= self.schedule.burn_in
                ones, zeros = (informed * sum_to(x, shape) for x in (included, 1 - included))
                belief = prior.concentration1 + ones, prior.concentration0 + zeros
                estimate = extract_rate(estimate, rate, belief, self.how, self.random)
        return estimate

    def _quadratic(
        self, estimate: Estimate, block: Weights, statistics: AllStatistics
    ) -> tuple[ModelTrace, weights.Layout, weights.Prior, weights.Quadratic]:
        trace = self.program.run(estimate.values)
        layout = weights.Layout(block, trace)
        prior = weights.weight_prior(layout, trace)
        terms = weights.data_terms(layout, trace, statistics)
        return (
            trace,
            layout,
            prior,
            weights.with_prior(layout, prior, layout.join(estimate.values), terms),
        )

    def _weights(
        self, estimate: Estimate, block: Weights, statistics: AllStatistics, how: Extraction
    ) -> Estimate:
        _, layout, prior, quadratic = self._quadratic(estimate, block, statistics)
        posterior = weights.solve(quadratic, layout.stack(prior.kept))
        value = posterior.draw(self.random) if how is Extraction.DRAW else posterior.mean
        factors = (
            {block.sites[0]: posterior.cov()}
            if how is Extraction.MOMENTS and not block.flat
            else None
        )
        return estimate.with_values(layout.split(layout.unstack(value)), factors)

    def _glm_weights(self, estimate: Estimate, block: Weights, states: States) -> Estimate:
        trace = self.program.run(estimate.values)
        layout = weights.Layout(block, trace)
        matrix = glm.newton_update(layout, trace, weights.weight_prior(layout, trace), states)
        return estimate.with_values(layout.split(matrix))

    def _noise(self, estimate: Estimate, block: Noise, statistics: AllStatistics) -> Estimate:
        trace = self.program.run(estimate.values)
        belief = self.noise_prior(block, trace)
        for regression in block.regressions:
            own = statistics[regression]
            scatter = residual_scatter(self.plan, trace, estimate, regression, own, block.is_matrix)
            belief = noise.observe(block, belief, own.counts, scatter)
        if scaled := self.plan.scaled_weights(block.site):
            children = {name: estimate.values[name] for name in scaled.sites}
            counts = self.how is Extraction.MODE
            belief = noise.observe_weights(block, belief, trace, children, counts)
        return extract_noise(estimate, block, belief, self.how, self.random)

    def _indicators(
        self, estimate: Estimate, block: Weights, statistics: AllStatistics
    ) -> Estimate:
        members = {x.weights: x for x in self.plan.indicators if x.weights in block.sites}
        if not members:
            return estimate
        trace, layout, prior, quadratic = self._quadratic(estimate, block, statistics)
        odds = {
            name: self._log_odds(estimate, trace, members[name]) if name in members else 0.0
            for name in block.sites
        }
        inputs = (
            self.random.uniform(prior.kept.shape),
            quadratic,
            diagonal(prior.precision),
            prior.kept,
            layout.join(odds),
            layout.columns(members),
        )
        drawn, probabilities = jax.lax.cond(
            self.schedule.is_drawing(self.step),
            lambda: draw_indicators(*inputs),
            lambda: (prior.kept, prior.kept.astype(quadratic.point.dtype)),
        )
        for name, member in members.items():
            included = layout.split(drawn)[name]
            if self.schedule.num_draws is not None:
                average = (
                    estimate.inclusion[member.site]
                    + self.schedule.share(self.step) * layout.split(probabilities)[name]
                )
                included = jnp.where(self.step >= self.schedule.end, average > 0.5, included)
                estimate = estimate._replace(inclusion=estimate.inclusion | {member.site: average})
            estimate = estimate.with_values(
                {member.site: included.astype(estimate.values[member.site].dtype)}
            )
        return estimate

    def _log_odds(self, estimate: Estimate, trace: ModelTrace, member: Indicators) -> Any:
        """The prior log odds of inclusion. Under VBEM, logs are averaged over q."""
        if member.rate in estimate.factors:
            ones, zeros = estimate.factors[member.rate]
            odds = digamma(ones) - digamma(zeros)
        else:
            odds = logit(trace.prior(member.site).probs)
        for block in self.plan.relevances:
            if member.weights in block.weights and block.site in estimate.factors:
                odds += log_mean_gap(estimate.factors[block.site]) / 2
        return odds
