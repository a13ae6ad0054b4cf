"""A model bound to its arguments: what every engine and every analysis works on."""

from collections.abc import Callable, Hashable, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from numpyro import handlers

from ssm_ppl.compat.jax import WHOLE_SCATTERS, is_concrete, known_numbers
from ssm_ppl.compat.numpyro import ONE_THREAD, Message, Trace, own_handlers, without_validation
from ssm_ppl.compat.provenance import trace_settings
from ssm_ppl.handlers.dependence import shape_of
from ssm_ppl.handlers.path_finder import PathFinder
from ssm_ppl.handlers.readers import with_readers
from ssm_ppl.handlers.shocks import ThroughShocks
from ssm_ppl.handlers.treatment import Treatment
from ssm_ppl.priors.constants import KeepConstants, static_constants
from ssm_ppl.program.arguments import Arguments
from ssm_ppl.program.model_trace import ModelTrace, Values, scale_of
from ssm_ppl.program.reuse import frozen, reused
from ssm_ppl.program.site_values import SiteValues
from ssm_ppl.program.staging import stage
from ssm_ppl.program.structure import ModelStructure, Use
from ssm_ppl.solvers.base import Solver
from ssm_ppl.solvers.choice import SolverChoice
from ssm_ppl.solvers.path import Broken, Gaps, Path

_UNKNOWN: Any = None


