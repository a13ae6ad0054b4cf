"""Which sites of a model have conditionals in closed form, and which need numerical updates."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints

from ssm_ppl.distributions import MarkovRegimes
from ssm_ppl.infer.mstep.plan import (
    CORRELATED,
    Autoregression,
    Indicators,
    Noise,
    Plan,
    Probabilities,
    Uses,
    Weights,
    has_zeros,
)
from ssm_ppl.infer.mstep.regression import Regression
from ssm_ppl.infer.relevance import find_relevances
from ssm_ppl.priors import BetaPrime, MatrixF
from ssm_ppl.priors.conjugate import ConjugateNormal
from ssm_ppl.program.companion import Companion, Place
from ssm_ppl.program.model_trace import ModelTrace, entry_support, fixed_zeros, has_prior
from ssm_ppl.program.structure import Use


def make_plan(
    trace: ModelTrace, uses: Uses, companions: Mapping[str, Companion | None], update_params: bool
) -> Plan:
    regressions = tuple(_regressions(trace, companions))
    sites = trace.free_sites()
    free = [name for name, site in sites.items() if update_params or site["type"] == "sample"]
    reached = {name: _reached(trace, regressions, uses[name]) for name in free}

    weights = _find_weights(trace, uses, reached)
    noises = tuple(filter(None, (_as_noise(trace, name, uses, reached, weights) for name in free)))
    named = {noise.site for noise in noises}
    weights = tuple(x if x.scaled_by in named else x._replace(scaled_by=None) for x in weights)
    # A scaled block is integrated out of its noise's update, so nothing may move in between.
    weights = tuple(sorted(weights, key=lambda block: block.scaled_by is not None))
    relevances = find_relevances(trace, uses)
    indicators = tuple(filter(None, (_as_indicators(trace, name, uses, weights) for name in free)))
    autoregressions = tuple(
        filter(None, (_as_autoregression(trace, x, uses, reached) for x in free))
    )

    chains = tuple(filter(None, (_as_probabilities(trace, x, uses) for x in free)))
    named |= {x.site for x in autoregressions} | {x.site for x in chains}
    named |= {name for block in weights for name in block.sites} | {x.site for x in relevances}
    named |= {name for block in indicators for name in (block.site, block.rate) if name}
    numerical = tuple(name for name in free if name not in named)
    entered = [pair for name in numerical for pair in reached[name]]
    touched = {regression for regression, _ in entered}
    restated = {regression for regression, use in entered if use.argument in ("data", "inputs")}
    subsets = (tuple(x for x in regressions if x in subset) for subset in (touched, restated))
    return Plan(
        regressions,
        weights,
        noises,
        relevances,
        indicators,
        autoregressions,
        chains,
        numerical,
        *subsets,
    )


def _regressions(trace: ModelTrace, companions: Mapping[str, Companion | None]) -> list[Regression]:
    found = []
    for name, path in trace.paths.items():
        own: list[tuple[Any, str]] = [("start", name), ("transition", name)]
        users = path.users()
        own += [(users[x.name].regression, x.name) for x in path.observed if x.emission.sees_states]
        found += [
            Regression(
                kind, name, site, companions[name], bool(path.regimes and users[site].switches)
            )
            for kind, site in own
            if path.has_states
        ]
    return found


Reached = list[tuple[Regression, Use]]


def _reached(trace: ModelTrace, regressions: tuple[Regression, ...], uses: list[Use]) -> Reached:
    """The regressions that a site enters. A stationary start is an indirect use of the dynamics."""
    found = []
    for use in (use for use in uses if use.argument not in MarkovRegimes.axes):
        for regression in (x for x in regressions if x.site == use.user):
            own = regression.distribution(trace)
            if not regression.is_latent or (regression.kind == "start") == use.argument.startswith(
                "initial"
            ):
                found.append((regression, use))
            elif regression.kind == "start" and own.stationary:
                sets_mean = use.argument == "bias" and "initial_mean" not in own.given()
                if sets_mean or use.argument in ("transition", "noise_cov", "noise_var"):
                    found.append((regression, use._replace(direct=False)))
    return found


def _is_plain(
    trace: ModelTrace, name: str, regression: Regression, use: Use, allowed: tuple[str, ...]
) -> bool:
    """Whether the site is one of those arguments, or a part of one in a companion form."""
    return (
        (use.direct or regression.place(use.argument, name) is not None)
        and use.argument in allowed
        and not (own := regression.distribution(trace)).varies(use.argument)
        # The sums cannot tell one number for each regime, or an entry for each trial, from others.
        and (not regression.switches or _lines_up(trace.values()[name], own, use.argument))
    )


def _lines_up(value: Any, own: Any, argument: str) -> bool:
    is_pooled = (
        argument in ("bias", "initial_mean") and jnp.shape(value)[-1:] != own.event_shape[1:]
    )
    return jnp.shape(value) == jnp.shape(own.raw(argument)) and not is_pooled


def _is_flat(site: dict[str, Any], *kinds: Any) -> bool:
    if site["type"] != "param":
        return False
    return any(entry_support(site) is kind for kind in kinds)


def _find_weights(
    trace: ModelTrace, uses: Uses, reached: Mapping[str, Reached]
) -> tuple[Weights, ...]:
    values, groups = trace.values(), defaultdict(list)
    for name, entries in reached.items():
        site = trace.free_sites()[name]
        flat = _is_flat(site, constraints.real, fixed_zeros(site))
        plain = all(_is_plain(trace, name, x, use, x.weight_arguments) for x, use in entries)
        if not (entries and plain and len(entries) == len(uses[name])):
            continue
        regressions, argument = tuple(x for x, _ in entries), entries[0][1].argument
        own = regressions[0].distribution(trace)
        batch, is_glm = own.batch_of(argument), any(x.kind == "glm" for x in regressions)
        correlated = has_prior(trace, name, *CORRELATED) or (
            has_prior(trace, name, ConjugateNormal) and trace.prior(name).noise_cov is not None
        )
        recognised = flat or correlated or has_prior(trace, name, dist.Normal, ConjugateNormal)
        places = [x.place(use.argument, name) for x, use in entries]
        whole = (
            any(places)
            or jnp.ndim(values[name]) > 0
            or all(x.distribution(trace).event_shape[1] == 1 for x in regressions)
        )
        roles = {(use.argument, x and x[3:5]) for (_, use), x in zip(entries, places, strict=True)}
        awkward = (correlated and batch) or (
            is_glm
            and (
                correlated
                or any(places)
                or has_zeros(trace, name)
                or not _suits_newton(trace, regressions)
            )
        )
        if recognised and whole and len(roles) == 1 and not awkward:
            scalers = (
                k
                for k, found in uses.items()
                for use in found
                if use.user == name and use.direct and use.argument.startswith("noise")
                if _keeps_rows(places[0], jnp.shape(values[name]), regressions[0].num_rows(trace))
            )
            groups[regressions, batch, flat, next(scalers, None)].append(
                (name, argument, correlated)
            )

    blocks = []
    for (regressions, _, flat, scaled_by), members in groups.items():
        members.sort(key=lambda member: regressions[0].weight_arguments.index(member[1]))
        sites, arguments, correlations = zip(*members, strict=True)
        by_rows = not any(correlations) and all(x.has_diagonal_noise(trace) for x in regressions)
        blocks.append(Weights(sites, arguments, regressions, flat, scaled_by, by_rows))
    return tuple(blocks)


def _keeps_rows(place: Place | None, shape: tuple[int, ...], count: int) -> bool:
    """Whether the site's rows are those of its regression."""
    return place is None or (
        shape[:1] == (count,) and place.rows == tuple(np.indices(shape)[0].ravel().tolist())
    )


