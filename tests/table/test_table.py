"""Every result on every model: finite and labelled, or refused in words that say why.

A cell's id is `[row-column]`. To run one row, or one column:

    pytest tests/table -k "[lds-"
    pytest tests/table -k "-plots.states]"
"""

import re
import warnings
from contextlib import contextmanager

import jax
import matplotlib.pyplot as plt
import pytest

import ssm_ppl as ssm
from tests.table.cells import CELLS, is_quick
from tests.table.columns import COLUMNS
from tests.table.refusals import SHORT_RUN, WARNINGS, refusal_of
from tests.table.rows import ROWS

PARAMS = [pytest.param(*cell, marks=() if is_quick(*cell) else pytest.mark.slow) for cell in CELLS]


@pytest.fixture(scope="module", autouse=True)
def unoptimized_code():
    """On data this small, optimising a program takes far longer than running it."""
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", before)


@contextmanager
def warning_only_of(allowed):
    """Any other warning to the user fails the cell, whether ours, NumPy's or Matplotlib's."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield
    unexpected = [
        f"{x.filename}:{x.lineno}: {x.message}"
        for x in caught
        if issubclass(x.category, UserWarning | RuntimeWarning)
        and not (
            x.category is ssm.FitWarning and any(re.search(y, str(x.message)) for y in allowed)
        )
    ]
    assert not unexpected, "\n".join(unexpected)


@pytest.fixture(scope="module")
def fitted():
    """Gives a row's fit, which is kept until another row is asked for."""
    kept = {}

    def get(name):
        if name not in kept:
            kept.clear()
            with warning_only_of([SHORT_RUN]):
                kept[name] = ROWS[name].fit()
        return kept[name]

    return get


@pytest.mark.parametrize(("name", "column"), PARAMS)
def test_cell(name, column, fitted):
    row, fit = ROWS[name], fitted(name)
    refusal = refusal_of(row, column)
    try:
        with warning_only_of([x.words for x in WARNINGS if x.covers(row, column)]):
            if refusal:
                with pytest.raises(ValueError, match=refusal.words):
                    COLUMNS[column](fit, row)
            else:
                COLUMNS[column](fit, row)
    finally:
        plt.close("all")
