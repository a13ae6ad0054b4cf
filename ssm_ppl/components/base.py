"""What a component is, and how it declares its parameters."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, ParamSpec

import numpy as np
import numpyro
from numpyro.distributions import Distribution, constraints

from ssm_ppl.compat.jax import is_concrete
from ssm_ppl.compat.pickling import Remakable
from ssm_ppl.components.arrays import library
from ssm_ppl.components.scales import Scales
from ssm_ppl.distributions.arguments import as_array
from ssm_ppl.distributions.events import EventEffects
from ssm_ppl.priors import BetaPrime
from ssm_ppl.priors.constants import FIRST_EDITION, edition

# The density of a default sd rises from zero as the power LOWER - 1, and has moments up to UPPER.
LOWER, UPPER = 2.0, 5.0
# Its mean, as a share of the data's steps, unless a component says otherwise.
STEP_SHARE = 0.6
# On data that the components fit exactly, a learned sd stops at this share of its typical size.
LEAST_SD_SHARE = 1e-6
# The limits of a first state's sd, in those of the data. Beyond them the filter would lose digits.
INITIAL_SD_LIMITS = 1e-3, 20.0

Options = ParamSpec("Options")


class Block(NamedTuple):
    """One channel's states: z[t] = transition z[t-1] + N(0, noise_var), adding loadings · z[t].

    Arrays may have the leading axes of the parameters, which end in one for the channel.

    Args:
        transition: Shaped (k, k), or `per_step` of (channel, time, k, k).
        loadings: Shaped (k,), or `per_step` of (time, k).
        noise_var: Shaped (k,).
        initial_var: Shaped (k,). By default it is wide beside the data.
        initial_cov: Shaped (k, k), in place of `initial_var`.
        diffuse: Which states start diffuse under maximum likelihood. By default all.
        constant: A state that adds one to the series for ever. The first component that has one
            starts at the data's mean.
        sparsity: Booleans shaped (k, k), false where a transition made of sites is always zero.
        labels: A name for each state.
        noise_cov: Shaped as the transition, in place of `noise_var`, which is then None.
    """

    transition: Any
    loadings: Any
    noise_var: Any
    initial_var: Any = None
    initial_cov: Any = None
    diffuse: Any = True
    constant: Any = None
    sparsity: Any = None
    labels: tuple[str, ...] | None = None
    noise_cov: Any = None


class Effect(NamedTuple):
    """A regression: constant weights shaped (channel, input), and states that add to them."""

    weights: Any
    states: Block | None
    is_integrated_out: bool = False  # the states are constant, and are the weights


@dataclass(frozen=True)
class Component:
    """`build(setting)` declares the parameters, and returns a `Block`.

    `period` is that of a season, which the default priors' scales leave out. If a component
    `takes_dates`, `zoo.structural` asks the data for them. One that `takes_times` follows
    `setting.gaps` where the times are uneven.
    """

    name: str
    build: Callable[["Setting"], Block | Effect | EventEffects]
    period: float | None = None
    takes_dates: bool = False
    takes_times: bool = False

    def __post_init__(self) -> None:
        if not (isinstance(self.name, str) and self.name):
            raise ValueError(f"name must be a string that is not empty, but is {self.name!r}.")


def picklable(make: Callable[Options, Component]) -> Callable[Options, Component]:
    """The `build` of the function's components is a closure, and is pickled as the call."""

    @functools.wraps(make)
    def made(*args: Options.args, **kwargs: Options.kwargs) -> Component:
        component = make(*args, **kwargs)
        remake = functools.partial(_build_of, made, args, kwargs)
        return replace(component, build=Remakable(component.build, remake))

    return made


def _build_of(make: Callable[..., Component], args: tuple, kwargs: dict[str, Any]) -> Any:
    return make(*args, **kwargs).build