def _suits_newton(trace: ModelTrace, regressions: tuple[Regression, ...]) -> bool:
    """Newton's method on each channel needs one GLM, whose weights all trials and steps share."""
    return (
        len(regressions) == 1
        and not regressions[0].switches
        and set(regressions[0].leading_shape(trace)) == {1}
    )


def _as_noise(
    trace: ModelTrace,
    name: str,
    uses: Uses,
    reached: Mapping[str, Reached],
    weights: tuple[Weights, ...],
) -> Noise | None:
    entries = reached[name]
    if not entries or not all(
        _is_plain(trace, name, x, use, x.noise_arguments) for x, use in entries
    ):
        return None
    regressions = tuple(x for x, _ in entries)
    places = [x.place(use.argument, name) for x, use in entries]
    is_square = jnp.ndim(trace.values()[name]) == 2
    shapes = {
        (is_square if x else use.argument != "noise_var", None if not x or x.is_corner else x.rows)
        for (_, use), x in zip(entries, places, strict=True)
    }
    is_matrix, rows = next(iter(shapes))
    if is_matrix:
        positive = (constraints.positive_definite,)
    else:
        positive = (constraints.positive, constraints.softplus_positive)  # type: ignore[assignment]
    flat = _is_flat(trace.free_sites()[name], *positive)
    families = (dist.InverseWishart, MatrixF) if is_matrix else (dist.InverseGamma, BetaPrime)
    conjugate = has_prior(trace, name, *families)

    # Any other use must be to scale the prior of one block of these same regressions.
    scaled = [block for block in weights if block.scaled_by == name]
    others = [use for use in uses[name] if use not in (use for _, use in entries)]
    children = (
        scaled[0].sites
        if len(scaled) == 1 and rows is None and set(scaled[0].regressions) <= set(regressions)
        else ()
    )
    role = "noise_cov" if is_matrix else "noise_var"
    sound = all(use.direct and use.argument == role and use.user in children for use in others)
    return (
        Noise(name, regressions, is_matrix, flat, rows)
        if (flat or conjugate) and sound and len(shapes) == 1
        else None
    )


