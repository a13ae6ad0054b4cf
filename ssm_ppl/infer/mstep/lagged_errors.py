"""The errors of a `LaggedEmission`: their statistics, and the update of their autoregression ρ.

The complete data are the series x. With u = (error, f, 1) / s, a channel's squared shocks sum to a
quadratic form in Σ (u[t] - ρ u[t-1]) (u[t] - ρ u[t-1])ᵀ, whose first term is (1 - ρ²) u uᵀ. Given
ρ, that is the statistics of an ordinary regression. Were the errors the complete data instead, they
and f would fix the loadings exactly, which could then never move.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import xlogy

from ssm_ppl.filtering.linalg import outer, sum_to
from ssm_ppl.infer.mstep.estimate import Estimate, Extraction
from ssm_ppl.infer.mstep.plan import Autoregression, Plan
from ssm_ppl.infer.mstep.regression import Regression
from ssm_ppl.infer.mstep.statistics import Statistics
from ssm_ppl.infer.mstep.weights import Layout
from ssm_ppl.infer.randomness import Randomness
from ssm_ppl.program.model_trace import ModelTrace, entry_support
from ssm_ppl.solvers.lagged.smoother import Errors, Series, Spread, earlier, lay_out
from ssm_ppl.solvers.path import Observed

# A grid narrows this many times: to where the log density is within DEPTH of its top, or to a mode.
NODES, ZOOMS, MODE_ZOOMS, DEPTH = 64, 3, 6, 20.0
SLICE_TRIES = 40


class Grid(NamedTuple):
    """q(ρ), constant over each of the cells about its nodes, which run along the first axis."""

    nodes: Array
    probs: Array
    width: Array

    def moments(self) -> tuple[Array, Array]:
        mean = (self.probs * self.nodes).sum(0)
        return mean, (self.probs * (self.nodes - mean) ** 2).sum(0)

    def draw(self, random: Randomness) -> Array:
        level, jitter = random.uniform((2, *self.width.shape))
        cell = (jnp.cumsum(self.probs, 0)[:-1] < level).sum(0)
        return self.nodes[0] + (cell + jitter - 0.5) * self.width


def point_grid(value: Any) -> Grid:
    shape = (NODES, *np.shape(value))
    return Grid(np.broadcast_to(value, shape), np.full(shape, 1 / NODES), np.ones(shape[1:]))  # type: ignore[arg-type]


def _sums_by_power(series: Series, states: Array, errors: Errors) -> tuple[Array, Array, Array]:
    """Of one sequence: the coefficients of 1, ρ and ρ²; each channel's terms; and its starts."""
    f, s = series.emission.factors(states, series.lead), series.scales
    e, v = errors.means / s, jnp.concatenate([f, jnp.ones_like(f[:, :1])], 1) / s
    size, rows = f.shape[1], series.to_errors()

    def total(marks: Array, left: Callable, right: Callable, covs: Array | None) -> Array:
        """Σ E[left(u) right(u)ᵀ] over each channel's marked steps."""
        marks = marks.astype(e.dtype)
        ee = (marks * left(e) * right(e)).sum(0)
        ev, ve = (marks * left(e)).T @ right(v), (marks * right(e)).T @ left(v)
        vv = jnp.tensordot(marks, outer(left(v), right(v)), (0, 0))
        if covs is not None:
            V = jnp.tensordot(marks * left(1 / s) * right(1 / s), covs, (0, 0))
            after, before = (rows[:, :, None] * V).sum(1), (V * rows[:, None, :]).sum(2)
            ee, vv = ee + (after * rows).sum(1), vv.at[:, :size, :size].add(V[:, :size, :size])
            ev, ve = ev.at[:, :size].add(after[:, :size]), ve.at[:, :size].add(before[:, :size])
        return jnp.block([[ee[:, None, None], ev[:, None]], [ve[:, :, None], vv]])

    now = lambda x: x  # noqa: E731
    cross = total(series.follows, now, earlier, errors.lag_covs)
    sums = (
        total(series.present, now, now, errors.covs),
        -(cross + cross.mT),
        total(series.lag_counts, now, now, errors.covs),
    )
    return jnp.stack(sums), 1.0 * series.present.sum(0), 1.0 * series.begins.sum(0)


def collect_sums(regression: Regression, trace: ModelTrace, states: Array, errors: Errors) -> tuple:
    path = trace.paths[regression.path].unwarped()[0]

    def one(dynamics: Any, sites: list[Observed], states: Array, errors: Errors) -> tuple:
        series = lay_out(dynamics, sites, path.broken)[1][regression.site]
        return _sums_by_power(series, states, errors)

    batch = tuple(range(len(path.batch_shape)))
    return jax.tree.map(lambda x: x.sum(batch), path.map_sequences(one, states, errors))


def _ar_moments(plan: Plan, trace: ModelTrace, estimate: Estimate, own: Regression) -> tuple:
    mean = own.distribution(trace).array("noise_ar")
    sites = (x.site for x in plan.autoregressions if own in x.regressions)
    grid = estimate.factors.get(next(sites, ""))
    return mean, jnp.broadcast_to(0.0 if grid is None else grid.moments()[1], mean.shape)


def spread_of(plan: Plan, trace: ModelTrace, estimate: Estimate, regression: Regression) -> Spread:
    size, width = regression.arrays(trace).weights.shape[-2:]
    total = jnp.zeros((size, width, width))
    for block in plan.weights:
        if regression in block.regressions and block.sites[0] in estimate.factors:
            rows = Layout(block, trace).row_blocks(estimate.factors[block.sites[0]])[0]
            place = np.eye(width)[regression.columns(trace, block.arguments)]
            total += place.T @ rows @ place
    return Spread(total, _ar_moments(plan, trace, estimate, regression)[1])


