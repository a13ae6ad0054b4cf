"""The importance correction keeps a fit whole."""

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import ssm_ppl as ssm

pytestmark = pytest.mark.slow
COUNTS = np.random.default_rng(0).poisson(1.0, (15, 1)).astype(float)


def counts(y):
    q = numpyro.sample("q", dist.LogNormal(0, 0.5))
    dynamics = ssm.LinearDynamics(np.eye(1) / 2, noise_var=q, initial_cov=np.eye(1), num_steps=15)
    numpyro.sample("y", ssm.PoissonEmission(numpyro.sample("z", dynamics), np.eye(1)), obs=y)


def fit(**options):
    return ssm.fit(counts, COUNTS, num_chains=2, progress=False, **options)


@pytest.mark.filterwarnings("ignore:.*(R-hat|diverged)")
def test_the_statistics_follow_the_resampled_draws(tmp_path):
    corrected, plain = fit(num_samples=200), fit(num_samples=200, correct=False)
    assert corrected.correction.applied
    moved, kept = (x.posterior["q"].to_numpy() for x in (corrected, plain))
    assert (moved != kept).any()
    stats = corrected.idata.sample_stats
    for chain in range(2):
        source = np.argmax(moved[chain, :, None] == kept[chain], 1)
        np.testing.assert_allclose(
            stats["lp"][chain], plain.idata.sample_stats["lp"][chain, source]
        )
    assert stats.attrs["num_divergences"] == plain.idata.sample_stats["diverging"].sum()
    corrected.save(tmp_path / "fit.nc")
    assert ssm.load(tmp_path / "fit.nc", counts).idata.sample_stats.identical(stats)


def test_too_few_draws_for_the_correction_are_kept():
    with pytest.warns(ssm.FitWarning) as caught:
        found = fit(num_samples=8)
    assert any("left uncorrected" in str(warning.message) for warning in caught)
    assert found.posterior["q"].shape == (2, 8)
