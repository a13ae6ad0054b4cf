"""The inverse-Wishart conditional of a noise site. A variance is its case of size one."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import digamma, gammaln

from ssm_ppl.distributions.arguments import as_float
from ssm_ppl.filtering.linalg import (
    diagonal,
    diagonal_matrix,
    invert_covariance,
    sum_to,
    symmetrize,
)
from ssm_ppl.infer.mstep.plan import Noise
from ssm_ppl.infer.randomness import Randomness
from ssm_ppl.priors import BetaPrime, MatrixF
from ssm_ppl.program.model_trace import ModelTrace, has_prior


class InverseWishart(NamedTuple):
    """Density ∝ det(Σ)^(-(dof + d + 1) / 2) exp(-½ tr(scale Σ⁻¹)). Both keep axes for a matrix."""

    dof: Array  # (..., 1, 1)
    scale: Array  # (..., d, d)

    @property
    def size(self) -> int:
        return self.scale.shape[-1]

    def mode(self) -> Array:
        return self.scale / (self.dof + self.size + 1)

    def harmonic_mean(self) -> Array:
        """The inverse of E[Σ⁻¹]."""
        return self.scale / self.dof

    def mean(self) -> Array:
        """The mean, or the harmonic mean where there is none."""
        excess = self.dof - self.size - 1
        return self.scale / jnp.where(excess > 0, excess, self.dof)

    def halves(self) -> Array:
        return (self.dof[..., 0] - jnp.arange(self.size)) / 2

    def log_det_gap(self) -> Array:
        """E[log det Σ⁻¹] - log det E[Σ⁻¹]."""
        return (digamma(self.halves()) - jnp.log(self.dof[..., 0] / 2)).sum(-1)

    def log_det_scale(self) -> Array:
        return 2 * jnp.log(diagonal(_cholesky(self.scale))).sum(-1)

    def log_prob(self, value: Array) -> Array:
        dof, size = self.dof[..., 0, 0], self.size
        log_det = 2 * jnp.log(diagonal(_cholesky(value))).sum(-1)
        trace = (self.scale * invert_covariance(value)).sum((-2, -1))
        kernel = (
            dof * (self.log_det_scale() - size * np.log(2)) - (dof + size + 1) * log_det - trace
        )
        return kernel / 2 - gammaln(self.halves()).sum(-1) - size * (size - 1) / 4 * np.log(np.pi)

    def divergence(self, prior: "InverseWishart") -> Array:
        dof, prior_dof = self.dof[..., 0, 0], prior.dof[..., 0, 0]
        trace = (invert_covariance(self.scale) * prior.scale).sum((-2, -1))
        gammas = gammaln(prior.halves()) - gammaln(self.halves())
        terms = gammas + (dof - prior_dof)[..., None] * digamma(self.halves()) / 2
        log_ratio = self.log_det_scale() - prior.log_det_scale()
        return (terms.sum(-1) + (prior_dof * log_ratio + dof * (trace - self.size)) / 2).sum()

    def draw(self, random: Randomness) -> Array:
        """By Bartlett's decomposition."""
        squares = random.gamma(self.halves(), 0.5)
        if self.size == 1:
            return self.scale / squares[..., None]
        normals = random.normal(self.scale.shape)
        bartlett = diagonal_matrix(jnp.sqrt(squares)) + jnp.tril(normals, -1)
        root = solve_triangular(bartlett, jnp.linalg.cholesky(self.scale).mT, lower=True)
        return symmetrize(root.mT @ root)


def _cholesky(matrix: Array) -> Array:
    return jnp.sqrt(matrix) if matrix.shape[-1] == 1 else jnp.linalg.cholesky(matrix)


def as_matrices(block: Noise, value: Any) -> Array:
    return as_float(value) if block.is_matrix else as_float(value)[..., None, None]


def as_value(block: Noise, matrices: Array) -> Array:
    return matrices if block.is_matrix else matrices[..., 0, 0]


def is_mixture(block: Noise, trace: ModelTrace) -> bool:
    return has_prior(trace, block.site, BetaPrime, MatrixF)


def noise_prior(
    block: Noise, trace: ModelTrace, random: Randomness | None = None
) -> InverseWishart:
    """Where the scale is itself Wishart, it is drawn given the noise, or else takes its mean."""
    current = as_matrices(block, trace.values()[block.site])
    zeros = jnp.zeros_like(current)
    dof: Any
    scale: Any
    if block.flat:
        dof, scale = -(zeros.shape[-1] + 1.0), 0.0
    elif is_mixture(block, trace):
        prior = trace.prior(block.site)
        outer_dof, dof = prior.degrees_of_freedom()
        rate = invert_covariance(current) + invert_covariance(as_matrices(block, prior.scale))
        inverse = InverseWishart(zeros[..., :1, :1] + outer_dof + dof, rate)
        scale = invert_covariance(
            inverse.harmonic_mean() if random is None else inverse.draw(random)
        )
        scale += 2 * prior.floor * as_matrices(block, prior.scale)
    elif block.is_matrix:
        prior = trace.prior(block.site)
        dof, scale = prior.concentration, prior.scale_matrix
    else:
        prior = trace.prior(block.site)
        dof, scale = 2 * prior.concentration, 2 * as_matrices(block, prior.rate)
    return InverseWishart(zeros[..., :1, :1] + as_float(dof)[..., None, None], zeros + scale)


def observe(block: Noise, belief: InverseWishart, count: Array, scatter: Array) -> InverseWishart:
    """Add residuals with this count and scatter, each led by axes of batch and time."""
    shape = as_value(block, belief.scale).shape
    if block.rows is not None:
        scatter = scatter[..., block.rows]
        scatter = scatter[..., block.rows, :] if block.is_matrix else scatter
    if block.is_matrix:
        count = sum_to(count.sum(-2)[..., None], belief.dof.shape)
        scatter = sum_to(scatter.sum(-3), shape)
    else:
        count, scatter = (
            sum_to(x.sum(-2), shape)[..., None, None] for x in jnp.broadcast_arrays(count, scatter)
        )
    return InverseWishart(belief.dof + count, belief.scale + scatter)


def observe_weights(
    block: Noise,
    belief: InverseWishart,
    trace: ModelTrace,
    weights: Mapping[str, Any],
    counts: bool,
) -> InverseWishart:
    """Add the weights whose prior this noise scales. They count only if not integrated out."""
    for name, value in weights.items():
        child = trace.prior(name)
        errors = (
            child.kept()
            * (child.columns(value) - child.columns(child.loc))
            * jnp.sqrt(child.precision)
        )
        count = counts * child.kept().sum(-1).astype(errors.dtype)
        if block.is_matrix:
            belief = observe(block, belief, count[None, :1], (errors @ errors.T)[None])
        else:
            belief = observe(block, belief, count[None], (errors**2).sum(-1)[None])
    return belief
