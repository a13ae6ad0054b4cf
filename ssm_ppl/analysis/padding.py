"""A model on its data with empty rows added, so that nearby lengths share their compiled code."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpyro.distributions import Distribution
from numpyro.distributions.constraints import Constraint
from numpyro.distributions.transforms import Transform

from ssm_ppl.analysis.same_past import require_same_past
from ssm_ppl.data.dataset import Data
from ssm_ppl.program.covariate_gaps import bind_covariates
from ssm_ppl.program.model_trace import ModelTrace, nudged
from ssm_ppl.program.program import Program
from ssm_ppl.program.structure import kept_for_call
from ssm_ppl.solvers.path import Path

BLOCK = 16
# The padded model is compared with the plain one at values this far from their own, too.
NUDGE = 0.3


def padded_length(num_steps: int, among_many: bool) -> int:
    """Many series share fewer lengths: 32, 64, 96, 128, 192 and so on."""
    block = max(2 * BLOCK, 2 ** ((num_steps - 1).bit_length() - 2)) if among_many else BLOCK
    return -(-num_steps // block) * block


def with_empty_rows(data: Data, count: int) -> Data:
    """Their covariates are those of the last row."""
    longer = data.padded(data.first.num_steps + count)
    rows = np.minimum(np.arange(longer.first.num_steps), data.first.num_steps - 1)
    held = {
        k: x._replace(values=x.values.take(rows, x.time_axis), time=None)
        for k, x in data.covariates.items()
    }
    return Data(longer.observed, held)


def is_cheap_to_pad(program: Program) -> bool:
    """Empty rows cost a single linear path no fast path, and none of its results feels them."""
    paths = program.trace.paths.values()
    solvers = program.solver_classes().values()
    is_plain = all(path.is_linear and not path.batch_shape for path in paths)
    return is_plain and not any(solver.monte_carlo for solver in solvers)


def padded_program(
    function: Callable, data: Data, program: Program, among_many: bool
) -> tuple[Data, Program] | None:
    """At the program's own values. None if the model feels the rows, as through `len(y)`."""
    trace, length = program.trace, data.first.num_steps
    # A cell that a site has turned to NaN must not pass for padding.
    moves_data = any(use.argument == "data" for uses in program.uses.values() for use in uses)
    if moves_data or trace.sampled_paths() or not trace.paths:
        return None
    if any(x.num_steps != length for x in data.observed.values()):
        return None
    longer = with_empty_rows(data, padded_length(length, among_many) - length)
    if longer.first.num_steps == length:
        return data, replace(program, length=length).with_trace(trace)
    try:
        values = trace.values()
        other = bind_covariates(function, *longer.arguments, program.constants, values)
        other = replace(other, solver=program.solver, length=length).at(values)
        _require_same(trace, other.trace)
        # A weight that starts at zero may hide a term. So may a covariate of this series alone.
        checked = {} if data.covariates else kept_for_call()
        if (pair := (program.structure, other.structure)) not in checked:
            free = nudged(trace, NUDGE)
            _require_same(*(_bare(x).run(values, free) for x in (program, other)))
            checked[pair] = True
    except Exception:  # it has run on its own data, so the rows are at fault
        return None
    return longer, other


def _bare(program: Program) -> Program:
    return replace(program, gaps={}, most_gaps={}, broken={}, is_padded=False)


def _require_same(own: ModelTrace, longer: ModelTrace) -> None:
    """Raises unless the two have the same density."""
    if own.sites.keys() != longer.sites.keys() or longer.sampled_paths():
        raise ValueError
    emitted = own.emission_names()
    for name, site in (own.sites | own.hidden).items():
        other = (longer.sites | longer.hidden)[name]
        is_apart = name in own.sites and name not in emitted and site["type"] != "deterministic"
        fields = ("fn", "value") if site["type"] == "sample" else ("value", "kwargs")
        if not all(_is_same(site.get(x), other.get(x)) for x in ("scale", *fields * is_apart)):
            raise ValueError
    for name, path in own.paths.items():
        _require_same_path(path, longer.paths[name])


def _require_same_path(own: Path, longer: Path) -> None:
    count = own.num_steps
    require_same_past(own, longer, np.array(count), 0)
    for old, new in zip(own.observed, longer.observed, strict=True):
        seen, rest = np.split(np.asarray(new.value, float), [count], -2)
        if not (old.emission.has_data and np.isnan(rest).all() and _is_same(old.value, seen)):
            raise ValueError
        if old.emission.has_function or not old.emission.is_linear:
            before, after = (_probed(x.emission).step_log_prob(x.value) for x in (old, new))
            _require_same_terms(before, after, count)
    if own.dynamics.has_function:
        first = (0,) * len(own.batch_shape)
        steps = (x.dynamics.sequence(first) for x in (own, longer))
        before, after = (x.step_log_probs(_probe(x.event_shape))[:count] for x in steps)
        _require_same_terms(before, after, count)


def _probe(shape: tuple[int, ...]) -> np.ndarray:
    """States that are the same at each step, however many there are."""
    return np.broadcast_to(
        0.5 + np.cos(np.arange(np.prod(shape[-2:]))).reshape(shape[-2:]) / 4, shape
    )


def _probed(emission: Any) -> Any:
    states = emission.states
    return emission.with_states(_probe(np.shape(states))) if emission.sees_states else emission


def _require_same_terms(own: Any, longer: Any, count: int) -> None:
    seen, rest = np.split(np.asarray(longer), [count], -1)
    if rest.any() or not (np.isfinite(seen).all() and _is_same(own, seen)):
        raise ValueError


def _is_same(left: Any, right: Any) -> bool:
    if left is right:
        return True
    if isinstance(left, Distribution | Transform | Constraint):
        return type(left) is type(right) and _is_same(vars(left), vars(right))
    if isinstance(left, dict):
        return left.keys() == right.keys() and all(_is_same(x, right[k]) for k, x in left.items())
    if isinstance(left, list | tuple):
        return len(left) == len(right) and all(map(_is_same, left, right))
    if not hasattr(left, "dtype") and not isinstance(left, float):
        return bool(left == right)
    left, right = np.asarray(left), np.asarray(right)
    if left.shape != right.shape:
        return False
    return left.tobytes() == right.tobytes() or np.allclose(left, right, 1e-12, 0, equal_nan=True)
