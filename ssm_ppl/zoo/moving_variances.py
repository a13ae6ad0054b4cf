"""Variances whose logs take random walks, for the models that have `volatility=True`."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import constraints

from ssm_ppl.components import Combination
from ssm_ppl.components.arrays import side_by_side
from ssm_ppl.distributions import LinearDynamics, per_step
from ssm_ppl.filtering.linalg import diagonal, outer
from ssm_ppl.priors import BetaPrime, from_data
from ssm_ppl.priors.constants import data_labels
from ssm_ppl.validation import require_choice
from ssm_ppl.zoo.sites import deterministic

# The site that `Fit.volatility` reads.
VOLATILITY = "volatility"
# The prior mean of a log variance's step.
WALKING_STEP = 0.12


def step_prior(mean: float = WALKING_STEP) -> dist.Distribution:
    """As for a component's sd, it has no mode at zero."""
    return BetaPrime(2 * mean, lower=2.0, upper=5.0)


def show_volatility(sds: Array, names: Sequence[str] | None = None) -> Array:
    """Standard deviations shaped (..., time, shock). With no names, they are the channels'."""
    return deterministic(VOLATILITY, sds, shock_names=names)


def walking_variances(step_sd: Any, y: Any, names: Sequence[str] | None) -> Array:
    """Factors of variances, (..., time, shock), whose logs take random walks.

    The logs average zero over the training steps. Were they zero at the first, whatever they scale
    would be known only as well as that step's variance, and would lie in a funnel with the walk.
    It belongs within the plate of any trials.
    """
    size = y.shape[-1] if names is None else len(names)
    walk = LinearDynamics(
        np.eye(size),
        noise_var=step_sd**2,
        initial_cov=np.zeros((size, size)),
        num_steps=y.shape[-2],
    )
    infer = {"state_names": names and list(names), "marginalize": False}
    logs = numpyro.sample("log_variance", walk, infer=infer)
    count = from_data("training_steps", lambda: np.asarray(float(y.shape[-2])))
    shares = (np.arange(y.shape[-2]) < count) / count
    return jnp.exp(logs - (shares[:, None] * logs).sum(-2, keepdims=True))


def require_priors(volatility: bool, maximum_likelihood: bool) -> None:
    require_choice("volatility", volatility, (True, False))
    if volatility and maximum_likelihood:
        raise ValueError(
            "volatility=True samples a path, which leaves no likelihood to maximise. Leave "
            "maximum_likelihood off."
        )


class MovingVariances:
    """Of each component that has shocks, and of any noise with this sd, for each channel."""

    def __init__(self, total: Combination, noise_sd: Any, step_sd: Any) -> None:
        if total.setting.gaps is not None:
            raise ValueError(
                "volatility=True moves step by step, but the times are uneven, or are floats. Give "
                "the data a regular index of dates or integers, with NaN for its gaps."
            )
        self.total, self.noise_sd = total, noise_sd
        structure = total.dynamics.structure
        assert structure
        self.structure, self.parts = (
            structure,
            [*structure.noisy, *["noise"] * (noise_sd is not None)],
        )
        if not self.parts:
            raise ValueError("volatility=True needs noise, or a component with shocks. Add one.")
        axis, positive = ("shock", len(self.parts)), constraints.positive
        step_sd = total.setting.parameter(
            "volatility_sd", step_sd, step_prior(), start=WALKING_STEP, support=positive, axis=axis
        )
        self.step_sd = side_by_side(step_sd, structure.num_blocks)

    def sample(self) -> tuple[LinearDynamics, dict[str, Any]]:
        """The dynamics, and the emission's `moving_sd` if it has noise."""
        own, structure, names = self.total.dynamics, self.structure, self._names()
        factors = walking_variances(self.step_sd, self.total.setting.y, names)
        factors = factors.reshape(*factors.shape[:-1], structure.num_blocks, -1)
        places = [self.parts.index(x) if x in structure.noisy else 0 for x in structure.owners]
        by_state = factors[..., np.array(places)].reshape(*factors.shape[:-2], -1)
        is_diagonal = own.noise_name == "noise_var"
        noise = own.timed(own.noise_name) * (
            by_state if is_diagonal else outer(*[by_state**0.5] * 2)
        )
        variances = (noise if is_diagonal else diagonal(noise)).reshape(*factors.shape[:-1], -1)
        # A component is shown by the largest of its shocks.
        sds = [
            variances[..., np.equal(structure.owners, x)].max(-1) ** 0.5 for x in structure.noisy
        ]
        if self.noise_sd is not None:
            sds.append(self.noise_sd[..., None, :] * factors[..., -1] ** 0.5)
        show_volatility(jnp.stack(sds, -1).reshape(*factors.shape[:-2], -1), names)
        of_noise = {} if self.noise_sd is None else {"moving_sd": sds[-1]}
        return own.replace(**{own.noise_name: per_step(noise)}), of_noise

    def _names(self) -> list[str]:
        if (count := self.structure.num_blocks) == 1:
            return self.parts
        return [f"{x}: {part}" for x in channel_names(count) or range(count) for part in self.parts]


def channel_names(count: int) -> list[str] | None:
    """Those of the training data, if they are known and the model has just those channels."""
    names = data_labels().get("", {}).get("columns") or []
    return names if len(set(names)) == count else None
