"""Which cells the table has, and which of them are quick."""

from tests.table.columns import COLUMNS
from tests.table.refusals import refusal_of
from tests.table.rows import HAND_WRITTEN, ROWS

# Each of these options compiles a program of its own, which differs only from solver to solver.
# The hand-written rows have the solvers at the least cost.
BY_SOLVER = {"states:filtered", "states:cov", "sample_posterior_predictive:new_states"}

CELLS = [
    (row, column)
    for row in ROWS
    for column in COLUMNS
    if row in HAND_WRITTEN or column not in BY_SOLVER
]

# A row for each family of model. Columns that run the same compiled code stand together.
QUICK = {
    "dynamic_factor_released": """
        method problems converged correction params posterior summary raw align
        inclusion_probabilities loadings plots.loadings plots.loadings:intervals
        factors plots.relevance""",
    "inputs": """
        objective plots.objective impulse_response impulse_response:input news plots.news
        predict predict:new_data plots.raster forecast plots.forecast plots.impact
        forecast:new_data update plots.backtest variance_decomposition plots.responses
        idata save pickle deepcopy sample_posterior_predictive plots.predictive""",
    "lags": "eigenvalues plots.eigenvalues score",
    "scoped": "components plots.components states name_states plots.states",
    "uneven_trials": "",
    "censored": "",
    "log_normal": """
        step_log_likelihood leave_future_out sample_prior_predictive residuals plots.residuals""",
    "nonlinear": "",
    "volatility": "volatility plots.volatility",
    "categorical": "regimes likeliest_regimes durations plots.regimes sample_states",
}


def is_quick(row, column):
    """Once a row is fitted, its displays and its refusals cost next to nothing."""
    if row not in QUICK:
        return False
    listed = ["print", "notebook", *QUICK[row].split()]
    return column in listed or refusal_of(ROWS[row], column) is not None
