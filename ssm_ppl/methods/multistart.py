"""Several starts for an optimiser, and what it means if they end apart."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ssm_ppl.infer.starts.hidden_markov import divided_fits
from ssm_ppl.infer.starts.regime_order import has_ordered_regimes
from ssm_ppl.infer.starts.restarts import Factors, Restarts
from ssm_ppl.methods.outcome import Outcome
from ssm_ppl.methods.request import Request
from ssm_ppl.methods.thinning import sweep_work
from ssm_ppl.program.model_trace import Values, support_of
from ssm_ppl.program.program import Program
from ssm_ppl.validation import require_count, warn

# By default, the starts go on beyond the first number only while they disagree.
NUM_STARTS, MOST_STARTS = 4, 8
# A linear model gets them by default if its first run cost at most this: about a second.
BUDGET, OVERHEAD = 2e7, 10_000
SWITCHING_BUDGET = 5e7
# Objectives this close count as one mode; and a later start must gain this much to be preferred.
SAME_MODE, LEAST_GAIN = 1.0, 0.01
# A further start gets this many times the iterations of the first, and at least so many.
PATIENCE, LEAST_ITERATIONS = 5, 300


def best_of_starts(
    run: Callable[[Program, int, bool], Outcome],
    program: Program,
    request: Request,
    max_iter: int,
    num_starts: int | None,
    at: Callable[[Values], Program] | None = None,
) -> Outcome:
    """`run(program, max_iter, progress)` optimises from the program's own values.

    `at` gives the program at other values, in place of `Program.at`.
    """
    if num_starts is not None:
        require_count("num_starts", num_starts)
    first = run(program, max_iter, request.progress)
    count, least, most = len(_history(first)), num_starts or 1, num_starts or 1
    if num_starts is None and not request.init:
        if count < max_iter and _modes_may_compete(program, count):
            least, most = NUM_STARTS, MOST_STARTS
        max_iter = min(max_iter, max(PATIENCE * count, LEAST_ITERATIONS))
    # Blind starts do well enough, and need no compilation, where any regime may follow any other.
    divides = most > 1 and sees_all_data(request) and has_ordered_regimes(program.trace)
    divided = divided_fits(program, tuple(program.trace.values())) if divides else None
    restarts, tried = Restarts(program, request.seed, divided), 1
    best, last, ends = first, first, [first]
    best_factors: Factors = 1.0, 1.0
    for index in range(1, most):
        if last.interrupted or (index >= least and not disagreement(_with_ends(best, ends, index))):
            break
        # To confirm the best, start as it did.
        factors = restarts.noise_factors(index) if index < least else best_factors
        values = restarts.values(index, factors)
        # The model may refuse values that were chosen blindly.
        with suppress(ValueError, FloatingPointError):
            ends.append(last := run((at or program.at)(values), max_iter, False))
        if not last.problems and (best.problems or _height(last) > _height(best) + LEAST_GAIN):
            best, best_factors = last, factors
        tried = index + 1
    if last.interrupted and last is not first:
        message = f"Interrupted in start {tried}. The fit is the best of the starts before it."
        warn(message)
    return best if tried == 1 else _with_ends(best, ends, tried)


def sees_all_data(request: Request) -> bool:
    """Otherwise each process has its own part, and what one chooses from that may suit no other."""
    return request.mesh is None or not request.mesh.is_multi_process


def _with_ends(best: Outcome, ends: list[Outcome], tried: int) -> Outcome:
    """A run that stopped short of the best says nothing of where it would have ended."""
    told = [x for x in ends if x is best or not x.problems or _height(x) > _height(best)]
    return replace(best, starts=(*map(_height, told), *[-np.inf] * (tried - len(told))))


def disagreement(outcome: Outcome) -> str | None:
    """A message if the starts ended apart, and the kept one was not both highest and confirmed."""
    gaps = np.array([x - _height(outcome) for x in outcome.starts if x > -np.inf])
    if outcome.problems or len(gaps) < 2:
        return None
    if gaps.max() < SAME_MODE and (gaps > -SAME_MODE).sum() > 1:
        return None
    return (
        f"The starts disagree: they ended at {describe_ends(outcome)}. The fit is the best that "
        "converged, but a higher mode may exist. Raise num_starts, or choose a start with init=."
    )


def describe_ends(outcome: Outcome) -> str:
    ends = sorted((x for x in outcome.starts if x > -np.inf), reverse=True)
    unfinished = len(outcome.starts) - len(ends)
    text = f"objectives of {', '.join(f'{x:.1f}' for x in ends)}"
    return f"{text}, and {unfinished} did not finish" if unfinished else text


def _history(outcome: Outcome) -> np.ndarray:
    return np.asarray(outcome.objective)


def _height(outcome: Outcome) -> float:
    return float(_history(outcome)[-1])


def _modes_may_compete(program: Program, num_iterations: int) -> bool:
    """Indicators are drawn at random, so with them any two runs end apart."""
    trace = program.trace
    if any(support_of(site).is_discrete for site in trace.free_sites().values()):
        return False
    if any(path.regimes for path in trace.paths.values()):
        return num_iterations * sweep_work(program) <= SWITCHING_BUDGET
    is_nonlinear = not all(path.is_linear for path in trace.paths.values())
    passes = max((x.passes for x in program.solver_classes().values()), default=1)
    return is_nonlinear or num_iterations * (passes * sweep_work(program) + OVERHEAD) <= BUDGET
