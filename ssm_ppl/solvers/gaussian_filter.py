"""Extended, unscented, cubature and Gauss-Hermite filters and smoothers."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ssm_ppl.distributions.arguments import Index
from ssm_ppl.distributions.batching import over_batch
from ssm_ppl.distributions.gaussian_emissions import GaussianNoiseEmission
from ssm_ppl.filtering.chain import Chain, Factors, FilterRun
from ssm_ppl.filtering.linalg import diagonal
from ssm_ppl.filtering.linear import smoother
from ssm_ppl.filtering.linear.observations import LOG_2PI
from ssm_ppl.filtering.nonlinear import gaussian
from ssm_ppl.filtering.nonlinear.rules import Rule, Taylor
from ssm_ppl.filtering.recursion import steps
from ssm_ppl.solvers.base import Solver
from ssm_ppl.solvers.beliefs import GaussianBelief
from ssm_ppl.solvers.diagnostics import Complaint
from ssm_ppl.solvers.path import Path
from ssm_ppl.solvers.stacking import (
    first_channels,
    stack_angles,
    stack_functions,
    stack_noise_cov,
    stack_values,
)


class GaussianFilter(Solver):
    name = "gaussian_filter"
    emission_types = (GaussianNoiseEmission,)
    complaint = Complaint(
        "the filter diverged, or its iterated smoother did not settle, at {where}",
        "Try another rule, more state noise, or a start nearer the data.",
    )
    cancels_from = 1

    def __init__(
        self, path: Path, key: Array | None = None, rule: Rule | None = None, iterated: bool = False
    ) -> None:
        super().__init__(path, key)
        self.rule, self.iterated = rule or Taylor(), iterated

    def _model(self, index: Index) -> gaussian.GaussMarkov:
        dynamics, sites = self.path.sequence(index)
        return gaussian.GaussMarkov(
            dynamics.proper_start(self.name),
            dynamics.step_function(),
            dynamics.noise_matrix(),
            stack_functions(sites),
            stack_noise_cov(sites),
            stack_values(sites),
            stack_angles(sites),
        )

    def _over_models(self, function: Callable[[gaussian.GaussMarkov, Rule], Any]) -> Any:
        return over_batch(
            lambda index: function(self._model(index), self.rule), self.path.batch_shape
        )

    @cached_property
    def _run(self) -> FilterRun:
        return self._over_models(gaussian.gaussian_filter)

    @cached_property
    def _linear(self) -> tuple[Chain, Factors, Array | bool]:
        if self.iterated:
            return self._over_models(gaussian.linearize_iterated)
        chain, factors = self._over_models(gaussian.linearize_filter)
        return chain, factors, False

    def _on_linear(self, function: Callable[..., Any], *extras: Array) -> Any:
        for _ in self.path.batch_shape:
            function = jax.vmap(function)
        return function(*extras, *self._linear[:2])

    def failures(self) -> Array:
        lost = ~jnp.isfinite(self._run.log_terms) | ~jnp.isfinite(self._run.filtered.mean).all(-1)
        return jnp.where(lost.any(), lost, self._linear[2]) if self.iterated else lost

    def _expected_data(self) -> list[tuple[Array, Array]]:
        def one(index: Index) -> tuple[Array, Array]:
            model, beliefs = (
                self._model(index),
                jax.tree.map(lambda x: x[index], self._run.predicted),
            )
            by_rule = partial(gaussian.emission_moments, model, self.rule)
            moments = jax.vmap(by_rule)(beliefs, steps(self.path.num_steps))
            return moments.mean, diagonal(moments.cov + model.obs_noise_cov)

        edges = first_channels(self.path.observed)[1:]
        means, variances = (jnp.split(x, edges, -1) for x in over_batch(one, self.path.batch_shape))
        return list(zip(means, variances, strict=True))

    def _step_terms(self) -> Array:
        return self._run.log_terms

    def _leave_one_out(self) -> Array:
        counts = (~jnp.isnan(self.path.values())).sum(-1)
        return self._on_linear(smoother.leave_one_out) - counts * LOG_2PI / 2

    def predicted(self) -> GaussianBelief:
        return GaussianBelief(*self._run.predicted)

    def filtered(self) -> GaussianBelief:
        return GaussianBelief(*self._run.filtered)

    def smoothed(self) -> GaussianBelief:
        return GaussianBelief(*self._on_linear(smoother.smooth)[:2])

    def lag_covs(self) -> Array:
        return self._on_linear(smoother.smooth).lag_covs

    def sample(self, key: Array) -> Array:
        return self._on_linear(smoother.sample_path, jax.random.split(key, self.path.batch_shape))
