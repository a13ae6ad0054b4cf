"""Whether a path with rows added is still, at its earlier steps, the one that was fitted."""

from typing import Any

import numpy as np

from ssm_ppl.solvers.path import Path

FROZEN = "Wrap any statistic that the model takes of its data in ssm.priors.from_data."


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
    if not np.array_equal(before, after) and not np.allclose(
        before, after, rtol=1e-9, atol=0, equal_nan=True
    ):
        raise ValueError(
            f"Adding future rows changes the model's {what} at the past steps. {FROZEN}"
        )
