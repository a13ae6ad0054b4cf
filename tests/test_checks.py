"""The time limits, and the records that let the long checks skip a part."""

import shutil
import subprocess
import sys
import threading
from pathlib import Path

import pytest

from checks import records
from checks.parts import Part, Runner, find_parts
from checks.records import environment, snapshot

ROOT = Path(__file__).parent.parent


@pytest.mark.parametrize("seconds", [600, pytest.param(3600, marks=pytest.mark.slow)])
def test_a_time_limit_is_running(seconds):
    assert seconds in [x.interval for x in threading.enumerate() if isinstance(x, threading.Timer)]


STUCK = """
import jax, pytest

loop = jax.jit(lambda x: jax.lax.while_loop(lambda x: x < 2, jax.numpy.sin, x)).lower(1.0).compile()

@pytest.mark.timeout(1)
def test_stuck():
    loop(1.0).block_until_ready()

def test_next():
    pass
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sharing", "outcome"),
    [("loadfile --max-worker-restart 0", "1 failed in"), ("worksteal", "1 failed, 1 passed in")],
)
def test_the_limit_ends_compiled_code(sharing, outcome, tmp_path):
    (tmp_path / "test_stuck.py").write_text(STUCK)
    shutil.copy(ROOT / "pyproject.toml", tmp_path)
    options = ["-n1", "--dist", *sharing.split(), "-o", "filterwarnings=", "test_stuck.py"]
    command = [sys.executable, "-m", "pytest", *options]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=300)
    assert "crashed while running 'test_stuck.py::test_stuck'" in result.stdout
    assert outcome in result.stdout


FILES = {
    ".gitignore": ".*_cache/\n__pycache__/\n",
    "pyproject.toml": "",
    "docs/page.md": "",
    "ssm_ppl/__init__.py": "from ssm_ppl import called, idle\n",
    "ssm_ppl/called.py": "def f():\n    return 1\n",
    "ssm_ppl/idle.py": "LIMIT = 1\ndef g():\n    return 2\n",
    "ssm_ppl/unused.py": "",
    "tests/__init__.py": "",
    "tests/helpers.py": "ONE = 1\n",
    "tests/one/__init__.py": "",
    "tests/one/test_a.py": (
        "import ssm_ppl\nfrom tests.helpers import ONE\n"
        "def test_f():\n    assert ssm_ppl.called.f() == ONE\n"
    ),
    "tests/test_two.py": "",
}


def write(root, files):
    for name, text in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text)


@pytest.fixture
def project(tmp_path, monkeypatch):
    for name in ("GIT_DIR", "GIT_INDEX_FILE", "GIT_WORK_TREE"):  # set under a git hook
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("PYTEST_DISABLE_PLUGIN_AUTOLOAD", "1")
    monkeypatch.setenv("PYTEST_ADDOPTS", "-p xdist")
    monkeypatch.setenv("PYTEST_XDIST_AUTO_NUM_WORKERS", "1")
    monkeypatch.setattr(records, "distributions", list)  # reading them all is slow
    write(tmp_path, FILES)
    shutil.copytree(ROOT / "checks", tmp_path / "checks")
    subprocess.run(["git", "init", "--quiet"], cwd=tmp_path, check=True)
    return tmp_path


def reruns_after(root, part, name, text):
    """Whether the part would run if the file had this text, or with None were deleted."""
    path = root / name
    before = path.read_text() if path.exists() else None
    path.unlink() if text is None else write(root, {name: text})
    reason = Runner(root).reason_to_run(part, snapshot(root))
    path.unlink() if before is None else path.write_text(before)
    return reason is not None


def script(root, code):
    write(root, {"study.py": code})
    return Part("calibration", "study", "study.py", ("-m", "checks.usage", "study"))


def test_a_pass_stands_until_a_change_can_affect_it(project):
    part, other = find_parts(project, "tests")
    assert (part.name, other.name) == ("one", "two")
    assert Runner(project).run(part)
    assert Runner(project).reason_to_run(other, snapshot(project))
    changes = [
        ("ssm_ppl/called.py", "def f():\n    return 2\n", True),
        ("ssm_ppl/idle.py", "LIMIT = 2\ndef g():\n    return 2\n", True),
        ("ssm_ppl/idle.py", "LIMIT = 1\ndef g():\n    return 3\n", sys.version_info < (3, 12)),
        ("ssm_ppl/idle.py", "LIMIT = 1\ndef g():\n    return (\n", True),
        ("ssm_ppl/idle.py", None, True),
        ("ssm_ppl/unused.py", "LIMIT = 1", False),
        ("ssm_ppl/new.py", "", True),
        ("ssm_ppl/table.csv", "1", True),
        ("tests/helpers.py", "ONE = 2\n", True),
        ("tests/conftest.py", "", True),
        ("tests/one/test_new.py", "", True),
        ("pyproject.toml", "[project]", True),
        ("tests/test_two.py", "x = 1", False),
        ("tests/three/test_new.py", "", False),
        ("docs/page.md", "More.", False),
    ]
    assert [(x, text, reruns_after(project, part, x, text)) for x, text, _ in changes] == changes


@pytest.mark.parametrize(
    ("code", "name"),
    [
        ("open('docs/page.md').close()", "docs/new.md"),
        ("open('ssm_ppl/called.py').close()", "ssm_ppl/called.py"),
        ("import subprocess, sys; subprocess.run([sys.executable, '-V'])", "ssm_ppl/called.py"),
    ],
)
def test_what_a_run_reads_or_may_use_in_another_process_counts(project, code, name):
    for own, expected in (("pass", False), (code, True)):
        part = script(project, own)
        assert Runner(project).run(part)
        assert reruns_after(project, part, name, "def f():\n    return 2\n") == expected


def test_a_study_with_other_processes_outlives_changes_to_docs_and_tests(project):
    part = script(project, "import subprocess, sys; subprocess.run([sys.executable, '-V'])")
    assert Runner(project).run(part)
    for name in ("docs/page.md", "tests/helpers.py", "tests/saved.nc"):
        assert not reruns_after(project, part, name, "changed")


def test_a_failure_or_an_edit_during_the_run_leaves_no_record(project, monkeypatch):
    runner, part = Runner(project), script(project, "import os; assert 'BROKEN' not in os.environ")
    assert runner.run(part)
    assert runner.reason_to_run(part, snapshot(project)) is None
    monkeypatch.setenv("BROKEN", "1")
    assert not runner.run(part)
    assert runner.reason_to_run(part, snapshot(project))

    part = script(project, "with open('pyproject.toml', 'w') as file: file.write('# edited')")
    assert runner.run(part)
    assert reruns_after(project, part, "pyproject.toml", "")


def test_versions_settings_and_data_are_part_of_the_environment(tmp_path, monkeypatch):
    monkeypatch.setenv("SSM_PPL_DATA", str(tmp_path / "data"))
    monkeypatch.setattr(sys, "path", [str(tmp_path)])
    seen = [environment(tmp_path)]
    assert environment(tmp_path) == seen[0]
    for change in (
        lambda: write(tmp_path, {"x.dist-info/METADATA": "Name: x\nVersion: 1\n"}),
        lambda: write(tmp_path, {"x.dist-info/METADATA": "Name: x\nVersion: 2\n"}),
        lambda: write(tmp_path, {"data/series.csv": "1"}),
        lambda: monkeypatch.setenv("PYTEST_ADDOPTS", "-k nothing"),
        lambda: monkeypatch.setattr(sys, "version", "another"),
    ):
        change()
        seen.append(environment(tmp_path))
    assert len(set(seen)) == len(seen)
