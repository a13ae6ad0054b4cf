"""How hidden regimes become part of the path that follows them."""

from dataclasses import replace
from typing import Any

import numpy as np

from ssm_ppl.distributions import LinearDynamics, MarkovRegimes
from ssm_ppl.solvers.path import Path, Regimes
from ssm_ppl.validation import require_count


def lone_regimes(name: str, chain: MarkovRegimes, memory: int) -> tuple[Path, np.ndarray]:
    """Their path, and a placeholder that visits each of them."""
    chain.require_alone()
    require_count("memory", memory)
    (length,), nothing = chain.event_shape, np.zeros((1, 1))
    unseen = LinearDynamics(nothing, noise_var=0.0, initial_cov=nothing, num_steps=length)
    value = np.broadcast_to(np.arange(length) % chain.num_regimes, chain.shape()).copy()
    return Path(name, unseen.expand(chain.batch_shape), regimes=Regimes(name, chain, memory)), value


def joined(path: Path, other: Path, user: str) -> Path:
    if other.has_states or path.regimes:
        raise ValueError(
            f'The site "{user}" would tie "{path.name}" to "{other.name}". One chain of regimes '
            "governs one path: stack the paths' states, or the chains' regimes, into one."
        )
    if other.dynamics.shape()[:-1] != path.dynamics.shape()[:-1]:
        raise ValueError(
            f'The regimes "{other.name}" have the shape {other.regimes.chain.shape()}, but '
            f'"{path.name}" has {path.dynamics.shape()[:-1]}. Put both under the same plate.'
        )
    return replace(path, observed=other.observed + path.observed, regimes=other.regimes)


def require_entries(path: Path, user: str, own: Any) -> None:
    chain = path.regimes.chain
    counts = own.count_regimes()
    for name, count in counts.items():
        if count != chain.num_regimes:
            raise ValueError(
                f'The {name} of "{user}" has entries for {count} regimes, but there are '
                f"{chain.num_regimes}. Give it one for each."
            )
    size = path.dynamics.event_shape[1]
    if chain.is_recurrent and np.shape(chain.raw("state_weights"))[-1] != size:
        raise ValueError(
            f'state_weights must have a column for each of the {size} states of "{user}".'
        )


def require_one_chain(path: Path, placeholders: list[Any]) -> None:
    """The solvers index every table of a path by its hidden regimes."""
    for name, own in path.users().items() if path.regimes else ():
        is_hidden = isinstance(own.regimes, MarkovRegimes) or any(
            own.regimes is x for x in placeholders
        )
        if own.switches and not is_hidden:
            raise ValueError(
                f'The site "{name}" follows other regimes than the hidden ones of "{path.name}". '
                "For known labels use ssm.per_step(values[labels]); for a function of the hidden "
                "regimes, reorder the values instead."
            )


def require_own_data(path: Path) -> None:
    if path.has_states and path.observed and not any(x.emission.sees_states for x in path.observed):
        raise ValueError(
            f'No data sees the states "{path.name}". Give them an emission, or drop them.'
        )
