"""What every method hands back."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from ssm_ppl.analysis.draws import Draws
from ssm_ppl.infer.relevance import Relevance, collapsed_log_prior, expected_precisions
from ssm_ppl.infer.starts.checks import BadStart, explain_bad_start
from ssm_ppl.program.model_trace import Values
from ssm_ppl.program.program import Program
from ssm_ppl.solvers.diagnostics import SolverDiagnostics


class Correction(NamedTuple):
    """Importance weights that take draws of an approximation or of older data to the posterior."""

    log_weights: np.ndarray  # (chain, draw), Pareto-smoothed and normalised
    effective_size: float
    pareto_k: float
    applied: bool  # whether the fit's draws were resampled by them
    uncorrected: dict[str, np.ndarray]  # the draws that the weights belong to


class Proposal(NamedTuple):
    """How the uncorrected draws were sampled. Arrays are shaped (chain, draw)."""

    statistics: Values
    tilt: Any = 0.0  # what the sampler added to the model's log density
    log_density: Any = None  # with that tilt, on the data that it saw; kept once the data changes


class Findings(NamedTuple):
    """What an engine found at these draws in passing, by path. The results need not compile it."""

    draws: Draws
    state_variances: Values  # at each of the draws `for_shares`
    diagnostics: dict[str, SolverDiagnostics]  # at the last draw


@dataclass(frozen=True)
class Outcome:
    draws: Draws
    params: Values | None = None  # by default the mean of the draws
    objective: np.ndarray | None = None
    statistics: Values = field(default_factory=dict)  # each shaped (chain, draw)
    inclusion: Values = field(default_factory=dict)  # an optimiser's, by indicator site
    correction: Correction | None = None
    proposal: Proposal | None = None  # of a correction that was applied
    problems: tuple[str, ...] = ()  # the checks that the run failed
    thinning: int | None = None  # of a sampler
    num_divergences: int | None = None  # of the whole run, if the draws were since resampled
    starts: tuple[float, ...] = ()  # the ends of an optimiser's starts; -inf if one did not finish
    interrupted: bool = False
    findings: Findings | None = None

    @property
    def found(self) -> Findings:
        """None are left once the draws have been replaced."""
        if self.findings and self.findings.draws is self.draws:
            return self.findings
        return Findings(self.draws, {}, {})

    @classmethod
    def of_point(cls, values: Values, objective: list | np.ndarray, **rest: Any) -> "Outcome":
        values = {name: np.array(value) for name, value in values.items()}
        draws = Draws({name: value[None, None] for name, value in values.items()}, (1, 1))
        return cls(draws, values, np.asarray(objective, float), **rest)


def fixed_outcome(program: Program, key: Array, collapsed: tuple[Relevance, ...] = ()) -> Outcome:
    """For a model that leaves the method nothing to choose."""
    start = program.trace
    value = float(collapsed_log_prior(collapsed, start) + program.log_likelihood(start, key))
    if not np.isfinite(value):
        raise BadStart(explain_bad_start(program))
    unfitted = "Nothing was fitted: the model has only param sites, which a sampler does not move."
    problems = (unfitted,) if start.sites_of_type("param") else ()
    values = start.values() | expected_precisions(collapsed, start)
    return Outcome.of_point(values, [value], problems=problems)
