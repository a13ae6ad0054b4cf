"""The ways to a likelihood that follow from a path's structure: by channel, and by differencing."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from math import ceil
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ssm_ppl.compat.jax import call_widened, can_widen, is_concrete, is_float32
from ssm_ppl.distributions.gaussian import singular_argument
from ssm_ppl.filtering.chain import Chain, Diffuse
from ssm_ppl.filtering.linalg import diagonal
from ssm_ppl.filtering.linear import differencing
from ssm_ppl.filtering.linear.observations import Observations
from ssm_ppl.solvers.path import Path

# Data whose gaps are not known in advance is differenced if they are within one of these shares.
GAP_SHARES = 0.11, 0.15
# Differencing mixes the states, so that the widest start would round the narrowest away.
WIDEST_RATIO = 1e9


def _known(own: Any, name: str) -> np.ndarray | None:
    """A matrix that is the same for every step and trial, and depends on no site."""
    value = own.raw(name)
    return np.asarray(value) if is_concrete(value) and np.ndim(value) == 2 else None


def separate_channels(path: Path) -> int:
    """The number of channels if each has a block of the state to itself, and otherwise one."""
    structure, emission = path.dynamics.structure, path.observed[0].emission
    if structure is None or len(path.observed) > 1 or "noise_cov" in emission.inner.given():
        return 1
    return structure.num_blocks if emission.is_loaded_by(path.dynamics) else 1


def _rows(vectors: Array, count: int) -> Array:
    return jnp.moveaxis(vectors.reshape(*vectors.shape[:-1], count, -1), -2, 0)


def diagonal_blocks(matrices: Array, count: int) -> Array:
    *leading, rows, columns = matrices.shape
    grid = matrices.reshape(*leading, count, rows // count, count, columns // count)
    return jnp.moveaxis(jnp.diagonal(grid, axis1=-4, axis2=-2), -1, 0)


def chain_blocks(chain: Chain, count: int) -> Chain:
    """The independent chains within one, along a new first axis."""
    size = chain.initial_mean.shape[-1] // count
    diffuse = Diffuse(index for index in chain.diffuse if index < size)
    return Chain(
        _rows(chain.initial_mean, count),
        diagonal_blocks(chain.initial_cov, count),
        diagonal_blocks(chain.transition, count),
        _rows(chain.bias, count),
        diagonal_blocks(chain.noise_cov, count),
        chain.pattern and chain.pattern.corner(size),
        diffuse,
    )


def data_blocks(data: Observations, count: int) -> Observations:
    bias, noise, values = (_rows(x, count) for x in (data.bias, data.noise, data.values))
    seen = None if data.seen is None else _rows(data.seen, count)
    loadings = diagonal_blocks(data.loadings, count)
    return replace(data, loadings=loadings, bias=bias, noise=noise, values=values, seen=seen)


def find_differencing(path: Path, count: int) -> differencing.Differencing | None:
    """That of each of the `count` separate channels, if they have one in common."""
    dynamics, emission = path.dynamics, path.observed[0].emission
    A, C = _known(dynamics, "transition"), _known(emission, "loadings")
    if A is None or C is None or len(path.observed) > 1 or len(C) != count:
        return None
    size = len(A) // count
    if (
        (is_float32() and not can_widen())
        or {"bias", "inputs"} & set(dynamics.given())
        or any(x.varies(x.noise_name) for x in (dynamics, emission))
        or len(dynamics.diffuse) not in (0, len(A))
        or (not dynamics.diffuse and not _has_even_start(dynamics))
        or singular_argument(emission)
        or not all(_repeats(x, count) for x in (A, C))
    ):
        return None
    return differencing.find_differencing(A[:size, :size], C[0, :size], path.num_steps)


def gap_capacities(found: differencing.Differencing, num_gaps: int | None) -> list[int]:
    """The numbers of gaps to compile differencing for, if there are at most `num_gaps`."""
    guesses = (ceil(share * len(found.observability)) for share in GAP_SHARES)
    return list(filter(found.takes, guesses if num_gaps is None else [num_gaps]))


def _repeats(matrix: np.ndarray, count: int) -> bool:
    corner = matrix[: len(matrix) // count, : matrix.shape[1] // count]
    return np.array_equal(matrix, np.kron(np.eye(count), corner))


def _has_even_start(dynamics: Any) -> bool:
    """That of components is, by the bounds on their scales."""
    if dynamics.stationary:
        return False
    if (start := _known(dynamics, "initial_cov")) is None:
        return dynamics.structure is not None
    size = len(start) // (dynamics.structure.num_blocks if dynamics.structure else 1)
    blocks = [start[i : i + size, i : i + size] for i in range(0, len(start), size)]
    variances = np.linalg.eigvalsh(blocks)
    return bool((WIDEST_RATIO * variances[:, 0] > variances[:, -1]).all())


def diagonal_covariances(dynamics: Any) -> tuple[str, ...]:
    """The fields of the chain that are known to be diagonal."""
    start = _known(dynamics, "initial_cov") if "initial_cov" in dynamics.given() else None
    is_plain = start is not None and np.array_equal(start, np.diag(np.diag(start)))
    is_plain |= dynamics.structure is not None and dynamics.structure.diagonal_start
    return ("noise_cov",) * (dynamics.noise_name == "noise_var") + ("initial_cov",) * is_plain


@partial(jax.jit, static_argnums=(0, 1, 2))
def differenced_log_likelihood(
    found: differencing.Differencing,
    num_gaps: int,
    diagonals: Sequence[str],
    chain: Chain,
    data: Observations,
) -> Array:
    vectors: dict[str, Any] = {name: diagonal(getattr(chain, name)) for name in diagonals}
    chain = chain._replace(**vectors)
    function = partial(differencing.log_likelihood, found, num_gaps)
    return call_widened(function, chain, data) if can_widen() else function(chain, data)
