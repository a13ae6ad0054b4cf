"""The volatility models against published maxima, and against the paths that made their data."""

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro.distributions.transforms import IdentityTransform
from scipy import integrate, stats

import ssm_ppl as ssm
from ssm_ppl import components as c
from ssm_ppl.results.pipeline import make_request
from ssm_ppl.zoo.heavy_tails import HeavyTails
from ssm_ppl.zoo.skew import Skew, mean_root
from tests import oracle
from tests.program.walk import fit

slow = pytest.mark.slow


@slow
@pytest.mark.parametrize(
    ("options", "aic"),
    [({}, -23430.57), ({"family": "student_t"}, -23451.69), ({"leverage": True}, None)],
)
def test_the_maxima_are_those_of_stochvol_tmb(options, aic, shared_file):
    y = pd.read_csv(shared_file("sv_spy.csv"))["log_return"]
    model = ssm.zoo.stochastic_volatility(**options, maximum_likelihood=True)
    found = fit(model, y, num_starts=1)
    if aic:
        np.testing.assert_allclose(2 * len(found.params) - 2 * found.objective[-1], aic, atol=0.01)
        return
    # Theirs leaves the last return out.
    expected = {"leverage": -0.748695, "persistence": 0.967721, "volatility_sd": 0.273444}
    for name, value in (expected | {"mean": 2 * np.log(0.0083384)}).items():
        np.testing.assert_allclose(found.params[name], value, rtol=2e-3)


def test_each_variance_follows_its_own_path():
    rng = np.random.default_rng(0)
    y, shocks = rng.normal(size=(9, 2)), rng.normal(size=(9, 4))
    parts = c.level(np.array([0.5, 2.0])), c.seasonal(2, sd=0)
    model = ssm.zoo.structural(*parts, noise_sd=0.3, volatility=True, volatility_sd=0.4)
    request = make_request(model)
    program = request.bind(request.read(y, None))
    trace = program.run({"log_variance_shocks": shocks})
    factors, own = (
        np.exp(0.4 * (shocks.cumsum(0) - shocks.cumsum(0).mean(0))),
        trace.paths["z"].dynamics,
    )
    variances = factors * [0.25, 0.09, 4.0, 0.09]
    np.testing.assert_allclose(trace.hidden["volatility"]["value"] ** 2, variances)
    p = {
        "m": own.initial_mean,
        "P": own.initial_cov,
        "A": np.diag([1.0, -1, 1, -1]),
        "b": np.zeros(4),
    }
    p |= {"Q": (variances * [1, 0, 1, 0])[..., None] * np.eye(4), "r": variances[:, 1::2]}
    p |= {"C": np.kron(np.eye(2), np.ones(2)), "d": np.zeros(2)}
    np.testing.assert_allclose(program.log_likelihood(trace), oracle.log_likelihood(p, y))


@slow
def test_a_fall_in_the_noise_is_found_in_any_unit():
    rng, sd = np.random.default_rng(0), np.repeat([3.0, 0.5], 60)
    y = 1000 * (0.2 * rng.normal(size=120).cumsum() + sd * rng.normal(size=120))
    found = fit(ssm.zoo.structural(c.level(), volatility=True), y, "nuts")
    noise = found.volatility().sel(shock="noise") / 1000
    for step in (25, 100):
        assert abs(noise["mean"][step] - sd[step]) < 3 * noise["sd"][step] < 1.2 * sd[step]


@pytest.mark.parametrize(
    ("model", "y", "words"),
    [
        (ssm.zoo.stochastic_volatility(), np.ones((9, 2)), "takes one series"),
        (
            ssm.zoo.stochastic_volatility("student_t", priors={"df": 2}),
            np.cos(range(9)),
            "exceed 2",
        ),
        (
            ssm.zoo.structural(c.matern(), volatility=True),
            pd.Series([1.0, 3, 2, 5], [0.0, 0.5, 0.5, 2]),
            "the times are uneven",
        ),
    ],
)
def test_what_cannot_hold_is_refused(model, y, words):
    with pytest.raises(ValueError, match=words):
        fit(model, y, "nuts")


DAYS = np.arange(70)


