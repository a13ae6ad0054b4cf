"""Checks on the draws that a method gave."""

from collections.abc import Callable, Iterator, Mapping
from math import prod
from typing import NamedTuple

import numpy as np
import pandas as pd
from jax import Array
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin
from scipy.special import ndtri

from ssm_ppl.analysis.alignment import measure
from ssm_ppl.analysis.draws import Basis, Draws, for_each_draw, over_draws
from ssm_ppl.analysis.invariants import ACTIVE_SHARE, factor_table
from ssm_ppl.analysis.labels import LabelledModel, file_safe
from ssm_ppl.analysis.sampled import sampled_values, without_shocks
from ssm_ppl.analysis.symmetry import in_bases, require_symmetry, that_move_sites, without_states
from ssm_ppl.infer.relevance import find_relevances
from ssm_ppl.program.model_trace import Values, support_of
from ssm_ppl.program.program import Program
from ssm_ppl.solvers.diagnostics import SolverDiagnostics

LARGEST_RHAT = 1.05
# The bulk effective size must be this share of the draws, within these limits. So a run of the
# default length is held to the usual 400, and one that was asked to be short is not.
EFFECTIVE_SHARE, EFFECTIVE_LIMITS = 0.1, (100, 400)
# The tails' size is a noisier figure, and need only be this share of that.
TAIL_SHARE = 0.5
# A larger deterministic site is only computed when the user asks for the posterior.
MOST_DERIVED_ENTRIES = 1000
# A state's share of the variance is judged from this many draws of each chain.
SHARE_DRAWS = 40
# Ranks and autocorrelations take many copies of their input, so they get this many numbers at once.
BLOCK = 250_000


def identified(program: Program, draws: Draws, bases: Mapping[str, Basis]) -> Values:
    """The continuous sites that a sampler moved, in those bases, as far as the data bears on them.

    Once a column is off, its ARD precision wanders over decades, and so may its state's sites.
    Deterministic sites may follow those, so they join only where no site is left out.
    """
    trace, shown = program.trace, in_bases(program, draws, bases)
    precisions = {x.site for x in find_relevances(trace, program.uses)}
    values = {
        name: shown.values[name]
        for name, site in trace.free_sites().items()
        if site["type"] == "sample" and not support_of(site).is_discrete and name not in precisions
    }
    is_whole = values.keys() == set(trace.sites_of_type("sample"))
    if trace.sampled_paths():
        values = without_shocks(trace, values) | for_each_draw(sampled_values, (), program, draws)
    if is_whole:
        return values | _derived_sites(program, shown)
    for name, basis in that_move_sites(program, bases).items():
        path, (num_chains, length) = trace.paths[name], draws.shape
        symmetry = require_symmetry(program, path)
        if not any(
            site in precisions and role == "loadings" for site, _, role in symmetry.followers
        ):
            continue
        indices = draws.spread(num_chains * min(length, SHARE_DRAWS))
        geometry = measure(program, draws, path, indices).moved(basis.at(indices))
        # Chain by chain, since chains that disagree on a factor could average it away.
        chains = zip(*(np.split(x, num_chains) for x in geometry), strict=True)
        tables = [
            factor_table(type(geometry)(*x).sizes(), path, ACTIVE_SHARE, symmetry.num_lags)
            for x in chains
        ]
        values = without_states(symmetry, values, ~np.any([x["active"] for x in tables], 0))
    return values


def _derived_sites(program: Program, draws: Draws) -> Values:
    sites = program.trace.sites | program.trace.hidden
    names = tuple(
        name
        for name in program.structure.deterministic
        if getattr(value := sites[name]["value"], "dtype", None) == np.float64
        and 0 < value.size <= MOST_DERIVED_ENTRIES
    )
    found = for_each_draw(_derive, (names,), program, draws) if names else {}
    return {name: x for name, x in found.items() if np.isfinite(x).all()}


def _derive(
    program: Program, values: Values, key: Array, _: None, names: tuple[str, ...]
) -> Values:
    found = program.deterministic(values)
    return {name: found[name] for name in names}


class Entry(NamedTuple):
    figure: float
    site: str
    place: tuple[int, ...]
    needed: float = 0.0  # of an effective size, to pass
    label: str = "effective size"

    def plot_command(self) -> str:
        index = ", ".join([":", ":", *map(str, self.place)])
        return f'fit.posterior["{file_safe(self.site)}"][{index}].plot.line(x="draw")'


class Mixing(NamedTuple):
    rhat: Entry  # the largest
    size: Entry  # the least in the bulk; or in the tails, if only that fails


