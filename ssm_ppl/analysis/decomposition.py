"""What each component adds to the predictor of a structural model."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr
from jax import Array

from ssm_ppl.analysis.checked_draws import draws_by_step
from ssm_ppl.analysis.draws import Draws, mix, over_draws
from ssm_ppl.analysis.estimates import check_request, to_dataset
from ssm_ppl.analysis.future import extend
from ssm_ppl.analysis.labels import LabelledModel
from ssm_ppl.analysis.sampled import with_fresh_shocks
from ssm_ppl.program.model_trace import Values
from ssm_ppl.program.program import Program
from ssm_ppl.solvers.beliefs import Summary

# The part that an emission adds by offsets which belong to no component.
OFFSETS = "offsets"


def _names(model: LabelledModel, site: str | None) -> tuple[str, ...]:
    path, observed = model.emission(site)
    structure, emission = path.dynamics.structure, observed.emission.inner
    if structure and emission.reads_paths:
        raise ValueError(
            f'"{observed.name}" is a plain likelihood, in which the components need not add up. '
            "Look at states(), which bear their names, or give the data an ssm.GLMEmission."
        )
    if structure is None or not emission.is_linear:
        raise ValueError(
            f'"{observed.name}" is no sum of components. Build the model with ssm.zoo.structural '
            "or ssm.components.combine, or look at states()."
        )
    given = emission.given()
    if path.dynamics.event_effects and "bias" not in given:
        raise ValueError(
            f'"{observed.name}" leaves {list(path.dynamics.event_effects)} out. Give its emission '
            "the **offsets of the combination."
        )
    has_own_bias = "bias" in given and emission.bias is not path.dynamics.event_bias
    has_others = has_own_bias or ("inputs" in given and structure.regression is None)
    return structure.components + (OFFSETS,) * has_others


def _parts(
    program: Program, values: Values, key: Array, _: None, path: str, site: str, names: tuple
) -> Any:
    trace = program.run(with_fresh_shocks(program, values, key))
    solver = program.solvers(trace, key)[path]
    structure = solver.path.dynamics.structure
    emission = solver.path.emission(site)
    belief = solver.smoothed()
    owners, loadings = np.tile(structure.owners, structure.num_blocks), emission.timed("loadings")
    rest = emission.offsets() if structure.regression is None else emission.timed("bias")
    offsets = {name: x.total for name, x in trace.paths[path].dynamics.event_effects.items()}
    offsets |= {OFFSETS: rest - sum(offsets.values())}
    if structure.regression:
        offsets[structure.regression] = emission.offsets() - rest
    means, variances = [], []
    for name in names:
        mean, variance = belief.signal(loadings * (owners == name))
        means.append(mean + offsets.get(name, 0))
        variances.append(variance)
    summary = Summary(jnp.stack(means, -1), jnp.stack(variances, -1), None)
    return summary, lambda: solver.diagnose(belief.states().mean)


def _summary(model: LabelledModel, draws: Draws, site: str | None, indices: Any) -> Summary:
    path, observed = model.emission(site)
    options = path.name, observed.name, _names(model, site)
    return mix(draws_by_step(_parts, options, model, path, draws, indices))


def _dataset(model: LabelledModel, summary: Summary, site: str | None, **coords: Any) -> xr.Dataset:
    dims = *model.dims(model.emission(site)[1].name, ()), "component"
    return to_dataset(model, summary, dims, component=pd.Index(_names(model, site)), **coords)


def components(model: LabelledModel, draws: Draws, site: str | None) -> xr.Dataset:
    path = model.emission(site)[0]
    check_request(model, path, path.dynamics.event_shape[1], False)
    return _dataset(model, _summary(model, draws, site, draws.for_moments(model, path)), site)


def future_components(
    past: LabelledModel,
    draws: Draws,
    num_steps: int,
    covariates: Mapping[str, Any] | None,
    site: str | None,
) -> xr.Dataset:
    path, observed = past.emission(site)
    _names(past, site)  # a model with no components is refused before its future is made
    check_request(past, path, path.dynamics.event_shape[1], False)
    future, lengths, labels = extend(past, draws, num_steps, covariates, site)
    whole = _summary(future, draws, site, draws.for_moments(past, path))
    window = (lengths[..., None] + np.arange(num_steps))[..., None, None]
    mean, variance = (np.take_along_axis(x, window, -3) for x in whole[:2])
    time = past.dims(observed.name, ())[-2]
    return _dataset(past, Summary(mean, variance, None), site, **{time: labels})


def _last_state(program: Program, values: Values, key: Array, _: None, path: str) -> Array:
    return (
        program.solvers(program.run(values), key)[path].rough_marginals().states().mean[..., -1, :]
    )


def integrated_weights(model: LabelledModel, draws: Draws) -> Values:
    """At the first draw, the mean of each regression's weights that are constant states."""
    found = {}
    for name, path in model.trace.paths.items():
        if (
            (structure := path.dynamics.structure)
            and structure.weights_are_states
            and model.emissions
        ):
            (state,) = over_draws(_last_state, (name,), model.padded or model.program, draws, [0])
            blocks = state.reshape(*path.batch_shape, structure.num_blocks, -1)
            weights = blocks[..., np.array(structure.owners) == structure.regression]
            scope = name[: name.rfind("/") + 1]
            found[f"{scope}{structure.regression}_weights"] = (
                weights if structure.num_blocks > 1 else weights[..., 0, :]
            )
    return found
