"""Everything that follows a fit, on one posterior of the zoo's `lds`."""

from dataclasses import replace

import arviz as az
import jax
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import pandas as pd
import pytest
import xarray as xr

import ssm_ppl as ssm
from ssm_ppl.analysis.draws import Basis, Draws
from ssm_ppl.analysis.symmetry import require_symmetry, transform
from ssm_ppl.results import saving

pytestmark = pytest.mark.slow

MODEL = ssm.zoo.lds(2)


def future(*rates):
    return {
        "inputs": pd.DataFrame(
            {"rate": rates}, pd.period_range("2030Q1", periods=len(rates), freq="Q")
        )
    }


def test_results_carry_the_labels(sampled, panel):
    assert sampled.converged
    assert set(sampled.params) <= set(sampled.idata.posterior.data_vars)
    assert sampled.idata.posterior["obs_input_weights"].sel(channel="c", input="rate").shape == (
        4,
        100,
    )
    assert sampled.idata.posterior["transition"].dims == ("chain", "draw", "state", "other_state")
    assert set(sampled.posterior.data_vars) == set(sampled.idata.posterior.data_vars)
    predicted = sampled.predict(cov=True)
    assert predicted.get_index("time").equals(panel[0].index)
    np.testing.assert_allclose(np.einsum("tii->ti", predicted["cov"]), predicted["sd"] ** 2)
    assert sampled.summary().loc["obs_noise_var[b]", "r_hat"] < 1.05
    assert "gibbs: converged" in repr(sampled)


def test_states_are_the_moments_of_the_path_draws(sampled, panel):
    states, draws = sampled.states(), sampled.sample_states(1600)
    assert draws.dims == ("draw", "time", "state")
    assert (abs(draws.mean("draw") - states["mean"]) < 0.15 * states["sd"]).all()
    np.testing.assert_allclose(draws.std("draw"), states["sd"], rtol=0.12)
    # The path is in the same basis as the sites.
    fitted = states["mean"].data @ sampled.params["loadings"].T + sampled.params["obs_bias"]
    inputs = panel[1]["inputs"].to_numpy() * sampled.params["obs_input_weights"].T
    np.testing.assert_allclose(fitted + inputs, sampled.predict()["mean"], atol=0.15)


def test_alignment_keeps_every_likelihood_and_reaches_each_form(sampled, panel):
    def likelihood(values):
        model = ssm.handlers.kalman(MODEL)
        site = numpyro.handlers.trace(numpyro.handlers.substitute(model, values)).get_trace(
            panel[0].to_numpy(), panel[1]["inputs"].to_numpy()
        )["y"]
        return site["fn"].log_prob(site["value"])

    of_draws = jax.jit(jax.vmap(likelihood))
    sites = lambda fit: {name: fit.idata.posterior[name].to_numpy()[:, -1] for name in fit.params}  # noqa: E731
    unit, orthonormal = (
        sampled.align(form=form) for form in ("identity_noise", "orthonormal_loadings")
    )
    others = [sampled.align(method) for method in ("varimax", "permutation")]
    for fit in (sampled, unit, orthonormal, sampled.align(form="unit_noise_variance"), *others):
        assert not np.allclose(sites(fit)["obs_bias"], sites(sampled.raw)["obs_bias"])
        np.testing.assert_allclose(of_draws(sites(fit)), of_draws(sites(sampled.raw)), rtol=1e-10)
    C = sites(orthonormal)["loadings"]
    np.testing.assert_allclose(
        [sites(unit)["state_noise_cov"], C.mT @ C],
        np.broadcast_to(np.eye(2), (2, 4, 2, 2)),
        atol=1e-10,
    )


def test_each_state_can_have_shocks_of_unit_variance(sampled):
    unit = sampled.align(form="unit_noise_variance")
    before, after = (x.posterior["state_noise_cov"].to_numpy() for x in (sampled, unit))
    sd = np.sqrt(np.linalg.diagonal(before))
    np.testing.assert_allclose(after, before / sd[..., None] / sd[..., None, :])
    np.testing.assert_allclose(
        unit.posterior["loadings"], sampled.posterior["loadings"] * sd[..., None, :]
    )


