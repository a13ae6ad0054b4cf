"""Nowcasts from the New York Fed's 25 series and four blocks, beside statsmodels."""

import warnings

import jax
import numpy as np
import pandas as pd
from statsmodels.tsa.statespace.dynamic_factor_mq import DynamicFactorMQ

import ssm_ppl as ssm
from inference.benchmarks.timing import milliseconds, side_by_side
from inference.report import DATA, check, data_file
from models.fred_md import read_panel
from models.nowcast import GDP, read_specification, read_vintages, split

CONSUMPTION = "DPCERA3M086SBEA"
STUDY_FILES = "nyfed_vintages.npz", "nyfed_spec.csv"
EM = {"method": "em"}


def peer_of(y, blocks):
    factors = {name: list(blocks.columns[row == 1]) for name, row in blocks.iterrows()}
    return DynamicFactorMQ(y["monthly"], endog_quarterly=y["quarterly"], factors=factors)


def nowcast_iteration():
    """the time of an iteration of statsmodels' EM over that of ours"""
    if not all(map(data_file, ("nyfed_nowcast.npz", "nyfed_spec.csv"))):
        return
    (table, blocks), file = read_specification(DATA), np.load(DATA / "nyfed_nowcast.npz")
    months = pd.period_range("2000-01", periods=len(file["y"]), freq="M")
    y = split(frame := pd.DataFrame(file["y"], months, file["series"]), table)
    arrays = {name: frame[part.columns].to_numpy() for name, part in y.items()}
    assert np.isfinite(arrays["quarterly"]).sum() == y["quarterly"].count().sum()
    peer, rows = peer_of(y, blocks), blocks.loc[[*y["monthly"], *y["quarterly"]]].to_numpy()
    start = peer.start_params

    def iteration(engine, maximum_likelihood):
        as_peer = {"blocks": rows, "independent_blocks": True, "mean_drift": 0}
        own = engine(ssm.zoo.nowcast(4, maximum_likelihood=maximum_likelihood, **as_peer))
        state = own.init(jax.random.key(0), arrays)
        for _ in range(20):
            state = own.update(state, arrays)[0]
        return lambda: own.update(state, arrays)

    ours = {
        "EM, maximum likelihood": iteration(ssm.infer.EM, True),
        "EM, default priors": iteration(ssm.infer.EM, False),
        "VBEM": iteration(ssm.infer.VBEM, False),
    }
    theirs, *times = side_by_side(lambda: peer._em_iteration(start), *ours.values(), burst=0.5)  # noqa: SLF001
    for name, own in zip(ours, times, strict=True):
        target = 3 if name.startswith("EM") else None
        check(name, theirs / own, least=target, note=milliseconds(own, theirs))


def usual_delays(vintages):
    """For each series, the median number of months by which it trails at the end of a month."""
    ends = (
        pd.Series(list(vintages), pd.PeriodIndex(list(vintages), freq="M")).groupby(level=0).last()
    )
    trailing = [
        vintages[date].apply(lambda x, now=now: (now - x.last_valid_index()).n)
        for now, date in ends.items()
    ]
    return pd.DataFrame(trailing)


def known_at(frame, delays, now):
    """What was out at the end of the month, on a calendar that reaches the end of its quarter."""
    shown = frame.reindex(pd.period_range(frame.index[0], now.asfreq("Q").asfreq("M"), freq="M"))
    return shown.apply(lambda x: x.where(x.index <= now - int(delays[x.name])))


def peer_nowcasts(past, known, quarters, blocks):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # statsmodels warns of each fall of its likelihood
        peer = peer_of(past, blocks).fit(disp=False)
    for y, quarter in zip(known, quarters, strict=True):
        options = {"endog_quarterly": y["quarterly"], "retain_standardization": True}
        last = quarter.asfreq("M")
        found = peer.apply(y["monthly"], **options).get_prediction(
            last, last, information_set="smoothed"
        )
        yield found.predicted_mean[GDP].item(), found.se_mean[GDP].item()


def our_nowcasts(model, past, known, quarters, calendar, **options):
    def whole(y):
        """Empty rows change nothing, and one length for all years spares their compilation."""
        return {name: y[name].reindex(x.index) for name, x in calendar.items()}

    fit = ssm.fit(model, whole(past), progress=False, **options)
    trials = {part: [whole(y)[part] for y in known] for part in past}
    found = fit.predict(trials, site="quarterly").sel(quarterly_channel=GDP)
    for trial, quarter in enumerate(quarters):
        own = found.sel(trial=trial, time=quarter)
        yield own["mean"].item(), own["sd"].item()


