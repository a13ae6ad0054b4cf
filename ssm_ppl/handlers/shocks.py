"""Turn the site of a path that is sampled into a site of its standard normal shocks."""

from collections.abc import Callable, Collection, Mapping
from typing import Any

from numpyro.primitives import Messenger

from ssm_ppl.compat.numpyro import Message, Trace
from ssm_ppl.distributions.dynamics import Dynamics
from ssm_ppl.distributions.shocks import Shocks, path_from_shocks
from ssm_ppl.handlers.outer_handlers import OuterHandlers
from ssm_ppl.handlers.site_checks import unwrap

SUFFIX = "_shocks"


def shocks_of(path: str) -> str:
    return path + SUFFIX


def asked_to_marginalize(site: Message) -> bool | None:
    choice = site["infer"].get("marginalize")
    if not (choice is None or isinstance(choice, bool)):
        raise ValueError(
            f'infer={{"marginalize": ...}} at the site "{site["name"]}" must be True or False, but '
            f"is {choice!r}."
        )
    return choice


class ThroughShocks(Messenger):
    """For the paths in `sampled`, and those that ask for it. A path in `known` keeps that value."""

    def __init__(
        self,
        sampled: Collection[str] = (),
        known: Mapping[str, Any] | None = None,
        on_path: Callable[[Message], None] | None = None,
    ) -> None:
        super().__init__()
        self.sampled, self.known, self.on_path = sampled, known or {}, on_path
        self.path_sites: Trace = {}
        self._pending: dict[int, Message] = {}

    def __enter__(self) -> "ThroughShocks":
        self._outside = OuterHandlers()
        super().__enter__()
        return self

    def process_message(self, msg: Message) -> None:
        if msg["type"] != "sample" or msg["value"] is not None:
            return
        name, dynamics = msg["name"], unwrap(msg["fn"])[0]
        if not (name in self.sampled or asked_to_marginalize(msg) is False):
            return
        if not isinstance(dynamics, Dynamics) or dynamics.followed_regimes is not None:
            raise ValueError(
                f'The site "{name}" cannot be sampled through its shocks: only a path with no '
                'regimes can. Leave infer={"marginalize": False} out.'
            )
        if msg["scale"] is not None:
            raise ValueError(
                f'The path "{name}" is sampled, and so cannot be under a scale or a subsampled '
                "plate. Scale only its data."
            )
        if not self._outside.fix(name):
            dynamics = self._outside.plated(msg, dynamics)
            self._pending[id(msg)] = msg | {"fn": dynamics, "pinned": True}
            msg.update(name=shocks_of(name), fn=Shocks(dynamics), infer={})

    def postprocess_message(self, msg: Message) -> None:
        if (site := self._pending.pop(id(msg), None)) is None:
            return
        name = site["name"]
        path = (
            self.known[name] if name in self.known else path_from_shocks(site["fn"], msg["value"])
        )
        self.path_sites[name] = site = site | {"value": path}
        msg.update(name=name, fn=site["fn"], value=path)
        if self.on_path:
            self.on_path(site)
