"""Arguments that follow a regime, and the plain distributions that they give."""

from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution

from ssm_ppl.compat.jax import is_concrete
from ssm_ppl.distributions.arguments import (
    ByRegime,
    Index,
    PerStep,
    SequenceDistribution,
    as_array,
    take,
)


def by_regime(regimes: Any, values: Any) -> ByRegime:
    """Mark an argument that follows the regime, whose axis comes just before its own axes.

    `regimes` is the value of a `MarkovRegimes` site. s[t] governs the step into z[t], and y[t].
    For values that vary in time too, write `per_step(by_regime(s, values))`.

    Example:
        >>> variance = ssm.by_regime(s, np.array([0.1, 5.0]))
        >>> outliers = ssm.GaussianEmission(z, np.eye(1), noise_var=variance)
    """
    if isinstance(values, PerStep | ByRegime):
        raise ValueError(
            "by_regime takes plain values. For an argument that follows both time and the regime, "
            "write ssm.per_step(ssm.by_regime(s, values)), with values shaped (time, regime, ...)."
        )
    if not isinstance(regimes, Distribution):
        regimes = regimes if isinstance(regimes, Array) else np.asarray(regimes)
        if regimes.ndim == 0 or regimes.dtype.kind not in "iu":
            raise ValueError(
                "by_regime takes the regimes first, as integers by step, but got an array of "
                f"{regimes.dtype} with shape {regimes.shape}."
            )
    return ByRegime(regimes, as_array(values))


