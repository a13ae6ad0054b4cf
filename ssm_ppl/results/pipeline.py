"""`fit`: one call from data to a result."""

from collections.abc import Callable, Mapping
from typing import Any

from ssm_ppl.analysis.resources import in_float64
from ssm_ppl.handlers.marginalize import Marginalized
from ssm_ppl.methods.dispatch import METHODS, split_options
from ssm_ppl.methods.request import Request
from ssm_ppl.results.fit import Fit
from ssm_ppl.results.runs import fit_record
from ssm_ppl.validation import require_choice, require_count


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
            `infer={"align": True}`, as the zoo's do. EM and VBEM put the states of those
            paths strongest first, unless `init` is given.
        mesh: A `jax.sharding.Mesh` over whose devices the trials are split.
        **options: Samplers take `num_warmup`, `num_samples`, `num_chains` and `thinning`;
            optimisers take `max_iter` and `tol`. An unknown option raises an error that lists the
            others.

    Example:
        >>> fit = ssm.fit(ssm.zoo.local_level(), ssm.datasets.nile())
        >>> fit.converged
        True
        >>> mode = ssm.fit(ssm.zoo.local_level(), ssm.datasets.nile(), method="map")
    """
    request = make_request(
        model, method, seed, progress, handler=handler, init=init, align=align, mesh=mesh, **options
    )
    return Fit(fit_record(request, request.read(y, covariates)))


def make_request(
    model: Callable,
    method: str = "nuts",
    seed: int = 0,
    progress: bool = True,
    *,
    handler: Callable | None = None,
    init: "Mapping[str, Any] | Fit | None" = None,
    align: bool | None = None,
    mesh: Any = None,
    **options: Any,
) -> Request:
    """The arguments of `fit` apart from the data, checked."""
    require_choice("method", method, METHODS)
    require_count("seed", seed, least=0)
    require_choice("align", align, (None, True, False))
    if not callable(model):
        raise TypeError(f"fit takes a model function first, but got a {type(model).__name__}.")
    options, handler_options = split_options(method, options)
    model = model if handler is None else _under_handler(model, handler)
    model = METHODS[method].handler(model, **handler_options)
    start = init.record.last_values() if isinstance(init, Fit) else init
    return Request(model, method, options, seed, progress, start, align, mesh)


def _under_handler(model: Callable, handler: Callable) -> Callable:
    if not callable(handler) or not isinstance(handled := handler(model), Marginalized):
        raise TypeError(
            "handler must be a function from ssm.handlers, such as ssm.handlers.laplace or "
            f"functools.partial(ssm.handlers.gaussian_filter, rule='cubature'), but is {handler!r}."
        )
    return handled
