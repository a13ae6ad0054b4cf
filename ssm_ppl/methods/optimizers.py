"""The optimising methods of `fit`. The keyword arguments of each are its options."""

from dataclasses import replace
from functools import partial
from math import prod
from typing import Any

import jax
import numpy as np
from numpyro.infer.autoguide import AutoGuide, AutoMultivariateNormal, AutoNormal

from ssm_ppl.analysis.draws import Draws
from ssm_ppl.infer.em_run import INTERRUPTED, EMOptions, EMRun
from ssm_ppl.infer.em_step import EMState, can_inspect
from ssm_ppl.infer.flat_density import FlatDensity, ValueAndGradient, flatten_model
from ssm_ppl.infer.map import Ascent, approach, climb
from ssm_ppl.infer.mstep.estimate import Extraction
from ssm_ppl.infer.progress import progress_bar
from ssm_ppl.infer.relevance import find_relevances
from ssm_ppl.infer.starts.checks import checked_density, require_gradients, require_no_sampled_path
from ssm_ppl.infer.svi import Approximation, run_svi
from ssm_ppl.limits import require_memory
from ssm_ppl.methods.mode_search import search_modes
from ssm_ppl.methods.multistart import best_of_starts
from ssm_ppl.methods.outcome import Findings, Outcome, fixed_outcome
from ssm_ppl.methods.request import Request
from ssm_ppl.methods.thinning import sweep_work
from ssm_ppl.program.model_trace import Values
from ssm_ppl.program.program import Program
from ssm_ppl.validation import require_choice, require_count, require_positive

# The default guide has a full covariance for up to this many coordinates.
MOST_CORRELATED = 100
SVI_TOL, SVI_RATE, SVI_DRAWS = 0.01, 0.05, 1000
_VECTOR = "vector"
# The work of E-steps that take about as long as it does to compile a smoother.
SMOOTHER_COMPILATION = 3e7


def _check_limits(max_iter: int, tol: float) -> None:
    require_count("max_iter", max_iter)
    require_positive("tol", tol, allow_zero=True)


def _check_draws(program: Program, num_samples: int) -> None:
    require_count("num_samples", num_samples)
    size = sum(np.size(value) for value in program.trace.values().values())
    require_memory(3 * size * num_samples, "These draws", "Lower num_samples.")


def _unfinished(label: str, count: int, interrupted: bool = False) -> str:
    if interrupted:
        return f"{label} was interrupted after {count} iterations. Go on with init=fit."
    return (
        f"{label} did not converge in {count} iterations. Raise max_iter, or go on with init=fit."
    )


def _one_chain(program: Program, values: Any, count: int) -> Draws:
    return Draws(
        {name: np.asarray(values[name])[None] for name in program.trace.values()}, (1, count)
    )


def map_(
    program: Program,
    request: Request,
    *,
    max_iter: int = 10_000,
    tol: float = 1e-5,
    num_starts: int | None = None,
) -> Outcome:
    _check_limits(max_iter, tol)
    require_no_sampled_path(program, "MAP")
    relevances = find_relevances(program.trace, program.uses)
    collapsed = {x.site for x in relevances}
    if not (names := tuple(name for name in program.trace.values() if name not in collapsed)):
        return fixed_outcome(program, request.key, relevances)
    require_gradients(program, "map")
    flatten = partial(flatten_model, names=names, jacobian=False, collapsed=relevances)
    evaluate = checked_density(program, flat := flatten(program))

    modes: list[Ascent] = []

    def run(start: Program, max_iter: int, show: bool) -> Outcome:
        own = flat if start is program else flatten(start)
        if not np.isfinite(evaluate(own.start)[0]):
            raise FloatingPointError
        return _maximize(own, evaluate, max_iter, tol, show, modes)

    best = best_of_starts(run, program, request, max_iter, num_starts, partial(_moved, program))
    point = Outcome.of_point(flat.values(program, flat.fixed, best.draws.at(0)[_VECTOR]), [])
    return replace(best, draws=point.draws, params=point.params)


