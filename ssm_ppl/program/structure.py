"""One abstract trace of a model: how each site is used, and whether the model is still the same."""

from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import numpy as np
from numpyro.distributions import Distribution, MaskedDistribution
from numpyro.distributions.transforms import biject_to

from ssm_ppl.compat.jax import (
    as_function,
    fold_constants,
    identify,
    is_concrete,
    updates_from_itself,
    with_own_constants,
)
from ssm_ppl.compat.numpyro import ONE_THREAD, Message, Trace
from ssm_ppl.compat.provenance import distributions_made, has_foreign_rules
from ssm_ppl.distributions.arguments import SequenceDistribution
from ssm_ppl.distributions.moments import base_of
from ssm_ppl.handlers.dependence import (
    VALUE,
    Dependence,
    Part,
    path_dependent,
    path_shapes,
    site_parts,
    trace_parts,
)
from ssm_ppl.handlers.site_checks import unwrap
from ssm_ppl.program.model_trace import ModelTrace, Values, entry_support, fixed_zeros, is_free

# What a site's own functions compute from a path. It serves only to tell models apart.
_BEHAVIOUR = "behaviour"

_call: ContextVar[dict | None] = ContextVar("the user's call", default=None)


@contextmanager
def one_call() -> Iterator[None]:
    """Within it the user can change nothing, so a model that was found unchanged stays so."""
    token = _call.set(kept_for_call())
    try:
        yield
    finally:
        _call.reset(token)


def kept_for_call() -> dict:
    """A store that lasts until `one_call` ends. Outside of one, nothing is kept."""
    return {} if (kept := _call.get()) is None else kept


def _present_call() -> object:
    return kept_for_call().setdefault("identity", object())


class Use(NamedTuple):
    user: str  # the site whose density or constraint reads the value
    argument: str
    direct: bool  # the argument is the value itself


class ModelStructure:
    """`run(values, inputs)` gives every site of the model, from its free sites, paths and data."""

    def __init__(self, run: Callable[[Values, Any], Trace], inputs: Any, trace: ModelTrace) -> None:
        self._run, self._inputs, self._paths = run, inputs, trace.paths
        self._values = trace.values() | path_shapes(trace.paths)
        self._first, self._outlines, classes = self._trace()
        self._checked_in = _present_call()
        self.companions: dict[str, Any] = {}  # by path, as `companion_of` finds them
        self.identity = identify(self._first.traced)
        self.fingerprint: Hashable = self.identity.digest, *self._outlines.items()
        # A rule of differentiation, or a class's way of drawing, may read what the trace did not.
        is_told = all(map(_is_told_by_density, classes)) and not has_foreign_rules(
            self._first.traced
        )
        # Structures with equal keys give every engine and every result the same trace.
        self.key: Hashable = (self.fingerprint, self.identity.objects) if is_told else object()

        sources = {k: x for k, x in self._first.sources().items() if k[1] != _BEHAVIOUR}
        self.sources = sources
        self.updates_in_place = updates_from_itself(self._first.traced)
        self.path_dependent = path_dependent(sources, path_shapes(trace.paths))
        self.deterministic = [
            name for name, part in sources if part == VALUE and name not in self.path_dependent
        ]
        self.uses = {
            name: [
                Use(*part, self._first.direct.get(part) == name)
                for part, names in sources.items()
                if name in names and part[0] != name and part[1] != VALUE
            ]
            for name in trace.values()
        }

    def _trace(self) -> tuple[Dependence, dict[str, tuple], set[type]]:
        outlines = {}

        def parts(values: Values, inputs: Any) -> Mapping[Part, Any]:
            trace = self._run(values, inputs)
            sites = {k: x for k, x in trace.items() if x["type"] in ("sample", "param")}
            outlines.update({name: _outline(site) for name, site in sites.items()})
            classes.update(x for site in sites.values() for x in _classes_within(site["fn"]))
            behaviours = {(k, _BEHAVIOUR): (_behaviour(x), _wiring(x)) for k, x in sites.items()}
            return site_parts(trace, self._paths.values()) | behaviours

        with ONE_THREAD, distributions_made() as classes:
            found = trace_parts(parts, self._values, self._inputs)
        for name, argument in found.parts:
            outlines[name] = (*outlines.get(name, ()), argument)
        return found._replace(traced=with_own_constants(found.traced)), outlines, classes

    def evaluator(self, parts: list[Part]) -> Callable[[Values], dict[Part, np.ndarray]]:
        """Those arguments as a function of the sites, which checks no value."""
        traced, places = self._first.traced, list(map(self._first.parts.index, parts))
        whole, shapes = as_function(traced.jaxpr, traced.consts), traced.in_avals
        wanted = jax.jit(lambda inputs: itemgetter(*places)(whole(*inputs)))

        def evaluate(values: Values) -> dict[Part, np.ndarray]:
            given = [*map(values.get, self._values), *jax.tree.leaves(self._inputs)]
            inputs = [
                np.asarray(
                    x if x is not None and is_concrete(x) else np.ones(like.shape), like.dtype
                )
                for x, like in zip(given, shapes, strict=True)
            ]
            return dict(zip(parts, jax.device_get(wanted(inputs)), strict=True))

        return evaluate

    def require_unchanged(self, afresh: bool = False) -> None:
        """Raises if the model no longer computes what it did. It looks once in `one_call`."""
        if not afresh and self._checked_in is _present_call():
            return
        try:
            sign = self._sign_of_change(*self._trace()[:2])
        except Exception as error:
            raise ValueError(_changed("it now fails on the same data")) from error
        if sign is not None:
            raise ValueError(_changed(sign))
        self._checked_in = _present_call()

    def _sign_of_change(self, now: Dependence, outlines: dict[str, tuple]) -> str | None:
        if (identify(now.traced).digest, *outlines.items()) == self.fingerprint:
            return None
        for name in self._outlines | outlines:
            if outlines.get(name) != self._outlines.get(name):
                return f'its site "{name}" differs'
        if not self.identity.is_intact():
            return "an array that it holds was overwritten"
        # A distribution may have cached a constant that it first computed within the trace.
        folded = [(fold_constants(x.traced), x.parts) for x in (self._first, now)]
        for name in outlines:
            old, new = (
                identify(traced, (i for i, part in enumerate(parts) if part[0] == name)).digest
                for traced, parts in folded
            )
            if old != new:
                return f'its site "{name}" differs'
        return None


