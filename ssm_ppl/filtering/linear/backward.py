"""The adjoint recursion, which gives both the smoother and the gradient.

r[t] and -N[t] are the gradient and Hessian of the log-likelihood of steps t onward in the predicted
mean of z[t]. "Ahead" marks those of step t + 1 pulled back through the transition: Aᵀr and AᵀNA.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ssm_ppl.filtering.chain import Chain, Factors, at_step, leaving
from ssm_ppl.filtering.linalg import matmul, matvec, sandwich, symmetrize
from ssm_ppl.filtering.linear.forward import Filtered, Update, retained
from ssm_ppl.filtering.recursion import Schedule, steps


class Adjoints(NamedTuple):
    means: Array  # (T, K), smoothed
    states: Array  # (T, K), r
    factors: Array  # (T, M), the gradient of the log-likelihood in H z[t]


def smooth_means(
    chain: Chain, factors: Factors, updates: Schedule[Update], filtered: Filtered
) -> Adjoints:
    A = leaving(chain.transition)

    def step(r: Array, t: Array) -> tuple[Array, Adjoints]:
        E, d, G, P = update = updates.at(t)
        H, scaled = at_step(factors.loadings, t), at_step(filtered.innovations, t, 1) / d
        ahead = matvec(at_step(A, t).T, r)
        smoothing_error = matvec(E.T, scaled - matvec(G.T, ahead))
        if len(r) == 1:  # regrouped, as in `filter_means`
            carried = matvec(matmul(at_step(A, t), retained(update, H)), r)
            r = carried + matvec(matmul(E, H).T, scaled)
        else:
            r = ahead + matvec(H.T, smoothing_error)
        return r, Adjoints(at_step(filtered.means, t, 1) + matvec(P, ahead), r, smoothing_error)

    start = jnp.zeros_like(chain.initial_mean)
    return jax.lax.scan(step, start, steps(len(factors.values)), reverse=True)[1]


def step_curvature(ahead: Array, update: Update, H: Array) -> Array:
    """N[t] = Hᵀ S⁻¹ H + Lᵀ (AᵀNA) L."""
    EH = matmul(update.decorrelator, H)
    if len(EH) < len(ahead):  # L is the identity less a matrix of low rank, so it is never formed
        through = ahead - matmul(matmul(ahead, update.gain), EH)
        inner = EH / update.variances[:, None] - matmul(update.gain.T, through)
        return symmetrize(through + matmul(EH.T, inner))
    return symmetrize(matmul(EH.T / update.variances, EH) + sandwich(retained(update, H).T, ahead))
