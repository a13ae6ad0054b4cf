"""`fit` and `simulate`, across methods and on hand-written models."""

import os
import subprocess
import sys
import warnings
from pathlib import Path

import arviz as az
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray as xr
from scipy.special import logsumexp

import ssm_ppl as ssm
from ssm_ppl.infer.em_run import EMRun
from tests import oracle
from tests.helpers import CompilationCounter
from tests.infer import models

slow = pytest.mark.slow
NILE, LEVEL = ssm.datasets.nile(), ssm.zoo.local_level()


def fit(model, y, method, **options):
    return ssm.fit(model, y, method=method, progress=False, **options)


@pytest.fixture(scope="module")
def nile():
    return fit(LEVEL, NILE, "nuts", num_samples=500)


@pytest.mark.parametrize(
    "method", ["map", "vbem", pytest.param("svi", marks=slow), pytest.param("em", marks=slow)]
)
def test_every_method_gives_the_same_interface_and_a_similar_answer(nile, method):
    other = fit(LEVEL, NILE, method)
    assert other.converged
    for group in ("posterior", "log_likelihood", "observed_data"):
        assert {k: x.dims for k, x in other.idata[group].data_vars.items()} == {
            k: x.dims for k, x in nile.idata[group].data_vars.items()
        }
    assert "lp" in other.idata.sample_stats
    assert "r_hat" not in other.summary()
    assert "r_hat" in nile.summary()
    np.testing.assert_allclose(
        other.params["obs_noise_var"], nile.params["obs_noise_var"], rtol=0.15
    )
    xr.testing.assert_identical(other.forecast(3), other.forecast(3))
    assert list(other.forecast(3)["time"]) == [1971, 1972, 1973]
    np.testing.assert_array_equal(ssm.plots.objective(other).lines[0].get_ydata(), other.objective)


def test_a_seed_repeats_and_chains_differ(nile):
    again, other = (fit(LEVEL, NILE, "nuts", num_samples=500, seed=seed) for seed in (0, 1))
    assert (
        again.params["obs_noise_var"]
        == nile.params["obs_noise_var"]
        != other.params["obs_noise_var"]
    )
    assert len(np.unique(nile.idata.posterior["obs_noise_var"][:, 0])) == 4


@pytest.mark.parametrize(
    "method", ["em", *(pytest.param(x, marks=slow) for x in ("map", "gibbs", "nuts"))]
)
def test_twenty_fits_compile_once_and_see_their_own_data(method):
    def one(seed):
        y = oracle.with_gaps(NILE.to_numpy() * 2.0**seed, 0.1, seed)
        options = {"num_chains": 2, "target_accept_prob": 0.95} if method == "nuts" else {}
        return (
            fit(ssm.zoo.local_level(), y, method, **options).params["obs_noise_var"][0] / 4.0**seed
        )

    first = one(0)
    with CompilationCounter() as compiled:
        np.testing.assert_allclose([one(seed) for seed in range(1, 20)], first, rtol=0.5)
    assert compiled.count == 0


def test_a_second_fit_with_its_states_and_forecast_compiles_nothing():
    def one(y):
        found = fit(ssm.zoo.local_level(), y, "map")
        return found.states()["mean"][-1], found.forecast(3)["mean"][0]

    first = one(NILE)
    with CompilationCounter() as compiled:
        np.testing.assert_allclose(one(2 * NILE), np.multiply(2, first), rtol=1e-5)
    assert compiled.count == 0


@pytest.mark.parametrize("model", [LEVEL, ssm.zoo.local_level(maximum_likelihood=True)])
def test_a_constant_column_is_named(model):
    with pytest.raises(ssm.FitWarning, match=r"columns \['gauge'\] of \"y\" are constant"):
        fit(model, NILE.assign(gauge=5.0), "map")


@pytest.mark.parametrize("model", [ssm.zoo.lds(1), ssm.zoo.poisson_lds(1)])
@pytest.mark.parametrize("num_values", [0, 1])
def test_a_column_with_hardly_a_value_is_named(model, num_values):
    with pytest.raises(ssm.FitWarning, match=r"columns \['gauge'\] of \"y\" have one value or"):
        fit(model, NILE.assign(gauge=NILE.iloc[:num_values, 0]), "em")


