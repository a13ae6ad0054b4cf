"""Several starts for an optimiser, and what it means if they end apart."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints
from numpyro.distributions.transforms import biject_to

from ssm_ppl.infer.relevance import find_relevances
from ssm_ppl.infer.starts.first import at_start
from ssm_ppl.methods.outcome import Outcome
from ssm_ppl.methods.request import Request
from ssm_ppl.methods.thinning import sweep_work
from ssm_ppl.program.companion import matrix_sites
from ssm_ppl.program.model_trace import Values, entry_support, fixed_zeros, has_prior, support_of
from ssm_ppl.program.program import Program
from ssm_ppl.validation import require_count, warn

Factors = tuple[float, ...]

# By default, the starts go on beyond the first number only while they disagree.
NUM_STARTS, MOST_STARTS = 4, 8
# A linear model gets them by default if its first run cost at most this: about a second.
BUDGET, OVERHEAD = 2e7, 10_000
SWITCHING_BUDGET = 5e7
# Modes often differ in what they take for noise. These scale the states' and the data's, in turn.
NOISE_FACTORS = {1: (0.01, 1.0), 2: (1.0, 0.1), 3: (0.01, 0.01)}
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
) -> Outcome:
    """`run(program, max_iter, progress)` optimises from the program's own values."""
    if num_starts is not None:
        require_count("num_starts", num_starts)
    first = run(program, max_iter, request.progress)
    count, least, most = len(_history(first)), num_starts or 1, num_starts or 1
    if num_starts is None and not request.init:
        if count < max_iter and _modes_may_compete(program, count):
            least, most = NUM_STARTS, MOST_STARTS
        max_iter = min(max_iter, max(PATIENCE * count, LEAST_ITERATIONS))
    rng, tried = np.random.default_rng(request.seed), 1
    best, last, ends = first, first, [first]
    best_factors: Factors = 1.0, 1.0
    for index in range(1, most):
        if last.interrupted or (index >= least and not disagreement(_with_ends(best, ends, index))):
            break
        factors = best_factors  # to confirm the best, start as it did
        if index < least:
            factors = NOISE_FACTORS.get(index) or tuple(10 ** rng.uniform(-3, 1, 2))
        values = _other_start(program, factors, rng)
        if any(x.regimes and x.has_states for x in program.trace.paths.values()):
            values = _other_division(program, values, int(rng.integers(1, 2**31)))
        # The model may refuse values that were chosen blindly.
        with suppress(ValueError, FloatingPointError):
            ends.append(last := run(program.at(values), max_iter, False))
        if not last.problems and (best.problems or _height(last) > _height(best) + LEAST_GAIN):
            best, best_factors = last, factors
        tried = index + 1
    if last.interrupted and last is not first:
        message = f"Interrupted in start {tried}. The fit is the best of the starts before it."
        warn(message)
    return best if tried == 1 else _with_ends(best, ends, tried)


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


def _other_start(program: Program, factors: Factors, rng: np.random.Generator) -> Values:
    """Each site moves in proportion to its own size, so that no unit or origin matters."""
    trace = program.trace
    values, roles = jax.device_get(trace.values()), dict[str, tuple[str, bool]]()
    for path in trace.paths:
        for user, sites in matrix_sites(program, path).items():
            roles |= {name: (argument, user == path) for argument, name in sites.items()}
    precisions = {x.site for x in find_relevances(trace, program.uses)}
    for name, site in trace.free_sites().items():
        (argument, is_latent), value = roles.get(name, ("", False)), values[name]
        is_plain, zeros = _is_unbounded(site), fixed_zeros(site)
        if argument.startswith("noise") and is_plain:
            values[name] = value * factors[0 if is_latent else 1]
        elif argument in ("loadings", "transition") and (is_plain or zeros):
            sizes = np.sqrt((value**2).mean(-1, keepdims=True)) * (zeros.allowed if zeros else 1)
            values[name] = value + sizes * rng.normal(size=value.shape) / (2 + 2 * is_latent)
        elif not (argument or name in precisions or support_of(site).is_discrete):
            values[name] = _scattered(program, name, value, rng)
    return values


def _other_division(program: Program, scattered: Values, seed: int) -> Values:
    """The modes of a switching model differ in which steps go together, not in their noise."""
    roles = (x for path in program.trace.paths for x in matrix_sites(program, path).values())
    guessed = {name for sites in roles for name in sites.values()}
    guessed |= {k for k, uses in program.uses.items() if any("_probs" in x.argument for x in uses)}
    return at_start(
        program, {k: x for k, x in scattered.items() if k not in guessed}, seed
    ).trace.values()


def _is_unbounded(site: dict[str, Any]) -> bool:
    plain = constraints.real, constraints.positive, constraints.positive_definite
    return any(entry_support(site) is x for x in plain)


def _scattered(program: Program, name: str, value: np.ndarray, rng: np.random.Generator) -> Any:
    site = program.trace.free_sites()[name]
    transform = biject_to(support_of(site))
    free, spread = np.asarray(transform.inv(value)), 1.5
    if has_prior(program.trace, name, dist.Normal, dist.LogNormal):
        spread = np.minimum(program.trace.prior(name).scale, np.abs(free) + 3)
    elif entry_support(site) is constraints.real:
        spread = np.sqrt(np.mean(free**2)) / 2
    return np.asarray(transform(free + spread * rng.normal(size=free.shape)))
