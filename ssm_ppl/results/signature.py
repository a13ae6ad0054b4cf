"""A few numbers by which a saved fit knows its model again, on any machine and version of JAX."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from ssm_ppl.analysis.draws import Draws, over_draws
from ssm_ppl.analysis.labels import LabelledModel
from ssm_ppl.program.model_trace import Values, scale_of
from ssm_ppl.program.program import Program

# Loose enough for constants that the model made in float32 in one run, and not in another.
TOLERANCE = 1e-5


def signature(model: LabelledModel, values: Values) -> dict[str, np.ndarray]:
    """By site, a few numbers computed from one draw, which tell this model from others."""
    trace, found = model.program.run(values), {}
    for name, site in trace.sites.items():
        if site["type"] == "sample" and name not in trace.emission_names():
            found[name] = [site["fn"].log_prob(site["value"])]
    for name, path in trace.paths.items():
        own = path.dynamics.sequence((0,) * len(path.batch_shape))
        states = np.cos(np.arange(np.prod(own.event_shape))).reshape(own.event_shape) / 2
        start = [
            own.array(x) for x in ("initial_mean", "initial_cov", "initial_var") if x in own.given()
        ]
        found[name] = [
            jax.vmap(own.step_function())(states, np.arange(len(states)))[1:],
            own.array(own.noise_name),
            *start,
        ]
        if path.regimes:
            found[name] += map(path.regimes.chain.raw, path.regimes.chain.given())
        for label, emission, value in path.observed:
            found[label] = emission.signature(states, value)
    return {name: np.array([_sums(x) for x in parts]) for name, parts in found.items()}


def probe_states(model: LabelledModel, draws: Draws) -> Values:
    """For each path that passes through a function of the user's, where the first draw puts it."""

    def filtered(program: Program, values: Values, key: Any, _: None) -> Values:
        solvers = program.solvers(program.run(values), key)
        return {name: solvers[name].probe().states().mean for name in names}

    names = [
        name
        for name, path in model.trace.paths.items()
        if any(own.has_function for own in path.users().values())
    ]
    return next(over_draws(filtered, (), model.program, draws, [0])) if names else {}


def details(model: LabelledModel, values: Values, states: Values) -> Values:
    """By site and part, whole arrays that the sums leave out: the data, and each argument."""
    trace, found = model.program.run(values), {}
    for name, site in (trace.sites | trace.hidden).items():
        if site["type"] == "sample":
            found[f"{name}: scale"] = scale_of(site)
        elif name in model.program.structure.deterministic:
            found[f"{name}: value"] = site["value"]
    found |= {f"{name}: data": site["value"] for name, site in trace.other_data().items()}
    for path in trace.paths.values():
        users, size = {path.name: path.dynamics}, path.dynamics.event_shape[1]
        found[f"{path.name}: diffuse"] = np.isin(range(size), path.dynamics.diffuse)
        for name, emission, value in path.observed:
            users[name], found[f"{name}: data"] = emission.inner, value
            found[f"{name}: angles"] = np.isin(range(emission.event_shape[1]), emission.angles)
        for name, own in users.items():
            found |= {f"{name}: {x}": own.raw(x) for x in own.given() if x != "states"}
        if path.name in states:
            own = states[path.name].reshape(-1, *path.dynamics.event_shape)[0]
            step = path.dynamics.sequence((0,) * len(path.batch_shape)).step_function()
            found[f"{path.name}: function"] = jax.vmap(step)(own[:-1], np.arange(1, len(own)))
            for name, emission, value in (x for x in path.observed if not x.emission.reads_paths):
                given = emission.inner.with_states(states[path.name])
                found[f"{name}: function"] = given.response(value)
    return {name: np.asarray(value, float) for name, value in found.items()}


def differing_site(model: LabelledModel, values: Values, saved: Mapping[str, Any]) -> str | None:
    found = signature(model, values)
    for name in sorted(found.keys() | saved["signature"].keys()):
        now, then = (x.get(name, np.zeros(0)) for x in (found, saved["signature"]))
        # A log density of zero may round to anything near it on another machine.
        floor = 0 if name in model.trace.paths or name in model.emissions else 1e-9
        if now.shape != then.shape or np.any(np.abs(now - then) > TOLERANCE * then[:, :1] + floor):
            return name
    found = details(model, values, saved["probe_states"])
    for key in found.keys() & saved["details"].keys():
        if not _close(found[key], saved["details"][key]):
            return key.rpartition(": ")[0]
    return None


def _close(now: np.ndarray, then: np.ndarray) -> bool:
    """Each entry is held to its own size, but for what rounding leaves of a zero."""
    try:
        now, then = np.broadcast_arrays(now, then)
    except ValueError:
        return False
    typical = np.median(np.abs(then[np.isfinite(then)])) if np.isfinite(then).any() else 0.0
    floor = max(TOLERANCE * typical / 10, 1e-14 * np.abs(np.nan_to_num(then)).max(initial=0))
    return np.allclose(now, then, TOLERANCE, floor, equal_nan=True)


def _sums(array: Any) -> tuple[float, float]:
    """The entries' size, and a sum that also feels their signs and their order."""
    entries = np.nan_to_num(np.asarray(array, float).ravel(), posinf=0, neginf=0)
    return np.abs(entries).sum(), float(entries @ np.cos(np.arange(len(entries))))
