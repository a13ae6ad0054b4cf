"""Ready models. Each factory returns an ordinary NumPyro model function."""

from ssm_ppl.zoo.continuous import continuous_lds
from ssm_ppl.zoo.counts import poisson_lds
from ssm_ppl.zoo.factors import dynamic_factor, factor_analysis, ppca
from ssm_ppl.zoo.flow import flow_lds
from ssm_ppl.zoo.linear import lds, local_level
from ssm_ppl.zoo.nonlinear import gauss_markov
from ssm_ppl.zoo.nowcasting import nowcast
from ssm_ppl.zoo.structural_series import structural

__all__ = [
    "continuous_lds",
    "dynamic_factor",
    "factor_analysis",
    "flow_lds",
    "gauss_markov",
    "lds",
    "local_level",
    "nowcast",
    "poisson_lds",
    "ppca",
    "structural",
]
