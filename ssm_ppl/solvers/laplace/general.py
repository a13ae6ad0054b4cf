"""Laplace's method for any likelihood that reads a few neighbouring steps, and for any dynamics."""

from collections.abc import Callable
from functools import cached_property, partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ssm_ppl.compat.jax import as_constant, is_float32
from ssm_ppl.distributions.arguments import as_float
from ssm_ppl.distributions.batching import unflatten
from ssm_ppl.distributions.emissions import StepDensity
from ssm_ppl.distributions.gaussian import singular_argument
from ssm_ppl.filtering.chain import Chain, FilterRun, Gaussian
from ssm_ppl.filtering.laplace.correction import Guide, draw_paths
from ssm_ppl.filtering.laplace.filter import laplace_filter
from ssm_ppl.filtering.laplace.left_out import left_out_terms
from ssm_ppl.filtering.laplace.step_marginal import step_log_marginal
from ssm_ppl.filtering.laplace.steps import (
    Expansion,
    StepMode,
    StepProblem,
    factors_of,
    find_step_mode,
    squared_shocks,
)
from ssm_ppl.filtering.linalg import diagonal, matvec, root_in_any_units
from ssm_ppl.filtering.linear.smoother import Smoothed, smooth
from ssm_ppl.filtering.quadrature import normal_points
from ssm_ppl.filtering.recursion import in_turn, steps
from ssm_ppl.solvers.base import FEW_DRAWS, Engine, Given, site_is
from ssm_ppl.solvers.beliefs import Belief, Cloud, GaussianBelief, Summary
from ssm_ppl.solvers.diagnostics import Complaint, Diagnosis
from ssm_ppl.solvers.forecasting import Forecast, Outlook
from ssm_ppl.solvers.laplace.base import Corrected, LaplaceSolver
from ssm_ppl.solvers.laplace.predictions import Points, Predictor
from ssm_ppl.solvers.path import Path
from ssm_ppl.solvers.rounding import ROUNDING, WILD, warn_of_error
from ssm_ppl.solvers.windows import Windows

# A point estimate is run so many times where moments come from draws.
LEAST_RUNS = 8
# Behind the moments of a forecast, in each run.
LEAST_FUTURES = 16


