"""Choose the basis in which a record shows its draws."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ssm_ppl.analysis.alignment import (
    Geometry,
    channel_scales,
    find_basis,
    measure,
    orthonormal_basis,
)
from ssm_ppl.analysis.draws import Basis, Draws
from ssm_ppl.analysis.exchange import exchangeable_paths, in_one_order
from ssm_ppl.analysis.labels import LabelledModel
from ssm_ppl.analysis.regimes import switching_path
from ssm_ppl.analysis.relabelling import label_probabilities, relabel, spaced
from ssm_ppl.analysis.state_labels import labels_from_names
from ssm_ppl.analysis.symmetry import find_symmetry, require_symmetry, transform
from ssm_ppl.program.companion import num_lags
from ssm_ppl.program.site_values import by_leaf
from ssm_ppl.results.record import Record
from ssm_ppl.solvers.path import Path
from ssm_ppl.validation import warn


def with_bases(record: Record, bases: Mapping[str, Basis]) -> Record:
    return replace(record, bases=bases, groups=dict(record.groups))


def named(record: Record, path: Path, names: Any) -> Record:
    if not path.has_states:
        raise ValueError(
            f'"{path.name}" has regimes but no states. Name those in plots.regimes(names=).'
        )
    model = record.model
    size, lags = path.dynamics.event_shape[1], num_lags(model.program, path.name)
    given = {path.name: tuple(labels_from_names(names, path.name, size, lags))}
    return _with_names(record, {**(model.state_names or {}), **given})


def unnamed(record: Record) -> Record:
    return _with_names(record, None) if record.model.state_names else record


def _with_names(record: Record, state_names: Mapping[str, Any] | None) -> Record:
    model = record.model.named(state_names)
    changed = [
        x for x, labels in model.coords.items() if not labels.equals(record.model.coords.get(x))
    ]
    groups = {
        name: group.assign_coords({dim: model.coords[dim] for dim in changed if dim in group.dims})
        for name, group in record.groups.items()
    }
    return replace(record, model=model, groups=groups)


def aligned(
    record: Record,
    site: str | None,
    method: str | None = None,
    form: str | None = None,
    reference: Record | Mapping[str, Any] | None = None,
) -> Record:
    model, target = record.model, None
    path = (
        switching_path(model, site) if site and site not in model.trace.paths else model.path(site)
    )
    if path.regimes:
        record = relabelled(record, path, reference)
        if not (method or form) and isinstance(find_symmetry(model.program, path), str):
            return record
    is_reordering = method in (None, "permutation") and (form, reference) == (None, None)
    if (only_trades := path.name in exchangeable_paths(model.program)) and is_reordering:
        draws = in_one_order(model.program, record.draws, path)
        return with_bases(
            _with_draws(record, draws), {k: x for k, x in record.bases.items() if k != path.name}
        )
    is_plain = path.is_linear and not any(
        x.emission.inner.varies("loadings") for x in path.observed
    )
    is_for_display = (method, form, reference) == (None, "orthonormal_loadings", None) and is_plain
    if is_for_display and isinstance(find_symmetry(model.program, path), str):
        basis = orthonormal_basis(measure(model.program, record.draws, path), only_trades)
        return with_bases(record, {**record.bases, path.name: basis})
    if only_trades:
        raise ValueError(
            f'The state of "{path.name}" has no basis to choose: each factor has dynamics of its '
            'own, so they may not mix. Use align() with no options, or only form="orthonormal_'
            'loadings".'
        )
    symmetry = require_symmetry(model.program, path)
    if isinstance(reference, Record):
        target = _geometry_of_fit(reference, model, path)
    elif reference is not None:
        target = _geometry_of_values(reference, record, path)
    geometry = measure(model.program, record.draws, path)
    basis = find_basis(symmetry, geometry, channel_scales(path), method, form, target)
    return with_bases(record, {**record.bases, path.name: basis})


def relabelled(
    record: Record, path: Path, reference: Record | Mapping[str, Any] | None = None
) -> Record:
    """The draws themselves change, since their regimes' labels enter every result."""
    model, target = record.model, None
    if isinstance(reference, Record):
        other = switching_path(reference.model, path.name)
        if other.regimes.chain.shape() != path.regimes.chain.shape():
            raise ValueError(
                "Regimes are matched step by step, so the reference needs the same data."
            )
        target = label_probabilities(reference.model, reference.draws, other).mean(0)
    elif reference is not None:
        if path.regimes.name not in reference:
            raise ValueError(
                "The reference lacks the regimes. Pass the whole result of ssm.simulate."
            )
        target = spaced(np.eye(path.regimes.chain.num_regimes)[reference[path.regimes.name]])
    if not record.draws.values or (draws := relabel(model, record.draws, path, target)) is None:
        return record
    return _with_draws(record, draws)


