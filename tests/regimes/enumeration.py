"""Small switching models, and their exact posterior from every sequence of regimes."""

from itertools import product

import numpy as np
import numpyro
from scipy.special import logsumexp
from scipy.stats import multivariate_normal

import ssm_ppl as ssm
from tests import oracle

T, M, K = 8, 2, 2
P, START = np.array([[0.8, 0.2], [0.35, 0.65]]), np.array([0.3, 0.7])
SEQUENCES = np.array(list(product(range(M), repeat=T)))


def log_priors(transitions=P, start=START):
    steps = np.broadcast_to(transitions, (T, M, M))[
        np.arange(1, T), SEQUENCES[:, :-1], SEQUENCES[:, 1:]
    ]
    return np.log(start[SEQUENCES[:, 0]]) + np.log(steps).sum(1)


def posterior(log_joint):
    """The log-likelihood, each sequence's probability, and each step's."""
    probs = np.exp(log_joint - (total := logsumexp(log_joint)))
    return total, probs, np.tensordot(probs, np.eye(M)[SEQUENCES], 1)


def system(num_channels=3, noise_rank=K, seed=0):
    """Every argument follows the regime."""
    rng = np.random.default_rng(seed)
    covs = lambda rank: np.stack([oracle.random_cov(rng, K, rank) for _ in range(M)])  # noqa: E731
    dynamics = {
        "transition": 0.5 * rng.normal(size=(M, K, K)),
        "bias": rng.normal(size=(M, K)),
        "noise_cov": covs(noise_rank),
        "initial_mean": rng.normal(size=(M, K)),
        "initial_cov": covs(K),
    }
    emission = {
        "loadings": rng.normal(size=(M, num_channels, K)),
        "bias": rng.normal(size=(M, num_channels)),
        "noise_var": rng.uniform(2, 4, (M, num_channels)),
    }
    y = 2 * rng.normal(size=(T, num_channels))
    y[2, 0] = y[5] = np.nan
    return dynamics, emission, y


def emit(y, dynamics, emission, transitions=P, **infer):
    def following(arguments):
        return {name: ssm.by_regime(s, x) for name, x in arguments.items()}

    length = y.shape[-2]
    with numpyro.plate_stack("trial", y.shape[:-2]):
        chain = ssm.MarkovRegimes(transitions, num_steps=length, initial_probs=START)
        s = numpyro.sample("s", chain, infer=infer)
        z = numpyro.sample("z", ssm.LinearDynamics(**following(dynamics), num_steps=length))
        numpyro.sample("y", ssm.GaussianEmission(z, **following(emission)), obs=y)


def given_sequence(dynamics, emission, y, s):
    """The data's log density and the path's mean, by dense algebra."""
    inverse, noise, H = np.eye(T * K), np.zeros((T * K, T * K)), np.zeros((y.size, T * K))
    offsets = dynamics["bias"][s]
    offsets[0] = dynamics["initial_mean"][s[0]]
    for t, j in enumerate(s):
        now = slice(t * K, t * K + K)
        noise[now, now] = dynamics["noise_cov" if t else "initial_cov"][j]
        H[t * y.shape[1] : (t + 1) * y.shape[1], now] = emission["loadings"][j]
        if t:
            inverse[now, t * K - K : t * K] = -dynamics["transition"][j]
    G, seen = np.linalg.inv(inverse), ~np.isnan(y.ravel())
    mean, cov, H = G @ offsets.ravel(), G @ noise @ G.T, H[seen]
    errors = (y - emission["bias"][s]).ravel()[seen] - H @ mean
    S = H @ cov @ H.T + np.diag(emission["noise_var"][s].ravel()[seen])
    smoothed = mean + cov @ H.T @ np.linalg.solve(S, errors)
    return multivariate_normal(cov=S).logpdf(errors), smoothed.reshape(T, K)


def enumerated(dynamics, emission, y):
    """As `posterior`, and then the path's mean."""
    terms, means = zip(*(given_sequence(dynamics, emission, y, s) for s in SEQUENCES), strict=True)
    found = posterior(log_priors() + terms)
    return *found, np.tensordot(found[1], means, 1)
