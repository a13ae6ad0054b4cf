"""Bring every draw of a linear model into one basis of its state, without changing its likelihood.

Each draw is first centred and whitened, as far as the model allows. What freedom is left is a
rotation, or a signed permutation, which is chosen to match the draw's loadings to a common target.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.linalg import orthogonal_procrustes
from scipy.optimize import linear_sum_assignment

from ssm_ppl.analysis.draws import Basis, Draws, over_draws, stack
from ssm_ppl.analysis.symmetry import Symmetry
from ssm_ppl.infer.factor_rotation import varimax
from ssm_ppl.program.model_trace import Values
from ssm_ppl.program.program import Program
from ssm_ppl.solvers.choice import automatic
from ssm_ppl.solvers.path import Path
from ssm_ppl.validation import require_choice

METHODS = (None, "procrustes", "permutation", "varimax")
FORMS = (None, "identity_noise", "unit_noise_variance", "orthonormal_loadings")
REFINEMENTS = 4


class Sizes(NamedTuple):
    """What tells how much each state explains, averaged over draws."""

    loadings: np.ndarray
    state_variances: np.ndarray

    @classmethod
    def of_draws(cls, loadings: np.ndarray, state_variances: np.ndarray) -> "Sizes":
        """At one scale for all draws, since a state's scale may trade off against its loadings."""
        sds = np.sqrt(np.maximum(state_variances, 0))
        common = sds.mean(0)
        ratios = np.divide(sds, common, where=common > 0, out=np.ones_like(sds))
        return cls((loadings * ratios[:, None]).mean(0), common**2)


class Geometry(NamedTuple):
    """What alignment needs of each draw."""

    transition: np.ndarray
    noise_cov: np.ndarray
    loadings: np.ndarray  # of every emission, stacked
    state_mean: np.ndarray  # over the observed span, given the data
    state_cov: np.ndarray

    def sizes(self) -> Sizes:
        return Sizes.of_draws(self.loadings, np.diagonal(self.state_cov, axis1=1, axis2=2))

    def of_factors(self, num_lags: int) -> "Geometry":
        """That of the newest step. Loadings on each lag that has any stand as further channels."""
        size = self.transition.shape[-1] // num_lags
        first, *later = np.split(self.loadings, num_lags, -1)
        A, Q, cov = (x[:, :size, :size] for x in (self.transition, self.noise_cov, self.state_cov))
        C = np.concatenate([first, *(x for x in later if x.any())], 1)
        return Geometry(A, Q, C, self.state_mean[:, :size], cov)

    def moved(self, basis: Basis) -> "Geometry":
        R, inverse = basis.matrix, np.linalg.inv(basis.matrix)
        return Geometry(
            R @ self.transition @ inverse,
            R @ self.noise_cov @ R.mT,
            self.loadings @ inverse,
            np.matvec(R, self.state_mean) + basis.shift,
            R @ self.state_cov @ R.mT,
        )


def _geometry(program: Program, values: Values, key: Array, _: None, name: str) -> Geometry:
    path = program.run(values).paths[name]
    size = path.dynamics.event_shape[1]
    smoothed = automatic(path).rough_marginals().states(cov=True)
    means, covs = smoothed.mean, smoothed.cov
    weights = (path.active_steps() | ~path.active_steps().any()).ravel()
    means, weights = means.reshape(-1, size), weights / weights.sum()
    center = weights @ means
    cov = ((means - center).T * weights) @ (means - center) + jnp.tensordot(
        weights, covs.reshape(-1, size, size), 1
    )
    loadings = [x.emission.inner.state_loadings(smoothed.mean) for x in path.observed]
    matrices = path.dynamics.array("transition"), path.dynamics.noise_matrix(), *loadings
    A, Q, *C = (x.reshape(-1, *x.shape[-2:])[-1] for x in matrices)
    return Geometry(A, Q, jnp.concatenate(C), center, cov)  # type: ignore[arg-type]


