"""Draws small model programs, and pairs of them that differ in one thing, as plain specs."""

from dataclasses import dataclass, replace
from random import Random
from typing import NamedTuple

import numpy as np


class Shape(NamedTuple):
    states: int
    channels: int
    steps: int
    trials: tuple[int, ...] = ()


# Few shapes, so that JAX reuses its compiled operations. JAX may leave a constant of more than 1024
# bytes out of a program's text, and one float64 a step falls on either side of that.
SHORT = [Shape(1, 1, 20), Shape(2, 3, 20), Shape(2, 2, 20, (3,))]
LONG = [Shape(1, 1, 140), Shape(2, 2, 140), Shape(1, 1, 140, (2,))]

# By support, each family and the ranges of its arguments.
PRIORS = {
    "real": {"Normal": [(0.3, 0.5), (0.2, 0.6)], "Logistic": [(0.3, 0.5), (0.1, 0.4)]},
    "positive": {
        "LogNormal": [(-0.5, 0.2), (0.3, 0.8)],
        "HalfNormal": [(0.8, 2.0)],
        "Gamma": [(2.0, 4.0), (2.0, 4.0)],
        "InverseGamma": [(2.0, 4.0), (1.0, 3.0)],
    },
    "unit_interval": {"Uniform": [(0.05, 0.15), (0.8, 0.95)], "Beta": [(2.0, 4.0), (2.0, 4.0)]},
}

# By role, each support that a site may have, and the transforms that make it fit for the role.
_WEIGHT = {"real": ["direct", "direct", "tanh"], "positive": ["direct", "square"]}
_VARIANCE = {"positive": ["direct", "direct", "square"], "real": ["exp", "exp", "square"]}
ROLES = {
    "transition": {"real": ["direct", "direct", "tanh"]},
    "decay": {"real": ["tanh", "sin"], "unit_interval": ["direct", "square"]},
    "drift": _WEIGHT,
    "loadings": _WEIGHT,
    "state_var": _VARIANCE,
    "noise_var": _VARIANCE,
}

KINDS = {"sample": 14, "param": 3, "pytree": 1, "lazy pytree": 0.3, "condition": 1, "substitute": 1}
PYTREES, FIXED = ("pytree", "lazy pytree"), ("condition", "substitute")

# Where a model finds a value. A change in a shared place reaches functions that are already made.
SHARED_PLACES = ["global", "global dict", "closed-over list", "overwritten array"]
PLACES = ["closure", *SHARED_PLACES]
ARRAY_TYPES = ["np.array", "jnp.array"]
SCALAR_TYPES = ["float", "np.float64", "np.float32", *ARRAY_TYPES]

# Their number is odd, so that each meets EM, which takes every eighth seed.
CHANGES = ["offset entry", "spread", "data", "offset", "prior", "transform", "targets entry"]


class Prior(NamedTuple):
    family: str
    arguments: tuple[float, ...]


@dataclass(frozen=True)
class Site:
    kind: str
    support: str
    prior: Prior
    transform: str
    shape: tuple[int, ...]
    value: np.ndarray  # where a param starts, or where a handler fixes the site
    per_trial: bool
    scale: float

    @property
    def has_prior(self):
        return self.kind in ("sample", *FIXED)


@dataclass(frozen=True)
class Constant:
    value: np.ndarray
    type: str


class Data(NamedTuple):
    y: np.ndarray
    readings: np.ndarray  # what a site beside the emission observes


@dataclass(frozen=True)
class Program:
    """The constants are `offset`, the emission's bias by step; `spread`, the variance of the first
    state; and `targets`, if there is a factor to draw the state variances towards them.
    """

    shape: Shape
    sites: dict[str, Site]
    constants: dict[str, Constant]
    places: dict[str, str]  # of the constants, and of any prior or transform not written inline
    data: Data
    new_data: Data
    scale: float
    scoped: bool
    wrapped: bool  # whether handlers wrap the function, or are entered within it
    has_side_site: bool
    reads_with_numpy: bool


@dataclass(frozen=True)
class Pair:
    first: Program
    second: Program
    method: str
    change: str
    name: str  # of the value that differs
    asks_early: bool  # whether the first fit gives its states before the change, too

    @property
    def place(self):
        return "argument" if self.change == "data" else self.first.places.get(self.name, "inline")


def draw_pair(seed):
    draw = _Draw(seed)
    change, method = CHANGES[seed % len(CHANGES)], "em" if seed % 8 == 7 else "map"
    first = draw.program(change, method)
    if change == "data":
        name, second = "y", replace(first, data=draw.data_like(first.data))
    elif change in ("prior", "transform"):
        name, first, second = draw.site_change(first, change)
    else:
        name, second = draw.constant_change(first, change)
    return Pair(first, second, method, change, name, asks_early=draw.chance(0.5))


