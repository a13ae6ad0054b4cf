"""Warnings of predictions that rest on something other than the data."""

from typing import Any

import numpy as np
import xarray as xr

from ssm_ppl.analysis.draws import Draws
from ssm_ppl.analysis.labels import LabelledModel
from ssm_ppl.data.dataset import Data
from ssm_ppl.data.dates import DATES
from ssm_ppl.data.panels import Panel, named, only_counts
from ssm_ppl.data.uneven import TIMES
from ssm_ppl.day_spans import first_day_outside
from ssm_ppl.distributions.events import EventEffects
from ssm_ppl.solvers.path import Observed
from ssm_ppl.validation import first_index, warn

# A log-normal with this ratio of sd to mean has over 40% of its mean in its top 1%.
FAR_TAIL = 10
# In units of each input's own size, a direction along which the rows spread less is flat.
FLAT = 1e-7


def warn_of_far_tail(
    moments: xr.Dataset, observed: Observed, subject: str, where: Any = True
) -> None:
    """A mean beyond all of the data, with an sd many times that, is no typical value."""
    if observed.emission.has_gaussian_noise:
        return
    mean, sd = np.abs(moments["mean"].to_numpy()), moments["sd"].to_numpy()
    cells = np.abs(np.asarray(observed.value, float)).reshape(-1, mean.shape[-1])
    largest = np.fmax.reduce(cells, initial=float(observed.emission.support.is_discrete))
    is_cut = observed.emission.ceiling is not None
    if is_cut and (is_far := ((sd > largest) | (mean > FAR_TAIL * largest)) & where).any():
        warn(
            f'The mean and sd of {subject} of "{observed.name}" mean little, first at '
            f"{first_index(is_far)}: under a negative power a far tail makes them infinite, "
            "and they depend on where that is cut off. Use the median and the quantiles of draws, "
            'or transform="log".'
        )
    elif (is_far := (mean > largest) & (sd > FAR_TAIL * mean) & np.isfinite(sd) & where).any():
        cell = first_index(is_far)
        warn(
            f'The mean of {subject} of "{observed.name}" is carried by a far tail: it reaches '
            f"{mean[cell]:.3g}, with an sd of {sd[cell]:.3g}, where the data's largest value is "
            f"{largest[cell[-1]]:.3g}. Use the median and the quantiles of draws. If the data "
            "jumps from step to step, as counts with many zeros do, give it a family with noise "
            "of its own, such as the negative binomial, or tighten the prior of the state's noise."
        )


def warn_of_unlearned_inputs(
    trained: LabelledModel, draws: Draws, data: Data, steps: Any = True
) -> None:
    """At the marked `steps` of the `data`, inputs may move as they never did in training.

    A sampler then has the prior's uncertainty of their weights, but a point estimate has none.
    """
    points = trained.trace.sites_of_type("param") if len(draws) > 1 else trained.trace.values()
    arguments = {use.argument for name in points for use in trained.program.uses[name]}
    if DATES in data.covariates:
        _warn_of_unlearned_events(trained, data, steps, points)
    for name, panel in trained.data.covariates.items():
        is_input = trained.is_input(panel)
        is_weighed = (
            "input_weights" in arguments if is_input else _has_learned_offsets(trained, points)
        )
        if name == TIMES or not is_weighed:
            continue
        seen = _rows(panel, _steps_that_count(trained))
        new = _rows(data.covariates[name], steps)
        flagged: Any = _beyond_span(seen, new) if is_input else ~seen.any(0) & new.any(0)
        if flagged.any():
            is_named = not only_counts(panel.columns) and len(panel.columns) == len(flagged)  # type: ignore[arg-type]
            columns = (panel.columns if is_named else np.arange(len(flagged)))[flagged].tolist()  # type: ignore[index]
            warn(
                f"The columns {columns} of the covariate {name!r} take values that the training "
                "data says nothing of: there they were constant, or followed one another. A point "
                "estimate of their weights is arbitrary, and the bands leave that out. Drop them, "
                'fix their weights, or give those a prior and use method="nuts".'
            )


