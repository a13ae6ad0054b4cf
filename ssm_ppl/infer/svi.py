"""Stochastic variational inference with one of NumPyro's autoguides, in scaled coordinates."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import optax
from jax import Array
from numpyro import handlers
from numpyro.distributions.transforms import biject_to
from numpyro.infer import Trace_ELBO, init_to_value

from ssm_ppl.compat.numpyro import own_handlers
from ssm_ppl.infer.flat_density import FlatDensity, Frame
from ssm_ppl.infer.progress import progress_bar
from ssm_ppl.program.model_trace import Values, support_of
from ssm_ppl.program.program import Program

# The step size halves after each block that gains nothing; the run has converged after so many.
BLOCK, HALVINGS = 200, 5


class Variational(NamedTuple):
    draws: Values
    history: np.ndarray
    converged: bool
    interrupted: bool


@dataclass(frozen=True)
class Approximation:
    """A guide over the first `size` coordinates. The others, of `param` sites, are points."""

    density: FlatDensity
    size: int
    guide_class: type

    def _vector(self, frame: Frame, latent: Array, points: Array) -> Array:
        return frame.vector(jnp.concatenate([latent, points]))

    def _latent(self) -> Array:
        return numpyro.sample("u", dist.Normal().expand((self.size,)).to_event(1).mask(False))

    def _guide(self) -> tuple[Any, dict[str, Any]]:
        """The guide and its `param` sites. They need only the shape of the model."""
        with own_handlers(), jax.ensure_compile_time_eval():
            guide = self.guide_class(
                self._latent, init_loc_fn=init_to_value(values={"u": jnp.zeros(self.size)})
            )
            trace = handlers.trace(handlers.seed(guide, 0)).get_trace()
        return guide, {name: site for name, site in trace.items() if site["type"] == "param"}

    def start(self, num_points: int) -> tuple[Values, Array]:
        sites = self._guide()[1]
        free = {
            name: biject_to(support_of(site)).inv(site["value"]) for name, site in sites.items()
        }
        return jax.tree.map(lambda x: jnp.asarray(np.asarray(x)), free), jnp.zeros(num_points)

    def _bound_guide(self, free: Values) -> Any:
        guide, sites = self._guide()
        values = {name: biject_to(support_of(site))(free[name]) for name, site in sites.items()}
        return handlers.substitute(guide, values)

    def elbo(
        self, program: Program, frame: Frame, params: tuple[Values, Array], key: Array
    ) -> Array:
        def model() -> None:
            vector = self._vector(frame, self._latent(), params[1])
            numpyro.factor("density", self.density.log_density(program, frame.fixed, vector))

        loss = Trace_ELBO().loss(key, {}, model, self._bound_guide(params[0]))
        return jnp.log(frame.scale[: self.size]).sum() - loss

    def draw(
        self, program: Program, frame: Frame, params: tuple[Values, Array], key: Array
    ) -> Values:
        latent = handlers.trace(handlers.seed(self._bound_guide(params[0]), key)).get_trace()["u"][
            "value"
        ]
        return self.density.trace_at(
            program, frame.fixed, self._vector(frame, latent, params[1])
        ).values()


_ADAM = optax.scale_by_adam()


def _run_block(
    q: Approximation,
    program: Program,
    frame: Frame,
    state: Any,
    rate: Array,
    count: Array,
    key: Array,
) -> tuple[Any, Array]:
    def step(i: Array, carry: tuple) -> tuple:
        (params, memory), history = carry
        value, gradient = jax.value_and_grad(q.elbo, 2)(
            program, frame, params, jax.random.fold_in(key, i)
        )
        direction, new_memory = _ADAM.update(gradient, memory)
        moved = jax.tree.map(lambda x, d: x + rate * d, params, direction), new_memory
        usable = jnp.isfinite(value) & jnp.isfinite(
            sum(leaf.sum() for leaf in jax.tree.leaves(gradient))
        )
        state = jax.tree.map(partial(jnp.where, usable), moved, (params, memory))
        return state, history.at[i].set(jnp.where(usable, value, jnp.nan))

    return jax.lax.fori_loop(0, count, step, (state, jnp.zeros(BLOCK)))


def _draw(q: Approximation, program: Program, frame: Frame, params: Any, keys: Array) -> Values:
    return jax.vmap(partial(q.draw, program, frame, params))(keys)


def run_svi(
    q: Approximation,
    program: Program,
    frame: Frame,
    key: Array,
    *,
    max_iter: int,
    tol: float,
    learning_rate: float,
    num_samples: int,
    show: bool,
) -> Variational:
    """A draw at which the model has no density takes no step, and stands as NaN in the history."""
    params = q.start(len(frame.center) - q.size)
    state, blocks = (params, _ADAM.init(params)), list[np.ndarray]()
    run_block = program.compile(partial(_run_block, q), frame, state, 1.0, BLOCK, key)
    halvings, interrupted = 0, False
    with progress_bar(max_iter, "SVI", show) as bar:
        try:
            while halvings < HALVINGS and (count := min(BLOCK, max_iter - BLOCK * len(blocks))) > 0:
                rate, block_key = (
                    learning_rate / 2**halvings,
                    jax.random.fold_in(key, len(blocks) + 1),
                )
                state, history = run_block(frame, state, rate, count, block_key)
                blocks.append(np.asarray(history)[:count])
                halvings += (
                    len(blocks) > 1 and count == BLOCK and _is_level(blocks[-2], blocks[-1], tol)
                )
                bar.update(count)
        except KeyboardInterrupt:
            interrupted = True
    last = frame, state[0], jax.random.split(jax.random.fold_in(key, 0), num_samples)
    draws = program.compile(partial(_draw, q), *last)(*last)
    return Variational(draws, np.concatenate([[], *blocks]), halvings == HALVINGS, interrupted)


def _is_level(earlier: np.ndarray, later: np.ndarray, tol: float) -> bool:
    """Whether the gain is within `tol` and the noise of the estimate."""
    earlier, later = (block[np.isfinite(block)] for block in (earlier, later))
    if min(len(earlier), len(later)) < BLOCK // 2:
        return False
    noise = np.diff(later).std() / np.sqrt(len(later))
    return bool(np.median(later) - np.median(earlier) < tol + noise)
