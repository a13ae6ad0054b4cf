"""Priors that emit ordinary NumPyro sites. `dims` names a site's axes for ArviZ."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from ssm_ppl.compat.jax import is_concrete
from ssm_ppl.compat.numpyro import without_validation
from ssm_ppl.distributions.arguments import as_array, as_float
from ssm_ppl.priors.conjugate import ConjugateNormal
from ssm_ppl.priors.stable import StableTransform
from ssm_ppl.priors.variances import positive_definite_root

Dims = Sequence[str] | None


def sample_named(name: str, prior: Any, dims: Dims) -> Any:
    return numpyro.sample(name, prior, infer={} if dims is None else {"event_dims": list(dims)})


def inverse_wishart(name: str, scale: Any, *, dof: Any = None, dims: Dims = None) -> Any:
    """A covariance matrix. By default `dof` is its size plus two, which makes `scale` the mean.

    Example:
        >>> Q = ssm.priors.inverse_wishart("Q", 0.1 * np.eye(2))
    """
    return sample_named(name, inverse_wishart_distribution(scale, dof), dims)


def inverse_wishart_distribution(scale: Any, dof: Any = None) -> Any:
    given, scale = as_array(scale), as_float(scale)
    if scale.ndim != 2 or scale.shape[0] != scale.shape[1]:
        raise ValueError(
            f"An inverse-Wishart scale must be a square matrix, but has shape {scale.shape}."
        )
    if dof is not None and is_concrete(dof) and np.any(np.asarray(dof) <= len(scale) - 1):
        raise ValueError(f"An inverse-Wishart dof must exceed {len(scale) - 1}, but is {dof}.")
    dof = as_float(len(scale) + 2 if dof is None else dof)
    if not is_concrete(given):
        return dist.InverseWishart(dof, scale_matrix=scale)
    # NumPyro's own checks and factorisation would compile forty small programs.
    with without_validation():
        return dist.InverseWishart(
            dof, scale_tril=as_float(positive_definite_root(given, "An inverse-Wishart scale"))
        )


def normal_inverse_wishart(
    name: str, mean: Any, scale: Any, *, strength: Any = 1.0, dof: Any = None, dims: Dims = None
) -> tuple[Any, Any]:
    """The sites `{name}_mean` ~ N(mean, cov / strength) and `{name}_cov`, which is inverse-Wishart.

    `dims` names the two axes of the covariance.

    Example:
        >>> mean, cov = ssm.priors.normal_inverse_wishart("start", np.zeros(2), np.eye(2))
    """
    cov = inverse_wishart(f"{name}_cov", scale, dof=dof, dims=dims)
    prior = ConjugateNormal(
        jnp.broadcast_to(as_float(mean), cov.shape[-1:]), strength, noise_cov=cov
    )
    return sample_named(f"{name}_mean", prior, dims and dims[:1]), cov


def scaled_normal(
    name: str,
    mean: Any,
    *,
    precision: Any,
    noise_var: Any,
    weights: Any = None,
    center: Any = None,
    dims: Dims = None,
) -> Any:
    """Weights w[i, j] ~ N(mean[i, j], noise_var[i] / precision[j]); a vector is one column.

    With an inverse-gamma `noise_var` site this is the normal-gamma prior of each row.

    For an offset d beside input `weights` D, this is the prior of d + D `center`. With the inputs'
    mean as the centre, the fit does not depend on their origin. The site is still d.

    Example:
        >>> r = numpyro.sample("r", dist.InverseGamma(2, 1).expand([5]).to_event())
        >>> C = ssm.priors.scaled_normal("C", np.zeros((5, 2)), precision=1.0, noise_var=r)
    """
    prior = ConjugateNormal(mean, precision, noise_var, weights=weights, center=center)
    return sample_named(name, prior, dims)


def ard(
    name: str,
    shape: tuple[int, ...],
    *,
    noise_var: Any = None,
    concentration: Any = 1e-3,
    rate: Any = 1e-3,
    dims: Dims = None,
) -> Any:
    """A matrix whose unneeded columns shrink to zero, by automatic relevance determination.

    `{name}_precision[j]` ~ Gamma(concentration, rate), and w[i, j] ~ N(0, noise_var[i] / that).

    Example:
        >>> C = ssm.priors.ard("C", (20, 8), concentration=0.5, rate=0.01)
    """
    precision = _column_precisions(name, shape, concentration, rate, dims)
    return sample_named(name, ConjugateNormal(np.zeros(shape), precision, noise_var), dims)


def spike_and_slab(
    name: str,
    shape: tuple[int, ...],
    *,
    noise_var: Any = None,
    concentration: Any = 1e-3,
    rate: Any = 1e-3,
    inclusion: tuple[float, float] = (1.0, 1.0),
    dims: Dims = None,
) -> Any:
    """An `ard` matrix in which each entry may be exactly zero, for EM, VBEM and Gibbs.

    `{name}_inclusion_rate` ~ `Beta(*inclusion)`, and `{name}_included[i, j]` is Bernoulli at that
    rate.

    Example:
        >>> C = ssm.priors.spike_and_slab("C", (20, 8), concentration=0.5, rate=0.01)
    """
    precision = _column_precisions(name, shape, concentration, rate, dims)
    share = numpyro.sample(f"{name}_inclusion_rate", dist.Beta(*map(as_float, inclusion)))
    included = sample_named(
        f"{name}_included", dist.Bernoulli(share).expand(shape).to_event(2), dims
    )
    prior = ConjugateNormal(np.zeros(shape), precision, noise_var, included=included)
    return sample_named(name, prior, dims)


def stable_transition(name: str, num_states: int, *, scale: Any = 1.0, dims: Dims = None) -> Any:
    """A transition with spectral radius below one, and support on every such matrix.

    It is W L⁻¹, where L Lᵀ = I + W Wᵀ and W has N(0, scale²) entries: a larger `scale` favours
    slower dynamics. The prior is not conjugate.

    Example:
        >>> A = ssm.priors.stable_transition("A", 3)
    """
    entries = dist.Normal(0, scale).expand((num_states, num_states)).to_event(2)
    return sample_named(name, dist.TransformedDistribution(entries, StableTransform()), dims)


def _column_precisions(
    name: str, shape: tuple[int, ...], concentration: Any, rate: Any, dims: Dims
) -> Any:
    if len(shape) != 2:
        raise ValueError(f'The shape of "{name}" must be (rows, columns), but is {shape}.')
    prior = dist.Gamma(as_float(concentration), as_float(rate)).expand(shape[1:]).to_event(1)
    return sample_named(f"{name}_precision", prior, dims and dims[1:])
