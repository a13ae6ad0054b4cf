"""Which modes of a transition decay, persist or explode, and the rows that show them."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr

from ssm_ppl.analysis.draws import Draws
from ssm_ppl.analysis.invariants import eigenvalues
from ssm_ppl.results.record import Record
from ssm_ppl.solvers.path import Path

MOST_MODES = 4  # of each kind: explosive, unit root and decaying
# Draws × states³. A large transition is decomposed in fewer draws, so that printing stays quick.
MOST_WORK = 5e8
# Relative errors of an eigenvalue: of a simple one, and of one that is repeated up to four times.
ROUNDING, SPLITTING = 1e-12, 5e-4


class Mode(NamedTuple):
    name: str
    growth: np.ndarray  # by draw, as from `growth_rates`
    draws: xr.Dataset
    oscillates: bool


def is_continuous(path: Path) -> bool:
    return path.dynamics.is_continuous


def growth_rates(modes: xr.Dataset, in_continuous_time: bool) -> np.ndarray:
    """The log of each mode's growth in a unit of time: exactly zero for a unit root."""
    real, imag, modulus = (modes[name].to_numpy() for name in ("real", "imag", "modulus"))
    with np.errstate(divide="ignore"):
        rates = real if in_continuous_time else np.log(modulus)
    # A drift's rates may truly lie many orders of magnitude apart, so less is put down to rounding.
    scale = SPLITTING * modulus.max(-1, keepdims=True) if in_continuous_time else 1.0
    values, error = real + 1j * imag, np.zeros(rates.shape)
    # Rounding splits a repeated root into a ring, whose radius is less than its points' spacing.
    for shift in range(1, values.shape[-1]):
        spacing = np.abs(values - np.roll(values, shift, -1))
        error = np.maximum(error, np.where(spacing < SPLITTING * scale, spacing, 0))
    return np.where(np.abs(rates) <= error + ROUNDING * scale, 0.0, rates)


def mode_rows(record: Record) -> dict[str, np.ndarray]:
    """By label, the draws of what describes the leading modes. Explosive ones come first."""
    paths = record.model.trace.paths.values()
    shown = [(mode, path) for path in paths for mode in _leading_modes(record, path)]
    shown.sort(key=lambda x: not (x[0].growth > 0).any())
    return dict(row for mode, path in shown for row in _rows(mode, is_continuous(path)))


def _leading_modes(record: Record, path: Path) -> list[Mode]:
    try:
        found = eigenvalues(record.model, _affordable(record.draws, path), path)
    except ValueError:  # there is no one transition, or the model has changed since the fit
        return []
    owner = f" of {path.name}" if len(record.model.trace.paths) > 1 else ""
    modes = list(_modes(found, is_continuous(path), owner))
    explosive = [x for x in modes if (x.growth > 0).any()]
    # These have no time constants worth a row: the user set them, or they hold only for a while.
    is_quiet = path.dynamics.structure or path.regimes or not record.draws.values
    is_random_walk = not any(x.growth.any() or x.oscillates for x in modes)
    if not explosive and (is_quiet or is_random_walk):
        return []
    kinds = (
        sorted(explosive, key=lambda x: -np.median(x.growth)),
        [x for x in modes if not x.growth.any()],
        [x for x in modes if x.growth.any() and (x.growth <= 0).all() and _lasts(x)],
    )
    return [mode for kind in kinds for mode in kind[:MOST_MODES]]


def _affordable(draws: Draws, path: Path) -> Draws:
    count = max(int(MOST_WORK / max(path.dynamics.event_shape[1], 1) ** 3), 1)
    if count >= len(draws):
        return draws
    kept = draws.spread(count)
    return Draws({name: x[kept][None] for name, x in draws.flat().items()}, (1, count))


def _lasts(mode: Mode) -> bool:
    """False for the eigenvalue zero, as of a static factor or of a lag that nothing reads."""
    return bool(np.isfinite(mode.growth).any())


def _modes(found: xr.Dataset, in_continuous_time: bool, owner: str) -> Iterator[Mode]:
    """A conjugate pair counts once."""
    found = found.assign(growth=(found["real"].dims, growth_rates(found, in_continuous_time)))
    parts = {owner: found}
    if "regime" in found.dims:
        parts = {f"{owner} in regime {x}": found.sel(regime=x) for x in found["regime"].to_numpy()}
    for place, part in parts.items():
        for index in range(part.sizes["mode"]):
            own = part.isel(mode=index)
            growth, imag = own["growth"].to_numpy().ravel(), np.median(own["imag"])
            if imag < 0:
                continue
            name = f"modes {index} and {index + 1}" if imag > 0 else f"mode {index}"
            alternates = not in_continuous_time and np.median(own["real"]) < 0 <= np.median(growth)
            yield Mode(name + place, growth, own, bool(imag > 0 or alternates))


def _rows(mode: Mode, in_continuous_time: bool) -> Iterator[tuple[str, np.ndarray]]:
    share = np.mean(mode.growth > 0)
    if share or not mode.growth.any():
        kind = "EXPLOSIVE" if share else "unit root"
        kind += f" in {100 * share:.3g}% of draws" if 0 < share < 1 else ""
        if in_continuous_time:
            yield f"growth rate, {mode.name} ({kind})", mode.growth
        else:
            yield f"modulus, {mode.name} ({kind})", np.exp(mode.growth)
    with np.errstate(divide="ignore"):
        if share > 0.5:
            yield f"doubling time, {mode.name}", np.log(2) / np.abs(np.maximum(mode.growth, 0))
        elif mode.growth.any():
            yield f"time constant, {mode.name}", 1 / np.abs(np.minimum(mode.growth, 0))
    if mode.oscillates:
        yield f"period, {mode.name}", mode.draws["period"].to_numpy().ravel()
