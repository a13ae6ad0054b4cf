"""The exact draw of the paths, as a block of NumPyro's `Gibbs` kernel."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array
from numpyro import handlers
from numpyro.infer.gibbs import GIBBS_SITES_KWARG
from numpyro.infer.mcmc import MCMCKernel
from numpyro.util import is_prng_key

from ssm_ppl.handlers import ffbs, kalman
from ssm_ppl.handlers.conditionals import PathPosterior
from ssm_ppl.program.reading import Values, is_free


class FFBSState(NamedTuple):
    z: Values
    rng_key: Array


class FFBS(MCMCKernel):
    """Draws each linear-Gaussian path given every other site.

    Compose it with a kernel for the rest: `Gibbs([(FFBS(model), ["z"]), (NUTS(model), None)])`.
    """

    sample_field = "z"

    def __init__(self, model: Callable) -> None:
        self.model = model

    def init(
        self,
        rng_key: Array,
        num_warmup: int,
        init_params: Any,
        model_args: tuple,
        model_kwargs: dict,
    ) -> FFBSState:
        def start(key: Array) -> FFBSState:
            return self.sample(FFBSState({}, key), model_args, model_kwargs)

        state = start(rng_key) if is_prng_key(rng_key) else jax.vmap(start)(rng_key)
        if init_params and set(init_params) != set(state.z):
            raise ValueError(
                f"FFBS draws the paths {sorted(state.z)}, but its block lists "
                f"{sorted(init_params)}."
            )
        return state

    def sample(self, state: FFBSState, model_args: tuple, model_kwargs: dict) -> FFBSState:
        if not is_prng_key(state.rng_key):
            return jax.vmap(lambda one: self.sample(one, model_args, model_kwargs))(state)
        key, draw_key = jax.random.split(state.rng_key)
        kwargs = dict(model_kwargs or {})
        model = handlers.condition(self.model, kwargs.pop(GIBBS_SITES_KWARG, {}))
        model = handlers.substitute(model, model.data)
        trace = handlers.trace(handlers.seed(ffbs(kalman(model)), draw_key)).get_trace(
            *model_args, **kwargs
        )
        latent = {
            name: site for name, site in trace.items() if site["type"] == "sample" and is_free(site)
        }
        for name, site in latent.items():
            if not isinstance(site["fn"], PathPosterior):
                raise ValueError(
                    f'FFBS draws only paths, and nothing gives the site "{name}" a value. '
                    "Use it as a block of numpyro.infer.Gibbs, or use ssm.infer.BlockedGibbs."
                )
        return FFBSState({name: site["value"] for name, site in latent.items()}, key)

    def refresh(self, state: FFBSState, model_args: tuple, model_kwargs: dict) -> FFBSState:
        return state

    def wrap_model(self, wrapper: Callable) -> "FFBS":
        """`sample` conditions on the other blocks itself, within the handler of the path."""
        return self
