"""For starting values: a path with lags as one without, and the way back for its matrices."""

from dataclasses import replace
from typing import Any

import numpy as np

from ssm_ppl.distributions import per_step
from ssm_ppl.solvers.path import Observed, Path


def first_lag(path: Path, size: int) -> Path:
    """With only the first `size` states."""
    path = path.unwarped()[0]

    def cut(own: Any) -> Any:
        parts = {}
        for name in (name for name in own.given() if name != "states"):
            axes = (slice(size if axis == "state" else None) for axis in own.own_axes(name))
            value = np.asarray(own.raw(name))[..., *axes]
            parts[name] = per_step(value) if own.varies(name) else value
        return own.replace(**parts)

    def plain(site: Observed) -> Observed:
        return site._replace(emission=cut(site.emission))

    dynamics = cut(path.dynamics).set_shape(path.dynamics.batch_shape, (path.num_steps, size))
    return replace(path, dynamics=dynamics, observed=tuple(map(plain, path.observed)))


def with_lags(argument: str, guess: np.ndarray, shape: tuple[int, ...], size: int) -> np.ndarray:
    """The guess for a site of this shape. Earlier steps get no loadings, and start as the first."""
    count = shape[-1] // size if shape else 1
    if argument == "loadings":
        return np.pad(guess, [(0, 0)] * (guess.ndim - 1) + [(0, (count - 1) * size)])
    if argument == "initial_cov":
        return np.kron(np.eye(count), guess)
    if argument == "noise_cov" and len(shape) < 2:
        return np.diag(guess)
    return np.tile(guess, max(count, 1)) if argument == "initial_mean" else guess
