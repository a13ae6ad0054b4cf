"""A path's prior with its log averaged over the regimes, as the variational E-step needs it."""

import jax
import jax.numpy as jnp
from jax import Array

from ssm_ppl.filtering.chain import Chain, Gaussian, leaving
from ssm_ppl.filtering.linalg import (
    decorrelate,
    diagonal,
    matmul,
    matvec,
    outer,
    psd_root,
    symmetrize,
)
from ssm_ppl.filtering.linear.observations import LOG_2PI
from ssm_ppl.filtering.linear.smoother import Smoothed


def _inverse(matrix: Array) -> Array:
    E, variances = decorrelate(matrix)
    return matmul(E.T / variances, E)


def _pair_form(chain: Chain) -> tuple[Array, Array]:
    """G and c of one regime, with log p(z[t] | z[t-1]) = c - ½ uᵀGu at u = (z[t], z[t-1], 1)."""
    A, b, Q = chain.transition, chain.bias, chain.noise_cov
    leading, size = jnp.broadcast_shapes(A.shape[:-2], b.shape[:-1]), A.shape[-1]
    parts = jnp.eye(size), -A, -b[..., None]
    W = jnp.concatenate([jnp.broadcast_to(x, leading + x.shape[-2:]) for x in parts], -1)
    root = jnp.linalg.cholesky(Q)
    whitened = jnp.linalg.inv(root) @ W
    return whitened.mT @ whitened, -jnp.log(diagonal(root)).sum(-1) - size * LOG_2PI / 2


def pair_forms(chains: Chain) -> list[tuple[Array, Array]]:
    """Those of the start and of the transitions, by regime."""
    mean, cov = chains.initial_mean, chains.initial_cov
    return [jax.vmap(_pair_form)(x) for x in (Chain(mean, cov, 0 * cov, mean, cov), chains)]


def averaged_chain(forms: list, probs: Array, extra: tuple[Array, Array] | None = None) -> Chain:
    """The chain whose density is proportional to exp Σ probs[t, j] log p(z[t] | z[t-1], j).

    That has a block-tridiagonal precision, which is factored from the last step back. `extra` is a
    further factor exp(hᵀz - ½ zᵀJz) at each step.
    """
    (first, _), (later, _) = forms
    mixed = jnp.einsum("tm,mpq->tpq" if later.ndim == 3 else "tm,mtpq->tpq", probs, later)
    G, size = mixed.at[0].set(jnp.tensordot(probs[0], first, 1)), first.shape[-1] // 2
    now, before = slice(size), slice(size, -1)
    J = G[:, now, now] + leaving(G[:, before, before])
    h = -G[:, now, -1] - leaving(G[:, before, -1], 1)
    J, h = (J, h) if extra is None else (J + extra[0], h + extra[1])

    def retreat(later: tuple[Array, Array], step: tuple[Array, ...]) -> tuple[tuple, tuple]:
        J, h, coupling = step
        cov = _inverse(J - later[0])
        A, b = matmul(cov, coupling), matvec(cov, h + later[1])
        return (symmetrize(matmul(coupling.T, A)), matvec(coupling.T, b)), (A, b, cov)

    nothing = jnp.zeros_like(J[0]), jnp.zeros_like(h[0])
    A, b, Q = jax.lax.scan(retreat, nothing, (J, h, -G[:, now, before]), reverse=True)[1]
    return Chain(b[0], Q[0], A, b, Q)


def _pair_moments(means: Array, covs: Array, lag_covs: Array) -> Gaussian:
    earlier = jnp.roll(covs, 1, 0)
    joint = jnp.block([[covs, lag_covs], [lag_covs.mT, earlier]])
    return Gaussian(jnp.concatenate([means, jnp.roll(means, 1, 0)], -1), joint)


def expected_log_moves(
    forms: list, means: Array, covs: Array | None, lag_covs: Array | None
) -> Array:
    """E log p(z[t] | z[t-1], j), by step and regime. A drawn path has no covariances."""
    u = jnp.concatenate([means, jnp.roll(means, 1, 0), jnp.ones_like(means[:, :1])], -1)
    squares = outer(u, u)
    if covs is not None and lag_covs is not None:
        squares = squares.at[:, :-1, :-1].add(_pair_moments(means, covs, lag_covs).cov)
    (first, start), (later, constant) = forms
    total = jnp.einsum("tpq,mpq->tm" if later.ndim == 3 else "tpq,mtpq->tm", squares, later)
    opening = start - (squares[0] * first).sum((1, 2)) / 2
    return (constant.T - total / 2).at[0].set(opening)


def entropies(smoothed: Smoothed) -> Array:
    """Of each z[t] given z[t-1]."""
    size = smoothed.means.shape[-1]
    reverse = _pair_moments(*smoothed[:3]).cov[:, ::-1, ::-1]
    pivots = diagonal(psd_root(reverse))[:, size:]
    return jnp.log(pivots).sum(-1) + size * (1 + LOG_2PI) / 2
