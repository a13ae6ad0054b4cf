"""What shocks and inputs do to the data of a linear model, step by step."""

from collections import deque
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from jax import Array

from ssm_ppl.analysis.draws import Basis, Draws, over_draws, stack
from ssm_ppl.analysis.invariants import require_linear
from ssm_ppl.analysis.labels import LabelledModel
from ssm_ppl.analysis.resources import require_memory
from ssm_ppl.data.lookup import rows_at
from ssm_ppl.filtering.chain import at_step
from ssm_ppl.filtering.linalg import diagonal, psd_root
from ssm_ppl.limits import MOST_RESPONSE_STEPS, require_size
from ssm_ppl.program.companion import num_lags
from ssm_ppl.program.model_trace import Values
from ssm_ppl.program.program import Program
from ssm_ppl.solvers.path import Path
from ssm_ppl.validation import require_count, require_probability

# The responses to named shocks come with so many draws, unless the user says otherwise.
NUM_DRAWS = 1000
NOISE = "noise"


class Question(NamedTuple):
    site: str | None
    num_steps: int
    prob: float
    time: Any  # at which the shocks' sizes are taken, if they vary

    def checked(self) -> "Question":
        require_count("num_steps", self.num_steps)
        require_size(self.num_steps, "num_steps is {}", "Ask for fewer.", MOST_RESPONSE_STEPS)
        require_probability("prob", self.prob)
        return self


def _matrices(path: Path, site: str, step: Array) -> dict[str, Array]:
    emission = path.users()[site]
    found = {"A": path.dynamics.array("transition"), "C": emission.array("loadings")}
    found["Q"] = at_step(path.dynamics.noise_matrix(), step)
    for letter, own in {"B": path.dynamics, "D": emission}.items():
        found |= {letter: own.array("input_weights")} if "inputs" in own.given() else {}
    return found


def _system(program: Program, values: Values, key: Array, step: Array, name: str, site: str) -> Any:
    return _matrices(program.run(values).paths[name], site, step)


def _markov_system(
    program: Program, values: Values, key: Array, step: Array, name: str, site: str
) -> Any:
    """With any lags and persistent errors of the emission among its states."""
    path = program.run(values).paths[name]
    path = program.solver_class(path).as_markov(path)
    own = path.users()[site]
    noise = diagonal(at_step(own.noise_matrix(), step)) if own.has_gaussian_noise else 0.0
    return _matrices(path, site, step) | {"r": noise * np.ones(own.event_shape[1])}


def _read(function: Any, model: LabelledModel, draws: Draws, asked: Question, what: str) -> Any:
    path, observed = model.emission(asked.site)
    own, noise = observed.emission.inner, path.dynamics.noise_name
    require_linear(what, own)
    require_linear(what, path.dynamics, "transition", "input_weights")
    require_linear(what, own, "loadings", "input_weights")
    labels, step = model.coords[model.dims(path.name, ())[-2]], path.num_steps - 1
    if asked.time is not None:
        if not len(rows := rows_at(labels, asked.time, "time")) or not rows.max():
            raise ValueError(
                f"time must be a step from {labels[1]} to {labels[-1]}, but is {asked.time!r}."
            )
        step = int(rows.max())
    is_timed = asked.time is not None or model.trace.sampled_paths()
    if path.regimes or path.dynamics.batch_of(noise) or not is_timed:
        require_linear(what, path.dynamics, noise)
    results = over_draws(function, (path.name, observed.name), model.program, draws, shared=step)
    return stack(results, len(draws))


