"""The methods of `fit` by name, and the steps that all of them share."""

import inspect
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from typing import Any, NamedTuple

import jax

from ssm_ppl.analysis.labels import LabelledModel
from ssm_ppl.analysis.padding import is_cheap_to_pad, padded_program
from ssm_ppl.data.dataset import Data
from ssm_ppl.infer.pmmh import under_particle_filter
from ssm_ppl.infer.starts.checks import warn_of_hazards
from ssm_ppl.infer.starts.first import at_start
from ssm_ppl.methods import optimizers, samplers
from ssm_ppl.methods.channel_checks import warn_of_exact_channels, warn_of_unseen_channels
from ssm_ppl.methods.outcome import Outcome
from ssm_ppl.methods.request import Request
from ssm_ppl.methods.season_checks import warn_of_long_seasons
from ssm_ppl.methods.sharding import automatic_axes, distribute
from ssm_ppl.program.program import Program


class Method(NamedTuple):
    """All that the results know of a method."""

    # `run(program, request, **options)`. Its keyword arguments are the method's options.
    run: Callable[..., Outcome]
    is_sampler: bool = False  # its draws are Markov chains, to be aligned and checked for mixing
    objective: str = "log-likelihood + log prior"  # what an optimiser climbs, if there are priors
    corrects: bool = False  # an approximate solver, unless its option `correct` is False
    orders_states: bool = False  # they are shown strongest first
    pads: bool = False  # it needs only the likelihood, which empty rows make no dearer
    # `handler(model, **options)` gives the model that it runs on, and takes those options away.
    handler: Callable[..., Callable] = lambda model: model


METHODS = {
    "nuts": Method(samplers.nuts, is_sampler=True, corrects=True, pads=True),
    "gibbs": Method(samplers.gibbs, is_sampler=True),
    "pmmh": Method(samplers.pmmh, is_sampler=True, handler=under_particle_filter),
    "svi": Method(optimizers.svi, objective="ELBO", pads=True),
    "map": Method(optimizers.map_, pads=True),
    "em": Method(optimizers.em, orders_states=True),
    "vbem": Method(optimizers.vbem, objective="ELBO", orders_states=True),
}


def split_options(name: str, options: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Those of the method's `run`, and those of its `handler`."""
    method = METHODS[name]
    of_run = list(inspect.signature(method.run).parameters)[2:]
    of_handler = list(inspect.signature(method.handler).parameters)[1:]
    if unknown := [x for x in options if x not in of_run + of_handler]:
        raise TypeError(
            f'method="{name}" has no option {unknown[0]!r}. It takes '
            f"{', '.join(of_run + of_handler)}."
        )
    return [{k: x for k, x in options.items() if k in own} for own in (of_run, of_handler)]


def corrects_states(method: str, options: Mapping[str, Any]) -> bool:
    return METHODS[method].corrects and options.get("correct") is not False


class Run(NamedTuple):
    model: LabelledModel  # on the data
    padded: LabelledModel  # as the method ran it, which may be the same
    outcome: Outcome


def run_method(request: Request, data: Data, program: Program) -> Run:
    """`program` is the request's model, bound to the data."""
    labelled = LabelledModel(request.model, data, program)
    labelled.require_valid_names()
    warn_of_unseen_channels(labelled)
    warn_of_exact_channels(labelled)
    warn_of_long_seasons(labelled)
    program = local = at_start(program, request.init)
    warn_of_hazards(program.trace)
    method, mesh, padding = METHODS[request.method], request.mesh, None
    if mesh is not None:
        program, local = distribute(request.model, data, program, mesh)
    elif request.among_many or (method.pads and is_cheap_to_pad(program)):
        padding = padded_program(request.model, data, program, request.among_many)
    with nullcontext() if mesh is None else jax.set_mesh(automatic_axes(mesh)):
        outcome = method.run(padding[1] if padding else program, request, **request.options)
    corrects = corrects_states(request.method, request.options)
    model = LabelledModel(request.model, data, local, None, request.among_many).correcting(corrects)
    if not padding:
        return Run(model, model, outcome)
    padded = LabelledModel(request.model, *padding).correcting(corrects)
    if is_cheap_to_pad(program):
        model.padded = padded.program
    return Run(model, padded, outcome)
