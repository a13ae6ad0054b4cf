"""Regression on the covariate `inputs`."""

from typing import Any

import numpy as np
from numpyro.distributions import Distribution, Normal

from ssm_ppl.components.arrays import is_zero, library
from ssm_ppl.components.base import Block, Component, Effect, Setting, picklable
from ssm_ppl.distributions.arguments import as_array, per_step
from ssm_ppl.distributions.structure import DRIFT
from ssm_ppl.limits import require_size
from ssm_ppl.priors import from_data
from ssm_ppl.priors.scales import column_scales
from ssm_ppl.priors.shrinkage import SparseWeights

# The prior sd of the effect of one sd of an input, in those of the data.
EFFECT_SD = 2.5
# The prior mean of a drift's sd, as a share of the data's steps for one sd of its input.
DRIFT_SHARE = 0.1
# A sparse prior expects about this many inputs to matter, and at most half of them.
EXPECTED_INPUTS = 3


@picklable
def regression(
    weights: Any = None, drift_sd: Any = 0, sparse: bool = False, *, name: str = "regression"
) -> Component:
    """weights · inputs[t], for the covariate `inputs`.

    Unless `drift_sd` is 0, each weight takes a random walk from `weights`; None gives that sd its
    default prior. The states are then the drifts away from `weights`.

    `sparse` shrinks all but a few weights to nearly zero. Under maximum likelihood,
    weights that are not given are diffuse states, each of them the whole weight.

    Example:
        >>> drifting = c.regression(drift_sd=None)
    """
    if sparse and weights is not None:
        raise ValueError("sparse=True sets the prior of the weights, so leave weights out.")
    has_default_drift = drift_sd is None or isinstance(drift_sd, Distribution)

    def build(setting: Setting) -> Effect:
        if (inputs := setting.inputs) is None:
            raise ValueError(
                f'The component "{name}" needs inputs. Pass covariates={{"inputs": ...}}.'
            )
        if sparse and setting.maximum_likelihood:
            raise ValueError("sparse=True is a prior. Leave it off, or maximum_likelihood.")
        count, scales = inputs.shape[-1], setting.scales
        axis, unit = ("input", count), from_data(f"{name}_scales", lambda: column_scales(inputs))
        is_diffuse = setting.maximum_likelihood and weights is None
        drifts = has_default_drift or not is_zero(as_array(drift_sd))

        if drifts or is_diffuse:
            require_size(
                count,
                f'The component "{name}" has a state for each of {{}} inputs',
                "Use fewer inputs, or constant weights with a prior.",
            )

        def prior(own: Any) -> Distribution:
            if not sparse:
                return Normal(0.0, own(EFFECT_SD * scales.size[:, None] / unit))
            share = min(EXPECTED_INPUTS / count, 0.5)
            error = scales.step / from_data(f"{name}_counts", lambda: _counts(setting.y)) ** 0.5
            return SparseWeights(own(share * error[:, None] / unit), 1 / share)

        constant, noise = np.zeros((1, count)), np.zeros(count)
        if not is_diffuse:
            start = setting.rough_weights
            constant = setting.parameter("weights", weights, prior, start=start, axis=axis)
        if drifts:
            typical = DRIFT_SHARE * scales.step[:, None] / unit
            noise = setting.sd("drift_sd", drift_sd, typical, axis=axis) ** 2
        if not (drifts or is_diffuse):
            return Effect(constant, None)
        xp = library(inputs)
        loadings = per_step(xp.where(xp.isnan(inputs), 0, inputs))
        labels = None if is_diffuse else tuple(f"{index}{DRIFT}" for index in range(count))
        states = Block(
            np.eye(count), loadings, noise, np.zeros(count), diffuse=is_diffuse, labels=labels
        )
        return Effect(constant, states, is_diffuse and not drifts)

    return Component(name, build)


def _counts(y: Any) -> Any:
    xp = library(y)
    return xp.maximum((~xp.isnan(y)).reshape(-1, y.shape[-1]).sum(0), 1.0)
