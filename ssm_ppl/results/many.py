"""`fit_each`: one model, fitted to each of many series by itself."""

import copy
from collections.abc import Callable, Hashable, Mapping
from functools import partial
from typing import Any
from zlib import crc32

import pandas as pd
import xarray as xr

from ssm_ppl.analysis.resources import in_float64, require_memory
from ssm_ppl.data.collection import own_covariates, read_series, split_series
from ssm_ppl.data.dataset import Data
from ssm_ppl.data.long_form import split_long_form
from ssm_ppl.data.panels import named, only_counts
from ssm_ppl.results.batches import Unbound, Witness, first_witness, fit_unbound, witness_of
from ssm_ppl.results.fit import Fit
from ssm_ppl.results.pipeline import make_request
from ssm_ppl.results.spreading import Tally, as_executor, attempt, spread
from ssm_ppl.results.stacked import Steps, stacked_forecasts
from ssm_ppl.validation import require_count, warn

SERIES = "series", "series"


class Fits(dict[Hashable, Fit]):
    """By name, the series that were fitted; the errors of the others; and what each warned of."""

    def __init__(self) -> None:
        super().__init__()
        self.failures: dict[Hashable, Exception] = {}
        self.warnings: dict[Hashable, list[str]] = {}
        self._by: Any = None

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
    def forecast(
        self,
        num_steps: int,
        *,
        covariates: Mapping[str, Any] | None = None,
        num_draws: int = 1000,
        site: str | None = None,
        seed: int = 0,
        executor: Any = None,
        progress: bool = True,
    ) -> xr.Dataset:
        """The `mean`, `sd` and `draws` of each series' next steps, by series and step.

        The coordinate `time` holds each series' own labels. The series' draws are independent, so
        they can be summed. `covariates` and `executor` are as for `fit_each`, and the rest as for
        `Fit.forecast`. Warnings join this object's `warnings`.
        """
        require_count("num_steps", num_steps)
        require_count("num_draws", num_draws)
        require_count("seed", seed, least=0)
        if not self:
            raise ValueError("There is no fit to forecast from.")
        size = sum(x.record.model.data.first.values[..., 0, :].size for x in self.values())
        require_memory(2 * size * num_steps * num_draws, "These forecasts", "Lower num_draws.")
        executor, covariates = as_executor(executor), _split_covariates(covariates, self._by)
        order = sorted(self, key=lambda name: self[name].record.model.data.first.num_steps)
        check, tally = None, Tally()
        if executor:
            first = self[order[0]].record
            check = witness_of(copy.copy(first.model), first.draws).check
        jobs = {
            name: (self[name].record, x.result, seed + crc32(str(name).encode()))
            for name in order
            if tally.note(x := attempt(name, own_covariates, name, covariates))
        }
        work = partial(_forecast, num_steps, num_draws, site)
        attempts = spread(work, jobs, executor, "Forecasts", progress, check)
        done = {x.name: x.result for x in attempts if tally.note(x)}
        for name, messages in tally.warnings.items():
            self.warnings.setdefault(name, []).extend(messages)
        tally.report(self, done, SERIES, "")
        found = stacked_forecasts({name: done[name] for name in self if name in done}, "series")
        if not any(only_counts(self[name].record.model.data.first.time) for name in done):
            _warn_of_other_ends(found["time"][:, 0].to_series())
        channel = found["mean"].dims[-1]
        return found.squeeze(channel, drop=True) if found.sizes[channel] == 1 else found


def _warn_of_other_ends(firsts: pd.Series) -> None:
    usual = firsts.value_counts().index[0]
    if others := firsts.index[firsts != usual].tolist():
        warn(
            f"Step 1 is {usual} for most series, but not for {named(others)}, whose data ends "
            "elsewhere. Line them up by the coordinate `time` before you sum them."
        )


def _forecast(num_steps: int, num_draws: int, site: str | None, job: tuple) -> Steps:
    record, covariates, seed = job
    # The copy is bound and then dropped, so the fit stays as light as it was.
    fit = Fit(record.of_model(copy.copy(record.model)))
    options = {"covariates": covariates, "num_draws": num_draws, "site": site, "seed": seed}
    return Steps.of(fit.forecast(num_steps, **options))


@in_float64
def fit_each(
    model: Callable,
    series: Any,
    *,
    by: Any = None,
    covariates: Mapping[str, Any] | None = None,
    executor: Any = None,
    progress: bool = True,
    **options: Any,
) -> Fits:
    """A dict of `Fit`s, one for each series. Its `failures` hold the errors of those that failed.

    Args:
        model: As for `fit`.
        series: A dict of data sets, each as `fit` takes it; or a table with a column for each
            series, which runs from its first value to its last; or with `by`, a long table.
        by: The column, or the list of columns, that tells the series of a long table apart.
        covariates: Each is shared by all series, or is a dict with an entry for each, or a long
            table with the columns `by`.
        executor: A `concurrent.futures.Executor` or a Dask `Client`, to fit the series on.
        progress: Whether to show a progress bar, of the series.
        **options: Those of `fit`. Every series gets the same seed.

    Example:
        >>> table = ssm.datasets.seatbelts()[["front", "rear"]]
        >>> fits = ssm.fit_each(ssm.zoo.structural(c.level(), c.seasonal(12)), table, method="map")
        >>> next_year = fits.forecast(12)["mean"].sel(series="rear")
    """
    if options.get("mesh") is not None:
        raise ValueError("fit_each spreads series over the cores by itself. Leave mesh out.")
    executor, covariates = as_executor(executor), _split_covariates(covariates, by)
    request = make_request(model, progress=False, **options)._replace(among_many=True)
    given = split_series(series) if by is None else split_long_form(series, by, "series")
    trim, tally = by is None and not isinstance(series, Mapping), Tally()
    read = (attempt(k, read_series, request.read, k, y, covariates, trim) for k, y in given.items())
    data: dict[Hashable, Data] = {x.name: x.result for x in read if tally.note(x)}
    names = list(given)
    del given
    data = dict(sorted(data.items(), key=lambda pair: pair[1].first.values.shape))
    witness = first_witness(request, data.values()) if executor else Witness()
    done = {}
    for x in spread(
        partial(fit_unbound, request), data, executor, "Series", progress, witness.check
    ):
        if tally.note(x):
            found: Unbound = x.result._replace(structure=x.result.structure or witness.structure)
            done[x.name] = Fit(found.on(request.model, data[x.name]))
    tally.report(names, done, SERIES, "the result's .")
    fits = Fits()
    fits.update({name: done[name] for name in names if name in done})
    vars(fits).update(failures=tally.failures, warnings=tally.warnings, _by=by)
    return fits


def _split_covariates(covariates: Any, by: Any) -> dict[str, Any]:
    if not isinstance(covariates, Mapping | None):
        raise TypeError("covariates must be a dict, such as {'inputs': u}.")
    return {
        name: split_long_form(x, by, f"The covariate {name!r}", if_long=True)
        for name, x in (covariates or {}).items()
    }
