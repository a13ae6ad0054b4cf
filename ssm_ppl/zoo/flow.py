"""A linear dynamical system seen through a learned spline flow."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from scipy.special import ndtr

from ssm_ppl.distributions import FlowEmission, LinearDynamics
from ssm_ppl.distributions.arguments import as_float
from ssm_ppl.distributions.spline import SplineTransform
from ssm_ppl.limits import require_dimension
from ssm_ppl.priors import from_data
from ssm_ppl.priors.scales import column_means, column_scales
from ssm_ppl.validation import require_positive
from ssm_ppl.zoo.linear import gaussian_emission, linear_arguments
from ssm_ppl.zoo.naming import factory
from ssm_ppl.zoo.sites import Priors, Sites, count_inputs, data_shape, emit, read_inputs

# The spline spans this many standard deviations of the inner series, on each side.
REACH = 2.5


@factory
def flow_lds(
    num_states: int,
    *,
    num_bins: int = 8,
    roughness: float = 1.0,
    priors: Priors = None,
    maximum_likelihood: bool = False,
    knots: Any = None,
    input_scale: Any = None,
    input_center: Any = None,
) -> Callable:
    """`lds` for skewed or multimodal data, through a spline per channel: `model(y, inputs=None)`.

    The map is a monotone rational-quadratic spline, as in a neural spline flow, with linear tails.
    Its `param` sites are learned with the dynamics by "map", "svi" or "em". They start at the map
    that makes each channel's histogram normal.

    Args:
        num_states: The size of the state.
        num_bins: The pieces of each spline.
        roughness: How far the spline may bend from its start. Without this penalty the likelihood
            is unbounded, since a spline could put a spike on one datum.
        priors: By site name, a NumPyro distribution to replace its prior, or an array to fix it.
        maximum_likelihood: Make the sites of the linear system `param` sites too.
        knots: Increasing values shaped (channel, num_bins + 1), by default quantiles of the
            training data.
        input_scale: The standard deviation of each input, by default that of the training data.
        input_center: The mean of each input, likewise.

    Example:
        >>> fit = ssm.fit(ssm.zoo.flow_lds(2), ssm.datasets.sunspots(), method="map")
    """
    require_dimension("num_states", num_states)
    require_dimension("num_bins", num_bins, least=2)
    require_positive("roughness", roughness)
    grid = np.linspace(-REACH, REACH, num_bins + 1)

    def model(y: Any, inputs: Any = None) -> None:
        num_steps, size = data_shape(y)
        site = Sites(
            priors, maximum_likelihood, state=num_states, channel=size, input=count_inputs(inputs)
        )
        given = read_inputs(site, inputs, input_scale, input_center)
        outer = as_float(
            from_data("knots", lambda: _quantiles(y, grid)) if knots is None else knots
        )
        if outer.shape != (size, num_bins + 1) or (
            knots is not None and (np.diff(knots) <= 0).any()
        ):
            raise ValueError(
                f"knots must increase along rows, in shape {(size, num_bins + 1)}; got shape "
                f"{outer.shape}."
            )
        widths = numpyro.param(
            "flow_widths", jnp.zeros((size, num_bins)), event_dims=["channel", "bin"]
        )
        slopes = numpyro.param(
            "flow_slopes", jnp.zeros((size, num_bins + 1)), event_dims=["channel", "knot"]
        )
        penalty = dist.Normal(0, roughness)
        numpyro.factor(
            "flow_penalty", penalty.log_prob(widths).sum() + penalty.log_prob(slopes).sum()
        )
        dynamics = LinearDynamics(**linear_arguments(site, given), num_steps=num_steps)
        emission = gaussian_emission(
            site, jnp.zeros(size), jnp.ones(size), jnp.ones(size), given, "diagonal"
        )
        site.finish()
        emit(y, dynamics, lambda z: FlowEmission(emission(z), _spline(outer, widths, slopes)))

    return model


def _quantiles(y: Any, grid: np.ndarray) -> Array:
    """Each channel at the grid's normal scores, drawn a little towards a line so that ties part."""
    line = column_means(y)[:, None] + column_scales(y)[:, None] * grid
    quantiles = jnp.nanquantile(as_float(y).reshape(-1, y.shape[-1]), ndtr(grid), axis=0).T
    return jnp.where(jnp.isnan(quantiles), line, 0.999 * quantiles + 0.001 * line)


def _spline(outer: Array, log_widths: Array, log_slopes: Array) -> SplineTransform:
    """Slopes are relative to the neighbouring bins, so that zeros give a smooth interpolation."""
    widths = 2 * REACH * jax.nn.softmax(log_widths)
    inner = jnp.pad(jnp.cumsum(widths, -1), ((0, 0), (1, 0))) - REACH
    secants = jnp.pad(jnp.log(jnp.diff(outer) / widths), ((0, 0), (1, 1)), "edge")
    return SplineTransform(
        inner, outer, jnp.exp(log_slopes + (secants[:, 1:] + secants[:, :-1]) / 2)
    )
