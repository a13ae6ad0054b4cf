"""The states given the regimes, and the regimes given the states, for EM and Gibbs.

Variational EM takes the regimes and the states as independent, and updates each given the other.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ssm_ppl.distributions import GaussianEmission, LinearDynamics, per_step
from ssm_ppl.distributions.arguments import Index
from ssm_ppl.distributions.emissions import Cells
from ssm_ppl.filtering.chain import Gaussian, leaving
from ssm_ppl.filtering.linalg import diagonal_matrix, matvec, outer, psd_root
from ssm_ppl.filtering.linear.smoother import Smoothed
from ssm_ppl.filtering.switching import averaging, hidden
from ssm_ppl.solvers.expectation import Expectation, States
from ssm_ppl.solvers.kalman import Kalman
from ssm_ppl.solvers.laplace.cells import Laplace
from ssm_ppl.solvers.path import Observed, Path
from ssm_ppl.solvers.switching.paths import (
    each_sequence,
    in_regime,
    of_sequence,
    regime_log_likelihoods,
    side_by_side,
)


class WarmStart(NamedTuple):
    """Where the next E-step starts."""

    pairs: Array
    means: Array


def expected_log_transitions(chain: Any, states: States) -> Array:
    """Of one sequence. Where they depend on z[t-1], they are averaged over its cubature points."""
    if not chain.is_recurrent:
        return chain.log_transitions()
    means, covs = (jnp.roll(x, 1, 0) for x in states[:2])  # type: ignore[arg-type]
    spread = jnp.moveaxis(psd_root(covs), -1, 0) * means.shape[-1] ** 0.5
    return jax.vmap(chain.log_transitions)(means + jnp.concatenate([spread, -spread])).mean(0)


def _forms(side: Path) -> Any:
    """By sequence and regime."""
    chains = side.map_sequences(lambda own, _: own.chain()._replace(pattern=None))
    forms = averaging.pair_forms
    for _ in side.batch_shape[:-1]:
        forms = jax.vmap(forms)
    return forms(chains)


def _recurrence(chain: Any, guess: WarmStart) -> tuple[Array, Array] | None:
    """J and h of the transitions' expected log probability, expanded about the last means."""
    if not chain.is_recurrent:
        return None
    W, pairs = chain.array("state_weights"), leaving(guess.pairs)
    probs = leaving(jnp.exp(chain.log_transitions(jnp.roll(guess.means, 1, 0))))
    expected = pairs.sum(-1, keepdims=True) * probs
    J = W.T @ (diagonal_matrix(expected.sum(1)) - expected.mT @ probs) @ W
    return J, (pairs - expected).sum(1) @ W + matvec(J, guess.means)


class _Weighted:
    """An emission in one regime, whose cells count by that regime's probability."""

    def __init__(self, emission: Any, probs: Array) -> None:
        self.emission, self.probs = emission, probs[..., None]

    has_lags = False

    @property
    def inner(self) -> "_Weighted":
        return self

    def cells(self, value: Any) -> Cells:
        own = self.emission.cells(value)
        return own._replace(log_prob=lambda predictor: self.probs * own.log_prob(predictor))


def _averaged_sites(path: Path, probs: Array) -> tuple[Observed, ...]:
    """A regime's Gaussian data counts by its probability if its noise is divided by that."""

    def weighted(own: Any, probs: Array) -> Any:
        if not isinstance(own, GaussianEmission):
            return _Weighted(own, probs)
        probs = jnp.maximum(probs, jnp.finfo(probs.dtype).eps ** 2)
        shape = probs.shape + (1,) * len(own.axes[own.noise_name])
        noise = per_step(own.timed(own.noise_name) / probs.reshape(shape))
        return own.replace(**{own.noise_name: noise})

    found = []
    for name, own, value in in_regime(path, 0).observed:
        whole = path.emission(name)
        copies = (
            [weighted(whole.in_regime(j), probs[..., j]) for j in range(probs.shape[-1])]
            if whole.switches
            else [own]
        )
        found += [Observed(name, x, value) for x in copies]
    return tuple(found)


