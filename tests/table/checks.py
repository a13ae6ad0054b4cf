"""What "finite and labelled" means for each kind of output."""

import re
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import xarray as xr


def assert_finite(values, name="the result"):
    values = np.asarray(values, float)
    assert values.size, f"{name} is empty"
    assert np.isfinite(values).all(), f"{name} is not finite: {values}"


def assert_labelled(result, **labels):
    """Every axis has labels, and the given axes are there and have the given ones.

    `time` also stands for an axis such as `sales_time`. Labels of None ask for no such axis.
    """
    for dim in result.dims:
        assert dim in result.indexes, f"the axis {dim} has no labels"
        assert result.indexes[dim].is_unique, f"the labels of {dim} repeat"
    for kind, expected in labels.items():
        dims = [dim for dim in result.dims if dim == kind or dim.endswith(f"_{kind}")]
        assert bool(dims) == (expected is not None), f"{kind} among the axes {list(result.dims)}"
        for dim in dims:
            assert list(result.indexes[dim]) == list(expected), f"the labels of {dim}"


def assert_array(result, **labels):
    assert_labelled(result, **labels)
    variables = result.data_vars if isinstance(result, xr.Dataset) else {result.name: result}
    for name, values in variables.items():
        assert isinstance(name, str)
        assert_finite(values, name)


def assert_table(table, *columns):
    assert isinstance(table, pd.DataFrame)
    assert table.index.is_unique
    assert_finite(table[list(columns)])


def assert_draws_match(draws, moments):
    """To six standard errors. A change of basis or a shift by one step would be far more."""
    error = abs(draws.mean("draw") - moments["mean"])
    assert (error <= 6 * moments["sd"] / np.sqrt(draws.sizes["draw"]) + 1e-6).all()


def assert_text(text, *expected):
    assert not re.search(r"\b(nan|NaN|None)\b| at 0x", text), text
    for words in expected:
        assert str(words) in text, text


class _Tags(HTMLParser):
    def __init__(self):
        super().__init__()
        self.open = []

    def handle_starttag(self, tag, attrs):
        self.open += [tag] * (tag != "br")

    def handle_endtag(self, tag):
        assert self.open.pop() == tag


def assert_html(html, *expected):
    tags = _Tags()
    tags.feed(html)
    assert html.startswith("<")
    assert not tags.open
    assert_text(html, *expected)


def assert_figure(axes):
    """It can be laid out, and each panel shows something and says what."""
    figure = np.ravel(axes)[0].figure
    figure.draw_without_rendering()
    panels = [ax for ax in figure.axes if ax.get_label() != "<colorbar>"]
    assert panels[-1].get_xlabel()
    for ax in panels:
        assert ax.has_data()
        assert ax.get_ylabel() or ax.get_title()
        assert_text(" ".join([ax.get_xlabel(), ax.get_ylabel(), ax.get_title()]))
        assert_finite(ax.dataLim.get_points(), "the panel's extent")
        for line in ax.lines:  # gaps in the data are NaN
            assert np.isfinite(np.asarray(line.get_ydata(), float)).any(), "a line is empty"
        for image in ax.images:
            assert_finite(np.ma.filled(image.get_array(), np.nan), "the image")