def measure(program: Program, draws: Draws, path: Path, indices: Any = None) -> Geometry:
    count = len(draws) if indices is None else len(indices)
    return stack(over_draws(_geometry, (path.name,), program, draws, indices), count)


def channel_scales(path: Path) -> np.ndarray:
    """Each channel's spread on the scale of its predictor, so that units do not sway the match."""
    scales = []
    for site in path.unwarped()[0].observed:
        value = np.asarray(site.value).reshape(-1, site.emission.event_shape[1])
        spread = np.ma.masked_invalid(value).std(0).filled(0)
        is_gaussian = site.emission.has_gaussian_noise
        scales.append(np.where(spread > 0, spread, np.inf) if is_gaussian else np.ones_like(spread))
    return np.concatenate(scales)


def find_basis(
    symmetry: Symmetry,
    geometry: Geometry,
    scales: np.ndarray,
    method: str | None = None,
    form: str | None = None,
    reference: Geometry | None = None,
) -> Basis:
    """`reference` holds the draws of another fit, in the basis in which that fit shows them."""
    require_choice("method", method, METHODS)
    require_choice("form", form, FORMS)
    if (lags := symmetry.num_lags) > 1:
        own, target = geometry.of_factors(lags), reference and reference.of_factors(lags)
        scales = np.resize(scales, own.loadings.shape[1])
        found = find_basis(symmetry._replace(num_lags=1), own, scales, method, form, target)
        return symmetry.on_lags(found)
    if form == "unit_noise_variance":
        basis = find_basis(symmetry, geometry, scales, method, None, reference)
        variances = np.linalg.diagonal(geometry.moved(basis).noise_cov)
        if not (variances > 0).all():
            raise ValueError("A state has no noise, so this form does not exist. Choose another.")
        return Basis(basis.matrix / np.sqrt(variances)[..., None], basis.shift / np.sqrt(variances))
    mixes = symmetry.mixes and method != "permutation"
    if not symmetry.mixes and (
        method in ("procrustes", "varimax") or form == "orthonormal_loadings"
    ):
        raise ValueError(
            f'"{method if form != "orthonormal_loadings" else form}" would mix the states, which '
            'exact zeros or a diagonal state noise forbid. Use method="permutation", with no form.'
        )
    if reference is not None and method == "varimax":
        raise ValueError(
            "A reference sets the basis, so varimax cannot. Apply varimax to the reference."
        )

    def whitener(of: Geometry) -> np.ndarray:
        if form == "orthonormal_loadings":
            return _power(
                of.loadings.mT @ of.loadings,
                0.5,
                "The loadings have fewer independent columns than states",
            )
        if form is None and not (symmetry.stretches and method != "permutation"):
            return np.broadcast_to(np.eye(of.state_cov.shape[-1]), of.state_cov.shape)
        cov = of.noise_cov if form else of.state_cov
        return _power(
            cov if symmetry.mixes else cov * np.eye(cov.shape[-1]),
            -0.5,
            "The state's covariance is singular",
        )

    W = whitener(geometry)
    views = _views(geometry, W, scales)
    match = _procrustes if mixes else _signed_permutation if symmetry.permutes else _signs
    if reference is not None:
        reference = Geometry(*(x.mean(0, keepdims=True) for x in reference))
        R = match(views, _views(reference, whitener(reference), scales)[0]).mT @ W
        R, center = R if form else np.linalg.inv(whitener(reference)) @ R, reference.state_mean
    else:
        turns = match(views, views[-1])
        for _ in range(REFINEMENTS):
            turns = match(views, (views @ turns).mean(0))
        R = turns.mT @ W
        spread = np.median(R @ geometry.state_cov @ R.mT, axis=0)
        R = _orientation((views @ turns).mean(0), spread, mixes, symmetry.permutes, method).T @ R
        if form is None:
            # Whitening set the states' size to one; give back the size that the priors gave them.
            R = (
                R
                * np.sqrt(np.median(np.linalg.trace(geometry.state_cov)) / np.trace(spread))
                ** symmetry.stretches
            )
        center = np.zeros(1)
    return Basis(R, symmetry.shifts * (center - np.matvec(R, geometry.state_mean)))


