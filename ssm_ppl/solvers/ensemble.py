"""The ensemble Kalman filter and smoother."""

from functools import cached_property, partial
from math import inf
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ssm_ppl.distributions.arguments import Index, as_float
from ssm_ppl.distributions.batching import over_batch_with_keys
from ssm_ppl.distributions.gaussian import inverse_root, require_density
from ssm_ppl.distributions.gaussian_emissions import GaussianNoiseEmission
from ssm_ppl.filtering.chain import at_step
from ssm_ppl.filtering.linear.observations import fill_gaps
from ssm_ppl.filtering.nonlinear import ensemble
from ssm_ppl.filtering.nonlinear.angles import gathered, nearest_turn
from ssm_ppl.filtering.recursion import steps
from ssm_ppl.solvers.base import Solver
from ssm_ppl.solvers.beliefs import Cloud
from ssm_ppl.solvers.diagnostics import Complaint
from ssm_ppl.solvers.path import Path
from ssm_ppl.solvers.stacking import stack_angles, stack_functions, stack_noise, stack_values


class EnsembleKalman(Solver):
    name = "ensemble_kalman"
    emission_types = (GaussianNoiseEmission,)
    complaint = Complaint(
        "the filter diverged at {where}", "Try more members, more inflation, or localisation."
    )
    monte_carlo = True
    cancels_from = inf

    def __init__(
        self,
        path: Path,
        key: Array | None = None,
        num_members: int = 100,
        inflation: float = 1.0,
        localization: Any = None,
        lag: int = 0,
        seed: int = 0,
    ) -> None:
        super().__init__(path, jax.random.key(seed))
        self.num_members = num_members
        self.inflation = inflation
        self.taper = self._taper(localization)
        self.lag = lag
        for site in self.path.observed:
            require_density(site.emission)

    def _taper(self, localization: Any) -> ensemble.Taper | None:
        if localization is None:
            return None
        for name, emission, _ in self.path.observed:
            if emission.noise_name == "noise_cov":
                raise ValueError(
                    f'ensemble_kalman: localization needs independent channels, but "{name}" has a '
                    "noise_cov. Give it noise_var."
                )
        num_states = self.path.dynamics.event_shape[1]
        num_channels = self.path.num_channels
        if callable(localization):
            wanted, came = (num_states,), jax.eval_shape(localization, jnp.int32(0)).shape
        else:
            wanted, came = (num_states, num_channels), jnp.shape(localization)  # type: ignore[assignment]
        if came != wanted:
            raise ValueError(
                f"ensemble_kalman: localization must give shape {wanted}, one weight per state for "
                f"each channel, but gives {came}."
            )
        return localization if callable(localization) else lambda j: as_float(localization)[:, j]

    def _filter(self, index: Index, key: Array, lag: int = 0) -> ensemble.EnsembleRun:
        dynamics, sites = self.path.sequence(index)
        h = jax.vmap(stack_functions(sites), (0, None))
        values, (noise, is_diagonal) = stack_values(sites), stack_noise(sites)
        seen, angles = ~jnp.isnan(values), stack_angles(sites)

        def whitener(t: Array) -> Array:
            if is_diagonal:
                return jnp.where(seen[t], jax.lax.rsqrt(at_step(noise, t, 1)), 1)
            return inverse_root(fill_gaps(at_step(noise, t), seen[t]))

        def errors(members: Array, t: Array) -> Array:
            # Every member must meet the same turn of an angle, or the spread would be wrong.
            expected = gathered(h(members, t), angles)
            raw = nearest_turn(values[t], expected.mean(0), angles) - expected
            raw = jnp.where(seen[t], raw, 0)
            return raw * whitener(t) if is_diagonal else raw @ whitener(t).T

        def log_scale(t: Array) -> Array:
            return jnp.log(whitener(t) if is_diagonal else jnp.diag(whitener(t))).sum()

        start_key, run_key = jax.random.split(key)
        first = dynamics.draw_start(start_key, self.num_members)
        model = ensemble.EnsembleModel(first, dynamics.stepper(), errors, seen)
        run = ensemble.ensemble_filter(run_key, model, self.inflation, self.taper, lag)
        return run._replace(log_terms=run.log_terms + jax.lax.map(log_scale, steps(len(values))))

    @cached_property
    def _run(self) -> ensemble.EnsembleRun:
        return over_batch_with_keys(self._filter, self.path.batch_shape, self.key)  # type: ignore[arg-type]

    def _step_terms(self) -> Array:
        return self._run.log_terms

    def predicted(self) -> Cloud:
        return Cloud.even(self._run.predicted)

    def filtered(self) -> Cloud:
        return Cloud.even(self._run.filtered)

    def _smoothed_members(self, key: Any) -> Array:
        return over_batch_with_keys(
            partial(self._filter, lag=self.lag), self.path.batch_shape, key
        ).smoothed

    def smoothed(self) -> Cloud:
        return Cloud.even(self._smoothed_members(self.key))

    def lag_covs(self) -> Array:
        return self.smoothed().lag_covs()

    def sample(self, key: Array) -> Array:
        """One member's path, from a run with its own random numbers."""
        return self._smoothed_members(key)[..., 0, :]