def _moved(program: Program, values: Values) -> Program:
    """Good only for flattening. The model is run again only if a site's bounds may move."""
    sites = program.trace.sites
    is_tied = any(use.user in values for uses in program.uses.values() for use in uses)
    if is_tied or not values.keys() <= sites.keys():
        return program.at(values)
    sites = sites | {name: sites[name] | {"value": x} for name, x in values.items()}
    return replace(program, trace=replace(program.trace, sites=sites))


def _maximize(
    flat: FlatDensity,
    evaluate: ValueAndGradient,
    max_iter: int,
    tol: float,
    show: bool,
    modes: list[Ascent],
) -> Outcome:
    """Its one site is the flat vector. A mode that it finds joins the `modes`."""
    with progress_bar(max_iter, "L-BFGS", show) as bar:

        def report(value: float) -> None:
            bar.set_postfix_str(f"objective {value:.6g}", refresh=False)
            bar.update()

        ascent = climb(evaluate, flat, max_iter, tol, report, modes)
    count = len(ascent.history) - 1
    problems: tuple[str, ...]
    if ascent.converged:
        problems = ()
        modes.append(ascent)
    elif ascent.interrupted or count >= max_iter:
        problems = (_unfinished("L-BFGS", count, ascent.interrupted),)
    else:
        problems = (
            f"L-BFGS did not converge: it stalled with a scaled gradient of {ascent.slope:.2g}. "
            "The objective may be unbounded or rough, as when a variance runs to zero. Give such "
            "sites a prior. If the data lies far from zero for its spread, subtract a constant.",
        )
    values = {_VECTOR: ascent.point}
    history = ascent.history[1:] or ascent.history
    return Outcome.of_point(values, history, problems=problems, interrupted=ascent.interrupted)


def svi(
    program: Program,
    request: Request,
    *,
    max_iter: int = 20_000,
    tol: float = SVI_TOL,
    guide: type | None = None,
    learning_rate: float = SVI_RATE,
    num_samples: int = SVI_DRAWS,
) -> Outcome:
    _check_limits(max_iter, tol)
    require_positive("learning_rate", learning_rate)
    _check_draws(program, num_samples)
    if guide is not None and not (isinstance(guide, type) and issubclass(guide, AutoGuide)):
        raise TypeError(
            "guide must be a class from numpyro.infer.autoguide, such as AutoNormal, but is "
            f"{guide!r}."
        )
    sampled, points = (program.trace.sites_of_type("sample"), program.trace.sites_of_type("param"))
    if not sampled:
        if guide is not None or (tol, learning_rate, num_samples) != (SVI_TOL, SVI_RATE, SVI_DRAWS):
            raise ValueError(
                "With no sample sites SVI is maximum likelihood, and takes only max_iter. Use "
                'method="map".'
            )
        return map_(program, request, max_iter=max_iter)
    require_gradients(program, "svi")
    search = search_modes(program, request, max_iter)
    program = search.start
    flat = flatten_model(program, sampled + points, jacobian=True)
    frame = approach(checked_density(program, flat), flat)
    size = sum(prod(shape) for name, shape in flat.shapes if name in sampled)
    if guide is not None and guide.__name__ in ("AutoDelta", "AutoLaplaceApproximation"):
        raise ValueError(
            f'{guide.__name__} seeks a mode, not the ELBO. Use method="map", or NumPyro\'s SVI on '
            "the handled model."
        )
    q = Approximation(
        flat, size, guide or (AutoMultivariateNormal if size <= MOST_CORRELATED else AutoNormal)
    )
    options = {
        "max_iter": max_iter,
        "tol": tol,
        "learning_rate": learning_rate,
        "num_samples": num_samples,
    }
    result = run_svi(q, program, frame, request.key, show=request.progress, **options)  # type: ignore[arg-type]
    problems = (
        [] if result.converged else [_unfinished("SVI", len(result.history), result.interrupted)]
    )
    if skipped := int(np.isnan(result.history[-1000:]).sum()):
        problems.append(
            f"The model had no density at {skipped} of the guide's latest draws, which stand as "
            "NaN in the objective. Use priors whose support the model can take, such as "
            "ssm.priors.stable_transition."
        )
    draws = _one_chain(program, result.draws, num_samples)
    return search.checked(Outcome(draws, objective=result.history, problems=tuple(problems)))


