import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import handlers

import ssm_ppl as ssm
from tests.infer.models import factor_data

Y = factor_data(0, 1, 60, 4)[0]
zoo = ssm.zoo


def sites(model, *args):
    from ssm_ppl.program.site_values import feasible_value

    trace = handlers.trace(
        handlers.substitute(
            ssm.handlers.kalman(model),
            substitute_fn=lambda s: (
                feasible_value(s) if s["type"] == "sample" and s["value"] is None else None
            ),
        )
    )
    return {
        name: site
        for name, site in trace.get_trace(*args).items()
        if site["type"] in ("sample", "param")
    }


def test_the_options_of_lds_choose_its_sites():
    shared = {"transition", "initial_mean", "state_bias", "loadings", "obs_bias", "y"}
    default = sites(zoo.lds(2), Y, Y[:, :1])
    assert set(default) == shared | {
        "state_noise_cov",
        "initial_cov",
        "obs_noise_var",
        "state_input_weights",
        "obs_input_weights",
    }
    assert all(
        len(site["infer"]["event_dims"]) == np.ndim(site["value"]) for site in default.values()
    )
    chosen = sites(
        zoo.lds(2, obs_noise="full", identity_state_noise=True, maximum_likelihood=True), Y
    )
    assert set(chosen) == shared | {"obs_noise_cov"}
    assert {site["type"] for name, site in chosen.items() if name != "y"} == {"param"}


def test_priors_replace_or_fix_sites():
    prior = dist.InverseWishart(9.0, np.eye(2))
    found = sites(zoo.lds(2, priors={"state_noise_cov": prior, "loadings": np.ones((4, 2))}), Y)
    assert found["state_noise_cov"]["fn"] is prior
    assert "loadings" not in found
    with pytest.raises(ValueError, match=r"priors holds \['obs_noise_cov'\]"):
        sites(zoo.lds(2, priors={"obs_noise_cov": prior}), Y)
    with pytest.raises(ValueError, match=r'"initial_cov" must suit shape \(3, 3\)'):
        sites(zoo.lds(3, priors={"initial_cov": prior}), Y)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["em", "vbem", "gibbs", "map"])
def test_known_loadings_come_back_unchanged(method):
    y, known = factor_data(0, 1, 60, 4)
    fit = ssm.fit(
        zoo.lds(1, priors={"loadings": known, "obs_bias": 0.0}), y, method=method, progress=False
    )
    np.testing.assert_allclose(fit.loadings(), known, rtol=1e-12)


@pytest.mark.slow
def test_dynamic_factor_runs_under_the_gradient_methods_too():
    model = zoo.dynamic_factor(1)
    noises = [
        ssm.fit(model, Y, method=method, progress=False, **options).params["obs_noise_var"]
        for method, options in (
            ("gibbs", {}),
            ("nuts", {"target_accept_prob": 0.97, "num_samples": 500}),
            ("svi", {}),
        )
    ]
    np.testing.assert_allclose(noises[1:], [noises[0]] * 2, rtol=0.12)


@pytest.mark.slow
def test_factor_analysis_finds_two_factors_of_six():
    rng = np.random.default_rng(0)
    y = rng.normal(size=(200, 2)) @ rng.normal(size=(2, 12)) + rng.normal(size=(200, 12))
    assert (
        ssm.fit(zoo.factor_analysis(6), y, method="vbem", progress=False).factors()["active"].sum()
        == 2
    )


@pytest.mark.slow
def test_gauss_markov_learns_a_parameter_of_its_function():
    f, h = (
        (lambda z, t, p: p["gain"] * jnp.tanh(z) + jnp.cos(t / 3)),
        (lambda z, t, p: z + 0.05 * z**3),
    )
    model = zoo.gauss_markov(f, h, 1, parameters={"gain": dist.Normal(0, 2)})
    y = ssm.simulate(
        model, {"gain": 1.2, "state_noise_var": [0.05], "obs_noise_var": [0.1]}, shape=(3, 150, 1)
    )["y"]
    fit = ssm.fit(model, y, method="map", progress=False)
    assert abs(fit.params["gain"] - 1.2) < 0.05
    ahead = fit.forecast(4)
    np.testing.assert_allclose(ahead["draws"].mean("draw"), ahead["mean"], atol=0.1)
    assert 0.85 < fit.residuals().std() < 1.15
