"""The distributions that stand in for an emission and for its path, once it is integrated out."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.distributions import Distribution, constraints

from ssm_ppl.compat.jax import can_widen, is_concrete, is_float32
from ssm_ppl.compat.numpyro import Message
from ssm_ppl.distributions.arguments import Shape, as_array
from ssm_ppl.distributions.emissions import Emission
from ssm_ppl.handlers.path_finder import hide
from ssm_ppl.solvers.base import Solver
from ssm_ppl.solvers.choice import SolverChoice
from ssm_ppl.solvers.diagnostics import SolverDiagnostics
from ssm_ppl.solvers.path import Observed, Path
from ssm_ppl.solvers.rounding import warn_of_rounding
from ssm_ppl.solvers.switching.paths import given_regimes, regime_log_likelihoods


class _GivenPath(Distribution):
    arg_constraints: dict[str, Any] = {}  # noqa: RUF012
    pytree_data_fields: tuple[str, ...] = ("path", "key")
    pytree_aux_fields = ("solver",)

    def __init__(self, path: Path, solver: SolverChoice, key: Any, like: Distribution) -> None:
        self.path, self.solver, self.key = path, solver, key
        super().__init__(like.batch_shape, like.event_shape, validate_args=False)

    def _log_likelihood(self, path: Path) -> Array:
        solved = self.solver(path, self.key)
        value = solved.log_likelihood()
        if is_concrete(value) and (solved.monte_carlo or not jnp.isfinite(value).all()):
            # At arbitrary values, such as a sampler's start, large innovations are no fault.
            solved.warner()(SolverDiagnostics(solved.failures()))
        if is_float32():
            cancels_from = jnp.inf if solved.exact and can_widen() else solved.cancels_from
            warn_of_rounding([solved.path], value - solved.log_det.sum(-1), cancels_from)
        return value

    def _draw_regimes(self, key: Array) -> Array:
        if not self.path.observed:
            return self.path.regimes.chain.sample(key)
        return self.solver(self.path, self.key).sample_regimes(key)  # type: ignore[attr-defined]

    def draw_path(self, key: Array) -> Array:
        if not (self.path.observed or self.path.group):
            return self.path.dynamics.sample(key)
        solved = self.solver(self.path, self.key)
        paths = solved.sample(key)
        if not solved.exact:
            jax.debug.callback(solved.warner(), solved.diagnose())
        elif is_concrete(paths):
            solved.warner()(solved.diagnose())
        warn_of_rounding([solved.path], cancels_from=solved.cancels_from)
        return paths

    def _repeat(self, draw: Any, key: Array, sample_shape: Shape) -> Array:
        for _ in sample_shape:
            draw = jax.vmap(draw)
        return draw(jax.random.split(key, sample_shape) if sample_shape else key)


class Marginal(_GivenPath):
    """An emission with its path integrated out, given the emissions of that path before it.

    By the chain rule, the log densities of a path's emissions sum to their joint marginal.
    """

    pytree_data_fields = ("emission", "shown")
    pytree_aux_fields = ("name",)

    def __init__(
        self, path: Path, name: str, emission: Emission, mask: Any, solver: SolverChoice, key: Any
    ) -> None:
        self.name, self.emission, self.shown = name, emission, mask
        super().__init__(path, solver, key, emission)

    @property
    def support(self) -> Any:
        return self.emission.support

    def _joined(self, value: Any) -> Path:
        value = as_array(value)
        self.emission.check_data(value)
        return self.path.with_site(Observed(self.name, self.emission, hide(value, self.shown)))

    def solve(self, value: Any) -> Solver:
        """The solver of the path, given this data too."""
        return self.solver(self._joined(value), self.key)

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        total = self._log_likelihood(self._joined(value))
        if self.path.observed:
            earlier = self._log_likelihood(self.path)
            total -= jnp.where(jnp.isneginf(earlier), 0, earlier)
        return jnp.broadcast_to(total, jnp.broadcast_shapes(total.shape, self.batch_shape))

    def sample(self, key: Any, sample_shape: Shape = ()) -> Array:
        def draw(key: Array) -> Array:
            (path_key, data_key), emission, own = jax.random.split(key), self.emission, self
            if self.path.regimes and self.path.regimes.name:
                regimes = self._draw_regimes(jax.random.fold_in(key, 2))
                emission = emission.given_regimes(regimes)
                own = PathPosterior(given_regimes(self.path, regimes), self.solver, self.key)  # type: ignore[assignment]
            return emission.with_states(own.draw_path(path_key)).sample(data_key)

        return self._repeat(draw, key, sample_shape)


class SharedMarginal(_GivenPath):
    """An observed site that reads paths, with those integrated out.

    The last such site of a group has the `path`, and the density of them all, given the emissions
    of the `earlier` paths. The others have a density of one.
    """

    pytree_data_fields = ("earlier",)

    def __init__(
        self, path: Any, earlier: list[Path], site: Message, solver: SolverChoice, key: Any
    ) -> None:
        self.path, self.earlier, self.solver, self.key = path, earlier, solver, key
        Distribution.__init__(self, (), jnp.shape(site["value"]), validate_args=False)

    @property
    def support(self) -> Any:
        return constraints.independent(constraints.real, self.event_dim)

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        if self.path is None:
            return jnp.zeros(())
        total = self._log_likelihood(self.path)
        for earlier in map(self._log_likelihood, self.earlier):
            total -= jnp.where(jnp.isneginf(earlier), 0, earlier)
        return total.sum()


class PathPosterior(_GivenPath):
    """A path given all of its data. Its density is the joint one less the solver's marginal."""

    support: Any = constraints.independent(constraints.real, 2)

    def __init__(self, path: Path, solver: SolverChoice, key: Any) -> None:
        super().__init__(path, solver, key, path.dynamics)

    def sample(self, key: Any, sample_shape: Shape = ()) -> Array:
        return self._repeat(self.draw_path, key, sample_shape)

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        if self.path.group:
            raise ValueError(
                f'"{self.path.name}" shares a site with another path, and has no density by itself.'
            )
        total = self.path.dynamics.log_prob(value)
        for _, emission, data in self.path.observed:
            total += emission.with_states(value).log_prob(data)
        return total - self._log_likelihood(self.path) if self.path.observed else total


class RegimePosterior(_GivenPath):
    """The regimes given all of their data, with any path integrated out."""

    def __init__(self, path: Path, solver: SolverChoice, key: Any) -> None:
        super().__init__(path, solver, key, path.regimes.chain)

    @property
    def support(self) -> Any:
        return self.path.regimes.chain.support

    def sample(self, key: Any, sample_shape: Shape = ()) -> Array:
        return self._repeat(self._draw_regimes, key, sample_shape)

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        path, total = self.path, self.path.regimes.chain.log_prob(value)
        total += jnp.take_along_axis(regime_log_likelihoods(path), value[..., None], -1).sum(
            (-2, -1)
        )
        if (given := given_regimes(path, value)).observed:
            total += self._log_likelihood(given)
        return total - self._log_likelihood(path) if path.observed else total