def test_an_empty_column_with_no_parameter_of_its_own_changes_nothing():
    def model(y):
        dynamics = ssm.LinearDynamics(jnp.eye(1), noise_var=1500.0, diffuse=True, num_steps=len(y))
        z, noise_var = numpyro.sample("z", dynamics), numpyro.sample("r", dist.LogNormal(9.0))
        loadings = jnp.ones((y.shape[1], 1))
        numpyro.sample("y", ssm.GaussianEmission(z, loadings, noise_var=noise_var), obs=y)

    alone, beside = (fit(model, y, "map") for y in (NILE, NILE.assign(gauge=np.nan)))
    np.testing.assert_allclose(beside.params["r"], alone.params["r"], rtol=1e-5)


def test_a_changed_closure_never_meets_stale_code():
    setting = {"noise": 1.0}

    def model(y):
        shift = numpyro.param("shift", 0.0)
        z = numpyro.sample(
            "z",
            ssm.LinearDynamics(
                np.zeros((1, 1)), noise_var=1.0, initial_cov=np.eye(1), num_steps=len(y)
            ),
        )
        numpyro.sample(
            "y",
            ssm.GaussianEmission(z, np.eye(1), bias=shift, noise_var=setting["noise"] * np.var(y)),
            obs=y,
        )

    y = np.array([1.0, 3.0])
    for setting["noise"], data in ((1.0, y), (2.0, y), (2.0, y + 1)):
        found = fit(model, data, "map")
        np.testing.assert_allclose(
            found.objective[-1], dist.Normal(0, (1 + setting["noise"]) ** 0.5).log_prob(y - 2).sum()
        )


def test_new_data_changes_no_prior_and_needs_no_refit():
    point, longer = fit(LEVEL, NILE[:-1], "map"), NILE.assign(flow=[*NILE["flow"][:-1], 5000])
    train, ones = NILE[:-1].to_numpy(), np.eye(1)
    p = {
        "A": ones,
        "C": ones,
        "b": np.zeros(1),
        "d": np.zeros(1),
        "m": train.mean(0),
        "P": 25 * train.var() * ones,
    }
    p |= {"Q": point.params["state_noise_var"] * ones, "r": point.params["obs_noise_var"]}
    np.testing.assert_allclose(
        point.states(longer)["mean"], oracle.posterior(p, longer.to_numpy(float))[0]
    )
    np.testing.assert_allclose(
        point.score(longer), oracle.log_likelihood(p, longer.to_numpy(float))
    )


@slow
@pytest.mark.parametrize(
    ("zoo", "method"), [(ssm.zoo.lds, "em"), (ssm.zoo.lds, "map"), (ssm.zoo.dynamic_factor, "vbem")]
)
def test_the_defaults_follow_the_datas_units_and_order(zoo, method):
    y, order = models.factor_data(0, 2, 80, 5)[0] + 3, [3, 0, 4, 1, 2]
    noise = fit(zoo(2), y, method).params["obs_noise_var"]
    for unit in (1e-6, 1e6):
        np.testing.assert_allclose(
            fit(zoo(2), y * unit, method).params["obs_noise_var"], noise * unit**2, rtol=1e-3
        )
    np.testing.assert_allclose(
        fit(zoo(2), y[:, order], method).params["obs_noise_var"], noise[order], rtol=1e-3
    )


def impulse(y, inputs):
    B = numpyro.sample("B", dist.Normal(0, 10).expand([1, 1]).to_event())
    dynamics = ssm.LinearDynamics(
        np.zeros((1, 1)),
        noise_var=1e-4,
        initial_cov=1e-4 * np.eye(1),
        input_weights=B,
        inputs=inputs,
        num_steps=y.shape[-2],
    )
    with numpyro.plate_stack("trial", y.shape[:-2]):
        z = numpyro.sample("z", dynamics)
        numpyro.deterministic("doubled", 2 * z)
        numpyro.sample("y", ssm.GaussianEmission(z, np.eye(1), noise_var=1e-4), obs=y)


