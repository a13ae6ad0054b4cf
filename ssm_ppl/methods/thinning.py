"""How many iterations to make for each draw that is kept."""

from contextlib import suppress
from math import ceil
from typing import Any

import numpy as np

from ssm_ppl.analysis.alignment import channel_scales, find_basis, measure
from ssm_ppl.analysis.draws import Draws
from ssm_ppl.analysis.exchange import exchangeable_paths, in_one_order
from ssm_ppl.analysis.symmetry import require_symmetry, wandering_paths
from ssm_ppl.infer.chains import Chains
from ssm_ppl.methods.draw_checks import identified, least_effective_size, measure_mixing
from ssm_ppl.program.model_trace import Values
from ssm_ppl.program.program import Program

# The aim is one effective draw in so many that are kept.
AIM = 5
# Draws show their autocorrelation only if each chain has this many effective ones.
LEAST_PER_CHAIN = 12
# A shorter warm-up shows nothing, and one that is so short asks for a short run.
SHORTEST_WARMUP = 100
# A run that is made again aims at so many times the effective size that it needs, unless it was
# asked to be as short as this.
SPARE, SHORTEST_RUN = 1.6, 250
# The budget counts work and not seconds, so that a seed gives the same draws on any machine.
# It is for the kept part of one run, and about three minutes on two cores. A sweep costs OVERHEAD
# beside its work on the data, and NUTS_WORK times that if a site needs NUTS.
MOST_THINNING, BUDGET, OVERHEAD = 50, 4e9, 3000
NUTS_WORK = 10


def sweep_work(program: Program) -> int:
    """Roughly the operations of one pass over the data."""
    return sum(program.solver_class(x).sweep_work(x) for x in program.trace.paths.values())


def most_thinning(program: Program, num_draws: int, has_nuts: bool) -> int:
    work = OVERHEAD * (NUTS_WORK if has_nuts else 1) + sweep_work(program)
    return int(np.clip(BUDGET / (work * num_draws), 1, MOST_THINNING))


def choose_thinning(program: Program, chains: Chains, warmup: Values, most: int, bar: Any) -> int:
    """From the later half of the warm-up, which goes on at longer strides while it is too short."""
    num_chains, length = len(chains.states), next(iter(warmup.values())).shape[1] // 2
    values, stride = {name: x[:, -length:] for name, x in warmup.items()}, 1
    while True:
        size = _effective_size(program, Draws(values, (num_chains, length)))
        wanted = min(ceil(stride * num_chains * length / max(size, 1) / AIM), most)
        if size >= LEAST_PER_CHAIN * num_chains or wanted == most:
            return max(wanted, 1)
        stride = min(max(wanted, 2 * stride), most)
        bar.total += num_chains * length * stride
        values = chains.run(length, stride, bar)[0]


def thinning_needed(program: Program, values: Values, thinning: int, most: int) -> int:
    """For a run like this one to pass its checks with room to spare, if it does not."""
    draws = Draws(values, next(iter(values.values())).shape[:2])
    if thinning >= most or draws.shape[1] < SHORTEST_RUN or not _is_finite(draws):
        return thinning
    size = measure_mixing(_comparable(program, draws)).size  # type: ignore[union-attr]
    shortfall = size.needed / max(size.figure, 1)
    return min(ceil(SPARE * shortfall * thinning), most) if shortfall > 1 else thinning


def _is_finite(draws: Draws) -> bool:
    return all(np.isfinite(x).all() for x in draws.values.values())


def _effective_size(program: Program, draws: Draws) -> float:
    if not _is_finite(draws):
        return np.inf  # no stride will help, and the run will say what is wrong
    return least_effective_size(_comparable(program, draws)).figure


def _comparable(program: Program, draws: Draws) -> Values:
    """The sites as the checks will see them, once the draws are aligned."""
    for name in exchangeable_paths(program):
        draws = in_one_order(program, draws, program.trace.paths[name])
    bases = {}
    for path in (program.trace.paths[name] for name in wandering_paths(program)):
        geometry = measure(program, draws, path)
        symmetry = require_symmetry(program, path)
        with suppress(ValueError):  # a singular state cannot be aligned, which must not end the run
            bases[path.name] = find_basis(symmetry, geometry, channel_scales(path))
    return identified(program, draws, bases)
