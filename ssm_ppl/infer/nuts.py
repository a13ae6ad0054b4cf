"""One chain of NumPyro's NUTS, on a model whose paths are integrated out."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.infer.hmc import hmc
from numpyro.infer.util import ParamInfo

from ssm_ppl.infer.target import Frame, Target
from ssm_ppl.program.program import Program
from ssm_ppl.program.reading import Values


class NUTSState(NamedTuple):
    frame: Frame
    hmc: Any


@dataclass(frozen=True)
class NUTSChain:
    target: Target
    num_warmup: int
    target_accept_prob: float
    max_tree_depth: int
    dense_mass: bool

    def _kernel(
        self, program: Program, frame: Frame, info: ParamInfo, key: Array
    ) -> tuple[Any, Any]:
        def potential(u: Array) -> Array:
            return -self.target.log_density(program, frame.fixed, frame.center + frame.scale * u)

        init, sample = hmc(potential, algo="NUTS")
        state = init(
            info,
            self.num_warmup,
            step_size=0.5,
            dense_mass=self.dense_mass,
            target_accept_prob=self.target_accept_prob,
            trajectory_length=None,
            max_tree_depth=self.max_tree_depth,
            rng_key=key,
        )
        return state, sample

    def start(self, program: Program, values: tuple[Frame, ParamInfo], key: Array) -> NUTSState:
        """The caller supplies the energy and its gradient, which saves compiling them here."""
        state = self._kernel(program, *values, key)[0]
        # Each use of a key takes 0.3 s to compile. The first step draws its own momentum, and only
        # a step-size search, which is off, would read the adaptation's key.
        adaptation = state.adapt_state._replace(rng_key=None)
        state = state._replace(energy=state.potential_energy, adapt_state=adaptation, rng_key=key)
        return NUTSState(values[0], state)

    def step(self, program: Program, state: NUTSState) -> NUTSState:
        info = ParamInfo(state.hmc.z, state.hmc.potential_energy, state.hmc.z_grad)
        _, sample = self._kernel(program, state.frame, info, jax.random.key(0))
        return state._replace(hmc=sample(state.hmc))

    def values(self, program: Program, state: NUTSState) -> Values:
        center, scale, fixed = state.frame
        return self.target.read(program, fixed, center + scale * state.hmc.z).values()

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
