"""The wrapper behind every handler: it swaps each path for its marginal, or for its conditional."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
from numpyro import handlers, primitives

from ssm_ppl.compat.numpyro import Trace, active_handlers, own_handlers, send
from ssm_ppl.handlers.conditionals import Marginal, PathPosterior, RegimePosterior
from ssm_ppl.handlers.dependence import (
    VALUE,
    Part,
    path_dependent,
    path_shapes,
    site_parts,
    trace_parts,
)
from ssm_ppl.handlers.path_finder import PathFinder, require_dynamics
from ssm_ppl.priors.constants import KeepConstants
from ssm_ppl.solvers.choice import SolverChoice
from ssm_ppl.solvers.path import Observed, Path
from ssm_ppl.solvers.switching.paths import given_regimes
from ssm_ppl.validation import warn


class Marginalized:
    """A model function whose paths are integrated out by `solver`, and drawn last if `draws_paths`.

    `key` fixes the random numbers of a solver that has any.
    """

    name: str

    def __init__(
        self,
        model: Callable,
        solver: SolverChoice,
        name: str,
        key: Any = None,
        draws_paths: bool = False,
    ) -> None:
        if not callable(model):
            raise TypeError(f"{name} takes a model function, but got {type(model).__name__}.")
        if isinstance(model, Marginalized):
            raise ValueError(
                f"{name} was given a model that {model.name} already handles. Use one of them."
            )
        functools.update_wrapper(self, model, updated=())
        self.model, self.solver, self.name = model, solver, name
        self.key, self.draws_paths = key, draws_paths

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        keys: dict[str, Any] = {}

        def swap(path: Path, name: str, emission: Any, mask: Any) -> Marginal:
            chosen = self.solver.solver_class(path.with_site(Observed(name, emission, None)))
            if chosen.monte_carlo and path.name not in keys:
                keys[path.name] = self._key(len(keys))
            return Marginal(path, name, emission, mask, self.solver, keys.get(path.name))

        with PathFinder(swap) as finder, KeepConstants(None, {}):
            result = self.model(*args, **kwargs)
        finder.finish()
        require_dynamics(finder.dynamics_sites, self.name)
        for name in finder.offered if finder.draws_data or not self.draws_paths else ():
            warn(
                f'{self.name} integrates "{name}" out, and so ignores the value that was given for '
                "it. To use that value, run the plain model."
            )
        hidden = self._follow_paths(finder, args, kwargs)
        if self.draws_paths:
            return self._draw_paths(finder, keys, args, kwargs)
        for message in finder.held_back:
            if message["name"] not in hidden:
                send(message)
        leaves, structure = jax.tree.flatten(result)
        kept = [None if _returned(i) in hidden else x for i, x in enumerate(leaves)]
        return jax.tree.unflatten(structure, kept) if any(x is None for x in kept) else result

    def _replay(self, values: Mapping[str, Any], args: tuple, kwargs: dict) -> tuple[Any, Trace]:
        model = handlers.substitute(KeepConstants(self.model, values), data=dict(values))
        with own_handlers(), handlers.trace() as trace, handlers.seed(rng_seed=0):
            return model(*args, **kwargs), trace

    def _follow_paths(self, finder: PathFinder, args: tuple, kwargs: dict) -> list[str]:
        """The deterministic sites, and the leaves of the result, that depend on a path."""

        def parts(paths: dict[str, Any], _: None) -> dict[Part, Any]:
            result, trace = self._replay(finder.values | paths, args, kwargs)
            leaves = {(_returned(i), VALUE): x for i, x in enumerate(jax.tree.leaves(result))}
            return site_parts(trace, finder.paths.values()) | leaves

        sources = trace_parts(parts, path_shapes(finder.paths)).sources()
        return path_dependent(sources, finder.path_sites, self.name)

    def _key(self, count: int) -> Any:
        if self.key is not None:
            return jax.random.fold_in(self.key, count)
        return primitives.prng_key() if active_handlers(handlers.seed) else jax.random.key(count)

    def _draw_paths(
        self, finder: PathFinder, keys: dict[str, Any], args: tuple, kwargs: dict
    ) -> Any:
        def draw(name: str, posterior: Any) -> Any:
            site = {**finder.path_sites[name], "fn": posterior}
            return send(site | {"kwargs": {**site["kwargs"], "sample_shape": ()}})

        values = dict(finder.values)
        for name, path in finder.paths.items():
            if path.regimes and (own := path.regimes.name):
                values[own] = draw(own, RegimePosterior(path, self.solver, None))
                path = given_regimes(path, values[own])
            if name not in values:
                values[name] = draw(name, PathPosterior(path, self.solver, keys.get(name)))
        result, trace = self._replay(values, args, kwargs)
        for message in finder.held_back:
            send({**message, "value": trace[message["name"]]["value"]})
        return result


def _returned(index: int) -> str:
    return f"leaf {index} of the result"
