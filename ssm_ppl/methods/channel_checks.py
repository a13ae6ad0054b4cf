"""Warn of channels whose own parameters the data cannot settle."""

import numpy as np

from ssm_ppl.analysis.labels import LabelledModel
from ssm_ppl.solvers.path import Observed, Path
from ssm_ppl.validation import warn

CONSTANT = (
    "are constant, so their noise cannot be learned, and their bands mean nothing. Drop them."
)
TIED = (
    "follow exactly from one another, so the fit will give them no noise, and spend its states on "
    "them. Drop one."
)
UNSEEN = (
    "have one value or none, so their parameters, and all that is predicted of them, rest on the "
    "priors or the starting values. Drop them, or check how the data was read."
)


def warn_of_unseen_channels(model: LabelledModel) -> None:
    """Only where they have parameters of their own."""
    counts = {name: _cells(site).count(0) for name, (_, site) in model.emissions.items()}
    if all(count.max() <= 2 for count in counts.values()):
        return
    values = model.trace.values()
    for name, count in counts.items():
        has_own = any(
            use.user == name and len(count) in np.shape(values[site])
            for site in values
            for use in model.program.uses.get(site, ())
        )
        if has_own:
            _warn(model, name, count <= 1, UNSEEN)


def warn_of_exact_channels(model: LabelledModel) -> None:
    """Their noise runs to zero, or to whatever its prior allows."""
    uses = [use for found in model.program.uses.values() for use in found]
    learned = {use.user for use in uses if use.argument in ("noise_var", "noise_cov")}
    for name in (name for name in model.emissions if name in learned):
        path, site = model.emissions[name]
        cells = _cells(site)
        constant = (cells.count(0) > 2) & (np.ma.ptp(cells, 0).filled(1) == 0)
        if constant.any():
            _warn(model, name, constant, CONSTANT)
        else:
            _warn(model, name, _tied_channels(path, site), TIED)


def _cells(site: Observed) -> np.ma.MaskedArray:
    value = np.asarray(site.value)
    return np.ma.masked_invalid(value.reshape(-1, value.shape[-1]))


def _warn(model: LabelledModel, name: str, is_faulty: np.ndarray, fault: str) -> None:
    if is_faulty.any():
        columns = model.coords[model.dims(name, ())[-1]][is_faulty].tolist()
        warn(f'The columns {columns} of "{name}" {fault}')


def _tied_channels(path: Path, site: Observed) -> np.ndarray:
    """Those in a linear relation that the states and the noise of single channels could match."""
    own, rows = site.emission.inner, np.asarray(site.value, float)
    rows = rows.reshape(-1, size := rows.shape[-1])
    rows, nothing = rows[np.isfinite(rows).all(1)], np.zeros(size, bool)
    is_shared = np.shape(own.raw(own.noise_name))[-1:] != (size,)
    if is_shared or len(rows) < size + 10 or not np.ptp(rows, axis=0).all():
        return nothing
    strengths, axes = np.linalg.eigh(np.atleast_2d(np.corrcoef(rows.T)))
    ties = axes[:, strengths < 1e-12]
    tied = (np.abs(ties) > 1e-5).any(1)
    matched = tied.sum() - ties.shape[1] <= path.dynamics.event_shape[1]
    return tied if matched or own.noise_name == "noise_cov" else nothing
