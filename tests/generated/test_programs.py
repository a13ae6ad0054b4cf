"""Generated programs against the dense oracle, in pairs that tempt a fit to reuse compiled code.

`-k seed242` runs one of the slow pairs, `-k seed24` ten, and `-k by_em` those fitted by EM.
"""

import jax
import numpy as np
import pytest

import ssm_ppl as ssm
from tests.generated import generator
from tests.generated.expected import TRANSFORMS, Expected, param_names
from tests.generated.generator import SHARED_PLACES, draw_pair
from tests.generated.script import Script

# Chosen to pass the tests of coverage below. A change to the generator may call for others.
QUICK_SEEDS = [42, 99, 175, 212, 672]
SLOW_SEEDS = range(200, 300)

# The identities hold at any iterate, so the fits stop long before they converge.
MAX_ITER = 3
pytestmark = pytest.mark.filterwarnings(
    r"ignore:.* did not converge in \d+ iterations:ssm_ppl.FitWarning",
    # Nor is the data drawn from the program, so it may lie far from such an iterate.
    "ignore:.*the innovation is absurd:ssm_ppl.FitWarning",
)


class Checked:
    """A fit beside its oracle. Wrong numbers gather in `faults`, so that none hides the next."""

    def __init__(self, label, model, program, method, faults):
        self.label, self.program, self.faults = label, program, faults
        self.fit = ssm.fit(
            model,
            program.data.y,
            covariates=self._covariates(program.data),
            method=method,
            max_iter=MAX_ITER,
            progress=False,
        )
        names = {name for role in program.sites for name in param_names(program, role)}
        assert set(self.fit.params) == names
        self.expected = Expected(program, self.fit.params)
        self.expected_states = self.expected.states()
        self._compare("objective", self.fit.objective[-1], self.expected.objective())
        # The identities would also hold for a param that the engine overlooked.
        for role, site in program.sites.items():
            if not site.has_prior:
                value = self.fit.params[param_names(program, role)[0]]
                if np.allclose(value, site.value, rtol=1e-12, atol=0):
                    faults.append(f"{label}, {role}: never moved")

    def check_score(self):
        data = self.program.new_data
        score = self.fit.score(data.y, covariates=self._covariates(data))
        self._compare("score", score, self.expected.score(data))

    def check_states(self, what="states", may_refuse=False):
        try:
            states = self.fit.states()
        except ValueError as error:
            if may_refuse and "has changed since" in str(error):
                return
            raise
        self._compare(what, np.array([states["mean"], states["sd"]]), self.expected_states)

    def _covariates(self, data):
        return {"readings": data.readings} if self.program.has_side_site else None

    def _compare(self, what, actual, expected):
        assert np.shape(actual) == np.shape(expected)
        if not np.allclose(actual, expected, rtol=1e-9, atol=1e-9):
            error = np.abs(actual - expected).max()
            self.faults.append(f"{self.label}, {what}: off by {error:.3g}")


def check_pair(pair):
    faults, script = [], Script(pair.first)
    model, is_shared = script.make(), pair.place in SHARED_PLACES
    print(f"{script.source}\nThe second program differs in {pair.name} ({pair.place}).")
    gap = Expected(pair.first).objective() - Expected(pair.second).objective()
    assert abs(gap) > 1e-4, "The programs are too alike for a stale answer to show."

    first = Checked("first fit", model, pair.first, pair.method, faults)
    first.check_score()
    # Otherwise the states are first compiled after the change.
    if pair.asks_early:
        first.check_states()

    if pair.place == "inline":
        script = Script(pair.second)
    elif pair.place != "argument":
        script.store(pair.second, pair.name)
    second_model = script.make() if pair.place in ("inline", "closure") else model
    second = Checked("second fit", second_model, pair.second, pair.method, faults)
    second.check_score()
    second.check_states()
    first.check_states("states after the change", may_refuse=is_shared)

    if is_shared:
        script.store(pair.first, pair.name)
        first.check_states("states after the change is undone")
        Checked("fresh fit", model, pair.first, pair.method, faults).check_states()
    assert not faults, "\n".join(faults)


