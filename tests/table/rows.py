"""The table's rows: a model, its data, a method, and the traits that `refusals.py` goes by.

A row states its traits, and does not ask the library, so that a wrong refusal cannot excuse itself.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import numpyro.distributions as dist

import ssm_ppl as ssm
from ssm_ppl import components as c
from ssm_ppl import handlers, zoo
from tests.release import fits
from tests.table import data, models
from tests.table.data import EXPOSURE, INPUTS, TRIES, VISITS, WEEKS, YEARS, series, trials

# Traits are sets, so that `|` joins them.
PLAIN = frozenset()
FREE_BASIS = frozenset(
    ["free basis"]
)  # the state can be rotated or flipped at no cost in likelihood
ORDERED = frozenset(["ordered"])  # its factors may only trade places and signs
SPARSE = frozenset(["sparse"])  # weights with a spike-and-slab prior
VAGUE_PRIOR = frozenset(["vague prior"])  # whose draws overflow
COMPONENTS = frozenset(["components"])
DIFFUSE = frozenset(["diffuse"])
NOT_GAUSSIAN = frozenset(["not gaussian"])  # counts, another family, or a flow
NOISELESS = frozenset(["noiseless"])  # the data is a function of the path
NONLINEAR = frozenset(["nonlinear"])
ANGLES = frozenset(["angles"])
REGIMES = frozenset(["regimes"])
NO_STATES = frozenset(["no states"])
VARYING_DYNAMICS = frozenset(
    ["varying dynamics"]
)  # the transition or its noise, by step, trial or regime
VARYING_LOADINGS = frozenset(["varying loadings"])
NO_LEAVE_ONE_OUT = frozenset(["no leave one out"])
ANY_SITE = frozenset(["any site"])  # a plain likelihood, and no emission
SAMPLED = frozenset(["sampled"])  # a path is
LAST_ROW_UNUSED = frozenset(["last row unused"])
VOLATILE = frozenset(["volatile"])  # it has the site "volatility"

PLAIN_SITE = ANY_SITE | NOT_GAUSSIAN
HIDDEN_MARKOV = REGIMES | NO_STATES
SWITCHING = REGIMES | VARYING_DYNAMICS | NO_LEAVE_ONE_OUT

_CHAINS = {"num_warmup": 20, "num_samples": 15, "num_chains": 2}
SHORT_RUNS = {
    "nuts": _CHAINS | {"max_tree_depth": 4},
    "gibbs": _CHAINS | {"thinning": 1},
    "pmmh": _CHAINS | {"num_particles": 200},
    "svi": {"max_iter": 200, "num_samples": 30},
    "map": {"max_iter": 30, "num_starts": 1},
    "em": {"max_iter": 10, "num_starts": 1},
    "vbem": {"max_iter": 10, "num_starts": 1, "num_samples": 30},
}
FEW_INDICATORS = {"burn_in": 3, "num_indicator_draws": 5}


class Call(partial):
    """A factory with its arguments in view, so that they can be checked against its signature."""

    def __call__(self):
        parts = (x() if isinstance(x, Call) else x for x in self.args)
        return self.func(*parts, **self.keywords)


@dataclass(frozen=True)
class Row:
    model: Callable  # a model function, or the `Call` that makes one
    data: data.Data
    method: str
    traits: frozenset = PLAIN
    options: dict = field(default_factory=dict)
    path: str | None = None  # the sites that the columns ask for, where there are several
    emission: str | None = None
    is_fixed: bool = False  # the model has no parameters
    file: Path | None = None  # that holds the fit

    def make_model(self):
        return self.model() if isinstance(self.model, Call) else self.model

    @property
    def fit_options(self):
        return {"method": self.method, "progress": False} | SHORT_RUNS[self.method] | self.options

    def fit(self):
        if self.file:
            return ssm.load(self.file, self.make_model())
        return ssm.fit(
            self.make_model(), self.data.y, covariates=self.data.past, **self.fit_options
        )

    def has(self, traits):
        return bool(self.traits & traits)

    @property
    def is_point(self):
        return self.is_fixed or self.method in ("map", "em")

    @property
    def has_chains(self):
        return not self.is_fixed and self.method in ("nuts", "gibbs", "pmmh")


ML = {"maximum_likelihood": True}
ONE_CHANNEL, ONE_COUNT = series(channels="a"), series("counts", "a")
MIXED = data.months_and_quarters()
FAIRS = {"fair": ["2020-03-01", "2020-11-30", "2021-07-15", "2022-02-01"]}

# A row takes as many options as go together, since each row compiles for a minute or more.
ZOO = {
    "local_level": Row(Call(zoo.local_level, **ML), trials(channels="ab", index=YEARS), "em"),
    "lds": Row(Call(zoo.lds, 2), trials().given(inputs=INPUTS), "gibbs", FREE_BASIS),
    "lds_constrained": Row(
        Call(zoo.lds, 1, obs_noise="full", identity_state_noise=True, stable=True, **ML),
        series(index=WEEKS),
        "map",
        FREE_BASIS,
    ),
    "dynamic_factor_lags": Row(
        Call(zoo.dynamic_factor, 1, lags=2, obs_noise="isotropic", **ML), series(), "em", FREE_BASIS
    ),
    "dynamic_factor_sparse": Row(
        Call(zoo.dynamic_factor, 2, sparse=True),
        series().given(inputs=INPUTS),
        "vbem",
        FREE_BASIS | SPARSE,
        FEW_INDICATORS,
    ),
    "dynamic_factor_released": Row(
        Call(zoo.dynamic_factor, 2, sparse=True),
        data.Data(fits.WEEKLY.reindex(WEEKS)),
        "gibbs",
        FREE_BASIS | SPARSE | VAGUE_PRIOR,
        file=Path(fits.__file__).parent / "format_1" / "dynamic_factor_sparse_gibbs.nc",
    ),
    "factor_analysis": Row(
        Call(zoo.factor_analysis, 1, sparse=True, obs_noise="isotropic"),
        series().given(inputs=INPUTS),
        "gibbs",
        FREE_BASIS | SPARSE,
    ),
    "ppca": Row(Call(zoo.ppca, 1, **ML), data.complete(), "map", FREE_BASIS),
    "poisson_lds_ard": Row(
        Call(zoo.poisson_lds, 2, ard=True),
        trials("counts").given(inputs=INPUTS, exposure=EXPOSURE),
        "em",
        FREE_BASIS | NOT_GAUSSIAN,
    ),
    "poisson_lds_constrained": Row(
        Call(zoo.poisson_lds, 1, identity_state_noise=True, stable=True, **ML),
        series("counts"),
        "map",
        FREE_BASIS | NOT_GAUSSIAN,
    ),
    "gauss_markov": Row(
        Call(
            zoo.gauss_markov,
            models.swing,
            models.bearing,
            1,
            parameters={"pull": dist.Normal(0.7, 0.1)},
            angles=[0],
            **ML,
        ),
        series("angles", "a"),
        "svi",
        NONLINEAR | ANGLES,
    ),
    "flow_lds": Row(
        Call(zoo.flow_lds, 1, num_bins=3, **ML),
        series("positive").given(inputs=INPUTS),
        "map",
        FREE_BASIS | NOT_GAUSSIAN,
    ),
    "continuous_lds": Row(
        Call(zoo.continuous_lds, 2), series(index=VISITS), "map", VARYING_DYNAMICS
    ),
    "structural_diffuse": Row(
        Call(zoo.structural, Call(c.level), Call(c.seasonal, 6, 1), Call(c.regression), **ML),
        ONE_CHANNEL.given(inputs=INPUTS),
        "map",
        COMPONENTS | DIFFUSE | VARYING_LOADINGS,
    ),
    "structural_arima": Row(
        Call(
            zoo.structural,
            Call(c.arima, (0, 1, 0), (1, 0, 0, 2)),
            Call(c.regression, sparse=True),
            noise_sd=0,
        ),
        series(channels="ab").given(inputs=INPUTS),
        "map",
        COMPONENTS | NOISELESS,
    ),
    "structural_holidays": Row(
        Call(zoo.structural, Call(c.level), Call(c.holidays, FAIRS, 1, 1), transform="log"),
        series("positive", "ab"),
        "map",
        COMPONENTS | NOT_GAUSSIAN,
    ),
    "structural_student_t": Row(
        Call(zoo.structural, Call(c.cycle), family="student_t"),
        ONE_CHANNEL,
        "map",
        COMPONENTS | NOT_GAUSSIAN,
    ),
    "structural_poisson": Row(
        Call(zoo.structural, Call(c.level), family="poisson"),
        ONE_COUNT.given(exposure=EXPOSURE),
        "nuts",
        COMPONENTS | NOT_GAUSSIAN,
    ),
    "structural_negative_binomial": Row(
        Call(zoo.structural, Call(c.regression, drift_sd=0.05), family="negative_binomial"),
        ONE_COUNT.given(inputs=INPUTS),
        "map",
        COMPONENTS | NOT_GAUSSIAN | VARYING_LOADINGS,
    ),
    "structural_binomial": Row(
        Call(zoo.structural, Call(c.trend, damped=True), Call(c.seasonal, 2), family="binomial"),
        series("successes", "a").given(exposure=TRIES),
        "map",
        COMPONENTS | NOT_GAUSSIAN,
    ),
    "structural_matern": Row(
        Call(zoo.structural, Call(c.level, 0), Call(c.matern, 2.5)),
        series(channels="ab", index=VISITS),
        "map",
        COMPONENTS | VARYING_DYNAMICS,
    ),
    "structural_volatility": Row(
        Call(zoo.structural, Call(c.level), Call(c.matern), volatility=True),
        ONE_CHANNEL,
        "nuts",
        COMPONENTS | SAMPLED | VOLATILE,
    ),
    "dynamic_factor_volatility": Row(
        Call(zoo.dynamic_factor, 1, volatility=True),
        trials(),
        "svi",
        SAMPLED | VOLATILE | FREE_BASIS | VARYING_DYNAMICS,
    ),
    "stochastic_volatility": Row(
        Call(zoo.stochastic_volatility, "student_t", leverage=True, **ML),
        ONE_CHANNEL,
        "map",
        PLAIN_SITE | VOLATILE,
    ),
    "skewed_volatility": Row(
        Call(zoo.stochastic_volatility, skew=True), ONE_CHANNEL, "map", PLAIN_SITE | VOLATILE
    ),
    "var": Row(
        Call(zoo.var, 2, intercept=False, stationary=True, **ML), series(), "map", NOISELESS
    ),
    "var_volatility": Row(
        Call(zoo.var, 2, levels=False, volatility=True),
        data.complete(channels="ab"),
        "nuts",
        NOISELESS | SAMPLED | VOLATILE,
    ),
    "gpfa": Row(Call(zoo.gpfa, 1, order=0.5, **ML), trials(), "map", ORDERED),
    "gpfa_poisson": Row(
        Call(zoo.gpfa, 2, "poisson"),
        trials("counts").given(exposure=EXPOSURE),
        "em",
        NOT_GAUSSIAN | ORDERED,
    ),
    "nowcast_blocks": Row(
        Call(
            zoo.nowcast,
            2,
            blocks={"all": ["a", "b", "gdp"], "real": ["a", "gdp"]},
            independent_blocks=True,
            mean_drift=0.1,
            outliers=True,
        ),
        MIXED,
        "vbem",
        FREE_BASIS | VARYING_DYNAMICS,
        emission="quarterly",
    ),
    "nowcast_classical": Row(
        Call(zoo.nowcast, 1, lags=2, idiosyncratic_ar=False, stationary=True, **ML),
        MIXED,
        "em",
        FREE_BASIS,
        emission="monthly",
    ),
    "switching_lds": Row(
        Call(zoo.switching_lds, 1, 2, expected_duration=6),
        series("switching").given(inputs=INPUTS),
        "gibbs",
        FREE_BASIS | SWITCHING,
    ),
    "switching_lds_recurrent": Row(
        Call(zoo.switching_lds, 1, 2, emission="poisson", recurrent=True, **ML),
        series("counts").given(exposure=EXPOSURE),
        "em",
        SWITCHING | NOT_GAUSSIAN,
    ),
    "markov_switching": Row(
        Call(zoo.markov_switching, 2), trials("switching", "ab"), "gibbs", HIDDEN_MARKOV
    ),
    "markov_switching_ar": Row(
        Call(zoo.markov_switching, 2, order=2, switching_variance=True, **ML),
        series("switching", "a"),
        "map",
        SWITCHING | NOISELESS,
    ),
}

CENSORED = data.Data(ONE_CHANNEL.whole.clip(lower=models.DETECTION_LIMIT))


def fixed(model, given, traits=PLAIN, **options):
    return Row(model, given, "nuts", traits, options, is_fixed=True)


HAND_WRITTEN = {
    "inputs": fixed(models.with_inputs, ONE_CHANNEL.given(inputs=INPUTS)),
    "lags": fixed(models.running_totals, ONE_CHANNEL),
    "scoped": replace(
        fixed(models.scoped, ONE_CHANNEL, COMPONENTS), path="north/z", emission="north/y"
    ),
    "uneven_trials": fixed(
        models.uneven_trials, trials(channels="a", index=VISITS), VARYING_DYNAMICS
    ),
    "censored": fixed(models.censored, CENSORED, NOT_GAUSSIAN),
    "log_normal": fixed(models.log_normal, series("positive", "a"), NOT_GAUSSIAN),
    "nonlinear": fixed(
        models.nonlinear, series(), NONLINEAR | NO_LEAVE_ONE_OUT, handler=handlers.ensemble_kalman
    ),
    "categorical": fixed(models.symbols, series("symbols", "a"), HIDDEN_MARKOV | NOT_GAUSSIAN),
    "two_paths": Row(
        models.two_paths,
        data.sites(sales=series(channels="bc"), waits=series("positive", "a")),
        "map",
        NOT_GAUSSIAN,
        path="log_wait",
        emission="waits",
    ),
    "moving_loadings": Row(
        models.moving_loadings, ONE_CHANNEL.given(prices=INPUTS), "svi", VARYING_LOADINGS
    ),
    "nonlinear_counts": Row(
        models.nonlinear_counts, ONE_COUNT, "pmmh", NONLINEAR | NOT_GAUSSIAN | NO_LEAVE_ONE_OUT
    ),
    "nonlinear_counts_by_laplace": Row(
        models.nonlinear_counts, ONE_COUNT, "nuts", NONLINEAR | NOT_GAUSSIAN
    ),
    "volatility": fixed(models.volatility, ONE_CHANNEL, PLAIN_SITE | VOLATILE),
    "leverage": Row(models.leverage, ONE_CHANNEL, "map", PLAIN_SITE | LAST_ROW_UNUSED),
    "shares": Row(models.shares, data.splits(), "nuts", PLAIN_SITE, path="second"),
    "volatile_level": Row(models.volatile_level, ONE_CHANNEL, "nuts", SAMPLED, path="z"),
    "running_sum": Row(models.running_sum, ONE_COUNT, "svi", SAMPLED | PLAIN_SITE),
    "switching_noise": Row(models.switching_noise, series("switching", "a"), "nuts", SWITCHING),
}

ROWS = ZOO | HAND_WRITTEN
