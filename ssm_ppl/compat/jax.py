"""What this library takes from JAX's internals. tests/compat checks each assumption.

Private names are imported where they are used, so that a JAX which moves one can still be loaded.
"""

import hashlib
import weakref
from collections.abc import Callable, Hashable, Iterable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Literal, jaxpr_as_fun

# What `jax.make_jaxpr` returns: a program, and the constants that it closed over.
Traced = Any

# The rules of differentiation that ride along in these equations are never compiled.
_WITH_RULES = ("custom_jvp_call", "custom_vjp_call")


def is_concrete(value: Any) -> bool:
    """Whether NumPy can read the value: it is not traced, nor spread over several processes."""
    if isinstance(value, jax.core.Tracer):
        return False
    return not isinstance(value, Array) or value.is_fully_addressable or value.is_fully_replicated


def _is_tracing() -> bool:
    return not is_concrete(jnp.zeros(()))


def known_numbers() -> AbstractContextManager:
    """A context in which operations on known arrays give known arrays, even while tracing."""
    return jax.ensure_compile_time_eval() if _is_tracing() else nullcontext()


def full(shape: tuple[int, ...], value: float) -> Array:
    """Of floats. Outside a trace, `jnp.full` would compile for each new shape."""
    return jnp.full(shape, value, float) if _is_tracing() else jax.device_put(np.full(shape, value))


def as_function(jaxpr: Any, constants: Sequence[Any]) -> Callable[..., list[Array]]:
    return jaxpr_as_fun(ClosedJaxpr(jaxpr, constants))


def as_constant(function: Callable[[], Array]) -> Callable[[], Array]:
    """No derivative is taken of what it closes over, so none is traced through its loops."""
    traced = jax.make_jaxpr(function)()
    return lambda: as_function(traced.jaxpr, jax.lax.stop_gradient(list(traced.consts)))()[0]


def with_own_constants(traced: Traced) -> Traced:
    """JAX keeps the very NumPy arrays that a function closed over, which their owner may change."""
    copies = [np.array(x) if is_concrete(x) and not _is_key(x) else x for x in traced.consts]
    return ClosedJaxpr(traced.jaxpr, copies)


def fold_constants(traced: Traced) -> Traced:
    """The same program, with every operation on constants alone carried out."""

    def run(*inputs: Any) -> list[Array]:
        with jax.ensure_compile_time_eval():
            return jaxpr_as_fun(traced)(*inputs)

    return jax.make_jaxpr(run)(*(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in traced.in_avals))


@dataclass(frozen=True)
class Identity:
    """Two programs with equal identities compile to the same code."""

    digest: bytes  # of the operations, their wiring and every number; any retrace gives it again
    objects: tuple[Hashable, ...]  # what can only be compared: primitives, shardings, callbacks
    arrays: list[tuple[Any, tuple]] = field(compare=False)  # each constant, with its digest

    def is_intact(self) -> bool:
        """Whether no constant has been changed in place since."""
        return all(_array_digest(array) == digest for array, digest in self.arrays)


def identify(traced: Traced, outputs: Iterable[int] | None = None) -> Identity:
    """The identity of the part of a program that its outputs need, or some of them."""
    return _identify(traced, outputs, {}, [])


def _identify(
    traced: Traced, outputs: Iterable[int] | None, seen: dict[int, Identity], arrays: list
) -> Identity:
    jaxpr: Any = getattr(traced, "jaxpr", traced)
    results = jaxpr.outvars if outputs is None else [jaxpr.outvars[i] for i in outputs]
    constants = dict(zip(jaxpr.constvars, getattr(traced, "consts", ()), strict=False))
    inputs = [*(x for x in jaxpr.constvars if x not in constants), *jaxpr.invars]
    numbers = {variable: i for i, variable in enumerate(inputs)}
    objects: list[Hashable] = [x.aval for x in inputs]

    def plain(value: Any) -> Any:
        """The value in Python's own types. What has no such form joins `objects`."""
        if type(value) in (bool, int, float, complex, str):
            return value
        if isinstance(value, tuple | list):
            return [plain(x) for x in value]
        if isinstance(value, np.dtype):
            return value.name
        if isinstance(value, np.ndarray | np.generic | Array) and is_concrete(value):
            arrays.append((value, _array_digest(value)))
            return arrays[-1][1]
        if hasattr(value, "eqns"):
            if id(value) not in seen:
                seen[id(value)] = _identify(value, None, seen, arrays)
            objects.append(seen[id(value)].objects)
            return seen[id(value)].digest
        objects.append(value if _is_hashable(value) else object())
        return None

    def operand(atom: Any) -> Any:
        if not isinstance(atom, Literal) and atom in numbers:
            return numbers[atom]
        value = atom.val if isinstance(atom, Literal) else constants[atom]
        return plain(value if isinstance(value, Array) else np.asarray(value, atom.aval.dtype))

    lines: list[Any] = [[(x.aval.shape, str(x.aval.dtype)) for x in inputs]]
    for equation in _needed(jaxpr.eqns, results):
        name, params = equation.primitive.name, equation.params
        objects += [equation.primitive, equation.ctx]
        keys = ["call_jaxpr"] if name in _WITH_RULES else sorted(params)
        lines.append([name, *map(operand, equation.invars), *((k, plain(params[k])) for k in keys)])
        for variable in equation.outvars:
            numbers[variable] = len(numbers)
    lines.append(list(map(operand, results)))
    return Identity(hashlib.sha256(repr(lines).encode()).digest(), tuple(objects), arrays)


