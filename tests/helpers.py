"""Short cuts that several test files take."""

import jax
import numpy as np
from numpyro import handlers
from numpyro.infer.util import log_density


def log_joint(model, *args, values=None, **kwargs):
    return log_density(model, args, kwargs, values or {})[0]


def solve(handled_model, *args, site="y"):
    """The solver behind an emission of a handled model."""
    message = handlers.trace(handled_model).get_trace(*args)[site]
    return message["fn"].solve(message["value"])


def draw_paths(model, y, count, seed=0):
    one = lambda key: handlers.trace(handlers.seed(model, key)).get_trace(y)["z"]["value"]  # noqa: E731
    return np.asarray(jax.jit(jax.vmap(one))(jax.random.split(jax.random.key(seed), count)))


def assert_trees_close(actual, expected, rtol=1e-7, atol=1e-8):
    leaves = jax.tree.leaves_with_path(actual)
    for (path, left), right in zip(leaves, jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(left, right, rtol, atol, equal_nan=False, err_msg=str(path))


def assert_gaussian_draws(draws, mean, cov, slack=0.0):
    """Every mean and covariance of the draws lies within five standard errors."""
    draws = draws.reshape(len(draws), -1)
    cov = cov.reshape(draws.shape[1], -1)
    variance = np.maximum(np.diag(cov), 0)
    mean_error = 5 * np.sqrt(variance / len(draws)) + slack * np.sqrt(variance) + 1e-6
    cov_error = (5 * np.sqrt(2 / len(draws)) + slack) * np.sqrt(np.outer(variance, variance)) + 1e-9
    assert (np.abs(draws.mean(0) - mean.ravel()) <= mean_error).all()
    assert (np.abs(np.cov(draws.T) - cov) <= cov_error).all()


class CompilationCounter:
    def __enter__(self):
        self.count = 0
        jax.monitoring.register_event_duration_secs_listener(self._listen)
        return self

    def _listen(self, event, *_, **__):
        self.count += event.endswith("backend_compile_duration")

    def __exit__(self, *_):
        jax.monitoring.unregister_event_duration_listener(self._listen)
