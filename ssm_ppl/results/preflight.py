"""Refuse, before a fit begins, what would cost its result afterwards."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from ssm_ppl.analysis.labels import LabelledModel, file_safe
from ssm_ppl.data.dataset import Data
from ssm_ppl.limits import require_memory
from ssm_ppl.methods.request import Request
from ssm_ppl.program.program import Program
from ssm_ppl.program.size import has_lean_gradient, require_covariances

SAMPLE_AXES = ("chain", "draw")
# The names that we give to axes. Finding a model's own takes work, which most fits are spared.
_OUR_AXES = re.compile(r"(.*_)?(time|state|channel|input|factor|regressor|regime|(dim|batch)_\d+)")
# These need only the likelihood's gradient, and no smoother.
GRADIENT_METHODS = ("nuts", "svi", "map")
# A Monte Carlo filter's step holds its points before, their noise, and the points after.
POINT_COUNTS, POINT_COPIES = ("num_particles", "num_members"), 3


def checked(request: Request, data: Data, program: Program) -> Program:
    _require_distinct_names(LabelledModel(request.model, data, program))
    _require_room_for_points(program)
    for path in program.trace.paths.values() if program.trace.values() else ():
        solver = program.solver_class(path)
        try:
            require_covariances(path, solver)
        except MemoryError:
            if not (request.method in GRADIENT_METHODS and has_lean_gradient(path, solver)):
                raise
    return program


def _require_room_for_points(program: Program) -> None:
    size = max((path.dynamics.event_shape[1] for path in program.trace.paths.values()), default=0)
    for name in program.solver.options.keys() & POINT_COUNTS:
        count = int(program.solver.options[name])
        require_memory(POINT_COPIES * count * size, f"{name}={count:,}", "Lower it.")


def _require_distinct_names(model: LabelledModel) -> None:
    """In each of ArviZ's groups, the variables and their axes share one set of names."""
    trace = model.trace
    computed = {x: model.message(x)["value"] for x in model.program.structure.deterministic}
    observed = {name: site.value for name, (_, site) in model.emissions.items()}
    observed |= {name: site["value"] for name, site in trace.other_data().items()}
    for sites in (trace.values() | computed, observed):
        _require_one_site_per_name(sites)
        _require_apart_from_axes(model, sites)


def _require_one_site_per_name(sites: Mapping[str, Any]) -> None:
    owners: dict[str, str] = {}
    for name in sites:
        if (other := owners.setdefault(file_safe(name), name)) != name:
            raise ValueError(
                f'The sites "{other}" and "{name}" would both be "{file_safe(name)}" in the '
                "results, where a slash becomes a dot. Rename one."
            )


def _require_apart_from_axes(model: LabelledModel, sites: Mapping[str, Any]) -> None:
    declared = {axis: name for name in sites for axis in _declared_axes(model.message(name))}
    for axis in declared.keys() & SAMPLE_AXES:
        raise ValueError(
            f'The site "{declared[axis]}" has a plate or an axis named "{axis}", which the results '
            "need for the posterior draws. Rename that."
        )
    names, axes = {file_safe(name): name for name in sites}, set(SAMPLE_AXES)
    if any(name in declared or _OUR_AXES.fullmatch(name) for name in names):
        axes |= {file_safe(x) for k, value in sites.items() for x in model.dims(k, np.shape(value))}
    for axis in sorted(axes & names.keys()):
        raise ValueError(
            f'The site "{names[axis]}" has the name of an axis of the results, and ArviZ cannot '
            f'hold both. Rename the site, as to "{axis}_value".'
        )


def _declared_axes(site: dict[str, Any]) -> list[str]:
    own = site.get("infer", {}).get("event_dims") or site.get("kwargs", {}).get("event_dims") or ()
    return [file_safe(x) for x in (*own, *(frame.name for frame in site["cond_indep_stack"])) if x]
