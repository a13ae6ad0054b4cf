"""Emissions whose cells follow a NumPyro family, given a linear predictor."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln
from numpyro.distributions import Distribution, Poisson, constraints
from scipy.ndimage import uniform_filter1d

from ssm_ppl.compat.jax import is_concrete
from ssm_ppl.compat.numpyro import without_validation
from ssm_ppl.distributions.arguments import Index, Shape, as_float, take
from ssm_ppl.distributions.counts import draw_counts, mean_of
from ssm_ppl.distributions.emissions import (
    LINEAR_AXES,
    Cells,
    LinearEmission,
    StepDensity,
    split_gaps,
)
from ssm_ppl.distributions.families import probabilities
from ssm_ppl.distributions.moments import base_of, closed_moments, drawn_moments
from ssm_ppl.filtering.chain import Gaussian, at_step
from ssm_ppl.filtering.quadrature import gaussian_average
from ssm_ppl.validation import first_index


class GLMEmission(LinearEmission):
    """y[t] ~ family(C z[t] + D u[t] + d), cell by cell. NaN marks a missing cell.

    `family` maps an array of predictors to an elementwise NumPyro distribution, and may close over
    the model's sites. The other arguments are those of `GaussianEmission`.

    Example:
        >>> robust = ssm.GLMEmission(z, np.eye(1), lambda mean: dist.StudentT(4, mean, 0.5))
    """

    axes: ClassVar = LINEAR_AXES
    pytree_data_fields = tuple(axes)
    pytree_aux_fields = ("family",)
    has_function, regression = True, "glm"

    def __init__(
        self,
        states: Any,
        loadings: Any,
        family: Callable[[Any], Distribution],
        *,
        bias: Any = None,
        input_weights: Any = None,
        inputs: Any = None,
    ) -> None:
        self.family = family
        values = (states, loadings, bias, inputs, input_weights)
        super().__init__(dict(zip(LINEAR_AXES, values, strict=True)))
        cells = family(np.ones(self.event_shape)) if callable(family) else family
        if not callable(family) or not isinstance(cells, Distribution) or cells.event_shape:
            raise self.error(
                "family must map a predictor to an elementwise NumPyro distribution, such as "
                f"lambda x: dist.Bernoulli(logits=x), but gave {cells!r}"
            )
        if cells.batch_shape[-2:] != self.event_shape:
            raise self.error(
                f"family must keep the predictor's shape {self.event_shape}, but gave a "
                f"distribution of shape {cells.batch_shape}"
            )
        self.set_shape(
            np.broadcast_shapes(self.batch_shape, cells.batch_shape[:-2]), self.event_shape
        )

    def cell_distribution(self, predictor: Any) -> Distribution:
        with without_validation():
            return self.family(predictor)

    def describe(self) -> str:
        family = type(base_of(self.cell_distribution(jnp.ones(self.event_shape)))).__name__
        return super().describe() + f" of {family} cells" * self.has_function

    def captured(self) -> Any:
        cells = self.cell_distribution(jnp.ones(self.event_shape))
        return cells, cells.log_prob(jnp.ones(self.event_shape))

    @property
    def support(self) -> Any:
        cells = self.cell_distribution(jnp.ones(self.event_shape))
        return constraints.independent(cells.support, 2)

    @property
    def has_moments(self) -> bool:
        return closed_moments(self.cell_distribution(jnp.ones(self.event_shape))) is not None

    def _moments(self) -> tuple[Array, Array]:
        cells = self.cell_distribution(jnp.broadcast_to(self.predictor(), self.shape()))
        return closed_moments(cells) or drawn_moments(self.sample)

    @property
    def mean(self) -> Array:
        return self._moments()[0]

    @property
    def variance(self) -> Array:
        return self._moments()[1]

    def response(self, value: Any) -> Array:
        if not self.has_moments:
            return super().response(value)
        return jnp.broadcast_to(mean_of(self.cell_distribution(self.predictor())), self.shape())

    def sample(self, key: Any, sample_shape: Shape = ()) -> Array:
        predictor = jnp.broadcast_to(self.predictor(), self.shape(sample_shape))
        cells: Any = self.cell_distribution(predictor)
        if not cells.support.is_discrete:
            return as_float(cells.sample(key))
        has_mean = jnp.isfinite(mean_of(self.cell_distribution(jnp.ones(self.event_shape))))
        return jnp.where(jnp.isnan(predictor), jnp.nan, draw_counts(key, cells, has_mean))

    def cell_log_prob(self, predictor: Array, value: Any) -> Array:
        """Each cell's log density, and zero where it is unseen."""
        seen = ~jnp.isnan(as_float(value))
        cells = self.cell_distribution(jnp.where(seen, predictor, 1))
        support: Any = cells.support
        filled, _ = split_gaps(value, support.feasible_like(jnp.zeros(cells.batch_shape)))
        log_prob = jnp.where(support(filled), cells.log_prob(filled), -jnp.inf)
        return jnp.where(seen, log_prob, 0)

    def probabilities(self, value: Any) -> tuple[Array, Array] | None:
        return probabilities(self.cell_distribution(self.predictor()), as_float(value))

    def expected_log_prob(self, mean: Array, variance: Array, value: Any) -> Array:
        """Each cell's log density, averaged over a Gaussian predictor."""
        return gaussian_average(lambda at: self.cell_log_prob(at, value), mean, variance)

    def step_log_prob(self, value: Any) -> Array:
        return self.cell_log_prob(self.predictor(), value).sum(-1)

    def step_density(self, index: Index, value: Array) -> StepDensity:
        h = jax.vmap(self.sequence(index).step_function(), (0, None))

        def one(predictor: Array, t: Array) -> Array:
            # The family may close over arrays with time and batch axes. XLA computes only the row.
            cells = take(self.cell_log_prob(predictor[None], value[t][None]), index, 2)
            return cells[jnp.minimum(t, len(cells) - 1)].sum()

        return lambda states, t: jax.vmap(one, (0, None))(h(states, t), t)

    def cells(self, value: Any) -> Cells:
        offsets = self.offsets()
        log_prob = lambda predictor: self.cell_log_prob(predictor + offsets, value)  # noqa: E731
        guess = self.rough_predictor(value) - offsets
        return Cells(self.timed("loadings"), log_prob, guess, concave=False)

    def rough_predictor(self, value: Any) -> Array:
        """A predictor that suits each cell: the best of a few, drawn in from the extremes."""
        filled, _ = split_gaps(value)
        logged = jnp.log(jnp.abs(filled) + 0.5)
        options = jnp.stack([logged, filled, -logged, jnp.zeros_like(filled)])
        fits = jax.vmap(lambda option: self.cell_log_prob(option, value))(options)
        best = jnp.argmax(jnp.where(jnp.isnan(fits), -jnp.inf, fits), axis=0)
        return jax.lax.stop_gradient(jnp.take_along_axis(options, best[None], axis=0)[0])

    def working_data(self, value: np.ndarray) -> np.ndarray:
        return np.where(np.isnan(value), np.nan, self.rough_predictor(np.nan_to_num(value)))

    def moments(self, states: Gaussian) -> tuple[Array, Array]:
        return self.cell_moments(*self.predictor_moments(states))

    def cell_moments(self, mean: Array, variance: Array) -> Any:
        if not self.has_moments:
            return None

        def at(predictor: Array) -> Any:
            return closed_moments(self.cell_distribution(predictor))

        def powers(predictor: Array) -> tuple[Array, Array]:
            own, spread = at(predictor)
            return own - center, (own - center) ** 2 + spread

        center = at(mean)[0]
        first, second = gaussian_average(powers, mean, variance)
        return center + first, second - first**2

    def check_data(self, value: Any) -> None:
        super().check_data(value)
        if is_concrete(value):
            with jax.ensure_compile_time_eval():
                support: Any = self.cell_distribution(np.ones(self.event_shape)).support
                allowed = support(np.asarray(value))
            if is_concrete(allowed):
                self.refuse_cells(~np.asarray(allowed), value, f"the family's support is {support}")

    def refuse_cells(self, bad: np.ndarray, value: Any, reason: str) -> None:
        bad, value = np.broadcast_arrays(bad & ~np.isnan(value), np.asarray(value))
        if bad.any():
            cell = first_index(bad)
            raise self.error(
                f"the data holds {value[cell]:g} at {cell}, but {reason}. "
                "Correct the cell, or mark it missing with NaN"
            )


