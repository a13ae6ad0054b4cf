"""Starting values for a hidden Markov model: its sites, fitted to rough divisions of the data.

That needs no knowledge of the emission's family, or of how the sites enter it.
"""

from functools import partial
from itertools import count

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ssm_ppl.infer.flat_density import Fixed, FlatDensity, flatten_model
from ssm_ppl.infer.map import approach
from ssm_ppl.infer.starts.regime_order import in_likeliest_order
from ssm_ppl.infer.starts.segments import clustered, stages
from ssm_ppl.program.model_trace import Values, is_outside, support_of
from ssm_ppl.program.program import Program
from ssm_ppl.solvers.path import Path
from ssm_ppl.solvers.switching.paths import regime_log_likelihoods

# Every other division is into stages. The rest take these windows, and perhaps the spread, in turn.
CLUSTERS = ((1, False), (7, True), (3, False), (15, True))


class DividedFits:
    """Made by `divided_fits`. Each fit is to another division."""

    def __init__(self, program: Program, paths: list[Path], flat: FlatDensity) -> None:
        self._program, self._paths, self._flat, self._turns = program, paths, flat, count()
        labels = {x.name: np.zeros((*x.batch_shape, x.num_steps), int) for x in paths}
        density = jax.value_and_grad(partial(_given_regimes, flat), 2)
        self._density = program.compile(
            density, flat.fixed, flat.start, labels, name=(_given_regimes, flat.name)
        )

    def next_values(self, rng: np.random.Generator) -> Values:
        flat, turn = self._flat, next(self._turns)
        labels = {path.name: _division(path, turn, rng) for path in self._paths}

        def evaluate(vector: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = self._density(flat.fixed, vector, labels)
            return float(value), np.asarray(gradient)

        point = approach(evaluate, flat).center
        return jax.device_get(flat.values(self._program, flat.fixed, point))


def divided_fits(program: Program, names: tuple[str, ...]) -> DividedFits | None:
    """Of those sites. None unless the model has regimes with data of their own and no states."""
    trace, sites = program.trace, program.trace.free_sites()
    paths = [x for x in trace.paths.values() if not x.has_states and np.any(x.seen_rows())]
    names = tuple(
        x for x in names if not (support_of(sites[x]).is_discrete or is_outside(trace, x))
    )
    if not (paths and names):
        return None
    return DividedFits(program, paths, flatten_model(program, names, jacobian=True))


def _given_regimes(
    flat: FlatDensity, program: Program, fixed: Fixed, vector: Array, labels: Values
) -> Array:
    """The chain's own term is left out, since a rough division may make moves that it forbids."""
    trace = flat.trace_at(program, fixed, vector)
    total = trace.log_prior() + trace.log_jacobian()
    for name, own in labels.items():
        terms = jnp.take_along_axis(regime_log_likelihoods(trace.paths[name]), own[..., None], -1)
        total += jnp.where(jnp.isneginf(terms), 0, terms).sum()
    return total


def _division(path: Path, turn: int, rng: np.random.Generator) -> np.ndarray:
    data, chain = np.asarray(path.values()), path.regimes.chain
    data = data.reshape(-1, *data.shape[-2:])
    seen = ~np.isnan(data).all(-1)
    if turn % 2:
        labels = clustered(data, chain.num_regimes, *CLUSTERS[turn // 2 % len(CLUSTERS)], rng)
    else:
        labels = stages(seen, chain.num_regimes, rng if turn else None)
    return in_likeliest_order(labels, seen, chain).reshape(*path.batch_shape, path.num_steps)
