"""EM and variational EM, for any model function."""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar

from jax import Array

from ssm_ppl.infer.em_run import EMOptions, EMResult, EMRun
from ssm_ppl.infer.em_step import EMState
from ssm_ppl.infer.mstep.estimate import Extraction
from ssm_ppl.infer.starts.first import at_start
from ssm_ppl.program.binding import bind
from ssm_ppl.program.model_trace import Values
from ssm_ppl.validation import warn


class _Engine:
    _how: ClassVar[Extraction]

    def __init__(
        self,
        model: Callable,
        *,
        tol: float = 0.0,
        rotate: bool | None = None,
        burn_in: int | None = None,
        num_indicator_draws: int | None = None,
    ) -> None:
        self.model = model
        self._options = EMOptions(tol, rotate, burn_in, num_indicator_draws)

    def init(
        self,
        rng_key: Array,
        *args: Any,
        init_params: Mapping[str, Any] | None = None,
        **kwargs: Any,
    ) -> EMState:
        """Start from the data, the declared values of `param` sites, and any `init_params`."""
        program = bind(self.model, args, kwargs, self._how.value, tentative=init_params)
        self._run = EMRun(at_start(program, init_params), self._how, self._options)
        return self._run.start(rng_key)

    def update(self, state: EMState, *args: Any, **kwargs: Any) -> tuple[EMState, Array]:
        """One iteration of the model as `init` found it: the new state, and its objective."""
        return self._run.step(state, self._run.program.with_arguments(args, kwargs))

    def get_params(self, state: EMState) -> Values:
        """The point estimates, or under VBEM the posterior means."""
        return self._run.params(state)

    def run(
        self,
        rng_key: Array,
        num_steps: int,
        *args: Any,
        progress_bar: bool = True,
        init_params: Mapping[str, Any] | None = None,
        **kwargs: Any,
    ) -> EMResult:
        """Iterate `num_steps` times, or until a step gains less than `tol` per observed cell.

        If an iteration fails or is interrupted, this warns and returns the last good one.
        """
        state = self.init(rng_key, *args, init_params=init_params, **kwargs)
        result = self._run.climb(state, num_steps, progress_bar)
        if result.message:
            warn(result.message)
        return result


class EM(_Engine):
    """Expectation-maximisation of the log-likelihood plus the log prior, shaped like `SVI`.

    Conjugate sites and `param` sites are updated in closed form, and others numerically. ARD
    precisions are integrated out. With count emissions this is Laplace-EM, whose objective may
    fall; `run` then returns the best iterate.

    Args:
        model: The model function, with no handler.
        tol: `run` stops when an iteration gains less than this per observed cell.
        rotate: Whether to rotate the state in each iteration. By default, wherever that helps.
        burn_in: Iterations before spike-and-slab indicators are drawn; 100 by default.
        num_indicator_draws: Iterations in which they are drawn, 100 by default. After those, the
            weights with an inclusion probability above one half are kept.

    Example:
        >>> result = ssm.infer.EM(model).run(jax.random.key(0), 500, y)
        >>> sorted(result.params)
        ['obs_noise_var', 'state_noise_var']
    """

    _how = Extraction.MODE


class VBEM(_Engine):
    """Variational EM, which climbs the ELBO of a conjugate model. The arguments are those of `EM`.

    `param` sites get point estimates.

    Example:
        >>> engine = ssm.infer.VBEM(model)
        >>> result = engine.run(jax.random.key(0), 500, y)
        >>> draws = engine.sample_posterior(jax.random.key(1), result.state, 1000)
    """

    _how = Extraction.MOMENTS

    def sample_posterior(self, rng_key: Array, state: EMState, num_draws: int) -> Values:
        """Independent draws of every site from the approximate posterior."""
        return self._run.draw(rng_key, state, num_draws)
