"""Give the regimes the same labels in every draw, by Stephens' algorithm."""

from itertools import islice, product
from typing import Any

import numpy as np
from jax import Array
from numpyro.distributions import constraints
from scipy.optimize import linear_sum_assignment

from ssm_ppl.analysis.draws import Draws, over_draws, stack
from ssm_ppl.analysis.labels import LabelledModel
from ssm_ppl.program.model_trace import Values, support_of
from ssm_ppl.program.program import Program
from ssm_ppl.solvers.path import Path
from ssm_ppl.validation import warn

# By site, the axes that run over the regimes.
Axes = dict[str, tuple[int, ...]]

MOST_GUESSES, MOST_STEPS, ROUNDS = 5000, 1000, 10


def permuted(values: Values, axes: Axes, orders: np.ndarray) -> Values:
    """Sites with a leading axis of draws. In each, regime j is the old `orders[draw, j]`."""
    found = dict(values)
    for name, own in axes.items():
        for axis in own:
            others = tuple(x + 1 for x in range(found[name].ndim - 1) if x != axis)
            found[name] = np.take_along_axis(found[name], np.expand_dims(orders, others), axis + 1)
    return found


def regime_axes(model: LabelledModel, values: Values, path: Path) -> Axes | None:
    """Those along which any reordering leaves the density alone, if there are such axes.

    A site's size alone cannot tell. So guesses are tried, starting with the axes' own names.
    """
    count, sites = path.regimes.chain.num_regimes, model.trace.free_sites()

    def guesses(name: str) -> list[tuple[int, ...]]:
        dims = model.dims(name, values[name].shape)
        named = tuple(i for i, dim in enumerate(dims) if dim.removeprefix("other_") == "regime")
        open_ = [
            i for i, dim in enumerate(dims) if "_dim_" in dim and values[name].shape[i] == count
        ]
        both = [tuple(open_[-2:])] * (len(open_) > 1)
        return [named] if named else [*((i,) for i in open_), *both, ()]

    evaluate, names = model.program.compile(Program.log_joint, values), list(values)
    height, stacked = evaluate(values), {name: np.asarray(x)[None] for name, x in values.items()}
    orders = np.roll(np.arange(count), 1), np.r_[1, 0, 2:count]
    ordered = constraints.ordered_vector, constraints.positive_ordered_vector
    bounded = [name for name in names if any(support_of(sites[name]) is x for x in ordered)]

    def holds(axes: Axes, order: np.ndarray) -> bool:
        moved = {name: x[0] for name, x in permuted(stacked, axes, order[None]).items()}
        is_inside = all(np.all(support_of(sites[name])(moved[name])) for name in bounded)
        return is_inside and bool(np.isclose(evaluate(moved), height, rtol=1e-9, atol=1e-7))

    options = (dict(zip(names, x, strict=True)) for x in product(*map(guesses, names)))
    valid = (x for x in islice(options, MOST_GUESSES) if any(x.values()))
    found = next((x for x in valid if all(holds(x, order) for order in orders)), None)
    if found is None and next(options, None):
        warn(
            "The regimes' labels are left as they came, since too many axes might run over them. "
            'Name those that do, as with infer={"event_dims": ["regime", "state"]}.'
        )
    return found


def _probabilities(program: Program, values: Values, key: Array, _: None, name: str) -> Array:
    solver: Any = program.solvers(program.run(values))[name]
    return spaced(solver.regime_probs() * solver.path.active_steps()[..., None])


def spaced(probs: Any) -> Any:
    """The rows that labels are matched on."""
    rows = probs.reshape(-1, probs.shape[-1])
    return rows[:: -(-len(rows) // MOST_STEPS)]


def _match(probs: np.ndarray, target: np.ndarray) -> np.ndarray:
    scores = np.log(target + 1e-12).T @ probs
    return np.array([linear_sum_assignment(x, maximize=True)[1] for x in scores])


def label_probabilities(model: LabelledModel, draws: Draws, path: Path) -> np.ndarray:
    return stack(over_draws(_probabilities, (path.name,), model.program, draws), len(draws))


def relabel(
    model: LabelledModel, draws: Draws, path: Path, target: np.ndarray | None
) -> Draws | None:
    """None if the model tells its regimes apart by itself, as an ordered prior does."""
    if path.regimes.chain.num_regimes == 1 or not (axes := regime_axes(model, draws.at(0), path)):
        return None
    probs = label_probabilities(model, draws, path)
    orders = _match(probs, probs[0] if target is None else target)
    for _ in range(ROUNDS * (target is None)):
        orders = _match(probs, np.take_along_axis(probs, orders[:, None, :], 2).mean(0))
    flat = permuted(draws.flat(), axes, orders)
    return Draws(
        {name: flat[name].reshape(x.shape) for name, x in draws.values.items()}, draws.shape
    )
