"""Draws of data from a model: from its prior, from a posterior, or at given values."""

from collections.abc import Callable, Collection, Iterable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import xarray as xr
from jax import Array
from numpyro import handlers

from ssm_ppl.analysis.draws import Draws, over_draws, stack
from ssm_ppl.analysis.labels import LabelledModel
from ssm_ppl.analysis.resources import in_float64, require_memory
from ssm_ppl.compat.numpyro import Message, Trace, is_conditioned, is_factor, own_handlers
from ssm_ppl.data.covariates import read_covariates
from ssm_ppl.data.panels import Panel
from ssm_ppl.distributions import MarkovRegimes
from ssm_ppl.distributions.batching import over_batch_with_keys
from ssm_ppl.distributions.dynamics import Dynamics
from ssm_ppl.distributions.emissions import Emission
from ssm_ppl.distributions.families import draw
from ssm_ppl.handlers.marginalize import Marginalized
from ssm_ppl.handlers.site_checks import unwrap
from ssm_ppl.priors.constants import KeepConstants
from ssm_ppl.program.captured_arrays import settle_captured_arrays
from ssm_ppl.program.model_trace import Values, split_leaves
from ssm_ppl.program.program import Program
from ssm_ppl.program.site_values import SiteValues, by_leaf, with_leaves
from ssm_ppl.validation import require_count, warn

# What a replicate takes from a draw of the path given the data. The dynamics draw the rest.
Kept = Literal["path", "start", "nothing"]


class _FreeData(handlers.Messenger):
    """Draw the data anew. Leave `factor` sites, and parameters that `condition` fixes, alone.

    The `readers` are drawn in the shape of their data. Each path in `starts` is drawn from its
    first state there, with its key.
    """

    def __init__(
        self, model: Callable, readers: Collection[str] = (), starts: Values | None = None
    ) -> None:
        super().__init__(model)
        self.readers, self.starts = readers, starts or {}

    def process_message(self, msg: Message) -> None:
        if msg["type"] == "sample" and msg["name"] in self.starts:
            msg["value"] = _from_same_start(unwrap(msg["fn"])[0], *self.starts[msg["name"]])
        if msg["type"] != "sample" or not msg["is_observed"] or is_factor(msg):
            return
        if msg["name"] in self.readers:
            shape = np.broadcast_shapes(jnp.shape(msg["value"]), msg["fn"].shape())
            msg["is_observed"], msg["value"] = False, draw(msg["fn"], numpyro.prng_key(), shape)
        elif isinstance(unwrap(msg["fn"])[0], Emission) or not is_conditioned(msg):
            msg["is_observed"], msg["value"] = False, None


def _generate(
    model: Callable, args: tuple, kwargs: dict, site_values: SiteValues, key: Array
) -> Trace:
    model = handlers.seed(handlers.substitute(model, substitute_fn=site_values), key)
    with own_handlers():
        trace = handlers.trace(model).get_trace(*args, **kwargs)
    kinds = ("sample", "param", "deterministic")
    return {name: x for name, x in trace.items() if x["type"] in kinds and not is_factor(x)}


def _by_name(sites: Iterable[Message]) -> Values:
    return {k: x for site in sites for k, x in split_leaves(site["name"], site["value"]).items()}


@in_float64
def simulate(
    model: Callable,
    params: Mapping[str, Any] | None = None,
    *,
    shape: Any,
    covariates: Mapping[str, Any] | None = None,
    seed: int = 0,
) -> dict[str, np.ndarray]:
    """Every site's value, for data of the given shape.

    Args:
        model: A model function, called as `model(y, **covariates)`.
        params: Values of any sites. The others come from their priors; where a prior scales with
            the data, it takes the data to have mean zero and unit variance.
        shape: (time, channel) or (trial, time, channel); with several emissions, a dict of those.
        covariates: Arrays with the data's time axis.
        seed: The same seed gives the same draws.

    Example:
        >>> drawn = ssm.simulate(ssm.zoo.lds(2), {"transition": 0.9 * np.eye(2)}, shape=(100, 5))
        >>> drawn["z"].shape, drawn["y"].shape
        ((100, 2), (100, 5))
    """
    shapes = list(shape.values()) if isinstance(shape, Mapping) else [shape]
    for own in shapes:
        if not isinstance(own, tuple | list) or len(own) not in (2, 3):
            raise ValueError(
                f"shape must be (time, channel) or (trial, time, channel), but is {own!r}."
            )
        for size in own:
            require_count("Each entry of shape", size)
    blanks = [np.full(own, np.nan) for own in shapes]
    panels = read_covariates(covariates, Panel(blanks[0], blanks[0].ndim - 2))
    if gappy := [name for name, panel in panels.items() if np.isnan(panel.values).any()]:
        raise ValueError(f"The covariate {gappy[0]!r} holds NaN. Give it a value at every step.")
    y = dict(zip(shape, blanks, strict=True)) if isinstance(shape, Mapping) else blanks[0]
    model = model.model if isinstance(model, Marginalized) else model
    settle_captured_arrays(model)
    kwargs = {name: panel.values for name, panel in panels.items()}
    values = with_leaves(params or {})
    for name, value in (params or {}).items():
        with suppress(TypeError, ValueError):  # nested lists may be one array, or a pytree
            values[name] = np.asarray(value, float)
    values = {name: jnp.asarray(value, float) for name, value in values.items()}
    site_values = SiteValues(values)
    freed = _FreeData(KeepConstants(_ShapeCheck(model, values), {}))
    run = partial(_generate, freed, (y,), kwargs, site_values)
    sites = run(jax.random.key(seed))
    if site_values.declared.keys() & site_values.asked_early:
        sites = run(jax.random.key(seed))
    found = {name: np.array(x) for name, x in _by_name(sites.values()).items()}
    if unknown := [name for name in by_leaf(params or {}, found) if name not in found]:
        raise ValueError(f"params holds {unknown}, but the model's sites are {list(found)}.")
    for name in values:
        if (
            name in sites
            and sites[name]["type"] == "deterministic"
            and not np.allclose(found[name], values[name])
        ):
            raise ValueError(
                f'params sets "{name}", which the model computes from other sites. Set those '
                "instead."
            )
    _warn_of_overflow(found, "Give those sites in params.")
    return found


