"""Figures of a fit. Each takes Matplotlib axes as `ax`, or makes them, and returns them."""

from ssm_ppl.plots.checks import objective, residuals
from ssm_ppl.plots.fans import forecast
from ssm_ppl.plots.origins import backtest
from ssm_ppl.plots.panels import components, impact
from ssm_ppl.plots.paths import states
from ssm_ppl.plots.regimes import regimes
from ssm_ppl.plots.replicates import predictive
from ssm_ppl.plots.series import raster
from ssm_ppl.plots.structure import eigenvalues, loadings, relevance
from ssm_ppl.plots.vintages import news

__all__ = [
    "backtest",
    "components",
    "eigenvalues",
    "forecast",
    "impact",
    "loadings",
    "news",
    "objective",
    "predictive",
    "raster",
    "regimes",
    "relevance",
    "residuals",
    "states",
]
