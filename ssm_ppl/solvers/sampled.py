"""A path that the engine samples. At one draw of the parameters it is known."""

import jax
import jax.numpy as jnp
from jax import Array

from ssm_ppl.solvers.averaging import given_states, mixture
from ssm_ppl.solvers.base import Given, Solver
from ssm_ppl.solvers.beliefs import Cloud, Summary
from ssm_ppl.solvers.diagnostics import Complaint, Diagnosis, SolverDiagnostics
from ssm_ppl.solvers.forecasting import Forecast, Outlook
from ssm_ppl.solvers.path import Path


class SampledPath(Solver):
    """Each of its beliefs is that value, which has seen all of the data."""

    name = "sampled"
    exact = serves_any_handler = True
    complaint = Complaint(
        "the states or the data's density are not finite at {where}",
        "Look for dynamics that explode, data that the path cannot give, or NaN in an argument.",
    )

    def __init__(self, path: Path, key: Array | None = None, **of_handler: object) -> None:
        super().__init__(path, jax.random.key(0) if key is None else key)

    @classmethod
    def objection(cls, path: Path) -> str | None:
        return None if path.is_sampled else "it is not sampled"

    @classmethod
    def treatment(cls, path: Path) -> str:
        return "sampled through its shocks"

    def _step_terms(self) -> Array:
        terms = (x.emission.step_log_prob(x.value) for x in self.path.observed if x.name)
        return sum(terms, start=jnp.zeros(self.path.value.shape[:-1]))

    def _leave_one_out(self) -> Array | None:
        """Given the path, the other steps say nothing more."""
        emissions = [site.emission for site in self.path.observed]
        is_by_step = all(x.has_data and not x.has_lags for x in emissions)
        return self._step_terms() if is_by_step else None

    def smoothed(self) -> Cloud:
        return Cloud.even(self.path.value[..., None, :])

    filtered = predicted = smoothed

    def lag_covs(self) -> Array:
        return self.smoothed().lag_covs()

    def sample(self, key: Array) -> Array:
        return self.path.value

    def predict(self, site: str, given: Given, cov: bool = False) -> Summary:
        return given_states(self.whole_path.emission(site), self.key, cov)

    def forecast(self, outlook: Outlook) -> tuple[Forecast, Diagnosis]:
        emission = outlook.future.emission(outlook.site)
        keys = jax.random.split(outlook.keys[1], outlook.num_futures)
        summary = mixture(lambda x: outlook.cut(given_states(emission, x)), keys, emission.wrap)
        futures = jax.lax.map(lambda key: outlook.cut(emission.sample(key)), keys)
        return Forecast(summary, futures), self.diagnose

    def failures(self) -> Array:
        return super().failures() | ~jnp.isfinite(self.path.value).all(-1)

    def diagnose(self, result: Array | None = None) -> SolverDiagnostics:
        return SolverDiagnostics(self.failures())

    @classmethod
    def forecasts_in_closed_form(cls, path: Path) -> bool:
        return False

    @classmethod
    def working_memory(cls, path: Path) -> int:
        return 0

    @classmethod
    def most_draws(cls, path: Path, given: Given = "smoothed") -> float:
        return float("inf")
