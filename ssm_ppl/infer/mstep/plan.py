"""The blocks of sites that an M-step updates. `planning` finds them in a model."""

from collections.abc import Mapping
from typing import NamedTuple

import numpyro.distributions as dist

from ssm_ppl.infer.mstep.regression import Regression
from ssm_ppl.infer.relevance import Relevance
from ssm_ppl.priors.conjugate import ConjugateNormal
from ssm_ppl.program.model_trace import ModelTrace, fixed_zeros, has_prior
from ssm_ppl.program.structure import Use

Uses = Mapping[str, list[Use]]
CORRELATED = (dist.MultivariateNormal, dist.MatrixNormal)


class Weights(NamedTuple):
    """Sites that fill columns of the same regressions, and are updated together."""

    sites: tuple[str, ...]
    arguments: tuple[str, ...]
    regressions: tuple[Regression, ...]
    flat: bool  # `param` sites, which have no prior
    scaled_by: str | None  # the noise site that scales their prior
    by_rows: bool  # rows are independent a posteriori


class Noise(NamedTuple):
    site: str
    regressions: tuple[Regression, ...]
    is_matrix: bool
    flat: bool
    rows: tuple[int, ...] | None = None  # of the regression, if it has others too


class Autoregression(NamedTuple):
    """The `noise_ar` of lagged emissions."""

    site: str
    regressions: tuple[Regression, ...]
    flat: bool


class Probabilities(NamedTuple):
    """The transition or initial probabilities of regimes, with a Dirichlet prior or none."""

    site: str
    path: str
    argument: str
    flat: bool


class Indicators(NamedTuple):
    site: str
    weights: str
    rate: str | None  # a beta site that is used for nothing else


class Plan(NamedTuple):
    regressions: tuple[Regression, ...]
    weights: tuple[Weights, ...]
    noises: tuple[Noise, ...]
    relevances: tuple[Relevance, ...]
    indicators: tuple[Indicators, ...]
    autoregressions: tuple[Autoregression, ...]
    probabilities: tuple[Probabilities, ...]
    numerical: tuple[str, ...]
    # The regressions that numerical sites enter, and those whose data or inputs they change.
    touched: tuple[Regression, ...]
    restated: tuple[Regression, ...]

    def scaled_weights(self, noise: str) -> Weights | None:
        return next((block for block in self.weights if block.scaled_by == noise), None)


def has_zeros(trace: ModelTrace, name: str) -> bool:
    if fixed_zeros(trace.free_sites()[name]):
        return True
    return has_prior(trace, name, ConjugateNormal) and trace.prior(name).included is not None
