"""From a model and its data to the outcome of the chosen method."""

import inspect
import json
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from typing import Any

import jax

from ssm_ppl import zoo
from ssm_ppl.analysis.labels import LabelledModel
from ssm_ppl.data.dataset import Data
from ssm_ppl.infer.start import at_start
from ssm_ppl.methods import optimizers, samplers
from ssm_ppl.methods.channel_checks import warn_of_exact_channels, warn_of_unseen_channels
from ssm_ppl.methods.outcome import Outcome, Settings
from ssm_ppl.methods.sharding import automatic_axes, distribute
from ssm_ppl.methods.start_checks import warn_of_hazards
from ssm_ppl.priors.constants import LABELS, Static
from ssm_ppl.program.covariate_gaps import bind_covariates
from ssm_ppl.program.program import Program

METHODS: dict[str, Callable] = {
    "nuts": samplers.nuts,
    "gibbs": samplers.gibbs,
    "pmmh": samplers.pmmh,
    "svi": optimizers.svi,
    "map": optimizers.map_,
    "em": optimizers.em,
    "vbem": optimizers.vbem,
}


def require_options(method: str, options: Mapping[str, Any]) -> None:
    known = list(inspect.signature(METHODS[method]).parameters)[2:]
    known += ["num_particles"] * (method == "pmmh")
    if unknown := [name for name in options if name not in known]:
        raise TypeError(
            f'method="{method}" has no option {unknown[0]!r}. It takes {", ".join(known)}.'
        )


def run_method(
    function: Callable,
    data: Data,
    method: str,
    settings: Settings,
    options: Mapping[str, Any],
    init: Mapping[str, Any] | None,
    constants: dict[str, Any] | None = None,
) -> tuple[LabelledModel, Outcome]:
    program = bind_data(function, data, constants, init)
    return run_program(function, data, program, method, settings, options, init)


def bind_data(
    function: Callable, data: Data, constants: dict[str, Any] | None, init: Mapping[str, Any] | None
) -> Program:
    args, kwargs = data.arguments
    try:
        inspect.signature(function).bind(*args, **kwargs)
    except TypeError as error:
        name = getattr(function, "__name__", "model")
        is_factory = function is getattr(zoo, name, None)
        raise TypeError(
            f"zoo.{name} makes a model, so call it first: zoo.{name}(...)."
            if is_factory
            else f"fit calls model(y, **covariates) with the covariates {list(kwargs)}, but the "
            f"model is {name}{inspect.signature(function)}: {error}."
        ) from None
    labels = {LABELS: Static(json.dumps(data.labels()))}
    return bind_covariates(function, args, kwargs, labels | (constants or {}), init)


def run_program(
    function: Callable,
    data: Data,
    program: Program,
    method: str,
    settings: Settings,
    options: Mapping[str, Any],
    init: Mapping[str, Any] | None,
) -> tuple[LabelledModel, Outcome]:
    labelled = LabelledModel(function, data, program)
    labelled.require_valid_names()
    warn_of_unseen_channels(labelled)
    warn_of_exact_channels(labelled)
    program = local = at_start(program, init)
    warn_of_hazards(program.reading)
    if (mesh := settings.mesh) is not None:
        program, local = distribute(function, data, program, mesh)
    with nullcontext() if mesh is None else jax.set_mesh(automatic_axes(mesh)):
        outcome = METHODS[method](program, settings._replace(has_init=bool(init)), **options)
    return LabelledModel(function, data, local), outcome
