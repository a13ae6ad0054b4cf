"""Laplace's method for any likelihood, against the same method on dense matrices."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro import handlers
from numpyro.infer.util import log_density

import ssm_ppl as ssm
from tests.likelihoods.dense import dense_laplace, value_and_gradient
from tests.likelihoods.programs import PARAMS, Program, T, draw_program

slow = pytest.mark.slow
SCALAR = Program("volatility", ("stationary",), 1, "none", "none", False, True)
STACKED = Program("mean and scale", ("varying", "nonlinear"), 1, "lead", "emission", True, True)
PROGRAMS = [
    SCALAR,
    pytest.param(SCALAR._replace(starts=("varying",), has_trials=True), marks=slow),
    pytest.param(SCALAR._replace(size=2, coupling="lag", extra="factor"), marks=slow),
    pytest.param(STACKED, marks=slow),
    *(pytest.param(draw_program(seed), marks=slow) for seed in range(21)),
]


@pytest.mark.parametrize("program", PROGRAMS, ids=lambda x: "-".join(map(str, x)))
def test_the_value_and_the_gradient(program):
    y, seen = program.data()
    value, gradient, *_ = dense_laplace(program.model(seen), y, PARAMS, program.shapes)
    assert np.isfinite([value, *gradient.values()]).all()
    marginal = ssm.handlers.laplace(program.model())
    found = value_and_gradient(marginal, np.where(seen, y, np.nan), PARAMS)
    np.testing.assert_allclose(found[0], value, atol=1e-6)
    np.testing.assert_allclose(*map(jax.tree.leaves, (found[1], gradient)), atol=1e-5)


@slow
def test_the_states_of_stacked_paths():
    y, seen = STACKED.data()
    value, _, mode, cov = dense_laplace(STACKED.model(seen), y, PARAMS, STACKED.shapes)
    model = handlers.substitute(STACKED.model(), PARAMS)
    fit = ssm.fit(model, np.where(seen, y, np.nan), method="map")
    np.testing.assert_allclose(fit.objective[-1], value, atol=1e-6)
    cov = np.reshape(cov, (2, 2, T) * 2)
    for index, name in enumerate(mode):
        states, own = fit.states(site=name, lag_cov=True), cov[index, 1, :, index, 1]
        np.testing.assert_allclose(states["mean"], mode[name], atol=1e-6)
        np.testing.assert_allclose(states["sd"][1, :, 0] ** 2, np.diag(own), atol=1e-6)
        np.testing.assert_allclose(states["lag_cov"][1, 1:, 0, 0], np.diag(own, 1), atol=1e-6)


@slow
@pytest.mark.parametrize("program", [SCALAR, SCALAR._replace(starts=("diffuse",), coupling="lag")])
def test_the_second_derivatives(program):
    y, marginal = program.data()[0], ssm.handlers.laplace(program.model())

    def value(vector):
        return log_density(marginal, (y,), {}, dict(zip(PARAMS, vector, strict=True)))[0]

    point, slope = jnp.array([*PARAMS.values()]), jax.jit(jax.grad(value))
    expected = [(slope(point + x) - slope(point - x)) / 2e-4 for x in 1e-4 * np.eye(len(point))]
    np.testing.assert_allclose(jax.jit(jax.hessian(value))(point), expected, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("cell", [0.0, np.nan])
def test_the_gradient_where_a_student_t_is_at_its_centre(cell):
    y, marginal = SCALAR.data()[0].copy(), ssm.handlers.laplace(SCALAR.model())
    y[2, 0] = cell
    both = jax.jit(jax.value_and_grad(lambda p: log_density(marginal, (y,), {}, p)[0]))
    for name, slope in both(PARAMS)[1].items():
        up, down = (both(PARAMS | {name: PARAMS[name] + x})[0] for x in (1e-5, -1e-5))
        np.testing.assert_allclose(slope, (up - down) / 2e-5, atol=1e-4, equal_nan=False)
