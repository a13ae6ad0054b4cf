"""Whether a fit can serve other data: not if a site has an entry for each step or trial."""

from collections.abc import Callable
from dataclasses import replace

import jax
import numpy as np

from ssm_ppl.analysis.labels import LabelledModel
from ssm_ppl.data.dataset import Data
from ssm_ppl.data.panels import Panel, only_counts
from ssm_ppl.handlers.dependence import OTHER
from ssm_ppl.program.arguments import Arguments
from ssm_ppl.program.model_trace import Values
from ssm_ppl.program.site_values import SiteValues, feasible_value


def on_other_data(model: LabelledModel, data: Data, values: Values) -> LabelledModel:
    """`model.on`, for data that may have the training data's shape and yet be another series."""
    if model.trace.sampled_paths() and _is_identical(model.data, data):
        return model
    other = model.on(data, values)
    if not _is_same_series(model.data, data):
        _refuse(_sites_by_step(model), "step")
    trials = model.data.first.trials, data.first.trials
    if not any(map(only_counts, trials)) and not trials[0].equals(trials[1]):  # type: ignore[union-attr]
        _refuse(_growing_sites(model, lambda x: 0 if x.time_axis else None) or [], "trial")
    return other


def _refuse(sites: list[str], unit: str) -> None:
    if sites:
        raise ValueError(
            f'The site "{sites[0]}" has entries for the {unit}s of the training data, and cannot '
            f"serve other {unit}s, even as many. Fit the model to the new data."
        )


def _is_identical(old: Data, new: Data) -> bool:
    has_same_arrays = Arguments.of(*old.arguments).has_arrays_of(Arguments.of(*new.arguments))
    return has_same_arrays and _is_same_series(old, new)


def _is_same_series(old: Data, new: Data) -> bool:
    """It may have other gaps."""

    def agree(before: Panel, after: Panel) -> bool:
        is_dated = not (only_counts(before.time) or only_counts(after.time))
        if before.values.shape != after.values.shape:
            return False
        if is_dated and not before.time.equals(after.time):  # type: ignore[union-attr]
            return False
        return not (np.abs(before.values - after.values) > 0).any()

    return all(agree(panel, new.observed[name]) for name, panel in old.observed.items())


def _sites_by_step(model: LabelledModel) -> list[str]:
    if (found := _growing_sites(model, lambda panel: panel.time_axis)) is not None:
        return found
    # The model takes one length only, so the sizes must tell.
    users = {k: x for path in model.trace.paths.values() for k, x in path.users().items()}
    num_steps = model.data.first.num_steps
    return [
        name
        for name, value in model.trace.values().items()
        if {num_steps - 1, num_steps} & set(np.shape(value))
        for user, argument, _ in model.program.uses[name]
        if user in users and (argument == OTHER or users[user].varies(argument))
    ]


def _growing_sites(model: LabelledModel, axis: Callable[[Panel], int | None]) -> list[str] | None:
    """Those whose shape changes when the data is doubled along an axis; None if the model fails."""

    def doubled(panel: Panel) -> Panel:
        own = axis(panel)
        return panel if own is None else panel._replace(values=panel.values.repeat(2, own))

    arguments = Arguments.of(*model.data.map(doubled).arguments)
    program = replace(model.program, arguments=arguments, gaps={}, most_gaps={}, broken={})
    try:
        shapes = jax.eval_shape(
            lambda: program.run_with(SiteValues({}, {}, feasible_value)).values()
        )
    except Exception:
        return None
    own = model.trace.values()
    return [k for k, x in own.items() if k not in shapes or shapes[k].shape != np.shape(x)]