def as_statistics(
    plan: Plan, trace: ModelTrace, estimate: Estimate, regression: Regression, sums: tuple
) -> Statistics:
    """Those of the regression on (f, 1), at the estimate's ρ."""
    mean, variance = (x[:, None, None] for x in _ar_moments(plan, trace, estimate, regression))
    (constant, linear, square), counts, _ = sums
    total, origin = (
        constant + mean * linear + (mean**2 + variance) * square,
        regression.arrays(trace).weights,
    )
    parts = counts, total[:, 1:, 1:], total[:, 0, 1:], total[:, 0, 0]
    return Statistics(origin, *(x[(None,) * (origin.ndim - 2)] for x in parts))._replace(
        by_power=sums
    )


def _log_prior(trace: ModelTrace, name: str, ar: Array) -> Array:
    """Entry by entry; -inf outside the site's support."""
    site, current = trace.sites[name], trace.sites[name]["value"]
    support = entry_support(site)
    inside = support(ar) & (jnp.abs(ar) < 1)
    is_flat = site["type"] == "param"
    own = 0.0 if is_flat else trace.prior(name).log_prob(jnp.where(inside, ar, current))
    return jnp.where(inside, own, -jnp.inf)


def _starts(block: Autoregression, statistics: Mapping, shape: tuple[int, ...]) -> Any:
    return sum(sum_to(statistics[x].by_power[2], shape) for x in block.regressions)


def update(
    block: Autoregression,
    plan: Plan,
    trace: ModelTrace,
    estimate: Estimate,
    statistics: Mapping[Regression, Statistics],
    how: Extraction,
    random: Randomness,
) -> Estimate:
    """The entries are independent given the rest, so each is a problem on the interval (-1, 1)."""
    current = jnp.asarray(estimate.values[block.site])
    slopes, starts = jnp.zeros((2, *current.shape)), _starts(block, statistics, current.shape)
    for regression in block.regressions:
        sums = statistics[regression].by_power[0][1:]
        spread = spread_of(plan, trace, estimate, regression).weights
        squares = sums[..., 0, 0] + (spread * sums[..., 1:, 1:]).sum((-2, -1))
        scaled = squares / regression.distribution(trace).array("noise_var")
        slopes += jnp.stack([sum_to(x, current.shape) for x in scaled])

    def log_density(ar: Array) -> Array:
        fit = xlogy(starts, 1 - ar**2) - ar * (slopes[0] + ar * slopes[1])
        return fit / 2 + _log_prior(trace, block.site, ar)

    if how is Extraction.DRAW:
        return estimate.with_values({block.site: _slice(log_density, current, random)})
    if how is Extraction.MOMENTS and not block.flat:
        grid = _zoom(log_density, current, DEPTH, ZOOMS)
        return estimate.with_values({block.site: grid.moments()[0]}, {block.site: grid})
    best = _zoom(log_density, current, 0.0, MODE_ZOOMS).moments()[0]
    gains = log_density(best) > log_density(current)
    return estimate.with_values({block.site: jnp.where(gains, best, current)})


def _zoom(log_density: Callable, current: Array, depth: float, count: int) -> Grid:
    offsets = (np.arange(NODES) + 0.5).reshape(-1, *[1] * current.ndim)

    def lay(low: Array, high: Array) -> tuple[Array, Array, Array]:
        width = (high - low) / NODES
        return low + offsets * width, log_density(low + offsets * width), width

    def narrow(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        nodes, heights, width = lay(*ends)
        # A support that lies between two nodes is found from the current value.
        nodes = jnp.where(jnp.isneginf(heights).all(0), current, nodes)
        near = heights >= heights.max(0) - depth
        low, high = jnp.where(near, nodes, 1).min(0), jnp.where(near, nodes, -1).max(0)
        return jnp.maximum(low - width, ends[0]), jnp.minimum(high + width, ends[1])

    ends = -jnp.ones_like(current), jnp.ones_like(current)
    nodes, heights, width = lay(*jax.lax.fori_loop(0, count, narrow, ends))
    return Grid(nodes, jax.nn.softmax(heights, 0), width)


def _slice(log_density: Callable, current: Array, random: Randomness) -> Array:
    """Neal's slice sampler, shrinking from the whole interval."""
    uniforms = random.uniform((SLICE_TRIES + 1, *current.shape))
    level = log_density(current) + jnp.log(uniforms[0])

    def attempt(ends: tuple[Array, Array], uniform: Array) -> tuple[tuple[Array, Array], None]:
        low, high = ends
        point = low + uniform * (high - low)
        inside = log_density(point) > level
        low = jnp.where(inside | (point < current), point, low)
        return (low, jnp.where(inside | (point >= current), point, high)), None

    ends = -jnp.ones_like(current), jnp.ones_like(current)
    low, high = jax.lax.scan(attempt, ends, uniforms[1:])[0]
    return jnp.where(low == high, low, current)


def elbo_terms(block: Autoregression, trace: ModelTrace, grid: Grid, statistics: Mapping) -> Array:
    """Less KL(q ‖ prior), what the stationary starts gain from q over its mean."""
    starts, (nodes, probs, width) = _starts(block, statistics, grid.width.shape), grid
    gain = starts * (jnp.log1p(-(nodes**2)) - jnp.log1p(-(grid.moments()[0] ** 2))) / 2
    terms = gain + _log_prior(trace, block.site, nodes) - jnp.log(probs / width)
    return jnp.where(probs > 0, probs * terms, 0).sum()
