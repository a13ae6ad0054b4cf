"""Which of the data's segments starts in which regime, where the model tells them apart."""

from collections.abc import Mapping
from itertools import combinations

import numpy as np

from ssm_ppl.program.model_trace import Values
from ssm_ppl.program.program import Program

LEAST_GAIN = 0.01


def best_order(program: Program, values: Values, axes: Mapping[str, int], is_whole: bool) -> Values:
    """Swaps two regimes along the `axes` of those sites while that raises the density.

    If they are all that follows the regime, and so `is_whole`, the prior alone decides.
    """

    def height(values: Values) -> float:
        trace = program.run(values)
        return float(trace.log_prior() + (0 if is_whole else program.log_likelihood(trace)))

    count = next((np.shape(values[name])[axis] for name, axis in axes.items()), 0)
    if count < 2:
        return values
    best, has_risen = height(values), True
    while has_risen:
        has_risen = False
        for pair in map(list, combinations(range(count), 2)):
            order = np.arange(count)
            order[pair] = pair[::-1]
            tried = values | {k: np.take(values[k], order, axis) for k, axis in axes.items()}
            if (reached := height(tried)) > best + LEAST_GAIN:
                values, best, has_risen = tried, reached, True
    return values
