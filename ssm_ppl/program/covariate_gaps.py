"""Covariates that are NaN where the data is missing, in a model that cannot take NaN.

Masking the model's result would leave NaN in its gradient, so the gaps are filled beforehand. That
is sound only if the filling changes nothing, which two different fillings show.
"""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from ssm_ppl.program.chooser import Chooser, typical_value
from ssm_ppl.program.program import Program, bind
from ssm_ppl.program.reading import Values, support_of, unconstrain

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

    try:
        return bind(model, args, covariates, "fit", constants, tentative)
    except ValueError as error:
        if not (gappy := [name for name, x in covariates.items() if np.isnan(x).any()]):
            raise
        for pair in FILLINGS:
            try:
                first, second = map(filled_with, pair)
            except ValueError:
                continue
            if _agree(first, second, tentative or {}):
                return first
            raise ValueError(
                f"{error} The covariates {gappy} hold NaN, and the model's density depends on "
                "what stands there. Fill those gaps in."
            ) from None
        raise


def _agree(first: Program, second: Program, tentative: Mapping[str, Any]) -> bool:
    """Whether the two have one density, at values that hide nothing as a weight of zero would."""
    reading = first.read_with(Chooser({}, {}, typical_value, tentative, {**first.declared}))
    values, sites, rng = reading.values(), reading.free_sites(), np.random.default_rng(0)
    names = tuple(name for name, site in sites.items() if not support_of(site).is_discrete)
    nudged = {
        name: x + NUDGE * (1 + np.abs(x)) * rng.normal(size=x.shape)
        for name, x in unconstrain(reading, names).items()
    }

    def density(program: Program, values: Values, nudged: Values) -> Any:
        reading = program.read(values, nudged)
        # A single series is forecast from its last row, whether or not that has data.
        onward = [jax.tree.leaves(x.dynamics) for x in reading.paths.values() if not x.batch_shape]
        return reading.log_prior(), program.log_likelihood(reading), onward

    found = (x.compile(density, values, nudged)(values, nudged) for x in (first, second))
    pairs = zip(*map(jax.tree.leaves, found), strict=True)
    return all(np.allclose(left, right, rtol=1e-12, atol=0) for left, right in pairs)
