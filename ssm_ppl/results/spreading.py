"""One piece of work for each of many items: on this machine's cores, or through an executor."""

import os
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ThreadPoolExecutor, wait
from contextvars import copy_context
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from ssm_ppl.analysis.resources import in_float64
from ssm_ppl.compat.blas import one_blas_thread
from ssm_ppl.compat.pickling import pack, unpack
from ssm_ppl.data.panels import named
from ssm_ppl.infer.chains import num_cores
from ssm_ppl.infer.progress import progress_bar
from ssm_ppl.validation import collect_warnings, warn

# An executor gets the items in about so many batches, none larger than the second number.
NUM_BATCHES, LARGEST_BATCH = 32, 100
# Batches wait in the executor, with their copy of the data, only up to this many at a time.
MOST_PENDING = 512

_IMPORTED_BY = os.getpid()


class Attempt(NamedTuple):
    name: Hashable
    result: Any
    error: BaseException | None
    warnings: list[str]


class Tally:
    """By name, the errors of the items that failed, and what each warned of."""

    def __init__(self) -> None:
        self.failures: dict[Hashable, Any] = {}
        self.warnings: dict[Hashable, list[str]] = {}

    def note(self, found: Attempt) -> bool:
        """Whether it succeeded."""
        if found.warnings:
            self.warnings.setdefault(found.name, []).extend(found.warnings)
        if found.error:
            self.failures[found.name] = found.error
        return not found.error

    def report(
        self, names: Iterable[Hashable], done: Mapping, units: tuple[str, str], where: str
    ) -> None:
        """Put them in the order of `names`, and warn once of each kind. Raises if none is done."""
        stopped, (unit, plural) = InterruptedError("The run was interrupted before it."), units
        self.failures = {k: self.failures.get(k, stopped) for k in names if k not in done}
        self.warnings = {k: self.warnings[k] for k in names if k in self.warnings}
        if self.failures:
            error, failed = next(iter(self.failures.values())), named(list(self.failures))
            if not done:
                error.add_note(f"Every {unit} failed: {failed}. This is the first's error.")
                raise error
            kept = f", and their errors are in {where}failures" * bool(where)
            warn(f"{len(self.failures)} {plural} failed{kept}: {failed}. The first: {error}")
        if self.warnings:
            kept = f", which are in {where}warnings" * bool(where)
            warn(
                f"{len(self.warnings)} {plural} gave warnings{kept}: {named(list(self.warnings))}. "
                f"The first: {next(iter(self.warnings.values()))[0]}"
            )


@in_float64
def attempt(name: Hashable, work: Callable, *arguments: Any) -> Attempt:
    with collect_warnings() as messages:
        try:
            return Attempt(name, work(*arguments), None, messages)
        except Exception as error:
            # A traceback would keep all that the work held.
            error.__context__ = None
            return Attempt(name, None, error.with_traceback(None), messages)


def as_executor(executor: Any) -> Executor | None:
    if hasattr(executor, "get_executor"):  # a Dask client
        return executor.get_executor(pure=False)
    if not isinstance(executor, Executor | None):
        raise TypeError(
            "executor must be a concurrent.futures.Executor or a dask.distributed.Client, but is "
            f"{executor!r}. For a cluster's address, pass dask.distributed.Client(address)."
        )
    return executor


def spread(
    work: Callable[[Any], Any],
    items: Mapping[Hashable, Any],
    executor: Executor | None,
    label: str,
    progress: bool,
    check: Callable[[], Any] | None = None,
) -> Iterator[Attempt]:
    """`work(item)` for each, as they end. Neighbours go to one worker, which first runs `check`.

    Ctrl-C ends it early, if anything has been done.
    """
    pairs, count = iter(items.items()), 0
    if executor is None:
        pool, size = ThreadPoolExecutor(num_cores()), 1

        def submit(batch: list) -> Future:
            return pool.submit(copy_context().run, _attempts, work, batch)

    else:
        size = int(np.clip(len(items) // NUM_BATCHES, 1, LARGEST_BATCH))
        packed = pack((work, check), "The model")

        def submit(batch: list) -> Future:
            return executor.submit(_on_worker, packed, pack(batch, "The data"), os.getpid())

    pending: dict[Future, list[Hashable]] = {}
    try:
        with progress_bar(len(items), label, progress) as bar, one_blas_thread():
            while True:
                while len(pending) < MOST_PENDING and (batch := list(islice(pairs, size))):
                    pending[_submitted(submit, batch)] = [name for name, _ in batch]
                if not pending:
                    return
                for future in wait(pending, return_when=FIRST_COMPLETED).done:
                    for found in _received(future, pending.pop(future)):
                        count += 1
                        bar.update()
                        yield found
    except KeyboardInterrupt:
        if not count:
            raise
    finally:
        for future in pending:
            future.cancel()
        if executor is None:
            pool.shutdown()


def _submitted(submit: Callable[[list], Future], batch: list) -> Future:
    try:
        return submit(batch)
    except RuntimeError as error:  # the executor has broken down, and what it did is kept
        failed = Future[Any]()
        failed.set_exception(error)
        return failed


def _received(future: Future, names: list[Hashable]) -> list[Attempt]:
    try:
        found = future.result()
    except Exception as error:
        return [Attempt(name, None, error.with_traceback(None), []) for name in names]
    return unpack(found) if isinstance(found, bytes) else found


def _attempts(work: Callable, batch: list) -> list[Attempt]:
    return [attempt(name, work, item) for name, item in batch]


@in_float64
def _on_worker(packed: bytes, batch: bytes, client: int) -> bytes:
    if _IMPORTED_BY == client != os.getpid():
        raise RuntimeError(
            "The executor's processes are forks, in which JAX would hang. Make it with "
            'mp_context=multiprocessing.get_context("spawn").'
        )
    work, check = unpack(packed)
    if check:
        check()
    with one_blas_thread():
        return pack(list(map(_portable, _attempts(work, unpack(batch)))), "A result")


def _portable(found: Attempt) -> Attempt:
    try:
        unpack(pack(found.error, "An error"))
    except Exception:
        return found._replace(error=RuntimeError(f"{type(found.error).__name__}: {found.error}"))
    return found
