"""The linear-Gaussian core, through the handlers, against the dense Gaussian."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from ssm_ppl.handlers import ffbs, kalman
from tests import oracle
from tests.helpers import assert_gaussian_draws, assert_trees_close, draw_paths, log_joint, solve
from tests.oracle import model_of, random_system, with_gaps


def edited(system, cells=None, value=np.nan, **changes):
    p, y = system
    if cells is not None:
        y[cells] = value
    return p | changes, y


def companion():
    A = np.array([[0.5, 0.3, -0.2], [1, 0, 0], [0, 1, 0]])
    return edited(random_system(1, 6, 3, 1), A=A, Q=np.diag([1.0, 0, 0]), C=np.eye(1, 3))


def jump():
    return edited(
        random_system(2, 5, 3, 3), Q=np.array([0.01] * 3 + [100] * 2)[:, None, None] * np.eye(3)
    )


def pruned():
    p, y = random_system(3, 5, 3, 5)
    return p | {"C": p["C"] * [0, 1, 1]}, with_gaps(y, 0.3)


def random_case(seed):
    rng = np.random.default_rng(seed)
    T, K, D = rng.integers(2, 6), rng.integers(1, 5), rng.integers(1, 7)
    varying = [name for name in oracle.NDIM if rng.random() < 0.3]
    p, y = random_system(seed, T, K, D, rng.random() < 0.3, varying, rng.integers(0, K + 1))
    return p, with_gaps(y, rng.choice([0, 0.2, 0.6]), seed)


CASES = {
    "complete, collapsed": lambda: random_system(0, 5, 2, 4),
    "one missing cell": lambda: edited(random_system(1, 5, 2, 4), (2, 1)),
    "empty first and last rows": lambda: edited(random_system(2, 5, 2, 4), [0, -1]),
    "a channel never seen": lambda: edited(random_system(3, 5, 2, 4), (slice(None), 2)),
    "everything missing": lambda: edited(random_system(4, 5, 2, 4), slice(None)),
    "a datum of -9999": lambda: edited(random_system(5, 5, 2, 4), (1, 1), -9999.0),
    "full noise with gaps": lambda: edited(random_system(6, 5, 2, 3, True), ([0, 2, 2], [1, 0, 2])),
    "exact data": lambda: edited(random_system(7, 5, 2, 3, True), (1, 0), R=np.diag([0.0, 1, 0])),
    "companion form": companion,
    "noise that jumps": jump,
    "all per step, all sizes 3": lambda: random_system(8, 3, 3, 3, varying=oracle.NDIM),
    "per-step loadings with gaps": lambda: edited(
        random_system(9, 4, 2, 4, varying="Cr"), (1, [0, 1, 2])
    ),
    "a pruned factor": pruned,
    "one step": lambda: random_system(10, 1, 2, 3),
    "one state, one channel": lambda: random_system(11, 5, 1, 1),
    "large matrices": lambda: edited(random_system(12, 3, 16, 17), (1, slice(5))),
}
MORE_CASES = [
    pytest.param(lambda s=s: random_case(s), marks=pytest.mark.slow) for s in range(100, 130)
]


def symmetric(gradient):
    return {k: (g + g.mT) / 2 if k in "QRP" else g for k, g in gradient.items()}


@pytest.mark.parametrize("case", [pytest.param(v, id=k) for k, v in CASES.items()] + MORE_CASES)
def test_value_gradient_and_moments(case):
    p, y = case()

    def ours(p):
        return jax.value_and_grad(lambda p: log_joint(kalman(model_of(p)), y))(p), solve(
            kalman(model_of(p)), y
        ).moments()

    (value, gradient), moments = jax.jit(ours)(p)
    expected, slopes = jax.jit(jax.value_and_grad(lambda p: oracle.log_likelihood(p, y, jnp)))(p)
    mean, cov = oracle.posterior(p, y)
    assert_trees_close((value, moments.log_normalizer), (expected, expected), rtol=1e-9)
    assert_trees_close(gradient, symmetric(slopes))
    assert_trees_close(moments[:2], (mean, oracle.step_covs(cov)))
    assert_trees_close(moments.lag_covs[1:], oracle.step_covs(cov, 1))


@pytest.mark.parametrize(
    "name", ["one missing cell", "exact data", "companion form", "noise that jumps"]
)
def test_path_draws(name):
    p, y = CASES[name]()
    assert_gaussian_draws(draw_paths(ffbs(model_of(p)), y, 4000), *oracle.posterior(p, y))


def test_draws_bridge_a_long_gap():
    p, y = edited(random_system(0, 40, 2, 3), slice(5, 35))
    assert_gaussian_draws(draw_paths(ffbs(model_of(p)), y, 4000), *oracle.posterior(p, y))


def test_draws_survive_an_explosive_transition():
    p, y = edited(random_system(0, 3000, 1, 1), A=np.array([[1.05]]))
    model = model_of(p)
    mean, variance, *_ = solve(kalman(model), y).smoothed().states()
    scores = (draw_paths(ffbs(model), y, 1)[0] - mean) / np.sqrt(variance)
    assert 0.9 < scores.std() < 1.1


@pytest.mark.parametrize(
    "name", ["one missing cell", pytest.param("full noise with gaps", marks=pytest.mark.slow)]
)
def test_filter_and_per_step_terms(name):
    p, y = CASES[name]()
    solver = solve(kalman(model_of(p)), y)
    total, results = oracle.log_likelihood(p, y), []
    for t in range(len(y)):
        until, before, others = y.copy(), y.copy(), y.copy()
        until[t + 1 :], before[t:], others[t] = np.nan, np.nan, np.nan
        mean, cov = oracle.posterior(p, until)
        earlier_mean, earlier_cov = oracle.posterior(p, before)
        term = oracle.log_likelihood(p, until) - oracle.log_likelihood(p, before)
        left_out = total - oracle.log_likelihood(p, others)
        results.append(
            (mean[t], cov[t, :, t], earlier_mean[t], earlier_cov[t, :, t], term, left_out)
        )
    now, ahead = solver.filtered(), solver.predicted()
    ours = now.mean, now.cov, ahead.mean, ahead.cov, solver.step_terms(), solver.leave_one_out()
    assert_trees_close(ours, [np.array(column) for column in zip(*results, strict=True)])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["a pruned factor", "companion form"])
def test_hessian(name):
    p, y = CASES[name]()
    free = {k: p[k] for k in ("A", "C", "r", "d")}
    ours = jax.jit(jax.hessian(lambda free: log_joint(kalman(model_of(p | free)), y)))(free)
    dense = jax.jit(jax.hessian(lambda free: oracle.log_likelihood(p | free, y, jnp)))(free)
    assert_trees_close(ours, dense)


def test_trials_of_unequal_length_add_up_whatever_the_padding():
    p, y = random_system(0, 50, 2, 3)
    trials = np.full((3, 50, 3), np.nan)
    for trial, length in zip(trials, (1, 17, 40), strict=True):
        trial[:length] = y[-length:]
    expected = sum(oracle.log_likelihood(p, y[-length:]) for length in (1, 17, 40))
    for padded in (trials, trials[:, :40]):
        np.testing.assert_allclose(log_joint(kalman(model_of(p)), padded), expected, rtol=1e-10)


@pytest.mark.slow
def test_known_and_traced_gaps_agree():
    p, y = random_system(0, 6, 2, 3)
    compiled = jax.jit(lambda y: log_joint(kalman(model_of(p)), y))
    trials = np.stack([y, y + 1])
    shared = trials + with_gaps(0 * y, 0.3)
    for data in (trials, shared, with_gaps(trials, 0.3)):
        expected = sum(oracle.log_likelihood(p, trial) for trial in data)
        assert_trees_close((compiled(data), log_joint(kalman(model_of(p)), data)), (expected,) * 2)


def test_a_channel_never_seen_has_no_gradient():
    p, y = CASES["a channel never seen"]()
    gradient = jax.jit(jax.grad(lambda p: log_joint(kalman(model_of(p)), y)))(p)
    assert not any(gradient[name][2].any() for name in "Cdr")


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["one missing cell", "all per step, all sizes 3", "companion form"]
)
def test_the_associative_scan_equals_the_loops(name):
    p, y = CASES[name]()

    def everything(p, parallel):
        handled = lambda p: kalman(model_of(p), parallel=parallel)  # noqa: E731
        solver = solve(handled(p), y)
        gradient = jax.value_and_grad(lambda p: log_joint(handled(p), y))
        return gradient(p), solver.filtered(), solver.smoothed(), solver.sample(jax.random.key(0))

    assert_trees_close(*(jax.jit(everything, static_argnums=1)(p, flag) for flag in (True, False)))
    program = str(
        jax.make_jaxpr(jax.grad(lambda p: log_joint(kalman(model_of(p), parallel=True), y)))(p)
    )
    assert "while[" not in program
    assert name != "one missing cell" or f"length={len(y)}" not in program