@pytest.mark.parametrize(
    ("y", "words"),
    [
        (100 + np.cos(DAYS), "changes of their logs"),
        (np.cos(DAYS) * (DAYS // 5 != 3) - 0.01, "5 in a row are equal"),
        (np.cos(DAYS) * (DAYS % 7 < 5), "29% are zero"),
    ],
    ids=["prices", "a closed week", "weekends"],
)
def test_what_are_not_returns_get_a_warning(y, words):
    request = make_request(ssm.zoo.stochastic_volatility())
    request.bind(request.read(np.cos(DAYS) * (DAYS % 20 > 0), None))
    with pytest.warns(ssm.FitWarning, match=words):
        request.bind(request.read(y, None))


@pytest.mark.parametrize("df", [5.0, 10.0, 200.0])
def test_heavy_tails_are_nearly_students_with_their_own_density(df):
    levels, transform = np.linspace(0.001, 0.999, 401), HeavyTails(df, 2.0)
    x = stats.norm.ppf(levels)
    y, slopes = jax.jit(jax.vmap(jax.value_and_grad(transform)))(x)
    np.testing.assert_allclose(
        y, stats.t.ppf(levels, df, scale=2 * (1 - 2 / df) ** 0.5), 0.03, 1e-9
    )
    density = jax.jit(dist.TransformedDistribution(dist.Normal(), transform).log_prob)(y)
    np.testing.assert_allclose(density, stats.norm.logpdf(x) - np.log(slopes), atol=1e-12)
    x = np.linspace(-12, 12, 401)
    variance = np.trapezoid(jax.jit(lambda x: transform(x) ** 2)(x) * stats.norm.pdf(x), x)
    np.testing.assert_allclose(variance, 4)


@pytest.mark.parametrize(("df", "skew"), [(None, 0.8), (4.0, -0.3)])
def test_skewed_errors_keep_their_mean_and_sd(df, skew):
    @jax.jit
    def density(y):
        tails = HeavyTails(df, 1.0) if df else IdentityTransform()
        transforms = [tails, Skew(skew, 2.0, mean_root(tails))]
        return jax.numpy.exp(dist.TransformedDistribution(dist.Normal(), transforms).log_prob(y))

    u = np.linspace(-16, 16, 4001)
    y = np.sinh(u)
    weights = density(y) * np.cosh(u)
    moments = [np.trapezoid(weights * y**k, u) for k in range(4)]
    np.testing.assert_allclose(moments[:3], [1, 0, 4], atol=1e-8)
    assert moments[3] * skew > 0


@slow
@pytest.mark.parametrize(("rho", "skew"), [(-0.7, 0.0), (-0.7, -0.4), (0.0, 0.4)])
def test_one_day_scores_under_heavy_tails_are_a_bootstrap_filters(rho, skew):
    mean, phi, sd, df, count = -1.0, 0.95, 0.2, 8.0, 20_000
    sites = {"mean": mean, "persistence": phi, "volatility_sd": sd, "df": df}
    sites |= {name: x for name, x in {"leverage": rho, "skew": skew}.items() if x}
    model = ssm.zoo.stochastic_volatility("student_t", bool(rho), skew=bool(skew), priors=sites)
    y, rng = ssm.simulate(model, shape=(200, 1))["y"], np.random.default_rng(0)
    h, expected = rng.normal(mean, sd / (1 - phi**2) ** 0.5, count), []
    errors = stats.t(df, scale=(1 - 2 / df) ** 0.5)

    def moment(k):
        return integrate.quad(
            lambda u: np.sinh(np.arcsinh(u) + skew) ** k * errors.pdf(u), -np.inf, np.inf
        )[0]

    center, spread = moment(1), (moment(2) - moment(1) ** 2) ** 0.5
    for value in np.asarray(y)[:, 0]:  # with an exact Student t, through its normal score
        raw = center + spread * value * np.exp(-h / 2)
        u = np.sinh(np.arcsinh(raw) - skew)
        levels = errors.cdf(u)
        weights = errors.pdf(u) * np.hypot(1, u) / np.hypot(1, raw) * np.exp(-h / 2)
        expected.append(stats.norm.ppf(levels.mean()))
        kept = rng.choice(count, count, p=weights / weights.sum())
        shocks = rng.normal(rho * stats.norm.ppf(levels[kept]), (1 - rho**2) ** 0.5)
        h = mean + phi * (h[kept] - mean) + sd * shocks
    np.testing.assert_allclose(fit(model, y).residuals()[:, 0], expected, atol=0.1, rtol=0.05)


@slow
def test_a_crash_under_skewed_errors_is_scored_beyond_what_draws_could_show():
    sites = {"mean": 0.0, "persistence": 0.9, "volatility_sd": 0.1, "skew": -0.2}
    model = ssm.zoo.stochastic_volatility(skew=True, priors=sites)
    assert fit(model, np.append(np.cos(DAYS), -12)).residuals()[-1, 0] < -5
