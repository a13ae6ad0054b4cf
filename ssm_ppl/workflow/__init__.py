"""From data as people hold it to a fit, and everything that follows one."""

from ssm_ppl.workflow.fitting import fit
from ssm_ppl.workflow.loading import load
from ssm_ppl.workflow.predictive import simulate
from ssm_ppl.workflow.result import Fit

__all__ = ["Fit", "fit", "load", "simulate"]
