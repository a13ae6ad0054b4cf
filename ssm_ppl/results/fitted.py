"""What a fit holds: its draws, the basis in which it shows them, and their export to ArviZ."""

import warnings
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, Self

import jax
import numpy as np
import xarray as xr

from ssm_ppl.analysis.alignment import channel_scales, find_basis, measure
from ssm_ppl.analysis.draws import Basis, Draws
from ssm_ppl.analysis.labels import LabelledModel
from ssm_ppl.analysis.resources import in_float64
from ssm_ppl.analysis.symmetry import Symmetry, find_symmetry, transform
from ssm_ppl.compat import arviz
from ssm_ppl.data.dataset import Data, read_data
from ssm_ppl.infer.relevance import find_relevances
from ssm_ppl.methods.checks import rhat_problem, solver_problems
from ssm_ppl.methods.outcome import Correction, Outcome
from ssm_ppl.program.reading import Values, support_of
from ssm_ppl.results import export
from ssm_ppl.solvers.path import Path
from ssm_ppl.validation import FitWarning

SAMPLERS = ("nuts", "gibbs", "pmmh")


class FittedModel:
    """Computations always use the engine's own draws. Alignment changes only what is shown."""

    def __init__(
        self,
        model: Callable,
        labelled: LabelledModel,
        method: str,
        seed: int,
        options: dict[str, Any],
        outcome: Outcome,
        fitter: Callable,
        bases: Mapping[str, Basis] | None = None,
    ) -> None:
        self.method = method
        self._model, self._labelled, self._seed, self._options = model, labelled, seed, options
        self._outcome = outcome
        self._draws = outcome.draws
        self._fitter = fitter
        self._bases = dict(bases or {})
        self._groups: dict[str, xr.Dataset] = {}  # those that were costly, or drawn on request

    @cached_property
    def params(self) -> dict[str, np.ndarray]:
        """Each free site's value: the optimum, or the posterior mean."""
        if self._outcome.params is not None and not self._bases:
            return dict(self._outcome.params)
        return {name: np.asarray(value.mean((0, 1))) for name, value in self._shown.items()}

    @property
    def objective(self) -> np.ndarray | None:
        """An optimiser's history, in which higher is better. None for a sampler."""
        return self._outcome.objective

    @cached_property
    @in_float64
    def problems(self) -> tuple[str, ...]:
        """The checks that the run failed, each with its remedy."""
        found = [*self._outcome.problems, *solver_problems(self._labelled, self._draws)]
        if self._is_sampled:
            reading, symmetries = self._labelled.reading, self._symmetries()
            # The precision of an unused column wanders over decades, and means nothing.
            idle = {x.site for x in find_relevances(reading, self._labelled.uses)}
            sites = reading.free_sites().items()
            names = [
                k
                for k, x in sites
                if x["type"] == "sample" and not support_of(x).is_discrete and k not in idle
            ]
            problem = rhat_problem(
                {name: self._shown[name] for name in names}, bool(self._bases), bool(symmetries)
            )
            found += [problem] if problem else []
        return tuple(found)

    @property
    def converged(self) -> bool:
        """Whether the run passed all of its checks."""
        return not self.problems

    @property
    def correction(self) -> Correction | None:
        """The importance correction that follows NUTS on a Laplace marginal."""
        return self._outcome.correction

    @cached_property
    @in_float64
    def posterior(self) -> xr.Dataset:
        """The labelled draws of `idata.posterior`, without the work of the other groups."""
        return export.posterior_group(
            self._labelled, Draws(self._shown, self._draws.shape), self._draws, self._bases
        )

    @cached_property
    @in_float64
    def idata(self) -> Any:
        """ArviZ's own container. Its `log_likelihood` holds leave-one-step-out terms."""
        return arviz.container(self._all_groups())

    @property
    def raw(self) -> Self:
        """This fit with its draws as the engine gave them, not aligned."""
        return self._with_bases({}) if self._bases else self

    @in_float64
    def align(
        self,
        method: str | None = None,
        *,
        form: str | None = None,
        reference: "FittedModel | None" = None,
        site: str | None = None,
    ) -> Self:
        """This fit with every draw in one basis of the state. No draw's likelihood changes.

        Args:
            method: "procrustes" rotates, "permutation" only flips and reorders, and "varimax"
                rotates towards simple loadings. By default the first that the model allows.
            form: "identity_noise" for Q = I, or "orthonormal_loadings".
            reference: Another fit to the same channels, whose basis this one takes.
            site: The path, if the model has several.
        """
        path = self._labelled.path(site)
        symmetry = self._symmetry(path)
        target = None if reference is None else reference._geometry_for(self._labelled, path)
        basis = find_basis(
            symmetry,
            measure(self._labelled, self._draws, path),
            channel_scales(path),
            method,
            form,
            target,
        )
        return self._with_bases(self._bases | {path.name: basis})

    def _symmetry(self, path: Path) -> Symmetry:
        symmetry = find_symmetry(self._labelled, path)
        if isinstance(symmetry, str):
            raise ValueError(f'The state of "{path.name}" has no basis to choose: {symmetry}.')
        return symmetry

    def _geometry_for(self, other: LabelledModel, path: Path) -> Any:
        """This fit's geometry as it is shown, with its channels in the order of another's."""
        self._warn_if_unreadable()
        own = self._labelled.path(path.name if len(self._labelled.reading.paths) > 1 else None)
        mine, theirs = (
            [
                (i, label)
                for i, x in enumerate(p.observed)
                for label in b.coords[b.dims(x.name, ())[-1]]
            ]
            for b, p in ((self._labelled, own), (other, path))
        )
        if set(mine) != set(theirs) or own.dynamics.event_shape[1] != path.dynamics.event_shape[1]:
            raise ValueError(
                "The reference must have the same channels and the same number of states."
            )
        geometry = measure(self._labelled, self._draws, own)
        geometry = geometry.moved(self._bases[own.name]) if own.name in self._bases else geometry
        return geometry._replace(
            loadings=geometry.loadings[:, [mine.index(label) for label in theirs]]
        )

    def _with_bases(self, bases: Mapping[str, Basis]) -> Self:
        fit = type(self)(
            self._model,
            self._labelled,
            self.method,
            self._seed,
            self._options,
            self._outcome,
            self._fitter,
            bases,
        )
        fit._groups = dict(self._groups)
        return fit

    @property
    def _is_sampled(self) -> bool:
        return self.method in SAMPLERS and self._outcome.objective is None

    def _symmetries(self) -> dict[str, Symmetry]:
        found = {
            name: find_symmetry(self._labelled, path)
            for name, path in self._labelled.reading.paths.items()
        }
        sites = self._labelled.reading.free_sites()

        def is_open(symmetry: Symmetry) -> bool:
            """Loadings that a sampler leaves fixed pin the basis."""
            return not self._is_sampled or all(
                sites[x["loadings"]]["type"] == "sample" for x in symmetry.emissions
            )

        return {name: x for name, x in found.items() if not isinstance(x, str) and is_open(x)}

    def _aligned_by_default(self, everywhere: bool = False) -> Self:
        fit = self
        for name in self._symmetries() if self._is_sampled else ():
            if name not in self._bases and (
                everywhere or self._labelled.message(name)["infer"].get("align")
            ):
                fit = fit.align(site=name)
        return fit

    def _warn_if_unreadable(self) -> None:
        """An average of loadings means nothing unless the draws share a basis."""
        if (
            self._is_sampled
            and self._symmetries().keys() - self._bases.keys()
            and not self.converged
        ):
            warnings.warn(
                "The draws do not share a basis of the state, so this average blurs them. "
                "First call fit.align().",
                FitWarning,
                stacklevel=4,
            )

    def _basis_of(self, path: Path) -> Basis | None:
        self._warn_if_unreadable()
        return self._bases.get(path.name)

    @in_float64
    def _in_basis(self, values: Values) -> Values:
        """Sites shaped (chain, draw, ...) as they are shown. Those not given are the fit's own."""
        flat = Draws(
            self._draws.values
            | {k: np.broadcast_to(x, self._draws.values[k].shape) for k, x in values.items()},
            self._draws.shape,
        ).flat()
        for name, basis in self._bases.items():
            flat = transform(self._symmetry(self._labelled.path(name)), flat, basis)
        return {name: flat[name].reshape(self._draws.values[name].shape) for name in values}

    @cached_property
    def _shown(self) -> Values:
        return self._in_basis(self._draws.values) if self._bases else self._draws.values

    def _all_groups(self) -> dict[str, xr.Dataset]:
        if "sample_stats" not in self._groups:
            self._groups |= export.draw_groups(self._labelled, self._outcome)
        groups = {"posterior": self.posterior, **export.data_groups(self._labelled), **self._groups}
        return {name: group for name, group in groups.items() if group.data_vars}

    def _add_groups(self, **groups: xr.Dataset) -> Any:
        self._groups |= groups
        vars(self).pop("idata", None)
        return self.idata

    def _rebind(self, data: Data) -> LabelledModel:
        shapes = {name: value.shape[2:] for name, value in self._draws.values.items()}
        return LabelledModel.create(self._model, data, self._labelled.program.constants, shapes)

    def _bind(self, y: Any, covariates: Mapping[str, Any] | None) -> LabelledModel:
        if y is not None:
            return self._rebind(read_data(y, covariates, like=self._labelled.data))
        if covariates is not None:
            raise ValueError(
                "covariates belong to new data. Pass y too, or neither for the training data."
            )
        return self._labelled

    def _refit(self, data: Data) -> Self:
        fit = self._fitter(
            self._model, data, self.method, self._seed, False, self._options, self._last_values()
        )
        for problem in fit._aligned_by_default(everywhere=True).problems:
            warnings.warn(f"In a refit: {problem}", FitWarning, stacklevel=2)
        return fit

    def _last_values(self) -> Values:
        """Where another run can go on from."""
        if self._outcome.params is not None:
            return self._outcome.params
        if self._is_sampled:
            return self._draws.at(len(self._draws) - 1)
        return jax.tree.map(lambda value: value.mean((0, 1)), self._draws.values)
