"""The code in the README, the docs, the worked programs and the notebooks runs."""

import os
import re
import runpy
import sys
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import nbclient
import nbformat
import pytest

import ssm_ppl as ssm

ROOT = Path(__file__).parent.parent
slow = pytest.mark.slow


def blocks(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.fixture
def like_a_user(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with jax.enable_x64(False):
        yield tmp_path
    plt.close("all")


PAGES = [page for page in sorted(ROOT.glob("docs/**/*.md")) if blocks(page)]


@slow
@pytest.mark.parametrize("page", [ROOT / "README.md", *PAGES], ids=lambda page: page.name)
def test_page(page, like_a_user):
    names = {}
    for block in blocks(page):
        exec(compile(block, page.name, "exec"), names)
    assert "ssm" in names


def test_the_api_page_lists_every_public_name():
    modules = (
        ssm,
        ssm.handlers,
        ssm.infer,
        ssm.priors,
        ssm.zoo,
        ssm.plots,
        ssm.datasets,
        ssm.components,
    )
    names = [name for module in modules for name in module.__all__]
    names += [name for name in dir(ssm.Fit) if not name.startswith("_")]
    text = (ROOT / "docs/api.md").read_text()
    assert [name for name in names if not re.search(rf"`{name}[`(]", text)] == []


@slow
@pytest.mark.parametrize("program", sorted(ROOT.glob("models/*.py")), ids=lambda path: path.stem)
def test_worked_program(program, like_a_user, monkeypatch, shared_file):
    arguments = {
        "fred_md": lambda: [str(shared_file("fred_md.csv")), "--factors=4"],
        "nowcast": lambda: [str(shared_file("nyfed_vintages.npz").parent)],
    }.get(program.stem, list)()
    monkeypatch.setattr(sys, "argv", [program.name, *arguments])
    runpy.run_path(str(program), run_name="__main__")
    assert list(like_a_user.glob("*.png"))


@slow
@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_notebook(path, tmp_path, monkeypatch):
    def figures(notebook):
        outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
        return sum("image/png" in output.get("data", {}) for output in outputs)

    notebook = nbformat.read(path, 4)
    committed = figures(notebook)
    monkeypatch.setenv("PYTHONPATH", str(ROOT), prepend=os.pathsep)
    nbclient.execute(notebook, cwd=tmp_path, timeout=900)
    assert figures(notebook) == committed > 0


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_a_saved_notebook_shows_no_error_or_raw_warning(path):
    outputs = [x for cell in nbformat.read(path, 4).cells for x in cell.get("outputs", [])]
    assert outputs
    assert [x for x in outputs if x.output_type == "error" or x.get("name") == "stderr"] == []