def _as_autoregression(
    trace: ModelTrace, name: str, uses: Uses, reached: Mapping[str, Reached]
) -> Autoregression | None:
    entries, site = reached[name], trace.free_sites()[name]
    if not entries or not all(use.direct and use.argument == "noise_ar" for use in uses[name]):
        return None
    flat = site["type"] == "param"
    by_entry = flat or (site["scale"] is None and not trace.prior(name).event_shape)
    return Autoregression(name, tuple(x for x, _ in entries), flat) if by_entry else None


def _as_probabilities(trace: ModelTrace, name: str, uses: Uses) -> Probabilities | None:
    if len(uses[name]) != 1 or not uses[name][0].direct:
        return None
    user, argument, _ = uses[name][0]
    paths = (x for x in trace.paths.values() if x.regimes and user == (x.regimes.name or x.name))
    if argument not in ("transition_probs", "initial_probs") or not (path := next(paths, None)):
        return None
    chain, flat = path.regimes.chain, _is_flat(trace.free_sites()[name], constraints.simplex)
    # A stationary start depends on the transitions too.
    is_plain = "initial_probs" in chain.given() and not (
        chain.is_recurrent or chain.varies(argument)
    )
    is_known = flat or has_prior(trace, name, dist.Dirichlet)
    is_plain |= argument == "initial_probs"
    return Probabilities(name, path.name, argument, flat) if is_plain and is_known else None


def _as_indicators(
    trace: ModelTrace, name: str, uses: Uses, weights: tuple[Weights, ...]
) -> Indicators | None:
    if not has_prior(trace, name, dist.BernoulliProbs) or len(uses[name]) != 1:
        return None
    (use,) = uses[name]
    blocks = (
        x
        for x in weights
        if use.user in x.sites and x.by_rows and x.regressions[0].kind != "glm"
        if all(
            place is None or place.is_corner
            for place in map(x.regressions[0].place, x.arguments, x.sites)
        )
    )
    if not (use.direct and use.argument == "included" and any(blocks)):
        return None
    rates = (
        k for k in uses if uses[k] == [Use(name, "probs", True)] and has_prior(trace, k, dist.Beta)
    )
    return Indicators(name, use.user, next(rates, None))
