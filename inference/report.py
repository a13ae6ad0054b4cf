"""Print results beside their targets, and find the real data that some of them need."""

import os
import platform
import sys
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path

import jax

from ssm_ppl.infer.chains import num_cores

DATA = Path(os.environ.get("SSM_PPL_DATA", Path(__file__).parents[2] / "shared" / "data"))
missed: list[str] = []


def check(
    label: str,
    value: float,
    *,
    least: float | None = None,
    most: float | None = None,
    note: str = "",
) -> None:
    met = (least is None or value >= least) and (most is None or value <= most)
    target = " and ".join(
        f"{sign} {x:g}" for sign, x in (("≥", least), ("≤", most)) if x is not None
    )
    verdict = f"{target:>10}  {'met' if met else 'MISSED':6}" if target else " " * 18
    print(f"  {label:58}{value:10.4g} {verdict}  {note}", flush=True)
    if not met:
        missed.append(label)


def data_file(name: str) -> Path | None:
    if (DATA / name).exists():
        return DATA / name
    print(f"  Skipped: {name} is not here. Set SSM_PPL_DATA to the folder that holds it.")
    return None


def run(parts: dict[str, Callable[[], None]]) -> None:
    """Run the parts named on the command line, or all. Exits with 1 if a target is missed."""
    if sys.argv[1:] == ["--list"]:
        print(*parts)
        return
    if unknown := [name for name in sys.argv[1:] if name not in parts]:
        sys.exit(f"There is no part {unknown[0]}. Choose from: {', '.join(parts)}.")
    jax.config.update("jax_enable_x64", True)
    versions = ", ".join(
        f"{name} {version(name)}" for name in ("jax", "numpyro", "dynamax", "statsmodels")
    )
    print(
        f"{platform.machine()}, {num_cores()} cores, Python {platform.python_version()}, {versions}"
    )
    if sys.version_info < (3, 12):
        print("The targets are for the newest JAX, which needs Python 3.12: set PYTHON and VENV.")
    for name in sys.argv[1:] or parts:
        print(f"\n{name}: {parts[name].__doc__}", flush=True)
        parts[name]()
    sys.exit(f"\nMissed: {'; '.join(missed)}" if missed else 0)
