"""`backtest`: forecasts from past origins, each beside what then happened."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ssm_ppl.analysis import accuracy
from ssm_ppl.analysis.forecast import forecast
from ssm_ppl.analysis.labels import LabelledModel
from ssm_ppl.analysis.other_data import on_other_data
from ssm_ppl.analysis.periods import labelled_data, steps_to_cover
from ssm_ppl.analysis.resources import in_float64, require_memory
from ssm_ppl.analysis.sampled import with_quiet_steps
from ssm_ppl.data.dataset import Data
from ssm_ppl.data.origins import covariates_after, read_origins
from ssm_ppl.methods.request import Request
from ssm_ppl.results.batches import first_witness
from ssm_ppl.results.fit import Fit
from ssm_ppl.results.pipeline import make_request
from ssm_ppl.results.record import Record
from ssm_ppl.results.runs import fit_record
from ssm_ppl.results.spreading import Tally, as_executor, attempt, spread
from ssm_ppl.results.stacked import Steps, stacked_forecasts
from ssm_ppl.validation import require_choice, require_count, require_probability, warn


@dataclass(frozen=True, repr=False)
class Backtest:
    """The result of `ssm.backtest`.

    `forecasts` holds `actual`, `mean`, `sd` and `draws` by origin, step and channel, with each
    step's label as `time`; and `naive_error`, the scale of MASE. `actual` is NaN where the data has
    no value. `failures` and `warnings` are by origin, and `observed` is the data.
    """

    forecasts: xr.Dataset
    observed: xr.DataArray
    failures: dict[Hashable, Exception]
    warnings: dict[Hashable, list[str]]

    def summary(self, prob: float = 0.9) -> pd.DataFrame:
        """For each channel: `rmse`, `mae`, `mase`, `crps`, and the `coverage` of central bands."""
        require_probability("prob", prob)
        return accuracy.summary(self.forecasts, prob)

    def __repr__(self) -> str:
        origins, sizes = self.forecasts.get_index("origin"), self.forecasts.sizes
        title = (
            f"Back-test from {len(origins)} origins, {origins[0]} to {origins[-1]}, up to "
            f"{sizes['step']} steps ahead; coverage of 90% bands"
        )
        notes: dict[str, dict] = {
            "gave .warnings": self.warnings,
            "more are in .failures": self.failures,
        }
        lines = [f"{len(x)} origins {words}" for words, x in notes.items() if x]
        return "\n".join([title, self.summary().to_string(float_format="{:.4g}".format), *lines])


@in_float64
def backtest(
    model: Callable,
    y: Any,
    *,
    origins: Any,
    horizon: int,
    covariates: Mapping[str, Any] | None = None,
    refit: bool = True,
    site: str | None = None,
    num_draws: int = 1000,
    executor: Any = None,
    progress: bool = True,
    **options: Any,
) -> Backtest:
    """Forecast from each origin with only the data up to it, and compare with what followed.

    Args:
        model: As for `fit`.
        y: All of the data, as for `fit`.
        origins: A list with the label of each last step seen. A number stands for so many origins
            in a row, the last of which leaves `horizon` steps.
        horizon: The steps to forecast. A site with a longer period counts in those.
        covariates: For all rows of `y`. Those of the steps ahead count as known at the origin.
        refit: Whether to fit at every origin. Otherwise the parameters are those of the first.
        site: The observed site, if there are several.
        num_draws: Of each forecast, which give its bands and its CRPS.
        executor: A `concurrent.futures.Executor` or a Dask `Client`, to run the origins on.
        progress: Whether to show a progress bar, of the origins.
        **options: Those of `fit`. Every origin gets the same seed.

    Example:
        >>> result = ssm.backtest(
        ...     ssm.zoo.local_level(), ssm.datasets.nile(), origins=10, horizon=3, method="map"
        ... )
        >>> result.summary().columns.tolist()
        ['rmse', 'mae', 'mase', 'crps', 'coverage']
    """
    require_count("horizon", horizon)
    require_count("num_draws", num_draws)
    require_choice("refit", refit, (True, False))
    if options.get("mesh") is not None:
        raise ValueError("backtest spreads origins over the cores by itself. Leave mesh out.")
    request = make_request(model, progress=False, **options)._replace(among_many=True)
    data, executor = request.read(y, covariates), as_executor(executor)
    data.require_observations()
    whole = LabelledModel(request.model, data, request.bind(data))
    observed = labelled_data(whole, site)
    lengths = read_origins(origins, data, steps_to_cover(horizon, whole, site))
    size = len(lengths) * horizon * observed.size // observed.shape[-2]
    require_memory(3 * size * num_draws, "These forecasts", "Lower num_draws.")

    tally, fixed = Tally(), None
    if not refit:
        first, length = next(iter(lengths.items()))
        found = attempt(first, fit_record, request, data.between(0, length))
        if not tally.note(found):
            raise found.error  # type: ignore[misc]
        fixed = Fit(found.result)
    work = partial(_from_origin, request, data, fixed, horizon, site, num_draws)
    shorter = (data.between(0, length) for length in lengths.values())
    check = first_witness(request, shorter).check if executor and refit else None
    attempts = spread(work, lengths, executor, "Origins", progress, check)
    done = {x.name: x.result for x in attempts if tally.note(x)}
    tally.report(lengths, done, ("origin", "origins"), "the result's .")
    names = [name for name in lengths if name in done]
    forecasts = stacked_forecasts({name: done[name][0] for name in names}, "origin")
    dims = tuple(dim for dim in forecasts["mean"].dims if dim != "step")
    forecasts["naive_error"] = dims, np.stack([done[name][1] for name in names])
    if not all(_agree(done[name][2], observed.to_numpy()) for name in names):
        warn(
            "The model rescales its data, and differently at each origin. So the forecasts and "
            "`actual` are in each origin's own units, which the scores and the plot mix. Rescale "
            "y before the call, or by constants."
        )
    return Backtest(forecasts, observed, tally.failures, tally.warnings)


def _agree(before: np.ndarray, whole: np.ndarray) -> bool:
    """In the cells that both have."""
    return not (np.abs(before - whole[..., : before.shape[-2], :]) > 1e-9 * np.abs(before)).any()


def _from_origin(
    request: Request,
    data: Data,
    fixed: Fit | None,
    horizon: int,
    site: str | None,
    num_draws: int,
    length: int,
) -> tuple[Steps, np.ndarray, np.ndarray]:
    """The forecast from the first `length` rows, their naive error, and their values."""
    seen = data.between(0, length)
    record = fixed.record if fixed else fit_record(request, seen)
    past, draws = record.model, record.draws
    if past.data.first.num_steps != length:
        past = on_other_data(past, seen, draws.at(0))
    count = steps_to_cover(horizon, past, site)
    covariates = covariates_after(data, length, count)
    options = horizon, covariates, site, num_draws, request.seed
    found = forecast(past, draws, *options, from_last_row=True, trained=record.model)
    actual = _actual(record, data, length + count, site)
    before, time = labelled_data(past, site), found["mean"].dims[-2]
    later = actual.isel({time: slice(before.sizes[time], before.sizes[time] + horizon)})
    cells = np.full(found["mean"].shape, np.nan)
    cells[..., : later.sizes[time], :] = later
    if later.sizes[time] == horizon:  # uneven times and trials are labelled only by the data
        found = found.assign_coords({time: later.get_index(time)})
    found = found.assign(actual=(found["mean"].dims, cells))
    return Steps.of(found), accuracy.naive_error(before), before.to_numpy()


def _actual(record: Record, data: Data, stop: int, site: str | None) -> xr.DataArray:
    """The site's data as the fitted model sees it, which may have been rescaled."""
    model, stop = record.model, min(stop + 1, data.first.num_steps)
    added = stop - model.data.first.num_steps
    values = with_quiet_steps(model.trace, record.draws.at(0), added)
    return labelled_data(model.extended_to(data.between(0, stop), values), site)
