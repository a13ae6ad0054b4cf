"""Ready models. Each factory returns an ordinary NumPyro model function."""

from ssm_ppl.zoo.autoregression import var
from ssm_ppl.zoo.continuous import continuous_lds
from ssm_ppl.zoo.counts import poisson_lds
from ssm_ppl.zoo.factors import dynamic_factor, factor_analysis, ppca
from ssm_ppl.zoo.flow import flow_lds
from ssm_ppl.zoo.gaussian_processes import gpfa
from ssm_ppl.zoo.linear import lds, local_level
from ssm_ppl.zoo.nonlinear import gauss_markov
from ssm_ppl.zoo.nowcasting import nowcast
from ssm_ppl.zoo.structural_series import structural
from ssm_ppl.zoo.switching import markov_switching, switching_lds
from ssm_ppl.zoo.volatility import stochastic_volatility

__all__ = [
    "continuous_lds",
    "dynamic_factor",
    "factor_analysis",
    "flow_lds",
    "gauss_markov",
    "gpfa",
    "lds",
    "local_level",
    "markov_switching",
    "nowcast",
    "poisson_lds",
    "ppca",
    "stochastic_volatility",
    "structural",
    "switching_lds",
    "var",
]
