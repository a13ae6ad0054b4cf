"""Whether a path is small enough for its solver. docs/limits.md states these rules."""

from ssm_ppl.limits import require_matrices, require_memory, require_size
from ssm_ppl.solvers.base import Solver
from ssm_ppl.solvers.fast_paths import find_differencing, separate_channels
from ssm_ppl.solvers.path import Path


def require_tractable(path: Path, solver: type[Solver]) -> None:
    """The limits that hold for data of any length."""
    if path.regimes:
        count = path.regimes.chain.num_regimes
        require_size(count, f'The model has {{}} regimes in "{path.name}"', "Use fewer.")
    if solver.monte_carlo:
        return
    require_size(
        joint_states(path),
        f'"{path.name}" has {{}} states, whose covariance {solver.name} would carry',
        "Use fewer, or ssm.handlers.ensemble_kalman, which carries none.",
    )
    require_matrices(path.dynamics.event_shape[1], f'"{path.name}"', "Use fewer states.")


def joint_states(path: Path) -> int:
    """How many states share a covariance. Components on several channels have one for each."""
    structure, size = path.dynamics.structure, path.dynamics.event_shape[1]
    return size // structure.num_blocks if structure else size


def require_covariances(path: Path, solver: type[Solver], num_ahead: int = 0) -> None:
    """Gradients, smoothing and forecasts each keep at least one covariance for every step."""
    if solver.monte_carlo or not path.has_states:
        return
    num_steps, size = path.num_steps + int(num_ahead), joint_states(path)
    what, count = f'The covariances of the {size:,} states of "{path.name}"', 1.0
    remedy = "Use fewer steps or fewer states"
    if path.dynamics.structure:
        remedy += ", as by giving each long season harmonics="
    if path.regimes:
        regimes, memory = path.regimes.chain.num_regimes, path.regimes.memory
        count = float(min(regimes ** min(memory + 1, 100), 10**100))
        what += f", for {regimes:,} regimes with a memory of {memory:,},"
        remedy += ", fewer regimes or a shorter memory"
    require_memory(count * num_steps * size**2, f"{what} at {num_steps:,} steps", f"{remedy}.")


def has_lean_gradient(path: Path, solver: type[Solver]) -> bool:
    """Whether the likelihood comes by differencing, which keeps no covariances."""
    plain = path.unwarped()[0]
    if not (solver.exact and plain.is_linear_gaussian) or path.is_lagged:
        return False
    found = find_differencing(plain, separate_channels(plain))
    return found is not None and found.takes(path.known_most_gaps() or 0)
