"""How a transition acts on covariances: as a dense matrix, or by its pattern where it has one."""

import jax.numpy as jnp
from jax import Array

from ssm_ppl.filtering.chain import Chain, at_step, leaving
from ssm_ppl.filtering.linalg import matmul, sandwich
from ssm_ppl.filtering.sparsity import Pattern, indices, is_sparse, multiplier


class Transitions:
    """Each method takes the step t that the transition A leaves."""

    def __init__(self, chain: Chain) -> None:
        self.matrix = leaving(chain.transition)

    def push(self, t: Array, cov: Array) -> Array:
        """A P Aᵀ."""
        return sandwich(at_step(self.matrix, t), cov)

    def pull_back(self, t: Array, N: Array) -> tuple[Array, Array]:
        """N A and AᵀNA, for a symmetric N."""
        A = at_step(self.matrix, t)
        NA = matmul(N, A)
        return NA, matmul(A.T, NA)

    def free_entries(self, NA: Array, cov: Array) -> Array:
        """What the gradient in A needs of N A P."""
        return matmul(NA, cov)

    def as_matrix(self, entries: Array) -> Array:
        """Puts `free_entries`, with any leading axes, in their places."""
        return entries


class SparseTransitions(Transitions):
    def __init__(self, chain: Chain, pattern: Pattern) -> None:
        super().__init__(chain)
        self.free = indices(pattern.free)
        self.forward = multiplier(self.matrix, pattern.mask())
        self.backward = multiplier(self.matrix.T, pattern.mask().T)

    def push(self, t: Array, cov: Array) -> Array:
        return self.forward(self.forward(cov).T)

    def pull_back(self, t: Array, N: Array) -> tuple[Array, Array]:
        NA = self.backward(N).T
        return NA, self.backward(NA)

    def free_entries(self, NA: Array, cov: Array) -> Array:
        return (NA[self.free[0]] * cov[self.free[1]]).sum(-1)

    def as_matrix(self, entries: Array) -> Array:
        zeros = jnp.zeros(entries.shape[:-1] + self.matrix.shape, entries.dtype)
        return zeros.at[..., *self.free].set(entries)


def transitions_of(chain: Chain) -> Transitions:
    if chain.pattern is not None and is_sparse(chain.pattern.mask()):
        return SparseTransitions(chain, chain.pattern)
    return Transitions(chain)
