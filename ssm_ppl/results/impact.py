"""`causal_impact`: fit before a treatment, and compare what followed with the forecast."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ssm_ppl import components, zoo
from ssm_ppl.analysis import effects
from ssm_ppl.analysis.resources import in_float64
from ssm_ppl.data.controls import Controls, examine_controls
from ssm_ppl.data.dataset import Data, read_data
from ssm_ppl.data.dates import DATES
from ssm_ppl.data.lookup import rows_at
from ssm_ppl.data.panels import named
from ssm_ppl.methods.request import needs_argument
from ssm_ppl.priors import BetaPrime
from ssm_ppl.program.program import Program
from ssm_ppl.results.fit import Fit
from ssm_ppl.results.pipeline import make_request
from ssm_ppl.results.runs import fit_record
from ssm_ppl.validation import require_probability, warn

NUM_DRAWS = 4000
FEWEST_BEFORE = 3
# With more controls than this, the default model expects only a few of them to matter.
MOST_DENSE = 5

_NO_GAPS = "A control needs a value at every step: fill the gap in, or drop that control."


@dataclass(frozen=True, repr=False)
class Impact:
    """`fit` is that of the steps before the treatment, and `effects` has a row for each later one.

    `draws` holds the joint draws of the counterfactual, shaped (draw, step).
    """

    fit: Fit
    effects: pd.DataFrame
    draws: np.ndarray
    prob: float

    @property
    def model(self) -> Callable:
        """The function that was fitted, which `ssm.load` needs for a saved `fit`."""
        return self.fit.record.model.function

    def summary(self) -> pd.DataFrame:
        """The `average` and `cumulative` effect over the observed steps, with `prob` intervals."""
        actual, mean = self.effects["actual"], self.effects["predicted"].to_numpy()
        return effects.overall(actual, mean, self.draws, self.prob)

    def report(self) -> str:
        """The summary in a few sentences, and any check that the fit failed."""
        text = effects.in_words(self.summary(), self.effects["actual"].count(), self.prob)
        if len(self.fit.record.draws) == 1 and self.fit.record.draws.values:
            text += "\nThe intervals take the estimated parameters as known, and are too narrow."
        return "\n".join([text, *(f"Warning: {problem}" for problem in self.fit.problems)])

    def __repr__(self) -> str:
        return self.report()


@in_float64
def causal_impact(
    y: Any,
    start: Any,
    *,
    controls: Any = None,
    model: Callable | None = None,
    prob: float = 0.95,
    covariates: Mapping[str, Any] | None = None,
    **options: Any,
) -> Impact:
    """The effect of a treatment on one series, against a counterfactual forecast.

    Args:
        y: The series, before and after. It may have gaps.
        start: The label of the first treated step; for an array, its position.
        controls: Series that the treatment did not touch, with a value at every step. The model
            gets them as `inputs`.
        model: By default a level, and a regression on any controls.
        prob: The probability of the central intervals.
        covariates: Any others that the model takes, such as `exposure`, for every step.
        **options: Those of `fit`.

    Example:
        >>> seats = np.log(ssm.datasets.seatbelts()[["front", "rear"]])
        >>> impact = ssm.causal_impact(seats["front"], "1983-02", controls=seats[["rear"]])
        >>> average_effect = impact.summary().loc["average", ["lower", "effect", "upper"]]
    """
    require_probability("prob", prob)
    data = _read(y, controls, covariates, callable(model) and needs_argument(model, DATES))
    panel = data.first
    index = pd.RangeIndex(panel.num_steps) if panel.time is None else panel.time
    series = pd.Series(panel.values[:, 0], index)
    first = _first_treated(series, start)
    before, after = data.between(0, first), data.between(first, len(series))
    survey = None
    if "inputs" in data.covariates and (controls is not None or model is None):
        survey = examine_controls(data.covariates["inputs"], series.notna().to_numpy(), first)
    if model is None:
        is_point_estimate = options.get("method") == "map"
        if survey and is_point_estimate:
            _require_least_squares(survey)
        model = _default_model(data, is_point_estimate)
    request = make_request(model, **options)
    program = request.bind(before)
    if survey and (_offset_sites(program) or _has_diffuse_weights(program)):
        _require_known_weights(survey)
    fit = Fit(fit_record(request, before, program))
    _warn_of_fixed_offsets(fit)
    future = fit.forecast(
        len(series) - first,
        covariates={name: x.values for name, x in after.covariates.items()},
        num_draws=NUM_DRAWS,
        seed=request.seed,
    )
    mean, draws = (future[name].to_numpy()[..., 0] for name in ("mean", "draws"))
    return Impact(fit, effects.by_step(series.iloc[first:], mean, draws, prob), draws, prob)


def _read(y: Any, controls: Any, covariates: Mapping[str, Any] | None, dated: bool) -> Data:
    if controls is not None and "inputs" in (covariates or {}):
        raise ValueError('controls become the covariate "inputs". Give one or the other.')
    extra = {} if controls is None else {"controls": controls}
    gapless = dict.fromkeys(extra, _NO_GAPS)
    data = read_data(y, {**(covariates or {}), **extra}, gapless=gapless, dated=dated)
    if len(data.observed) > 1 or data.first.values.shape[1:] != (1,):
        raise ValueError(
            f"y must be one series, but has shape {data.first.values.shape}. Pass the treated "
            "column as y, and the others as controls=."
        )
    if controls is None:
        return data
    renamed = {"inputs" if k == "controls" else k: x for k, x in data.covariates.items()}
    return Data(data.observed, renamed)


def _first_treated(series: pd.Series, start: Any) -> int:
    index = series.index
    if not len(rows := rows_at(index, start, "start")):
        raise ValueError(
            f"start must be the label of the first treated step, but the data has no step "
            f"{start!r}. Choose one of its labels, which run from {index[0]} to {index[-1]}."
        )
    first = int(rows.min())
    before, after = series.iloc[:first].count(), series.iloc[first:].count()
    if before < FEWEST_BEFORE or not after:
        raise ValueError(
            f"start={start!r} leaves {before} observations before the treatment and {after} under "
            f"it, but there must be at least {FEWEST_BEFORE} and 1. Move start, or give more data."
        )
    return first


def _quiet_level(setting: components.Setting) -> Any:
    """Controls often leave no drift at all. A prior that ruled that out would widen every total."""
    sd = BetaPrime(setting.scales.step[0], lower=0.5, upper=2.0)
    return components.level(sd).build(setting)


def _require_known_weights(controls: Controls) -> None:
    """A weight that the data cannot tell matters once its control takes new values."""
    if controls.waking:
        raise ValueError(
            f"The controls {named(controls.waking)} are constant before start and move later, so "
            "nothing tells how the series responds to them, and the effect would depend on their "
            "unit. Drop them. If their effect is known, take it off y first; with a model that has "
            'your own prior for it, pass the controls as covariates={"inputs": ...}.'
        )
    if controls.parting:
        warn(
            f"The controls {named(controls.parting)} follow exactly from one another before start, "
            "but not later, so the effect rests on the prior of their weights. Drop one."
        )


def _require_least_squares(controls: Controls) -> None:
    """The weights of a point estimate have no prior, so the data must settle each of them."""
    most = controls.num_before - 2  # the level takes one observation, and the noise another
    if controls.constant:
        raise ValueError(
            f"The controls {named(controls.constant)} are constant before start, so their weights "
            "cannot be told from the level. Drop them."
        )
    if controls.distant:
        raise ValueError(
            f"The controls {named(controls.distant)} lie millions of their standard deviations "
            "from zero, so their weights cannot be told from the level. Subtract their means."
        )
    if len(controls.labels) > most:
        raise ValueError(
            f'With {controls.num_before} observations before start, method="map" takes at most '
            f"{most} controls, but there are {len(controls.labels)}: {named(controls.labels)}. "
            'Keep fewer, or use method="nuts", whose prior shrinks their weights.'
        )
    if controls.tied:
        raise ValueError(
            f"The controls {named(controls.tied)} repeat or follow exactly from one another before "
            'start, so method="map" cannot tell their weights apart. Drop the repeats, or use '
            'method="nuts".'
        )


def _offset_sites(program: Program) -> list[str]:
    uses = program.uses.items()
    return [k for k, own in uses if any(x.argument in ("input_weights", "bias") for x in own)]


def _has_diffuse_weights(program: Program) -> bool:
    structures = (path.dynamics.structure for path in program.trace.paths.values())
    return any(x and x.weights_are_states for x in structures)


def _warn_of_fixed_offsets(fit: Fit) -> None:
    """The error of a weight adds up over the steps, and is often most of the total's."""
    names = _offset_sites(fit.record.model.program)
    if names and len(fit.record.draws) == 1:
        structures = (x.dynamics.structure for x in fit.record.model.trace.paths.values())
        can_integrate = any(x and x.regression and not x.weights_are_states for x in structures)
        other = ", or maximum_likelihood=True, which integrates weights out" * can_integrate
        warn(
            f'method="{fit.method}" takes {names} as known, so the intervals may be far too '
            f'narrow. Use method="nuts"{other}.'
        )


def _level_with_a_mode(setting: components.Setting) -> Any:
    return components.level(BetaPrime(setting.scales.step[0], lower=2.0, upper=5.0)).build(setting)


def _default_model(data: Data, is_point_estimate: bool) -> Callable:
    if is_point_estimate:
        # Diffuse weights are integrated out, so that their uncertainty is not lost.
        others = [components.regression()] if "inputs" in data.covariates else []
        level = components.Component("level", _level_with_a_mode)
        return zoo.structural(level, *others, maximum_likelihood=True)
    level = components.Component("level", _quiet_level)
    if "inputs" not in data.covariates:
        return zoo.structural(level)
    count = data.covariates["inputs"].values[0].size
    return zoo.structural(level, components.regression(sparse=count > MOST_DENSE))