def _expected_data(site: Observed, means: Array, covs: Array | None) -> Array:
    """E log p(y[t] | z[t]) at each step."""
    _, own, value = site
    if covs is None:
        return own.with_states(means).step_log_prob(value)
    if not isinstance(own, GaussianEmission):
        return own.expected_log_prob(*own.predictor_moments(Gaussian(means, covs)), value).sum(-1)
    cells = own.cells(value)
    if cells.loadings.shape[-3] == 1:
        spread = jnp.einsum(
            "...tpq,...ipq->...ti", covs, outer(*[cells.loadings[..., 0, :, :]] * 2)
        )
    else:
        spread = ((cells.loadings @ covs) * cells.loadings).sum(-1)
    fit = cells.log_prob(matvec(cells.loadings, means))
    return (fit - jnp.where(jnp.isnan(value), 0, spread) / 2).sum(-1)


def _regime_model(path: Path, forms: Any, states: States) -> tuple[hidden.Hidden, Array]:
    """The chain of the regimes given the states, and the log density that no regime changes."""
    own, common, chain = (
        regime_log_likelihoods(path),
        jnp.zeros(path.batch_shape),
        path.regimes.chain,
    )
    for site in in_regime(path, 0).observed:
        whole = path.emission(site.name)
        if whole.switches:
            sites = (site._replace(emission=whole.in_regime(j)) for j in range(chain.num_regimes))
            own += jnp.stack([_expected_data(x, states.means, states.covs) for x in sites], -1)
        else:
            common += _expected_data(site, states.means, states.covs).sum(-1)

    def one(index: Index) -> hidden.Hidden:
        known, sequence = of_sequence(states, index), chain.sequence(index)
        moves = averaging.expected_log_moves(of_sequence(forms, index), *known[:3])
        probs = sequence.array("transition_probs")
        if chain.is_recurrent:
            probs = jnp.exp(expected_log_transitions(sequence, known))
        return hidden.Hidden(sequence.start(), probs, own[index] + moves)

    return each_sequence(path, one), common


def variational_step(path: Path, guess: WarmStart) -> Expectation:
    """The states' moments given the guess, then the regimes' probabilities given those."""
    path, log_det = path.unwarped()
    forms, probs = _forms(side_by_side(path)), guess.pairs.sum(-2)

    def chain_of(index: Index) -> Any:
        extra = _recurrence(path.regimes.chain.sequence(index), of_sequence(guess, index))
        return averaging.averaged_chain(of_sequence(forms, index), probs[index], extra)

    mean, cov, A, b, Q, *_ = each_sequence(path, chain_of)
    dynamics = LinearDynamics(
        per_step(A), bias=per_step(b), noise_cov=per_step(Q), initial_mean=mean, initial_cov=cov,
        num_steps=path.num_steps,
    )  # fmt: skip
    averaged = replace(path, dynamics=dynamics, observed=_averaged_sites(path, probs), regimes=None)
    if all(isinstance(x.emission, GaussianEmission) for x in averaged.observed):
        smoothed = Kalman(averaged).moments()
    else:
        smoothed, skew = Laplace(averaged, near=guess.means).moments_and_skew()
        smoothed = smoothed._replace(means=smoothed.means + skew)
    models, common = _regime_model(path, forms, states := States(*smoothed[:3]))

    def regimes(index: Index) -> tuple[Array, Array]:
        run = hidden.forward(model := of_sequence(models, index))
        entropy = averaging.entropies(Smoothed(*of_sequence(smoothed, index))).sum()
        return hidden.posterior(model, run).pairs(), run.log_terms.sum() + entropy

    pairs, totals = each_sequence(path, regimes)
    totals = jnp.where(path.dynamics.is_proper(), totals + common + log_det.sum(-1), -jnp.inf)
    return Expectation(
        states._replace(pairs=pairs), totals.sum(), {}, WarmStart(pairs, states.means)
    )


def draw_regimes(path: Path, states: Array, uniforms: Array) -> Array:
    """All at once, given the states."""
    models = _regime_model(path, _forms(side_by_side(path)), States(states))[0]

    def one(index: Index) -> Array:
        run = hidden.forward(model := of_sequence(models, index))
        return hidden.posterior(model, run).draw(uniforms[index])

    return each_sequence(path, one)
