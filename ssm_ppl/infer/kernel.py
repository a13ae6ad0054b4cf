"""What this library's MCMC kernels share."""

import warnings
from collections.abc import Callable
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.infer.mcmc import MCMCKernel
from numpyro.util import is_prng_key

from ssm_ppl.handlers.marginalize import Marginalized
from ssm_ppl.infer.start import Setup, set_up
from ssm_ppl.program.binding import known_numbers
from ssm_ppl.program.program import Program
from ssm_ppl.program.reading import Values
from ssm_ppl.solvers.choice import automatic
from ssm_ppl.validation import FitWarning


def fixed_params_message(names: list[str]) -> str:
    return (
        f"The param sites {names} stay at their starting values: a sampler does not move them. "
        'Give them priors with numpyro.sample, or use method="map", "em" or "svi".'
    )


class MarkovChain(Protocol):
    """The pure functions of one Markov chain. Being hashable, it can key compiled code."""

    def start(self, program: Program, values: Any, key: Array) -> Any: ...

    def step(self, program: Program, state: Any) -> Any: ...

    def values(self, program: Program, state: Any) -> Values:
        """The value of every free site."""

    def statistics(self, state: Any) -> Values:
        """Diagnostics of the last step, by their names in ArviZ."""


class ProgramKernel(MCMCKernel):
    """A kernel written for one chain, which this class runs under every chain method."""

    sample_field = "z"

    def __init__(self, model: Callable) -> None:
        self._model = model
        self._sample_fn: Any = None  # NumPyro's sign that `init` has run

    @property
    def model(self) -> Callable:
        """The model with its paths integrated out, like the draws. ArviZ reads this."""
        is_handled = isinstance(self._model, Marginalized)
        return (
            self._model if is_handled else Marginalized(self._model, automatic, type(self).__name__)
        )

    def build(self, setup: Setup, num_warmup: int) -> MarkovChain:
        raise NotImplementedError

    def init(
        self,
        rng_key: Array,
        num_warmup: int,
        init_params: Any,
        model_args: tuple,
        model_kwargs: dict,
    ) -> Any:
        """`init_params` holds values of sites as the model sees them, not unconstrained."""
        setup = set_up(self._model, model_args, model_kwargs or {}, type(self).__name__)
        with known_numbers():
            chain = self.build(setup, num_warmup)
        self._sample_fn = chain.step
        self._program, values = setup.program, setup.start.values()
        if unknown := set(init_params or {}) - set(values):
            raise ValueError(
                f"init_params holds {sorted(unknown)}, but the free sites are {list(values)}."
            )
        self._fixed = {name: values[name] for name in setup.sites_of_type("param")}
        if self._fixed:
            warnings.warn(fixed_params_message(list(self._fixed)), FitWarning, stacklevel=2)

        def one(key: Array, given: Values) -> Any:
            given = {name: jnp.asarray(value, values[name].dtype) for name, value in given.items()}
            return chain.start(self._program, values | given, key)

        return (one if is_prng_key(rng_key) else jax.vmap(one))(rng_key, init_params or {})

    def sample(self, state: Any, model_args: tuple, model_kwargs: dict) -> Any:
        program = self._program.with_arguments(model_args, model_kwargs or {})
        step = lambda state: self._sample_fn(program, state)  # noqa: E731
        return (step if is_prng_key(state.rng_key) else jax.vmap(step))(state)

    def postprocess_fn(self, model_args: tuple, model_kwargs: dict) -> Callable[[Values], Values]:
        program = self._program.with_arguments(model_args, model_kwargs or {})
        return lambda values: values | program.deterministic(self._fixed | values)