def _with_draws(record: Record, draws: Draws) -> Record:
    params = record.outcome.params and draws.at(0)
    return replace(record, outcome=replace(record.outcome, draws=draws, params=params), groups={})


def aligned_by_default(record: Record, everywhere: bool = False) -> Record:
    for name in exchangeable_paths(record.model.program) if record.is_sampled else ():
        record = aligned(record, name)
    for path in record.model.trace.paths.values() if record.is_sampled else ():
        is_asked = everywhere or record.model.message(path.name)["infer"].get("align")
        if path.regimes and not (is_asked and path.name in record.free_bases()):
            record = relabelled(record, path)
    for name in record.free_bases():
        if (asked := record.model.message(name)["infer"].get("align")) or everywhere:
            record = aligned(record, name, asked if asked == "permutation" else None)
    return record


def basis_of(record: Record, path: Path | None = None) -> Basis | None:
    """For an average of loadings, which means nothing unless the draws share a basis."""
    if set(record.free_bases()) - set(record.bases) and record.problems:
        warn(
            "The draws do not share a basis of the state, so this average blurs them. "
            "First call fit.align()."
        )
    return None if path is None else record.bases.get(path.name)


def _geometry_of_fit(reference: Record, model: LabelledModel, path: Path) -> Geometry:
    """As it is shown, with its channels in the order of the model's."""

    def channels(model: LabelledModel, path: Path) -> list[tuple[int, Any]]:
        dims = (model.dims(site.name, ())[-1] for site in path.observed)
        return [(i, label) for i, dim in enumerate(dims) for label in model.coords[dim]]

    other = reference.model.path(path.name if len(reference.model.trace.paths) > 1 else None)
    theirs, ours = channels(reference.model, other), channels(model, path)
    if set(theirs) != set(ours) or other.dynamics.event_shape[1] != path.dynamics.event_shape[1]:
        raise ValueError("The reference must have the same channels and the same number of states.")
    geometry = measure(reference.model.program, reference.draws, other)
    if basis := basis_of(reference, other):
        geometry = geometry.moved(basis)
    return geometry._replace(loadings=geometry.loadings[:, list(map(theirs.index, ours))])


def _geometry_of_values(reference: Mapping[str, Any], record: Record, path: Path) -> Geometry:
    """Sites that the reference lacks are the fit's own, moved to the basis of its loadings."""
    model, own = record.model, record.draws.at(0)
    given = by_leaf(reference, own)
    if unknown := sorted(given.keys() - {*own, *model.trace.sites, *model.trace.hidden}):
        raise ValueError(f"The reference holds {unknown}, but the free sites are {list(own)}.")
    given = {name: np.asarray(x, own[name].dtype)[None] for name, x in given.items() if name in own}
    for name, value in given.items():
        if value.shape[1:] != own[name].shape:
            raise ValueError(
                f'The reference must have shape {own[name].shape} for "{name}", but has shape '
                f"{value.shape[1:]}."
            )
    values, symmetry = (
        {name: x[None] for name, x in own.items()},
        require_symmetry(model.program, path),
    )
    names = [sites["loadings"] for sites in symmetry.emissions]
    if lacking := [x for x in (*names, *symmetry.dynamics.values()) if x not in given]:
        size, own = (
            path.dynamics.event_shape[1] // symmetry.num_lags,
            aligned(record, path.name).params,
        )
        values = {name: x[None] for name, x in own.items()}
        ours, theirs = (
            np.concatenate([x.get(name, 0 * own[name]).reshape(-1, size) for name in names])
            for x in (own, given)
        )
        if set(names) - set(given) or np.linalg.matrix_rank(theirs) < size:
            raise ValueError(
                f"The reference lacks {lacking}, without which it fixes no basis. Pass the whole "
                "result of ssm.simulate."
            )
        R = np.linalg.pinv(theirs) @ ours
        values = transform(symmetry, values, symmetry.on_lags(Basis(R[None], np.zeros((1, size)))))
    point = {name: x[None] for name, x in (values | given).items()}
    return measure(model.program, Draws(point, (1, 1)), path)
