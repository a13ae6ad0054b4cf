"""The precision that a fit works in, and the memory that it may ask for."""

import functools
from collections.abc import Callable
from math import prod
from typing import ParamSpec, TypeVar

import jax

from ssm_ppl.limits import require_memory
from ssm_ppl.program.program import Program
from ssm_ppl.program.size import joint_states, require_covariances
from ssm_ppl.program.structure import one_call
from ssm_ppl.solvers.path import Path

# The data, labels, masks and means of a forecast's step take at least so many numbers per state.
VECTORS_PER_STEP = 20

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def in_float64(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """For each public function. It also checks a model only once."""

    @functools.wraps(function)
    def wrapped(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with jax.enable_x64(True), one_call():
            return function(*args, **kwargs)

    return wrapped


def require_room(program: Program, path: Path, num_ahead: int = 0, num_futures: int = 0) -> None:
    """For one draw's beliefs about a path, and for its simulated futures."""
    size = prod(path.batch_shape) * int(num_ahead) * joint_states(path)
    require_memory(
        size * (int(num_futures) + VECTORS_PER_STEP),
        "This forecast",
        "Ask for fewer draws or fewer steps.",
    )
    require_covariances(path, program.solver_class(path), num_ahead)
