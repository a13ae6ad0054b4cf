"""Companion forms: paths in which some states have no noise, and follow from the step before.

A model builds such matrices as it likes, by padding, stacking or assigning. So they are read off by
probing: each site in turn takes other values, up to extreme ones that would show any clipping. An
entry that never moves is a constant, and one that always equals an entry of a site is that entry.
"""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpyro.distributions import constraints
from numpyro.distributions.transforms import biject_to

from ssm_ppl.compat.jax import known_numbers
from ssm_ppl.distributions.gaussian import singular_argument
from ssm_ppl.handlers.dependence import Part
from ssm_ppl.priors.zeros import WithZeros
from ssm_ppl.program.model_trace import entry_support, support_of
from ssm_ppl.program.program import Program
from ssm_ppl.solvers.path import Path

WEIGHTS = ("transition", "loadings", "input_weights", "bias")
EXTREME = 1e15


class Place(NamedTuple):
    """Where each entry of a site stands in an argument. A path's rows count its noisy states.

    A noise site is a block on the diagonal, of which `rows` says all.
    """

    user: str
    argument: str
    site: str
    rows: tuple[int, ...]
    columns: tuple[int, ...]
    is_corner: bool  # the site is the argument's first rows and whole lags, and the rest is zero


class Companion(NamedTuple):
    noisy: tuple[int, ...]  # the states that are no constant function of the step before
    diagonal: bool  # their noise is independent
    num_lags: int | None  # if the state is the noisy ones, and then their lags in order
    places: tuple[Place, ...]

    def place(self, user: str, argument: str, site: str) -> Place | None:
        return next((x for x in self.places if x[:3] == (user, argument, site)), None)

    def corners(self, user: str) -> dict[str, str]:
        """Sites, by argument."""
        return {x.argument: x.site for x in self.places if x.user == user and x.is_corner}


def companion_of(program: Program, name: str) -> Companion | None:
    known, path = program.structure.companions, program.trace.paths[name]
    if name not in known:
        own = path.dynamics
        is_linear = (
            own.is_linear
            and path.has_states
            and not (own.is_continuous or own.timed_switches)
            and not (
                path.is_sampled or path.group or any(x.emission.reads_paths for x in path.observed)
            )
        )
        is_singular = is_linear and singular_argument(path.dynamics) == path.dynamics.noise_name
        with known_numbers():
            known[name] = _Probe(program, path).companion() if is_singular else None
    return known[name]


def num_lags(program: Program, name: str) -> int:
    """How many steps of its first states a path holds. Components name their states themselves."""
    own = program.trace.paths[name].dynamics
    companion = None if own.structure else companion_of(program, name)
    return (companion and companion.num_lags) or 1


def matrix_sites(program: Program, name: str) -> dict[str, dict[str, str]]:
    """By the path and each emission, and by argument, the site that is all of it but its lags."""
    users = name, *(site.name for site in program.trace.paths[name].observed)
    companion = companion_of(program, name) if num_lags(program, name) > 1 else None
    return {x: program.direct_sites(x) | (companion.corners(x) if companion else {}) for x in users}


def _trial_values(site: dict[str, Any], shape: tuple[int, ...], rng: Any) -> list[np.ndarray]:
    """Two ordinary values with distinct entries, and then extreme ones."""
    support = entry_support(site)
    if support is constraints.real or isinstance(support, WithZeros):
        first, second = rng.normal(size=(2, *shape))
        return [first, second, second / EXTREME, second * EXTREME, -second * EXTREME]
    transform = biject_to(support_of(site))
    free = rng.normal(size=(2, *transform.inverse_shape(shape)))
    if support is constraints.positive or support is constraints.positive_definite:
        first, second = np.asarray(transform(free))
        return [first, second, second / EXTREME, second * EXTREME]
    return list(np.asarray(transform(np.stack([*free, 10 * free[1], -10 * free[1]]))))


