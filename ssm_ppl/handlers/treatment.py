"""How each path is treated, from the sites that depend on it."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from math import prod

from ssm_ppl.compat.numpyro import Trace
from ssm_ppl.distributions.likelihood import Rows
from ssm_ppl.handlers.dependence import VALUE, Part, path_shapes
from ssm_ppl.handlers.shocks import asked_to_marginalize
from ssm_ppl.solvers.path import Path

FAR = "a site reads steps of it that lie far apart, or passes it through a loop such as a scan"
Sources = Mapping[Part, frozenset[str]]


@dataclass(frozen=True)
class Treatment:
    # By path that is sampled, why: the words after "because".
    sampled: Mapping[str, str] = field(default_factory=dict)
    # By observed site that is no emission of a path, the paths that it reads and belongs to. They
    # are stacked if they are integrated out, and the first owns it.
    readers: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    rows: Mapping[str, Rows | None] = field(default_factory=dict)

    def sampling(self, reasons: Mapping[str, str]) -> "Treatment":
        return Treatment({**reasons, **self.sampled})


def revised(
    known: Treatment, sources: Sources, paths: Mapping[str, Path], sites: Trace, engine: str
) -> Treatment:
    """One step on: with more paths to sample if there are any, and otherwise with the readers."""
    reasons, reads = _uses(sources, paths, sites, engine)
    groups = _groups([x - _sampled(paths) for x in reads.values()], list(paths))
    if not (reasons := {k: x for k, x in reasons.items() if k not in _sampled(paths)}):
        for group in groups:
            reasons |= _unstackable([paths[name] for name in group])
    if reasons:
        return sampling(known, reasons, paths, sites, engine)
    readers = {
        site: next((x for x in groups if own & {*x}), (min(own, key=list(paths).index),))
        for site, own in reads.items()
    }
    return replace(known, readers=readers)


def sampling(
    known: Treatment,
    reasons: Mapping[str, str],
    paths: Mapping[str, Path],
    sites: Trace,
    engine: str,
) -> Treatment:
    """Raises if one of those paths must be integrated out."""
    for name, reason in reasons.items():
        if paths[name].regimes:
            raise ValueError(_with_regimes(engine, name, reason))
        if asked_to_marginalize(sites[name]):
            raise ValueError(
                f'{engine} cannot integrate out "{name}", because {reason}. Leave '
                'infer={"marginalize": True} out, and it is sampled.'
            )
    return known.sampling(reasons)


def _sampled(paths: Mapping[str, Path]) -> set[str]:
    return {name for name, path in paths.items() if path.is_sampled}


def _with_regimes(engine: str, name: str, reason: str) -> str:
    return (
        f'{engine} cannot integrate out "{name}": {reason}.\nA path with regimes needs emissions, '
        "whose first argument is the path itself. Regimes go through ssm.by_regime or "
        "ssm.RegimeEmission."
    )


def _uses(
    sources: Sources, paths: Mapping[str, Path], sites: Trace, engine: str
) -> tuple[dict[str, str], dict[str, set[str]]]:
    """Why some paths must be sampled; and by observed site, the paths that it reads."""
    owners = {x.name: k for k, y in paths.items() for x in y.observed if not x.emission.reads_paths}
    hidden = {name: path for path in paths.values() for name in path_shapes({"": path})}
    reasons: dict[str, str] = {}
    reads: dict[str, set[str]] = {}
    for (site, argument), names in sources.items():
        for name in sorted(names & hidden.keys()) if argument != VALUE else ():
            if hidden[name].regimes:
                raise ValueError(
                    _with_regimes(engine, name, f'the site "{site}" also depends on it')
                )
            if site in hidden:
                reasons[name] = f'it drives the path "{site}"'
            elif owners.get(site, name) != name:
                reasons[name] = f'it drives "{site}", an emission of "{owners[site]}"'
            elif not sites[site].get("is_observed"):
                reasons.setdefault(name, f'the unobserved site "{site}" depends on it')
            elif not (site in owners and paths[name].is_sampled):
                reads.setdefault(site, set()).add(name)
    return reasons, reads


def _groups(sets: Collection[set[str]], order: list[str]) -> list[tuple[str, ...]]:
    """The paths that sites tie together."""
    groups: list[set[str]] = []
    for own in filter(None, sets):
        tied = [x for x in groups if x & own]
        groups = [x for x in groups if x not in tied] + [own.union(*tied)]
    return [tuple(name for name in order if name in x) for x in groups]


def _unstackable(group: list[Path]) -> dict[str, str]:
    """The largest stays, with those that have its steps and trials."""
    size: Callable[[Path], int] = lambda x: prod(x.dynamics.shape()[:-1])  # noqa: E731
    largest = max(group, key=size)
    found = {
        x.name: f'it shares a site with "{largest.name}", which has other steps or trials'
        for x in group
        if x.dynamics.shape()[:-1] != largest.dynamics.shape()[:-1]
    }
    lagged = "it has a LaggedEmission beside a likelihood of another kind"
    return found | {x.name: lagged for x in group if x.is_lagged}
