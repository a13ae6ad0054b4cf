"""How much each state of a linear model explains, and so which come first and which are off."""

from dataclasses import replace

import jax
import numpy as np
import pandas as pd
from jax import Array

from ssm_ppl.analysis.alignment import Sizes, channel_scales, leading_signs, measure
from ssm_ppl.analysis.draws import Basis, Draws, over_draws
from ssm_ppl.analysis.invariants import ACTIVE_SHARE, factor_table, require_linear
from ssm_ppl.analysis.symmetry import Symmetry, find_symmetry
from ssm_ppl.program.companion import num_lags
from ssm_ppl.program.model_trace import Values
from ssm_ppl.program.program import Program
from ssm_ppl.results.record import Record
from ssm_ppl.results.views import basis_of, with_bases
from ssm_ppl.solvers.path import Path


def _sizes(record: Record, path: Path) -> Sizes:
    indices = record.draws.for_shares()
    geometry = measure(record.model.program, record.draws, path, indices)
    basis = basis_of(record, path)
    return (geometry.moved(basis.at(indices)) if basis else geometry).sizes()


def shares(record: Record, path: Path, threshold: float) -> pd.DataFrame:
    if not path.observed[0].name:
        raise ValueError(f'Shares of variance need an emission of "{path.name}", which has none.')
    for own in (path.dynamics, *(x.emission.inner for x in path.observed)):
        require_linear("Shares of variance", own, "loadings")
    model = record.model
    lags = num_lags(model.program, path.name)
    table = factor_table(_sizes(record, path), path, threshold, lags)
    labels = model.coords[model.dims(path.name, ())[-1]]
    return table.set_axis(labels[: len(table)].rename("state"))


def switched_off(record: Record, path: Path) -> list[int]:
    """The inactive states under an ARD prior on the loadings, unless all of them are."""
    symmetry = find_symmetry(record.model.program, path)
    if isinstance(symmetry, str) or not symmetry.has_ard_loadings or not _is_plain(path):
        return []
    is_active = shares(record, path, ACTIVE_SHARE)["active"].to_numpy()
    return np.flatnonzero(~is_active & is_active.any()).tolist()


def _is_plain(path: Path) -> bool:
    """Whether each emission has one matrix of loadings."""
    emissions = (x.emission.inner for x in path.observed)
    return not any(x.varies("loadings") or x.batch_of("loadings") for x in emissions)


def strongest_first(record: Record) -> Record:
    """The result of EM or VBEM with its states reordered, each with its largest loading positive.

    The draws themselves change, since that is another optimum of the same height.
    """
    # Processes that each see their own trials might not agree on an order.
    if not record.traits.orders_states or jax.process_count() > 1:
        return record
    for name, path in record.model.trace.paths.items():
        if not record.model.message(name)["infer"].get("align"):
            continue
        symmetry = find_symmetry(record.model.program, path)
        if isinstance(symmetry, str) or not _is_plain(path):
            continue
        if path.dynamics.event_shape[1] > symmetry.num_lags:
            record = _reordered(record, path, symmetry)
    return record


def found_sizes(record: Record, path: Path, symmetry: Symmetry) -> Sizes | None:
    """If the engine has measured the states. A site of loadings may span fewer lags than they."""
    if (variances := record.outcome.found.state_variances.get(path.name)) is None:
        return None
    flat, indices = record.draws.flat(), record.draws.for_shares()
    parts = (flat[sites["loadings"]][indices] for sites in symmetry.emissions)
    whole = [np.pad(x, ((0, 0), (0, 0), (0, variances.shape[1] - x.shape[2]))) for x in parts]
    return Sizes.of_draws(np.concatenate(whole, 1), variances)


def _reordered(record: Record, path: Path, symmetry: Symmetry) -> Record:
    outcome, count = record.outcome, len(record.draws)
    sizes = found_sizes(record, path, symmetry) or _sizes(record, path)
    strength = factor_table(sizes, path, 0, symmetry.num_lags)["variance_explained"].to_numpy()
    loadings = sizes.loadings[:, : len(strength)] / channel_scales(path)[:, None]
    turn = np.diag(leading_signs(loadings))
    turn = turn[np.argsort(-strength, kind="stable")] if symmetry.permutes else turn
    if np.array_equal(turn, np.eye(len(turn))):
        return record
    basis = Basis(np.tile(turn, (count, 1, 1)), np.zeros((count, len(turn))))
    turned = with_bases(record, {path.name: symmetry.on_lags(basis)})
    if not _is_as_probable(record.model.program, record.draws, turned.shown):
        return record

    def moved(point: Values) -> Values:
        found = turned.in_basis({name: np.asarray(x)[None, None] for name, x in point.items()})
        return {name: np.array(x[0, 0]) for name, x in found.items()}

    params, inclusion = moved(outcome.params or {}), moved(outcome.inclusion)
    others = {k: x for k, x in outcome.found.state_variances.items() if k != path.name}
    findings = outcome.found._replace(draws=turned.shown, state_variances=others)
    outcome = replace(
        outcome, draws=turned.shown, params=params, inclusion=inclusion, findings=findings
    )
    return replace(record, outcome=outcome, groups={})


def _log_prior(program: Program, values: Values, key: Array, _: None) -> Array:
    return program.run(values).bounded_log_prior()


def _is_as_probable(program: Program, draws: Draws, turned: Draws) -> bool:
    """False if the priors tell the states apart, or prefer a sign."""
    old, new = (next(over_draws(_log_prior, (), program, own, [0])) for own in (draws, turned))
    return bool(np.isfinite(old) and np.isclose(old, new, rtol=1e-9, atol=1e-7))
