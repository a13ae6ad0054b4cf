"""`fit_each`: one model, fitted to each of many series by itself."""

from collections.abc import Callable, Hashable, Mapping
from concurrent.futures import ThreadPoolExecutor, as_completed
from typing import Any

import jax

from ssm_ppl.analysis.resources import in_float64
from ssm_ppl.data.collection import read_series, split_series
from ssm_ppl.data.dataset import Data
from ssm_ppl.data.panels import named
from ssm_ppl.infer.chains import num_cores
from ssm_ppl.infer.progress import progress_bar
from ssm_ppl.results.batches import Batch, make_batches
from ssm_ppl.results.fit import Fit
from ssm_ppl.results.pipeline import make_request
from ssm_ppl.validation import collect_warnings, warn


class Fits(dict[Hashable, Fit]):
    """By name, the series that were fitted; the errors of the others; and what each warned of."""

    def __init__(self) -> None:
        super().__init__()
        self.failures: dict[Hashable, Exception] = {}
        self.warnings: dict[Hashable, list[str]] = {}

    def __missing__(self, name: Hashable) -> Fit:
        if name in self.failures:
            raise KeyError(f"The series {name!r} failed: {self.failures[name]}")
        raise KeyError(name)

    def __repr__(self) -> str:
        return (
            f"Fits of {len(self)} series, of which {len(self.warnings)} have .warnings; "
            f"{len(self.failures)} more are in .failures"
        )


@in_float64
def fit_each(
    model: Callable,
    series: Any,
    *,
    covariates: Mapping[str, Any] | None = None,
    progress: bool = True,
    **options: Any,
) -> Fits:
    """A dict of `Fit`s, one for each series. Its `failures` hold the errors of those that failed.

    Args:
        model: As for `fit`.
        series: A dict of data sets, each as `fit` takes it; or a table with a column for each
            series, which runs from its first value to its last.
        covariates: Each is shared by all series, or is a dict with an entry for each.
        progress: Whether to show a progress bar, of the series.
        **options: Those of `fit`. Every series gets the same seed.

    Example:
        >>> table = ssm.datasets.seatbelts()[["front", "rear"]]
        >>> fits = ssm.fit_each(ssm.zoo.structural(c.level(), c.seasonal(12)), table, method="map")
        >>> next_year = fits["rear"].forecast(12)
    """
    if options.get("mesh") is not None:
        raise ValueError("fit_each spreads series over the cores by itself. Leave mesh out.")
    if not isinstance(covariates, Mapping | None):
        raise TypeError("covariates must be a dict, such as {'inputs': u}.")
    request, given = make_request(model, progress=False, **options), split_series(series)
    fits, done = Fits(), dict[Hashable, Fit]()

    def attempt(name: Hashable, work: Callable, *arguments: Any) -> Any:
        with collect_warnings() as messages, jax.enable_x64(True):
            try:
                return work(*arguments)
            except Exception as error:
                # A traceback would keep all that the fit held.
                fits.failures[name] = error.with_traceback(None)
            finally:
                if messages:
                    fits.warnings.setdefault(name, []).extend(messages)

    trim = not isinstance(series, Mapping)
    read = {
        k: attempt(k, read_series, request.read, k, y, covariates, trim) for k, y in given.items()
    }
    data: dict[Hashable, Data] = {name: x for name, x in read.items() if x is not None}
    with progress_bar(len(data), "Series", progress) as bar:
        with collect_warnings():  # each series' own fit will give them again
            batches = make_batches(request, data)
        jobs = {name: (name, Batch.fit, batch, data[name]) for name, batch in batches.items()}
        _run_all(attempt, jobs, done, bar)
    fits.update({name: done[name] for name in given if name in done})
    for name in given.keys() - done.keys() - fits.failures.keys():
        fits.failures[name] = InterruptedError("The run was interrupted before it.")
    fits.failures = {name: fits.failures[name] for name in given if name not in done}
    _report(fits)
    return fits


def _run_all(attempt: Callable, jobs: Mapping[Hashable, tuple], done: dict, bar: Any) -> None:
    pool = ThreadPoolExecutor(num_cores())
    futures = {pool.submit(attempt, *job): name for name, job in jobs.items()}
    try:
        for future in as_completed(futures):
            if (fit := future.result()) is not None:
                done[futures[future]] = fit
            bar.update()
    except KeyboardInterrupt:
        if not done:
            raise
    finally:
        pool.shutdown(cancel_futures=True)


def _report(fits: Fits) -> None:
    if fits.failures:
        error = next(iter(fits.failures.values()))
        if not fits:
            error.add_note(
                f"Every series failed: {named(list(fits.failures))}. This is the first's error."
            )
            raise error
        warn(
            f"{len(fits.failures)} series failed, and their errors are in the result's .failures: "
            f"{named(list(fits.failures))}. The first: {error}"
        )
    if fits.warnings:
        warn(
            f"{len(fits.warnings)} series gave warnings, which are in the result's .warnings: "
            f"{named(list(fits.warnings))}. The first: {next(iter(fits.warnings.values()))[0]}"
        )
