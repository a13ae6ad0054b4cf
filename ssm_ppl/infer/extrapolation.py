"""Varadhan and Roland's SQUAREM: from two EM steps, a leap to where many more would lead."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from numpyro.distributions import constraints
from numpyro.distributions.transforms import biject_to

from ssm_ppl.program.model_trace import ModelTrace, Values, entry_support, support_of

# The longest leap, in EM steps, grows by this factor when it succeeds, and shrinks after a failure.
GROWTH = 4.0


def _log_cholesky(matrices: np.ndarray) -> np.ndarray:
    root = np.linalg.cholesky(matrices)
    return np.where(np.eye(root.shape[-1]), np.log(np.linalg.diagonal(root))[..., None], root)


def _from_log_cholesky(free: np.ndarray) -> np.ndarray:
    root = np.where(np.eye(free.shape[-1]), np.exp(np.linalg.diagonal(free))[..., None], free)
    return root @ root.mT


def _bijection(site: dict[str, Any]) -> tuple[Callable, Callable]:
    """To free coordinates and back. The usual supports are spared JAX's compilation."""
    support = entry_support(site)
    if support is constraints.real:
        return np.asarray, np.asarray
    if support is constraints.positive:
        return np.log, np.exp
    if support is constraints.positive_definite:
        return _log_cholesky, _from_log_cholesky
    transform = biject_to(support_of(site))
    return transform.inv, transform


class Extrapolation:
    def __init__(self, trace: ModelTrace) -> None:
        sites = trace.free_sites().items()
        self._maps = {k: _bijection(x) for k, x in sites if not support_of(x).is_discrete}
        self._travelled: Any = 0.0
        self._longest = self._length = GROWTH

    def leap(self, *iterates: Values) -> Values | None:
        """From three successive iterates. None if they give no valid values."""
        try:
            with np.errstate(all="ignore"):
                values = self._leap(jax.device_get(iterates))
        except np.linalg.LinAlgError:
            return None
        return values if all(np.isfinite(x).all() for x in values.values()) else None

    def _leap(self, iterates: tuple[Values, ...]) -> Values:
        free = {k: np.array([to(x[k]) for x in iterates]) for k, (to, _) in self._maps.items()}
        rows = np.concatenate([x.reshape(3, -1) for x in free.values()], 1)
        step, bend = rows[1] - rows[0], np.diff(rows, 2, axis=0)[0]
        # Each coordinate is measured against its own steps so far, so that no unit matters.
        self._travelled = self._travelled + step**2
        weights = np.where(self._travelled > (1e-12 * rows[0]) ** 2, 1 / self._travelled, 0)
        ratio = np.sqrt((weights @ step**2) / (weights @ bend**2))
        self._length = length = float(np.clip(ratio, 1, self._longest))
        shares = np.array([(1 - length) ** 2, 2 * length * (1 - length), length**2])
        return {
            name: np.asarray(
                back(free[name][0] + np.tensordot(shares, free[name] - free[name][0], 1)),
                iterates[0][name].dtype,
            )
            for name, (_, back) in self._maps.items()
        }

    def learn(self, succeeded: bool) -> None:
        if not succeeded:
            self._longest = max(self._longest / GROWTH, GROWTH)
        elif self._length == self._longest:
            self._longest *= GROWTH
