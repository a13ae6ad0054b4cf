"""What NumPyro's handlers around one of ours would do to a path, which they never get to see."""

from contextlib import suppress
from typing import Any

from numpyro import handlers, primitives

from ssm_ppl.compat.numpyro import Message, active_handlers


class OuterHandlers:
    """Those that are active now."""

    def __init__(self) -> None:
        setters = handlers.condition, handlers.do, handlers.substitute, handlers.replay
        self._handlers = active_handlers(handlers.scope, primitives.plate, *setters)

    def _meeting(self, name: str, *kinds: type) -> list[tuple[Any, str]]:
        """The handlers of those kinds, each with the site's name as it reaches them."""
        found = []
        for handler in self._handlers:
            if isinstance(handler, handlers.scope):
                name = f"{handler.prefix}{handler.divider}{name}"
            elif isinstance(handler, kinds):
                found.append((handler, name))
        return found

    def fix(self, name: str) -> bool:
        """Whether the site is conditioned or intervened on, and so is not latent."""
        pairs = self._meeting(name, handlers.condition, handlers.do)
        return any(own in (handler.data or ()) for handler, own in pairs)

    def condition(self, name: str) -> Any:
        """The value that one conditions the site on, if any."""
        pairs = self._meeting(name, handlers.condition)
        return next((x.data[own] for x, own in pairs if own in (x.data or ())), None)

    @property
    def has_plate(self) -> bool:
        return bool(self._meeting("", primitives.plate))

    def offer_value(self, msg: Message) -> bool:
        """Whether one holds a value for the site, as `Predictive` does for its samples."""

        def answers(handler: Any, name: str) -> bool:
            if handler.substitute_fn is None:
                return name in handler.data
            # Marked as observed, it makes the strategies that start a sampler draw nothing.
            with suppress(LookupError):
                return handler.substitute_fn({**msg, "name": name, "is_observed": True}) is not None
            return False

        # A rule that answers under any name does not mean this site.
        pairs = self._meeting(msg["name"], handlers.substitute)
        if any(answers(x, name) and not answers(x, "no such site") for x, name in pairs):
            return True
        return any(name in x.trace for x, name in self._meeting(msg["name"], handlers.replay))

    def plated(self, msg: Message, distribution: Any) -> Any:
        """The distribution as their plates would expand it."""
        plated = {**msg, "fn": distribution, "cond_indep_stack": list(msg["cond_indep_stack"])}
        for handler, _ in self._meeting(msg["name"], primitives.plate):
            handler.process_message(plated)
        return plated["fn"].expand_by(msg["kwargs"]["sample_shape"])
