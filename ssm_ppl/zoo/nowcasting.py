"""The mixed-frequency factor model of Mariano and Murasawa, and of Bańbura and Modugno."""

from collections.abc import Callable, Mapping
from functools import partial
from numbers import Real
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from ssm_ppl.distributions import LaggedEmission, LinearDynamics, per_step
from ssm_ppl.priors import scaled_normal
from ssm_ppl.priors.blocks import sample_named
from ssm_ppl.priors.conjugate import ConjugateNormal
from ssm_ppl.priors.constants import data_labels, from_data
from ssm_ppl.priors.scales import column_means, column_scales
from ssm_ppl.priors.zeros import WithZeros
from ssm_ppl.validation import require_choice, require_count
from ssm_ppl.zoo.blocks import read_blocks
from ssm_ppl.zoo.factors import OFFSET_PRECISION
from ssm_ppl.zoo.lags import companion, decaying, padded, require_factor_states
from ssm_ppl.zoo.naming import factory
from ssm_ppl.zoo.outliers import robust_moments, shock_scales
from ssm_ppl.zoo.sites import Priors, Sites, data_shape, trials

LAG_WEIGHTS = {"monthly": (1.0,), "quarterly": (1.0, 2.0, 3.0, 2.0, 1.0)}
PERIODS = {"monthly": "M", "quarterly": "Q"}
# Of each factor at the start: that of an autoregression of 0.95.
START_VARIANCE = 10.0
AR_SD = 0.5
# The drift of a quarterly mean: its sd over the channel's, and its time constant.
MEAN_DRIFT, DRIFT_MONTHS = 0.25, 240


