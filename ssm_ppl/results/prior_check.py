"""Draws from a model's priors, before it is fitted."""

from collections.abc import Callable, Mapping
from typing import Any

import jax

from ssm_ppl.analysis.draws import Draws
from ssm_ppl.analysis.labels import LabelledModel
from ssm_ppl.analysis.predictive import prior_groups
from ssm_ppl.analysis.resources import in_float64
from ssm_ppl.compat import arviz
from ssm_ppl.results.export import data_groups
from ssm_ppl.results.pipeline import make_request
from ssm_ppl.validation import require_count


@in_float64
def sample_prior_predictive(
    model: Callable,
    y: Any,
    *,
    covariates: Mapping[str, Any] | None = None,
    num_draws: int = 500,
    seed: int = 0,
) -> Any:
    """ArviZ's container, with the groups `prior`, `prior_predictive` and `observed_data`.

    `y` and `covariates` are as for `fit`. The data gives the draws their shape and labels, and the
    zoo's default priors their scales. `param` sites keep the values that the model declares.

    Example:
        >>> prior = ssm.sample_prior_predictive(ssm.zoo.local_level(), ssm.datasets.nile())
        >>> axes = ssm.plots.predictive(prior)
    """
    require_count("num_draws", num_draws)
    request = make_request(model, seed=seed)
    data = request.read(y, covariates)
    bound = LabelledModel(model, data, request.bind(data))
    point = {name: x[None, None] for name, x in jax.device_get(bound.trace.values()).items()}
    groups = prior_groups(bound, Draws(point, (1, 1)), num_draws, seed) | data_groups(bound)
    return arviz.container({name: group for name, group in groups.items() if group.data_vars})
