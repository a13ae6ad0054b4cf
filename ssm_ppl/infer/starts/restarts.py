"""Further starting values, for the search for a higher mode than the first start leads to."""

from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints
from numpyro.distributions.transforms import biject_to

from ssm_ppl.infer.relevance import find_relevances
from ssm_ppl.infer.starts.first import at_start
from ssm_ppl.infer.starts.hidden_markov import DividedFits
from ssm_ppl.program.companion import matrix_sites
from ssm_ppl.program.model_trace import Values, entry_support, fixed_zeros, has_prior, support_of
from ssm_ppl.program.program import Program

# Modes often differ in what they take for noise. These scale the states' and the data's, in turn.
Factors = tuple[float, ...]
NOISE_FACTORS = {1: (0.01, 1.0), 2: (1.0, 0.1), 3: (0.01, 0.01)}
# Where there are divisions of the data to fit, one start in so many is still made blindly.
BLIND_EVERY = 4


class Restarts:
    """The starts of one search. The program's own values are start 0."""

    def __init__(self, program: Program, seed: int, divided: DividedFits | None = None) -> None:
        self._program, self._rng, self._divided = program, np.random.default_rng(seed), divided

    def noise_factors(self, index: int) -> Factors:
        return NOISE_FACTORS.get(index) or tuple(10 ** self._rng.uniform(-3, 1, 2))

    def values(self, index: int, factors: Factors) -> Values:
        program, rng = self._program, self._rng
        if self._divided and index % BLIND_EVERY:
            return self._divided.next_values(rng)
        values = _perturbed(program, factors, rng)
        if any(x.regimes and x.has_states for x in program.trace.paths.values()):
            return _other_division(program, values, int(rng.integers(1, 2**31)))
        return values


def _perturbed(program: Program, factors: Factors, rng: np.random.Generator) -> Values:
    """Each site moves in proportion to its own size, so that no unit or origin matters."""
    trace = program.trace
    values, roles = jax.device_get(trace.values()), dict[str, tuple[str, bool]]()
    for path in trace.paths:
        for user, sites in matrix_sites(program, path).items():
            roles |= {name: (argument, user == path) for argument, name in sites.items()}
    precisions = {x.site for x in find_relevances(trace, program.uses)}
    for name, site in trace.free_sites().items():
        (argument, is_latent), value = roles.get(name, ("", False)), values[name]
        is_plain, zeros = _is_unbounded(site), fixed_zeros(site)
        if argument.startswith("noise") and is_plain:
            values[name] = value * factors[0 if is_latent else 1]
        elif argument in ("loadings", "transition") and (is_plain or zeros):
            sizes = np.sqrt((value**2).mean(-1, keepdims=True)) * (zeros.allowed if zeros else 1)
            values[name] = value + sizes * rng.normal(size=value.shape) / (2 + 2 * is_latent)
        elif not (argument or name in precisions or support_of(site).is_discrete):
            values[name] = _scattered(program, name, value, rng)
    return values


def _other_division(program: Program, scattered: Values, seed: int) -> Values:
    """The modes of a switching model differ in which steps go together, not in their noise."""
    roles = (x for path in program.trace.paths for x in matrix_sites(program, path).values())
    guessed = {name for sites in roles for name in sites.values()}
    guessed |= {k for k, uses in program.uses.items() if any("_probs" in x.argument for x in uses)}
    return at_start(
        program, {k: x for k, x in scattered.items() if k not in guessed}, seed
    ).trace.values()


def _is_unbounded(site: dict[str, Any]) -> bool:
    plain = constraints.real, constraints.positive, constraints.positive_definite
    return any(entry_support(site) is x for x in plain)


def _scattered(program: Program, name: str, value: np.ndarray, rng: np.random.Generator) -> Any:
    site = program.trace.free_sites()[name]
    transform = biject_to(support_of(site))
    free, spread = np.asarray(transform.inv(value)), 1.5
    if has_prior(program.trace, name, dist.Normal, dist.LogNormal):
        spread = np.minimum(program.trace.prior(name).scale, np.abs(free) + 3)
    elif entry_support(site) is constraints.real:
        spread = np.sqrt(np.mean(free**2)) / 2
    return np.asarray(transform(free + spread * rng.normal(size=free.shape)))