@factory
def nowcast(
    num_factors: int,
    *,
    lags: int = 1,
    blocks: Any = None,
    independent_blocks: bool = False,
    idiosyncratic_ar: bool = True,
    mean_drift: float | None = None,
    outliers: bool = False,
    stationary: bool = False,
    priors: Priors = None,
    maximum_likelihood: bool = False,
) -> Callable:
    """Monthly factors behind `y = {"monthly": ..., "quarterly": ...}`, both as growth rates.

    Each channel has a monthly series x = C f + d + e. A quarterly one is seen in the last month of
    its quarter, as x[t] + 2 x[t-1] + 3 x[t-2] + 2 x[t-3] + x[t-4], plus a slow drift of its mean.

    Args:
        num_factors: The number of factors in all. ARD switches off those that are not needed.
        lags: The order of the factors' vector autoregression.
        blocks: Which channel may load on which factor: a table of 0 and 1, with the channels as its
            index and a column for each factor, or a dict of lists of channels.
        independent_blocks: Let no block's factors drive another's, as in statsmodels.
        idiosyncratic_ar: Whether each error e is an autoregression of order one.
        mean_drift: The standard deviation of that drift, as a share of the channel's own. Its time
            constant is twenty years. The default is 0.25, but 0 with `stationary` or
            `maximum_likelihood`, which give the classical model with its constant mean.
        outliers: Take the shocks of an extreme month to be larger, so that it hardly bears on the
            parameters. The nowcast still follows its data.
        stationary: Start the factors from their stationary law. VBEM cannot take that.
        priors: By site name, a NumPyro distribution to replace its prior, or an array to fix it.
        maximum_likelihood: Make the other sites `param` sites.

    Example:
        >>> known = ssm.datasets.us_releases()["2016-06-29"]
        >>> known["monthly"] = known["monthly"][["payrolls", "production", "imports"]]
        >>> y = {name: 100 * np.log(levels).diff()[1:] for name, levels in known.items()}
        >>> fit = ssm.fit(ssm.zoo.nowcast(1), y, method="em")
        >>> gdp = fit.predict(site="quarterly").sel(time="2016Q2")
    """
    require_count("num_factors", num_factors)
    require_count("lags", lags)
    require_factor_states(num_factors, lags)
    flags = {"idiosyncratic_ar": idiosyncratic_ar, "outliers": outliers, "stationary": stationary}
    flags["independent_blocks"] = independent_blocks
    for name, flag in flags.items():
        require_choice(name, flag, (True, False))
    drift = _drift_share(mean_drift, is_classical=stationary or maximum_likelihood)
    if outliers and stationary:
        raise ValueError("With outliers the shocks vary in size, so there is no stationary start.")
    if independent_blocks and blocks is None:
        raise ValueError("independent_blocks is set, but there are no blocks. Give blocks= too.")
    table = None if blocks is None else read_blocks(blocks, num_factors)
    size = num_factors * max(lags, len(LAG_WEIGHTS["quarterly"]) * stationary)
    state_names = table and table.factor_names()
    factor = "state" if size == num_factors else "factor"

    def model(y: Any) -> None:
        parts, labels = _read_parts(y), data_labels()
        first, widths = next(iter(parts.values())), {k: x.shape[-1] for k, x in parts.items()}
        _require_calendar(labels)
        if mean_drift and "quarterly" not in parts:
            raise ValueError('mean_drift acts on y["quarterly"], which is missing. Leave it out.')
        sizes = {_channel(part, parts): width for part, width in widths.items()}
        sizes |= {factor: num_factors, "regressor": num_factors * lags}
        site = Sites(priors, maximum_likelihood, _dims(parts, factor), **sizes)

        allowed: dict[str, Any] = dict.fromkeys([*parts, "transition"])
        if table is not None:
            rows = table.of_channels(_columns(labels, parts), sum(widths.values()))
            allowed |= zip(parts, np.split(rows, [first.shape[-1]]), strict=False)
            allowed["transition"] = np.tile(table.interactions() | (not independent_blocks), lags)
        measure = robust_moments if outliers else _moments
        moments = {k: from_data(f"{k}_moments", partial(measure, x)) for k, x in parts.items()}
        scales, noise = None, padded(np.ones(num_factors), size)
        if outliers:
            standardized = [(x - moments[k][0]) / moments[k][1] for k, x in parts.items()]
            scales = shock_scales(jnp.concatenate(standardized, -1))
            noise = per_step(scales[..., None] ** 2 * noise)

        gamma = decaying(site.defaults.transition_ard(num_factors), num_factors, lags)
        precision = _precisions(site, "transition", ["transition"], gamma)
        dynamics = LinearDynamics(
            companion(_weights(site, "transition", precision, allowed["transition"]), size),
            noise_var=noise,
            initial_cov="stationary" if stationary else START_VARIANCE * np.eye(size),
            num_steps=first.shape[-2],
        )
        names = [f"{part}_loadings" for part in parts]
        precision = _precisions(site, "loadings", names, site.defaults.loadings_ard)
        arguments = {
            part: _emission(site, part, moments[part], precision, allowed[part], idiosyncratic_ar)
            for part in parts
        }
        if drift and "quarterly" in parts:
            arguments["quarterly"] |= {
                "drift_sd": drift * moments["quarterly"][1],
                "drift_ar": np.exp(-1 / DRIFT_MONTHS),
            }
        site.finish()
        with trials(first):
            z = numpyro.sample("z", dynamics, infer={"align": True, "state_names": state_names})
            for part, data in parts.items():
                emission = LaggedEmission(z, noise_scale=scales, **arguments[part])
                numpyro.sample(part, emission, obs=data)

    model.periods = PERIODS  # type: ignore[attr-defined]
    return model


def _drift_share(given: Any, is_classical: bool) -> float:
    if given is None:
        return 0.0 if is_classical else MEAN_DRIFT
    if isinstance(given, bool) or not (isinstance(given, Real) and 0 <= float(given) < 1):
        raise ValueError(
            "mean_drift is a share of a channel's standard deviation, so it must be at least 0 and "
            f"below 1, but is {given!r}."
        )
    return float(given)


def _read_parts(y: Any) -> dict[str, Any]:
    if not isinstance(y, Mapping) or not y or y.keys() - PERIODS.keys():
        came = f"has the keys {list(y)}" if isinstance(y, Mapping) else "is no dict"
        raise ValueError(f'nowcast takes y = {{"monthly": ..., "quarterly": ...}}, but y {came}.')
    if "monthly" not in y:
        raise ValueError('nowcast needs y["monthly"]. For quarters alone, use zoo.dynamic_factor.')
    parts = {part: y[part] for part in PERIODS if part in y}
    if len({(x.shape[:-2], data_shape(x)[0]) for x in parts.values()}) > 1:
        raise ValueError(
            f"The parts of y have the shapes {[x.shape for x in parts.values()]}. Index both by "
            "date, or give the quarterly one a row for each month, with NaN in the first two. "
            "Trials must start in the same month."
        )
    return parts


