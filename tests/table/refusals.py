"""The cells that give no output, or give it with a warning, and the words in which they say why.

Only a question that has no answer for such a model belongs here, and never a fault.
"""

from collections.abc import Callable
from typing import NamedTuple

from tests.table.rows import (
    ANY_SITE,
    COMPONENTS,
    DIFFUSE,
    FREE_BASIS,
    NO_LEAVE_ONE_OUT,
    NO_STATES,
    NOISELESS,
    NONLINEAR,
    NOT_GAUSSIAN,
    ORDERED,
    REGIMES,
    SAMPLED,
    SPARSE,
    VAGUE_PRIOR,
    VARYING_DYNAMICS,
    VARYING_LOADINGS,
    VOLATILE,
)


class Rule(NamedTuple):
    columns: str  # their names, between spaces
    applies: Callable  # to a row
    words: str  # a regular expression

    def covers(self, row, column):
        return column in self.columns.split() and bool(self.applies(row))


def has(traits):
    """Any of them."""
    return lambda row: row.has(traits)


def lacks(traits):
    """All of them."""
    return lambda row: not row.has(traits)


STATES = "states states:filtered states:cov plots.states name_states"
PARTS = "components components:ahead plots.components plots.components:ahead"
MODES = "eigenvalues plots.eigenvalues"
LOADINGS = "loadings plots.loadings plots.loadings:intervals"
FACTORS = "factors plots.relevance"
RESPONSES = "impulse_response impulse_response:input variance_decomposition plots.responses"

# The first that covers a cell gives the words of its ValueError.
REFUSALS = [
    # By the method
    Rule("plots.objective", lambda row: row.has_chains, "has no objective"),
    Rule("plots.loadings:intervals", lambda row: row.is_point, "one point, which has no intervals"),
    Rule(
        "leave_future_out",
        lambda row: row.is_point and not row.is_fixed,
        "reweights posterior draws",
    ),
    # By the data
    Rule("predict:times", lambda row: not row.data.is_uneven, "This one moves in steps"),
    Rule(
        "components:ahead plots.components:ahead",
        lambda row: row.data.is_uneven and row.has(COMPONENTS),
        "takes uneven times, so say which",
    ),
    Rule(MODES, lambda row: row.data.is_uneven and row.has(COMPONENTS), "need one matrix"),
    Rule("plots.impact", lambda row: row.data.is_uneven, "not evenly spaced"),
    Rule(
        "plots.impact",
        lambda row: isinstance(row.data.y, dict) or row.data.has_trials or row.data.y.shape[1] > 1,
        "y must be one series",
    ),
    # By what the model lacks
    Rule("regimes likeliest_regimes durations plots.regimes", lacks(REGIMES), "has no regimes"),
    Rule(PARTS, lacks(COMPONENTS), "no sum of components"),
    Rule("volatility plots.volatility", lacks(VOLATILE), "has no volatility that moves"),
    Rule("inclusion_probabilities", lacks(SPARSE), "no spike-and-slab prior"),
    Rule("align", lacks(FREE_BASIS | ORDERED | REGIMES), "has no basis to choose"),
    Rule(f"{STATES} {MODES}", has(NO_STATES), "has regimes but no states"),
    Rule(f"{LOADINGS} {FACTORS} {RESPONSES}", has(NO_STATES), "need a linear model|but no states"),
    # By what it has
    Rule(
        "states:filtered step_log_likelihood leave_future_out score",
        has(SAMPLED),
        "is sampled given all of the training data",
    ),
    Rule(
        f"{LOADINGS} {FACTORS} {RESPONSES}", has(ANY_SITE), "need a linear model|need an emission"
    ),
    Rule(f"{MODES} {LOADINGS} {FACTORS} {RESPONSES}", has(NONLINEAR), "need a linear model"),
    Rule("news plots.news", has(NOT_GAUSSIAN | NONLINEAR | REGIMES), "needs a linear-Gaussian"),
    Rule("news plots.news", has(SAMPLED), "has no results for other data"),
    Rule(RESPONSES, has(VARYING_DYNAMICS), "need one matrix as .* but it varies"),
    Rule(f"{LOADINGS} {FACTORS} {RESPONSES}", has(VARYING_LOADINGS), "one matrix as loadings"),
    Rule("impulse_response:input", lambda row: "inputs" not in row.data.past, "has no inputs"),
    Rule("plots.predictive", has(NOISELESS), "The replicates equal the data"),
    Rule("score", has(DIFFUSE), "a diffuse start has no evidence"),
    Rule("sample_prior_predictive", has(DIFFUSE), "a diffuse start has no"),
]

# The runs are too short to converge, and these are their only warnings.
SHORT_RUN = "did not converge in|The chains|draws diverged|importance weights .* are not reliable"

# A cell that these cover may warn in these words, and must still give its output.
WARNINGS = [
    Rule(
        "leave_future_out plots.impact plots.backtest update",
        lambda row: not row.is_fixed,
        SHORT_RUN,
    ),
    Rule("plots.impact", lambda row: row.is_point, "as known, so the intervals may be far too"),
    Rule("idata", has(NO_LEAVE_ONE_OUT), "idata has no log_likelihood group"),
    Rule("sample_prior_predictive", has(VAGUE_PRIOR), "not finite: a vague prior"),
]


def refusal_of(row, column):
    return next((rule for rule in REFUSALS if rule.covers(row, column)), None)