class PoissonEmission(GLMEmission):
    """y[t] ~ Poisson(exposure · exp(C z[t] + D u[t] + d)). NaN marks a missing cell.

    `exposure` is a scalar or one value per channel; wrap it in `per_step` if it varies in time. The
    other arguments are those of `GaussianEmission`.

    Example:
        >>> counts = ssm.PoissonEmission(z, np.eye(1), bias=-2.0, exposure=100.0)
    """

    axes: ClassVar = {**LINEAR_AXES, "exposure": ("channel",)}
    pytree_data_fields = ("exposure",)
    has_function = False

    def __init__(
        self,
        states: Any,
        loadings: Any,
        *,
        bias: Any = None,
        input_weights: Any = None,
        inputs: Any = None,
        exposure: Any = None,
    ) -> None:
        values = (states, loadings, bias, inputs, input_weights, exposure)
        LinearEmission.__init__(self, dict(zip(self.axes, values, strict=True)))

    def exposures(self) -> Array:
        """With a time axis, and zero in place of NaN."""
        exposure = self.timed("exposure", 1.0)
        return jnp.where(jnp.isnan(exposure), 0, exposure)

    def cell_distribution(self, predictor: Array) -> Distribution:
        return Poisson(self.exposures() * jnp.exp(predictor), validate_args=False)

    def cell_log_prob(self, predictor: Array, value: Any) -> Array:
        return _poisson_log_prob(predictor, 0.0, self.exposures(), value)

    def expected_log_prob(self, mean: Array, variance: Array, value: Any) -> Array:
        return _poisson_log_prob(mean, variance, self.exposures(), value)

    def step_density(self, index: Index, value: Array) -> StepDensity:
        own = self.sequence(index)
        h, exposure = jax.vmap(own.step_function(), (0, None)), own.exposures()
        exposure = exposure if own.varies("exposure") else exposure[0]
        return lambda states, t: _poisson_log_prob(
            h(states, t), 0.0, at_step(exposure, t, 1), value[t]
        ).sum(-1)

    def cells(self, value: Any) -> Cells:
        return super().cells(value)._replace(concave=True)

    def rough_predictor(self, value: Any) -> Array:
        exposure = self.exposures()
        return jnp.log((split_gaps(value)[0] + 0.5) / jnp.where(exposure > 0, exposure, 1))

    def working_data(self, value: np.ndarray) -> np.ndarray:
        """Sparse counts are averaged over a few steps first."""
        if (filled := np.nan_to_num(value)).mean() < 2:
            shares = uniform_filter1d(1.0 - np.isnan(value), 5, axis=-2)
            filled = np.maximum(uniform_filter1d(filled, 5, axis=-2), 0) / np.maximum(shares, 0.1)
        return super().working_data(np.where(np.isnan(value), np.nan, filled))

    def bias_correction(self, value: np.ndarray, fitted: np.ndarray) -> Any:
        """It makes each channel's expected total match its count."""
        rates = np.asarray(self.timed("exposure", 1.0)) * np.exp(fitted)
        axes, counts = tuple(range(rates.ndim - 1)), np.where(np.isnan(fitted), np.nan, value)
        expected = np.nansum(rates, axes)
        return np.log((np.nansum(counts, axes) + 0.5) / np.where(expected > 0, expected, 0.5))

    def cell_moments(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        rate = self.exposures() * jnp.exp(mean + variance / 2)
        return rate, rate + rate**2 * jnp.expm1(variance)

    def check_data(self, value: Any) -> None:
        LinearEmission.check_data(self, value)
        if not is_concrete(value):
            return
        counts = np.asarray(value)
        self.refuse_cells(
            (counts < 0) | (counts % 1 != 0), value, "counts are non-negative integers"
        )
        if "exposure" in self.given() and is_concrete(self.raw("exposure")):
            with jax.ensure_compile_time_eval():
                exposure = np.asarray(self.timed("exposure"))
            self.refuse_cells(np.isnan(exposure), value, "its exposure is NaN")
            self.refuse_cells((exposure == 0) & (counts > 0), value, "its exposure is zero")


def _poisson_log_prob(mean: Array, variance: Any, exposure: Array, value: Any) -> Array:
    """E[log Poisson(y; exposure · exp η)] for η ~ N(mean, variance), and zero where y is unseen."""
    counts, seen = split_gaps(value)
    live = seen & (exposure > 0)
    log_rate = jnp.where(live, mean + jnp.log(jnp.where(exposure > 0, exposure, 1)), 0)
    rate = jnp.exp(log_rate + jnp.where(live, variance, 0) / 2)
    possible = (counts == 0) | (live & (counts > 0) & (counts % 1 == 0))
    constant = jnp.where(possible, -gammaln(counts + 1), -jnp.inf)
    return jnp.where(live, counts * log_rate - rate, 0) + constant