def _warn_of_overflow(draws: Values, remedy: str) -> None:
    if broken := [name for name, value in draws.items() if not np.isfinite(value).all()]:
        warn(
            f"Some draws of {broken} are not finite: a vague prior or an unstable transition "
            f"overflowed. {remedy}"
        )


class _ShapeCheck(handlers.Messenger):
    def __init__(self, model: Callable, values: Values) -> None:
        super().__init__(model)
        self.values = values

    def postprocess_message(self, msg: Message) -> None:
        if (
            msg["type"] == "sample"
            and msg["name"] in self.values
            and jnp.shape(msg["value"]) != msg["fn"].shape()
        ):
            raise ValueError(
                f'params["{msg["name"]}"] must have shape {msg["fn"].shape()}, but has shape '
                f"{jnp.shape(msg['value'])}."
            )


def _from_same_start(dynamics: Dynamics, paths: Array, key: Array) -> Array:
    dynamics = dynamics.expand(paths.shape[:-2])
    return over_batch_with_keys(
        lambda index, key: dynamics.sequence(index).draw_sequence(key, paths[index][0]),
        paths.shape[:-2],
        key,
    )


def _replicate(program: Program, values: Values, key: Array, _: None, kept: Kept) -> Values:
    """Every site, with the data drawn anew."""
    path_key, data_key = jax.random.split(key)
    keys = {}
    if kept != "nothing":
        solvers = program.solvers(program.run(values), path_key)
        for i, (name, solver) in enumerate(solvers.items(), 1000):
            values = values | solver.sample_sites(own_key := jax.random.fold_in(path_key, i))
            keys[name] = jax.random.fold_in(own_key, i)
    starts = {name: (values[name], own) for name, own in keys.items() if kept == "start"}
    site_values = SiteValues(values, declared={**program.declared})
    model = _FreeData(
        KeepConstants(program.model, program.constants), program.treatment.readers, starts
    )
    with program.checks():
        sites = _generate(model, *program.arguments.joined(), site_values, data_key)
    results = (
        x
        for x in sites.values()
        if x["type"] != "deterministic"
        and not isinstance(unwrap(x["fn"])[0], Dynamics | MarkovRegimes)
    )
    return _by_name(results)


def predictive_groups(
    model: LabelledModel, draws: Draws, count: int | None, kept: Kept, seed: int
) -> tuple[xr.Dataset, xr.Dataset]:
    """The drawn data and the sites behind it. With no `count`, there is one for each draw."""
    if kept == "start" and any(path.regimes for path in model.trace.paths.values()):
        raise ValueError("keep_start does not work with regimes. Use new_states=True alone.")
    shape = draws.shape if count is None else (1, count)
    total = shape[0] * shape[1]
    size = sum(np.size(site.value) for _, site in model.emissions.values())
    require_memory(2 * total * size, f"{total:,} predictive draws", "Set num_draws lower.")
    results = stack(
        over_draws(_replicate, (kept,), model.program, draws, draws.spread(total), seed), total
    )
    results = {name: x.reshape(*shape, *x.shape[1:]) for name, x in results.items()}
    _warn_of_overflow(results, "Tighten those priors.")
    for name, (_, site) in model.emissions.items():
        results[name] = site.emission.lay_out(results[name])
    free = model.trace.values()
    data, sites = (
        {name: x for name, x in results.items() if (name in free) == wanted}
        for wanted in (False, True)
    )
    return model.site_dataset(data), model.site_dataset(sites)


def prior_groups(
    model: LabelledModel, draws: Draws, count: int, seed: int
) -> dict[str, xr.Dataset]:
    """`param` sites have no prior, and take their values from the first draw."""
    points = {name: draws.values[name][:1, :1] for name in model.trace.sites_of_type("param")}
    data, sites = predictive_groups(model, Draws(points, (1, 1)), count, "nothing", seed)
    return {"prior": sites, "prior_predictive": data}
