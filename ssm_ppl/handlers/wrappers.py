"""The public handlers."""

from collections.abc import Callable
from dataclasses import fields
from typing import Any

import jax

from ssm_ppl.filtering.nonlinear.rules import RULES
from ssm_ppl.handlers.marginalize import Marginalized
from ssm_ppl.solvers.choice import SolverChoice, automatic
from ssm_ppl.validation import require_choice, require_count


def under_solver(model: Callable, name: str, key: Any = None, **options: Any) -> Marginalized:
    return Marginalized(model, SolverChoice(name, options), name, key)


def kalman(model: Callable, *, parallel: bool = False) -> Callable:
    """Integrate every linear-Gaussian path out of the model, exactly.

    The path leaves the trace, with any deterministic site and any part of the return value that
    depends on it. Each emission stays an observed site. Any other use of the path raises.

    `parallel` runs the filter as an associative scan over time, which is meant for accelerators.

    Example:
        >>> marginal = ssm.handlers.kalman(model)
        >>> mcmc = MCMC(NUTS(marginal), num_warmup=200, num_samples=200)
        >>> mcmc.run(jax.random.key(0), y)
    """
    return under_solver(model, "kalman", **({"parallel": True} if parallel else {}))


def laplace(model: Callable) -> Callable:
    """Integrate out paths by Laplace's approximation, under any dynamics.

    It takes emissions, and any observed site or factor whose terms each read a few neighbouring
    steps. Paths that share such a site are integrated out together.

    The gradient is that of the approximation, exactly. Where the search for the most probable path
    fails, the log density is NaN, which samplers reject; outside compiled code it also warns.

    Example:
        >>> kernel = NUTS(ssm.handlers.laplace(ssm.zoo.poisson_lds(2)))
    """
    return under_solver(model, "laplace")


def switching(model: Callable) -> Callable:
    """Integrate out the regimes, and any path that follows them.

    With no path that is exact. With one it is Kim's filter, which merges the histories that end in
    the same regime; `infer={"memory": n}` on the regimes' site keeps the last n regimes apart.

    Example:
        >>> kernel = NUTS(ssm.handlers.switching(ssm.zoo.markov_switching(2)))
    """
    return Marginalized(model, automatic, "switching")


def gaussian_filter(
    model: Callable, rule: str = "extended", *, iterated: bool = False, **settings: float
) -> Callable:
    """Integrate out nonlinear paths with a Gaussian filter. The result is differentiable.

    Args:
        model: The model function.
        rule: "extended", "unscented", "cubature" or "gauss_hermite".
        iterated: Relinearise the smoother until it stands still. The likelihood is the filter's.
        **settings: `alpha` (1), `beta` (2) and `kappa` (1) for "unscented"; `order` (5) for
            "gauss_hermite".

    Example:
        >>> unscented = functools.partial(ssm.handlers.gaussian_filter, rule="unscented")
        >>> mode = ssm.fit(model, y, method="map", handler=unscented)
    """
    require_choice("rule", rule, RULES)
    known = [field.name for field in fields(RULES[rule])]
    if unknown := sorted(set(settings) - set(known)):
        raise ValueError(
            f'The rule "{rule}" has no setting {unknown[0]}. It takes: {known or "none"}.'
        )
    return under_solver(model, "gaussian_filter", rule=RULES[rule](**settings), iterated=iterated)


def ensemble_kalman(
    model: Callable,
    num_members: int = 100,
    *,
    inflation: float = 1.0,
    localization: Any = None,
    lag: int | None = None,
    seed: int = 0,
) -> Callable:
    """Integrate out large paths with an ensemble Kalman filter.

    Args:
        model: The model function.
        num_members: The size of the ensemble.
        inflation: A factor of at least one on the members' spread before each update.
        localization: Weights in [0, 1] on each channel's gain: a (state, channel) array, or a
            function from a channel's index to its column.
        lag: How many later steps of data smooth each state; by default a quarter of `num_members`.
        seed: Fixes the random numbers, so that the likelihood is smooth and can be optimised.

    Example:
        >>> marginal = ssm.handlers.ensemble_kalman(model, num_members=40, inflation=1.02)
    """
    require_count("num_members", num_members, least=2)
    if not inflation >= 1:
        raise ValueError(f"inflation must be at least 1, but is {inflation!r}.")
    lag = num_members // 4 if lag is None else lag
    require_count("lag", lag, least=0)
    options: dict[str, Any] = {
        "inflation": inflation,
        "localization": localization,
        "lag": lag,
        "seed": seed,
    }
    return under_solver(model, "ensemble_kalman", num_members=num_members, **options)


def particle_filter(
    model: Callable, num_particles: int = 200, *, proposal: str | None = None, seed: Any = None
) -> Callable:
    """Replace each path by an unbiased particle estimate of its likelihood, for `ParticleMCMC`.

    Args:
        model: The model function.
        num_particles: The number of particles.
        proposal: "bootstrap" or "laplace". By default Laplace, for linear dynamics with counts.
        seed: An integer or a key. By default the random numbers come from NumPyro's `seed` handler,
            and are fixed where there is none.

    Example:
        >>> kernel = ssm.infer.ParticleMCMC(ssm.handlers.particle_filter(model, 500))
    """
    require_count("num_particles", num_particles)
    require_choice("proposal", proposal, (None, "bootstrap", "laplace"))
    key = seed if seed is None or _is_key(seed) else jax.random.key(seed)
    return under_solver(
        model, "particle_filter", key, num_particles=num_particles, proposal=proposal
    )


def ffbs(model: Callable) -> Callable:
    """Draw each path given its data, and fill in the deterministic sites that depend on it.

    Draws are exact for linear-Gaussian models. For counts they come from the Laplace posterior, and
    for nonlinear models from the extended smoother: both are approximate. To choose the method,
    pass a handled model, such as `ffbs(particle_filter(model))`. Regimes are drawn too: exactly if
    they have no path, and otherwise from Kim's posterior, followed by exact Gibbs sweeps.

    Example:
        >>> draws = {name: np.full((20, 1), 5e3) for name in ("state_noise_var", "obs_noise_var")}
        >>> Predictive(ssm.handlers.ffbs(model), draws)(jax.random.key(0), y)["z"].shape
        (20, 100, 1)
    """
    if isinstance(model, Marginalized):
        return Marginalized(model.model, model.solver, "ffbs", model.key, draws_paths=True)
    return Marginalized(model, automatic, "ffbs", draws_paths=True)


def _is_key(seed: Any) -> bool:
    return isinstance(seed, jax.Array) and (
        seed.ndim == 1 or jax.dtypes.issubdtype(seed.dtype, jax.dtypes.prng_key)
    )
