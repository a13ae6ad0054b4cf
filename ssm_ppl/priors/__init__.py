"""Prior blocks, which emit ordinary NumPyro sites."""

from ssm_ppl.priors.blocks import (
    ard,
    inverse_wishart,
    normal_inverse_wishart,
    scaled_normal,
    spike_and_slab,
    stable_transition,
)
from ssm_ppl.priors.constants import from_data
from ssm_ppl.priors.variances import BetaPrime, MatrixF

__all__ = [
    "BetaPrime",
    "MatrixF",
    "ard",
    "from_data",
    "inverse_wishart",
    "normal_inverse_wishart",
    "scaled_normal",
    "spike_and_slab",
    "stable_transition",
]
