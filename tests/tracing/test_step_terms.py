"""Terms by step, against the function itself and its dense Hessian."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from jax.scipy.special import i0e, log_ndtr

from ssm_ppl.tracing.reach import Reach
from ssm_ppl.tracing.step_terms import StepTerms, Window, is_local

N, T, K = 2, 9, 3
rng = np.random.default_rng(0)
Z, Y, C = rng.normal(size=(N, T, K)), rng.normal(size=(N, T, K)), rng.normal(size=(K, K))
LABELS, DAYS = rng.integers(K, size=(N, T)), np.sort(rng.integers(T, size=20))
slow = pytest.mark.slow


def with_last_step(z, weight):
    return z.at[:, 1:].add(weight * z[:, :-1])


def covariances(z):
    return C @ C.T + jnp.exp(z)[..., None] * np.eye(K)


# Each with the length of its window.
LOCAL = {
    "elementwise": (lambda z, _: dist.StudentT(4, 0, jax.nn.softplus(z @ C)).log_prob(Y), 1),
    "traced labels": (lambda z, labels: dist.Categorical(logits=z).log_prob(labels), 1),
    "a weight of zero": (lambda z, _: jnp.sin(with_last_step(z, 0.0)), 2),
    "a weighted sum": (lambda z, _: 3 - (jnp.diff(z, 2, 1) ** 2).sum() / 2 + 2 * z.mean(), 3),
    "fixed covariance": (lambda z, _: dist.MultivariateNormal(z, C @ C.T).log_prob(Y), 1),
    "moving covariance": (lambda z, _: dist.MultivariateNormal(z, covariances(z)).log_prob(Y), 1),
    "along the channels": (lambda z, _: jnp.cos(z.cumsum(-1)[..., ::-1]), 1),
    "several to a step": (lambda z, _: jnp.tanh(z[1, DAYS, 0]) * np.arange(20), 1),
    "masked roll": (
        lambda z, _: z * jnp.where(jnp.arange(T)[:, None] > 0, jnp.roll(z, 1, 1), 1),
        2,
    ),
    "joined": (lambda z, _: z * jnp.concatenate([z[:, 1:], jnp.ones((N, 1, K))], 1), 2),
    "special functions": (lambda z, _: log_ndtr(z) + dist.StudentT(3, z).cdf(Y) + i0e(z), 1),
    "updates": (
        lambda z, _: z.at[:, 1:].multiply(z[:, :-1]).at[:, 0].set(2.0).at[1, 3].add(z[1, 2]),
        2,
    ),
    "einsum": (lambda z, _: jnp.einsum("ntk,ntj,kj->nt", z, z, C), 1),
}
QUICK = list(LOCAL)[:4]
NOT_LOCAL = {
    "running sum": lambda z: z.cumsum(1) ** 2,
    "centred": lambda z: (z - z.mean(1, keepdims=True)) ** 2,
    "a function of a sum": lambda z: z.sum() ** 2,
    "across trials": lambda z: z[0] * z[1],
    "round the end": lambda z: z * jnp.roll(z, 1, 1),
    "a long lag with no weight": lambda z: (z[:, 6:] + 0.0 * z[:, :-6]) ** 2,
    "hidden by a condition": lambda z: jnp.where(z > 100, z[:, :1], z) ** 2,
    "sorted": lambda z: jnp.sort(z, 1) * z,
    "a transform": lambda z: jnp.abs(jnp.fft.fft(z, axis=1)),
    "a loop": lambda z: jax.lax.scan(lambda c, x: (c + x, c * x), z[:, 0], z.swapaxes(0, 1))[1],
}


@pytest.mark.parametrize("name", [x if x in QUICK else pytest.param(x, marks=slow) for x in LOCAL])
def test_the_terms_add_up_and_each_reads_only_its_window(name):
    function, length = LOCAL[name]

    @jax.jit
    def both_ways(z, other, labels):
        reach = Reach(lambda z: [function(z, labels)], z)
        assert is_local(reach)
        terms = StepTerms(reach, [None])
        window = terms.window
        assert window == Window(0, length)
        # Windows that come from no one path show any term that reads beyond its own.
        mixed = jnp.where(np.arange(T)[:, None] % 2, window.around(z), window.around(other))
        one = jax.vmap(jax.vmap(terms.one_row(window), (None, 0, 0)), (0, None, 0))
        each = one(jnp.arange(N), jnp.arange(T), mixed)
        total = terms.by_row(z).sum() + terms.remainder
        expected = jnp.where(np.arange(T) % 2, terms.by_row(z), terms.by_row(other))
        ways = (
            lambda z: function(z, labels).sum(),
            lambda z: one(jnp.arange(N), jnp.arange(T), window.around(z)).sum(),
            lambda z: window.by_row(terms.by_row, window.around(z)).sum(),
        )
        slopes = [jax.grad(way)(z) for way in ways]
        whole = window.by_row(terms.by_row, mixed)
        return total, function(z, labels).sum(), slopes, expected, each, whole

    total, true, slopes, expected, *found = both_ways(Z, Y, LABELS)
    np.testing.assert_allclose(total, true, rtol=1e-12)
    np.testing.assert_allclose(slopes[1:], slopes[:1] * 2, atol=1e-10)
    np.testing.assert_allclose(found, [expected] * 2, atol=1e-12)


@pytest.mark.parametrize("name", NOT_LOCAL)
def test_a_coupled_function_is_never_taken_for_a_local_one(name):
    assert not is_local(Reach(lambda z: [NOT_LOCAL[name](z)], Z))


def test_a_row_that_looks_ahead_keeps_its_place():
    rows = (T * np.arange(N)[:, None] + np.arange(T - 1)).ravel()
    terms = StepTerms(Reach(lambda z: [z[:, 1:, 0] * z[:, :-1, 1]], Z), [rows])
    assert terms.window == Window(lead=1, length=2)
    expected = np.pad(Z[:, 1:, 0] * Z[:, :-1, 1], ((0, 0), (0, 1)))
    found = jax.jit(lambda z: terms.window.by_row(terms.by_row, terms.window.around(z)))(Z)
    np.testing.assert_allclose(found, expected)
    np.testing.assert_array_equal(terms.window.states(terms.window.around(Z)), Z)
