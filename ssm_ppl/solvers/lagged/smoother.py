"""Smoothing under `LaggedEmission`s, at a cost that is linear in the channels that allow it.

In a channel that is seen over one unbroken span, y[t] - ρ y[t-1] has independent noise, and
depends only on f[t] and f[t-1]. All such channels collapse into one small factor. The state carries
the others: those that sum over several steps or drift, and those with a gap between two values.
"""

from collections.abc import Mapping, Sequence
from functools import reduce
from operator import add
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ssm_ppl.distributions import LinearDynamics
from ssm_ppl.distributions.arguments import until_last
from ssm_ppl.filtering.chain import Factors, factors_from_information, leaving
from ssm_ppl.filtering.linalg import diagonal_matrix, outer, psd_root
from ssm_ppl.filtering.linear.expansion import smooth_relative
from ssm_ppl.filtering.linear.observations import LOG_2PI, information
from ssm_ppl.filtering.linear.smoother import Smoothed, sample_path
from ssm_ppl.solvers.lagged.augmentation import Augmentation
from ssm_ppl.solvers.path import Broken, Observed, Path
from ssm_ppl.solvers.stacking import cell_information, cell_log_prob


class Spread(NamedTuple):
    """The variational uncertainty of an emission's parameters."""

    weights: Array  # (channel, K + 1, K + 1), the covariance of each row of (C, d)
    ar: Array  # (channel,), the variance of ρ


class Errors(NamedTuple):
    """What is known of an emission's x - C f - d, by step from the earliest that the state holds.

    The covariances are those of (f, the carried x), and are None for a draw.
    """

    means: Array
    covs: Array | None = None
    lag_covs: Array | None = None


def carried_channels(site: Observed, broken: Broken | None) -> tuple[int, ...]:
    own, everyone = site.emission, tuple(range(site.emission.event_shape[1]))
    if own.needs_state:
        return everyone
    if "noise_ar" not in own.given():
        return ()
    return everyone if broken is None else dict(broken)[site.name]


def earlier(rows: Array) -> Array:
    return jnp.concatenate([jnp.zeros_like(rows[:1]), rows[:-1]])


