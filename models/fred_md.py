"""A dynamic factor model of a FRED-MD file (McCracken and Ng 2016).

The file has a date column, a header, a row of transform codes, and then one row per month.

Run: python models/fred_md.py FILE
"""

import argparse

import numpy as np
import pandas as pd

import ssm_ppl as ssm

TRANSFORMS = {
    1: lambda x: x,
    2: lambda x: x.diff(),
    3: lambda x: x.diff().diff(),
    4: np.log,
    5: lambda x: np.log(x).diff(),
    6: lambda x: np.log(x).diff().diff(),
    7: lambda x: (x / x.shift() - 1).diff(),
}


def read_panel(path, first="1960", last="2019"):
    """The series made stationary by their codes, and standardised."""
    try:
        table = pd.read_csv(path, index_col=0, skipinitialspace=True)
        table = table.dropna(how="all").dropna(how="all", axis=1).rename(columns=str.strip)
        codes, levels = table.iloc[0].astype(float), table.iloc[1:].astype(float)
        levels.index = pd.to_datetime(levels.index).to_period("M")
        months = pd.period_range(levels.index.min(), levels.index.max(), name="month")
        levels = levels.reindex(months)
    except (ValueError, IndexError) as error:
        raise ValueError(
            f"{path} is not a comma-separated FRED-MD file. It must be UTF-8, with a header, a row "
            f"of transform codes, and one row of numbers for each month, led by its date: {error}"
        ) from None
    if codes.empty or not codes.isin(list(TRANSFORMS)).all():
        raise ValueError(f"{path} must have a transform code from 1 to 7 under each column's name.")
    panel = pd.DataFrame({name: TRANSFORMS[code](levels[name]) for name, code in codes.items()})
    panel = panel.loc[first:last]
    return (panel - panel.mean()) / panel.std()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file")
    parser.add_argument("--factors", type=int, default=12, help="the most that the model may use")
    arguments = parser.parse_args()
    try:
        panel = read_panel(arguments.file)
    except (OSError, ValueError) as error:
        parser.error(str(error))
    fit = ssm.fit(ssm.zoo.dynamic_factor(arguments.factors), panel, method="vbem").align()
    print(fit.factors())
    ssm.plots.relevance(fit).figure.savefig("fred_md.png")
    print("Saved fred_md.png")
