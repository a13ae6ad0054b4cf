"""The wrapper behind every handler: it swaps each path for its marginal, or for its conditional."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
from numpyro import handlers, primitives

from ssm_ppl.handlers.conditionals import Marginal, PathPosterior
from ssm_ppl.handlers.dependence import density_inputs, sources
from ssm_ppl.handlers.path_finder import Message, PathFinder, Trace, replay
from ssm_ppl.solvers.base import SolverFactory
from ssm_ppl.solvers.choice import solver_class
from ssm_ppl.solvers.path import Observed, Path


class Marginalized:
    """A model function whose paths are integrated out by `solver`, and drawn last if `draws_paths`.

    `key` fixes the random numbers of a solver that has any.
    """

    name: str

    def __init__(
        self,
        model: Callable,
        solver: SolverFactory,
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
            chosen = solver_class(self.solver, path.with_site(Observed(name, emission, None)))
            if chosen.monte_carlo and path.name not in keys:
                keys[path.name] = self._key(len(keys))
            return Marginal(path, name, emission, mask, self.solver, keys.get(path.name))

        with PathFinder(swap) as finder:
            result = self.model(*args, **kwargs)
        finder.finish()
        hidden, lost_leaves = follow_paths(self.model, args, kwargs, finder, self.name)
        if self.draws_paths:
            return self._draw_paths(finder, keys, args, kwargs)
        for message in finder.held_back:
            if message["name"] not in hidden:
                primitives.apply_stack(message)
        if not lost_leaves:
            return result
        leaves, structure = jax.tree.flatten(result)
        return jax.tree.unflatten(
            structure, [None if i in lost_leaves else x for i, x in enumerate(leaves)]
        )

    def _key(self, count: int) -> Any:
        if self.key is not None:
            return jax.random.fold_in(self.key, count)
        seeded = any(isinstance(handler, handlers.seed) for handler in primitives._PYRO_STACK)
        return primitives.prng_key() if seeded else jax.random.key(count)

    def _draw_paths(
        self, finder: PathFinder, keys: dict[str, Any], args: tuple, kwargs: dict
    ) -> Any:
        values = dict(finder.values)
        for name, path in finder.paths.items():
            posterior = PathPosterior(path, self.solver, keys.get(name))
            site = {**finder.path_sites[name], "fn": posterior}
            site["kwargs"] = {**site["kwargs"], "sample_shape": ()}
            values[name] = primitives.apply_stack(site)["value"]
        result, trace = replay(self.model, values, args, kwargs)
        for message in finder.held_back:
            primitives.apply_stack({**message, "value": trace[message["name"]]["value"]})
        return result


def follow_paths(
    model: Callable, args: tuple, kwargs: dict, finder: PathFinder, handler: str
) -> tuple[set[str], set[int]]:
    """The deterministic sites, and the leaves of the result, that depend on a path.

    Raises if anything in the density does, other than the path's own emissions.
    """
    if not finder.saw_dynamics:
        raise ValueError(
            f"{handler} found no path in the model. Sample one from ssm.LinearDynamics or "
            "ssm.NonlinearDynamics, without .to_event()."
        )

    attached = {
        *finder.paths,
        *(site.name for path in finder.paths.values() for site in path.observed),
    }

    def probe(result: Any, trace: Trace, paths: Mapping[str, Any]) -> dict[tuple[str, Any], Any]:
        found: dict[tuple[str, Any], Any] = {
            ("result", i): leaf for i, leaf in enumerate(jax.tree.leaves(result))
        }
        for name, site in trace.items():
            if site["type"] in ("sample", "deterministic"):
                # Only what the finder attached to a path may read it.
                found[site["type"], name] = _inputs(site, paths if name in attached else {})
        return found

    free = {
        name: jax.ShapeDtypeStruct(p.dynamics.shape(), float) for name, p in finder.paths.items()
    }
    found = sources(
        lambda paths: replay(model, {**finder.values, **paths}, args, kwargs), free, probe
    )
    tainted = {key: paths for key, paths in found.items() if paths}
    for (kind, name), paths in tainted.items():
        if kind == "sample":
            path = min(paths)
            raise ValueError(
                f'{handler} cannot integrate out "{path}": the site "{name}" also depends on it.\n'
                f'Express it as an emission of "{path}", whose first argument is the path itself, '
                "or run NUTS on the model without a handler."
            )
    hidden = {name for kind, name in tainted if kind == "deterministic"}
    return hidden, {index for kind, index in tainted if kind == "result"}


def _inputs(site: Message, paths: Mapping[str, Any]) -> Any:
    return site["value"] if site["type"] == "deterministic" else density_inputs(site, paths)
