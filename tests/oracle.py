"""A linear-Gaussian model written out as one dense Gaussian. It shares no code with the library."""

import jax.numpy as jnp
import mpmath
import numpy as np
import numpyro
from jax.scipy.stats import multivariate_normal

import ssm_ppl as ssm

NDIM = {"A": 2, "b": 1, "Q": 2, "C": 2, "d": 1, "R": 2, "r": 1}


def random_cov(rng, size, rank=None):
    root = rng.normal(size=(size, size if rank is None else rank))
    return root @ root.T / size + (0.3 * np.eye(size) if rank is None else 0)


def random_system(seed, T, K, D, full_noise=False, varying=(), noise_rank=None):
    """Parameters by their textbook letters, and data."""
    rng = np.random.default_rng(seed)
    makers = {
        "A": lambda: (
            0.85 * np.linalg.qr(rng.normal(size=(K, K)))[0] + 0.05 * rng.normal(size=(K, K)) / K
        ),
        "b": lambda: rng.normal(size=K),
        "Q": lambda: random_cov(rng, K, noise_rank),
        "C": lambda: rng.normal(size=(D, K)),
        "d": lambda: rng.normal(size=D),
    }
    makers |= (
        {"R": lambda: random_cov(rng, D)} if full_noise else {"r": lambda: 0.3 + rng.random(D)}
    )
    params = {
        name: np.stack([make() for _ in range(T)]) if name in varying else make()
        for name, make in makers.items()
    }
    return params | {"m": rng.normal(size=K), "P": random_cov(rng, K)}, 2 * rng.normal(size=(T, D))


def with_gaps(y, share, seed=0):
    return np.where(np.random.default_rng(seed).random(y.shape) < share, np.nan, y)


def arguments(p):
    return {k: ssm.per_step(x) if jnp.ndim(x) > NDIM.get(k, 9) else x for k, x in p.items()}


def dynamics_of(p, num_steps):
    a = arguments(p)
    return ssm.LinearDynamics(
        a["A"],
        bias=a["b"],
        noise_cov=a["Q"],
        initial_mean=a["m"],
        initial_cov=a["P"],
        num_steps=num_steps,
    )


def emission_of(p, z):
    a = arguments(p)
    return ssm.GaussianEmission(z, a["C"], bias=a["d"], noise_cov=a.get("R"), noise_var=a.get("r"))


def model_of(p):
    def model(y):
        with numpyro.plate_stack("trial", y.shape[:-2]):
            z = numpyro.sample("z", dynamics_of(p, y.shape[-2]))
            numpyro.sample("y", emission_of(p, z), obs=y)

    return model


def _at(p, name, t):
    return p[name][t] if p[name].ndim > NDIM[name] else p[name]


def _block_diagonal(blocks, xp):
    return xp.block(
        [[b if i == j else 0 * b for j in range(len(blocks))] for i, b in enumerate(blocks)]
    )


def path_prior(p, T, xp=np):
    """The mean and covariance of the stacked path."""
    K = len(p["m"])
    identity = xp.asarray(np.eye(T * K, dtype=int))
    means, rows = [p["m"]], [identity[:K]]
    for t in range(1, T):
        means.append(_at(p, "A", t) @ means[-1] + _at(p, "b", t))
        rows.append(_at(p, "A", t) @ rows[-1] + identity[t * K : (t + 1) * K])
    response = xp.concatenate(rows)
    shocks = _block_diagonal([p["P"]] + [_at(p, "Q", t) for t in range(1, T)], xp)
    return xp.concatenate(means), response @ shocks @ response.T


def joint(p, y, xp=np):
    """The prior of the path, then the seen cells' errors, covariance and cross-covariance."""
    steps, seen = range(len(y)), ~np.isnan(y).ravel()
    mean, cov = path_prior(p, len(y), xp)
    C = _block_diagonal([_at(p, "C", t) for t in steps], xp)[seen]
    noises = [_at(p, "R", t) if "R" in p else xp.diag(_at(p, "r", t)) for t in steps]
    errors = y.ravel()[seen] - C @ mean - xp.concatenate([_at(p, "d", t) for t in steps])[seen]
    return mean, cov, errors, C @ cov @ C.T + _block_diagonal(noises, xp)[seen][:, seen], C @ cov


def log_likelihood(p, y, xp=np):
    _, _, errors, S, _ = joint(p, y, xp)
    return multivariate_normal.logpdf(errors, 0 * errors, S) if len(errors) else 0.0 * p["m"].sum()


def posterior(p, y):
    """The mean (T, K) and covariance (T, K, T, K) of the path."""
    mean, cov, errors, S, cross = joint(p, y)
    gain, shape = np.linalg.solve(S, cross).T, (len(y), len(p["m"]))
    return (mean + gain @ errors).reshape(shape), (cov - gain @ cross).reshape(shape + shape)


def precise(p, y):
    """The log-likelihood, posterior mean and posterior covariance, in 60 digits."""
    with mpmath.workdps(60):
        lift = np.vectorize(mpmath.mpf, otypes=[object])
        mean, cov, errors, S, cross = joint({k: lift(x) for k, x in p.items()}, y)
        S = mpmath.matrix(S.tolist())
        inverse, shape = np.array((S**-1).tolist(), object), (len(y), len(p["m"]))
        value = errors @ inverse @ errors + mpmath.log(
            mpmath.det(S) * (2 * mpmath.pi) ** len(errors)
        )
        gain = cross.T @ inverse
        mean, cov = (mean + gain @ errors).astype(float), (cov - gain @ cross).astype(float)
        return -float(value) / 2, mean.reshape(shape), cov.reshape(shape + shape)


def step_covs(cov, lag=0):
    """Cov(z[t], z[t - lag]) for t ≥ lag."""
    return np.array([cov[t, :, t - lag] for t in range(lag, len(cov))]).reshape(
        -1, *cov.shape[1::2]
    )
