"""What a solver believes of the state at each step."""

from ssm_ppl.solvers.beliefs.base import Belief, Summary
from ssm_ppl.solvers.beliefs.blocks import Blocks
from ssm_ppl.solvers.beliefs.cloud import Cloud
from ssm_ppl.solvers.beliefs.gaussian import DiffuseBelief, GaussianBelief
from ssm_ppl.solvers.beliefs.mixture import Mixture

__all__ = ["Belief", "Blocks", "Cloud", "DiffuseBelief", "GaussianBelief", "Mixture", "Summary"]