@slow
@pytest.mark.parametrize("method", ["em", "gibbs"])
def test_an_impulse_shows_at_its_own_step_everywhere(method):
    pulse = {"inputs": np.eye(5)[2, :, None]}
    y = ssm.simulate(impulse, {"B": [[3.0]]}, shape=(2, 5, 1), covariates=pulse)["y"]
    np.testing.assert_allclose(y, [3 * pulse["inputs"]] * 2, atol=0.1)
    y[1, 4] = np.nan  # so that each trial is forecast from its own end
    found = fit(impulse, y, method, covariates=pulse)
    halved = found.sample_states(3, site="doubled").mean("draw") / 2
    for result in (
        found.states(filtered=True)["mean"],
        found.forecast(5, covariates=pulse)["mean"],
        halved,
    ):
        np.testing.assert_allclose(result, [3 * pulse["inputs"]] * 2, atol=0.1)


def two_paths(y):
    for name, values in y.items():
        with numpyro.handlers.scope(prefix=name):
            noise = numpyro.sample("noise", dist.InverseGamma(3, 2))
            z = numpyro.sample(
                "z",
                ssm.LinearDynamics(
                    np.eye(1), noise_var=1.0, initial_cov=np.eye(1), num_steps=len(values)
                ),
            )
        numpyro.sample(name, ssm.GaussianEmission(z, np.eye(1), noise_var=noise), obs=values)


@slow
def test_several_paths_and_emissions(tmp_path):
    y = {
        "left": pd.Series(np.sin(np.arange(9)), name="<b>"),
        "right": pd.Series(np.cos(np.arange(9)) * 3, name="r"),
    }
    found = fit(two_paths, y, "map")
    assert set(found.idata.log_likelihood.data_vars) == {"left", "right"}
    assert found.params["left/noise"] < found.params["right/noise"]
    assert list(found.forecast(2, site="left")["left_channel"]) == ["<b>"]
    with pytest.raises(ValueError, match="Set site= to one of"):
        found.states()
    found.save(tmp_path / "fit.nc")
    xr.testing.assert_identical(
        ssm.load(tmp_path / "fit.nc", two_paths).states(site="left/z"), found.states(site="left/z")
    )


def test_labels_are_escaped_in_html():
    html = fit(LEVEL, NILE.set_axis(["<script>"], axis=1), "map")._repr_html_()
    assert "&lt;script&gt;" in html
    assert "<script>" not in html


def test_fit_works_in_float64_whatever_the_flag():
    with jax.enable_x64(False):
        found = fit(LEVEL, NILE, "map")
        assert found.params["obs_noise_var"].dtype == found.states()["sd"].dtype == np.float64
        assert isinstance(found.params["obs_noise_var"], np.ndarray)
        assert jnp.zeros(()).dtype == np.float32


@pytest.mark.parametrize(
    ("model", "method", "options", "message"),
    [
        (LEVEL, "em", {"max_iter": 2}, "EM did not converge in 2"),
        (LEVEL, "map", {"max_iter": 2}, "L-BFGS did not converge in 2"),
        pytest.param(LEVEL, "svi", {"max_iter": 20}, "SVI did not converge in 20", marks=slow),
        pytest.param(LEVEL, "gibbs", {"num_warmup": 0, "num_samples": 10}, "R-hat is", marks=slow),
        pytest.param(
            LEVEL, "nuts", {"target_accept_prob": 0.05, "num_samples": 100}, "diverged", marks=slow
        ),
    ],
)
def test_a_failed_check_warns(model, method, options, message):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert not fit(model, NILE, method, **options).converged
    assert any(message in str(warning.message) for warning in caught)


