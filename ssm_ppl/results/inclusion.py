"""Which weights a spike-and-slab prior keeps."""

import numpy as np
import xarray as xr

from ssm_ppl.results.record import Record
from ssm_ppl.results.views import basis_of


def inclusion_probabilities(record: Record) -> xr.Dataset:
    model = record.model
    uses = model.program.uses.items()
    owners = {name: use.user for name, found in uses for use in found if use.argument == "included"}
    if not owners:
        raise ValueError(
            "The model has no spike-and-slab prior. Use sparse=True, or ssm.priors.spike_and_slab."
        )
    basis_of(record)  # warns if the draws share none
    # EM and VBEM hold probabilities, and a sampler's indicators average to them.
    averages = {name: np.asarray(x)[None, None] for name, x in record.outcome.inclusion.items()}
    shares = record.in_basis(averages) or record.shown.values
    found = {owner: shares[name].mean((0, 1)) for name, owner in owners.items()}
    return model.dataset({name: (model.dims(name, x.shape), x) for name, x in found.items()})
