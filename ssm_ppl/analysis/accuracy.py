"""How far forecasts lay from what happened."""

import numpy as np
import pandas as pd
import xarray as xr

from ssm_ppl.data.uneven import as_numbers
from ssm_ppl.validation import warn

# The steps in a season, for data whose steps last about so many days: hours, days, months and
# quarters. It follows the calendar and not the model, so that models can be compared.
SEASONS = {1 / 24: 24, 1.0: 7, 30.4: 12, 91.3: 4}


def naive_error(past: xr.DataArray) -> np.ndarray:
    """The mean absolute error of the value one season before, by any trial and channel."""
    values = past.to_numpy()
    found = np.full(values.shape[:-2] + values.shape[-1:], np.nan)
    for lag in (_season(past.get_index(past.dims[-2])), 1):
        changes = np.ma.masked_invalid(np.abs(values[..., lag:, :] - values[..., :-lag, :]))
        if changes.size:
            found = np.where(found > 0, found, changes.mean(-2).filled(np.nan))
    return found


def _season(time: pd.Index) -> int:
    if not isinstance(time, pd.DatetimeIndex | pd.PeriodIndex) or len(time) < 2:
        return 1
    if getattr(time, "freqstr", None) == "B":
        return 5
    steps = np.diff(as_numbers(time))
    return next((x for days, x in SEASONS.items() if np.allclose(steps, days, rtol=0.1)), 1)


def crps(draws: np.ndarray, actual: np.ndarray) -> np.ndarray:
    """E|X - y| - E|X - X'| / 2, without bias, from the draws along the first axis."""
    count = len(draws)
    weights = (2 * np.arange(1, count + 1) - count - 1) / max(count * (count - 1), 1)
    return np.abs(draws - actual).mean(0) - np.tensordot(weights, np.sort(draws - actual, 0), 1)


def summary(forecasts: xr.Dataset, prob: float) -> pd.DataFrame:
    """Over every origin, trial and step that has an actual value."""
    actual, draws = forecasts["actual"].to_numpy(), forecasts["draws"].to_numpy()
    errors, seen = np.abs(actual - forecasts["mean"].to_numpy()), ~np.isnan(actual)
    scales = forecasts["naive_error"].to_numpy()[..., None, :]
    lower, upper = np.quantile(draws, [(1 - prob) / 2, (1 + prob) / 2], axis=0)
    leading = tuple(range(actual.ndim - 1))

    def average(cells: np.ndarray) -> np.ndarray:
        return np.where(seen, cells, 0).sum(leading) / seen.sum(leading)

    with np.errstate(divide="ignore", invalid="ignore"):
        columns = {
            "rmse": np.sqrt(average(errors**2)),
            "mae": average(errors),
            "mase": average(errors / np.where(scales > 0, scales, np.nan)),
            "crps": average(crps(draws, actual)),
            "coverage": average((lower <= actual) & (actual <= upper)),
        }
    table = pd.DataFrame(columns, forecasts.get_index(forecasts["actual"].dims[-1]))
    if table.isna().any(axis=None):
        warn(
            f"Some scores of {table.index[table.isna().any(axis=1)].tolist()} are NaN. Such a "
            "channel has no value after any origin; or never changes before one, which leaves "
            "MASE no scale; or has a forecast that is not finite."
        )
    return table