class _Draw(Random):
    def chance(self, probability):
        return self.random() < probability

    def array(self, shape, low, high):
        cells = [round(self.uniform(low, high), 3) for _ in np.ndindex(shape)]
        return np.reshape(cells, shape)

    def program(self, change, method):
        size_matters = change not in ("spread", "prior", "transform")
        shape = self.choice(LONG if self.chance(0.65 if size_matters else 0.15) else SHORT)
        K, D, T, trials = shape
        # A free matrix may be explosive, and over many steps the dense oracle would lose digits.
        dynamics = {"transition": (K, K)} if T == 20 and self.chance(0.5) else {"decay": (K,)}
        roles = dynamics | {"drift": (K,), "loadings": (D, K), "state_var": (K,), "noise_var": (D,)}
        sampled = self.choice(list(roles))
        sites = {role: self.site(role, roles[role], trials, role == sampled) for role in roles}

        values = {"offset": self.array((T, D), -1, 1), "spread": np.array(self.randint(2, 8) / 4)}
        if change == "targets entry" or self.chance(0.2):
            values["targets"] = self.array((T,), 0.2, 1)
        places = {name: self.choice(["closure", *PLACES]) for name in values}
        gaps = self.choice([0, 0.15])
        return Program(
            shape,
            sites,
            {name: self.constant(value, places[name]) for name, value in values.items()},
            places,
            data=self.data((*trials, T, D), gaps),
            new_data=self.data((*trials, T, D), gaps),
            scale=0.5 if method == "map" and self.chance(0.2) else 1.0,
            scoped=self.chance(0.25),
            wrapped=self.chance(0.4),
            has_side_site=self.chance(0.25),
            reads_with_numpy=self.chance(0.7 if change == "data" else 0.1),
        )

    def site(self, role, shape, trials, must_sample):
        kind = "sample" if must_sample else self.choices(list(KINDS), list(KINDS.values()))[0]
        # NumPyro applies no constraint to the leaves of a pytree.
        support = "real" if kind in PYTREES else self.choice(list(ROLES[role]))
        transform = self.choice(ROLES[role][support])
        has_prior = kind in ("sample", *FIXED)
        per_trial = has_prior and bool(trials) and self.chance(0.3)
        value = self.array(trials + shape if per_trial else shape, 0.25, 0.55)
        scale = 2.5 if has_prior and self.chance(0.08) else 1.0
        return Site(kind, support, self.prior(support), transform, shape, value, per_trial, scale)

    def prior(self, support):
        family, ranges = self.choice(list(PRIORS[support].items()))
        return Prior(family, tuple(round(self.uniform(*bounds), 3) for bounds in ranges))

    def constant(self, value, place):
        types = ARRAY_TYPES if value.ndim else SCALAR_TYPES
        return Constant(value, "np.array" if place == "overwritten array" else self.choice(types))

    def data(self, shape, gaps):
        missing = self.array(shape, 0, 1) < gaps
        # A model may subtract the first row, and a change to the middle row has to show.
        missing[..., [0, shape[-2] // 2], :] = False
        wave = np.sin(np.arange(shape[-2])[:, None] / 2 + self.uniform(0, 6))
        y = np.where(missing, np.nan, wave + self.array(shape, -1.5, 1.5))
        return Data(y, self.array((*shape[:-1], 1), -1, 2))

    def data_like(self, data):
        return data._replace(y=data.y + self.array(data.y.shape, -1, 1))

    def constant_change(self, program, change):
        name = change.removesuffix(" entry")
        old = program.constants[name]
        value = old.value.copy()
        value[len(value) // 2 if change.endswith("entry") else ...] += 3
        return name, replace(
            program, constants=program.constants | {name: replace(old, value=value)}
        )

    def site_change(self, program, change):
        role = self.choice([role for role, site in program.sites.items() if site.kind == "sample"])
        site, name = program.sites[role], f"{role}_{change}"
        if change == "prior":
            other = replace(site, prior=self.prior(site.support))
        else:
            others = [x for x in ROLES[role][site.support] if x != site.transform]
            other = replace(site, transform=self.choice(others))
        if self.chance(0.7):
            place = self.choice([x for x in PLACES if x != "overwritten array"])
            program = replace(program, places=program.places | {name: place})
        return name, program, replace(program, sites=program.sites | {role: other})
