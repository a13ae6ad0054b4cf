"""Whatever is added to the library must be added to the table."""

import inspect

import pytest

import ssm_ppl as ssm
from ssm_ppl import components, plots, zoo
from ssm_ppl.methods.dispatch import METHODS
from ssm_ppl.zoo.structural_series import FAMILIES
from tests.table import models
from tests.table.cells import CELLS, QUICK, is_quick
from tests.table.columns import COLUMNS
from tests.table.refusals import REFUSALS, WARNINGS, refusal_of
from tests.table.rows import ROWS, ZOO, Call

# These set a prior, a scale or a name, and leave the form of the model as it is.
NOT_STRUCTURAL = {
    *("priors", "center", "scale", "step_scale", "input_scale", "input_center", "rate", "knots"),
    *("ard_concentration", "ard_rate", "roughness", "expected_duration", "df", "concentration"),
    *("name", "sd", "level_sd", "slope_sd", "damping", "period", "weights", "effects"),
    *("length_scale", "initial_sd", "volatility_sd"),
    *("ar", "ma", "seasonal_ar", "seasonal_ma"),
}
FACTORIES = [getattr(zoo, name) for name in zoo.__all__] + [
    x
    for x in map(vars(components).get, components.__all__)
    if inspect.isfunction(x) and x is not components.combine
]
PUBLIC = {
    *(name for name in dir(ssm.Fit) if not name.startswith("_")),
    *(f"plots.{name}" for name in plots.__all__),
    *("print", "notebook", "pickle", "deepcopy"),
}
# One model under two names, whose `**options` are those of `dynamic_factor`.
STATIC = (zoo.factor_analysis, zoo.ppca)


def calls_of(factory):
    calls = [row.model for row in ZOO.values()]
    calls += [part for call in calls for part in call.args if isinstance(part, Call)]
    return [x for x in calls if x.func in (STATIC if factory in STATIC else [factory])]


@pytest.mark.parametrize("factory", FACTORIES, ids=lambda x: x.__name__)
def test_each_model_and_component_has_a_row_for_each_option(factory):
    assert factory in [call.func for call in calls_of(factory)]
    signature = inspect.signature(zoo.dynamic_factor if factory in STATIC else factory)
    defaults = {name: x.default for name, x in signature.parameters.items()}
    changed = {
        name
        for call in calls_of(factory)
        for name, value in signature.bind(*call.args, **call.keywords).arguments.items()
        if value != defaults[name]
    }
    exempt = NOT_STRUCTURAL | ({"lags", "volatility"} if factory in STATIC else set())
    assert defaults.keys() - changed - exempt == set()


@pytest.mark.parametrize("name", zoo.__all__)
def test_each_covariate_of_a_zoo_model_has_a_row(name):
    rows = [row for row in ZOO.values() if row.model in calls_of(getattr(zoo, name))]
    given = {"y", *(covariate for row in rows for covariate in row.data.covariates)}
    given |= {"times" for row in rows if row.data.is_uneven}
    assert inspect.signature(rows[0].make_model()).parameters.keys() == given


def test_each_structural_family_has_a_row():
    assert {x.keywords.get("family", "normal") for x in calls_of(zoo.structural)} == set(FAMILIES)


def test_each_distribution_is_in_a_hand_written_model():
    names = [name for name in ssm.__all__ if name.endswith(("Dynamics", "Emission", "Regimes"))]
    assert [name for name in names if f"ssm.{name}(" not in inspect.getsource(models)] == []


def test_each_method_fits_a_row():
    assert {row.method for row in ROWS.values() if not row.is_fixed} == set(METHODS)


def without_variants(columns):
    return {name.partition(":")[0] for name in columns}


def test_each_public_result_and_plot_is_a_column():
    assert without_variants(COLUMNS) == PUBLIC


def test_each_column_gives_its_output_in_a_quick_cell():
    answered = [cell for cell in CELLS if not refusal_of(ROWS[cell[0]], cell[1])]
    assert {column for _, column in answered} == set(COLUMNS)
    assert without_variants(cell[1] for cell in answered if is_quick(*cell)) == PUBLIC
    assert {(row, x) for row, listed in QUICK.items() for x in listed.split()} <= set(answered)


def test_no_rule_is_stale():
    used = [refusal_of(ROWS[row], column) for row, column in CELLS]
    assert [rule.words for rule in REFUSALS if rule not in used] == []
    assert {name for rule in REFUSALS + WARNINGS for name in rule.columns.split()} <= set(COLUMNS)