@dataclass(frozen=True)
class Setting:
    """What a component is built for. `scales` has `center`, `size`, `step` and `slope`."""

    name: str
    y: Any
    inputs: Any
    scales: Scales
    maximum_likelihood: bool
    periods: tuple[float, ...]
    rough_weights: Any
    dates: Any = None  # the days that each step covers, as `day_spans` gives them
    gaps: Any = None  # the time before each step, if the times are given

    def sd(self, parameter: str, given: Any, typical: Any = None, **options: Any) -> Any:
        """A standard deviation, whose default prior has the mean `typical`."""
        typical = STEP_SHARE * self.scales.step if typical is None else typical
        value = self.parameter(
            parameter,
            given,
            lambda own: BetaPrime(own(typical) * (UPPER - 1) / LOWER, lower=LOWER, upper=UPPER),
            support=constraints.nonnegative,
            start=typical / 2,
            **options,
        )
        # A file that names no edition, and so has the first, was fitted without this floor.
        if not (given is None or isinstance(given, Distribution)) or edition() == FIRST_EDITION:
            return value
        return (value**2 + (LEAST_SD_SHARE * typical) ** 2) ** 0.5

    def initial_sd(self, given: Any, default: Any) -> Any:
        """The prior sd of a first state, shaped (channel,)."""
        if given is None:
            return default
        name, size = f"{self.name}_initial_sd", self.scales.size
        if self.maximum_likelihood:
            raise ValueError(
                f'"{name}" sets a prior, but under maximum_likelihood the start is diffuse. Leave '
                "one of them out."
            )
        is_numeric = not isinstance(given, Distribution | str | bool)
        if not is_numeric or np.shape(given) not in ((), np.shape(size)):
            raise ValueError(f'"{name}" must be a number, or one for each channel, not {given!r}.')
        sd = _fixed(name, given, constraints.real) * np.ones(len(size))
        if is_concrete(size) and is_concrete(sd):
            least, most = (x * np.asarray(size) for x in INITIAL_SD_LIMITS)
            if ((sd < least) | (sd > most)).any():
                raise ValueError(
                    f'"{name}" is {given}, but for data of this spread it must lie between {least} '
                    f"and {most}. It is in the units of the sum, which for counts are logs."
                )
        return sd

    def parameter(
        self,
        parameter: str,
        given: Any,
        default: Distribution | Callable[[Callable], Distribution],
        *,
        start: Any,
        support: Any = constraints.real,
        axis: tuple[str, int] | Mapping[str, int] | None = None,
    ) -> Any:
        """The parameter's value, shaped (..., channel), or (..., channel, size) with an `axis`.

        Args:
            parameter: Its name within the component.
            given: A prior, a fixed value, or None.
            default: The prior if none is given. A function gets `own`, which gives an array that
                has an entry for each channel the shape of the site.
            start: Where engines begin under the default prior, or under maximum likelihood.
            support: What values it may take.
            axis: The name and size of its own axis, if it is a vector; or the sizes of several.
        """
        name = f"{self.name}_{parameter}" if self.name else parameter
        axes = axis if isinstance(axis, Mapping) else dict([axis] if axis else [])
        count, event = self.y.shape[-1], tuple(axes.values())
        shape = (count,) * (count > 1) + event
        dims = ["channel"] * (count > 1) + list(axes)

        def own(array: Any) -> Any:
            return library(array).broadcast_to(array, (count, *event)).reshape(shape)

        if given is not None and not isinstance(given, Distribution):
            value = _fixed(name, given, support)
        elif given is None and self.maximum_likelihood:
            interior = constraints.positive if support is constraints.nonnegative else support
            value = numpyro.param(name, own(start), constraint=interior, event_dims=dims)
        else:
            infer: dict[str, Any] = {"event_dims": dims}
            if given is None:
                given = default if isinstance(default, Distribution) else default(own)
                infer["start"] = own(start)
            prior = _expanded(name, given, shape, len(event))
            value = numpyro.sample(name, prior, infer=infer if prior.shape() == shape else {})
        return self._by_channel(name, value, event)

    def _by_channel(self, name: str, value: Any, event: tuple[int, ...]) -> Any:
        *trials, _, count = self.y.shape
        value, came = (np.asarray(value) if is_concrete(value) else value), np.shape(value)
        if event and (not came or (event == (1,) and came[-1] != 1)):
            value = value[..., None] * np.ones(event)
        split = value.ndim - len(event)
        leading, own = value.shape[:split], value.shape[split:]
        if own == event and leading in ((), (1,), (count,)):
            return value.reshape(-1, *event)
        if own == event and trials and leading in ((*trials,), (*trials, 1), (*trials, count)):
            return value.reshape(*trials, -1, *event)
        shapes = [event, (count, *event)] + [
            (*trials, *x, *event) for x in ((), (count,)) if trials
        ]
        raise ValueError(
            f'"{name}" must have one of the shapes {list(dict.fromkeys(shapes))}, for all of the '
            f"data, by channel or by trial, but has shape {came}."
        )


def _fixed(name: str, given: Any, support: Any) -> Any:
    try:
        value = as_array(given)
    except (TypeError, ValueError):
        raise TypeError(
            f'"{name}" must be a distribution, a number or an array, but is {given!r}.'
        ) from None
    if is_concrete(value):
        value = np.asarray(value, float)
        inside = support(np.atleast_1d(value))
        if not np.isfinite(value).all() or (is_concrete(inside) and not np.all(inside)):
            raise ValueError(f'"{name}" must be finite and within {support}, but is {given}.')
    return value


def _expanded(name: str, prior: Any, shape: tuple[int, ...], own_ndim: int) -> Any:
    """With an entry for each channel, unless it has other axes of its own."""
    try:
        full = np.broadcast_shapes(prior.shape(), shape)
    except ValueError:
        if own_ndim and prior.shape()[-1] not in (1, shape[-1]):
            raise ValueError(
                f'The prior of "{name}" must suit shape {shape}, but has shape {prior.shape()}.'
            ) from None
        full = prior.shape()
    batch = full[: len(full) - prior.event_dim]
    return prior.expand(batch).to_event(len(batch)) if batch else prior
