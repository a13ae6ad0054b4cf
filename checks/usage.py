"""Notes what a run uses of the project's files, in the file that CHECKS_USAGE names.

Importing this module starts the notes, so it must come before any other of the project:
`pytest -p checks.usage`, or `python -m checks.usage module arguments`.
"""

import functools
import inspect
import os
import runpy
import sys

ROOT = os.path.dirname(os.path.dirname(os.path.abspath(__file__))) + os.sep
# How pytest-xdist starts its workers, which load this module themselves.
WORKER = "exec(eval(sys.stdin.readline()))"
# Before Python 3.12, watching calls would slow the run. A file that is imported then counts whole.
SEES_CALLS = hasattr(sys, "monitoring")


def watch(log: int) -> None:
    @functools.cache
    def write(line):
        os.write(log, f"{line}\n".encode())

    def note(kind, path):
        if (path := os.path.abspath(path)).startswith(ROOT):
            write(f"{kind} {path.removeprefix(ROOT).replace(os.sep, '/')}")

    def on_event(event, args):
        if event == "exec" and inspect.iscode(args[0]):
            note("imported" if SEES_CALLS else "used", args[0].co_filename)
        elif event == "open" and not isinstance(args[0], int):
            caller = inspect.currentframe().f_back
            if not (caller and caller.f_code.co_filename.startswith("<frozen importlib")):
                note("used", os.fsdecode(args[0]))
        elif event in ("subprocess.Popen", "os.system"):
            command = str(args[:2])
            if "python" in command and WORKER not in command:
                write("unwatched process")

    def on_call(code, _):
        if code.co_flags & inspect.CO_OPTIMIZED:  # a function, not the body of a module or class
            note("used", code.co_filename)
        return sys.monitoring.DISABLE  # each function reports once, so timings are not disturbed

    sys.addaudithook(on_event)
    if SEES_CALLS:
        tool, start = 4, sys.monitoring.events.PY_START  # Python reserves no tool's number 4
        sys.monitoring.use_tool_id(tool, "checks")
        sys.monitoring.register_callback(tool, start, on_call)
        sys.monitoring.set_events(tool, start)


if "CHECKS_USAGE" in os.environ:
    watch(os.open(os.environ["CHECKS_USAGE"], os.O_WRONLY | os.O_APPEND))

if __name__ == "__main__":
    del sys.argv[0]
    runpy.run_module(sys.argv[0], run_name="__main__", alter_sys=True)