def test_the_draws_take_the_basis_of_given_values(sampled, panel):
    R = np.array([[2.0, 1.0], [-0.5, 1.0]])
    symmetry = require_symmetry(sampled.record.model.program, sampled.record.model.path(None))

    def elsewhere(values):
        own = {name: x[None] for name, x in values.items()}
        moved = transform(symmetry, own, Basis(R[None], np.ones((1, 2))))
        return {name: x[0] for name, x in moved.items()}

    truth = elsewhere(sampled.record.draws.at(0))
    drawn = ssm.simulate(MODEL, truth, shape=panel[0].shape, covariates=panel[1])
    found = sampled.align(reference=drawn).posterior
    for name, value in truth.items():
        np.testing.assert_allclose(found[name][0, 0], value, atol=1e-8)
    mean = elsewhere(sampled.params)
    whole, part = (sampled.align(reference=x) for x in (mean, {"loadings": mean["loadings"]}))
    for name in ("loadings", "transition"):
        np.testing.assert_allclose(part.posterior[name], whole.posterior[name], atol=1e-8)
    with pytest.raises(ValueError, match=r"lacks \['loadings'"):
        sampled.align(reference={"transition": truth["transition"]})
    with pytest.raises(ValueError, match=r"holds \['C'\]"):
        sampled.align(reference={"C": truth["loadings"]})


def with_draws(fit, values):
    outcome = replace(fit.record.outcome, draws=Draws(values, fit.record.draws.shape))
    return ssm.Fit(replace(fit.raw.record, outcome=outcome))


def test_flipped_and_swapped_chains_align_but_a_stuck_one_fails(sampled):
    values = {name: sampled.idata.posterior[name].to_numpy().copy() for name in sampled.params}
    for chain, R in ((1, np.diag([-1.0, 1])), (2, np.eye(2)[::-1])):
        for name, value in values.items():
            dims = sampled.idata.posterior[name].dims[2:]
            for axis in (i for i, dim in enumerate(dims, 1) if dim.endswith("state")):
                value[chain] = np.moveaxis(np.moveaxis(value[chain], axis, -1) @ R.T, -1, axis)
    scrambled = with_draws(sampled, values)
    assert "first call fit.align()" in scrambled.problems[0]
    assert scrambled.align().converged
    assert scrambled.align("permutation").converged
    np.testing.assert_allclose(
        scrambled.align(reference=sampled).params["loadings"], sampled.params["loadings"], atol=0.03
    )
    values["loadings"][3, :, 0] *= -1
    assert not with_draws(sampled, values).align().converged


def test_the_remedy_draws_the_entry_that_failed(sampled):
    values = dict(sampled.raw.record.draws.values)
    values["obs_noise_var"] = values["obs_noise_var"] * np.where(np.eye(4, 6, 2)[:, None], 2, 1)
    outcome = replace(sampled.record.outcome, draws=Draws(values, sampled.record.draws.shape))
    fit = ssm.Fit(replace(sampled.record, outcome=outcome))
    (problem,) = fit.problems
    lines = eval(problem[problem.index("fit.posterior") : -1])
    means = np.sort([line.get_ydata().mean() for line in lines])
    assert means[-1] > 1.5 * means[-2]
    plt.close("all")


def test_forecast_scenarios_start_from_one_state(sampled):
    low, high = (sampled.forecast(2, covariates=future(0.0, x)) for x in (0.0, 5.0))
    assert list(low.get_index("time")) == list(pd.period_range("2030Q1", periods=2, freq="Q"))
    assert low["draws"].shape == (1000, 2, 6)
    xr.testing.assert_allclose(low.isel(time=0), high.isel(time=0))
    response = sampled.impulse_response(3, to="input")
    np.testing.assert_allclose(
        (high - low)["mean"][1], 5 * response["mean"].sel(lag=0, input="rate")
    )
    assert (response["lower"] < response["upper"]).all()
    with pytest.raises(ValueError, match=r"covariates \['inputs'\]"):
        sampled.forecast(2)
    with pytest.raises(ValueError, match="no row at 2030Q2"):
        sampled.forecast(2, covariates=future(1.0))


def test_invariants_match_the_truth(sampled):
    modes = sampled.eigenvalues()
    np.testing.assert_allclose(modes["modulus"].median(("chain", "draw")), [0.8, 0.4], atol=0.2)
    np.testing.assert_allclose(np.exp(-1 / modes["time_constant"]), np.minimum(modes["modulus"], 1))
    assert sampled.factors()["active"].all()
    assert 0.4 < sampled.factors()["variance_explained"].sum() < 0.85


