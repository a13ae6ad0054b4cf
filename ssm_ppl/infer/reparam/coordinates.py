"""Coordinates in which the free basis of a linear state is apart from what the data identifies.

The likelihood is the same for every state R z + c, so in the model's own sites the posterior is a
thin, curved shell, which forces NUTS into tiny steps. Here the state is built in stages:

1. A system with unit state noise in echelon form, which the likelihood sees (`echelon.py`).
2. A shift c, which only the priors see (`shift.py`).
3. R = U L. The triangular L gives the state noise. U orthonormalises a matrix X, whose density is
   the same in every direction, so that U is uniform.

X and c are auxiliary variables with normalised densities, so the posterior of the sites is exact.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular
from numpyro.distributions.transforms import biject_to

from ssm_ppl.filtering.linalg import symmetrize
from ssm_ppl.infer.reparam import echelon, shift
from ssm_ppl.program.model_trace import Values

# X has density det(XᵀX + CUSHION I)^(REPULSION / 2) exp(-|X|² / 2), which keeps it from the
# singular matrices by a wall that is not too steep.
REPULSION, CUSHION = 8, 0.25


class ReferencePoint(NamedTuple):
    """What a `Reparam` takes from the data and the starting values."""

    scales: np.ndarray  # of the channels
    pivots: echelon.Pivots
    offsets: shift.Offsets | None


class _Change(NamedTuple):
    """From the echelon form to the model's basis: R = U L."""

    U: Array
    R: Array
    inverse: Array
    log_det: Array