class _Probe:
    def __init__(self, program: Program, path: Path) -> None:
        self.name, self.own, trace = path.name, path.dynamics, program.trace
        self.users = path.users()
        parts = [(k, x) for k, own in self.users.items() for x in own.given() if x in WEIGHTS]
        parts.append((path.name, self.own.noise_name))
        self.readers = {
            name: read
            for name, uses in program.uses.items()
            if (read := [use for use in uses if use[:2] in parts])
        }
        sites, values, rng = trace.free_sites(), trace.values(), np.random.default_rng(0)
        self.trials = {
            name: [np.asarray(x, np.asarray(values[name]).dtype) for x in tried]
            for name in self.readers
            for tried in [
                [values[name], 1 - values[name]]
                if support_of(sites[name]).is_discrete
                else _trial_values(sites[name], np.shape(values[name]), rng)
            ]
        }
        evaluate = program.structure.evaluator(parts)
        values |= {name: x[0] for name, x in self.trials.items()}
        self.base = evaluate(values)
        self.results = {
            name: [self.base, *(evaluate(values | {name: x}) for x in tried[1:])]
            for name, tried in self.trials.items()
        }

    def moved_by(self, part: Part) -> dict[str, np.ndarray]:
        """Which entries each site moves. An extreme value may overflow, which shows nothing."""
        base = self.base[part]
        return {
            name: np.any([(x[part] != base) & ~np.isnan(x[part]) for x in results], 0)
            for name, results in self.results.items()
        }

    def by_entry(self, part: Part, marks: Any) -> np.ndarray:
        """Marks on an argument's entries, as one matrix for all steps and trials."""
        own, argument = self.users[part[0]], part[1]
        marks = np.broadcast_to(marks, self.base[part].shape)
        if own.varies(argument) and own is self.own and argument not in (own.switches or ()):
            marks = np.delete(marks, 0, -len(own.own_axes(argument)))
        if len(own.axes[argument]) == 1:
            has_rows = marks.ndim > (own.varies(argument) or argument in (own.switches or ()))
            marks = (marks if has_rows else marks[..., None])[..., None]
        marks = marks.reshape(-1, *marks.shape[-2:]).any(0)
        return np.broadcast_to(marks, (own.event_shape[1], marks.shape[1]))

    def moving(self, part: Part) -> np.ndarray:
        return self.by_entry(part, sum(self.moved_by(part).values(), np.zeros((), int)) > 0)

    def filled(self, part: Part) -> np.ndarray:
        return self.moving(part) | self.by_entry(part, self.base[part] != 0)

    def companion(self) -> Companion | None:
        filled = self.filled((self.name, self.own.noise_name))
        is_noisy: Any = filled.any(1)
        weights = [part for part in self.base if part[0] == self.name and part[1] in WEIGHTS]
        if is_noisy.all() or not is_noisy.any():
            return None
        if any(self.moving(part)[~is_noisy].any() for part in weights):
            return None
        noisy, size, count = np.flatnonzero(is_noisy), len(is_noisy), is_noisy.sum()
        copies = self.base[self.name, "transition"][..., count:, :]
        is_stack = (
            size % count == 0
            and is_noisy[:count].all()
            and np.all(copies == np.eye(size - count, size))
            and not any(self.filled(x)[count:].any() for x in weights if x[1] != "transition")
        )
        diagonal = bool(filled.sum() == count)
        places = tuple(self.places(noisy))
        return Companion(
            tuple(noisy.tolist()), diagonal, size // count if is_stack else None, places
        )

    def places(self, noisy: np.ndarray) -> Iterator[Place]:
        for site, uses in self.readers.items():
            for user, argument, _ in (use for use in uses if not use.direct):
                own, part = self.users[user], (user, argument)
                if own.own_axes(argument) != own.axes[argument] or own.batch_of(argument):
                    continue
                moved = self.moved_by(part)
                mine = moved.pop(site)
                if not mine.any() or any((mine & other).any() for other in moved.values()):
                    continue
                rows = noisy if own is self.own else np.arange(own.event_shape[1])
                find = self.weights_place if argument in WEIGHTS else self.noise_place
                if found := find(part, site, mine, rows, len(noisy)):
                    positions, columns, is_corner = found
                    numbered = np.searchsorted(rows, positions).tolist()
                    yield Place(*part, site, tuple(numbered), tuple(columns), bool(is_corner))

    def agrees(self, part: Part, site: str, index: tuple) -> bool:
        pairs = zip(self.results[site], self.trials[site], strict=True)
        return all(np.all(result[part][index] == value) for result, value in pairs)

    def positions(self, entries: np.ndarray, mine: np.ndarray, value: np.ndarray) -> Any:
        """Where each of the values stands among the moved entries, if each does so once."""
        places: Mapping = {entries[tuple(at)].item(): at for at in np.argwhere(mine)}
        wanted = value.ravel().tolist()
        if mine.sum() != len(wanted) or places.keys() != set(wanted):
            return None
        return np.array([places[x] for x in wanted]).T.reshape(-1, *value.shape)

    def weights_place(
        self, part: Part, site: str, mine: np.ndarray, rows: np.ndarray, size: int
    ) -> tuple | None:
        value = self.trials[site][0]
        index = self.positions(self.base[part], mine, value)
        if index is None or not self.agrees(part, site, tuple(index)):
            return None
        is_corner = (
            index.shape[1:2] == rows.shape
            and np.array_equal(index, np.indices(value.shape))
            and self.filled(part)[rows].sum() == value.size
            and (part[1] not in ("transition", "loadings") or value.shape[1] % size == 0)
        )
        columns = index[1].ravel().tolist() if len(index) == 2 else [0] * value.size
        return index[0].ravel(), columns, is_corner

    def noise_place(
        self, part: Part, site: str, mine: np.ndarray, rows: np.ndarray, size: int
    ) -> tuple | None:
        value, base = self.trials[site][0], self.base[part]
        on_diagonal = (lambda x: np.diagonal(x)) if base.ndim == 2 else (lambda x: x)
        own = np.flatnonzero(on_diagonal(mine))
        if value.size > 1 and value.ndim <= 2:
            variances = np.diagonal(value) if value.ndim == 2 else value
            own = self.positions(on_diagonal(base), on_diagonal(mine), variances)
        if own is None or value.ndim > base.ndim or (value.ndim == 2 and own.size != len(value)):
            return None
        own = own.ravel()
        index = np.ix_(own, own) if value.ndim == 2 else (own,) * base.ndim
        count = base[index].size
        is_apart = self.filled(part)[own].sum() == mine.sum() == count
        if not (is_apart and self.agrees(part, site, index)):
            return None
        return own, [], np.array_equal(own, rows)
