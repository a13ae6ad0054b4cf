"""`fit`: one call from data to a result."""

import inspect
import warnings
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from typing import Any

import jax

from ssm_ppl.analysis.labels import LabelledModel
from ssm_ppl.analysis.resources import in_float64
from ssm_ppl.data.dataset import Data, read_data
from ssm_ppl.handlers import particle_filter
from ssm_ppl.handlers.marginalize import Marginalized
from ssm_ppl.infer.start import set_up
from ssm_ppl.methods import optimizers, samplers
from ssm_ppl.methods.checks import warn_of_hazards
from ssm_ppl.methods.runs import Run
from ssm_ppl.methods.sharding import automatic_axes, distribute
from ssm_ppl.results.fit import Fit
from ssm_ppl.validation import FitWarning, require_choice, require_count

METHODS: dict[str, Callable] = {
    "nuts": samplers.nuts,
    "gibbs": samplers.gibbs,
    "pmmh": samplers.pmmh,
    "svi": optimizers.svi,
    "map": optimizers.map_,
    "em": optimizers.em,
    "vbem": optimizers.vbem,
}


@in_float64
def fit(
    model: Callable,
    y: Any,
    *,
    method: str = "nuts",
    covariates: Mapping[str, Any] | None = None,
    seed: int = 0,
    progress: bool = True,
    handler: Callable | None = None,
    init: "Mapping[str, Any] | Fit | None" = None,
    align: bool | None = None,
    mesh: Any = None,
    **options: Any,
) -> Fit:
    """Fit a model function to data, in float64.

    Args:
        model: Called as `model(y, **covariates)`, with float arrays.
        y: (time, channel) or (trial, time, channel), with NaN for missing cells: an array, a
            DataFrame, a Series, a DataArray or a list of trials. With several emissions, a dict of
            those, keyed by observed site.
        method: "nuts", "gibbs", "pmmh", "svi", "map", "em" or "vbem".
        covariates: Arrays or tables with the time axis of `y`, by the model's argument names.
        seed: The same seed gives the same fit.
        progress: Whether to show a progress bar.
        handler: A function from `ssm.handlers`, to use in place of the one that suits the model.
        init: Starting values for any sites, or an earlier `Fit` to go on from.
        align: Whether to align the draws. By default, for samplers on paths that ask for it with
            `infer={"align": True}`, as the zoo's do.
        mesh: A `jax.sharding.Mesh` over whose devices the trials are split.
        **options: Samplers take `num_warmup`, `num_samples`, `num_chains` and `thinning`;
            optimisers take `max_iter` and `tol`. An unknown option raises an error that lists the
            others.
    """
    require_choice("method", method, METHODS)
    require_count("seed", seed, least=0)
    require_choice("align", align, (None, True, False))
    if not callable(model):
        raise TypeError(f"fit takes a model function first, but got a {type(model).__name__}.")
    model = _handled(model, handler, method, options)
    known = list(inspect.signature(METHODS[method]).parameters)[1:] + ["num_particles"] * (
        method == "pmmh"
    )
    if unknown := [name for name in options if name not in known]:
        raise TypeError(
            f'method="{method}" has no option {unknown[0]!r}. It takes {", ".join(known)}.'
        )
    result = fit_data(model, read_data(y, covariates), method, seed, progress, options, init, mesh)
    result = result._aligned_by_default() if align is None else result.align() if align else result
    for problem in result.problems:
        warnings.warn(problem, FitWarning, stacklevel=3)
    return result


def fit_data(
    model: Callable,
    data: Data,
    method: str,
    seed: int,
    progress: bool,
    options: dict[str, Any],
    init: Any = None,
    mesh: Any = None,
) -> Fit:
    args, kwargs = data.arguments
    try:
        inspect.signature(model).bind(*args, **kwargs)
    except TypeError as error:
        raise TypeError(
            f"fit calls model(y, **covariates) with the covariates {list(kwargs)}, but the model "
            f"is {getattr(model, '__name__', 'model')}{inspect.signature(model)}: {error}."
        ) from None
    setup = set_up(
        model, args, kwargs, "fit", init._last_values() if isinstance(init, Fit) else init
    )
    warn_of_hazards(setup.start)
    local = setup.program
    if mesh is not None:
        setup, local = distribute(model, data, setup, mesh)
    with nullcontext() if mesh is None else jax.set_mesh(automatic_axes(mesh)):
        outcome = METHODS[method](
            Run(model, setup, seed, progress, sharded=mesh is not None), **options
        )
    labelled = LabelledModel(
        data, local, setup.start if mesh is None else local.read(setup.start.values())
    )
    labelled.uses = setup.uses
    return Fit(model, labelled, method, seed, options, outcome, fit_data)


def _handled(
    model: Callable, handler: Callable | None, method: str, options: dict[str, Any]
) -> Callable:
    """The model under its handler, if one is chosen. For PMMH this uses up `num_particles`."""
    if handler is not None:
        model = handler(model) if callable(handler) else None
        if not isinstance(model, Marginalized):
            raise TypeError(
                "handler must be a function from ssm.handlers, such as ssm.handlers.laplace or "
                "functools.partial(ssm.handlers.gaussian_filter, rule='cubature'), but is "
                f"{handler!r}."
            )
    if method != "pmmh":
        return model
    if not isinstance(model, Marginalized):
        return particle_filter(model, options.pop("num_particles", 200))
    if "num_particles" in options:
        raise ValueError("Give num_particles to the handler or to fit, not to both.")
    return model