def real_time_errors(years, variants):
    """By method. `variants` holds ours, each as the options of the model and those of its fit."""
    table, blocks = read_specification(DATA)
    vintages = read_vintages(DATA, table)
    final, trailing = list(vintages.values())[-1].iloc[3:], usual_delays(vintages)
    # A quarterly value is out once its shortest delay has passed.
    delays = trailing.median().where(table["Frequency"] == "m", trailing.min()).round()
    has_begun = final[: f"{years[0] - 2}"].notna().any()
    final, blocks = final.loc[: f"{years[-1] + 1}", has_begun], blocks[has_begun]
    models = {k: (ssm.zoo.nowcast(4, blocks=blocks, **x), own) for k, (x, own) in variants.items()}
    rows, calendar = [], split(final, table)
    for year in years:
        eve, *months = pd.period_range(f"{year - 1}-12", periods=13, freq="M")
        past, *known = (split(known_at(final, delays, now), table) for now in (eve, *months))
        quarters = [now.asfreq("Q") for now in months]
        actual = final[GDP][[x.asfreq("M") for x in quarters]]
        found = {"statsmodels": peer_nowcasts(past, known, quarters, blocks)}
        for label, (model, options) in models.items():
            found[label] = our_nowcasts(model, past, known, quarters, calendar, **options)
        for label, own in found.items():
            rows += [(label, mean - x, sd) for (mean, sd), x in zip(own, actual, strict=True)]
    return pd.DataFrame(rows, columns=["method", "error", "sd"]).dropna().groupby("method")


def report_errors(results, has_target):
    errors = results["error"].apply(lambda x: np.sqrt((x**2).mean()))
    for method, own in results:
        check(
            f"{method}, root mean square error",
            errors[method],
            most=errors["statsmodels"] if has_target and method != "statsmodels" else None,
            note=f"{len(own)} nowcasts, with a mean error of {own['error'].mean():.2f}",
        )
        check(f"{method}, coverage of 90% bands", (own["error"].abs() < 1.645 * own["sd"]).mean())


def nowcast_study():
    """GDP growth of 2005 to 2016 in pseudo real time, at the end of each month of its quarter"""
    if all(map(data_file, STUDY_FILES)):
        variants = {"em": ({}, EM), "vbem": ({}, {"method": "vbem", "num_samples": 40})}
        report_errors(real_time_errors(range(2005, 2017), variants), has_target=True)


def nowcast_holdout():
    """the same study for 1995 to 2004, which had no part in the choice of any default"""
    if all(map(data_file, STUDY_FILES)):
        variants = {"em": ({}, EM), "em, constant mean": ({"mean_drift": 0}, EM)}
        report_errors(real_time_errors(range(1995, 2005), variants), has_target=False)


def extreme_month():
    """FRED-MD from 1990, with consumption as a quarterly target: fits up to 2019 and up to 2023"""
    if not (file := data_file("fred_md.csv")):
        return
    panel = read_panel(file, "1990", "2023-06")
    monthly = panel.drop(columns=CONSUMPTION)
    growth = panel[[CONSUMPTION]].rolling(3).sum().rolling(3).sum()[2::3].to_timestamp()
    y = {"monthly": monthly, "quarterly": growth}

    def fit(last, outliers):
        known = {name: x[:last] for name, x in y.items()}
        model = ssm.zoo.nowcast(4, outliers=outliers)
        return ssm.fit(model, known, method="em", tol=1e-6, progress=False)

    def nowcasts(fit):
        """With every quarter from 2020 on held back."""
        hidden = growth.where(growth.index.to_series() < "2020", axis=0)
        return fit.predict(y | {"quarterly": hidden}, site="quarterly").squeeze()

    calm = fit("2019", False)
    check("actual growth in 2020Q2", growth.loc["2020-06"].to_numpy().item())
    for label, own in {
        "to 2019": calm,
        "to 2023": fit("2023", False),
        "outliers": fit("2023", True),
    }.items():
        found = nowcasts(own)
        ratios = own.params["monthly_noise_var"] / calm.params["monthly_noise_var"]
        check(
            f"{label}: noise variances more than doubled or halved",
            (np.abs(np.log2(ratios)) > 1).sum(),
        )
        check(f"{label}: modulus of the slowest mode", own.eigenvalues()["modulus"].max().item())
        for quarter in ("2020Q2", "2023Q2"):
            mean, sd = (found[x].sel(time=quarter).item() for x in ("mean", "sd"))
            check(f"{label}: nowcast of {quarter}", mean, note=f"sd {sd:.2f}")
