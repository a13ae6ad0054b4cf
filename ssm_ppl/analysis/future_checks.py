"""Whether a model on data with empty rows added is still the one that was fitted."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from numpyro.distributions import Distribution

from ssm_ppl.analysis.labels import LabelledModel
from ssm_ppl.distributions.arguments import PerStep
from ssm_ppl.distributions.families import bare
from ssm_ppl.program.arguments import Arguments
from ssm_ppl.program.model_trace import Values
from ssm_ppl.solvers.path import Path

FROZEN = "Wrap any statistic that the model takes of its data in ssm.priors.from_data."
# Data that no model would take for the same.
FILLINGS = (1e3, -1e3)


def require_same_past(before: Path, after: Path, lengths: np.ndarray, spare: int) -> None:
    """A model that, say, standardises a covariate would let the future rewrite the past.

    The last `spare` rows of a plain site may have had a form of their own, for want of a next step.
    """
    _require_same_arguments(before.dynamics, after.dynamics, lengths)
    if before.regimes:
        _require_same_arguments(before.regimes.chain, after.regimes.chain, lengths)
    for (name, old, value), (_, new, _) in zip(before.observed, after.observed, strict=True):
        if not old.reads_paths:
            _require_same_arguments(old.inner, new.inner, lengths)
        elif old.has_data:
            count = max(min(old.steps.stop, lengths.min()) - spare, 0)
            then, now = (np.asarray(x.step_log_prob(value))[..., :count] for x in (old, new))
            _require_close(then, now, f'site "{name}"')


def _require_same_arguments(old: Any, new: Any, lengths: np.ndarray) -> None:
    for name in (name for name in old.given() if name != "states"):
        before = np.asarray(old.raw(name))
        after = np.asarray(new.raw(name))
        axes = old.own_axes(name)
        if axes[:1] == ("time",):
            after = np.take(after, np.arange(old.event_shape[0]), axis=-len(axes))
            counted = np.arange(old.event_shape[0]) < lengths[..., None]
            after = np.where(counted.reshape(counted.shape + (1,) * (len(axes) - 1)), after, before)
        _require_close(before, after, name)


def _require_close(before: Any, after: Any, what: str) -> None:
    if not np.allclose(before, after, rtol=1e-9, atol=0, equal_nan=True):
        raise ValueError(
            f"Adding future rows changes the model's {what} at the past steps. {FROZEN}"
        )


def require_no_future_data(future: LabelledModel, site: str, values: Values, rows: Any) -> None:
    """The site's arguments must be the same, whatever the data holds in the marked rows."""
    trace = future.trace
    values = values | {name: trace.hidden[name]["value"] for name in trace.paths}
    own = _arguments(future.program.sites_at(values)[site]["fn"])
    for number in FILLINGS:
        observed = {
            name: x._replace(values=np.where(rows[..., None], number, x.values))
            for name, x in future.data.observed.items()
        }
        arguments = Arguments.of(*replace(future.data, observed=observed).arguments)
        others = own
        with suppress(ValueError):  # the model may refuse such data
            others = _arguments(
                replace(future.program, arguments=arguments).sites_at(values)[site]["fn"]
            )
        for name in (k for k, x in own.items() if not np.array_equal(x, others[k], equal_nan=True)):
            raise ValueError(
                f'The argument {name} of the site "{site}" is made from the data, and so has no '
                "future. Make it a covariate, as with a multinomial's total. Lagged data serves "
                f"only as far ahead as its lag. {FROZEN}"
            )


def _arguments(distribution: Distribution) -> dict[str, np.ndarray]:
    """Those that its draws depend on."""
    found: dict[str, np.ndarray] = {}
    for name, own in vars(bare(distribution)[0]).items():
        own = own.values if isinstance(own, PerStep) else own
        if isinstance(own, Distribution):
            found |= _arguments(own)
        elif hasattr(own, "dtype") and not name.endswith("censored"):
            found[name] = np.asarray(own, float)
    return found