class GeneralLaplace(LaplaceSolver):
    """Each path of a group solves the whole group, and shows its own states."""

    takes_groups = matches_moments = True
    complaint = Complaint(
        "the search for the most probable path failed, at or after {where},",
        "Look for parameters that make the data impossible, NaN in an argument, or diffuse states "
        "that the data does not determine. If the likelihood has a kink or an edge, sample the "
        'path with infer={"marginalize": False}.',
    )

    def __init__(self, path: Path, key: Array | None = None, lengths: Array | None = None) -> None:
        super().__init__(path, key)
        self.log_det = sum((x.unwarped()[1] for x in path.members), start=jnp.zeros(()))
        self._lengths = lengths

    @classmethod
    def objection(cls, path: Path) -> str | None:
        for own in path.members:
            if found := super().objection(own):
                return found
            noise = ("noise_var", "noise_cov")
            if not own.dynamics.is_linear and singular_argument(own.dynamics, noise):
                return f"{site_is(own.name, own.dynamics)} whose noise is singular"
        return None

    @classmethod
    def is_default(cls, path: Path) -> bool:
        """With nothing to fit, a particle filter is the safer for nonlinear dynamics."""
        return any(site.emission.reads_paths for site in path.members[0].observed)

    @cached_property
    def windows(self) -> Windows:
        return Windows(self.whole_path, self._lengths)

    @cached_property
    def problem(self) -> StepProblem:
        return StepProblem.of(self.windows.chain, self.windows.log_steps, self.windows.num_steps)

    @cached_property
    def mode(self) -> StepMode:
        own, near = self.windows, self.whole_path.near
        guess = None if near is None else own.window.around(near)
        if not own.is_linear:
            # The walk that stands in for such dynamics says nothing of where the path lies.
            cold = as_constant(lambda: self._filter(False).filtered.mean)
            warm = jax.lax.stop_gradient(guess)
            guess = (
                cold() if near is None else jax.lax.cond(jnp.isnan(near).any(), cold, lambda: warm)
            )
        return find_step_mode(self.problem, own.num_steps, guess, for_sampler=near is not None)

    @classmethod
    def first_near(cls, path: Path) -> np.ndarray:
        size = sum(x.dynamics.event_shape[1] for x in path.members)
        return np.full((path.num_rows // path.num_steps, path.num_steps, size), np.nan)

    def near(self) -> Array:
        return self.windows.window.states(self.mode.states)

    @cached_property
    def _expansion(self) -> Expansion:
        return self.problem.expand(self.mode.states)

    @cached_property
    def _moments(self) -> Smoothed:
        return in_turn(lambda x, y: smooth(x, factors_of(y)), self.problem.chain, self._expansion)

    def _by_row(self, terms: Array) -> Array:
        return unflatten(terms[:, self.windows.window.lead :], self.path.batch_shape)

    def _log_likelihood(self) -> Array:
        states, adjoints, converged, _ = self.mode
        value = jnp.where(converged, step_log_marginal(self.problem, states, adjoints), jnp.nan)
        if is_float32() and self.is_default(self.whole_path):
            warn_of_error(self.path, self._rounding_error(jax.lax.stop_gradient(value)))
        total = self._by_sequence(value) + self.windows.remainder / len(value)
        for own in self.whole_path.members:
            total = jnp.where(own.missing_inputs(), jnp.nan, total)
            total = jnp.where(own.dynamics.is_proper(), total, -jnp.inf)
        return total

    def _rounding_error(self, value: Array) -> Array:
        """From the states' size in the sds that the data gives them, and from the sum's size."""
        at, _, curvature = jax.lax.stop_gradient(self._expansion)
        cells, total = jnp.sqrt(jnp.abs(diagonal(curvature) * at**2).sum()), jnp.abs(value).sum()
        return jnp.where(total < WILD * at.size, ROUNDING * (cells + total), 0)

    def log_weight(self, key: Array, num_particles: int) -> Array:
        converged = unflatten(self.mode.converged, self.path.batch_shape)
        return jnp.where(converged, super().log_weight(key, num_particles), jnp.nan)

    def _leave_one_out(self) -> Array:
        terms = left_out_terms(self.windows.data_terms, self.mode.states, self._moments.covs)
        return self._by_row(terms)

    def _filter(self, matches_moments: bool) -> FilterRun:
        own = self.windows
        densities = own.step_densities()

        def one(chain: Chain, number: Array) -> FilterRun:
            density = densities(number)
            return laplace_filter(
                chain, lambda z, t: density(z[None], t)[0], own.num_steps, matches_moments
            )

        return in_turn(one, own.chain, steps(own.count))

    @cached_property
    def _run(self) -> FilterRun:
        for own in self.whole_path.members:
            own.dynamics.refuse_diffuse("filtered states or one-step terms under laplace")
        return self._filter(self.matches_moments)

    def _step_terms(self) -> Array:
        share = self.windows.remainder / self.windows.count
        return self._by_row(self._run.log_terms).at[..., -1].add(share)

    # Beliefs

    def _points(self, given: Given, keys: Array | None = None) -> Points:
        """Evenly spread; or at random, one for each key."""
        own, (mean, cov) = self.windows, self._gaussian(given)
        roots, is_pushed = root_in_any_units(cov), given == "predicted" and not own.is_linear

        def windows(member: Array) -> Array:
            normals = member if keys is None else jax.random.normal(member, mean.shape)
            found = mean + matvec(roots, normals)
            return own.pushed(found) if is_pushed else found

        return Points(as_float(normal_points(mean.shape[-1])) if keys is None else keys, windows)

    def _gaussian(self, given: Given) -> Gaussian:
        return Gaussian(*self._moments[:2]) if given == "smoothed" else getattr(self._run, given)

    def _own_states(self, paths: Array) -> Array:
        return self.windows.paths_of_draws(paths)[self.path.name]

    def _belief(self, given: Given) -> Belief:
        own = self.windows
        if given == "predicted" and not own.is_linear:
            members, windows = self._points(given)
            return Cloud.even(self._own_states(jax.vmap(windows, out_axes=2)(members)))
        mean, cov = self._gaussian(given)
        cov = self._own_states(cov)[..., own.window.lead * own.size :, :]
        mean = self._own_states(mean[:, :, None])[..., 0, :]
        return GaussianBelief(mean, cov[..., own.columns[self.path.name], :])

    def predicted(self) -> Belief:
        return self._belief("predicted")

    def filtered(self) -> Belief:
        return self._belief("filtered")

    def smoothed(self) -> Belief:
        return self._belief("smoothed")

    def probe(self) -> Belief:
        return self.rough_marginals()

    def lag_covs(self) -> Array:
        own = self.windows.columns[self.path.name]
        found = self._moments.lag_covs[:, : self.path.num_steps, own, own]
        return unflatten(found, self.path.batch_shape)

    def _guide(self) -> Guide:
        heights, size = self.problem.log_steps(self.mode.states), self.windows.size
        return jax.vmap(partial(Guide.of, num_new=size))(self._expansion, heights, self._moments)

    def _step_densities(self) -> Callable[[Array], StepDensity]:
        return self.windows.step_densities()

    def _draw_paths(self, key: Array, count: int) -> Array:
        keys = jax.random.split(key, self.windows.count)
        return jax.vmap(partial(draw_paths, count=count))(keys, self._guide())

    def sample(self, key: Array) -> Array:
        return self.sample_sites(key)[self.path.name]

    def sample_sites(self, key: Array) -> dict[str, Array]:
        own = self.windows
        return own.paths(own.window.states(self._draw_paths(key, 1)[:, :, 0]))

    # Predictions

    def _predictor(self, site: str) -> Predictor:
        return Predictor(self.windows, self.whole_path.emission(site), self.path.name)

    def _prediction_points(self, given: Given) -> Points:
        return self._points(given)

    def predict(self, site: str, given: Given, cov: bool = False) -> Summary:
        key = jax.random.fold_in(self.key, 1)
        return self._predictor(site).moments(self._prediction_points(given), key, cov)

    def probabilities(self, site: str, key: Array, count: int) -> tuple[Array, Array]:
        value = next(x.value for x in self.whole_path.observed if x.name == site)
        keys = jax.random.split(key)
        points = self._points("predicted", jax.random.split(keys[0], count))
        return self._predictor(site).probabilities(points, keys[1], value)

    def forecast(self, outlook: Outlook) -> tuple[Forecast, Diagnosis]:
        if self._lengths is None:
            # A last row that reads the next state informs it, so the longer model is solved.
            return type(self)(outlook.future, self.key, outlook.lengths).forecast(outlook)
        count = max(outlook.num_futures, LEAST_FUTURES)
        draws = self._draw_paths(jax.random.fold_in(self.key, 1), count)
        return self._predictor(outlook.site).forecast(draws, outlook), self.diagnose

    @classmethod
    def forecasts_in_closed_form(cls, path: Path) -> bool:
        return False

    # Diagnostics

    def failures(self) -> Array:
        broken = ~jnp.isfinite(self.problem.log_steps(self.mode.states))
        return self._by_row(broken | (~self.mode.converged & ~broken.any(-1))[:, None])

    def standardized_innovations(self) -> Array:
        """The length of each shock on the most probable path."""
        squares = jax.vmap(squared_shocks)(self.problem.chain, self.mode.adjoints)
        return unflatten(jnp.sqrt(squares[:, : self.path.num_steps]), self.path.batch_shape)

    def non_gaussian_members(self) -> Array:
        own, mode = self.windows, self._expansion

        def bends(columns: slice) -> Array:
            is_own = np.tile(np.isin(range(own.size), range(own.size)[columns]), own.window.length)
            at = jnp.where(jnp.isfinite(mode.at), mode.at, 0.5)
            found = (self.problem.expand(at + x * is_own).curvature for x in (0, 0.37))
            here, there = (x[..., is_own, :][..., is_own] for x in found)
            return ~jnp.allclose(here, there, 1e-8, 0)

        return jnp.stack(list(map(bends, own.columns.values())))

    @classmethod
    def engine_objection(cls, path: Path, engine: Engine) -> str:
        return f'take {cls._beyond_gaussian(path.members[0])}. Use method="nuts", "svi" or "map".'

    @classmethod
    def most_draws(cls, path: Path, given: Given = "smoothed") -> float:
        return FEW_DRAWS

    @classmethod
    def least_draws(cls, path: Path, given: Given = "smoothed") -> int:
        return 1 if all(site.emission.has_moments for site in path.observed) else LEAST_RUNS


class CorrectedGeneralLaplace(Corrected, GeneralLaplace):
    def _prediction_points(self, given: Given) -> Points:
        if given != "smoothed":
            return self._points(given)
        return Points(jnp.moveaxis(self._particles.paths, 2, 0), lambda windows: windows)


GeneralLaplace.corrected = CorrectedGeneralLaplace