def orthonormal_basis(geometry: Geometry, in_blocks: bool = False) -> Basis:
    """The states that the data sees get orthonormal loadings, strongest first.

    The rest stay; or if they come `in_blocks`, as lags or derivatives of those, they turn alike.
    """
    seen = np.flatnonzero(geometry.loadings.any((0, 1)))
    C, (count, size) = geometry.loadings[..., seen], geometry.state_mean.shape
    root = _power(C.mT @ C, 0.5, "The loadings have fewer independent columns than states")
    axes, cov = C @ np.linalg.inv(root), geometry.state_cov[:, seen[:, None], seen]
    turns = _procrustes(axes, axes[-1])
    R = turns.mT @ root
    order = np.linalg.eigh((R @ cov @ R.mT).mean(0))[1][:, ::-1]
    order = order * leading_signs((axes @ turns).mean(0) @ order)
    matrix = np.tile(np.eye(size), (count, 1, 1))
    for own in (seen + x for x in range(0, size - seen[-1] if in_blocks else 1, len(seen))):
        matrix[:, own[:, None], own] = order.T @ R
    return Basis(matrix, np.zeros((count, size)))


def _power(matrices: np.ndarray, exponent: float, problem: str) -> np.ndarray:
    sizes, axes = np.linalg.eigh(matrices)
    if not (sizes[:, 0] > 1e-14 * sizes[:, -1]).all():
        raise ValueError(
            f"{problem}, so this form does not exist. Choose another, or fit fewer states."
        )
    return (axes * sizes[:, None, :] ** exponent) @ axes.mT


def _views(geometry: Geometry, whitener: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """How the data sees the whitened state: C, with C A, C A², ... if channels are too few."""
    blocks = [geometry.loadings / scales[:, None]]
    while len(blocks) * len(scales) < whitener.shape[-1]:
        blocks.append(blocks[-1] @ geometry.transition)
    return np.concatenate(blocks, 1) @ np.linalg.inv(whitener)


def _procrustes(views: np.ndarray, target: np.ndarray) -> np.ndarray:
    return np.stack([orthogonal_procrustes(view, target)[0] for view in views])


def _signed_permutation(views: np.ndarray, target: np.ndarray) -> np.ndarray:
    turns = np.zeros((len(views), *[target.shape[1]] * 2))
    for turn, overlap in zip(turns, views.mT @ target, strict=True):
        pairs = linear_sum_assignment(np.abs(overlap), maximize=True)
        turn[pairs] = np.where(overlap[pairs] < 0, -1, 1)
    return turns


def _signs(views: np.ndarray, target: np.ndarray) -> np.ndarray:
    return np.where((views * target).sum(1) < 0, -1, 1)[:, None, :] * np.eye(target.shape[1])


def _orientation(
    loadings: np.ndarray, spread: np.ndarray, mixes: bool, permutes: bool, method: str | None
) -> np.ndarray:
    """A last turn for all draws alike: strongest factor first, its largest loading positive."""
    turn = np.eye(loadings.shape[1])
    if mixes:
        turn = np.linalg.eigh(loadings.T @ loadings)[1]
    if method == "varimax":
        turn = turn @ np.asarray(varimax(jnp.asarray(loadings @ turn)))
    if permutes:
        turn = turn[
            :, np.argsort(-((loadings @ turn) ** 2).sum(0) * np.diag(turn.T @ spread @ turn))
        ]
    return turn * leading_signs(loadings @ turn)


def leading_signs(loadings: np.ndarray) -> np.ndarray:
    """The sign of each column's largest entry."""
    return np.where(loadings.max(0) >= -loadings.min(0), 1.0, -1.0)
