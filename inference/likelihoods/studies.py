"""Default fits against published values, exact posteriors, and NUTS with nothing integrated out."""

import time
from functools import partial

import jax
import numpy as np
from numpyro import handlers
from numpyro.diagnostics import effective_sample_size
from numpyro.distributions.transforms import biject_to
from numpyro.infer import MCMC, NUTS, init_to_median
from scipy import stats
from scipy.special import expit, softmax

import ssm_ppl as ssm
from inference.likelihoods import data, programs
from inference.likelihoods.grid import moments, run_grid
from inference.report import check
from ssm_ppl.handlers.shocks import ThroughShocks

HALF_LOG_2PI = np.log(2 * np.pi) / 2
# In standard errors: for a few parameters, and for the largest over every step of a path.
FEW, MANY = 3.5, 4.5
NUM_PROPOSALS = 4096


def maximum(label, model, y, value, offset=0.0, **optimum):
    """`optimum` holds, by site, the published value and how near we must come."""
    if y is None:
        return
    fit = ssm.fit(model, y, method="map", progress=False)
    found = fit.objective[-1] + offset
    check(
        f"{label}: log-likelihood, off by",
        abs(found - value[0]),
        most=value[1],
        note=f"{found:.6f}",
    )
    for name, (expected, tolerance) in optimum.items():
        check(f"  {name}, off by", abs(float(fit.params[name]) - expected), most=tolerance)


def published():
    """maxima of Laplace's approximation, against ADMB's, TMB's and KFAS's"""
    pound = {"phi": (0.974324, 1e-3), "sd": (np.exp(-1.773558), 1e-3), "mu": (-0.918311, 2e-3)}
    maximum(
        "pound-dollar",
        programs.volatility,
        data.series("sv_pound_dollar"),
        (-918.79101, 1e-3),
        **pound,
    )
    leverage = {"phi": (0.967721, 1e-4), "sd": (0.273444, 1e-3), "rho": (-0.748695, 1e-3)}
    # Each AIC is published to two decimals.
    for errors, aic, count in (
        ("normal", -23430.57, 3),
        ("student_t", -23451.69, 4),
        ("leverage", -23608.85, 4),
    ):
        model, optimum = (
            partial(programs.volatility, errors=errors),
            leverage if errors == "leverage" else {},
        )
        maximum(
            f"S&P, {errors}", model, data.series("sv_spy"), (count - aic / 2, 0.0025), **optimum
        )
    # KFAS leaves the diffuse state's -½ log 2π out, and TMB has no density for a flat start.
    maximum(
        "boat race",
        programs.boat_race,
        data.series("boat"),
        (-105.114065, 1e-3),
        HALF_LOG_2PI,
        variance=(0.153974, 1e-3),
    )
    logs = {
        "log_r": -2.603294,
        "log_theta": 0.762569,
        "log_K": 6.725007,
        "log_Q": -4.749601,
        "log_R": -3.188924,
    }
    offset, optimum = (
        HALF_LOG_2PI + np.log(programs.VAGUE) / 2,
        {k: (x, 1e-3) for k, x in logs.items()},
    )
    maximum(
        "theta-logistic",
        programs.theta_logistic,
        data.series("thetalog"),
        (-2.971193, 1e-3),
        offset,
        **optimum,
    )


def default_fit(model, **arguments):
    began = time.process_time()
    fit = ssm.fit(model, progress=False, **arguments)
    print(fit, f"\n{time.process_time() - began:.0f} CPU seconds\n")
    check("failed checks", len(fit.problems), most=0)
    check("least effective size", fit.record.mixing.size.figure, least=400)
    return fit


def standard_error(draws):
    return draws.std((0, 1)) / np.sqrt(effective_sample_size(np.asarray(draws)))


def against_grid(fit, run):
    """By importance sampling. `run(**sites)` starts with the grid's log-likelihood."""
    sites = {name: fit.record.model.trace.sites[name]["fn"] for name in fit.params}
    maps = {name: biject_to(prior.support) for name, prior in sites.items()}
    free = np.column_stack([x.inv(fit.posterior[k].to_numpy().ravel()) for k, x in maps.items()])
    proposal = stats.multivariate_t(free.mean(0), 1.5 * np.cov(free.T), df=4, seed=0)
    points = proposal.rvs(NUM_PROPOSALS).reshape(NUM_PROPOSALS, -1)
    values, log_weights = {}, -proposal.logpdf(points)
    for (name, own), column in zip(maps.items(), points.T, strict=True):
        values[name] = np.asarray(own(column))
        log_weights += sites[name].log_prob(values[name]) + own.log_abs_det_jacobian(
            column, values[name]
        )
    with np.errstate(all="ignore"):
        runs = [
            run(**dict(zip(values, x, strict=True))) for x in zip(*values.values(), strict=True)
        ]
    weights = softmax(np.nan_to_num(log_weights + np.array([x[0] for x in runs]), nan=-np.inf))
    for name, own in values.items():
        mean, draws = weights @ own, fit.posterior[name].to_numpy()
        error = np.hypot(standard_error(draws), np.linalg.norm(weights * (own - mean)))
        sd = np.sqrt(weights @ (own - mean) ** 2)
        note = f"{draws.mean():.4f} ± {draws.std():.4f}, exact {mean:.4f} ± {sd:.4f}"
        check(
            f"{name}, off by standard errors", abs(draws.mean() - mean) / error, most=FEW, note=note
        )
    return weights, runs


