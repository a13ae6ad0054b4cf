"""What the ready models share: sites whose priors the user can replace, and their inputs."""

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from numpyro.distributions import Distribution, Normal, constraints

from ssm_ppl.compat.jax import is_concrete
from ssm_ppl.compat.numpyro import send
from ssm_ppl.distributions.arguments import as_float
from ssm_ppl.priors import scaled_normal
from ssm_ppl.priors.scales import column_means, column_scales, constant
from ssm_ppl.priors.zeros import WithZeros
from ssm_ppl.zoo.defaults import defaults

DIMS = {
    "transition": ("state", "other_state"),
    "drift": ("state", "other_state"),
    "diffusion_cov": ("state", "other_state"),
    "state_input_weights": ("state", "input"),
    "state_bias": ("state",),
    "state_noise_cov": ("state", "other_state"),
    "state_noise_var": ("state",),
    "initial_mean": ("state",),
    "initial_cov": ("state", "other_state"),
    "loadings": ("channel", "state"),
    "obs_input_weights": ("channel", "input"),
    "obs_bias": ("channel",),
    "obs_noise_var": ("channel",),
    "obs_noise_cov": ("channel", "other_channel"),
}

Priors = Mapping[str, Any] | None


class Sites:
    """Declares the sites of one run of a model.

    An entry of `priors` replaces a site's default: a distribution is its prior, and an array fixes
    it.
    """

    def __init__(
        self,
        priors: Priors,
        maximum_likelihood: bool,
        dims: Mapping[str, tuple[str, ...]] = DIMS,
        **sizes: int,
    ) -> None:
        self.dims = dims
        self.priors, self.maximum_likelihood = dict(priors or {}), maximum_likelihood
        self.sizes, self.declared, self.defaults = sizes, list[str](), defaults()

    def shape(self, name: str) -> tuple[int, ...]:
        return tuple(self.sizes[dim.removeprefix("other_")] for dim in self.dims[name])

    def __call__(
        self,
        name: str,
        default: Distribution | Callable[[], Any],
        *,
        scalar: bool = False,
        start: Any = None,
        constraint: Any = None,
        begins: bool = False,
    ) -> Any:
        """The site's value. `default` is its prior, or a function that emits the site.

        As a `param`, a variance begins at `start`, unless the engine finds a value from the data.
        If it `begins` there, a site with its default prior does so too.
        """
        self.declared.append(name)
        dims, shape = ((), ()) if scalar else (self.dims[name], self.shape(name))
        chosen = self.priors.get(name, default)
        if name in self.priors and not isinstance(chosen, Distribution):
            return self._constant(name, chosen, shape)
        if self.maximum_likelihood and name not in self.priors:
            return self._param(name, shape, dims, start, constraint)
        if not isinstance(chosen, Distribution):
            return chosen()
        batch = shape[: len(shape) - chosen.event_dim]
        if not _fits(chosen.batch_shape, batch) or chosen.event_shape != shape[len(batch) :]:
            raise ValueError(
                f'The prior of "{name}" must suit shape {shape}, but has shape {chosen.shape()}.'
            )
        infer = {"event_dims": list(dims)} | (
            {"start": start} if begins and name not in self.priors else {}
        )
        return numpyro.sample(name, chosen.expand(batch).to_event(), infer=infer)

    def offsets(
        self, prefix: str, inputs: "Inputs | None", mean: Any, sd: Any, effect_sd: Any
    ) -> dict[str, Any]:
        """The arguments `bias`, `input_weights` and `inputs` of a path or an emission.

        The offset is N(mean, sd) at the inputs' centre. One standard deviation of an input has an
        effect of N(0, effect_sd).
        """
        name, prior = f"{prefix}_bias", Normal(mean, sd)
        if inputs is None:
            return {"bias": self(name, prior)}
        weights = self(f"{prefix}_input_weights", Normal(0, effect_sd / inputs.scale))
        if inputs.center is not None:
            prior = partial(
                scaled_normal,
                name,
                jnp.broadcast_to(as_float(mean), self.shape(name)),
                precision=1.0,
                noise_var=sd**2,
                dims=self.dims[name],
                **inputs.origin(weights),
            )
        return {"bias": self(name, prior), "input_weights": weights, "inputs": inputs.values}

    def fixed(self, name: str, default: Any) -> Any:
        """A constant, unless `priors` says otherwise."""
        if name in self.priors:
            return self(name, self.priors[name])
        self.declared.append(name)
        return default

    def finish(self) -> None:
        if unknown := [name for name in self.priors if name not in self.declared]:
            raise ValueError(f"priors holds {unknown}, but this model's sites are {self.declared}.")

    def _constant(self, name: str, value: Any, shape: tuple[int, ...]) -> Any:
        came = np.shape(value)
        if came != shape and (came or name.endswith(("_cov", "transition"))):
            raise ValueError(f'A fixed "{name}" must have shape {shape}, but has shape {came}.')
        return (
            np.broadcast_to(np.asarray(value, float), shape)
            if is_concrete(value)
            else jnp.broadcast_to(value, shape)
        )

    def _param(
        self, name: str, shape: tuple[int, ...], dims: tuple[str, ...], start: Any, given: Any
    ) -> Any:
        if name.endswith("_cov"):
            value, constraint = (
                jnp.broadcast_to(jnp.eye(shape[-1]), shape),
                constraints.positive_definite,
            )
        elif name.endswith("_var"):
            value, constraint = (
                jnp.full(shape, 1.0 if start is None else start),
                constraints.positive,
            )
        elif start is not None:
            value, constraint = jnp.broadcast_to(as_float(start), shape), constraints.real
        elif len(dims) - ("regime" in dims) == 2:
            value, constraint = (
                jnp.broadcast_to(jnp.eye(shape[-2], shape[-1]) / 2, shape),
                constraints.real,
            )
        else:
            value, constraint = jnp.zeros(shape), constraints.real
        value = value * given.allowed if isinstance(given, WithZeros) else value
        return numpyro.param(
            name, value, constraint=given or constraint, event_dims=list(dims), start_from_data=True
        )


