"""The option `transform`: a model of the logarithm of its data, or of a Box–Cox power."""

from numbers import Real
from typing import Any

import numpy as np

from ssm_ppl.compat.jax import is_concrete
from ssm_ppl.components.arrays import library
from ssm_ppl.distributions.box_cox import BoxCoxEmission, InverseBoxCox, box_cox
from ssm_ppl.priors import from_data
from ssm_ppl.validation import refuse_cells

# A negative power has no finite mean, so its values end at this many times the data's largest.
CEILING = 1000.0
# The transform is y^power - 1, which keeps few digits of a y^power below the first of these.
POWER_RANGE = 1e-9, 1e100


def read_power(transform: Any, family: str) -> float | None:
    """The Box–Cox power, which is 0 for the logarithm; None for no transform."""
    if transform is None:
        return None
    is_number = isinstance(transform, Real) and not isinstance(transform, bool)
    if not (np.isfinite(transform) if is_number else str(transform) == "log"):
        raise ValueError(
            f'transform must be "log" or a Box–Cox power, such as 0.5, but is {transform!r}.'
        )
    if family == "student_t":
        raise ValueError(
            'family="student_t" takes no transform, since its tails would leave the data with no '
            "mean. Fit it to np.log(y), and take np.exp of the forecast's draws."
        )
    if family != "normal":
        raise ValueError(
            f'family="{family}" has a link of its own, and takes no transform. Leave one out.'
        )
    return float(transform) if is_number else 0.0


def transformed(y: Any, power: float) -> Any:
    if is_concrete(y):
        y, name = np.asarray(y), f"transform={power:g}" if power else 'transform="log"'
        refuse_cells(
            y,
            y <= 0,
            f"{name} takes only positive values. Mark that cell missing with NaN, or add a "
            'constant to the data. For counts, use family="negative_binomial" instead.',
        )
        digits, (least, most) = power * np.log(y), np.log(POWER_RANGE)
        refuse_cells(
            y,
            (digits < least) | (digits > most),
            f"{name} would round so extreme a value away. Give the data a unit that brings it "
            "nearer to 1, or use a power nearer to 0.",
        )
    return box_cox(y, power)


def in_data_units(emission: Any, y: Any, power: float) -> BoxCoxEmission:
    def largest() -> Any:
        xp = library(y)
        found = xp.nan_to_num(y).reshape(-1, y.shape[-1]).max(0)
        return xp.where(found > 0, found, 1.0)

    ceiling = CEILING * from_data("largest_values", largest) if power < 0 else np.inf
    return BoxCoxEmission(emission, InverseBoxCox(power, ceiling))
