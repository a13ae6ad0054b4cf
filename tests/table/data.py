"""Tiny labelled data sets. Most have one shape, so that the rows share what JAX compiles."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

NUM_STEPS, AHEAD = 24, 3
TOTAL = NUM_STEPS + AHEAD
TRIALS = ["ann", "bob"]

MONTHS = pd.period_range("2020-01", periods=TOTAL, freq="M")
WEEKS = pd.date_range("2020-01-06", periods=TOTAL, freq="W-MON")
YEARS = pd.Index(range(1990, 1990 + TOTAL), name="year")


def by_site(function, y):
    return {site: function(x) for site, x in y.items()} if isinstance(y, dict) else function(y)


def times_of(table):
    return table.index.get_level_values(-1).unique()


@dataclass(frozen=True)
class Data:
    """`NUM_STEPS` steps to fit, and `AHEAD` more that follow them."""

    whole: Any  # a table, or a dict of them by site
    covariates: dict = field(default_factory=dict)  # for all of the steps
    is_uneven: bool = False

    def given(self, **covariates):
        return replace(self, covariates=covariates)

    def table(self, site=None):
        """That of one site, or else the first, which has the finest calendar."""
        tables = self.whole if isinstance(self.whole, dict) else {site: self.whole}
        return tables[site] if site else next(iter(tables.values()))

    def until(self, step):
        end = times_of(self.table())[step]

        def cut(table):
            times = table.index.get_level_values(-1)
            return table[(times.asfreq(end.freq) if isinstance(end, pd.Period) else times) < end]

        return by_site(cut, self.whole)

    @property
    def y(self):
        return self.until(NUM_STEPS)

    @property
    def past(self):
        return {name: x[:NUM_STEPS] for name, x in self.covariates.items()}

    @property
    def future(self):
        return {name: x[NUM_STEPS:] for name, x in self.covariates.items()} or None

    @property
    def has_trials(self):
        return self.table().index.nlevels > 1


def _draw():
    """Two persistent states behind three channels, and a mean that switches every six steps."""
    rng = np.random.default_rng(0)
    states = rng.normal(size=(len(TRIALS), TOTAL, 2))
    for t in range(1, TOTAL):
        states[:, t] += 0.7 * states[:, t - 1]
    signal = states @ [[1.0, 0.8, -0.5], [0.3, -0.6, 0.9]] / 2
    noisy = signal + rng.normal(size=signal.shape) / 3
    regimes = np.arange(TOTAL)[:, None] // 6 % 2
    values = {
        "real": noisy,
        "positive": np.exp(noisy),
        "counts": rng.poisson(np.exp(1 + signal / 2)),
        "successes": rng.binomial(10, 1 / (1 + np.exp(-signal))),
        "switching": 3 * regimes + noisy / 2,
        "symbols": regimes + (rng.random(signal.shape) < 0.3),
        "angles": np.angle(np.exp(1j * (3 + noisy / 2))),
    }
    return values, rng.normal(size=(TOTAL, 2)), rng.uniform(0.2, 2, TOTAL)


_VALUES, _INPUTS, _SPACING = _draw()

INPUTS = pd.DataFrame(_INPUTS, MONTHS, ["price", "rain"])
EXPOSURE = pd.DataFrame({"hours": 1 + _SPACING / 2}, MONTHS)
TRIES = pd.DataFrame({"tries": 10.0}, MONTHS)
VISITS = pd.Index(_SPACING.cumsum().round(2), name="day")


def _frame(kind, channels, index, trial=0):
    """With one cell missing, and one row."""
    frame = pd.DataFrame(_VALUES[kind][trial].astype(float), index, [*"abc"])
    frame.iloc[5, 0] = frame.iloc[9] = np.nan
    return frame[[*channels]]


def series(kind="real", channels="abc", index=MONTHS):
    return Data(_frame(kind, channels, index), is_uneven=index is VISITS)


def complete(kind="real", channels="abc"):
    return Data(_frame(kind, channels, MONTHS).bfill())


def trials(kind="real", channels="abc", index=MONTHS):
    """The second ends early, and any uneven times are its own."""
    ann = _frame(kind, channels, index)
    bob = _frame(kind, channels, 0.9 * index if index is VISITS else index, trial=1)
    table = pd.concat(dict(zip(TRIALS, [ann, bob[: NUM_STEPS - 4]], strict=True)))
    return Data(table, is_uneven=index is VISITS)


def splits():
    """Of ten, in trials. A row is seen or missing as a whole."""
    table = trials("successes", "a").whole
    return Data(table.assign(b=10 - table["a"]))


def sites(**parts):
    return Data({site: data.whole for site, data in parts.items()})


def months_and_quarters():
    monthly = _frame("real", "abc", MONTHS)
    quarterly = monthly[["c"]].groupby(MONTHS.asfreq("Q")).sum().set_axis(["gdp"], axis=1)
    return Data({"monthly": monthly[["a", "b"]], "quarterly": quarterly})