class Switchable(SequenceDistribution):
    can_switch: ClassVar[bool] = False

    def _read(self, name: str, value: Any, sizes: dict[str, int]) -> Any:
        if not (isinstance(value, ByRegime) and self.can_switch) or name in ("inputs", "states"):
            return super()._read(name, value, sizes)
        regimes, table, is_timed = value
        if self.regimes is not None and self.regimes is not regimes:
            raise self.error(f"{name} follows other regimes than the arguments before it")
        if is_timed and name.startswith("initial"):
            raise self.error(f"{name} cannot be wrapped in ssm.per_step")
        self.timed_switches += (name,) * is_timed
        own, shape = self.regime_axis(name, table), jnp.shape(table)
        length = (regimes.shape() if isinstance(regimes, Distribution) else jnp.shape(regimes))[-1]
        if len(shape) < is_timed - own or (is_timed and shape[own - 1] != length):
            axes = ", ".join([f"time={length}"] * is_timed + ["regime", *self.axes[name]])
            raise self.error(
                f"by_regime's {name} must have shape (..., {axes}), but has shape {shape}"
            )
        self.regimes, self.switches = regimes, (self.switches or {}) | {name: table}
        count = jnp.shape(table)[own]
        self.require_regimes(regimes, name, count)
        if isinstance(regimes, Distribution):
            if self.axes_name != "state":
                raise self.error(
                    f"{name} cannot follow regimes that are no site. Sample them first"
                )
            regimes = np.broadcast_to(np.arange(regimes.event_shape[0]) % count, regimes.shape())
        if sizes.setdefault("time", jnp.shape(regimes)[-1]) != jnp.shape(regimes)[-1]:
            raise self.error(
                f"{name} follows regimes of {jnp.shape(regimes)[-1]} steps, but there are "
                f"{sizes['time']}"
            )
        if is_concrete(table):
            by_regime = np.moveaxis(np.asarray(table), own, 0)
            setattr(self, name, PerStep(by_regime) if is_timed else by_regime)
            self._check_values(name)
        return self._gather(name, regimes)

    def require_regimes(self, regimes: Any, name: str, count: int) -> None:
        """The values of a site do not tell how many regimes there are, but for their largest."""
        if isinstance(regimes, Distribution):
            fits, wanted = count == regimes.num_regimes, f"there are {regimes.num_regimes}"
        else:
            known = np.asarray(regimes) if is_concrete(regimes) else np.zeros(1, int)
            fits, wanted = (
                0 <= known.min() <= known.max() < count,
                f"they run from {known.min()} to {known.max()}",
            )
        if not fits:
            raise self.error(f"{name} has entries for {count} regimes, but {wanted}")

    def regime_axis(self, name: str, table: Any) -> int:
        is_scalar = name in self.scalable and jnp.ndim(table) <= 1 + (name in self.timed_switches)
        return -1 if is_scalar else -1 - len(self.axes[name])

    def parts(self) -> dict[str, Any]:
        if isinstance(self.regimes, Distribution):
            return super().parts() | self.regimes.parts()
        return super().parts() | ({} if self.regimes is None else {"regimes": self.regimes})

    def count_regimes(self) -> dict[str, int]:
        """By argument, for how many it has entries."""
        tables = (self.switches or {}).items()
        return {name: jnp.shape(x)[self.regime_axis(name, x)] for name, x in tables}

    def _gather(self, name: str, regimes: Any) -> Any:
        table = self.switches[name]  # type: ignore[index]
        axis = self.regime_axis(name, table)
        xp = np if is_concrete(table) and is_concrete(regimes) else jnp
        is_start = name.startswith("initial")
        index = xp.asarray(regimes)[..., : 1 if is_start else None]
        is_timed, is_batch = name in self.timed_switches, index.ndim > 1
        index, table = index.reshape(index.shape + (1,) * (~axis + is_timed)), xp.asarray(table)
        if axis == -1 and is_batch:  # one number a regime, where a batch would hide its axes
            index, table, axis = index[..., None], table[..., None], -2
        ndim = max(index.ndim, table.ndim)
        table, index = (xp.expand_dims(x, tuple(range(ndim - x.ndim))) for x in (table, index))
        found = xp.take_along_axis(table, index, axis)
        found = found.squeeze(axis) if is_start or is_timed else found
        return found if is_start else PerStep(found)

    def _plain(self, arguments: dict[str, Any]) -> Self:
        return self.replace(**arguments, regimes=None, switches=None, timed_switches=())

    def given_regimes(self, regimes: Any) -> Self:
        """The plain distribution along these regimes."""
        gathered = {name: self._gather(name, regimes) for name in self.switches or ()}
        return self._plain(gathered)

    def in_regime(self, regime: Any) -> Self:
        """The plain distribution, were the regime the same throughout."""

        def pick(name: str, table: Any) -> Any:
            xp = np if isinstance(table, np.ndarray) and isinstance(regime, int) else jnp
            picked = xp.take(table, regime, self.regime_axis(name, table))
            return PerStep(picked) if name in self.timed_switches else picked

        picked = {name: pick(name, x) for name, x in (self.switches or {}).items()}
        return self._plain(picked)

    def side_by_side(self, count: int) -> Self:
        """The plain distribution in each regime, along a new last batch axis."""
        tables = {}
        for name, table in (self.switches or {}).items():
            if (axis := self.regime_axis(name, table)) == -1:
                table, axis = table[..., None], -2
            is_timed = name in self.timed_switches
            tables[name] = PerStep(table.swapaxes(axis, axis - 1)) if is_timed else table
        for name, (value, ndim) in self.batched_arguments().items():
            if name not in tables:
                spread = jnp.expand_dims(value, -1 - ndim)
                tables[name] = PerStep(spread) if self.varies(name) else spread
        return self._plain(tables).set_shape((*self.batch_shape, count), self.event_shape)

    def sequence(self, index: Index) -> Self:
        own = super().sequence(index)
        if not self.switches:
            return own
        tables = {
            k: take(x, index, (k in self.timed_switches) - self.regime_axis(k, x))
            for k, x in self.switches.items()
        }
        is_chain = isinstance(self.regimes, Distribution)
        return own.replace(
            switches=tables, regimes=self.regimes.sequence(index) if is_chain else None
        )
