"""One chain of NumPyro's NUTS, on a model whose paths are integrated out."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ssm_ppl.compat.numpyro import nuts
from ssm_ppl.infer.flat_density import FlatDensity, Frame
from ssm_ppl.program.model_trace import Values
from ssm_ppl.program.program import Program


class NUTSState(NamedTuple):
    frame: Frame
    hmc: Any

    def point(self) -> tuple:
        """The position, its energy and the gradient of that."""
        return self.hmc.z, self.hmc.potential_energy, self.hmc.z_grad


def with_half_steps(state: NUTSState) -> NUTSState:
    """For a chain whose warm-up is over."""
    adapted = state.hmc.adapt_state
    halved = adapted._replace(step_size=adapted.step_size / 2)
    return state._replace(hmc=state.hmc._replace(adapt_state=halved))


@dataclass(frozen=True)
class NUTSChain:
    density: FlatDensity
    num_warmup: int
    target_accept_prob: float
    max_tree_depth: int
    dense_mass: bool

    @property
    def name(self) -> Hashable:
        options = self.num_warmup, self.target_accept_prob, self.max_tree_depth, self.dense_mass
        return self.density.name and (self.density.name, options)

    def _kernel(self, program: Program, frame: Frame, point: tuple, key: Array) -> tuple[Any, Any]:
        def potential(u: Array) -> Array:
            return -self.density.log_density(program, frame.fixed, frame.vector(u))

        return nuts(
            potential,
            point,
            self.num_warmup,
            key,
            step_size=0.5,
            dense_mass=self.dense_mass,
            adapt_mass_matrix=frame.axes is None,
            target_accept_prob=self.target_accept_prob,
            max_tree_depth=self.max_tree_depth,
        )

    def start(self, program: Program, values: tuple[Frame, tuple], key: Array) -> NUTSState:
        """The caller supplies the energy and its gradient, which saves compiling them here."""
        state = self._kernel(program, *values, key)[0]
        # Each use of a key takes 0.3 s to compile. The first step draws its own momentum, and only
        # a step-size search, which is off, would read the adaptation's key.
        adaptation = state.adapt_state._replace(rng_key=None)
        state = state._replace(energy=state.potential_energy, adapt_state=adaptation, rng_key=key)
        return NUTSState(values[0], state)

    def step(self, program: Program, state: NUTSState) -> NUTSState:
        _, sample = self._kernel(program, state.frame, state.point(), jax.random.key(0))
        return state._replace(hmc=sample(state.hmc))

    def values(self, program: Program, state: NUTSState) -> Values:
        return self.density.values(program, state.frame.fixed, state.frame.vector(state.hmc.z))

    def statistics(self, state: NUTSState) -> Values:
        hmc = state.hmc
        return {
            "diverging": hmc.diverging,
            "energy": hmc.energy,
            "lp": -hmc.potential_energy,
            "acceptance_rate": hmc.accept_prob,
            "step_size": hmc.adapt_state.step_size,
            "n_steps": hmc.num_steps,
            "tree_depth": jnp.log2(hmc.num_steps).astype(int) + 1,
        }
