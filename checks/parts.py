"""The parts of the long checks, and how one is run and recorded."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

from checks.records import Record, Snapshot, environment, relevant_changes, snapshot

# A part may be a single file, so its tests are shared out one by one.
PYTEST = ("-m", "pytest", "-p", "checks.usage", "-nauto", "--maxprocesses=8", "--dist=worksteal")


class Part(NamedTuple):
    suite: str
    name: str
    home: str  # any change under this path affects the part
    arguments: tuple[str, ...]  # of Python


def find_parts(root: Path, suite: str) -> list[Part]:
    """Each folder or file directly in tests/, or each part that a module of inference/ lists."""
    if suite == "tests":
        tests = root / "tests"
        files = [*tests.rglob("test_*.py"), *tests.rglob("*_test.py")]
        homes = {x: f"tests/{x}" for x in sorted({x.relative_to(tests).parts[0] for x in files})}
        return [
            Part(suite, x.removeprefix("test_").removesuffix(".py"), home, (*PYTEST, home))
            for x, home in homes.items()
        ]
    module, home = f"inference.{suite}", f"inference/{suite}/__main__.py"
    names = subprocess.check_output([sys.executable, "-m", module, "--list"], cwd=root, text=True)
    return [Part(suite, x, home, ("-m", "checks.usage", module, x)) for x in names.split()]


class Runner:
    def __init__(self, root: Path):
        self.root, self.folder = root, root / ".checks_cache" / environment(root)

    def _file(self, part: Part) -> Path:
        return self.folder / part.home / f"{part.name}.json"

    def reason_to_run(self, part: Part, files: Snapshot) -> str | None:
        """None if the part has passed, and nothing that can affect it has changed since."""
        try:
            record = Record(*json.loads(self._file(part).read_text()))
        except (OSError, ValueError, TypeError):
            return "no pass is recorded in this environment"
        changed = relevant_changes(record, files, part.home)
        more = f" and {len(changed) - 3} more" if len(changed) > 3 else ""
        return f"{', '.join(changed[:3])}{more} changed" if changed else None

    def run(self, part: Part) -> bool:
        """Whether it passed. Its own process keeps it from reusing what another part traced."""
        file, before = self._file(part), snapshot(self.root)
        file.unlink(missing_ok=True)
        with tempfile.NamedTemporaryFile("r") as log:
            settings = os.environ | {"CHECKS_USAGE": log.name}
            if subprocess.call([sys.executable, *part.arguments], cwd=self.root, env=settings):
                return False
            record = Record(before, sorted(set(log.read().splitlines())))
        # After an edit during the run, nobody knows which version passed.
        is_steady = not relevant_changes(record, snapshot(self.root), part.home)
        if before and is_steady and self.folder.name == environment(self.root):
            file.parent.mkdir(parents=True, exist_ok=True)
            file.write_text(json.dumps(record))
        return True