@dataclass(frozen=True)
class Reparam:
    path: str
    size: int
    dynamics: dict[str, str]  # the sites that a change of basis moves, by argument
    loadings: dict[str, int]  # by site, the number of channels
    biases: tuple[str, ...]  # of the emissions, if the state can be shifted
    transition_support: Any
    stretches: bool  # the state noise is a free matrix; otherwise L = I
    learns_start: bool  # the data, and not the prior, sets the initial covariance
    mean_scales_with_cov: bool  # in the prior of the initial mean

    @property
    def sites(self) -> list[str]:
        return [*self.dynamics.values(), *self.loadings, *self.biases]

    def _is_whitened(self, argument: str) -> bool:
        return argument == "initial_cov" and self.learns_start

    def fold(
        self, values: Values, scales: np.ndarray, offsets: shift.Offsets | None
    ) -> tuple[Values, ReferencePoint]:
        """The coordinates of these values, by the name of each part."""
        own = {argument: values[name] for argument, name in self.dynamics.items()}
        R = np.linalg.cholesky(own["noise_cov"]) if self.stretches else np.eye(self.size)
        C = np.concatenate([values[name] for name in self.loadings]) / scales[:, None] @ R
        A = np.linalg.solve(R, own.get("transition", np.eye(self.size)) @ R)
        turn, free, pivots = echelon.fold(A, C)
        R = R @ turn
        L = np.linalg.cholesky((R.T @ R)[::-1, ::-1]).T[::-1, ::-1]
        U, inverse = R @ np.linalg.inv(L), np.linalg.inv(R)
        if self.size > 1:
            free["turn"] = np.sqrt(REPULSION + self.size / 2) * U
        rows = free.pop("transition")
        M = echelon.triangles(free, pivots, np)[1]
        for argument, value in own.items():
            if argument == "transition":
                free[argument] = np.asarray(biject_to(self.transition_support).inv(rows))
            elif argument == "noise_cov" and self.stretches:
                free[argument] = _fold_root(L)
            elif argument.endswith("_cov"):
                back = inverse if self._is_whitened(argument) else U.T
                free[argument] = _fold_root(np.linalg.cholesky(back @ value @ back.T))
            else:
                free[argument] = (inverse if argument == "bias" else M @ inverse) @ value
        if offsets is not None:
            system = inverse @ own["transition"] @ R, C @ turn
            free["offsets"] = offsets.centered
            start = self._start(M, free, own.get("initial_cov"), np)
            terms = free["bias"], offsets.centered, start
            mean, root = shift.conditional(*system, *terms, R, offsets, np)
            free["shift"] = -root.T @ mean
        return {f"{self.path}: {k}": x for k, x in free.items()}, ReferencePoint(
            scales, pivots, offsets
        )

    def _start(self, M: Any, free: Values, cov: Any, xp: Any) -> tuple[Any, Any] | None:
        if "initial_mean" not in self.dynamics:
            return None
        return xp.linalg.solve(M, free["initial_mean"]), cov if self.mean_scales_with_cov else None

    def unfold(self, parts: Values, reference: ReferencePoint) -> tuple[Values, Array]:
        """The values of the sites, and what the change of coordinates adds to the log density."""
        prefix = f"{self.path}: "
        free = {k.removeprefix(prefix): x for k, x in parts.items() if k.startswith(prefix)}
        total = jnp.zeros(())
        if "transition" in free:
            transform = biject_to(self.transition_support)
            rows = transform(free["transition"])
            total += transform.log_abs_det_jacobian(free["transition"], rows).sum()
            free["transition"] = rows
        A, C, M, of_system = echelon.unfold(free, reference.pivots)
        change, of_change = self._change(free)
        own, of_covariances = self._covariances(free, change)
        total += of_system + of_change + of_covariances - len(C) * change.log_det

        vectors = {x: free[x] for x in ("bias", "initial_mean", "input_weights") if x in free}
        for argument, value in vectors.items():
            total += value.size // self.size * change.log_det
            if argument != "bias":
                vectors[argument] = solve_triangular(M, value, lower=True)
                total -= value.size // self.size * jnp.log(jnp.diag(M)).sum()

        edges, values = np.cumsum(list(self.loadings.values()))[:-1], dict[str, Any]()
        if reference.offsets is not None:
            terms = A, C, vectors["bias"], free["offsets"]
            start = self._start(M, free, own.get("initial_cov"), jnp)
            mean, root = shift.conditional(*terms, start, change.R, reference.offsets, jnp)
            c = mean + solve_triangular(root.T, free["shift"])
            total += shift.log_density(c, *terms, reference.offsets) - jnp.log(jnp.diag(root)).sum()
            vectors["bias"] += c - A @ c
            if start:
                vectors["initial_mean"] += c
            biases = jnp.split((free["offsets"] - C @ c) * reference.scales, edges)
            values |= zip(self.biases, biases, strict=True)

        own |= {argument: change.R @ value for argument, value in vectors.items()}
        own["transition"] = change.R @ A @ change.inverse
        loadings = jnp.split(reference.scales[:, None] * C @ change.inverse, edges)
        values |= zip(self.loadings, loadings, strict=True)
        return values | {name: own[argument] for argument, name in self.dynamics.items()}, total

    def _change(self, free: Values) -> tuple[_Change, Array]:
        U, total = _turn(free["turn"]) if self.size > 1 else (jnp.eye(1), jnp.zeros(()))
        if not self.stretches:
            return _Change(U, U, U.T, jnp.zeros(())), total
        L, logs = _unfold_root(free["noise_cov"], self.size)
        # From R = U L to its Gram matrix and a uniform rotation, and from L⁻¹ to L.
        total += logs @ (np.arange(self.size) + self.size + 1)
        return _Change(U, U @ L, solve_triangular(L, U.T, lower=True), logs.sum()), total

    def _covariances(self, free: Values, change: _Change) -> tuple[Values, Array]:
        found, total = {}, jnp.zeros(())
        for argument in (x for x in self.dynamics if x.endswith("_cov")):
            root = change.R
            if not (argument == "noise_cov" and self.stretches):
                root, logs = _unfold_root(free[argument], self.size)
                is_whitened = self._is_whitened(argument)
                total += logs @ (2 * self.size - np.arange(self.size))
                total += is_whitened * (self.size + 1) * change.log_det
                root = (change.R if is_whitened else change.U) @ root
            found[argument] = symmetrize(root @ root.T)
        return found, total


def _fold_root(root: np.ndarray) -> np.ndarray:
    inverse = np.linalg.inv(root)
    return np.concatenate([np.log(np.diag(root)), inverse[np.tril_indices(len(root), -1)]])


def _unfold_root(free: Array, size: int) -> tuple[Array, Array]:
    """A Cholesky factor and the logs of its diagonal, from the entries of its inverse.

    Under an inverse-Wishart prior those are independent, and have light tails.
    """
    inverse = jnp.diag(jnp.exp(-free[:size])).at[np.tril_indices(size, -1)].set(free[size:])
    return solve_triangular(inverse, jnp.eye(size), lower=True), free[:size]


def _turn(X: Array) -> tuple[Array, Array]:
    gram = X.T @ X
    root, cushioned = jnp.linalg.cholesky(jnp.stack([gram, gram + CUSHION * jnp.eye(len(X))]))
    density = REPULSION * jnp.log(jnp.diag(cushioned)).sum() - (X**2).sum() / 2
    return solve_triangular(root, X.T, lower=True).T, density
