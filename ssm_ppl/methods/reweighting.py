"""Importance weights that take a sampler's draws to the posterior of other data."""

from dataclasses import replace

import numpy as np

from ssm_ppl.analysis.comparison import log_densities
from ssm_ppl.analysis.draws import Draws
from ssm_ppl.analysis.labels import LabelledModel
from ssm_ppl.methods.correction import Corrector, SampleInstead, correctable_paths
from ssm_ppl.methods.importance import judged, resampled
from ssm_ppl.methods.outcome import Outcome, Proposal


def reweighted(
    old: LabelledModel, new: LabelledModel, outcome: Outcome, num_particles: int | None, seed: int
) -> Outcome | None:
    """None if the weights cannot serve.

    They are always those of the draws as they were sampled. Weights of resampled draws would look
    sound at each of many small updates, while ever fewer distinct draws were left.
    """
    correction = outcome.correction
    if any(x.monte_carlo for x in new.program.solver_classes().values()):
        return None
    if correction and not correction.applied:
        return None
    draws = Draws(correction.uncorrected, outcome.draws.shape) if correction else outcome.draws
    proposal = outcome.proposal or Proposal({} if correction else outcome.statistics)
    if proposal.log_density is None:
        proposal = proposal._replace(log_density=np.add(*log_densities(old, draws)) + proposal.tilt)
    log_density = np.add(*log_densities(new, draws))
    log_weights = (log_density - proposal.log_density).ravel()
    if new.program.solver.corrects and correctable_paths(new.program):
        corrector = Corrector(new.padded or new.program, (), num_particles, seed)
        try:
            if corrector.prepare(draws.at(0), len(draws)):
                return None
        except SampleInstead:
            return None
        log_weights = log_weights + corrector.log_weights(draws)
    if not (np.isfinite(log_weights).all() and (found := judged(log_weights, draws)).applied):
        return None
    statistics = {k: x for k, x in proposal.statistics.items() if k != "energy"}
    sampled = replace(outcome, draws=draws, statistics=statistics | {"lp": log_density})
    return replace(resampled(sampled, found, seed), proposal=proposal)
