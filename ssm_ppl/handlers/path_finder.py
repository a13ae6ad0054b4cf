"""Run a model with its paths held back, and find the emissions that belong to each."""

from collections.abc import Callable, Collection, Iterable, Mapping
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from numpyro.distributions import Distribution
from numpyro.primitives import Messenger

from ssm_ppl.compat.jax import full
from ssm_ppl.compat.numpyro import Message, Trace, left_control_flow, without_validation
from ssm_ppl.distributions import MarkovRegimes
from ssm_ppl.distributions.arguments import as_array
from ssm_ppl.distributions.dynamics import Dynamics
from ssm_ppl.distributions.emissions import Emission
from ssm_ppl.distributions.gaussian_emissions import GaussianEmission
from ssm_ppl.handlers.outer_handlers import OuterHandlers
from ssm_ppl.handlers.site_checks import (
    require_own_path,
    require_same_weight,
    require_whole_sequences,
    unwrap,
)
from ssm_ppl.solvers.path import Gaps, Observed, Path, Regimes
from ssm_ppl.solvers.switching.joining import (
    joined,
    lone_regimes,
    require_entries,
    require_one_chain,
    require_own_data,
)


class PathFinder(Messenger):
    """Hide each latent path behind a placeholder, and collect its emissions.

    Deterministic sites that follow a path are held back too, since they may depend on it. If
    `swap` is given, `swap(path, name, emission, mask)` replaces the distribution of each emission.
    The sites in `readers` are left alone. With `holds_data`, all other observed sites that follow a
    path are held back, since those may read it.
    """

    def __init__(
        self,
        swap: Callable[..., Distribution] | None = None,
        gaps: Mapping[str, Gaps] | None = None,
        readers: Collection[str] = (),
        holds_data: bool = False,
    ) -> None:
        super().__init__()
        self.readers, self.holds_data = readers, holds_data
        self.swap, self.gaps = swap, gaps or {}
        self.paths: dict[str, Path] = {}
        self.path_sites: Trace = {}
        self.held_back: list[Message] = []
        self.values: dict[str, Any] = {}  # what the handlers outside chose
        self.dynamics_sites: list[Message] = []
        self.offered: list[str] = []  # the paths for which a handler outside holds a value
        self.draws_data = False
        self._unchecked = ExitStack()
        self._placeholders: dict[int, tuple[Any, str]] = {}
        self._pending: dict[int, Callable[[Any], None]] = {}

    def __enter__(self) -> "PathFinder":
        self._outside = OuterHandlers()
        super().__enter__()
        return self

    def __exit__(self, *error: Any) -> None:
        self._unchecked.close()
        super().__exit__(*error)

    def process_message(self, msg: Message) -> None:
        if msg["type"] == "deterministic" and self.paths:
            self.held_back.append(dict(msg))
            msg["stop"] = True
            return
        distribution: Any
        distribution, mask = unwrap(msg["fn"]) if msg["type"] == "sample" else (None, True)
        if is_latent := isinstance(distribution, Dynamics | MarkovRegimes):
            self.dynamics_sites.append(msg)
        if is_latent and msg["value"] is None and not self._outside.fix(msg["name"]):
            self._hide_path(msg, distribution)
        elif self._emits(msg, distribution):
            self._attach(msg, distribution, mask)
        elif self.holds_data and self.paths and self._is_data(msg):
            self.held_back.append(dict(msg))
            msg["stop"] = True
        elif "name" in msg and (msg["value"] is None or _was_scanned(msg)):
            # The name is read now, because a scope outside renames the message.
            name = msg["name"]
            self._pending[id(msg)] = lambda value: self.values.update({name: value})

    def _emits(self, msg: Message, distribution: Any) -> bool:
        is_ours = isinstance(distribution, Emission) and msg["name"] not in self.readers
        return is_ours and id(distribution.states) in self._placeholders

    def _is_data(self, msg: Message) -> bool:
        if msg["type"] != "sample":
            return False
        if msg["value"] is None and (value := self._outside.condition(msg["name"])) is not None:
            self.values[msg["name"]] = value
            msg.update(value=value, is_observed=True)
        return msg["is_observed"]

    def keep_sampled(self, site: Message) -> None:
        """Let a path that is sampled collect its emissions too."""
        name, value = site["name"], site["value"]
        self.path_sites[name], self.paths[name] = site, Path(name, site["fn"], value=value)
        self._placeholders[id(value)] = value, name

    def postprocess_message(self, msg: Message) -> None:
        if record := self._pending.pop(id(msg), None):
            record(msg["value"])

    def _hide_path(self, msg: Message, dynamics: Any) -> None:
        name = msg["name"]
        if name in self.path_sites:
            raise ValueError(
                f'Two paths are named "{name}". Rename one, or use numpyro.handlers.scope.'
            )
        if self.holds_data and not self.path_sites:
            # NumPyro's checks would hold the placeholder, or a gap, against a site that reads it.
            self._unchecked.enter_context(without_validation())
        self.path_sites[name] = site = dict(msg)
        if self.swap is not None and self._outside.offer_value(msg):
            self.offered.append(name)
        dynamics = self._outside.plated(msg, dynamics)
        value: Any
        if isinstance(dynamics, MarkovRegimes):
            path, value = lone_regimes(name, dynamics, msg["infer"].get("memory", 1))
        else:
            # Inside most supports, so that a wrong use gets as far as the error that names it.
            path, value = Path(name, dynamics), full(dynamics.shape(), 0.5)
        self.paths[name] = replace(path, gaps=self.gaps.get(name))
        site["value"], msg["value"], msg["stop"] = value, value, True
        self._placeholders[id(value)] = value, name
        self._follow_regimes(name, name, dynamics)

    def _follow_regimes(self, name: str, user: str, own: Any) -> None:
        """Join the regimes that a site follows, if they are hidden, to the path `name`."""
        source = own.followed_regimes
        if isinstance(source, MarkovRegimes):
            chain = source.expand(own.batch_shape)
            self.paths[name] = replace(self.paths[name], regimes=Regimes("", chain))
        elif id(source) in self._placeholders:
            if self.paths[name].is_sampled:
                raise ValueError(
                    f'The site "{user}" follows hidden regimes, but its path "{name}" is sampled. '
                    "Give the data an ssm.RegimeEmission, whose distribution may read that path."
                )
            if (owner := self._placeholders[id(source)][1]) != name:
                self.paths[name] = joined(self.paths[name], self.paths.pop(owner), user)
                self._placeholders[id(source)] = source, name
        else:
            return
        require_entries(self.paths[name], user, own)

    def _attach(self, msg: Message, emission: Emission, mask: Any) -> None:
        name, path_name = msg["name"], self._placeholders[id(emission.states)][1]
        self._follow_regimes(path_name, name, emission.inner)
        require_same_weight(self.path_sites[path_name], msg)
        chosen_outside = msg["value"] is None
        if self.swap is not None:
            msg["fn"] = self.swap(self.paths[path_name], name, emission, mask)

        def record(value: Any) -> None:
            if chosen_outside:
                self.values[name] = value
            self.draws_data |= not msg["is_observed"]
            emission.check_data(value)
            require_whole_sequences(msg | {"value": value}, mask)
            path = self.paths[path_name]
            require_own_path(
                path, name, np.broadcast_shapes(emission.batch_shape, value.shape[:-2])
            )
            self.paths[path_name] = path.with_site(Observed(name, emission, hide(value, mask)))

        self._pending[id(msg)] = lambda value: record(as_array(value))

    def finish(self) -> dict[str, Path]:
        """The paths, each with an emission: one with no data, if the model gave it none."""
        for path in self.paths.values():
            path.check_inputs()
            if not self.readers:
                path.check_diffuse()
            require_own_data(path)
            owned = (x for x, owner in self._placeholders.values() if owner == path.name)
            require_one_chain(path, list(owned))
        return {
            name: path if path.observed else _unobserved(path) for name, path in self.paths.items()
        }


def _was_scanned(msg: Message) -> bool:
    return left_control_flow(msg) and msg["type"] == "sample" and not msg["is_observed"]


def require_dynamics(sites: Iterable[Message], handler: str) -> None:
    if not any(isinstance(unwrap(site.get("fn"))[0], Dynamics | MarkovRegimes) for site in sites):
        raise ValueError(
            f"{handler} found no path in the model. Sample one from ssm.LinearDynamics, "
            "ssm.NonlinearDynamics or ssm.MarkovRegimes, without .to_event()."
        )


def hide(value: Any, mask: Any) -> Any:
    """The data, with the sequences that a mask leaves out marked missing."""
    return value if mask is True else jnp.where(jnp.asarray(mask)[..., None, None], value, jnp.nan)


def _unobserved(path: Path) -> Path:
    num_steps, num_states = path.dynamics.event_shape
    nothing = GaussianEmission(
        np.zeros((num_steps, num_states)), np.zeros((1, num_states)), noise_var=1.0
    )
    return replace(
        path, observed=(Observed("", nothing, np.full((num_steps, 1), np.nan)),), gaps="shared"
    )