def _changed(sign: str) -> str:
    return (
        f"The model has changed since the fit began: {sign}. It may read a global variable, a "
        "list or an array that was changed, or draw from NumPy's random numbers. Restore that, or "
        "fit again. To keep several fits, make each model in a function that takes the setting as "
        "an argument."
    )


def _outline(site: Message) -> tuple:
    """What the arrays of a site leave unsaid."""
    if site["type"] == "param":
        return "param", is_free(site), type(site["kwargs"].get("constraint")), fixed_zeros(site)
    own = base_of(unwrap(site["fn"])[0])
    is_ours = isinstance(own, SequenceDistribution)
    inner = own.inner if is_ours else own
    varying = (*filter(inner.varies, inner.given()), *inner.timed_switches) if is_ours else ()
    # A class that the model defines is a new one in each run.
    classes = type(own).__name__, type(inner).__name__
    marks = (getattr(own, name, ()) for name in ("angles", "diffuse", "lag_weights", "structure"))
    return (
        *classes,
        is_free(site) and not is_ours and type(entry_support(site)).__name__,
        is_free(site),
        site["is_observed"],
        *marks,
        *varying,
        site["infer"].get("memory"),
        site["infer"].get("marginalize"),
    )


def _behaviour(site: Message) -> Any:
    own = unwrap(site["fn"])[0]
    found = own.behaviour(site["value"]) if isinstance(own, SequenceDistribution) else None
    if found is None and is_free(site) and not isinstance(own, SequenceDistribution):
        return _bounds(site)
    return site["value"] if found is None and not is_free(site) else found


def _wiring(site: Message) -> Any:
    """Which path a site emits from, and which regimes it follows."""
    own = unwrap(site["fn"])[0]
    parts = own.inner.parts() if isinstance(own, SequenceDistribution) else {}
    return parts.get("states"), parts.get("regimes")


def _bounds(site: Message) -> Any:
    """A density need not show them: that of Uniform(0, 1) is that of Uniform(1, 2)."""
    if site["type"] != "sample":
        return None
    try:
        return biject_to(site["fn"].support)
    except NotImplementedError:
        return site["fn"].support


def _classes_within(value: Any) -> Iterator[type]:
    if isinstance(value, Distribution):
        yield type(value)
        for part in vars(value).values():
            yield from _classes_within(part)


def _is_told_by_density(kind: type) -> bool:
    """Whether its draws and moments follow from its density. A mask may hide that."""
    package = kind.__module__.partition(".")[0]
    return package in ("numpyro", "ssm_ppl") and kind is not MaskedDistribution
