"""What the paths of a group predict of a site, from values of their windows."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array

from ssm_ppl.distributions.batching import flatten, unflatten
from ssm_ppl.distributions.emissions import Emission
from ssm_ppl.solvers.averaging import average, given_states, mixture, probabilities_given
from ssm_ppl.solvers.beliefs import Summary
from ssm_ppl.solvers.forecasting import Forecast, Outlook, continued
from ssm_ppl.solvers.windows import Windows


class Points(NamedTuple):
    """Values of the windows, each of which is made from one of the members when it is needed."""

    members: Array
    windows: Callable[[Array], Array]


class Predictor(NamedTuple):
    group: Windows
    emission: Emission
    owner: str  # the path that the emission belongs to

    def _by_own_window(self, function: Callable[[Emission], Any], windows: Array) -> Any:
        """`function` gives arrays by step, each of which then sees only its own window."""
        group = self.group

        def of_states(states: Array) -> Any:
            given = self.emission.given_paths(group.paths(states), self.owner)
            return flatten(function(given), group.batch)

        return unflatten(group.window.by_row(of_states, windows), group.batch)

    def moments(self, points: Points, key: Array, cov: bool) -> Summary:
        def summary(inputs: tuple[Array, Array]) -> Summary:
            member, key = inputs
            return self._by_own_window(lambda x: given_states(x, key, cov), points.windows(member))

        keys = jax.random.split(key, len(points.members))
        return mixture(summary, (points.members, keys), self.emission.wrap)

    def probabilities(self, points: Points, key: Array, value: Any) -> tuple[Array, Array]:
        def one(inputs: tuple[Array, Array]) -> Any:
            member, key = inputs
            windows = points.windows(member)
            return self._by_own_window(lambda x: probabilities_given(x, value, key), windows)

        return average(one, (points.members, jax.random.split(key, len(points.members))))

    def forecast(self, draws: Array, outlook: Outlook) -> Forecast:
        """From joint draws of the windows, by (sequence, step, draw, state)."""
        known, times = self.group.paths_of_draws(draws), outlook.times() + self.group.window.lead
        paths = {
            x.name: continued(
                x.dynamics, known[x.name], times, jax.random.fold_in(outlook.keys[0], i)
            )
            for i, x in enumerate(self.group.members)
        }
        members = paths, jax.random.split(outlook.keys[1], draws.shape[2])

        def summary(member: tuple) -> Summary:
            given = self.emission.given_paths(member[0], self.owner)
            return outlook.cut(given_states(given, member[1]))

        def draw(member: tuple) -> Array:
            return outlook.cut(self.emission.given_paths(member[0], self.owner).sample(member[1]))

        futures = jax.lax.map(draw, jax.tree.map(lambda x: x[: outlook.num_futures], members))
        return Forecast(mixture(summary, members, self.emission.wrap), futures)
