"""EM and VBEM put their factors strongest first, and change nothing else."""

import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist
import pytest

import ssm_ppl as ssm
from ssm_ppl.results.factors import strongest_first

pytestmark = pytest.mark.slow


def data():
    """A weak, slow factor on four channels and a strong, fast one on the other six."""
    rng = np.random.default_rng(0)
    z = rng.normal(size=(200, 2))
    for t in range(1, 200):
        z[t] += [0.8, 0.2] * z[t - 1]
    return z[:, [0] * 4 + [1] * 6] * ([0.5] * 4 + [-2] * 6) + rng.normal(size=(200, 10))


def both(model, method):
    options = {"method": method, "num_starts": 1, "tol": 1e-6, "progress": False}
    return (ssm.fit(model, data(), align=align, **options) for align in (None, False))


@pytest.mark.parametrize(
    ("method", "options"), [("em", {}), ("vbem", {"sparse": True}), ("em", {"lags": 2})]
)
def test_factors_come_strongest_first_with_the_same_predictions(method, options):
    model = ssm.zoo.dynamic_factor(4, **options)
    ordered, plain = both(model, method)
    if options.get("sparse"):  # it ends in order by itself, unless it starts in another
        start = {"loadings": -ordered.params["loadings"][:, ::-1]}
        plain = ssm.fit(model, data(), method=method, init=start, tol=1e-6, progress=False)
        ordered = ssm.Fit(strongest_first(plain.record))
    shares = ordered.factors()["variance_explained"]
    np.testing.assert_allclose(
        shares, np.sort(plain.factors()["variance_explained"])[::-1], atol=1e-9
    )
    assert not np.allclose(ordered.params["loadings"], plain.params["loadings"])
    assert ordered.loadings()[4:, 0].min() > 0
    np.testing.assert_allclose(ordered.predict()["mean"], plain.predict()["mean"], atol=1e-8)
    if method == "em":
        np.testing.assert_allclose(ordered.params["loadings"], ordered.loadings())
    if options.get("sparse"):
        kept = ordered.inclusion_probabilities()["loadings"] > 0.5
        np.testing.assert_array_equal(kept, ordered.params["loadings"] != 0)
    ax = ssm.plots.states(ordered)
    assert len(ax.figure.axes) == 2
    assert "2 of 4 states switched off" in ax.get_title()
    plt.close("all")


def test_priors_that_tell_the_states_apart_keep_their_order():
    prior = dist.Normal(np.array([[0.5, 0]] * 4 + [[0, -2.0]] * 6), 0.2).to_event(2)
    ordered, plain = both(ssm.zoo.dynamic_factor(2, priors={"loadings": prior}), "em")
    assert not plain.factors()["variance_explained"].is_monotonic_decreasing
    np.testing.assert_array_equal(ordered.params["loadings"], plain.params["loadings"])
