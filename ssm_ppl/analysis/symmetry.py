"""The changes of state z → R z + c that a model's sites can absorb, and their effect on each."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ssm_ppl.analysis.draws import Basis, Draws
from ssm_ppl.distributions import LinearDynamics
from ssm_ppl.distributions.emissions import LinearEmission
from ssm_ppl.program.companion import matrix_sites, num_lags
from ssm_ppl.program.model_trace import Values, fixed_zeros
from ssm_ppl.program.program import Program
from ssm_ppl.solvers.path import Path

_PRIOR_ARGUMENTS = ("precision", "included")


class Symmetry(NamedTuple):
    dynamics: dict[str, str]  # sites, by argument
    emissions: tuple[dict[str, str], ...]
    # The precisions and indicators of the weights' priors: site, argument, and the weights' role.
    followers: tuple[tuple[str, str, str], ...]
    stretches: bool  # otherwise R must be orthogonal
    mixes: bool  # otherwise R may only permute, scale and flip the states
    shifts: bool
    permutes: bool  # otherwise fixed zeros tie each state to its place
    num_lags: int  # R and c act on each lag alike

    @property
    def has_ard_loadings(self) -> bool:
        return any(x[1:] == ("precision", "loadings") for x in self.followers)

    def on_lags(self, basis: Basis) -> Basis:
        return Basis(
            np.kron(np.eye(self.num_lags), basis.matrix), np.tile(basis.shift, self.num_lags)
        )


def _obstacle_of_kind(path: Path, emissions: list[Any]) -> str | None:
    own = path.dynamics
    if path.regimes and (path.regimes.chain.is_recurrent or not path.has_states):
        return "it has only regimes, or they depend on its state"
    if path.is_sampled or path.group:
        return "it is sampled, or shares a site with another path"
    if not all(x.is_linear for x in (own, *emissions)):
        return "its dynamics or an emission is nonlinear"
    if own.is_continuous:
        return "it moves in continuous time"
    if any(x.timed_switches for x in (own, *emissions)):
        return "an argument follows both time and the regime"
    if own.diffuse:
        return "its start is diffuse"
    return None


def _followers(
    program: Program, path: Path, roles: dict[str, dict[str, str]], moved: dict[str, str]
) -> list[tuple[str, str, str]] | str:
    """The sites in the priors of those that move; or else a use of a site that forbids the move."""
    users = {path.name, *(site.name for site in path.observed)}
    followers = []
    for name, uses in program.uses.items():
        for use in uses:
            is_whole = roles.get(use.user, {}).get(use.argument) == name or use.direct
            if use.user == path.name and not is_whole and use.argument != "inputs":
                return f'its {use.argument} is a function of "{name}"'
            if use.user in moved and use.direct and use.argument in _PRIOR_ARGUMENTS:
                followers.append((name, use.argument, moved[use.user]))
            elif name in moved and not (is_whole and (use.user in users or use.user in moved)):
                return f'the site "{use.user}" also depends on "{name}"'
    return followers


def find_symmetry(program: Program, path: Path) -> Symmetry | str:
    """The symmetry of a path, or else why it has none."""
    own, emissions = path.dynamics, [site.emission.inner for site in path.observed]
    if obstacle := _obstacle_of_kind(path, emissions):
        return obstacle
    roles, lags = matrix_sites(program, path.name), num_lags(program, path.name)
    dynamics, values, size = roles[path.name], program.trace.values(), own.event_shape[1] // lags
    if any(getattr(x, "num_factors", size) != size for x in emissions):
        return "an emission loads on only some of its states"
    loaded = tuple(
        {k: v for k, v in roles[x.name].items() if k in ("loadings", "bias")} for x in path.observed
    )
    if not all("loadings" in sites for sites in loaded):
        return "its loadings are not a site of their own"
    moved = {
        name: argument
        for sites in (dynamics, *loaded)
        for argument, name in sites.items()
        if argument != "inputs"
    }
    if isinstance(followers := _followers(program, path, roles, moved), str):
        return followers
    for argument in dynamics.keys() & {"bias", "initial_mean"}:
        if own.event_shape[1] > 1 and np.shape(own.source(argument))[-1:] != own.event_shape[1:]:
            return f"its {argument} is one number for all states"
    fixed = [name for name in own.given() if name not in dynamics and name != "inputs"]
    for name in fixed:
        # Entries that another path moves may be equal at these values, and at no others.
        has_entries = size > 1 and np.shape(own.source(name))[-1:] not in ((), (1,))
        if has_entries and program.structure.sources.get((path.name, name)):
            return f"its {name} follows another path"
        value = np.asarray(own.noise_matrix() if name == "noise_var" else own.array(name))
        is_square = name in ("transition", "noise_cov", "noise_var", "initial_cov")
        value = value[..., :size, :size] if name.startswith("noise") else value
        if np.any(value != (value[..., :1, :1] * np.eye(value.shape[-1]) if is_square else 0)):
            return f"its {name} is fixed"
    if lags > 1 and np.ndim(values.get(dynamics.get("noise_cov", ""), np.eye(1))) < 2:
        dynamics["noise_var"] = dynamics.pop("noise_cov")
    is_diagonal = "noise_var" in dynamics and np.shape(values[dynamics["noise_var"]])[-1:] == (
        size,
    )
    held_noise = any(name.endswith(("_cov", "_var")) for name in fixed) or (
        "noise_var" in dynamics and not is_diagonal
    )
    has_start = ("initial_mean" in dynamics and np.ndim(own.raw("initial_mean")) > 0) or (
        own.stationary and "initial_mean" not in fixed
    )
    offsets = [(own, dynamics), *zip(emissions, loaded, strict=True)]
    shifts = has_start and all(
        "bias" in sites and np.ndim(x.source("bias")) == 1 + _switches(x, "bias")
        for x, sites in offsets
    )
    matrices = [(own, "transition"), *((x, "loadings") for x in emissions)]
    shifts &= (
        all(
            np.ndim(x.source(name)) == 2 + (_switches(x, name) and _switches(x, "bias"))
            for x, name in matrices
        )
        and "transition" in dynamics
    )
    is_sparse = any(argument == "included" for _, argument, _ in followers)
    permutes = not any(fixed_zeros(program.trace.free_sites()[name]) for name in moved)
    mixes = permutes and not (is_diagonal or is_sparse)
    return Symmetry(
        dynamics, loaded, tuple(followers), not held_noise, mixes, shifts, permutes, lags
    )


def _switches(own: LinearDynamics | LinearEmission, argument: str) -> bool:
    return argument in (own.switches or ())


def require_symmetry(program: Program, path: Path) -> Symmetry:
    symmetry = find_symmetry(program, path)
    if isinstance(symmetry, str):
        raise ValueError(f'The state of "{path.name}" has no basis to choose: {symmetry}.')
    return symmetry


def wandering_paths(program: Program) -> list[str]:
    """The paths whose basis a sampler wanders in. Loadings that it leaves fixed pin that."""
    sampled = program.trace.sites_of_type("sample")
    found = {name: find_symmetry(program, path) for name, path in program.trace.paths.items()}
    return [
        name
        for name, symmetry in found.items()
        if isinstance(symmetry, Symmetry)
        if all(sites["loadings"] in sampled for sites in symmetry.emissions)
    ]


def that_move_sites(program: Program, bases: Mapping[str, Basis]) -> dict[str, Basis]:
    """A path with no symmetry may be shown in another basis too, but its sites stay as they are."""
    found = {name: find_symmetry(program, program.trace.paths[name]) for name in bases}
    return {name: x for name, x in bases.items() if isinstance(found[name], Symmetry)}


def in_bases(program: Program, draws: Draws, bases: Mapping[str, Basis]) -> Draws:
    flat = draws.flat()
    for name, basis in that_move_sites(program, bases).items():
        flat = transform(require_symmetry(program, program.trace.paths[name]), flat, basis)
    return Draws(
        {name: flat[name].reshape(x.shape) for name, x in draws.values.items()}, draws.shape
    )


def without_states(symmetry: Symmetry, values: Values, dropped: np.ndarray) -> Values:
    """The sites, with zero in each entry that belongs to a dropped state."""
    result, every_lag = dict(values), {len(dropped) * (x + 1) for x in range(symmetry.num_lags)}
    named = [*symmetry.dynamics.items(), *(("loadings", x["loadings"]) for x in symmetry.emissions)]
    for argument, name in (x for x in named if x[1] in values):
        is_square = argument in ("transition", "noise_cov", "initial_cov")
        for axis in (-2, -1) if is_square else (-2,) if argument == "input_weights" else (-1,):
            if values[name].ndim + axis >= 2 and (count := values[name].shape[axis]) in every_lag:
                result[name] = result[name] * np.resize(~dropped, count).reshape(-1, *[1] * ~axis)
    return result


def transform(symmetry: Symmetry, values: Values, basis: Basis) -> Values:
    """The sites in the new basis. Every array has a leading axis of draws."""
    (R, shift), result = basis, dict(values)
    inverse, size = np.linalg.inv(R), R.shape[-1] // symmetry.num_lags

    def corner(matrix: np.ndarray, count: int) -> np.ndarray:
        """A site may span fewer lags than the state."""
        return matrix[:, :count, :count]

    def left(matrix: np.ndarray, value: np.ndarray) -> np.ndarray:
        return np.einsum("sij,s...jk->s...ik", corner(matrix, value.shape[-2]), value)

    def right(value: np.ndarray, matrix: np.ndarray) -> np.ndarray:
        return np.einsum("s...j,sjk->s...k", value, corner(matrix, value.shape[-1]))

    def along(matrix: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        is_vector = vectors.ndim > 1 and vectors.shape[-1] % size == 0
        if size == 1 and not is_vector:
            return matrix[:, 0, 0] * vectors
        return right(vectors, matrix.mT) if is_vector else vectors

    rules = {
        "transition": lambda A: right(left(R, A), inverse),
        "input_weights": lambda B: left(R, B),
        "bias": lambda b: along(R, b),
        "initial_mean": lambda m: along(R, m),
        "noise_cov": lambda Q: right(left(R, Q), R.mT),
        "initial_cov": lambda P: right(left(R, P), R.mT),
        "noise_var": lambda q: along(R**2, q),
    }
    result |= {
        name: rules[argument](values[name])
        for argument, name in symmetry.dynamics.items()
        if argument in rules
    }
    result |= {
        sites["loadings"]: right(values[sites["loadings"]], inverse) for sites in symmetry.emissions
    }
    if symmetry.shifts:
        own = symmetry.dynamics

        def add(bias: str, vectors: np.ndarray) -> None:
            """The offset may have an axis of regimes that the vectors lack."""
            result[bias] = result[bias] + np.expand_dims(
                vectors, tuple(range(1, 1 + result[bias].ndim - vectors.ndim))
            )

        def effect(name: str) -> np.ndarray:
            return np.einsum("s...k,sk->s...", result[name], shift[:, : result[name].shape[-1]])

        add(own["bias"], shift[:, :size])
        add(own["bias"], -effect(own["transition"]))
        if name := own.get("initial_mean"):
            add(name, shift)
        for sites in symmetry.emissions:
            add(sites["bias"], -effect(sites["loadings"]))
    for name, argument, role in symmetry.followers:
        if argument == "included":
            moved = (
                right(values[name], 1.0 * (inverse != 0))
                if role in ("loadings", "transition")
                else values[name]
            )
            result[name] = (moved if role == "loadings" else left(1.0 * (R != 0), moved)).astype(
                values[name].dtype
            )
        elif role in ("loadings", "transition"):
            # One over the prior variance of each new column.
            result[name] = 1 / along(inverse.mT**2, 1 / values[name])
    return result
