"""The regimes' probabilities, their likeliest sequence and their durations."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr
from jax import Array

from ssm_ppl.analysis.checked_draws import diagnosed_draws
from ssm_ppl.analysis.draws import Draws, over_draws
from ssm_ppl.analysis.labels import LabelledModel
from ssm_ppl.filtering.switching.hidden import Backward, share
from ssm_ppl.program.model_trace import Values
from ssm_ppl.program.program import Program
from ssm_ppl.solvers.diagnostics import SolverDiagnostics
from ssm_ppl.solvers.path import Path

# A regime counts as used if it is expected to hold at least so many steps.
LEAST_STEPS = 2.0


def switching_path(model: LabelledModel, site: str | None) -> Path:
    """`site` names the regimes, or the path that follows them."""
    paths = [x for x in model.trace.paths.values() if x.regimes]
    if not paths:
        raise ValueError("The model has no regimes. Sample them from ssm.MarkovRegimes.")
    found = [x for x in paths if site is None or site in (x.name, x.regimes.name)]
    if len(found) != 1:
        raise ValueError(f"Set site= to one of {[x.regimes.name or x.name for x in paths]}.")
    return found[0]


def _posterior(program: Program, values: Values, key: Array, _: None, name: str, what: str) -> Any:
    solver: Any = program.solvers(program.run(values))[name]
    if what == "filtered":
        found = solver.filtered_regime_probs()
    else:
        found = (
            solver.pairs()
            if what == "pairs"
            else solver.regime_probs(key if what == "refined" else None)
        )
    return found, lambda: SolverDiagnostics(solver.failures())


def _average(model: LabelledModel, draws: Draws, path: Path, what: str) -> np.ndarray:
    indices = draws.for_moments(model, path)
    results = diagnosed_draws(_posterior, (path.name, what), model, path, draws, indices)
    return np.asarray(sum(results)) / len(indices)


def probabilities(model: LabelledModel, draws: Draws, path: Path, filtered: bool) -> xr.DataArray:
    what = "filtered" if filtered else "refined" if len(draws) > 1 else "smoothed"
    dims = (*model.dims(path.name, ())[:-1], "regime")
    return model.dataset({"probability": (dims, _average(model, draws, path, what))})["probability"]


@jax.jit
def _viterbi(pairs: Array) -> Array:
    probs = pairs.sum(-2)
    return Backward(probs[-1], share(pairs, probs[:, None, :])).likeliest()


def likeliest(model: LabelledModel, draws: Draws, path: Path) -> xr.DataArray:
    """Under the Markov chain that has the posterior's probabilities for each pair of steps."""
    pairs = _average(model, draws, path, "pairs")
    found = np.zeros(pairs.shape[:-2], int)
    for index, length in np.ndenumerate(np.maximum(path.active_steps().sum(-1), 1)):
        # Steps after the data must not sway those before, so each keeps its regime.
        own = pairs[index].copy()
        own[length:] = np.diag(own[length - 1].sum(0))
        found[index] = _viterbi(jnp.asarray(own))
    return model.dataset({"regime": (model.dims(path.name, ())[:-1], found)})["regime"]


def _staying(program: Program, values: Values, key: Array, _: None, name: str) -> Array:
    return jnp.diagonal(program.run(values).paths[name].regimes.chain.array("transition_probs"))


def durations(model: LabelledModel, draws: Draws, path: Path) -> pd.DataFrame:
    pairs, chain = _average(model, draws, path, "pairs"), path.regimes.chain
    pairs = (pairs * np.asarray(path.active_steps())[..., None, None]).reshape(
        -1, *pairs.shape[-3:]
    )
    steps, moves = pairs.sum((0, 1, 2)), pairs[:, 1:].sum((0, 1))
    with np.errstate(divide="ignore", invalid="ignore"):
        if chain.is_recurrent or np.ndim(chain.raw("transition_probs")) > 2:
            staying = np.nan_to_num(np.diag(moves) / moves.sum(1))
        else:
            each = over_draws(_staying, (path.name,), model.program, draws)
            staying = np.asarray(sum(each)) / len(draws)
        columns = {"expected_duration": 1 / (1 - staying), "share": steps / max(steps.sum(), 1)}
    return pd.DataFrame(columns | {"used": steps >= LEAST_STEPS}).rename_axis("regime")


def unused_regimes(model: LabelledModel, draws: Draws) -> list[str]:
    """A message for each chain that has any."""
    paths = [x for x in model.trace.paths.values() if x.regimes and draws.values]
    tables = ((x.regimes.name or x.name, durations(model, draws, x)["used"]) for x in paths)
    return [
        f'The regimes {used.index[~used].tolist()} of "{name}" are unused, so their parameters say '
        "nothing of the data. Fit fewer regimes."
        for name, used in tables
        if not used.all()
    ]
