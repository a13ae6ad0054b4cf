"""Constants that a model takes from its training data."""

import json
from collections.abc import Callable, Mapping
from typing import Any

import jax
from numpyro.primitives import Messenger

from ssm_ppl.compat.numpyro import active_handlers, send

SITE_TYPE = "data_constant"
EDITION, LABELS = STATIC = "edition of the default priors", "labels of the data"


@jax.tree_util.register_static
class Static(str):
    """A constant that chooses between programs, so it is never traced."""


def from_data(name: str, compute: Callable[[], Any]) -> Any:
    """A constant that `ssm.fit` computes once, from the training data, and keeps with the fit.

    New data given to the fit never changes it. Outside a fit, this returns `compute()`.

    Example:
        >>> spread = ssm.priors.from_data("spread", lambda: jnp.nanstd(y))
        >>> noise_sd = numpyro.sample("noise_sd", dist.HalfNormal(spread))
    """

    def evaluate() -> Any:
        with jax.ensure_compile_time_eval():
            return compute()

    message = {
        "type": SITE_TYPE,
        "name": name,
        "fn": evaluate,
        "args": (),
        "kwargs": {},
        "value": None,
    }
    return send({**message, "cond_indep_stack": []})


def edition(newest: str) -> str:
    """Which default priors the running fit was made with. Outside a fit, the newest."""
    return from_data(EDITION, lambda: Static(newest)) if active_handlers(KeepConstants) else newest


def data_labels() -> dict[str, Any]:
    """Within a fit, by part of the training data: its `columns` as text, and its seen `months`."""
    text = from_data(LABELS, lambda: Static("{}")) if active_handlers(KeepConstants) else "{}"
    return json.loads(text)


def static_constants(constants: Mapping[str, Any]) -> dict[str, Static]:
    """The constants that do not come from the data's values, which a refit keeps."""
    return {name: Static(x) for name, x in constants.items() if name.endswith(STATIC)}


class KeepConstants(Messenger):
    """Give each `from_data` site the value stored under its name."""

    def __init__(self, fn: Callable | None, values: Mapping[str, Any]) -> None:
        super().__init__(fn)
        self.values = values

    def process_message(self, msg: dict[str, Any]) -> None:
        if msg["type"] == SITE_TYPE and msg["value"] is None:
            # A static constant under its bare name serves within any `scope`.
            shared = next((self.values.get(x) for x in STATIC if msg["name"].endswith(x)), None)
            msg["value"] = self.values.get(msg["name"], shared)