def test_a_sampler_says_that_it_leaves_param_sites_fixed():
    with pytest.warns(ssm.FitWarning) as caught:
        assert not fit(ssm.zoo.local_level(maximum_likelihood=True), NILE, "nuts").converged
    assert "'obs_noise_var'] stay at their starting values" in str(caught[0].message)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "hmc"}, "method must be one of"),
        ({"method": "map", "num_chains": 2}, "no option 'num_chains'. It takes max_iter, tol"),
        ({"num_particles": 5}, "this fit has none"),
        ({"covariates": {"inputs": np.ones(100)}}, "unexpected keyword argument 'inputs'"),
        ({"init": {"noise": 1.0}}, "free sites are"),
        ({"handler": "kalman"}, "function from ssm.handlers"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ssm.fit(LEVEL, NILE, **options)


def test_an_interrupt_keeps_the_last_iterate_and_a_fit_goes_on_from_it(monkeypatch):
    whole, iterate, calls = fit(LEVEL, NILE, "em", accelerate=False, num_starts=1), EMRun.step, []

    def interrupted(*args):
        calls.append(None)
        if len(calls) == 6:
            raise KeyboardInterrupt
        return iterate(*args)

    monkeypatch.setattr(EMRun, "step", interrupted)
    with pytest.warns(ssm.FitWarning, match="interrupted after 4"):
        partial = fit(LEVEL, NILE, "em")
    plain, leaping = (fit(LEVEL, NILE, "em", init=partial, accelerate=x) for x in (False, True))
    np.testing.assert_allclose([*partial.objective, *plain.objective], whole.objective)
    assert leaping.objective[-1] >= whole.objective[-1]


def test_simulate_checks_its_params():
    with pytest.raises(ValueError, match=r"params holds \['typo'\]"):
        ssm.simulate(LEVEL, {"typo": 1.0}, shape=(5, 1))
    with pytest.raises(ValueError, match=r'params\["obs_noise_var"\] must have shape \(1,\)'):
        ssm.simulate(LEVEL, {"obs_noise_var": np.ones(2)}, shape=(5, 1))


@slow
def test_compare_ranks_the_true_number_of_states_first():
    y = models.factor_data(0, 2, 150, 15)[0]
    fits = {
        f"{k} states": fit(ssm.zoo.lds(k), y, "gibbs", num_chains=2, thinning=3).idata
        for k in (1, 2)
    }
    assert az.compare(fits).index[0] == "2 states"


@slow
def test_leave_future_out_agrees_with_refits(nile):
    found = nile.leave_future_out(85)
    assert 1 <= found["refit"].sum() < 5
    exact = []
    for step in range(85, 100):
        past, more = (NILE.where(np.arange(100)[:, None] < end) for end in (step, step + 1))
        refit = fit(LEVEL, past, "nuts", num_samples=500)
        gains = refit.step_log_likelihood(more).isel(time=step).to_numpy().ravel()
        exact.append(logsumexp(gains) - np.log(len(gains)))
    np.testing.assert_allclose(found["elpd"], exact, atol=0.05)
    assert list(found["time"]) == list(range(1956, 1971))


@slow
def test_forecast_bands_cover():
    p = oracle.random_system(0, 1, 2, 3)[0]
    y = ssm.simulate(oracle.model_of(p), shape=(300, 23, 3))["y"]
    draws = fit(ssm.zoo.lds(2), y[:, :20], "vbem", num_samples=50, tol=1e-6).forecast(
        3, num_draws=500
    )["draws"]
    lower, upper = np.quantile(draws, [0.05, 0.95], axis=0)
    assert 0.87 < np.mean((lower < y[:, 20:]) & (y[:, 20:] < upper)) < 0.93


@slow
@pytest.mark.filterwarnings("ignore:The chains have not converged.*initial_")
def test_the_fred_md_loadings_pass_rhat_once_aligned(shared_file):
    from models.fred_md import read_panel

    found = fit(
        ssm.zoo.dynamic_factor(4),
        read_panel(shared_file("fred_md.csv")),
        "gibbs",
        num_samples=500,
        thinning=12,
    )
    assert az.rhat(found.posterior[["loadings"]])["loadings"].max() < 1.05


@slow
def test_the_demo_runs_outside_the_checkout_and_importing_changes_no_setting(tmp_path):
    code = "import jax, runpy; runpy.run_module('ssm_ppl', run_name='__main__')"
    code += "; assert not jax.config.jax_enable_x64"
    environment = os.environ | {"PYTHONPATH": str(Path(ssm.__file__).parents[1])}
    output = subprocess.run(
        [sys.executable, "-c", code],
        cwd=tmp_path,
        env=environment,
        check=True,
        capture_output=True,
        text=True,
    )
    assert "r_hat" in output.stdout
    assert (tmp_path / "nile.png").stat().st_size > 10_000


def test_a_forecast_refuses_a_model_whose_past_depends_on_the_future():
    model = numpyro.handlers.condition(
        lambda y, u: impulse(y, u - u.mean()), {"B": np.ones((1, 1))}
    )
    found = fit(model, np.zeros(4), "map", covariates={"u": np.arange(4.0)})
    with pytest.raises(ValueError, match="changes the model's inputs at the past steps"):
        found.forecast(1, covariates={"u": [50.0]})
