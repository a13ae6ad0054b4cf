"""The wrapper behind every handler: it swaps each path for its marginal, or for its conditional."""

import functools
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import jax
from numpyro import handlers, primitives

from ssm_ppl.compat.numpyro import Trace, active_handlers, own_handlers, send, without_validation
from ssm_ppl.handlers.conditionals import Marginal, PathPosterior, RegimePosterior, SharedMarginal
from ssm_ppl.handlers.dependence import (
    VALUE,
    Part,
    path_dependent,
    path_shapes,
    site_parts,
    trace_parts,
)
from ssm_ppl.handlers.outer_handlers import OuterHandlers
from ssm_ppl.handlers.path_finder import PathFinder, require_dynamics
from ssm_ppl.handlers.readers import with_readers
from ssm_ppl.handlers.shocks import ThroughShocks
from ssm_ppl.handlers.treatment import FAR, Sources, Treatment, revised
from ssm_ppl.priors.constants import KeepConstants
from ssm_ppl.solvers.choice import SolverChoice
from ssm_ppl.solvers.path import Observed, Path
from ssm_ppl.solvers.switching.paths import given_regimes
from ssm_ppl.solvers.windows import far_reaching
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
            self._add_key(keys, path.with_site(Observed(name, emission, None)))
            return Marginal(path, name, emission, mask, self.solver, keys.get(path.name))

        finder = PathFinder(swap, holds_data=self.solver.takes_any_site)
        with finder, ThroughShocks() as shocks, KeepConstants(None, {}):
            result = self.model(*args, **kwargs)
        finder.finish()
        require_dynamics([*finder.dynamics_sites, *shocks.path_sites.values()], self.name)
        for name in finder.offered if finder.draws_data or not self.draws_paths else ():
            warn(
                f'{self.name} integrates "{name}" out, and so ignores the value that was given for '
                "it. To use that value, run the plain model."
            )
        for name, site in shocks.path_sites.items():
            primitives.deterministic(name, site["value"])

        def replay(paths: Mapping[str, Any]) -> tuple[Any, Trace]:
            with self._checks(finder):
                return self._replay(finder.values | dict(paths), args, kwargs)

        sources, sites = _follow_paths(finder.paths, replay)
        paths = self._send_data(finder, sources, sites, lambda x: replay(x)[1], keys)
        derived = [x for x in finder.held_back if x["type"] == "deterministic"]
        if self.draws_paths:
            result, trace = replay(self._draw_paths(paths, finder.path_sites, keys))
            for message in derived:
                send({**message, "value": trace[message["name"]]["value"]})
            return result
        hidden = path_dependent(sources, finder.path_sites)
        for message in (x for x in derived if x["name"] not in hidden):
            send(message)
        leaves, structure = jax.tree.flatten(result)
        kept = [None if _returned(i) in hidden else x for i, x in enumerate(leaves)]
        return jax.tree.unflatten(structure, kept) if any(x is None for x in kept) else result

    def _checks(self, finder: PathFinder) -> AbstractContextManager:
        return without_validation() if finder.holds_data else nullcontext()

    def _replay(self, values: Mapping[str, Any], args: tuple, kwargs: dict) -> tuple[Any, Trace]:
        with (
            own_handlers(),
            handlers.trace() as trace,
            handlers.seed(rng_seed=0),
            handlers.substitute(data=dict(values)),
            ThroughShocks(),
            KeepConstants(None, values),
        ):
            return self.model(*args, **kwargs), trace

    def _send_data(
        self, finder: PathFinder, sources: Sources, sites: Trace, replay: Callable, keys: dict
    ) -> dict[str, Path]:
        """The observed sites that were held back. Returns the paths with those that read them."""
        held = {x["name"]: x for x in finder.held_back if x["type"] == "sample"}
        sites = sites | finder.path_sites | held
        treatment = revised(Treatment(), sources, finder.paths, sites, self.name)
        unheld = {
            x[0]: f'the site "{k}" also depends on it'
            for k, x in treatment.readers.items()
            if k not in held
        }
        self._refuse({**treatment.sampled, **unheld})
        paths = with_readers(finder.paths, treatment, sites, replay)
        last = {group: name for name in held if (group := treatment.readers.get(name))}
        for name, message in held.items():
            if (group := treatment.readers.get(name)) is None:
                send(message)
                continue
            if OuterHandlers().has_plate:
                raise ValueError(f'Put the plate within the model, since "{name}" reads a path.')
            path, is_last = paths[group[0]], last[group] == name
            self._refuse(dict.fromkeys(far_reaching(path), FAR) if is_last else {})
            self._add_key(keys, path)
            earlier = [finder.paths[x] for x in group if finder.paths[x].observed]
            marginal = SharedMarginal(
                path if is_last else None, earlier, message, self.solver, keys.get(path.name)
            )
            scale = finder.path_sites[path.name]["scale"]
            send(message | {"fn": marginal, "scale": scale, "cond_indep_stack": []})
        return paths

    def _refuse(self, reasons: Mapping[str, str]) -> None:
        for name, reason in reasons.items():
            other = (
                ""
                if self.solver.takes_any_site
                else " ssm.handlers.laplace takes any observed site, and"
            )
            raise ValueError(
                f'{self.name} cannot integrate out "{name}": {reason}.\nSample that path, with '
                f'infer={{"marginalize": False}} on its site. Or else{other} ssm.fit chooses for '
                "itself. To draw new data, run the model without a handler."
            )

    def _add_key(self, keys: dict[str, Any], path: Path) -> None:
        if self.solver.solver_class(path).monte_carlo and path.name not in keys:
            keys[path.name] = self._key(len(keys))

    def _key(self, count: int) -> Any:
        if self.key is not None:
            return jax.random.fold_in(self.key, count)
        return primitives.prng_key() if active_handlers(handlers.seed) else jax.random.key(count)

    def _draw_paths(self, paths: dict[str, Path], sites: Trace, keys: dict) -> dict[str, Any]:
        def draw(name: str, posterior: Any, key: Any = None) -> Any:
            own = (
                sites[name]["kwargs"]
                | {"sample_shape": ()}
                | ({} if key is None else {"rng_key": key})
            )
            return send(sites[name] | {"fn": posterior, "kwargs": own, "value": None})

        values: dict[str, Any] = {}
        # One key gives the paths of a group their parts of one joint draw.
        shared = {k: primitives.prng_key() for k, x in paths.items() if x.group and x.leads}
        for name, path in paths.items():
            if path.regimes and (own := path.regimes.name):
                values[own] = draw(own, RegimePosterior(path, self.solver, None))
                path = given_regimes(path, values[own])
            if name not in values:
                posterior = PathPosterior(path, self.solver, keys.get(name))
                values[name] = draw(name, posterior, shared.get(path.members[0].name))
        return values


def _follow_paths(paths: Mapping[str, Path], replay: Callable) -> tuple[Sources, Trace]:
    """What depends on each path, among the sites and the leaves of the result; and their kinds."""
    kinds: Trace = {}

    def parts(values: dict[str, Any], _: None) -> dict[Part, Any]:
        result, trace = replay(values)
        kinds.update({k: {"is_observed": x.get("is_observed")} for k, x in trace.items()})
        leaves = {(_returned(i), VALUE): x for i, x in enumerate(jax.tree.leaves(result))}
        return site_parts(trace, paths.values()) | leaves

    return trace_parts(parts, path_shapes(paths)).sources(), kinds


def _returned(index: int) -> str:
    return f"leaf {index} of the result"