def hazard(pair):
    """What differs, whether its array is over 1024 bytes, and where the model finds it."""
    if pair.change == "data":
        place = "read with NumPy" if pair.first.reads_with_numpy else pair.place
        return pair.change, pair.first.data.y.nbytes > 1024, place
    constant = pair.first.constants.get(pair.name)
    return pair.change, constant is not None and constant.value.nbytes > 1024, pair.place


def label(seed):
    pair = draw_pair(seed)
    change, _, place = hazard(pair)
    return f"seed{seed:03}-by_{pair.method}-{change}-{place}".replace(" ", "_")


@pytest.mark.parametrize("seed", QUICK_SEEDS, ids=label)
def test_a_few_pairs_each_give_their_own_answers(seed):
    check_pair(draw_pair(seed))


@pytest.mark.slow
@pytest.mark.parametrize("seed", SLOW_SEEDS, ids=label)
def test_many_pairs_each_give_their_own_answers(seed):
    # So many programs in one module would exhaust the process's memory maps.
    if seed % 10 == 0:
        jax.clear_caches()
    check_pair(draw_pair(seed))


def test_the_quick_seeds_cover_each_way_to_go_stale():
    pairs = [draw_pair(seed) for seed in QUICK_SEEDS]
    assert {hazard(pair) for pair in pairs} >= {
        ("offset entry", True, "closure"),
        ("offset entry", True, "overwritten array"),
        ("data", True, "read with NumPy"),
        ("spread", False, "global"),
    }
    assert {x.asks_early for x in pairs if x.place in SHARED_PLACES} == {False, True}
    assert {x.method for x in pairs} == {"map", "em"}


def test_the_slow_seeds_cover_each_change():
    pairs = [draw_pair(seed) for seed in SLOW_SEEDS]
    hazards, both = {hazard(pair) for pair in pairs}, (False, True)
    assert {(x.change, x.method) for x in pairs} == {
        (change, method) for change in generator.CHANGES for method in ("map", "em")
    }
    assert {(x.place, x.asks_early) for x in pairs} == {
        (place, early) for place in [*generator.PLACES, "inline", "argument"] for early in both
    }
    assert {x[1:] for x in hazards} >= {
        (is_big, place) for is_big in both for place in [*generator.PLACES, "read with NumPy"]
    }
    changed = [x.first.constants[x.name] for x in pairs if x.name in x.first.constants]
    assert {x.type for x in changed if not x.value.ndim} == set(generator.SCALAR_TYPES)
    assert {x.type for x in changed if x.value.nbytes > 1024} == set(generator.ARRAY_TYPES)


@pytest.mark.parametrize("method", ["map", "em"])
def test_the_slow_seeds_cover_each_feature(method):
    programs = [x.first for x in map(draw_pair, SLOW_SEEDS) if x.method == method]
    sites = [site for program in programs for site in program.sites.values()]
    assert {x.shape.states for x in programs} == {1, 2}
    assert {x.shape.channels for x in programs} == {1, 2, 3}
    assert {role for x in programs for role in x.sites} == set(generator.ROLES)
    assert {x.kind for x in sites} >= {"sample", "param", "pytree", *generator.FIXED}
    assert {x.transform for x in sites} == set(TRANSFORMS)
    assert {x.prior.family for x in sites if x.kind == "sample"} == {
        family for families in generator.PRIORS.values() for family in families
    }
    switches = {
        "gaps": [np.isnan(x.data.y).any() for x in programs],
        "trials": [x.shape.trials for x in programs],
        "per-trial sites": [x.per_trial for x in sites],
        "constrained params": [x.support != "real" for x in sites if x.kind == "param"],
        "scaled priors": [x.scale != 1 for x in sites],
        "scope": [x.scoped for x in programs],
        "factors": ["targets" in x.constants for x in programs],
        "side sites": [x.has_side_site for x in programs],
        "data read with NumPy": [x.reads_with_numpy for x in programs],
    }
    if method == "map":
        switches["lazy pytrees"] = [x.kind == "lazy pytree" for x in sites]
        switches["scaled models"] = [x.scale != 1 for x in programs]
        switches["handlers as wrappers"] = [x.wrapped for x in programs if x.scoped]
    assert [name for name, on in switches.items() if all(on) or not any(on)] == []