def _expectation_maximization(
    request: Request, engine: EMRun, max_iter: int, num_starts: int | None, leaps: bool
) -> tuple[EMState, Outcome]:
    ends: list[tuple[Any, EMState]] = []

    def run(start: Program, max_iter: int, show: bool) -> Outcome:
        first = engine.start(request.key, start.trace.values())
        result = engine.climb(first, max_iter, show, leaps)
        unfinished = _unfinished(engine.recipe.how.value, len(result.objective))
        outcome = Outcome.of_point(
            {name: result.params[name] for name in engine.program.trace.values()},
            result.objective,
            inclusion=jax.device_get(result.state.estimate.inclusion),
            problems=() if result.converged else (result.message or unfinished,),
            interrupted=INTERRUPTED in result.message,
        )
        ends.append((outcome.draws, result.state))
        return outcome

    best = best_of_starts(run, engine.program, request, max_iter, num_starts)
    return next(state for draws, state in ends if draws is best.draws), best


def _worth_inspecting(program: Program) -> bool:
    """Whether a fit would compile a solver to put a path's states in order, or to check it."""
    trace = program.trace
    return any(
        trace.hidden[name]["infer"].get("align") or not program.solver_class(path).exact
        for name, path in trace.paths.items()
        if can_inspect(path)
    )


def _inspected(outcome: Outcome, request: Request, engine: EMRun) -> Outcome:
    """With the engine's findings. VBEM's take many E-steps, and serve only to order its states."""
    draws = outcome.draws
    indices = draws.for_shares()
    if not engine.inspects or request.mesh is not None:
        return outcome
    if len(indices) > 1:
        is_ordered = request.align is None and not request.init
        if not is_ordered or len(indices) * sweep_work(engine.program) > SMOOTHER_COMPILATION:
            return outcome
    found = engine.inspect(request.key, map(draws.at, indices))
    variances = jax.tree.map(lambda *x: np.stack(x), *(x.state_variances for x in found))
    diagnostics = found[0].diagnostics if len(draws) == 1 else {}
    return replace(outcome, findings=Findings(draws, variances, diagnostics))


def em(
    program: Program,
    request: Request,
    *,
    max_iter: int = 2000,
    tol: float = 1e-7,
    rotate: bool | None = None,
    burn_in: int | None = None,
    num_indicator_draws: int | None = None,
    num_starts: int | None = None,
    accelerate: bool = True,
) -> Outcome:
    require_choice("accelerate", accelerate, (True, False))
    _check_limits(max_iter, tol)
    if not program.trace.values():
        return fixed_outcome(program, request.key)
    options = EMOptions(tol, rotate, burn_in, num_indicator_draws)
    engine = EMRun(program, Extraction.MODE, options, _worth_inspecting(program))
    # Laplace-EM stops at its best iterate and not at a mode, so any two runs end a little apart.
    is_plain = not any(path.regimes for path in program.trace.paths.values())
    if (
        num_starts is None
        and is_plain
        and any(x.kind == "glm" for x in engine.recipe.plan.regressions)
    ):
        num_starts = 1
    _, outcome = _expectation_maximization(request, engine, max_iter, num_starts, accelerate)
    return _inspected(outcome, request, engine)


def vbem(
    program: Program,
    request: Request,
    *,
    max_iter: int = 2000,
    tol: float = 1e-7,
    rotate: bool | None = None,
    burn_in: int | None = None,
    num_indicator_draws: int | None = None,
    num_samples: int = 500,
    num_starts: int | None = None,
) -> Outcome:
    _check_limits(max_iter, tol)
    _check_draws(program, num_samples)
    if not program.trace.values():
        return fixed_outcome(program, request.key)
    options = EMOptions(tol, rotate, burn_in, num_indicator_draws)
    engine = EMRun(program, Extraction.MOMENTS, options, _worth_inspecting(program))
    state, outcome = _expectation_maximization(request, engine, max_iter, num_starts, False)
    draws = engine.draw(jax.random.fold_in(request.key, max_iter + 2), state, num_samples)
    outcome = replace(outcome, draws=_one_chain(program, draws, num_samples))
    return _inspected(outcome, request, engine)
