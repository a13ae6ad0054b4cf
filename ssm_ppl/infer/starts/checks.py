"""Checks on a model at its starting values, before a method runs."""

from dataclasses import replace

import jax
import numpy as np

from ssm_ppl.distributions import GaussianEmission
from ssm_ppl.infer.flat_density import FlatDensity, ValueAndGradient
from ssm_ppl.program.model_trace import ModelTrace, require_continuous
from ssm_ppl.program.program import Program
from ssm_ppl.solvers.choice import automatic
from ssm_ppl.solvers.diagnostics import SolverDiagnostics
from ssm_ppl.solvers.path import Observed, Path
from ssm_ppl.validation import warn

# The likelihood loses about this many times the rounding of a float.
VAGUEST_START = 1e12


class BadStart(ValueError):
    """The density or its gradient is not finite at the starting values."""


def warn_of_hazards(start: ModelTrace) -> None:
    for name, site in start.sites.items():
        if site.get("subsampled"):
            warn(
                f'fit uses all of the plate "{name}", not a subsample. To subsample, run '
                "NumPyro's SVI on the handled model."
            )
    for name, path in start.paths.items():
        path.check_diffuse(spare=bool(start.values()))
        own = path.dynamics
        if own.is_linear and "initial_cov" in own.given() and own.event_shape[1] > 1:
            noise = np.nanmax(np.asarray(own.raw(own.noise_name)))
            if 0 < VAGUEST_START * noise < np.max(np.asarray(own.raw("initial_cov"))):
                warn(
                    f'The initial variance of "{name}" is over {VAGUEST_START:g} times its state '
                    "noise, so the likelihood may lose its digits. Lower it, or set diffuse=True."
                )


def require_no_sampled_path(program: Program, engine: str) -> None:
    """Such a path's joint mode has no noise at all, and so says nothing of the variances."""
    for name in program.trace.sampled_paths():
        reason = program.treatment.sampled.get(name, 'its site has infer={"marginalize": False}')
        raise ValueError(
            f'{engine} needs every path integrated out, but "{name}" is sampled, because {reason}. '
            'Use method="nuts" or "svi".'
        )


def require_gradients(program: Program, method: str) -> None:
    require_continuous(program.trace, f'method="{method}"')
    if objection := program.gradient_objection():
        raise ValueError(objection)


def checked_density(program: Program, flat: FlatDensity) -> ValueAndGradient:
    evaluate = flat.compile(program)
    value, gradient = evaluate(flat.start)
    if not (np.isfinite(value) and np.isfinite(gradient).all()):
        raise BadStart(explain_bad_start(program))
    return evaluate


def explain_bad_start(program: Program) -> str:
    start = program.trace
    for name, solver in program.solvers(start, jax.random.key(0)).items():
        solver.path.dynamics.is_proper()
        if (
            solver.path.dynamics.diffuse
            and solver.path.is_linear
            and not _is_determined(solver.path)
        ):
            return (
                f'The data does not determine the diffuse states of "{name}". Look for two '
                "components that can take the same shape, such as a level and an integrated ARIMA "
                "or seasons that share a frequency; for an input that is constant or repeats "
                "another, or that lies far from zero and needs centring; or for a season that is "
                "never observed. Drop one, or give a proper start, which the zoo does unless "
                "maximum_likelihood is set."
            )
        if message := solver.describe(name, SolverDiagnostics(solver.failures())):
            return f"At the starting values, {message} Other starting values go in init=."
    for name in start.sites:
        if not np.isfinite(start.log_prior(skip=start.sites.keys() - {name})):
            return f'The site "{name}" has no finite density at the start. Change that with init=.'
    return "The log density or its gradient is not finite at the start. Change that with init=."


def _is_determined(path: Path) -> bool:
    """That depends only on the matrices and the gaps, so plain Gaussian noise can tell."""
    sites = []
    for name, emission, value in path.observed:
        own = emission.inner
        plain = GaussianEmission(own.states, own.loadings, noise_var=1.0)
        sites.append(Observed(name, plain, 0 * np.asarray(value)))
    return bool(np.isfinite(automatic(replace(path, observed=tuple(sites))).log_likelihood()).all())