def exact_volatility():
    """the posterior of pound-dollar, against a grid filter's"""
    if (y := data.series("sv_pound_dollar")) is None:
        return
    points = np.linspace(-5, 3, 110)
    densities = stats.norm.pdf(y.to_numpy()[:, None], 0, np.exp(points / 2))

    def run(mu, half_phi, variance):
        phi, sd = 2 * half_phi - 1, np.sqrt(variance)
        return run_grid(points - mu, sd / np.sqrt(1 - phi**2), phi, sd, densities, smooth=False)[:1]

    against_grid(default_fit(programs.kim_shephard_chib, y=y), run)


def exact_boat():
    """the posterior of the boat race and its states, against a grid's"""
    if (y := data.series("boat")) is None:
        return
    points, won = np.linspace(-30, 30, 401), y.to_numpy()[:, None]
    chances = np.where(np.isnan(won), 1, expit((2 * won - 1) * points))

    def run(sd):
        found = run_grid(points, 2.0, 1.0, sd, chances)
        return found.log_likelihood, moments(points, found.smoothed)

    weights, runs = against_grid(fit := default_fit(programs.boat_posterior, y=y), run)
    means, sds = np.moveaxis([x[1] for x in runs], 1, 0)
    mean, sd = weights @ means, np.sqrt(weights @ (sds**2 + means**2) - (weights @ means) ** 2)
    states = fit.states().isel(state=0)
    check("states, off by sds at most", float(abs((states["mean"] - mean) / sd).max()), most=0.1)
    check("their sds, off by a share of at most", float(abs(states["sd"] / sd - 1).max()), most=0.1)


def exact_phosphorus():
    """the posterior of a series with a detection limit, against a grid filter's"""
    if (given := data.phosphorus()) is None:
        return
    points, y = np.linspace(-2.5, 2.5, 120), given["y"].to_numpy()
    discharge, censored = (x.to_numpy()[:, None] for x in given["covariates"].values())

    def run(level, slope, phi, sd, noise):
        errors = (y - level - slope * (discharge - 6) - points) / noise
        densities = np.where(
            censored, stats.norm.cdf(errors), np.exp(-(errors**2) / 2 - HALF_LOG_2PI) / noise
        )
        return run_grid(
            points, sd / np.sqrt(1 - phi**2), phi, sd, np.nan_to_num(densities, nan=1), smooth=False
        )[:1]

    reference = run(-4.9074 + 6 * 0.4389, 0.4389, 0.6856, 0.1639, 0.5125)[0]
    check("the grid at the reference maximum, off by", abs(reference + 140.13819), most=1e-3)
    against_grid(fit := default_fit(programs.phosphorus, **given), run)
    check_forecast(fit.forecast(2, covariates={"discharge": [6, 7], "censored": [0, 0]}))


def check_forecast(future):
    check(
        "forecast: numbers that are not finite",
        sum(int((~np.isfinite(x)).sum()) for x in future.values()),
        most=0,
    )


def against_plain_nuts(name, paths, through_shocks=(), **horizon):
    """NumPyro's NUTS on the program itself, with the paths in `through_shocks` not centred."""
    if (given := getattr(data, name)()) is None:
        return
    fit = default_fit(model := getattr(programs, name), **given)
    check_forecast(fit.forecast(**horizon))

    def plain(y, **covariates):
        with ThroughShocks(through_shocks):
            model(y, **covariates)

    args, kwargs = fit.record.model.data.arguments
    kernel = NUTS(plain, target_accept_prob=0.9, init_strategy=init_to_median)
    mcmc = MCMC(kernel, num_warmup=500, num_samples=2000, progress_bar=False)
    mcmc.run(jax.random.key(0), *args, **kwargs)

    def with_paths(draw):
        with handlers.substitute(data=draw), ThroughShocks(through_shocks) as own:
            model(*args, **kwargs)
        return draw | {name: site["value"] for name, site in own.path_sites.items()}

    theirs = {k: np.asarray(x)[None] for k, x in jax.vmap(with_paths)(mcmc.get_samples()).items()}
    check("plain NUTS: divergences", int(mcmc.get_extra_fields()["diverging"].sum()))
    for site in [*fit.params, *paths]:
        if site in fit.posterior:
            ours = fit.posterior[site].to_numpy()
        else:
            ours = fit.sample_states(1000, site=site).to_numpy()[None]
        error = np.hypot(standard_error(ours), standard_error(theirs[site]))
        gaps = np.abs(ours.mean((0, 1)) - theirs[site].mean((0, 1)))
        note = f"{(gaps / theirs[site].std((0, 1))).max():.2f} sd"
        check(
            f"{site}, off by standard errors at most",
            (gaps / error).max(),
            most=MANY if site in paths else FEW,
            note=note,
        )


def chickenpox():
    """a multinomial, against plain NUTS"""
    against_plain_nuts(
        "chickenpox", ["odds"], num_steps=2, covariates={"total": [500, 600], "vaccine": [1, 1]}
    )


def motorcycle():
    """a mean path and a scale path, against plain NUTS"""
    against_plain_nuts("motorcycle", ["f", "g"], ["f", "g"], times=[2.6, 2.8])


def trend_inflation():
    """a trend with two volatilities, against plain NUTS"""
    paths = ["trend", "trend_log_variance", "noise_log_variance"]
    against_plain_nuts("trend_inflation", paths, paths, num_steps=8)


def epidemic():
    """nonlinear dynamics with counts, against plain NUTS"""
    against_plain_nuts("epidemic", ["z"], ["z"], num_steps=7)


PARTS = (
    published,
    exact_volatility,
    exact_boat,
    exact_phosphorus,
    chickenpox,
    motorcycle,
    trend_inflation,
    epidemic,
)
