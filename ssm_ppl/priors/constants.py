"""Constants that a model takes from its training data."""

import json
from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from numpyro.primitives import Messenger

from ssm_ppl.compat.jax import is_concrete
from ssm_ppl.compat.numpyro import active_handlers, send

SITE_TYPE = "data_constant"
STATIC = "edition of the default priors", "labels of the data", "events in the data"
EDITION, LABELS, EVENTS = STATIC
FIRST_EDITION, NEWEST_EDITION = "1", "2"


@jax.tree_util.register_static
class Static(str):
    """A constant that chooses between programs, so it is never traced."""


def from_data(name: str, compute: Callable[[], Any]) -> Any:
    """A constant that `ssm.fit` computes once, from the training data, and keeps with the fit.

    New data given to the fit never changes it. Outside a fit, this returns `compute()`. Calls that
    share a name each have their own constant, and are told apart by their order.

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


def edition() -> str:
    """Which default priors the running fit was made with. Outside a fit, the newest."""
    newest = Static(NEWEST_EDITION)
    return from_data(EDITION, lambda: newest) if active_handlers(KeepConstants) else newest


def data_labels() -> dict[str, Any]:
    """Within a fit, by part of the training data: its `columns` as text, and its seen `months`."""
    text = from_data(LABELS, lambda: Static("{}")) if active_handlers(KeepConstants) else "{}"
    return json.loads(text)


def static_constants(constants: Mapping[str, Any]) -> dict[str, Static]:
    """The constants that do not come from the data's values, which a refit keeps."""
    return {name: Static(x) for name, x in constants.items() if name.endswith(STATIC)}


def is_same(left: Any, right: Any) -> bool:
    """Whether two constants are equal. Traced ones were compared when they were known."""
    ours, theirs = jax.tree.leaves(left), jax.tree.leaves(right)
    if not all(map(is_concrete, ours + theirs)):
        return True
    try:
        np.testing.assert_equal(list(map(np.asarray, ours)), list(map(np.asarray, theirs)))
    except AssertionError:
        return False
    return True


def call_name(name: str, number: int) -> str:
    """The key of the constant of one call. It differs from the name of any other site, too."""
    return f"{name}#{number}"


class KeepConstants(Messenger):
    """Name each `from_data` site by its call, and give it the value stored for that.

    A value under a plain name serves every call of it.
    """

    def __init__(self, fn: Callable | None, values: Mapping[str, Any]) -> None:
        super().__init__(fn)
        self.values = values

    def __enter__(self) -> None:
        self._calls = Counter[str]()
        super().__enter__()

    def process_message(self, msg: dict[str, Any]) -> None:
        if msg["type"] != SITE_TYPE:
            return
        name = msg["name"].rpartition("#")[0] if msg.get("is_numbered") else msg["name"]
        if not name.endswith(STATIC):
            self._calls[name] += 1
            msg.update(name=call_name(name, self._calls[name]), is_numbered=True)
        if msg["value"] is None:
            known = msg["name"] in self.values
            msg["value"] = self.values[msg["name"]] if known else self._common_value(name)

    def _common_value(self, name: str) -> Any:
        """For a call that has no value of its own."""
        calls = (call_name(name, number) for number in range(1, self._calls[name]))
        if earlier := [self.values[x] for x in calls if x in self.values]:
            if not all(is_same(earlier[0], x) for x in earlier[1:]):
                raise ValueError(
                    f'On the training data the model called from_data("{name}") {len(earlier)} '
                    "times, with different values, and here it calls it more often. Compute all "
                    "of those values in one call."
                )
            return earlier[0]
        # A static constant under its bare name serves within any `scope`.
        shared = next((self.values.get(x) for x in STATIC if name.endswith(x)), None)
        return self.values.get(name, shared)
