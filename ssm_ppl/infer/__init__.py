"""Engines that read a model function: EM, variational EM, and MCMC kernels."""

from ssm_ppl.infer.em import EM, VBEM
from ssm_ppl.infer.ffbs import FFBS
from ssm_ppl.infer.gibbs import BlockedGibbs
from ssm_ppl.infer.pmmh import ParticleMCMC

__all__ = ["EM", "FFBS", "VBEM", "BlockedGibbs", "ParticleMCMC"]
