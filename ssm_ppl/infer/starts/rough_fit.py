"""A rough linear model of a path's data: principal components, then regression."""

from collections.abc import Callable
from itertools import product
from typing import Any

import numpy as np

from ssm_ppl.solvers.path import Observed, Path

# Whether the engine may choose (site, argument).
IsOpen = Callable[[str, str], bool]
Guesses = dict[tuple[str, str], np.ndarray]

LARGEST_RADIUS = 0.95


def guess_arguments(
    path: Path,
    is_open: IsOpen,
    allowed: Guesses,
    order: int,
    divide: Callable[[np.ndarray], list[np.ndarray]] | None = None,
) -> Guesses:
    """A value for each argument of a linear path and its emissions, by (site, argument).

    `allowed` marks, in the arguments that have fixed zeros, the other entries. An open transition
    reaches back `order` steps. If `divide` marks the states' steps for each regime, there is also a
    value for each of those, along a first axis, under `by_regime_key`.
    """
    path = path.unwarped()[0]
    leading = (*path.batch_shape, path.num_steps)

    def by_trial(array: Any, ndim: int = 1) -> np.ndarray:
        own = np.shape(array)[-ndim:]
        return np.broadcast_to(np.asarray(array, float), leading + own).reshape(
            -1, path.num_steps, *own
        )

    def design(own: Any, name: str) -> tuple[np.ndarray, np.ndarray]:
        """The regressors of the open offsets, and the offsets that are given."""
        columns, given = [by_trial(np.ones(1))[..., :0]], by_trial(np.zeros(own.event_shape[1]))
        if "inputs" in own.given() and is_open(name, "input_weights"):
            columns.append(np.nan_to_num(by_trial(own.array("inputs"))))
        elif "inputs" in own.given():
            given = given + by_trial(own.offsets() - own.timed("bias"))
        if is_open(name, "bias"):
            return np.concatenate([*columns, by_trial(np.ones(1))], -1), given
        return np.concatenate(columns, -1), given + by_trial(own.timed("bias"))

    designs = [design(site.emission, site.name) for site in path.observed]
    data = [
        by_trial(site.emission.working_data(np.asarray(site.value, float))) - given
        for site, (_, given) in zip(path.observed, designs, strict=True)
    ]
    centered = np.concatenate(
        [_regress(y, x)[1] for y, (x, _) in zip(data, designs, strict=True)], -1
    )
    live = np.where(np.isnan(centered).all(-1, keepdims=True), np.nan, 0)
    own = path.dynamics
    free_basis = all(is_open(site.name, "loadings") for site in path.observed)
    loadings = [np.asarray(site.emission.timed("loadings")) for site in path.observed]
    C = np.concatenate([x.reshape(-1, *x.shape[-2:]).mean(0) for x in loadings])
    if free_basis:
        masks = [
            allowed.get((site.name, "loadings"), np.ones(x.shape[-2:], bool))[:, : C.shape[1]]
            for site, x in zip(path.observed, loadings, strict=True)
        ]
        states = _block_components(centered, np.concatenate(masks))
        agreement = np.einsum("ntk,ntk->k", states, np.nan_to_num(centered) @ C)
        states = states * np.where(agreement < 0, -1, 1) + live
    else:
        states = (
            np.where(np.isnan(centered), _column_means(centered), centered) @ np.linalg.pinv(C).T
            + live
        )

    def fit_dynamics(states: np.ndarray) -> Guesses:
        return _fit_dynamics(
            states,
            *design(own, path.name),
            by_trial(own.timed("transition"), 2),
            path.name,
            is_open,
            order,
        )

    guesses = fit_dynamics(states)
    if free_basis and not is_open(path.name, own.noise_name):
        # Stretch the states until their shocks have the size that the model fixes.
        noise = np.asarray(own.array(own.noise_name))
        noise = np.linalg.diagonal(noise) if own.noise_name == "noise_cov" else np.atleast_1d(noise)
        wanted = noise.reshape(-1, noise.shape[-1])[-1]
        stretch = np.sqrt(wanted / guesses[path.name, "noise_var"])
        states = states * np.where(stretch > 0, stretch, 1)
        guesses = fit_dynamics(states)

    def fit_emissions(states: np.ndarray) -> Guesses:
        guesses: Guesses = {}
        for site, y, (x, given) in zip(path.observed, data, designs, strict=True):
            guesses |= _fit_emission(
                site, states, y, x, by_trial(site.emission.timed("loadings"), 2), is_open
            )
            if is_open(site.name, "bias"):
                fitted = (guesses[site.name, "fitted"] + given).reshape(
                    *path.batch_shape, *y.shape[1:]
                )
                guesses[site.name, "bias"] += site.emission.bias_correction(site.value, fitted)
        return guesses

    guesses |= fit_emissions(states)
    parts = [np.where(own[..., None], states, np.nan) for own in (divide(states) if divide else [])]
    each = [fit_dynamics(x) | fit_emissions(x) for x in parts]
    if not is_open(path.name, "bias"):
        # States with no offset of their own keep a mean of zero, and so leave theirs to the data's.
        for site, (part, found) in product(path.observed, zip(parts, each, strict=True)):
            if (site.name, "bias") in found:
                found[site.name, "bias"] += found[site.name, "loadings"].reshape(
                    -1, site.emission.event_shape[1], part.shape[-1]
                )[0] @ _column_means(part)
    return guesses | {by_regime_key(*k): np.stack([x[k] for x in each]) for k in guesses if each}


def by_regime_key(site: str, argument: str) -> tuple[str, str]:
    return site, f"{argument} by regime"


def _column_means(cells: np.ndarray) -> np.ndarray:
    return np.nansum(cells, (0, 1)) / np.maximum((~np.isnan(cells)).sum((0, 1)), 1)


