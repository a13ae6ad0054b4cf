"""The posterior mode, by SciPy's L-BFGS in coordinates scaled to the curvature."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult, minimize

from ssm_ppl.compat.blas import one_blas_thread
from ssm_ppl.infer.flat_density import FlatDensity, Frame, ValueAndGradient, equilibrate

FIRST_ROUND = 30
MEMORY = 30
# Steps before sampling: enough to reach the bulk, too few to fall down a funnel.
APPROACH_STEPS = 30
# Where rounding stops the search, it has converged within this many standard deviations at most.
LARGEST_BLURRED_SLOPE = 0.1
# Steps, in standard deviations, that show the curvature through rounding, the rounding itself,
# and the edge of the objective's domain.
WIDE_PROBE, NOISE_PROBE, EDGE_PROBE = 0.1, 1e-3, 0.01
# A point this close to a mode, in the objective and in each standard deviation, will reach it.
SAME_HEIGHT, SAME_PLACE = 0.1, 0.5
REMEMBERED = 40


class Ascent(NamedTuple):
    point: np.ndarray
    scale: np.ndarray
    history: list[float]
    slope: float  # the largest scaled gradient: roughly, standard deviations from the mode
    converged: bool
    interrupted: bool = False


class _Arrived(Exception):
    pass


def _remembering(evaluate: ValueAndGradient) -> ValueAndGradient:
    """The scales, the test of convergence and the next round all ask about the same point."""
    by_bytes = lru_cache(REMEMBERED)(lambda key: evaluate(np.frombuffer(key)))
    return lambda vector: by_bytes(np.asarray(vector, float).tobytes())


@one_blas_thread()
def climb(
    evaluate: ValueAndGradient,
    flat: FlatDensity,
    max_iter: int,
    tol: float,
    report: Callable[[float], None] | None = None,
    known: Sequence[Ascent] = (),
) -> Ascent:
    """Run in rounds of growing length, and measure the scales again after each.

    A climb that comes close to one of the `known` modes ends as that did.
    """
    evaluate = _remembering(evaluate)
    point, scale, length, stalled = flat.start, flat.rough_scale, FIRST_ROUND, False
    history = [evaluate(point)[0]]

    def record(vector: np.ndarray, value: float) -> None:
        nonlocal point
        point = vector
        history.append(value)
        if report:
            report(value)
        for end in known:
            is_level = 0 <= end.history[-1] - value < SAME_HEIGHT
            if is_level and (np.abs(vector - end.point) < SAME_PLACE * end.scale).all():
                raise _Arrived(end)

    try:
        while True:
            scale = equilibrate(evaluate, point, scale, flat.is_logarithmic)
            height, gradient = evaluate(point)
            slope = float(np.abs(gradient * scale).max())
            if stalled or slope <= tol or len(history) > max_iter:
                end = Ascent(point, scale, history, slope, slope <= tol)
                if _is_at_edge(evaluate, point, scale, gradient):
                    return end._replace(slope=np.inf, converged=False)
                return _past_rounding(evaluate, flat, end, tol) if stalled else end
            # The history may differ from `height` by rounding, which must not pass for a gain.
            before, steps = history[-1], min(length, max_iter + 1 - len(history))
            _run_lbfgs(evaluate, point, scale, height, steps, tol / 10, record)
            stalled, length = history[-1] - before <= 1e-14 * abs(height), 4 * length
    except _Arrived as arrival:
        return arrival.args[0]
    except KeyboardInterrupt:
        if report is None:
            raise
        return Ascent(point, scale, history, np.nan, False, interrupted=True)


def _is_at_edge(
    evaluate: ValueAndGradient, point: np.ndarray, scale: np.ndarray, gradient: np.ndarray
) -> bool:
    """Whether the objective ends just uphill. The scales then shrink to fit, and hide the slope."""
    value, beyond = evaluate(point + EDGE_PROBE * scale * np.sign(gradient))
    return not np.isfinite(value + beyond.sum())


def _past_rounding(
    evaluate: ValueAndGradient, flat: FlatDensity, stall: Ascent, tol: float
) -> Ascent:
    """The end of a search whose line search sees no more gain, as for data far from zero.

    Rounding hides a gain of slope² long before it hides the slope, so the gradient alone goes on.
    """
    point, (height, gradient) = stall.point, evaluate(stall.point)
    if stall.slope <= max(tol, 100 * np.sqrt(np.finfo(float).eps * max(abs(height), 1))):
        return stall._replace(converged=True)
    scale = equilibrate(evaluate, point, stall.scale, flat.is_logarithmic, WIDE_PROBE)
    noise = _rounding_noise(evaluate, point, scale)

    def by_trapezoid(vector: np.ndarray) -> tuple[float, np.ndarray]:
        value, there = evaluate(vector)
        return 0 * value + (gradient + there) @ (vector - point) / 2, there

    points = [point]
    _run_lbfgs(by_trapezoid, point, scale, 0.0, FIRST_ROUND, tol, lambda x, _: points.append(x))
    slope, reached, best = min(
        (float(np.abs(there * scale).max()), value, index)
        for index, (value, there) in enumerate(map(evaluate, points))
        if value >= height - 10 * noise
    )
    converged = slope <= max(tol, min(10 * np.sqrt(noise), LARGEST_BLURRED_SLOPE))
    if not converged:
        return stall._replace(slope=slope)
    return Ascent(points[best], scale, [*stall.history[:-1], reached], slope, True)


def _rounding_noise(evaluate: ValueAndGradient, point: np.ndarray, scale: np.ndarray) -> float:
    """The largest change of the objective, over short steps, that its gradient does not explain."""
    (height, gradient), errors = evaluate(point), [0.0]
    for signs in np.random.default_rng(0).choice([-1.0, 1.0], (8, len(point))):
        value, there = evaluate(moved := point + NOISE_PROBE * scale * signs)
        errors.append(abs(value - height - (gradient + there) @ (moved - point) / 2))
    return float(max(filter(np.isfinite, errors)))


def approach(evaluate: ValueAndGradient, flat: FlatDensity) -> Frame:
    """Coordinates centred in the bulk of the posterior, and scaled to its curvature."""
    ascent = climb(evaluate, flat, APPROACH_STEPS, tol=0.1)
    return Frame(ascent.point, ascent.scale, flat.fixed)


def _run_lbfgs(
    evaluate: ValueAndGradient,
    center: np.ndarray,
    scale: np.ndarray,
    height: float,
    max_iter: int,
    tol: float,
    record: Callable[[np.ndarray, float], None],
) -> None:
    def loss(u: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = evaluate(center + scale * u)
        if np.isfinite(value) and np.isfinite(gradient).all():
            return height - value, -gradient * scale
        # SciPy gives up on NaN, but backs away from a point that is merely worse than the start.
        return 1.0, np.zeros_like(u)

    def callback(intermediate_result: OptimizeResult) -> None:
        record(center + scale * intermediate_result.x, height - intermediate_result.fun)

    options = {
        "maxiter": max_iter,
        "maxfun": 50 * max_iter,
        "maxcor": MEMORY,
        "ftol": 0,
        "gtol": tol,
    }
    minimize(
        loss, np.zeros_like(center), jac=True, method="L-BFGS-B", callback=callback, options=options
    )
