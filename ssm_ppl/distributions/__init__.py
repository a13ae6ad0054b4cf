"""Dynamics and emissions, as NumPyro distributions."""

from ssm_ppl.distributions.arguments import per_step
from ssm_ppl.distributions.continuous import ContinuousDynamics
from ssm_ppl.distributions.dynamics import LinearDynamics
from ssm_ppl.distributions.flow import FlowEmission
from ssm_ppl.distributions.gaussian_emissions import GaussianEmission, NonlinearEmission
from ssm_ppl.distributions.glm import GLMEmission, PoissonEmission
from ssm_ppl.distributions.lagged import LaggedEmission
from ssm_ppl.distributions.nonlinear_dynamics import NonlinearDynamics
from ssm_ppl.distributions.regime_emission import RegimeEmission
from ssm_ppl.distributions.regimes import MarkovRegimes
from ssm_ppl.distributions.switches import by_regime

__all__ = [
    "ContinuousDynamics",
    "FlowEmission",
    "GLMEmission",
    "GaussianEmission",
    "LaggedEmission",
    "LinearDynamics",
    "MarkovRegimes",
    "NonlinearDynamics",
    "NonlinearEmission",
    "PoissonEmission",
    "RegimeEmission",
    "by_regime",
    "per_step",
]
