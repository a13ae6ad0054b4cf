"""Add components up to one linear state-space model, with a block of states for each channel."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from ssm_ppl.compat.jax import is_concrete
from ssm_ppl.components.arrays import (
    along_diagonal,
    block_diagonal,
    is_zero,
    join,
    library,
    side_by_side,
)
from ssm_ppl.components.base import Block, Component, Effect, Setting
from ssm_ppl.components.calendars import day_numbers
from ssm_ppl.components.scales import measure
from ssm_ppl.components.trends import FIRST_LEVEL
from ssm_ppl.day_spans import COLUMNS, of_single_days
from ssm_ppl.distributions import LinearDynamics
from ssm_ppl.distributions.arguments import PerStep, as_array, per_step
from ssm_ppl.distributions.continuous import time_gaps
from ssm_ppl.distributions.events import EventEffects
from ssm_ppl.distributions.structure import ComponentStructure
from ssm_ppl.filtering.sparsity import Pattern
from ssm_ppl.limits import require_matrices, require_size
from ssm_ppl.priors import from_data
from ssm_ppl.priors.scales import column_means

# A path needs a state, even if the only component is a fixed regression.
_INERT = Block(np.zeros((1, 1)), np.zeros(1), np.zeros(1), np.zeros(1), diffuse=False)


class Combination(NamedTuple):
    """For `z = sample("z", dynamics)` and `GaussianEmission(z, loadings, **offsets, ...)`."""

    dynamics: LinearDynamics
    loadings: Any
    offsets: dict[str, Any]  # a regression's `inputs` and `input_weights`; holidays' `bias`
    setting: Setting  # declares further parameters by the components' rule


def combine(
    *components: Component,
    y: Any,
    inputs: Any = None,
    maximum_likelihood: bool = False,
    least_scale: float = 0.0,
    dates: Any = None,
    times: Any = None,
) -> Combination:
    """Declare the components' sites within a model, and return the matrices of their sum.

    Args:
        *components: The parts, each with a name of its own.
        y: The data on the scale of the sum, such as log counts, which the default priors follow.
        inputs: The regressors, shaped (time, input).
        maximum_likelihood: Whether parameters with no prior are `param` sites, and the start
            diffuse.
        least_scale: The least size of a step that the default priors assume.
        dates: For `holidays`: the argument `dates` of the model, which `ssm.fit` fills in from the
            data's index. Outside a fit, the date of each step of daily or finer data.
        times: Of the steps, if they are uneven or repeat. Only `matern` and parts that never move
            take those.

    Example:
        >>> total = c.combine(c.level(), c.cycle(), y=y)
        >>> z = numpyro.sample("z", total.dynamics)
        >>> emission = ssm.GaussianEmission(z, total.loadings, noise_var=1e4, **total.offsets)
    """
    require_components(components)
    y = as_array(y)
    if np.ndim(y) not in (2, 3):
        raise ValueError(
            f"y must have shape (time, channel) or (trial, time, channel), but has {np.shape(y)}."
        )
    inputs = None if inputs is None else by_step("inputs", inputs, y)
    periods = tuple(x.period for x in components if x.period)
    scales, rough = measure(y, inputs, periods, least_scale)
    dates = None if dates is None else _read_dates(dates, y)
    gaps = None if times is None else time_gaps(by_step("times", times, y)[..., 0], ValueError)
    setting = Setting("", y, inputs, scales, maximum_likelihood, periods, rough, dates, gaps)
    built = {x.name: x.build(replace(setting, name=x.name)) for x in components}
    effects = {name: x for name, x in built.items() if isinstance(x, Effect)}
    if len(effects) > 1:
        raise ValueError(f"{list(effects)} would regress on the same inputs. Keep one of them.")
    if inputs is not None and not effects:
        raise ValueError("inputs are given, but no component uses them. Add regression().")
    events = {name: x for name, x in built.items() if isinstance(x, EventEffects)}
    states = {k: x.states if isinstance(x, Effect) else x for k, x in built.items()}
    blocks = {k: x for k, x in states.items() if not isinstance(x, EventEffects | None)}
    blocks = blocks or {components[0].name: _INERT}
    blocks = {name: _checked(name, block, setting) for name, block in blocks.items()}
    _require_room(blocks, y.shape[-1])
    for name in (x.name for x in components if gaps is not None and not x.takes_times):
        _require_constant(name, blocks.get(name))

    count, center, offsets = y.shape[-1], scales.center, {}
    for effect in effects.values():
        # The level's prior holds at the inputs' mean, so that their origin does not matter.
        origin = from_data("input_center", lambda: _mean_where_seen(inputs, y))
        center = center - (effect.weights * origin).sum(-1)
        offsets = {"inputs": inputs, "input_weights": effect.weights * np.ones((count, 1))}
    if events:
        offsets["bias"] = per_step(sum(x.total for x in events.values()) * np.ones(count))
    dynamics = _dynamics(list(blocks.values()), center, setting)
    loadings = _loadings(list(blocks.values()), count)
    dynamics.structure = _structure(components, blocks, effects, count)
    dynamics.separating_loadings, dynamics.starts_stationary = loadings, gaps is not None
    dynamics.event_effects, dynamics.event_bias = events, offsets.get("bias")
    return Combination(dynamics, loadings, offsets, setting)


def require_components(components: Sequence[Any]) -> None:
    if not components or not all(isinstance(x, Component) for x in components):
        raise TypeError(
            "Give one or more components, each as an argument of its own, such as "
            f"components.level(), components.seasonal(12); but got {list(components)}."
        )
    names = [x.name for x in components]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise ValueError(f'Two components have the name "{repeated[0]}". Give one another name=.')


def by_step(name: str, values: Any, y: Any) -> Any:
    """A covariate shaped (time, column), with the trials of y in front if it has them."""
    values, steps = as_array(values), y.shape[:-1]
    shape = np.shape(values)
    if shape == steps[-1:] or (shape == steps and shape[0] != steps[-1]):
        return values[..., None]
    if shape[:-1] not in (steps, steps[-1:]):
        raise ValueError(f"{name} must have a row for each of the steps {steps}, but has {shape}.")
    return values


def _read_dates(dates: Any, y: Any) -> Any:
    spans = dates
    if np.ndim(dates) == 1 and is_concrete(dates):
        days = np.array(day_numbers(dates, "dates"), float)
        if len(days) > 1 and np.diff(days).min() > 1:
            raise ValueError(
                "The steps of dates are longer than a day. Let ssm.fit find their days: index the "
                "data by periods, and leave dates out."
            )
        spans = of_single_days(days)
    if np.shape(spans) not in ((*y.shape[:-1], len(COLUMNS)), (y.shape[-2], len(COLUMNS))):
        raise ValueError(
            f"dates must hold a date for each of the {y.shape[-2]} steps, or be what ssm.fit gives "
            f"the model as `dates`; but it has shape {np.shape(dates)}."
        )
    return spans


def _require_room(blocks: dict[str, Block], num_channels: int) -> None:
    sizes = {name: len(block.diffuse) for name, block in blocks.items()}
    size = sum(sizes.values())
    require_size(
        size,
        f"The components {sizes} have {{}} states in all",
        "Give each long season harmonics=, or leave a component out.",
    )
    owner = f"these components on {num_channels:,} channels"
    require_matrices(size * num_channels, owner, "Fit the channels one by one, with fit_each.")


def _require_constant(name: str, block: Block | None) -> None:
    if block is None:
        return
    if _is_noisy(block) or not is_zero(_plain(block.transition) - np.eye(len(block.diffuse))):
        raise ValueError(
            f'The component "{name}" moves step by step, but the times are uneven, or are floats. '
            "Give the data a regular index of dates or integers, with NaN for its gaps; or use "
            "matern(), with level(sd=0) for the mean."
        )


def _plain(array: Any) -> Any:
    return array.values if isinstance(array, PerStep) else array


def _is_noisy(block: Block) -> bool:
    return not is_zero(_plain(block.noise_var if block.noise_cov is None else block.noise_cov))


def _mean_where_seen(inputs: Any, y: Any) -> Any:
    xp = library(inputs, y)
    return column_means(xp.where(xp.isnan(y).all(-1, keepdims=True), np.nan, inputs))


def _checked(name: str, block: Any, setting: Setting) -> Block:
    """With arrays throughout, and its defaults filled in."""
    if not isinstance(block, Block):
        raise TypeError(f'The component "{name}" must build a Block, but gave {block!r}.')
    if block.initial_var is not None and block.initial_cov is not None:
        raise ValueError(f'The component "{name}" may have initial_var or initial_cov, not both.')
    if (block.noise_var is None) == (block.noise_cov is None):
        raise ValueError(f'The component "{name}" needs exactly one of noise_var and noise_cov.')
    size = np.shape(_plain(as_array(block.transition)))[-1:]
    if block.initial_var is None and block.initial_cov is None:
        wide = (FIRST_LEVEL * setting.scales.size[:, None]) ** 2
        block = block._replace(initial_var=wide * np.ones(size))
    ranks = dict.fromkeys(("loadings", "noise_var", "initial_var"), 1)
    ranks = {"transition": 2} | ranks | {"initial_cov": 2, "noise_cov": 2}
    arrays = {k: as_array(getattr(block, k)) for k in ranks if getattr(block, k) is not None}
    for field, array in arrays.items():
        shape = np.shape(_plain(array))
        if not size or shape[-ranks[field] :] != size * ranks[field]:
            raise ValueError(
                f'The {field} of the component "{name}" must end in {ranks[field]} axes with an '
                f"entry for each state, but has shape {shape}."
            )
    flat = np.broadcast_to(block.diffuse, size) & setting.maximum_likelihood
    return block._replace(**arrays, diffuse=flat)


def _dynamics(blocks: list[Block], center: Any, setting: Setting) -> LinearDynamics:
    *_, num_steps, count = setting.y.shape
    means = [np.zeros(len(block.diffuse)) for block in blocks]
    for index, block in enumerate(blocks):
        if block.constant is not None:
            means[index] = center[..., None] * np.asarray(block.constant)
            break
    starts = [_as_matrix(x.initial_var, x.initial_cov) for x in blocks]
    diffuse = np.tile(np.concatenate([block.diffuse for block in blocks]), count)
    if all(block.noise_cov is None for block in blocks):
        noise = {"noise_var": side_by_side(join([block.noise_var for block in blocks]), count)}
    else:
        noise = {"noise_cov": _whole([_as_matrix(x.noise_var, x.noise_cov) for x in blocks], count)}
    return LinearDynamics(
        _whole([block.transition for block in blocks], count),
        num_steps=num_steps,
        **noise,
        initial_mean=side_by_side(join(means), count),
        initial_cov=None if diffuse.all() else _whole(starts, count),
        diffuse=diffuse,
    )


def _as_matrix(variances: Any, cov: Any) -> Any:
    return variances[..., None] * np.eye(variances.shape[-1]) if cov is None else cov


def _whole(blocks: list[Any], count: int) -> Any:
    """The matrix over all components and channels."""
    if not any(isinstance(x, PerStep) for x in blocks):
        return along_diagonal(block_diagonal(blocks), count)
    timed = [
        x.values.swapaxes(-3, -4)
        if isinstance(x, PerStep)
        else x[..., None, :, :, :]
        if x.ndim > 2
        else x
        for x in blocks
    ]
    return per_step(along_diagonal(block_diagonal(timed), count))


def _loadings(blocks: list[Block], count: int) -> Any:
    parts = [block.loadings for block in blocks]
    if not any(isinstance(x, PerStep) for x in parts):
        return along_diagonal(join(parts)[..., None, :], count)
    timed = [
        x.values[..., None, :] if isinstance(x, PerStep) else x[:, None] if x.ndim == 3 else x
        for x in parts
    ]
    return per_step(along_diagonal(join(timed)[..., None, :], count))


def _structure(
    components: Sequence[Component],
    blocks: dict[str, Block],
    effects: dict[str, Effect],
    count: int,
) -> ComponentStructure:
    filled, free, owners, labels = list[Any](), [], list[str](), []
    for name, block in blocks.items():
        size, is_known = len(block.diffuse), is_concrete(transition := _plain(block.transition))
        if is_known:
            filled.append(np.reshape(transition, (-1, size, size)).any(0))
        else:
            filled.append(np.ones((size, size)) if block.sparsity is None else block.sparsity)
        free.append(filled[-1] * (not is_known))
        owners += [name] * size
        labels += [f"{name}_{x}" if x != "" else name for x in block.labels or range(size)]
    regression = next(iter(effects), None)
    return ComponentStructure(
        Pattern.of(block_diag(*filled * count), block_diag(*free * count)),
        count,
        tuple(x.name for x in components),
        tuple(owners),
        tuple(labels),
        regression,
        diagonal_start=all(block.initial_cov is None for block in blocks.values()),
        weights_are_states=any(effect.is_integrated_out for effect in effects.values()),
        seasons=tuple((x.name, x.period) for x in components if x.period),
        noisy=tuple(name for name, block in blocks.items() if _is_noisy(block)),
    )
