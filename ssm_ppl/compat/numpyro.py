"""What this library takes from NumPyro's internals. tests/compat checks each assumption.

A name that only one feature needs is imported there, so that the rest outlives its removal.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from itertools import takewhile
from typing import Any

from jax import Array
from numpyro import handlers, primitives
from numpyro.distributions import Distribution, MaskedDistribution
from numpyro.distributions.distribution import validation_enabled
from numpyro.distributions.util import lazy_property
from numpyro.infer.hmc_util import euclidean_kinetic_energy
from numpyro.infer.mcmc import MCMCKernel

Message = dict[str, Any]
Trace = dict[str, Message]

# NumPyro has one stack of handlers, and one switch for its checks, for all threads.
ONE_THREAD = threading.RLock()


class _Outermost(handlers.block):
    pass


@contextmanager
def own_handlers() -> Iterator[None]:
    """Run a model unseen by the handlers around the call, and undisturbed by other threads."""
    with ONE_THREAD, _Outermost():
        yield


@contextmanager
def without_validation() -> Iterator[None]:
    with ONE_THREAD, validation_enabled(False):
        yield


def active_handlers(*kinds: type) -> list[Any]:
    """The handlers of those kinds that are in force, innermost first."""
    return [x for x in reversed(primitives._PYRO_STACK) if isinstance(x, kinds)]


def send(message: Message) -> Any:
    """Pass a site through the active handlers, and return its value."""
    return primitives.apply_stack(message)["value"]


def mask_of(distribution: MaskedDistribution) -> Any:
    return distribution._mask


def fill_lazy_properties(distribution: Distribution) -> None:
    """A distribution keeps each of these from its first use, in the precision of that moment."""
    for name in dir(kind := type(distribution)):
        if any(isinstance(vars(x).get(name), lazy_property) for x in kind.__mro__):
            with suppress(Exception):  # then the model cannot be using it
                getattr(distribution, name)


def is_factor(site: Message) -> bool:
    return bool(site.get("infer", {}).get("is_auxiliary"))


def is_conditioned(site: Message) -> bool:
    """Whether a `condition` handler gave a passing site its value, and not `obs=`."""
    return any(
        handler.condition_fn(site) is not None
        if handler.data is None
        else any(site["value"] is value for value in handler.data.values())
        for handler in active_handlers(handlers.condition)
    )


def scan_step(site: Message) -> Array | None:
    """The step of the `scan` whose body the site is passing through, if any."""
    return site.get("infer", {}).get("_scan_current_index")


def final_name(site: Message) -> str:
    """A passing site's name, once the scopes around its `scan` or `cond` have had their turn."""
    stack = active_handlers(handlers.block, handlers.scope)
    name, is_outside = site["name"], False
    for handler in takewhile(lambda x: not isinstance(x, _Outermost), stack):
        is_outside |= isinstance(handler, handlers.block)
        if is_outside and isinstance(handler, handlers.scope):
            name = f"{handler.prefix}{handler.divider}{name}"
    return name


def left_control_flow(site: Message) -> bool:
    """Whether the site has its value from a `scan` or `cond`, which sends it on once it is done."""
    return site.get("_control_flow_done", False)


def declared_value(site: Message) -> Any:
    """What a passing `param` site would take. It is None where a module asks for its weights."""
    return site["fn"](*site["args"])


def take_whole_plate(site: Message) -> tuple[int, bool]:
    """Undo a passing plate's subsampling. Returns its size, and whether it had any."""
    size, subsample_size = site["args"]
    site["args"] = size, None
    return size, subsample_size not in (None, size)


def sources_of_outputs(jaxpr: Any, sources: list[frozenset[str]]) -> list[frozenset[str]]:
    """For each output of a program, the union of the `sources` of the inputs that reach it."""
    from numpyro.ops.provenance import track_deps_jaxpr

    return track_deps_jaxpr(jaxpr, sources)


def kinetic_energy(inverse_mass: Array, momentum: Array) -> Array:
    """With a dense mass NumPyro's can overflow to -inf, and NUTS then takes the diverged point."""
    return abs(euclidean_kinetic_energy(inverse_mass, momentum))


# It carries NumPyro's closed form of the gradient.
vars(kinetic_energy).update(vars(euclidean_kinetic_energy))


def nuts(
    potential: Callable, point: tuple[Any, Any, Any], num_warmup: int, key: Array, **options: Any
) -> tuple[Any, Callable]:
    """NUTS' state at a position, energy and gradient, and the function that advances a state."""
    from numpyro.infer.hmc import hmc
    from numpyro.infer.util import ParamInfo

    start, advance = hmc(potential, kinetic_fn=kinetic_energy, algo="NUTS")
    state = start(ParamInfo(*point), num_warmup, trajectory_length=None, rng_key=key, **options)
    return state, advance


def split_gibbs_sites(model_kwargs: dict | None) -> tuple[dict, dict]:
    """The values of the other blocks of NumPyro's `Gibbs`, and the model's own arguments."""
    from numpyro.infer.gibbs import GIBBS_SITES_KWARG

    kwargs = dict(model_kwargs or {})
    return kwargs.pop(GIBBS_SITES_KWARG, {}), kwargs


def is_one_chain(key: Array) -> bool:
    """Under `chain_method="vectorized"` a kernel gets a key for each chain."""
    from numpyro.util import is_prng_key

    return is_prng_key(key)


class Kernel(MCMCKernel):
    """A kernel that tells `MCMC` once `init` has run, so that a chain can go on without it."""

    sample_field = "z"
    _sample_fn: Any = None

    def mark_initialized(self) -> None:
        self._sample_fn = True
