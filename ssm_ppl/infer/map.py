"""The posterior mode, by SciPy's L-BFGS in coordinates scaled to the curvature."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult, minimize

from ssm_ppl.infer.flat_density import FlatDensity, Frame, ValueAndGradient, equilibrate

FIRST_ROUND = 30
MEMORY = 30
# Steps before sampling: enough to reach the bulk, too few to fall down a funnel.
APPROACH_STEPS = 30


class Ascent(NamedTuple):
    point: np.ndarray
    scale: np.ndarray
    history: list[float]
    slope: float  # the largest scaled gradient: roughly, standard deviations from the mode
    converged: bool
    interrupted: bool = False


def climb(
    evaluate: ValueAndGradient,
    flat: FlatDensity,
    max_iter: int,
    tol: float,
    report: Callable[[float], None] | None = None,
) -> Ascent:
    """Run in rounds of growing length, and measure the scales again after each."""
    point, scale, length, stalled = flat.start, flat.rough_scale, FIRST_ROUND, False
    history = [evaluate(point)[0]]

    def record(vector: np.ndarray, value: float) -> None:
        nonlocal point
        point = vector
        history.append(value)
        if report:
            report(value)

    try:
        while True:
            scale = equilibrate(evaluate, point, scale, flat.is_logarithmic)
            height, gradient = evaluate(point)
            slope = float(np.abs(gradient * scale).max())
            # A line search cannot see gains below the rounding of the objective.
            visible = 100 * np.sqrt(np.finfo(float).eps * max(abs(height), 1))
            converged = slope <= tol or (stalled and slope <= visible)
            if converged or stalled or len(history) > max_iter:
                return Ascent(point, scale, history, slope, converged)
            _run_lbfgs(
                evaluate,
                point,
                scale,
                height,
                min(length, max_iter + 1 - len(history)),
                tol / 10,
                record,
            )
            stalled, length = history[-1] - height <= 1e-14 * abs(height), 4 * length
    except KeyboardInterrupt:
        if report is None:
            raise
        return Ascent(point, scale, history, np.nan, False, interrupted=True)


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