def _require_calendar(labels: dict[str, Any]) -> None:
    """`fit` checks the tables by `model.periods`, unless a model of the user's calls this one."""
    if (step := labels.get("monthly", {}).get("step") or "M") != "M":
        found = "it has plain dates" if step == "dates" else f"its step is {step}"
        raise ValueError(
            f'y["monthly"] must have a row for each month, as periods, but {found}. Index months '
            'and quarters with .to_period("M") and .to_period("Q").'
        )
    for part, months in (("monthly", 1), ("quarterly", 3)):
        if (own := labels.get(part, {})).get("num_months", months) != months:
            raise ValueError(
                f'y["{part}"] has periods of {own["period"]}. Convert it, or leave it out.'
            )
    if early := [month for month in labels.get("quarterly", {}).get("months", ()) if month % 3]:
        raise ValueError(
            f'y["quarterly"] has values in month {early[0]} of the year, which ends no quarter. '
            'Give it a row for each quarter, and index it by periods: .to_period("Q").'
        )


def _columns(labels: dict[str, Any], parts: Mapping[str, Any]) -> list[str] | None:
    found = [labels.get(part, {}).get("columns") for part in parts]
    if None in found and any(found):
        raise ValueError(
            f"Only one part of y has named channels, {max(found, key=bool)}. For blocks, name the "
            "other's too."
        )
    return None if None in found else [label for own in found for label in own]


def _channel(part: str, parts: Mapping[str, Any]) -> str:
    return f"{part}_channel" if len(parts) > 1 else "channel"


def _dims(parts: Mapping[str, Any], factor: str) -> dict[str, tuple[str, ...]]:
    found = {"transition": (factor, "regressor")}
    found |= {f"{part}_loadings": (_channel(part, parts), factor) for part in parts}
    vectors = ("bias", "noise_var", "noise_ar")
    return found | {f"{part}_{x}": (_channel(part, parts),) for part in parts for x in vectors}


def _moments(cells: Any) -> Any:
    return jnp.stack([column_means(cells), column_scales(cells)])


def _precisions(site: Sites, name: str, users: list[str], gamma: tuple[float, float]) -> Any:
    """The ARD precisions of the users' columns, if any of those keeps its default prior."""
    if site.maximum_likelihood or all(x in site.priors for x in users):
        return None
    prior = dist.Gamma(*gamma).expand(site.shape(users[0])[1:]).to_event(1)
    return sample_named(f"{name}_precision", prior, site.dims[users[0]][1:])


def _weights(site: Sites, name: str, precision: Any, allowed: Any, noise_var: Any = None) -> Any:
    zeros = None if allowed is None or allowed.all() else WithZeros(allowed)

    def default() -> Any:
        prior = ConjugateNormal(np.zeros(site.shape(name)), precision, noise_var, zeros=zeros)
        return sample_named(name, prior, site.dims[name])

    chosen = site.priors.get(name)
    is_prior = isinstance(chosen, dist.Distribution)
    if zeros and chosen is not None and (is_prior or np.any(~allowed & (np.asarray(chosen) != 0))):
        raise ValueError(
            f'priors sets "{name}" where blocks has zeros. Leave it out, or fix it at an array '
            "with those zeros."
        )
    return site(name, default, constraint=zeros)


def _emission(
    site: Sites, part: str, moments: Any, precision: Any, allowed: Any, has_ar: bool
) -> dict[str, Any]:
    weights = np.array(LAG_WEIGHTS[part])
    center, variance = moments[0] / weights.sum(), moments[1] ** 2 / (weights**2).sum()
    noise_var = site(f"{part}_noise_var", site.defaults.factor_noise(variance))
    options = {"precision": OFFSET_PRECISION, "noise_var": noise_var}
    bias = f"{part}_bias"
    found = {
        "loadings": _weights(site, f"{part}_loadings", precision, allowed, noise_var),
        "bias": site(bias, partial(scaled_normal, bias, center, **options, dims=site.dims[bias])),
        "noise_var": noise_var,
        "lag_weights": weights,
    }
    if has_ar:
        prior = dist.TruncatedNormal(0.0, AR_SD, low=-1.0, high=1.0)
        inside = dist.constraints.interval(-1.0, 1.0)
        found["noise_ar"] = site(f"{part}_noise_ar", prior, constraint=inside)
    return found
