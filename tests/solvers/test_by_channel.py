"""Components on several channels, solved one channel at a time, against the whole state."""

import jax
import numpy as np
import numpyro
import pytest
from numpyro import handlers

import ssm_ppl as ssm
from ssm_ppl import components as c
from ssm_ppl.solvers.fast_paths import separate_channels
from ssm_ppl.solvers.forecasting import Outlook
from tests.helpers import assert_gaussian_draws, assert_trees_close, solve

slow = pytest.mark.slow
Y = np.random.default_rng(0).poisson(5, (2, 14, 3)).astype(float)
Y[0, 4, 1] = Y[:, -2:] = np.nan


def solver_of(y, is_separate, is_count=False, is_diffuse=False):
    def model(y):
        parts = c.level(sd=0.2), c.seasonal(3, sd=0.1)
        total = c.combine(*parts, y=np.log(y + 1) if is_count else y, maximum_likelihood=is_diffuse)
        loadings = total.loadings if is_separate else np.array(total.loadings)
        with numpyro.plate_stack("trial", y.shape[:-2]):
            z = numpyro.sample("z", total.dynamics)
            own = (
                ssm.PoissonEmission(z, loadings)
                if is_count
                else ssm.GaussianEmission(z, loadings, noise_var=4.0)
            )
            numpyro.sample("y", own, obs=y)

    handler = ssm.handlers.laplace if is_count else ssm.handlers.kalman
    return solve(handlers.seed(handler(model), 0), y)


def results(solver):
    lengths = jax.numpy.full(solver.path.batch_shape, 12)
    outlook = Outlook(solver.path, "y", lengths, 2, 1, jax.random.split(jax.random.key(0)))
    return (
        solver.smoothed().states(cov=True),
        solver.predict("y", "smoothed"),
        solver.predict("y", "predicted").variance,
        solver.forecast(outlook)[0].summary,
        solver.leave_one_out(),
        solver.standardized_innovations(),
    )


@pytest.mark.parametrize(
    ("y", "options"),
    [
        (Y[0], {}),
        pytest.param(Y, {}, marks=slow),
        pytest.param(Y[0], {"is_diffuse": True}, marks=slow),
        pytest.param(Y, {"is_count": True}, marks=slow),
    ],
)
def test_every_result_is_that_of_the_whole_state(y, options):
    apart, whole = (solver_of(y, x, **options) for x in (True, False))
    assert [separate_channels(x.path) for x in (apart, whole)] == [3, 1]
    assert_trees_close(*(jax.jit(lambda x=x: results(x))() for x in (apart, whole)), 1e-6, 1e-6)


@slow
def test_draws_of_the_path():
    apart, whole = (solver_of(Y[0], x) for x in (True, False))
    draws = jax.jit(jax.vmap(apart.sample))(jax.random.split(jax.random.key(0), 4000))
    belief = whole.smoothed()
    assert_gaussian_draws(
        np.asarray(draws[:, 5]), np.asarray(belief.mean[5]), np.asarray(belief.cov[5])
    )