def test_loo_and_the_predictive_groups(sampled):
    assert sampled.idata.log_likelihood["y"].shape == (4, 100, 119)
    assert "exact" in sampled.idata.log_likelihood.attrs["terms"]
    sampled.sample_prior_predictive(20)
    idata = sampled.sample_posterior_predictive()
    assert idata.prior_predictive["y"].shape == (1, 20, 120, 6)
    assert idata.prior["loadings"].dims == idata.posterior["loadings"].dims
    replicates, expected = idata.posterior_predictive["y"], sampled.predict()
    assert (
        abs(replicates.mean(("chain", "draw")) - expected["mean"]) < 0.25 * expected["sd"]
    ).all()


def test_a_saved_fit_opens_whole(sampled, tmp_path):
    file = tmp_path / "fit.nc"
    sampled.save(file)
    loaded = ssm.load(file, ssm.zoo.lds(2))
    xr.testing.assert_identical(
        *(x.forecast(2, covariates=future(1.0, 2.0)) for x in (loaded, sampled))
    )
    for group in ("posterior", "sample_stats", "log_likelihood", "observed_data", "constant_data"):
        xr.testing.assert_equal(loaded.idata[group], sampled.idata[group])
    np.testing.assert_equal(loaded.raw.params, sampled.raw.params)
    np.testing.assert_array_equal(
        az.from_netcdf(file).posterior["loadings"], sampled.idata.posterior["loadings"]
    )
    for other in (ssm.zoo.lds(3), ssm.zoo.lds(2, scale=5.0), ssm.zoo.local_level()):
        with pytest.raises(ValueError, match="another model"):
            ssm.load(file, other)


def test_bad_files_are_named(sampled, tmp_path, monkeypatch):
    file = tmp_path / "fit.nc"
    sampled.save(file)
    whole = file.read_bytes()

    inside = whole.index(sampled.record.draws.values["loadings"].tobytes()[:64])
    for damaged in (whole[: len(whole) // 2], b"", whole[:inside] + b"\x01" + whole[inside + 1 :]):
        file.write_bytes(damaged)
        with pytest.raises(ValueError, match="is damaged"):
            ssm.load(file, MODEL)
    monkeypatch.setattr(saving, "FORMAT_VERSION", 99)
    sampled.save(file)
    with pytest.raises(ValueError, match=r"format 99.*Upgrade"):
        ssm.load(file, MODEL)


def test_requests_beyond_memory_are_refused_at_once(sampled):
    with pytest.raises(MemoryError, match=r"1,920,000.0 GB.*fewer draws"):
        sampled.sample_states(10**12)
    with pytest.raises(MemoryError, match="This forecast"):
        sampled.forecast(10**9)


def test_figures_show_the_fits_numbers(sampled):
    plots, ahead = ssm.plots, sampled.forecast(2, covariates=future(0.0, 0.0))
    ax = plt.subplots()[1]
    assert plots.states(sampled, state=1, ax=ax) is ax
    np.testing.assert_allclose(ax.lines[0].get_ydata(), sampled.states()["mean"][:, 1])
    np.testing.assert_allclose(
        plots.forecast(sampled, ahead, channel="c").lines[-1].get_ydata(),
        ahead["mean"].sel(channel="c"),
    )
    np.testing.assert_allclose(
        plots.loadings(sampled).images[0].get_array(), sampled.params["loadings"]
    )
    np.testing.assert_allclose(
        [bar.get_height() for bar in plots.relevance(sampled).patches],
        100 * sampled.factors()["variance_explained"],
    )
    assert len(plots.eigenvalues(sampled).collections[0].get_offsets()) == 800
    np.testing.assert_allclose(
        plots.residuals(sampled, channel="b")[0].lines[0].get_ydata(),
        sampled.residuals().sel(channel="b"),
    )
    assert plots.raster(sampled).images[0].get_array().shape == (6, 120)
    for number in plt.get_fignums():
        plt.figure(number).canvas.draw()
    plt.close("all")
    with pytest.raises(ValueError, match="has no objective"):
        plots.objective(sampled)