class Series:
    """One emission of one sequence. Its arrays begin `lead` steps before the first."""

    def __init__(self, site: Observed, layout: Augmentation) -> None:
        self.emission, self.channels, places = layout.carried[site.name]
        own, self.lead = self.emission, (len(places) - 1) * bool(places.size)
        self.is_carried = np.isin(range(own.event_shape[1]), self.channels)
        self.values = jnp.pad(site.value, ((self.lead, 0), (0, 0)), constant_values=jnp.nan)
        seen = ~jnp.isnan(self.values)
        self.present = jnp.where(self.is_carried, until_last(seen.T).T, seen)
        self.follows = self.present & earlier(self.present)
        self.begins = self.present & ~self.follows
        # How often ρ² multiplies each square: once for the step after it, less once at a start.
        self.lag_counts = 1.0 * leaving(self.follows, 1) - self.begins
        self.scales = own.scales(self.lead)
        # Where (f, the carried x) of so many steps ago stands in the state: at any step for the
        # first two, and at the first for the rest.
        f = [np.arange(own.num_factors), layout.memory[: own.num_factors]]
        f += map(own.earlier_states, range(2, len(places)))
        self.places = np.concatenate([f, places], 1)

    def local(self, means: Array) -> Array:
        return jnp.concatenate(
            [means[0, self.places[self.lead : 0 : -1]], means[:, self.places[0]]]
        )

    def centered(self) -> Array:
        """y - d in the channels that are not carried."""
        is_data = self.present & ~self.is_carried
        return jnp.where(is_data, self.values - self.emission.array("bias"), 0)

    def to_errors(self) -> Array:
        """With `centered`, this takes (f, the carried x) to the errors."""
        chosen = np.eye(len(self.is_carried))[:, self.channels]
        return jnp.concatenate([-self.emission.array("loadings"), chosen], 1)

    def errors(self, means: Array, covs: Array | None) -> Errors:
        found = self.centered() + self.local(means) @ self.to_errors().T
        if covs is None:
            return Errors(found)

        def between(gap: int) -> Array:
            lags = np.arange(self.lead, 0, -1)
            left, right = self.places[lags], self.places[np.minimum(lags + gap, self.lead)]
            later = covs[:, self.places[0]][:, :, self.places[gap]]
            return jnp.concatenate([covs[0, left[:, :, None], right[:, None, :]], later])

        return Errors(found, between(0), between(1))

    def squares(self, spread: Spread | None) -> list["Squares"]:
        """The part of minus twice the expected log density that the dynamics do not hold."""
        own, rows, centered = self.emission, self.to_errors(), self.centered()
        ar, precision = own.array("noise_ar"), 1 / own.array("noise_var")
        pairs, singles = precision * self.follows, precision * (1 - ar**2) * self.begins
        free: Any = ~self.is_carried
        if spread is None:
            size = own.num_factors
            plain = Squares(self, rows[:, :size], centered, ar, free * pairs, free * singles)
            return [plain] if free.any() else []
        doubt = precision * spread.ar * (self.lag_counts)
        roots, width = psd_root(spread.weights).mT, own.num_factors + 1
        roots = roots.reshape(-1, width)
        of_weights = (jnp.repeat(x, width, -1) for x in (ar, pairs, singles + doubt))
        return [
            Squares(self, rows, centered, ar, free * pairs, free * singles + doubt),
            Squares(
                self,
                jnp.pad(roots[:, :-1], ((0, 0), (0, len(self.channels)))),
                jnp.broadcast_to(roots[:, -1], (len(centered), len(roots))),
                *of_weights,
            ),
        ]

    def log_constant(self) -> Array:
        own = self.emission
        cells = LOG_2PI + jnp.log(own.array("noise_var")) + 2 * jnp.log(self.scales)
        cells -= self.begins * jnp.log1p(-(own.array("noise_ar") ** 2))
        exact = LOG_2PI * ~jnp.isnan(self.values)
        return -jnp.where(self.is_carried, exact, self.present * cells).sum() / 2


class Squares(NamedTuple):
    """Σ pairs (r[t] - ρ r[t-1])² + singles r[t]², for r = (rows (f, x) + offsets) / s."""

    series: Series
    rows: Array
    offsets: Array
    ar: Array
    pairs: Array
    singles: Array

    @property
    def places(self) -> np.ndarray:
        return self.series.places[:, : self.rows.shape[1]]

    def at(self, means: Array) -> Array:
        local = self.series.local(means)[:, : self.rows.shape[1]]
        r = (local @ self.rows.T + self.offsets) / self.series.scales
        return (self.pairs * (r - self.ar * earlier(r)) ** 2 + self.singles * r**2).sum()

    def information(self, picks: np.ndarray) -> tuple[Array, Array]:
        """J and h of half the sum, by step. `picks` takes the state to their coordinates."""
        rows, lead, s = self.rows, self.series.lead, self.series.scales
        offsets = self.offsets / s
        both = jnp.block([[rows, -self.ar[:, None] * rows], [rows, 0 * rows]])
        weights = jnp.concatenate([self.pairs, self.singles], 1)
        known = jnp.concatenate([offsets - self.ar * earlier(offsets), offsets], 1)
        J, h = information(both, weights, -weights * known)
        shrink = jnp.repeat(jnp.concatenate([1 / s, earlier(1 / s)], 1), rows.shape[1], 1)
        J, h = J * outer(shrink, shrink), h * shrink

        def placed(part: Any, lag: int) -> tuple[Array, Array]:
            G = picks[:, self.places[[lag, min(lag + 1, len(self.places) - 1)]].ravel()]
            return G @ J[part] @ G.T, h[part] @ G.T

        total, shift = placed(slice(lead, None), 0)
        for lag in range(1, lead + 1):
            more = placed(lead - lag, lag)
            total, shift = total.at[0].add(more[0]), shift.at[0].add(more[1])
        return total, shift


