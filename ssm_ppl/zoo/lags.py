"""The companion form of a vector autoregression, from the matrices of its newest step."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from ssm_ppl.limits import require_size


def require_factor_states(num_factors: int, lags: int) -> None:
    what = f"num_factors={num_factors} with lags={lags} makes {{}} states"
    require_size(int(num_factors) * int(lags), what, "Lower them.")


def companion(transition: Any, size: int) -> Any:
    """Rows that copy, under a transition that may reach back fewer steps than the state holds."""
    if jnp.shape(transition) == (size, size):
        return transition
    copies = np.eye(size - len(transition), size)
    return _xp(transition).concatenate([padded(transition, size, -1), copies])


def decaying(gamma: tuple[float, float], num_factors: int, lags: int) -> tuple[float, Any]:
    """The ARD prior of each column, with a scale that falls as the square of its lag."""
    return (
        gamma
        if lags == 1
        else (gamma[0], gamma[1] / np.repeat(np.arange(1, lags + 1), num_factors) ** 4)
    )


def padded(array: Any, size: int, axis: int = 0) -> Any:
    """With zeros for the lags. A site that needs none stays the very same array."""
    widths = [(0, 0)] * jnp.ndim(array)
    widths[axis] = 0, size - jnp.shape(array)[axis]
    return _xp(array).pad(array, widths) if widths[axis][1] else array


def _xp(array: Any) -> Any:
    return np if isinstance(array, np.ndarray) else jnp
