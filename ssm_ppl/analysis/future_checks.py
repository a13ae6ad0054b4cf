"""Whether a site has a future: not if its arguments are made from the data."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from numpyro.distributions import Distribution

from ssm_ppl.analysis.labels import LabelledModel
from ssm_ppl.analysis.same_past import FROZEN
from ssm_ppl.distributions.arguments import PerStep
from ssm_ppl.distributions.families import bare
from ssm_ppl.program.arguments import Arguments
from ssm_ppl.program.model_trace import Values

# Data that no model would take for the same.
FILLINGS = (1e3, -1e3)


def require_no_future_data(future: LabelledModel, site: str, values: Values, rows: Any) -> None:
    """The site's arguments must be the same, whatever the data holds in the marked rows."""
    trace = future.trace
    values = values | {name: trace.hidden[name]["value"] for name in trace.paths}
    own = _arguments(future.program.sites_at(values)[site]["fn"])
    for number in FILLINGS:
        observed = {
            name: x._replace(values=np.where(rows[..., None], number, x.values))
            for name, x in future.data.observed.items()
        }
        arguments = Arguments.of(*replace(future.data, observed=observed).arguments)
        others = own
        with suppress(ValueError):  # the model may refuse such data
            others = _arguments(
                replace(future.program, arguments=arguments).sites_at(values)[site]["fn"]
            )
        for name in (k for k, x in own.items() if not np.array_equal(x, others[k], equal_nan=True)):
            raise ValueError(
                f'The argument {name} of the site "{site}" is made from the data, and so has no '
                "future. Make it a covariate, as with a multinomial's total. Lagged data serves "
                f"only as far ahead as its lag. {FROZEN}"
            )


def _arguments(distribution: Distribution) -> dict[str, np.ndarray]:
    """Those that its draws depend on."""
    found: dict[str, np.ndarray] = {}
    for name, own in vars(bare(distribution)[0]).items():
        own = own.values if isinstance(own, PerStep) else own
        if isinstance(own, Distribution):
            found |= _arguments(own)
        elif hasattr(own, "dtype") and not name.endswith("censored"):
            found[name] = np.asarray(own, float)
    return found
