"""Bayesian state-space models as ordinary NumPyro programs."""

from ssm_ppl import components, datasets, handlers, infer, plots, priors, zoo
from ssm_ppl.analysis.predictive import simulate
from ssm_ppl.compat import lapack as _lapack
from ssm_ppl.compat.disk_cache import enable_cache
from ssm_ppl.distributions import (
    ContinuousDynamics,
    FlowEmission,
    GaussianEmission,
    GLMEmission,
    LaggedEmission,
    LinearDynamics,
    MarkovRegimes,
    NonlinearDynamics,
    NonlinearEmission,
    PoissonEmission,
    RegimeEmission,
    by_regime,
    per_step,
)
from ssm_ppl.results.backtests import backtest
from ssm_ppl.results.fit import Fit
from ssm_ppl.results.impact import causal_impact
from ssm_ppl.results.loading import load
from ssm_ppl.results.many import fit_each
from ssm_ppl.results.pipeline import fit
from ssm_ppl.results.prior_check import sample_prior_predictive
from ssm_ppl.validation import FitWarning

_lapack.prevent_deadlock()

__version__ = "0.1.0"

__all__ = [
    "ContinuousDynamics",
    "Fit",
    "FitWarning",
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
    "backtest",
    "by_regime",
    "causal_impact",
    "components",
    "datasets",
    "enable_cache",
    "fit",
    "fit_each",
    "handlers",
    "infer",
    "load",
    "per_step",
    "plots",
    "priors",
    "sample_prior_predictive",
    "simulate",
    "zoo",
]