def _warn_of_unlearned_events(trained: LabelledModel, data: Data, steps: Any, points: Any) -> None:
    for path in (x for x in trained.trace.paths.values() if x.dynamics.event_effects):
        channels = np.moveaxis(~np.isnan(trained.data.first.values), -1, 0)
        seen = [_rows(trained.data.covariates[DATES], x) for x in channels if x.any()]
        new = _rows(data.covariates[DATES], steps)
        for name, effects in path.dynamics.event_effects.items():
            is_point = any(site.rpartition("/")[2] == f"{name}_effects" for site in points)
            if unlearned := _unlearned_events(effects, seen, new, is_point):
                warn(
                    f'The training data says nothing of {named(unlearned)} in "{name}": such a day '
                    "was never observed, or only together with another event. So the mean and the "
                    "band on those days are not to be trusted. Use more data; or list the events "
                    'in a dict, and fix their effects= or give those a prior under method="nuts".'
                )
            if day := first_day_outside(new, effects.events.known):
                warn(
                    f'The holidays package does not cover {day}, so "{name}" adds nothing in that '
                    "year. Give it a dict of names and dates."
                )


def _unlearned_events(
    effects: EventEffects, seen: list[np.ndarray], new: np.ndarray, is_point: bool
) -> list[str]:
    """Those in the new steps with no effect, or with one that some channel's steps cannot tell."""
    events, count = effects.events, effects.num_effects
    coming = np.asarray(events.counts(new))
    flagged = coming.any(0) & (np.arange(len(events.names)) >= count)[:, None]
    later = coming[:, :count].reshape(len(new), -1)
    for spans in seen if count and (is_point or effects.source == "default") else ():
        past = np.reshape(events.counts(spans, count), (len(spans), -1))
        unknown = _beyond_span(past, later) if is_point else ~past.any(0) & later.any(0)
        flagged[:count] |= unknown.reshape(count, -1)
    found = []
    for name, own in zip(events.names, flagged, strict=True):
        days = ", ".join(f"{x:+d}" for x in np.array(events.offsets)[own])
        found += [name if own.all() else f"{name}, day {days}"] * bool(own.any())
    return found


def _has_learned_offsets(model: LabelledModel, sites: Any) -> bool:
    """Whether the model computes an offset for each step from those sites, apart from events."""
    users = {k: x for path in model.trace.paths.values() for k, x in path.users().items()}
    of_events = [path.dynamics.event_bias for path in model.trace.paths.values()]
    users = {
        k: x for k, x in users.items() if all(getattr(x, "bias", 0) is not y for y in of_events)
    }
    uses = (use for name in sites for use in model.program.uses[name] if use.argument == "bias")
    return any(use.user in users and users[use.user].varies("bias") for use in uses)


def _steps_that_count(model: LabelledModel) -> np.ndarray:
    """An input to the dynamics is felt later too, and one to an emission only at its own step."""
    paths = model.trace.paths.values()
    is_felt_later = any("inputs" in path.dynamics.given() for path in paths)
    marks = [x.active_steps() if is_felt_later else x.seen_rows() for x in paths]
    shape = model.data.first.values.shape[:-1]
    return np.any([x for x in marks if np.shape(x) == shape] or [np.ones(shape)], axis=0)


def _rows(panel: Panel, steps: Any) -> np.ndarray:
    """The covariate's complete rows at the marked steps."""
    leading = panel.values.shape[: panel.time_axis + 1]
    steps = np.any(steps, 0) if np.ndim(steps) > len(leading) else steps
    rows = panel.values.reshape(*leading, -1)[np.broadcast_to(steps, leading)]
    return rows[~np.isnan(rows).any(1)]


def _beyond_span(seen: np.ndarray, new: np.ndarray) -> np.ndarray:
    """The columns along which new rows leave the smallest flat that holds the seen ones."""
    if not (len(seen) and len(new)):
        return np.zeros(seen.shape[1], bool)
    seen, new = seen - seen[0], new - seen[0]
    sizes = np.abs(seen).max(0)
    sizes = np.where(sizes > 0, sizes, np.abs(new).max(0) + np.finfo(float).tiny)
    seen, new = seen / sizes, new / sizes
    _, strengths, axes = np.linalg.svd(seen, full_matrices=False)
    axes = axes[strengths > FLAT * np.sqrt(len(seen))]
    return (np.abs(new - new @ axes.T @ axes) > np.sqrt(FLAT) * (1 + np.abs(new))).any(0)
