"""Programs drawn at random from the kinds of paths and likelihoods that Laplace's method takes."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

import ssm_ppl as ssm

T, D = 7, 3
PARAMS = {"pull": 0.6, "noise": 0.3, "weight": 0.4, "shape": 1.3}

# From two predictors for each cell, and a positive number.
FAMILIES = {
    "volatility": lambda a, b, s: dist.StudentT(4 + s, 0, jnp.exp(a / 2)),
    "mean and scale": lambda a, b, s: dist.Normal(a, s + jax.nn.softplus(b / 3)),
    "heavy tails": lambda a, b, s: dist.StudentT(3.0, a, s),
    "zero-inflated": lambda a, b, s: dist.ZeroInflatedPoisson(
        jax.nn.sigmoid(b - 1), s * jnp.exp(a)
    ),
    "multinomial": lambda a, b, s: dist.Multinomial(6, logits=s * a),
    "correlated": lambda a, b, s: dist.MultivariateNormal(jnp.sin(a), s * (np.eye(D) + 0.5)),
    "whole rows": lambda a, b, s: dist.Gamma(3 * s, jnp.exp(-a)).to_event(1),
}
STARTS = ("proper", "stationary", "diffuse", "nonlinear", "varying")
# The rows of the data that a site holds, and the steps of the path that it reads beside theirs.
COUPLINGS = {
    "none": (slice(None), ()),
    "lag": (slice(1, None), (slice(-1),)),
    "lead": (slice(-1), (slice(1, None),)),
    "both": (slice(1, -1), (slice(-2), slice(2, None))),
}
EXTRAS = ("none", "emission", "factor", "scale")


class Program(NamedTuple):
    family: str
    starts: tuple[str, ...]  # of each path
    size: int
    coupling: str
    extra: str
    has_trials: bool
    has_gaps: bool
    seed: int = 0

    @property
    def shapes(self):
        shape = (2,) * self.has_trials + (T, self.size)
        return {f"z{i}": shape for i in range(len(self.starts))}

    def dynamics(self, start, pull, noise):
        eye = np.eye(self.size)
        A, shared = (
            pull * eye + 0.1 * np.triu(1 - eye),
            {"noise_cov": noise * (eye + 0.3), "num_steps": T},
        )
        if start == "nonlinear":
            step = lambda z, t: A @ z + 0.3 * jnp.sin(z[::-1] + t)  # noqa: E731
            return ssm.NonlinearDynamics(
                step, initial_mean=pull * eye[0], initial_var=1.0, **shared
            )
        if start == "varying":
            A = ssm.per_step(jnp.cos(np.arange(T))[:, None, None] * A)
        options = {"stationary": {"initial_cov": "stationary"}, "diffuse": {"diffuse": True}}
        own = options.get(start, {"initial_cov": noise + eye, "initial_mean": pull})
        return ssm.LinearDynamics(A, bias=0.1 * pull, **own, **shared)

    def model(self, seen=None):
        """With a mask `seen` in place of NaN, it is plain NumPyro."""
        rng = np.random.default_rng(self.seed)
        loadings = rng.normal(size=(2, self.size * len(self.starts), D)) / 2
        rows, neighbours = COUPLINGS[self.coupling]

        def model(y):
            pull, noise, weight, shape = (numpyro.param(*x) for x in PARAMS.items())
            paths = [
                numpyro.sample(f"z{i}", self.dynamics(x, pull, noise).expand(y.shape[:-2]))
                for i, x in enumerate(self.starts)
            ]
            z = jnp.concatenate(paths, -1)
            own = z[..., rows, :] + weight * sum(jnp.tanh(z[..., x, :]) for x in neighbours)
            family = FAMILIES[self.family](*(own @ x for x in loadings), shape)
            if seen is not None:
                if self.family == "volatility":  # NumPyro's has no third derivative at its centre
                    family = dist.StudentT(family.df, 1e-12, family.scale)
                family = family.mask(seen[..., rows, 0] if family.event_dim else seen[..., rows, :])
            with numpyro.handlers.scale(scale=weight if self.extra == "scale" else 1.0):
                numpyro.sample("y", family, obs=y[..., rows, :])
            # Gaussian readings of every state, so that a diffuse start is determined.
            readings = np.cos(np.arange(z.size)).reshape(z.shape)
            if self.extra == "emission":
                emission = ssm.GaussianEmission(paths[-1], np.eye(self.size), noise_var=shape)
                numpyro.sample("x", emission, obs=readings[..., : self.size])
            if self.extra == "factor":  # its curvature has zeros on the diagonal
                numpyro.factor("f", 1 + weight / 8 * (z[..., 1:, :] * z[..., :-1, :]).sum())
            if "diffuse" in self.starts:
                numpyro.sample("w", dist.Normal(z, 1.0), obs=readings)

        return model

    def data(self):
        """With no gaps, and the mask of the cells that are seen."""
        shape, rng = (2,) * self.has_trials + (T, D), np.random.default_rng(self.seed)
        family = FAMILIES[self.family](np.zeros(shape), np.zeros(shape), 1.0)
        y = np.array(family.sample(jax.random.key(self.seed)), float)
        if self.family == "volatility":
            y[..., 2, :] = 0  # a slope with no curvature
        by_row = rng.random((*shape[:-1], 1) if family.event_dim else shape) > 0.25 * self.has_gaps
        return y, np.broadcast_to(by_row, shape)


def draw_program(seed):
    rng = np.random.default_rng(seed)

    def pick(options):
        return list(options)[rng.integers(len(options))]

    starts = tuple(pick(STARTS) for _ in range(pick((1, 1, 2))))
    family, marks = list(FAMILIES)[seed % len(FAMILIES)], (pick((False, True)) for _ in range(2))
    return Program(family, starts, pick((1, 2)), pick(COUPLINGS), pick(EXTRAS), *marks, seed)
