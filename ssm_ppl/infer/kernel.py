"""What this library's MCMC kernels share."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from ssm_ppl.compat.jax import identify, is_float32, known_numbers
from ssm_ppl.compat.numpyro import Kernel, is_one_chain
from ssm_ppl.handlers.dependence import shape_of
from ssm_ppl.handlers.marginalize import Marginalized
from ssm_ppl.infer.starts.first import at_start
from ssm_ppl.program.binding import bind
from ssm_ppl.program.model_trace import Values
from ssm_ppl.program.program import Program
from ssm_ppl.solvers.choice import automatic
from ssm_ppl.solvers.rounding import warn_of_rounding
from ssm_ppl.validation import warn


@jax.tree_util.register_static
@dataclass(frozen=True)
class ModelVersion:
    """Part of a kernel's state. An `MCMC` keeps its compiled loop while a state's type stands."""

    fingerprint: Any


def digest_of(function: Callable[[list], Any], arrays: list) -> bytes:
    return identify(jax.make_jaxpr(function)(list(map(shape_of, arrays)))).digest


def warn_of_fixed_params(program: Program) -> None:
    if names := list(program.trace.sites_of_type("param")):
        warn(
            f"The param sites {names} stay at their starting values: a sampler does not move them. "
            'Give them priors with numpyro.sample, or use method="map", "em" or "svi".'
        )


class MarkovChain(Protocol):
    """The pure functions of one Markov chain."""

    def start(self, program: Program, values: Any, key: Array) -> Any: ...

    def step(self, program: Program, state: Any) -> Any: ...

    def values(self, program: Program, state: Any) -> Values:
        """The value of every free site."""

    def statistics(self, state: Any) -> Values:
        """Diagnostics of the last step, by their names in ArviZ."""


class ProgramKernel(Kernel):
    """A kernel written for one chain, which this class runs under every chain method."""

    def __init__(self, model: Callable) -> None:
        self._model = model

    @property
    def model(self) -> Callable:
        """The model with its paths integrated out, like the draws. ArviZ reads this."""
        is_handled = isinstance(self._model, Marginalized)
        return (
            self._model if is_handled else Marginalized(self._model, automatic, type(self).__name__)
        )

    def build(self, program: Program, num_warmup: int) -> MarkovChain:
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
        program = at_start(bind(self._model, model_args, model_kwargs, type(self).__name__))
        with known_numbers():
            self._chain = self.build(program, num_warmup)
        self._program, values = program, program.trace.values()
        self.mark_initialized()
        if unknown := set(init_params or {}) - set(values):
            raise ValueError(
                f"init_params holds {sorted(unknown)}, but the free sites are {list(values)}."
            )
        warn_of_fixed_params(program)
        self._fixed = {name: values[name] for name in program.trace.sites_of_type("param")}

        def one(key: Array, given: Values) -> Any:
            given = {name: jnp.asarray(value, values[name].dtype) for name, value in given.items()}
            return self._chain.start(program, values | given, key)

        state = (one if is_one_chain(rng_key) else jax.vmap(one))(rng_key, init_params or {})
        return state._replace(version=self._version())

    def _version(self) -> ModelVersion:
        """Everything that `sample` and `postprocess_fn` take from this object, but the data."""
        program = self._program

        def beyond_structure(arrays: list) -> Any:
            if not arrays:
                return self._fixed
            arguments = program.arguments._replace(arrays=arrays).joined()
            return self._fixed, program.with_arguments(*arguments).constants

        rest = digest_of(beyond_structure, program.arguments.arrays if program.traces_data else [])
        return ModelVersion((self._chain, program.structure.fingerprint, rest))

    def sample(self, state: Any, model_args: tuple, model_kwargs: dict) -> Any:
        self._program.structure.require_unchanged()
        program = self._program.with_arguments(model_args, model_kwargs)

        def step(state: Any) -> Any:
            if is_float32():
                warn_of_rounding(program.run(self._fixed | state.z).paths.values())
            return self._chain.step(program, state)

        return (step if is_one_chain(state.rng_key) else jax.vmap(step))(state)

    def postprocess_fn(self, model_args: tuple, model_kwargs: dict) -> Callable[[Values], Values]:
        if not self._program.structure.deterministic:
            return lambda values: values
        program = self._program.with_arguments(model_args, model_kwargs)
        return lambda values: values | program.deterministic(self._fixed | values)
