"""Switching models: their cost, and how often they find the regimes."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer.util import log_density
from scipy.optimize import linear_sum_assignment

import ssm_ppl as ssm
from inference.benchmarks.sweeps import em_iteration
from inference.benchmarks.timing import milliseconds, side_by_side
from inference.report import check, data_file
from models.spike_trains import bits_per_spike, read_spikes, split


def _turn(angle):
    return np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])


def rotations(emission, seed, num_steps=1000):
    """Ten channels of two states, which turn one way, turn the other way, or decay to a point."""
    rng, z, s = np.random.default_rng(seed), np.zeros((num_steps, 2)), np.zeros(num_steps, int)
    A = [0.97 * _turn(0.4), 0.97 * _turn(-0.3), 0.7 * np.eye(2)]
    b = np.array([[0, 0], [0, 0], [0.45, -0.3]])
    for t in range(1, num_steps):
        s[t] = (s[t - 1] + (rng.random() < 1 / 40) * rng.integers(1, 3)) % 3
        z[t] = A[s[t]] @ z[t - 1] + b[s[t]] + 0.15 * rng.normal(size=2)
    signal = z @ rng.normal(size=(2, 10))
    if emission == "poisson":
        return rng.poisson(np.exp(1.5 + 0.6 * signal)).astype(float), s
    return signal + 0.5 * rng.normal(size=signal.shape), s


def oval_track(num_steps, seed=0):
    """Two straights and two turns, seen through ten channels."""
    rng, z = np.random.default_rng(seed), np.tile([0.0, 1], (num_steps, 1))
    for t in range(1, num_steps):
        x, height = z[t - 1]
        end = np.array([np.sign(x), 0])
        straight = [x + 0.15 * np.sign(height), 0.8 * height + 0.2 * np.sign(height)]
        z[t] = end + _turn(-0.15) @ (z[t - 1] - end) if abs(x) > 1 else straight
        z[t] += 0.01 * rng.normal(size=2)
    return z @ rng.normal(size=(2, 10)) + 0.05 * rng.normal(size=(num_steps, 10))


def accuracy(fit, regimes):
    """Under the best matching of labels."""
    probs = fit.regimes().to_numpy()
    table = np.eye(probs.shape[1])[probs.argmax(1)].T @ np.eye(probs.shape[1])[regimes]
    return table[linear_sum_assignment(table, maximize=True)].sum() / len(regimes)


def hidden_markov(y, logits, means):
    start = np.full(len(means), 1 / len(means))
    chain = ssm.MarkovRegimes(jax.nn.softmax(logits), num_steps=len(y), initial_probs=start)
    rows = dist.Normal(means).to_event(1)
    numpyro.sample("y", ssm.RegimeEmission(numpyro.sample("s", chain), rows), obs=y)


def regime_speed():
    """EM with three regimes over EM with none; dynamax's hidden Markov gradient over ours"""
    from dynamax.hidden_markov_model import hmm_filter

    rng = np.random.default_rng(0)
    for emission, plain in {"gaussian": ssm.zoo.lds, "poisson": ssm.zoo.poisson_lds}.items():
        y = rotations(emission, 0)[0]
        y[rng.random(y.shape) < 0.1] = np.nan
        models = ssm.zoo.switching_lds(2, 3, emission), plain(2)
        times = side_by_side(*(em_iteration(model, y)[0] for model in models))
        check(
            f"an EM iteration, {emission}", times[0] / times[1], most=3, note=milliseconds(*times)
        )

    def ours(params, y):
        return log_density(ssm.handlers.switching(hidden_markov), (y, *params), {}, {})[0]

    def theirs(params, y):
        logits, means = params
        cells = dist.Normal(means).log_prob(y[:, None]).sum(-1)
        start = jnp.full(len(means), 1 / len(means))
        return hmm_filter(start, jax.nn.softmax(logits), cells).marginal_loglik

    for count, num_steps in (2, 200), (3, 1000), (10, 10_000):
        params = jnp.array(rng.normal(size=(count, count))), jnp.array(rng.normal(size=(count, 4)))
        y = jnp.array(rng.normal(size=(num_steps, 4)))
        both = [jax.jit(jax.value_and_grad(f)).lower(params, y).compile() for f in (ours, theirs)]
        np.testing.assert_allclose(*(f(params, y)[1][0] for f in both), rtol=1e-6, atol=1e-8)
        times = side_by_side(*(jax.tree_util.Partial(f, params, y) for f in both))
        label = f"hidden Markov, {count} regimes, {num_steps} steps"
        check(label, times[1] / times[0], least=1, note=milliseconds(*times))


def regime_recovery():
    """of ten seeds, those in which nine steps in ten are put in the right regime"""
    for emission in ("gaussian", "poisson"):
        model, found = ssm.zoo.switching_lds(2, 3, emission), []
        for seed in range(10):
            y, regimes = rotations(emission, seed)
            found.append(
                accuracy(ssm.fit(model, y, method="em", seed=seed, progress=False), regimes)
            )
        check(
            emission,
            sum(x >= 0.9 for x in found),
            least=9,
            note=" ".join(f"{x:.2f}" for x in found),
        )


def regime_spikes():
    """held-out bits per spike on the reaching data, with 8 states"""
    if not (file := data_file("spikes_reach_delay_7dir.npz")):
        return
    train, test, shown, held_out = split(read_spikes(file))
    models = {
        "poisson_lds": ssm.zoo.poisson_lds(8),
        "three regimes": ssm.zoo.switching_lds(8, 3, "poisson"),
    }
    for name, model in models.items():
        fit = ssm.fit(model, train, method="em", tol=1e-6, progress=False)
        rates = fit.predict(shown)["mean"].to_numpy()
        check(name, bits_per_spike(*(x[..., held_out] for x in (rates, test, train))))