def _augmentation(
    dynamics: LinearDynamics, sites: Sequence[Observed], broken: Broken | None
) -> Augmentation:
    lagged = [x for x in sites if x.emission.has_lags]
    channels = {x.name: carried_channels(x, broken) for x in lagged}
    return Augmentation(dynamics.event_shape[1], sites, channels, memory=True)


def lay_out(
    dynamics: LinearDynamics, sites: Sequence[Observed], broken: Broken | None
) -> tuple[Augmentation, dict[str, Series]]:
    layout = _augmentation(dynamics, sites, broken)
    return layout, {x.name: Series(x, layout) for x in sites if x.name in layout.carried}


def smoothed_size(path: Path) -> int:
    """That of the state on which the smoother runs."""
    return _augmentation(path.dynamics, path.observed, path.known_broken()).size


class LaggedSequence:
    """One sequence, as a chain and factors. `extra` is a further J and h on z."""

    def __init__(
        self,
        dynamics: LinearDynamics,
        sites: Sequence[Observed],
        broken: Broken | None,
        spreads: Mapping[str, Spread] | None = None,
        extra: tuple[Array, Array] | None = None,
    ) -> None:
        self.layout, self.series = lay_out(dynamics, sites, broken)
        self._squares = [
            x for name, own in self.series.items() for x in own.squares((spreads or {}).get(name))
        ]
        self._plain = [x for x in sites if x.name not in self.series]
        self.chain = self.layout.dynamics(dynamics).chain()
        self.factors = self._factors([x for x in sites if x.name in self.series], extra)

    def _factors(self, lagged: list[Observed], extra: tuple[Array, Array] | None) -> Factors:
        layout, parts = self.layout, []
        on_z = [*filter(None, [extra]), *map(cell_information, self._plain)]
        reached = [np.arange(layout.num_states * bool(on_z))]
        reached += [x.places.ravel() for x in self._squares]
        if len(picks := layout.pick(np.unique(np.concatenate(reached)))):
            G = picks[:, : layout.num_states]
            terms = [(G @ J @ G.T, h @ G.T) for J, h in on_z]
            terms += [x.information(picks) for x in self._squares]
            own = factors_from_information(*(reduce(add, x) for x in zip(*terms, strict=True)))
            parts.append((own.loadings @ picks, jnp.ones_like(own.values), own.values))
        for name, emission, value in lagged:
            channels = layout.carried[name].channels
            cells = (value - sum(emission.lag_weights) * emission.array("bias"))[:, channels]
            seen = ~jnp.isnan(cells)
            parts.append(
                (seen[..., None] * layout.sums(name), 1.0 - seen, jnp.where(seen, cells, 0))
            )
        H, variances, values = (jnp.concatenate(x, 1) for x in zip(*parts, strict=True))
        return Factors(H, diagonal_matrix(variances), values)

    def _errors(self, means: Array, covs: Array | None) -> dict[str, Errors]:
        return {name: own.errors(means, covs) for name, own in self.series.items()}

    def smooth(self) -> tuple[Smoothed, dict[str, Errors]]:
        """The normaliser is the log-likelihood, but for the `extra` factor at the means."""
        means, covs, lag_covs, total = smooth_relative(self.chain, self.factors)
        size = self.layout.num_states
        total += sum(x.log_constant() for x in self.series.values())
        total -= sum(x.at(means) for x in self._squares) / 2
        total += sum(cell_log_prob(x, means[:, :size]) for x in self._plain)
        own = means[:, :size], covs[:, :size, :size], lag_covs[:, :size, :size]
        return Smoothed(*own, total), self._errors(means, covs)

    def sample(self, key: Array) -> tuple[Array, dict[str, Errors]]:
        drawn = sample_path(key, self.chain, self.factors)
        return drawn[:, : self.layout.num_states], self._errors(drawn, None)