def _regress(targets: np.ndarray, regressors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Least squares for each target over its seen steps. Returns the weights and the residuals."""
    seen = ~np.isnan(targets) & ~np.isnan(regressors).any(-1, keepdims=True)
    rows = seen.reshape(-1, seen.shape[-1])
    x = np.nan_to_num(regressors).reshape(len(rows), -1)
    sizes = np.sqrt((x**2).mean(0))
    sizes = np.where(sizes > 0, sizes, np.inf)  # a column of zeros gets a weight of zero
    # In an orthonormal basis, a regressor that is far from zero keeps its digits.
    x, strengths, axes = np.linalg.svd(x / sizes, full_matrices=False)
    kept = strengths > 1e-12 * strengths.max(initial=0)
    x, y = x[:, kept], np.where(seen, targets, 0).reshape(rows.shape)
    grams = np.stack([x[used].T @ x[used] for used in rows.T])
    weights = (np.linalg.pinv(grams, 1e-12, hermitian=True) @ (y.T @ x)[..., None])[..., 0]
    weights = weights / strengths[kept] @ axes[kept] / sizes
    return weights, np.where(seen, targets - regressors @ weights.T, np.nan)


def _block_components(centered: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    """The widest block first, and each from what those before it leave of its channels."""
    blocks, owners = np.unique(allowed.T, axis=0, return_inverse=True)
    states = np.zeros((*centered.shape[:2], allowed.shape[1]))
    for index in np.argsort(-blocks.sum(1), kind="stable"):
        members, own = blocks[index] | ~blocks[index].any(), owners == index
        states[..., own] = _principal_components(centered[..., members], own.sum())
        if len(blocks) > 1:
            centered = np.where(members, _regress(centered, states[..., own])[1], centered)
    return states


def _principal_components(centered: np.ndarray, count: int) -> np.ndarray:
    """Scores with unit variance. Earlier steps join in where channels are too few."""
    sizes = np.sqrt(_column_means(centered**2))
    varied = sizes > 1e-9 * np.median(sizes)
    standard = np.nan_to_num(centered) / np.where(varied, sizes, np.inf)
    lags = range(-(-count // standard.shape[-1]))
    stacked = np.concatenate([np.roll(standard, lag, axis=1) for lag in lags], -1)
    left, strengths, right = np.linalg.svd(
        stacked.reshape(-1, stacked.shape[-1]), full_matrices=False
    )
    scores = np.random.default_rng(0).normal(size=(len(left), count))
    found = min(count, int((strengths > 1e-8 * strengths[0]).sum()))
    signs = np.where((right[:found] ** 3).sum(1) + 1e-6 * (left[:, :found] ** 3).sum(0) < 0, -1, 1)
    scores[:, :found] = left[:, :found] * signs * np.sqrt(len(left))
    return scores.reshape(*centered.shape[:2], count)


def _offsets(name: str, weights: np.ndarray, is_open: IsOpen) -> Guesses:
    if is_open(name, "bias"):
        return {(name, "input_weights"): weights[:, :-1], (name, "bias"): weights[:, -1].copy()}
    return {(name, "input_weights"): weights}


def _fit_dynamics(
    states: np.ndarray,
    x: np.ndarray,
    given: np.ndarray,
    A: np.ndarray,
    name: str,
    is_open: IsOpen,
    order: int,
) -> Guesses:
    earlier = np.concatenate([np.roll(states, lag + 1, axis=1) for lag in range(order)], -1)
    earlier[:, :order], (count, size) = np.nan, (states.shape[-1], earlier.shape[-1])
    if is_open(name, "transition"):
        A = _regress(states - given, np.concatenate([earlier, x], -1))[0][:, :size]
        roots = np.linalg.eigvals(np.vstack([A, np.eye(size - count, size)]))
        shrink = LARGEST_RADIUS / max(np.abs(roots).max(), LARGEST_RADIUS)
        A = A * shrink ** (1 + np.arange(size) // count)
    weights, shocks = _regress(states - given - (A @ earlier[..., None])[..., 0], x)
    mean = _column_means(states)
    spread = _positive(_column_means((states - mean) ** 2))
    noise = _column_means(shocks**2)
    noise = _positive(noise + 1e-2 * noise.mean())
    found = {"transition": A, "noise_var": noise, "noise_cov": np.diag(noise)}
    found |= {"initial_mean": _column_means(states[:, :1]), "initial_cov": np.diag(spread)}
    return {(name, argument): value for argument, value in found.items()} | _offsets(
        name, weights, is_open
    )


def _fit_emission(
    site: Observed, states: np.ndarray, y: np.ndarray, x: np.ndarray, C: np.ndarray, is_open: IsOpen
) -> Guesses:
    if is_open(site.name, "loadings"):
        C = _regress(y, np.concatenate([states, x], -1))[0][:, : states.shape[-1]]
    weights, errors = _regress(y - (C @ states[..., None])[..., 0], x)
    # Components soak up noise, so a share of each channel's step-to-step change is a floor.
    noise = np.maximum(_column_means(errors**2), _column_means(np.diff(y, axis=1) ** 2) / 10)
    noise = np.where(
        noise > 1e-24 * _column_means(y**2), noise, 1e-2 * _positive(_column_means(y**2))
    )
    found = {"loadings": C, "noise_var": noise, "noise_cov": np.diag(noise), "fitted": y - errors}
    return {(site.name, argument): value for argument, value in found.items()} | _offsets(
        site.name, weights, is_open
    )


def _positive(sizes: np.ndarray) -> np.ndarray:
    return np.where(sizes > 0, sizes, sizes.max() if sizes.max() > 0 else 1.0)
