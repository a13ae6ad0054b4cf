"""A fitted model bound to one data set, with the names and labels of its axes."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ssm_ppl.analysis.padding import is_cheap_to_pad, padded_program
from ssm_ppl.analysis.resources import in_float64
from ssm_ppl.analysis.sampled import refuse_sampled
from ssm_ppl.analysis.state_labels import labels_from_names, labels_of_components
from ssm_ppl.data.dataset import Data
from ssm_ppl.data.panels import Panel
from ssm_ppl.distributions import MarkovRegimes
from ssm_ppl.distributions.regimes import CHAIN_DIMS
from ssm_ppl.program.companion import num_lags
from ssm_ppl.program.covariate_gaps import bind_covariates
from ssm_ppl.program.model_trace import ModelTrace, Values
from ssm_ppl.program.program import Program
from ssm_ppl.solvers.base import Solver
from ssm_ppl.solvers.path import Observed, Path

Dims = tuple[str, ...]


def file_safe(name: str) -> str:
    """NetCDF and ArviZ reserve the slash that NumPyro's `scope` puts in names."""
    return name.replace("/", ".")


@dataclass
class LabelledModel:
    function: Callable  # as it was given to `fit`, under any handler
    data: Data
    program: Program
    state_names: Mapping[str, Any] | None = None  # by path, in place of the model's own
    among_many: bool = False  # series, which share fewer padded lengths

    @classmethod
    def create(
        cls, function: Callable, data: Data, constants: Values, values: Values
    ) -> "LabelledModel":
        """Raises if the model, on this data, has other sites than one draw's `values`."""
        with data.naming_cells():
            program = bind_covariates(function, *data.arguments, constants, values)
        shapes, wanted = (
            {name: np.shape(value) for name, value in x.items()}
            for x in (values, program.trace.values())
        )
        for name in sorted(wanted.keys() | shapes.keys()):
            if wanted.get(name) != shapes.get(name):
                have, need = (
                    f"shape {x[name]}" if name in x else "no entries" for x in (shapes, wanted)
                )
                raise ValueError(
                    f'The fit has {have} for the site "{name}", but here the model needs {need}. A '
                    "site with an entry for each step or trial cannot serve new ones: fit again "
                    "with those steps or trials included as NaN."
                )
        return cls(function, data, program.at(values))

    def on(self, data: Data, values: Values) -> "LabelledModel":
        """The same model on other data, with the constants of this one's."""
        refuse_sampled(
            self.trace, "results for other data or other times", "Fit the model to those."
        )
        return self.extended_to(data, values)

    def extended_to(self, data: Data, values: Values) -> "LabelledModel":
        """As `on`, for values whose shocks of any sampled path span that data."""
        self.program.structure.require_unchanged()
        other = LabelledModel.create(self.function, data, self.program.constants, values)
        other = replace(other, state_names=self.state_names, among_many=self.among_many)
        return other.correcting(self.program.solver.corrects)

    def correcting(self, corrects: bool) -> "LabelledModel":
        """Whether its solvers give corrected states, as after NUTS."""
        program = replace(self.program, solver=replace(self.program.solver, corrects=corrects))
        return LabelledModel(self.function, self.data, program, self.state_names, self.among_many)

    def named(self, state_names: Mapping[str, Any] | None) -> "LabelledModel":
        return LabelledModel(self.function, self.data, self.program, state_names, self.among_many)

    @property
    @in_float64
    def padded(self) -> Program | None:
        """One that serves nearby lengths too, and gives the same results at the data's steps."""
        with suppress(KeyError, ValueError):  # what the model holds for later steps may change
            if known := vars(self)["_padded"]:
                known.structure.require_unchanged()
            return known
        self.program.structure.require_unchanged()
        arguments = self.function, self.data, self.program, self.among_many
        found = padded_program(*arguments) if is_cheap_to_pad(self.program) else None
        self.padded = found and found[1]
        return vars(self)["_padded"]

    @padded.setter
    def padded(self, program: Program | None) -> None:
        vars(self)["_padded"] = program

    @property
    def trace(self) -> ModelTrace:
        """At some values: only its structure and its data have a meaning."""
        return self.program.trace

    @cached_property
    def emissions(self) -> dict[str, tuple[Path, Observed]]:
        return {
            site.name: (path, site)
            for path in self.trace.paths.values()
            for site in path.observed
            if site.name and site.emission.has_data
        }

    def path(self, site: str | None) -> Path:
        """By default the only one, or the only one that others were sampled to drive."""
        paths = self.trace.paths
        kept = [name for name, path in paths.items() if not path.is_sampled]
        return paths[
            _choose(site, kept if site is None and len(kept) == 1 else list(paths), "path")
        ]

    def emission(self, site: str | None) -> tuple[Path, Observed]:
        bare = sorted(self.trace.emission_names() - {"", *self.emissions})
        if site in bare or (bare and not self.emissions):
            raise ValueError(
                f'The site "{site if site in bare else bare[0]}" predicts nothing: it is a factor, '
                "or its data does not lie along its path's trials and steps. For predictions, give "
                "a site obs= with the shape of y."
            )
        return self.emissions[_choose(site, list(self.emissions), "emission")]

    def observed(self, site: str | None) -> tuple[Dims, np.ndarray]:
        """An emission's axes and data, with a row for each trial."""
        path, own = self.emission(site)
        shape = path.batch_shape + own.emission.event_shape
        return self.dims(own.name, ()), np.broadcast_to(own.value, shape)

    def is_input(self, covariate: Panel) -> bool:
        """Whether it is, as it stands, the `inputs` of dynamics or of an emission."""
        users = (x for path in self.trace.paths.values() for x in path.users().values())
        return any(_holds(getattr(own, "inputs", None), covariate.values) for own in users)

    def solver(self, path: Path) -> type[Solver]:
        return self.program.solver_class(path)

    def message(self, name: str) -> dict[str, Any]:
        return (self.trace.free_sites() | self.trace.sites | self.trace.hidden)[name]

    @cached_property
    def _sequence_dims(self) -> dict[str, Dims]:
        """Axes get a site's name in front where several sites would disagree on them."""
        paths, found = self.trace.paths, {}
        sizes = {(path.batch_shape, path.num_steps) for path in paths.values()}
        for name, path in paths.items():
            owner = f"{file_safe(name)}_"
            plates = sorted(self.message(name)["cond_indep_stack"], key=lambda frame: frame.dim)
            batch = [file_safe(frame.name) for frame in plates]
            if len(batch) != len(path.batch_shape):
                batch = [f"{owner}batch_{i}" for i in range(len(path.batch_shape))]
            leading = (
                *batch,
                "time" if len({steps for _, steps in sizes}) == 1 else f"{owner}time",
            )
            found[name] = (*leading, "state" if len(paths) == 1 else f"{owner}state")
            for site in (x for x in path.observed if x.emission.has_data):
                found[site.name] = (
                    *leading,
                    "channel" if len(self.emissions) == 1 else f"{file_safe(site.name)}_channel",
                )
        return found

    def dims(self, name: str, shape: tuple[int, ...]) -> Dims:
        """A site's axes: named by its role as an argument, or by the model, or else numbered."""
        if name in self._sequence_dims:
            return self._sequence_dims[name]
        site = self.message(name)
        declared = site.get("infer", {}).get("event_dims") or site.get("kwargs", {}).get(
            "event_dims"
        )
        plates = [
            file_safe(x.name) for x in sorted(site["cond_indep_stack"], key=lambda frame: frame.dim)
        ]
        by_role = self._role_dims(name)
        is_ours = set(declared or ()) <= {
            "state",
            "other_state",
            "channel",
            "other_channel",
            "input",
            "regressor",
            "regime",
        }
        own = by_role if by_role is not None and is_ours else list(declared or ())
        dims = (
            [*plates, *own] if len(plates) + len(own) == len(shape) else [None] * len(shape) + own
        )
        dims = dims[len(dims) - len(shape) :]
        sizes = {dim: len(labels) for dim, labels in self.coords.items()}
        return tuple(
            dim if dim and sizes.get(dim, size) == size else f"{file_safe(name)}_dim_{i}"
            for i, (dim, size) in enumerate(zip(dims, shape, strict=True))
        )

    def _role_dims(self, name: str) -> list[Any] | None:
        for use in self.program.uses.get(name, ()):
            if use.direct and use.argument in MarkovRegimes.axes:
                return [*CHAIN_DIMS[use.argument]]
        for use in (
            use
            for use in self.program.uses.get(name, ())
            if use.direct and use.user in self._sequence_dims
        ):
            is_path = use.user in self.trace.paths
            path = self.trace.paths[use.user] if is_path else self.emissions[use.user][0]
            own = path.dynamics if is_path else self.emissions[use.user][1].emission.inner
            *_, time, last = self._sequence_dims[use.user]
            names = {"time": time, "state": self._sequence_dims[path.name][-1], own.axes_name: last}
            if getattr(own, "num_factors", None) == path.dynamics.event_shape[1]:
                names["factor"] = names["state"]
            axes = own.own_axes(use.argument)
            if use.argument in (own.switches or ()):
                time_axis = ("time",) * (use.argument in own.timed_switches)
                axes = (*time_axis, "regime", *own.axes[use.argument])
                axes = axes[: np.ndim(own.source(use.argument))]
            dims = [names.get(axis, axis) for axis in axes]
            return [f"other_{dim}" if dim in dims[:i] else dim for i, dim in enumerate(dims)]
        return None

    @cached_property
    def coords(self) -> dict[str, pd.Index]:
        found: dict[str, pd.Index] = {}

        def label(dim: str, size: int, labels: pd.Index | None) -> None:
            if labels is not None and len(labels) == size:
                found[dim] = found[f"other_{dim}"] = labels.rename(None)
            found.setdefault(dim, pd.RangeIndex(size))
            found.setdefault(f"other_{dim}", found[dim])

        for name, path in self.trace.paths.items():
            label(self._sequence_dims[name][-1], path.dynamics.event_shape[1], None)
            for site in path.observed:
                *batch, time, _ = self._sequence_dims[name]
                panel = self.data.panel_of(site.name, site.value)
                if site.name in self.emissions:
                    label(
                        self._sequence_dims[site.name][-1],
                        site.emission.event_shape[1],
                        panel and panel.columns,
                    )
                label(time, path.num_steps, (panel or self.data.first).time)
                for dim, size in zip(batch, path.batch_shape, strict=True):
                    label(dim, size, (panel or self.data.first).trials)
                for own in (path.dynamics, site.emission.inner):
                    for covariate in self.data.covariates.values():
                        is_table = covariate.values.ndim > 1 or path.dynamics.structure
                        if is_table and _holds(getattr(own, "inputs", None), covariate.values):
                            label("input", np.shape(own.inputs)[-1], covariate.columns)
            for effects in path.dynamics.event_effects.values():
                for dim, names in effects.labels().items():
                    # Under `scope` two paths may have other events on one axis, which numbers them.
                    is_alone = names == tuple(found.get(dim, names))
                    label(dim, len(names), pd.Index(names if is_alone else range(len(names))))
            if (labels := self._state_labels(path, found)) is not None:
                label(self._sequence_dims[name][-1], len(labels), labels)
            if len(self.trace.paths) == 1 and (lags := num_lags(self.program, name)) > 1:
                states = found["state"]
                label("factor", len(states) // lags, states[: len(states) // lags])
        return found

    def require_valid_names(self) -> None:
        """Before a fit, so that a slip in the state names does not cost its result."""
        for name, path in self.trace.paths.items():
            if self.message(name)["infer"].get("state_names") is not None:
                self._state_labels(path, {})

    def _state_labels(self, path: Path, coords: dict[str, pd.Index]) -> pd.Index | None:
        declared = self.message(path.name)["infer"].get("state_names")
        if (names := (self.state_names or {}).get(path.name, declared)) is not None:
            size, lags = path.dynamics.event_shape[1], num_lags(self.program, path.name)
            return labels_from_names(names, path.name, size, lags)
        if structure := path.dynamics.structure:
            axis = self._sequence_dims.get(path.observed[0].name, ("",))[-1]
            channels = coords.get(axis, ())
            if len(channels) != structure.num_blocks:
                channels = pd.RangeIndex(structure.num_blocks)
            return labels_of_components(structure, channels, coords.get("input"))
        return None

    def dataset(self, variables: Mapping[str, tuple[Dims, Any]], **coords: Any) -> xr.Dataset:
        """The variables with the labels of their axes, which `coords` may add to or replace."""
        # An axis would overwrite a variable of its name.
        axes = {dim for dims, _ in variables.values() for dim in dims}
        dataset = xr.Dataset(
            {
                file_safe(name) + "_" * (name in axes): (dims, np.asarray(x))
                for name, (dims, x) in variables.items()
            }
        )
        labels = self.coords | coords
        return dataset.assign_coords(
            {dim: labels.get(str(dim), np.arange(size)) for dim, size in dataset.sizes.items()}
        )

    def site_dataset(self, draws: Values) -> xr.Dataset:
        """Sites shaped (chain, draw, ...)."""
        return self.dataset(
            {
                name: (("chain", "draw", *self.dims(name, x.shape[2:])), x)
                for name, x in draws.items()
            }
        )


def _holds(inputs: Any, covariate: np.ndarray) -> bool:
    covariate = covariate[:, None] if covariate.ndim == 1 else covariate
    if np.shape(inputs) != covariate.shape:
        return False
    return bool(((inputs == covariate) | np.isnan(covariate)).all())


class DeferredModel(LabelledModel):
    """One whose program is made when it is first needed."""

    def __init__(self, function: Callable, data: Data, bind: Callable[[], Program]) -> None:
        self.function, self.data, self._bind = function, data, bind

    @cached_property
    @in_float64
    def program(self) -> Program:  # type: ignore[override]
        return self._bind()


def _choose(site: str | None, names: list[str], kind: str) -> str:
    if site is None and len(names) == 1:
        return names[0]
    if site not in names:
        problem = f"has {len(names)} {kind}s" if site is None else f'has no {kind} "{site}"'
        raise ValueError(f"The model {problem}. Set site= to one of {names}.")
    return site