def _fits(shape: tuple[int, ...], target: tuple[int, ...]) -> bool:
    return len(shape) <= len(target) and all(
        a in (1, b) for a, b in zip(shape[::-1], target[::-1], strict=False)
    )


def data_shape(y: Any) -> tuple[int, int]:
    if jnp.ndim(y) not in (2, 3):
        raise ValueError(
            "y must have shape (time, channel) or (trial, time, channel), but has shape "
            f"{jnp.shape(y)}."
        )
    return jnp.shape(y)[-2:]  # type: ignore[return-value]


def deterministic(name: str, value: Any, **infer: Any) -> Any:
    """As NumPyro's, with what the results need to label it."""
    message = {"type": "deterministic", "name": name, "value": value, "cond_indep_stack": []}
    return send(message | {"infer": infer})


def trials(y: Any) -> AbstractContextManager:
    return numpyro.plate("trial", len(y)) if jnp.ndim(y) == 3 else nullcontext()


def emit(
    y: Any,
    dynamics: Distribution,
    emission: Callable[[Any], Distribution],
    align: bool | str = True,
) -> None:
    """The path `z` and the data `y`. `fit` aligns the draws wherever the state's basis is free."""
    with trials(y):
        z = numpyro.sample("z", dynamics, infer={"event_dims": ["time", "state"], "align": align})
        numpyro.sample("y", emission(z), obs=y, infer={"event_dims": ["time", "channel"]})


class Inputs(NamedTuple):
    values: Any
    scale: Array
    center: Array | None

    def origin(self, weights: Any) -> dict[str, Any]:
        """The arguments that make `scaled_normal` the prior of an offset at the centre."""
        return {} if self.center is None else {"weights": weights, "center": self.center}


def read_inputs(site: Sites, inputs: Any, scale: Any, center: Any) -> Inputs | None:
    if inputs is None:
        for name, given in {"input_scale": scale, "input_center": center}.items():
            if given is not None:
                raise ValueError(
                    f"{name} is set, but the model got no inputs. Pass "
                    "covariates={'inputs': ...}."
                )
        return None
    size = count_inputs(inputs)
    scale = constant("input_scale", scale, size, lambda: column_scales(inputs.reshape(-1, size)))
    if center is None and not site.defaults.centers_inputs:
        return Inputs(inputs, scale, None)
    center = constant("input_center", center, size, lambda: column_means(inputs.reshape(-1, size)))
    return Inputs(inputs, scale, center)


def count_inputs(inputs: Any) -> int:
    return 0 if inputs is None else jnp.shape(inputs)[-1] if jnp.ndim(inputs) > 1 else 1
