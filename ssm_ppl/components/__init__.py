"""Parts of a structural time series, which `combine` and `zoo.structural` add up.

Every parameter follows one rule: a distribution is its prior, a number or an array fixes it, and
left out it gets a default prior scaled to the data. Its site is `<name>_<parameter>`.
"""

from ssm_ppl.components.arma import arima
from ssm_ppl.components.base import Block, Component, Setting
from ssm_ppl.components.combination import Combination, combine
from ssm_ppl.components.events import holidays
from ssm_ppl.components.periodic import cycle, seasonal
from ssm_ppl.components.processes import matern
from ssm_ppl.components.regressors import regression
from ssm_ppl.components.trends import level, trend

__all__ = [
    "Block",
    "Combination",
    "Component",
    "Setting",
    "arima",
    "combine",
    "cycle",
    "holidays",
    "level",
    "matern",
    "regression",
    "seasonal",
    "trend",
]
