"""The exact draw of the paths, as a block of NumPyro's `Gibbs` kernel."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array
from numpyro import handlers

from ssm_ppl.compat.numpyro import Kernel, is_one_chain, split_gibbs_sites
from ssm_ppl.handlers import ffbs, kalman
from ssm_ppl.handlers.conditionals import PathPosterior
from ssm_ppl.infer.kernel import ModelVersion, digest_of
from ssm_ppl.program.arguments import Arguments
from ssm_ppl.program.model_trace import Values, is_free


class FFBSState(NamedTuple):
    z: Values
    rng_key: Array
    version: ModelVersion | None = None


class FFBS(Kernel):
    """Draws each linear-Gaussian path given every other site.

    Compose it with a kernel for the rest: `Gibbs([(FFBS(model), ["z"]), (NUTS(model), None)])`.
    """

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

        state = start(rng_key) if is_one_chain(rng_key) else jax.vmap(start)(rng_key)
        if init_params and set(init_params) != set(state.z):
            raise ValueError(
                f"FFBS draws the paths {sorted(state.z)}, but its block lists "
                f"{sorted(init_params)}."
            )
        return state._replace(version=self._version(model_args, model_kwargs))

    def _version(self, model_args: tuple, model_kwargs: dict) -> ModelVersion:
        def draw(arguments: tuple[tuple, dict]) -> Values:
            return self.sample(FFBSState({}, jax.random.key(0)), *arguments).z

        given = Arguments.of(model_args, model_kwargs)
        try:
            digest = digest_of(lambda x: draw(given._replace(arrays=x).joined()), given.arrays)
        except Exception:  # the model has just run on this data, and cannot take it traced
            digest = digest_of(lambda _: draw(given.joined()), [])
        return ModelVersion(digest)

    def sample(self, state: FFBSState, model_args: tuple, model_kwargs: dict) -> FFBSState:
        if not is_one_chain(state.rng_key):
            return jax.vmap(lambda one: self.sample(one, model_args, model_kwargs))(state)
        key, draw_key = jax.random.split(state.rng_key)
        others, kwargs = split_gibbs_sites(model_kwargs)
        model = handlers.condition(self.model, others)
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
        return FFBSState({name: site["value"] for name, site in latent.items()}, key, state.version)

    def refresh(self, state: FFBSState, model_args: tuple, model_kwargs: dict) -> FFBSState:
        return state

    def wrap_model(self, wrapper: Callable) -> "FFBS":
        """`sample` conditions on the other blocks itself, within the handler of the path."""
        return self
