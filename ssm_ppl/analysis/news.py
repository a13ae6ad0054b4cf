"""How much each newly released cell moved a prediction, apart from revisions.

A smoothed mean is linear in the data. Its weights on the new cells are its gradient, and it does
not move if they come out as expected, so the weighted surprises add up to its change.
"""

from dataclasses import replace
from itertools import accumulate
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from ssm_ppl.analysis.draws import Draws, over_draws
from ssm_ppl.analysis.labels import LabelledModel
from ssm_ppl.filtering.chain import Chain
from ssm_ppl.filtering.linalg import matvec, outer
from ssm_ppl.filtering.linear.diffuse import resolve
from ssm_ppl.filtering.linear.observations import Observations, apply_loadings, reduce_observations
from ssm_ppl.filtering.linear.smoother import smoothed_means
from ssm_ppl.program.model_trace import Values
from ssm_ppl.program.program import Program
from ssm_ppl.solvers.path import Path
from ssm_ppl.solvers.stacking import stack_observations


class Target(NamedTuple):
    path: Path
    site: str
    trial: tuple[int, ...]
    column: int  # among the channels of all the path's emissions


def find_target(model: LabelledModel, site: str | None, channel: Any, trial: Any) -> Target:
    names = list(model.emissions) if site is None else [model.emission(site)[1].name]
    channels = {name: model.coords[model.dims(name, ())[-1]] for name in names}
    holders = [name for name, labels in channels.items() if channel in labels]
    if len(holders) != 1:
        known = [label for labels in channels.values() for label in labels]
        raise ValueError(
            f"Several sites have the channel {channel!r}. Set site= to one of {holders}."
            if holders
            else f"channel must be one of {known[:40]}, but is {channel!r}."
        )
    path = model.emission(holders[0])[0]
    if not path.is_linear_gaussian:
        raise ValueError(
            "news needs a linear-Gaussian model, in which a prediction is linear in the data. For "
            "another, compare predict() on the two vintages."
        )
    widths = accumulate((x.emission.event_shape[1] for x in path.observed), initial=0)
    first = dict(zip((x.name for x in path.observed), widths, strict=False))[holders[0]]
    column = first + channels[holders[0]].get_loc(channel)
    batch = model.dims(path.name, ())[:-2]
    if not batch and trial is None:
        return Target(path, holders[0], (), column)
    if len(batch) != 1 or trial not in model.coords[batch[0]]:
        options = model.coords[batch[0]].tolist()[:20] if batch else "None, for one sequence"
        raise ValueError(f"trial must be one of {options}, but is {trial!r}.")
    return Target(path, holders[0], (model.coords[batch[0]].get_loc(trial),), column)


def _signal(chain: Chain, data: Observations) -> Array:
    factors = reduce_observations(data).factors
    chain, updates, *_ = resolve(chain, factors)
    return apply_loadings(data.loadings, smoothed_means(chain, factors, updates)) + data.bias


def _expected(data: Observations, signal: Array) -> Array:
    """Each cell given the seen ones. Correlated noise makes that more than the signal."""
    if data.diagonal:
        return signal
    assert data.seen is not None
    inverse = jnp.linalg.pinv(jnp.where(outer(data.seen, data.seen), data.noise, 0), hermitian=True)
    return signal + matvec(data.noise @ inverse, data.where_seen(data.values - signal))


def _parts(
    program: Program, values: Values, key: Array, extra: Any, older: Program, name: str
) -> Any:
    """A model may take its matrices from the data, so the older vintage has its own."""
    inputs, old, new, trial, place = extra

    def given(program: Program, cells: Array) -> tuple[Chain, Observations]:
        path = program.run(values).paths[name]
        dynamics, sites = program.solver_class(path).as_markov(path).sequence(trial)
        data = replace(stack_observations(sites, ~jnp.isnan(cells)), values=cells)
        return dynamics.chain(), data

    revised = given(program, jnp.where(jnp.isnan(old), jnp.nan, new))
    before, between = _signal(*given(older.with_inputs(inputs), old)), _signal(*revised)
    after, weights = jax.value_and_grad(lambda cells: _signal(*given(program, cells))[place])(new)
    return (
        jnp.stack([before[place], between[place], after]),
        _expected(revised[1], between),
        weights,
    )


def news(
    old: LabelledModel, new: LabelledModel, draws: Draws, target: Target, step: int
) -> pd.DataFrame:
    path = target.path
    before, after = (np.asarray(x.path(path.name).values())[target.trial] for x in (old, new))
    released = np.isnan(before) & ~np.isnan(after)
    shared = old.program.inputs, before, after, target.trial, (step, target.column)
    totals, indices = (0.0, 0.0), draws.for_moments(new, path)
    for levels, expected, weights in over_draws(
        _parts, (old.program, path.name), new.program, draws, indices, shared=shared
    ):
        own = [expected[released], weights[released], (weights * (after - expected))[released]]
        totals = totals[0] + levels / len(indices), totals[1] + np.array(own) / len(indices)
    levels, cells = map(np.asarray, totals)
    if not (np.isfinite(levels).all() and np.isfinite(cells).all()):
        raise ValueError(
            "The model gives no finite prediction on one of the vintages. states() on each shows "
            "where; a diffuse start may need more data than the older one has."
        )
    labels = [(x.name, c) for x in path.observed for c in new.coords[new.dims(x.name, ())[-1]]]
    rows, columns = np.nonzero(released)
    index = {
        "time": new.coords[new.dims(path.name, ())[-2]][rows],
        "channel": [labels[i][1] for i in columns],
    }
    if len({channel for _, channel in labels}) < len(labels):
        index["site"] = [labels[i][0] for i in columns]
    table = pd.DataFrame(
        dict(
            zip(("actual", "expected", "weight", "impact"), (after[released], *cells), strict=True)
        ),
        pd.MultiIndex.from_arrays(list(index.values()), names=list(index)),
    )
    first, revised, last = levels.tolist()
    table.attrs = {"before": first, "revisions": revised - first, "after": last}
    return table