@dataclass(frozen=True, eq=False)
class Program:
    """Made by `binding.bind`."""

    model: Callable  # with no handler
    solver: SolverChoice
    arguments: Arguments
    constants: Values  # of `from_data`
    declared: Values = field(default_factory=dict)  # by the `param` sites
    gaps: Mapping[str, Gaps] = field(default_factory=dict)
    most_gaps: Mapping[str, int | None] = field(default_factory=dict)
    broken: Mapping[str, Broken | None] = field(default_factory=dict)
    traces_data: bool = True  # otherwise the model reads it with NumPy, and it is compiled in
    trace: ModelTrace = _UNKNOWN  # at an engine's starting values, or at a fit's first draw
    structure: ModelStructure = _UNKNOWN
    length: int | None = None  # of the data, if any rows after those are padding
    is_padded: bool = False  # as `Path.is_padded`
    treatment: Treatment = field(default_factory=Treatment)
    # NumPyro's checks would hold a path's placeholder, or a gap, against a site that reads it.
    validates: bool = True

    @property
    def uses(self) -> dict[str, list[Use]]:
        return self.structure.uses

    def direct_sites(self, user: str) -> dict[str, str]:
        """By argument of a path or an emission, the site whose value it is."""
        return {
            use.argument: name
            for name, uses in self.uses.items()
            for use in uses
            if use.user == user and use.direct
        }

    @property
    def inputs(self) -> Any:
        """What compiled code takes as arguments, so that it serves other data too."""
        return (self.arguments.arrays, self.constants) if self.traces_data else None

    def with_inputs(self, inputs: Any) -> "Program":
        if inputs is None:
            return self
        return replace(
            self, arguments=self.arguments._replace(arrays=inputs[0]), constants=inputs[1]
        )

    def compile(self, function: Callable, *examples: Any, name: Hashable = None) -> Callable:
        """`function(program, *args)`, as a compiled function of arguments like the examples.

        It runs the model as it is now, on this program's `inputs` unless it is given others.
        A function with a `name` is traced once for all programs of one `key`. That name must then
        tell it from any function that computes something else from the same program and arguments.
        """
        with known_numbers():
            inputs = self.inputs and ([jnp.asarray(x) for x in self.inputs[0]], self.constants)

        def make() -> Callable:
            return stage(
                lambda x, *args: function(self.with_inputs(x), *args),
                inputs,
                *examples,
                options=self._options(),
            )

        with ONE_THREAD:
            leaves, structure = jax.tree.flatten((inputs, examples))
            if name is None or not is_concrete(jnp.zeros(())):
                self.structure.require_unchanged(afresh=True)
                staged = make()
            else:
                key = name, self.key, trace_settings(), structure, *map(shape_of, leaves)
                staged = reused(key, self.structure, make)
        return lambda *args, inputs=inputs: staged(inputs, *args)

    @cached_property
    def key(self) -> tuple:
        """Programs with equal keys differ only in their `inputs`, and in where they start."""
        solver, treatment = self.solver, self.treatment
        try:
            model = self.structure.key, frozen(solver.options)
        except TypeError:
            model = self.structure, tuple(map(id, solver.options.values()))
        return (
            type(self),
            model,
            (solver.name, solver.needs_gradient, solver.corrects, *self.solver_classes().values()),
            frozen((self.gaps, self.most_gaps, self.broken, self.is_padded, self.validates)),
            frozen((list(treatment.sampled), treatment.readers, treatment.rows)),
        )

    def _options(self) -> dict | None:
        reads_paths = self.treatment.readers or self.trace.sampled_paths()
        return WHOLE_SCATTERS if reads_paths and self.structure.updates_in_place else None

    def at(self, values: Mapping[str, Any]) -> "Program":
        """The program with its `trace` at these values, and the gaps that its data has there."""
        own = self.trace.values() if self.trace and not self.gaps else {}
        if own and own.keys() == values.keys() and all(x is values[k] for k, x in own.items()):
            return self.with_trace(self.trace)
        with known_numbers():
            bare = replace(self, gaps={}, most_gaps={}, broken={}, is_padded=False)
            return self.with_trace(bare.run(values))

    def with_trace(self, trace: ModelTrace) -> "Program":
        """As `at`, given a run of this program."""
        paths, length = trace.paths, self.length
        is_padded = length is not None and all(x.is_complete_until(length) for x in paths.values())
        gaps = {name: path.known_gaps() or "any" for name, path in paths.items()}
        most = {name: path.known_most_gaps() for name, path in paths.items()}
        if is_padded:  # whatever the length, even with no row added
            gaps, most = dict.fromkeys(gaps, "any"), dict.fromkeys(most)
        broken = {name: path.known_broken() for name, path in paths.items()}
        trace = replace(trace, paths={k: replace(x, gaps=gaps[k]) for k, x in paths.items()})
        return replace(
            self, gaps=gaps, most_gaps=most, broken=broken, trace=trace, is_padded=is_padded
        )

    def with_arguments(self, args: tuple, kwargs: dict | None) -> "Program":
        """The same program on arguments that may be traced, and whose gaps may lie anywhere."""
        new = Arguments.of(args, kwargs)
        same_arrays = new.has_arrays_of(self.arguments)
        if not (new.has_rest_of(self.arguments) and (same_arrays or self.traces_data)):
            raise ValueError(
                "The model's arguments differ from those given to init, in a part that is no array "
                "or that the model reads with NumPy. Call init again."
            )
        if same_arrays:
            return self
        other = replace(
            self, arguments=new, gaps=dict.fromkeys(self.gaps, "any"), most_gaps={}, broken={}
        )
        if not self.constants:
            return other
        try:
            trace = replace(other, constants=static_constants(self.constants)).run(
                self.trace.values()
            )
        except Exception:
            if all(map(is_concrete, new.arrays)):
                raise
            return other  # `from_data` reads the data with NumPy, and cannot follow traced data
        return replace(other, constants=trace.constants())

    def run(
        self,
        values: Mapping[str, Any],
        unconstrained: Values | None = None,
        fallback: Callable[[Message], Any] | None = None,
    ) -> ModelTrace:
        return self.run_with(
            SiteValues(values, unconstrained or {}, fallback, {}, {**self.declared})
        )

    def run_with(self, site_values: SiteValues) -> ModelTrace:
        finder = PathFinder(gaps=self.gaps, readers=self.treatment.readers)
        shocks = ThroughShocks(self.treatment.sampled, on_path=finder.keep_sampled)
        sites = self._execute(site_values, finder, shocks)
        hidden = {site["name"]: site for site in finder.held_back} | finder.path_sites
        paths = {
            k: replace(
                x,
                most_gaps=self.most_gaps.get(k),
                broken=self.broken.get(k),
                is_padded=self.is_padded,
            )
            for k, x in finder.finish().items()
        }
        trace = ModelTrace(sites, paths, hidden, dict(site_values.unconstrained))
        if not self.treatment.readers:
            return trace
        same = replace(self, constants=trace.constants(), declared=site_values.declared)
        values = trace.values()
        paths = with_readers(
            paths, self.treatment, sites | hidden, lambda x: same.sites_at({**values, **x})
        )
        return replace(trace, paths=paths)

    def sites_at(self, values: Mapping[str, Any]) -> Trace:
        """Every site of the model, given values of the free sites and of the paths."""
        site_values, shocks = (
            SiteValues(values, declared={**self.declared}),
            ThroughShocks(self.treatment.sampled, values),
        )
        return self._execute(site_values, nullcontext(), shocks) | shocks.path_sites

    def checks(self) -> AbstractContextManager:
        """The context to run its model in."""
        return nullcontext() if self.validates else without_validation()

    def _execute(self, site_values: SiteValues, finder: Any, shocks: ThroughShocks) -> Trace:
        args, kwargs = self.arguments.joined()
        with (
            own_handlers(),
            self.checks(),
            handlers.trace() as trace,
            handlers.seed(rng_seed=0),
            handlers.substitute(substitute_fn=site_values),
            KeepConstants(None, self.constants),
            finder,
            shocks,
        ):
            self.model(*args, **kwargs)
        return trace

    def deterministic(self, values: Mapping[str, Any]) -> Values:
        """The deterministic sites that do not depend on a path."""
        trace = self.run(values)
        sites = trace.sites | trace.hidden
        return {name: sites[name]["value"] for name in self.structure.deterministic}

    def solver_class(self, path: Path) -> type[Solver]:
        return self.solver.solver_class(path)

    def solver_classes(self) -> dict[str, type[Solver]]:
        return {name: self.solver_class(path) for name, path in self.trace.paths.items()}

    def gradient_objection(self) -> str | None:
        found = (self.solver_class(x).gradient_objection(x) for x in self.trace.paths.values())
        return next(filter(None, found), None)

    def solvers(self, trace: ModelTrace, key: Array | None = None) -> dict[str, Solver]:
        return {
            name: self.solver(path, None if key is None else jax.random.fold_in(key, i))
            for i, (name, path) in enumerate(trace.paths.items())
        }

    def leading_solvers(self, trace: ModelTrace, key: Array | None = None) -> dict[str, Solver]:
        """One for each group of paths, whose likelihoods add up."""
        return {k: x for k, x in self.solvers(trace, key).items() if trace.paths[k].leads}

    def log_likelihood(self, trace: ModelTrace, key: Array | None = None) -> Array:
        """Of the paths' emissions, each under its `scale`."""
        terms = (
            jnp.sum(scale_of(trace.hidden[name]) * solver.log_likelihood())
            for name, solver in self.leading_solvers(trace, key).items()
        )
        return sum(terms, start=jnp.zeros(()))

    def log_joint(self, values: Mapping[str, Any], unconstrained: Values | None = None) -> Array:
        """Of the sites and the data, with the paths integrated out and no Jacobian."""
        trace = self.run(values, unconstrained)
        return trace.log_prior() + self.log_likelihood(trace)
