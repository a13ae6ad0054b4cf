import jax
import numpy as np
import numpyro
import pytest
from numpyro.distributions import transforms

import ssm_ppl as ssm
from ssm_ppl.distributions.spline import SplineTransform
from ssm_ppl.handlers import kalman
from tests import oracle
from tests.helpers import log_joint

P, X = oracle.random_system(0, 5, 2, 2)


def flow(y, transform, p=P):
    z = numpyro.sample("z", oracle.dynamics_of(p, y.shape[-2]))
    numpyro.sample("y", ssm.FlowEmission(oracle.emission_of(p, z), transform), obs=y)


def test_the_exponential_map_is_a_model_of_the_logs():
    x = oracle.with_gaps(X, 0.3)
    np.testing.assert_allclose(
        log_joint(kalman(flow), np.exp(x), transforms.ExpTransform()),
        oracle.log_likelihood(P, x) - np.nansum(x),
    )
    with pytest.raises(ValueError, match=r"at \(0, 0\) lies outside"):
        log_joint(kalman(flow), -np.exp(X), transforms.ExpTransform())


def test_predictions_of_the_exponential_map_are_log_normal():
    p = P | {"C": P["C"] / 3}
    logs = ssm.fit(oracle.model_of(p), X).predict()
    levels = ssm.fit(lambda y: flow(y, transforms.ExpTransform(), p), np.exp(X)).predict()
    np.testing.assert_allclose(
        levels["mean"], np.exp(logs["mean"] + logs["sd"] ** 2 / 2), rtol=1e-8
    )


def spline():
    return SplineTransform(
        *(
            jax.numpy.array([row])
            for row in ([-2, -0.5, 0.2, 2], [-3, -2, 1, 4.0], [0.5, 2, 1, 1.5])
        )
    )


def flowjax_spline():
    bijections = pytest.importorskip("flowjax.bijections")
    return bijections.Chain([bijections.LeakyTanh(0.7), bijections.Affine(0.5, 2.0)])


@pytest.mark.parametrize("make", [spline, flowjax_spline])
def test_the_density_of_two_steps_integrates_to_one(make):
    p, transform, grid = oracle.random_system(1, 2, 1, 1)[0], make(), np.linspace(-20, 20, 401)
    pairs = np.stack(np.meshgrid(grid, grid), -1).reshape(-1, 2, 1)
    densities = jax.jit(jax.vmap(lambda y: log_joint(kalman(flow), y, transform, p)))(pairs)
    np.testing.assert_allclose(np.exp(densities).sum() * 0.01, 1, rtol=0.01)


def test_the_spline_inverts_and_knows_its_slope():
    x, transform = np.linspace(-4, 4, 41)[:, None], spline()
    np.testing.assert_allclose(transform.inv(transform(x)), x, atol=1e-12)
    np.testing.assert_allclose(
        np.exp(transform.log_abs_det_jacobian(x, None)),
        (transform(x + 1e-7) - transform(x - 1e-7)) / 2e-7,
        rtol=1e-5,
    )


def test_a_map_of_rows_takes_empty_rows_and_refuses_partial_ones():
    lower, x = np.array([[2.0, 0], [1, 3]]), X.copy()
    transform, x[2] = transforms.LowerCholeskyAffine(np.zeros(2), lower), np.nan
    y = x @ lower.T
    np.testing.assert_allclose(
        log_joint(kalman(flow), y, transform), oracle.log_likelihood(P, x) - 4 * np.log(6)
    )
    y[1, 0] = np.nan
    with pytest.raises(ValueError, match=r"row \(1,\) is partly missing"):
        log_joint(kalman(flow), y, transform)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["map", "em"])
def test_flow_lds_beats_lds_on_skewed_data(method):
    p = oracle.random_system(2, 1, 1, 3)[0]
    y = np.exp(0.6 * ssm.simulate(oracle.model_of(p), shape=(8, 80, 3))["y"])
    train, test = oracle.with_gaps(y[:5], 0.1), y[5:]
    plain, bent = (
        ssm.fit(zoo(1), train, method=method, tol=1e-5, progress=False).score(test)
        for zoo in (ssm.zoo.lds, ssm.zoo.flow_lds)
    )
    assert bent > plain + 0.1 * test.size


@pytest.mark.slow
def test_a_learned_coupling_flow_predicts_about_as_well_as_the_true_map():
    bijections, eqx = pytest.importorskip("flowjax.bijections"), pytest.importorskip("equinox")
    p = oracle.random_system(3, 1, 1, 2)[0]
    x = ssm.simulate(oracle.model_of(p), shape=(1200, 2))["y"]
    y = x + np.outer(2 * np.sin(x[:, 0]), [0, 1])  # a shear, which keeps volumes
    options = {"untransformed_dim": 1, "dim": 2, "nn_width": 6, "nn_activation": jax.numpy.tanh}
    layer = bijections.Coupling(
        jax.random.key(0), transformer=bijections.Affine(), nn_depth=1, **options
    )
    weights, rest = eqx.partition(layer, eqx.is_inexact_array)

    def model(y):
        own = numpyro.param("flow", weights)
        numpyro.factor("decay", -sum((w**2).sum() for w in jax.tree.leaves(own)) / 8)
        flow(y, eqx.combine(own, rest), p)

    learned = ssm.fit(model, y[:800], method="map", num_starts=1, progress=False).score(y[800:])
    best, unbent = (oracle.log_likelihood(p, own[800:]) for own in (x, y))
    assert best - learned < 0.05 * (best - unbent)
