"""Offsets taken at the centre of the inputs, where they are nearly independent of the weights.

With inputs far from zero, the offset d and the weights D lie along a thin ridge. Engines work with
d + D ū and inputs u - ū, which is the same model, and report d.
"""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import jax.numpy as jnp

from ssm_ppl.program.model_trace import ModelTrace, Values, is_real
from ssm_ppl.program.program import Program
from ssm_ppl.program.site_values import SiteValues
from ssm_ppl.program.structure import Use


class Origin(NamedTuple):
    """The sites that are the offset and the input weights of a path or an emission."""

    user: str
    bias: str
    weights: str
    in_prior: bool  # the offset's prior is stated at a centre


def _users(trace: ModelTrace) -> dict[str, Any]:
    return {name: x for path in trace.paths.values() for name, x in path.users().items()}


def find_origins(program: Program) -> tuple[Origin, ...]:
    trace, found = program.trace, []
    sites, values = trace.free_sites(), trace.values()
    # A centre that moved with the sites would be no fixed change of coordinates.
    moving = {(x.user, x.argument) for uses in program.uses.values() for x in uses}
    for user, own in _users(trace).items():
        direct = program.direct_sites(user)
        if not direct.keys() >= {"bias", "input_weights"}:
            continue
        bias, weights = direct["bias"], direct["input_weights"]
        is_plain = (jnp.ndim(values[bias]), jnp.ndim(values[weights])) == (1, 2)
        sets_start = getattr(own, "stationary", False) and "initial_mean" not in own.given()
        if (
            is_plain
            and not (sets_start or own.varies("bias"))
            and len(program.uses[bias]) == 1
            and is_real(sites[bias])
            and moving.isdisjoint({(user, "inputs"), (bias, "center")})
        ):
            in_prior = Use(bias, "weights", True) in program.uses[weights]
            found.append(Origin(user, bias, weights, in_prior))
    return tuple(found)


def centers_of(origins: tuple[Origin, ...], trace: ModelTrace) -> Values:
    """By offset: the centre that its prior names, or else the mean of its inputs."""

    def center(origin: Origin) -> Any:
        if origin.in_prior:
            return trace.prior(origin.bias).center
        inputs = _users(trace)[origin.user].array("inputs")
        return jnp.nan_to_num(jnp.nanmean(inputs.reshape(-1, inputs.shape[-1]), 0))

    return {origin.bias: center(origin) for origin in origins}


def at_centers(origins: tuple[Origin, ...], centers: Values, values: Mapping[str, Any]) -> Values:
    moved = {x.bias: values[x.bias] + values[x.weights] @ centers[x.bias] for x in origins}
    return {**values, **moved}


def at_zero(origins: tuple[Origin, ...], centers: Values, values: Mapping[str, Any]) -> Values:
    """The inverse of `at_centers`."""
    return at_centers(origins, {name: -center for name, center in centers.items()}, values)


@dataclass(frozen=True, eq=False)
class CenteredProgram(Program):
    """A program whose offsets are those at the centres. Its `trace` gives only structure."""

    origins: tuple[Origin, ...] = ()
    detached: tuple[str, ...] = ()  # fixed offsets, whose priors no longer bear on the weights

    @classmethod
    def of(
        cls, program: Program, origins: tuple[Origin, ...], detached: tuple[str, ...]
    ) -> "CenteredProgram":
        own = {x.name: getattr(program, x.name) for x in fields(Program)}
        return cls(**own, origins=origins, detached=detached)

    @property
    def uses(self) -> dict[str, list[Use]]:
        offsets = *(origin.bias for origin in self.origins), *self.detached
        gone = {Use(name, "weights", True) for name in offsets}
        return {k: [x for x in found if x not in gone] for k, found in self.structure.uses.items()}

    def run_with(self, site_values: SiteValues) -> ModelTrace:
        trace = super().run_with(site_values)
        centers, sites = centers_of(self.origins, trace), dict(trace.sites)
        by_user = {origin.user: centers[origin.bias] for origin in self.origins}
        for name in (*(x.bias for x in self.origins if x.in_prior), *self.detached):
            sites[name] = sites[name] | {"fn": sites[name]["fn"].at_center()}

        def centered(user: str, own: Any) -> Any:
            if user not in by_user:
                return own
            return own.map_inner(lambda x: x.replace(inputs=x.array("inputs") - by_user[user]))

        paths = {
            name: replace(
                path,
                dynamics=centered(name, path.dynamics),
                observed=tuple(
                    x._replace(emission=centered(x.name, x.emission)) for x in path.observed
                ),
            )
            for name, path in trace.paths.items()
        }
        return replace(trace, sites=sites, paths=paths)


def fixed_offsets(program: Program) -> tuple[str, ...]:
    """Offsets that the model fixes, though their prior is stated at a centre."""
    uses = (use for found in program.uses.values() for use in found if use.argument == "weights")
    return tuple(use.user for use in uses if program.trace.sites[use.user].get("pinned"))


def conjugate_origins(program: Program) -> tuple[Origin, ...]:
    """Those whose priors, if any, are independent at the centre."""
    sites = program.trace.free_sites()
    return tuple(
        x
        for x in find_origins(program)
        if x.in_prior or sites[x.bias]["type"] == sites[x.weights]["type"] == "param"
    )
