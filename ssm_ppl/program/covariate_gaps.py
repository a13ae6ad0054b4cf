"""Covariates that are NaN where the data is missing, in a model that cannot take NaN.

Masking the model's result would leave NaN in its gradient, so the gaps are filled beforehand. That
is sound only if the filling changes nothing, which two different fillings show.
"""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from ssm_ppl.program.binding import bind
from ssm_ppl.program.model_trace import Values, nudged
from ssm_ppl.program.program import Program
from ssm_ppl.program.site_values import SiteValues, typical_value, with_leaves

# Zero, unless the model refuses that, as a variance or under a logarithm.
FILLINGS = ((0.0, 1.0), (1.0, 2.0))
NUDGE = 0.01


def bind_covariates(
    model: Callable,
    args: tuple,
    covariates: dict[str, np.ndarray],
    constants: Values | None,
    tentative: Mapping[str, Any] | None,
) -> Program:
    """`bind`, with the covariates' gaps filled if the model needs that."""

    def filled_with(number: float) -> Program:
        filled = {name: np.where(np.isnan(x), number, x) for name, x in covariates.items()}
        return bind(model, args, filled, "fit", constants, tentative)

    gappy = [name for name, x in covariates.items() if np.isnan(x).any()]
    try:
        program = bind(model, args, covariates, "fit", constants, tentative)
    except ValueError as error:
        if not gappy:
            raise
        failure = error
    else:
        if all(is_padding(program, covariates[name]) for name in gappy):
            return program
        if all(np.isfinite(x).all() for x in _probe(program, tentative, slopes=True)):
            return program
        failure = ValueError("The log density or its gradient is not finite.")
    for pair in FILLINGS:
        try:
            first, second = map(filled_with, pair)
        except ValueError:
            continue
        structures = (path.dynamics.structure for path in first.trace.paths.values())
        if "inputs" in gappy and any(x and x.regression for x in structures):
            break  # the density may not feel a filling, but the components would
        pairs = zip(_probe(first, tentative), _probe(second, tentative), strict=True)
        if all(np.allclose(*pair, rtol=1e-12, atol=0, equal_nan=True) for pair in pairs):
            return first
        raise ValueError(
            f"{failure} The covariates {gappy} hold NaN, and the model's density depends on what "
            "stands there. Fill those gaps in."
        )
    raise failure


def is_padding(program: Program, covariate: np.ndarray) -> bool:
    """Whether it is, as it stands, an argument that takes NaN: inputs, or an exposure."""
    for path in program.trace.paths.values():
        for own in (path.dynamics, *(site.emission.inner for site in path.observed)):
            held = (own.raw(name) for name in ("inputs", "exposure") if name in own.given())
            if any(np.array_equal(np.ravel(x), covariate.ravel(), equal_nan=True) for x in held):
                return True
    return False


def _probe(program: Program, tentative: Mapping[str, Any] | None, slopes: bool = False) -> list:
    """The density at nudged values, or its gradient too."""
    site_values = SiteValues(
        {}, {}, typical_value, with_leaves(tentative or {}), {**program.declared}
    )
    trace = program.run_with(site_values)

    def density(program: Program, values: Values, free: Values) -> tuple[Any, list]:
        trace = program.run(values, free)
        # A single series is forecast from its last row, whether or not that has data.
        onward = [x.dynamics for x in trace.paths.values() if not (x.batch_shape or slopes)]
        return trace.log_prior() + program.log_likelihood(trace), jax.tree.leaves(onward)

    has_slopes = slopes and not program.gradient_objection()
    function = jax.value_and_grad(density, 2, has_aux=True) if has_slopes else density
    given = trace.values(), nudged(trace, NUDGE, share=NUDGE)
    return jax.tree.leaves(program.compile(function, *given)(*given))
