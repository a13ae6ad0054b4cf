"""Checks on the draws that a method gave."""

import numpy as np
import pandas as pd
from jax import Array
from numpyro.diagnostics import split_gelman_rubin
from scipy.special import ndtri

from ssm_ppl.analysis.draws import Draws, over_draws
from ssm_ppl.analysis.labels import LabelledModel
from ssm_ppl.program.program import Program
from ssm_ppl.program.reading import Values
from ssm_ppl.solvers.base import Trouble

LARGEST_RHAT = 1.05


def rhat_problem(draws: Values, aligned: bool, alignable: bool) -> str | None:
    """`draws` holds the continuous sites that the sampler moved."""
    if not draws:
        return None
    if next(iter(draws.values())).shape[1] < 8:
        return "There are too few draws to check R-hat. Raise num_samples."
    worst = {name: _largest_rhat(value) for name, value in draws.items()}
    name = max(worst, key=worst.__getitem__)
    if worst[name] <= LARGEST_RHAT:
        return None
    remedy = "Run longer chains, or look for several modes in az.plot_trace."
    if alignable and not aligned:
        remedy = "The basis of the state is not identified, so first call fit.align()."
    return f'The chains have not converged: R-hat is {worst[name]:.2f} for "{name}". {remedy}'


def _largest_rhat(draws: np.ndarray) -> float:
    """Entries that alignment holds constant, to rounding, have nothing to converge to."""
    flat = draws.reshape(*draws.shape[:2], -1)
    varies = np.ptp(flat, axis=(0, 1)) > 1e-12 * np.abs(flat).max()
    if not varies.any():
        return 1.0
    flat = flat[..., varies]
    return float(
        np.nan_to_num(
            [_rank_rhat(x) for x in (flat, np.abs(flat - np.median(flat, (0, 1))))], nan=np.inf
        ).max()
    )


def _rank_rhat(draws: np.ndarray) -> np.ndarray:
    """Split R-hat of normal scores, as ArviZ has it. This spares every fit ArviZ's slow import."""
    ranks = pd.DataFrame(draws.reshape(-1, draws.shape[-1])).rank().to_numpy()
    return split_gelman_rubin(ndtri((ranks - 3 / 8) / (len(ranks) + 1 / 4)).reshape(draws.shape))


def _trouble(
    program: Program, values: Values, key: Array, _: None, names: tuple[str, ...]
) -> dict[str, Trouble]:
    solvers = program.solvers(program.read(values), key)
    return {name: solvers[name].trouble() for name in names}


def solver_problems(model: LabelledModel, draws: Draws) -> list[str]:
    """What the approximate filters say at the last draw. An exact fit is spared the compilation."""
    solvers = {name: model.solver(path) for name, path in model.reading.paths.items()}
    if not (names := tuple(name for name, x in solvers.items() if not x.exact)):
        return []
    (found,) = over_draws(_trouble, (names,), model.program, draws, [len(draws) - 1])
    return [message for name in names if (message := solvers[name].describe(name, found[name]))]
