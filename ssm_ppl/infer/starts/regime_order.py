"""Which of the data's segments starts in which regime, where the model tells them apart."""

from collections.abc import Callable, Mapping
from itertools import combinations, permutations
from typing import Any

import numpy as np

from ssm_ppl.program.model_trace import ModelTrace, Values
from ssm_ppl.program.program import Program

LEAST_GAIN = 0.01
# A chain orders its regimes if one move, or first regime, is so many times likelier than another.
LARGEST_ODDS = 10.0
# A rough division makes moves that the chain forbids. They count as this likely.
LEAST_PROBABILITY = 1e-3
# Of up to so many regimes, every order of a division is tried.
MOST_PERMUTED = 6


def has_ordered_regimes(trace: ModelTrace) -> bool:
    """Whether some chain's own probabilities tell its regimes apart, as from left to right."""
    for path in (x for x in trace.paths.values() if x.regimes):
        first, moves = _mean_probabilities(path.regimes.chain)
        leaving = moves[~np.eye(len(moves), dtype=bool)]
        if any(x.size and x.max() > LARGEST_ODDS * x.min() for x in (first, leaving)):
            return True
    return False


def best_order(program: Program, values: Values, axes: Mapping[str, int], is_whole: bool) -> Values:
    """Reorders the regimes along the `axes` of those sites while that raises the density.

    If they are all that follows the regime, and so `is_whole`, the prior alone decides, unless the
    chain itself orders the regimes.
    """

    def reordered(order: np.ndarray) -> Values:
        return values | {name: np.take(values[name], order, axis) for name, axis in axes.items()}

    def height(order: np.ndarray) -> float:
        trace = program.run(reordered(order))
        return float(trace.log_prior() + (program.log_likelihood(trace) if needs_data else 0))

    count = next((np.shape(values[name])[axis] for name, axis in axes.items()), 0)
    if count < 2:
        return values
    is_ordered = has_ordered_regimes(program.run(values))
    needs_data = is_ordered or not is_whole
    return reordered(_climb_orders(height, count, shifts=is_ordered))


def in_likeliest_order(labels: np.ndarray, seen: np.ndarray, chain: Any) -> np.ndarray:
    """The labels of (sequence, time), renamed to the regimes that suit the chain best."""
    first, moves = (np.log(x + LEAST_PROBABILITY) for x in _mean_probabilities(chain))
    starts, counts = np.zeros_like(first), np.zeros_like(moves)
    for own in (x[rows] for x, rows in zip(labels, seen, strict=True) if rows.any()):
        starts[own[0]] += 1
        np.add.at(counts, (own[:-1], own[1:]), 1)
    np.fill_diagonal(counts, 0)  # the chances of staying are learned, whatever the order

    def height(order: np.ndarray) -> float:
        return float(starts @ first[order] + (counts * moves[np.ix_(order, order)]).sum())

    if len(first) > MOST_PERMUTED:
        return _climb_orders(height, len(first), shifts=True)[labels]
    return max(map(np.array, permutations(range(len(first)))), key=height)[labels]


def _climb_orders(height: Callable[[np.ndarray], float], count: int, shifts: bool) -> np.ndarray:
    """By swaps. In a chain of stages those stick at a shifted order, so runs may also shift."""
    pairs = list(combinations(range(count), 2))
    moves = [([i, j], 1) for i, j in pairs]
    if shifts:
        moves += [(list(range(i, j + 1)), by) for i, j in pairs if j > i + 1 for by in (1, -1)]
    order = np.arange(count)
    best, has_risen = height(order), True
    while has_risen:
        has_risen = False
        for places, by in moves:
            tried = order.copy()
            tried[places] = np.roll(order[places], by)
            if (reached := height(tried)) > best + LEAST_GAIN:
                order, best, has_risen = tried, reached, True
    return order


def _mean_probabilities(chain: Any) -> tuple[np.ndarray, np.ndarray]:
    """Of the first regime and of each move. A stationary start says no more than the moves do."""
    count = chain.num_regimes
    first = chain.raw("initial_probs") if "initial_probs" in chain.given() else np.ones(count)
    moves = np.asarray(chain.raw("transition_probs")).reshape(-1, count, count)
    return np.asarray(first, float).reshape(-1, count).mean(0), np.nanmean(moves, 0)