def _shocks(model: LabelledModel, path: Path, Q: np.ndarray, basis: Basis | None) -> np.ndarray:
    """What each does to the state at once. They are made independent in the order of the states."""
    R = np.eye(Q.shape[-1]) if basis is None else basis.matrix
    impacts = np.linalg.inv(R) @ np.asarray(psd_root(R @ Q @ R.mT))
    return impacts[..., : Q.shape[-1] // num_lags(model.program, path.name)]


def _responses(
    model: LabelledModel, asked: Question, found: Any, state: np.ndarray, direct: Any = 0.0
) -> Iterator[np.ndarray]:
    """For each lag, shaped (draw, channel, impulse)."""
    A, C = found["A"], found["C"]
    size = 4 * (asked.num_steps + len(A)) * C[0, :, 0].size * state.shape[-1]
    require_memory(size, "These responses", "Ask for fewer steps.")
    weights = getattr(model.emission(asked.site)[1].emission, "lag_weights", (1.0,))
    recent = deque[np.ndarray](maxlen=len(weights))
    for _ in range(asked.num_steps):
        recent.appendleft(C @ state[:, : C.shape[-1]] + direct)
        yield sum(w * x for w, x in zip(weights, recent, strict=False))  # type: ignore[misc]
        state, direct = A @ state, 0.0


def _summarized(
    model: LabelledModel,
    each: Iterator[np.ndarray],
    dims: tuple,
    prob: float,
    kept: Any = None,
    **coords: Any,
) -> xr.Dataset:
    rows, draws, levels = [], [], [(1 - prob) / 2, (1 + prob) / 2]
    for own in each:
        rows.append([own.mean(0), own.std(0), *np.quantile(own, levels, axis=0)])
        draws += [] if kept is None else [own[kept]]
    columns = zip(("mean", "sd", "lower", "upper"), np.swapaxes(rows, 0, 1), strict=True)
    variables = {name: (dims, x) for name, x in columns}
    variables |= {"draws": (("draw", *dims), np.stack(draws, 1))} if draws else {}
    return model.dataset(variables, **coords)


def _shock_names(model: LabelledModel, path: Path) -> pd.Index:
    states = model.coords[model.dims(path.name, ())[-1]]
    return states[: len(states) // num_lags(model.program, path.name)]


def impulse_response(
    model: LabelledModel,
    draws: Draws,
    basis: Basis | None,
    asked: Question,
    to: str,
    num_draws: int | None,
) -> xr.Dataset:
    path, observed = model.emission(asked.site)
    found, direct = _read(_system, model, draws, asked, "Impulse responses"), 0.0
    if to == "state":
        state, axis = _shocks(model, path, found["Q"], basis), "shock"
    elif "B" in found or "D" in found:
        direct, axis = found.get("D", 0.0), "input"
        state = found["B"] if "B" in found else np.zeros((*found["A"].shape[:2], direct.shape[-1]))
    else:
        raise ValueError('The model has no inputs. Use to="state" for shocks to its state.')
    if num_draws is None and model.message(path.name)["infer"].get("named_shocks"):
        num_draws = min(NUM_DRAWS, len(draws))
    size = asked.num_steps * observed.emission.event_shape[1] * state.shape[-1]
    require_memory(2 * (num_draws or 0) * size, "These responses", "Lower num_draws.")
    dims, kept = (
        ("lag", model.dims(observed.name, ())[-1], axis),
        num_draws and draws.spread(num_draws),
    )
    each = _responses(model, asked, found, state, direct)
    return _summarized(model, each, dims, asked.prob, kept, shock=_shock_names(model, path))


def variance_decomposition(
    model: LabelledModel, draws: Draws, basis: Basis | None, asked: Question
) -> xr.Dataset:
    what, (path, observed) = "Variance decompositions", model.emission(asked.site)
    found, inner = _read(_system, model, draws, asked, what), observed.emission.inner
    if inner.has_gaussian_noise and (path.regimes or inner.batch_of(inner.noise_name)):
        require_linear(what, inner, inner.noise_name)
    whole, names = _read(_markov_system, model, draws, asked, what), _shock_names(model, path)
    has_noise = whole["r"].any() or whole["A"].shape != found["A"].shape
    each = _responses(model, asked, found, _shocks(model, path, found["Q"], basis))

    def shares() -> Iterator[np.ndarray]:
        squares, total, seen = 0.0, whole["r"], whole["C"]
        for response in each:
            squares, total = squares + response**2, total + ((seen @ whole["Q"]) * seen).sum(-1)
            seen, rest = seen @ whole["A"], np.maximum(total - squares.sum(-1), 0)
            parts = np.concatenate([squares, rest[..., None]], -1) if has_noise else squares
            # A channel that no shock has reached yet has no variance to share.
            yield parts / np.where(total > 0, total, 1)[..., None]

    names = names.append(pd.Index([NOISE + "_" * (NOISE in names)])) if has_noise else names
    dims, steps = (
        ("step", model.dims(observed.name, ())[-1], "shock"),
        1 + np.arange(asked.num_steps),
    )
    return _summarized(model, shares(), dims, asked.prob, shock=names, step=steps)
