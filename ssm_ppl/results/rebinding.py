"""What a file or a pickle keeps of a fit's model, by which to bind it again and know it."""

from collections.abc import Callable, Mapping
from typing import Any

from ssm_ppl.analysis.draws import Draws
from ssm_ppl.analysis.labels import LabelledModel
from ssm_ppl.data.dataset import Data
from ssm_ppl.priors.constants import EDITION, static_constants
from ssm_ppl.results.signature import details, probe_states, signature


def describe_model(model: LabelledModel, draws: Draws) -> dict[str, Any]:
    """Raises if the model is no longer the one that was fitted."""
    model.program.structure.require_unchanged()
    states = probe_states(model, draws)
    return {
        "constants": model.program.constants,
        "signature": signature(model, draws.at(0)),
        "details": details(model, draws.at(0), states),
        "probe_states": states,
    }


def rebind(function: Callable, data: Data, draws: Draws, kept: Mapping[str, Any]) -> LabelledModel:
    """Raises if the sites are not those of the draws. `differing_site` checks the rest."""
    # A file that names no edition of the default priors was made with the first.
    constants = {EDITION: "1"} | kept["constants"]
    return LabelledModel.create(
        function, data, constants | static_constants(constants), draws.at(0)
    )
