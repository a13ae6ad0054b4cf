"""Run the parts of a suite that a change since their last pass can affect."""

import argparse
import sys
from pathlib import Path

from checks.parts import Runner, find_parts
from checks.records import snapshot

ROOT = Path(__file__).parents[1]

parser = argparse.ArgumentParser(prog="python -m checks", description=__doc__)
parser.add_argument("suite", choices=("tests", "benchmarks", "calibration"))
parser.add_argument("names", nargs="*", help="the parts; by default all")
parser.add_argument("--again", action="store_true", help="also run those that have passed")
parser.add_argument("--dry-run", action="store_true", help="only say which would run, and why")
options = parser.parse_args()

parts = find_parts(ROOT, options.suite)
known = [part.name for part in parts]
if unknown := [name for name in options.names if name not in known]:
    sys.exit(f"There is no part {unknown[0]}. Choose from: {', '.join(known)}.")

runner, failed = Runner(ROOT), []
for part in (x for x in parts if x.name in (options.names or known)):
    reason = "asked for again" if options.again else runner.reason_to_run(part, snapshot(ROOT))
    verdict = f"to run: {reason}" if reason else "passed, and not affected since (AGAIN=1 runs it)"
    print(f"{part.suite} {part.name}: {verdict}", flush=True)
    if reason and not options.dry_run and not runner.run(part):
        failed.append(part.name)
sys.exit(f"Failed: {' '.join(failed)}" if failed else 0)
