"""A nowcast of US GDP growth in the third quarter of 2016, as its data came out.

    f[t] = A f[t-1] + N(0, I)        four factors: global, soft, real and labour
    x[t] = C f[t] + d + e[t]         e[t] = ρ e[t-1] + N(0, σ²), for each of 25 series
    GDP growth = x[t] + 2 x[t-1] + 3 x[t-2] + 2 x[t-3] + x[t-4] + g[t], in a quarter's last month
    g[t] is a slow drift of long-run growth

The data is that of Bok, Caratelli, Giannone, Sbordone and Tambalotti (New York Fed Staff Report
830). FOLDER holds their nyfed_spec.csv; and nyfed_vintages.npz, with `levels` by month, series and
vintage, and the labels `months`, `series` and `vintages`.

Run: python models/nowcast.py FOLDER
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

import ssm_ppl as ssm

TRANSFORMS = {
    "lin": lambda x: x,
    "chg": lambda x: x.diff(),
    "pch": lambda x: 100 * (x / x.shift() - 1),
    "pca": lambda x: 100 * ((x / x.shift(3)) ** 4 - 1),
}
GDP = "GDPC1"


def read_specification(folder):
    table = pd.read_csv(folder / "nyfed_spec.csv", index_col="SeriesID").query("Model == 1")
    return table, table.filter(like="Block").rename(columns=lambda x: x.partition("-")[2])


def read_vintages(folder, table):
    """By date of release, the transformed series on a monthly calendar."""
    file = np.load(folder / "nyfed_vintages.npz")
    months = pd.PeriodIndex(file["months"], freq="M")
    levels = (pd.DataFrame(x, months, file["series"]) for x in np.moveaxis(file["levels"], 2, 0))
    return {
        str(date): pd.DataFrame(
            {k: TRANSFORMS[x](own[k]) for k, x in table["Transformation"].items()}
        )
        for date, own in zip(file["vintages"], levels, strict=True)
    }


def split(frame, table):
    is_quarterly = table["Frequency"].reindex(frame.columns) == "q"
    quarterly = frame.loc[frame.index.month % 3 == 0, is_quarterly]
    return {
        "monthly": frame.loc[:, ~is_quarterly],
        "quarterly": quarterly.set_axis(quarterly.index.asfreq("Q")),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    table, blocks = read_specification(folder)
    released = read_vintages(folder, table)
    # The last vintage of each fortnight, up to the eve of the first estimate of GDP.
    dates = pd.Series(list(released), pd.to_datetime(list(released)))[:"2016-10-27"]
    vintages = {x: split(released[x]["2000":], table) for x in dates.resample("2W").last()}
    first, *_, last = vintages.values()

    model = ssm.zoo.nowcast(4, blocks=blocks)
    fit = ssm.fit(model, first, method="vbem", num_samples=50)
    print(fit.factors())
    now = fit.predict(last, site="quarterly").sel(time="2016Q3", quarterly_channel=GDP)
    print(f"2016Q3: {now['mean']:.1f}% a year, with a 90% band of ±{1.645 * now['sd']:.1f}")
    print(fit.news(last, channel=GDP, time="2016Q3").sort_values("impact", key=abs).tail(5))
    ssm.plots.news(fit, vintages, channel=GDP, time="2016Q3").figure.savefig("nowcast.png")
    print("Saved nowcast.png")
