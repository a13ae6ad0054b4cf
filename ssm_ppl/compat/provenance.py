"""What a trace depends on that its operations do not show. tests/compat checks each assumption."""

import os
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from typing import Any

import jax
import numpyro

_OWN_FOLDERS = tuple(
    os.path.dirname(file) + os.sep
    for file in (jax.__file__, numpyro.__file__, os.path.dirname(__file__))
)


def trace_settings() -> Hashable:
    """The settings by which `jax.jit` tells traces apart. Without those, it equals nothing."""
    try:
        from jax._src.config import trace_context
    except ImportError:
        return object()
    return trace_context()


def has_foreign_rules(traced: Any) -> bool:
    """Whether it has a rule of differentiation that is not from JAX, NumPyro or this library."""
    for equation in getattr(traced, "jaxpr", traced).eqns:
        inner = [x for x in jax.tree.leaves(dict(equation.params)) if hasattr(x, "eqns")]
        if equation.primitive.name.startswith("custom_"):
            if not (inner and all(map(_is_from_own_folders, inner))):
                return True
        elif any(map(has_foreign_rules, inner)):
            return True
    return False


def _is_from_own_folders(traced: Any) -> bool:
    source = getattr(getattr(traced, "jaxpr", traced).debug_info, "func_src_info", None)
    return str(source).partition(" at ")[2].startswith(_OWN_FOLDERS)


@contextmanager
def distributions_made() -> Iterator[set[type]]:
    """The class of each distribution that is made within the context."""
    from numpyro.distributions.distribution import COERCIONS

    classes = set[type]()

    def note(kind: type, *arguments: Any) -> None:
        classes.add(kind)

    COERCIONS.insert(0, note)
    try:
        yield classes
    finally:
        COERCIONS.remove(note)
