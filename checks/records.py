"""The record of a pass: the files as they were, and what the run used of them."""

import ast
import functools
import hashlib
import os
import platform
import subprocess
import sys
from importlib.metadata import distributions
from pathlib import Path
from typing import NamedTuple

PROSE = ("README.md", "docs/", "notebooks/")
CONFTESTS = ("conftest.py", "tests/conftest.py")
SETTINGS = ("JAX_", "XLA_", "NUMPYRO_", "SSM_PPL_", "PYTEST_ADDOPTS", "PYTHON")

# By path, the digests of a file's contents and of its outline.
Snapshot = dict[str, list[str]]


class Record(NamedTuple):
    files: Snapshot
    usage: list[str]  # the lines that checks/usage.py wrote


def digest(contents: bytes) -> str:
    return hashlib.sha256(contents).hexdigest()[:20]


@functools.cache
def outline(source: bytes) -> str:
    """The digest of what importing a module shows: all but the statements in its functions."""
    try:
        tree = ast.parse(source)
    except SyntaxError:
        return digest(source)
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef):
            node.body = node.body[:1] if ast.get_docstring(node) else []
    return digest(ast.dump(tree).encode())


def snapshot(root: Path) -> Snapshot:
    """Of the files that git does not ignore, committed or not. Empty outside a repository."""
    command = ["git", "ls-files", "-z", "--cached", "--others", "--exclude-standard"]
    try:
        names = subprocess.check_output(command, cwd=root, text=True).split("\0")
    except (OSError, subprocess.CalledProcessError):
        return {}
    files = {name: (root / name).read_bytes() for name in names if (root / name).is_file()}
    return {
        name: [digest(x), outline(x) if name.endswith(".py") else digest(x)]
        for name, x in files.items()
    }


def environment(root: Path) -> str:
    """The digest of what a run depends on outside the project."""
    data = Path(os.environ.get("SSM_PPL_DATA", root.parent / "shared" / "data"))
    facts = [
        (sys.version, platform.platform(), platform.node(), os.cpu_count()),
        sorted({f"{x.name} {x.version}" for x in distributions()}),
        sorted(x for x in os.environ.items() if x[0].startswith(SETTINGS)),
        sorted((str(x), x.stat().st_size, x.stat().st_mtime_ns) for x in data.rglob("*")),
    ]
    return digest(repr(facts).encode())


def relevant_changes(record: Record, now: Snapshot, home: str) -> list[str]:
    """The changed files that can affect the recorded run. All under `home` are the part's own."""
    usage = set(record.usage)
    reads_prose = any(x.removeprefix("used ").startswith(PROSE) for x in usage)

    def matters(name: str) -> bool:
        before, after = record.files.get(name), now.get(name)
        if before == after:
            return False
        if f"used {name}" in usage or name.startswith((home, "checks/")):
            return True
        if name.startswith(PROSE):
            return reads_prose
        if name.startswith("tests/") and not home.startswith("tests/"):
            return f"imported {name}" in usage
        # Data is read by compiled libraries too, and so is never known to be unused.
        if "unwatched process" in usage or not name.endswith(".py") or name in CONFTESTS:
            return True
        if not (before and after):  # a run may look through the package for its modules
            return f"imported {name}" in usage or name.startswith("ssm_ppl/")
        return f"imported {name}" in usage and before[1] != after[1]

    return sorted(filter(matters, record.files.keys() | now.keys()))