def _is_hashable(value: Any) -> bool:
    try:
        hash(value)
    except TypeError:
        return False
    return not isinstance(value, Array)


def _needed(equations: Sequence[Any], results: Sequence[Any]) -> list[Any]:
    """Leaves out, for instance, a random starting value that the model computes and never uses."""
    wanted, kept = {x for x in results if not isinstance(x, Literal)}, []
    for equation in reversed(equations):
        if equation.effects or not wanted.isdisjoint(equation.outvars):
            kept.append(equation)
            wanted.update(x for x in equation.invars if not isinstance(x, Literal))
    return kept[::-1]


def updates_from_itself(traced: Traced) -> bool:
    """Whether a scatter writes values into an array that they were computed from."""
    graph: Any = getattr(traced, "jaxpr", traced)
    equations = graph.eqns
    for index, equation in enumerate(equations):
        if equation.primitive.name.startswith("scatter"):
            target, _, values = equation.invars
            earlier = _needed(equations[:index], [values])
            if any(x is target for own in earlier for x in own.invars):
                return True
        inner = (x for x in jax.tree.leaves(dict(equation.params)) if hasattr(x, "eqns"))
        if any(map(updates_from_itself, inner)):
            return True
    return False


# XLA turns such a scatter into an update in place, which on a CPU may overwrite what it has yet to
# read. With these options it stays a scatter.
WHOLE_SCATTERS = {"xla_disable_hlo_passes": "scatter_expander"}


def _is_key(value: Any) -> bool:
    return isinstance(value, Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)


def _array_digest(array: Any) -> tuple:
    if _is_key(array):
        return str(array.dtype), _array_digest(jax.random.key_data(array))
    return array.dtype.name, array.shape, hashlib.sha256(np.asarray(array).tobytes()).digest()


def is_float32() -> bool:
    return jnp.result_type(float) == jnp.float32


def has_stale_precision(array: np.ndarray) -> bool:
    """JAX reuses its form of an array while any trace holds that, whatever precision is now set."""
    if array.dtype not in (np.float64, np.int64) or is_float32():
        return False
    try:
        from jax._src.dtypes import canonicalize_value
    except ImportError:
        return jax.eval_shape(lambda: jnp.asarray(array)).dtype != array.dtype
    return canonicalize_value(array).dtype != array.dtype


def can_widen() -> bool:
    """Whether the program is in float32, on a device that has float64."""
    return is_float32() and jax.default_backend() in ("cpu", "gpu")


def call_widened(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`, rounded to float32. The function must close over no traced value.

    A local `jax.enable_x64` is not enough: JAX batches, differentiates and lowers what was traced
    later, outside the context. So the function stays opaque in a primitive whose operands are
    float32, and each transformation goes inside it.
    """
    from ssm_ppl.compat import widening

    return widening.call(function, arguments)


def forget_traces(functions: Sequence[Callable]) -> None:
    """Make `jit`, `scan`, `cond` and their like trace these functions again.

    JAX keeps each trace under a weak reference to the function, whatever that function reads.
    """
    jitted: Any = type(jax.jit(abs))
    for function in (x for x in functions if isinstance(x, jitted)):
        function.clear_cache()  # type: ignore[attr-defined]
    if not (cached := [x for x in functions if weakref.getweakrefcount(x) and _is_hashable(x)]):
        return
    try:
        from jax._src.util import _caches

        evictions = [x.evict_weakref for x in list(_caches) if hasattr(x, "evict_weakref")]
    except ImportError:
        evictions = []
    if not evictions:
        return jax.clear_caches()
    try:
        for function in cached:
            for evict in evictions:
                evict(function)
            # A `jit` that the model makes in each run shares its compiled code with this one.
            jax.jit(function).clear_cache()  # type: ignore[attr-defined]
    except Exception:  # a cache may compare the function with a key that refuses comparison
        jax.clear_caches()