def measure_mixing(draws: Values) -> Mixing | None:
    """None if the chains are too short for that."""
    if any(value.shape[1] < 8 for value in draws.values()):
        return None
    count = max((prod(value.shape[:2]) for value in draws.values()), default=0)
    needed = float(np.clip(EFFECTIVE_SHARE * count, *EFFECTIVE_LIMITS))
    bulk = least_effective_size(draws)._replace(needed=needed)
    tail = least_tail_size(draws)._replace(needed=TAIL_SHARE * needed, label="tail effective size")
    size = next((x for x in (bulk, tail) if x.figure < x.needed), bulk)
    return Mixing(largest_rhat(draws), size)


def mixing_problem(mixing: Mixing | None, needs_basis: bool) -> str | None:
    if mixing is None:
        return "There are too few draws to check R-hat. Raise num_samples."
    rhat, size = mixing
    if rhat.figure > LARGEST_RHAT:
        worst, sign = rhat, f"have not converged: R-hat is {rhat.figure:.2f}"
    elif size.figure < size.needed:
        worst = size
        sign = f"are too short: the {size.label} is {int(size.figure)}, under {size.needed:.0f},"
    else:
        return None
    remedy = f"Raise thinning or num_samples, and look for several modes in {worst.plot_command()}."
    if needs_basis:
        remedy = "The basis of the state is not identified, so first call fit.align()."
    return f'The chains {sign} for "{worst.site}". {remedy}'


def largest_rhat(draws: Values) -> Entry:
    """Split R-hat of normal scores, in the bulk and in the tails, as ArviZ has it.

    Computing it here spares every fit ArviZ's slow import.
    """

    def rhat(entries: np.ndarray) -> np.ndarray:
        both = (entries, np.abs(entries - np.median(entries, (0, 1))))
        found = [split_gelman_rubin(_normal_scores(x)) for x in both]
        return np.nan_to_num(found, nan=np.inf).max(0)

    return max(_by_entry(rhat, draws), default=Entry(1.0, "", ()))


def least_effective_size(draws: Values) -> Entry:
    """In the bulk: of the normal scores of split chains."""

    def size(entries: np.ndarray) -> np.ndarray:
        return _effective_size(_normal_scores(_split(entries)))

    return min(_by_entry(size, draws), default=Entry(np.inf, "", ()))


def least_tail_size(draws: Values) -> Entry:
    """Of the 5% and 95% quantiles."""

    def size(entries: np.ndarray) -> np.ndarray:
        below = (1.0 * _split(entries <= x) for x in np.quantile(entries, (0.05, 0.95), (0, 1)))
        with np.errstate(invalid="ignore", divide="ignore"):
            # Where draws tie at their largest value, none lies above the quantile.
            return np.min([np.where(x.all((0, 1)), np.inf, _effective_size(x)) for x in below], 0)

    return min(_by_entry(size, draws), default=Entry(np.inf, "", ()))


def _split(chains: np.ndarray) -> np.ndarray:
    half = chains.shape[1] // 2
    return np.concatenate([chains[:, :half], chains[:, -half:]])


def _effective_size(chains: np.ndarray) -> np.ndarray:
    found = effective_sample_size(chains)
    return np.where(found < 0, np.inf, np.nan_to_num(found))  # negative if antithetic


def _by_entry(statistic: Callable[[np.ndarray], np.ndarray], draws: Values) -> Iterator[Entry]:
    """Entries that alignment holds constant, to rounding, have nothing to converge to."""
    for name, value in draws.items():
        varies = np.ptp(value, axis=(0, 1)) > 1e-12 * np.abs(value).max()
        entries, places = value.reshape(*value.shape[:2], -1), np.argwhere(varies)
        columns, width = np.flatnonzero(varies), max(1, BLOCK // prod(value.shape[:2]))
        for start in range(0, len(columns), width):
            block = slice(start, start + width)
            figures = statistic(entries[:, :, columns[block]])
            for figure, place in zip(figures, places[block], strict=True):
                yield Entry(float(figure), name, tuple(place.tolist()))


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    ranks = pd.DataFrame(draws.reshape(-1, draws.shape[-1])).rank().to_numpy()
    return ndtri((ranks - 3 / 8) / (len(ranks) + 1 / 4)).reshape(draws.shape)


def _diagnose(
    program: Program, values: Values, key: Array, _: None, names: tuple[str, ...]
) -> dict[str, SolverDiagnostics]:
    solvers = program.solvers(program.run(values), key)
    return {name: solvers[name].diagnose() for name in names}


def solver_problems(
    model: LabelledModel, draws: Draws, known: dict[str, SolverDiagnostics]
) -> list[str]:
    """What the approximate filters say at the last draw. An exact fit is spared the compilation."""
    solvers = {name: model.solver(path) for name, path in model.trace.paths.items()}
    names = [name for name, x in solvers.items() if not x.exact and model.trace.paths[name].leads]
    if others := tuple(name for name in names if name not in known):
        (found,) = over_draws(_diagnose, (others,), model.program, draws, [len(draws) - 1])
        known = known | found
    return [message for name in names if (message := solvers[name].describe(name, known[name]))]
