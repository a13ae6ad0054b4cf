"""What EM, VBEM and Gibbs take from an earlier fit, and what a fit takes from their E-step."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest

import ssm_ppl as ssm
from ssm_ppl.analysis.alignment import measure
from ssm_ppl.filtering.linalg import inverse_and_log_det
from ssm_ppl.infer import em_step, gibbs
from ssm_ppl.methods import draw_checks
from ssm_ppl.priors.zeros import WithZeros
from ssm_ppl.program import reuse
from ssm_ppl.results import factors, runs
from tests import oracle
from tests.helpers import assert_trees_close
from tests.infer.models import variance

slow = pytest.mark.slow
pytestmark = pytest.mark.filterwarnings("ignore::ssm_ppl.FitWarning")
SHORT = {
    "em": {"max_iter": 3},
    "vbem": {"max_iter": 3, "num_samples": 5},
    "gibbs": {"num_warmup": 2, "num_samples": 4, "num_chains": 1},
}


def short_fit(model, y, method, **options):
    return ssm.fit(model, y, method=method, progress=False, **SHORT[method] | options)


def count_calls(monkeypatch, owner, name):
    calls, function = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *args: calls.append(None) or function(*args))
    return calls


def autoregression(coefficient):
    def model(y):
        dynamics = ssm.LinearDynamics(
            coefficient * np.eye(1), noise_var=1.0, initial_cov=np.eye(1), num_steps=len(y)
        )
        z = numpyro.sample("z", dynamics)
        numpyro.sample("y", ssm.GaussianEmission(z, np.eye(1), noise_var=variance("r")), obs=y)

    return model


@pytest.mark.parametrize(
    "method", ["em", *(pytest.param(x, marks=slow) for x in ("vbem", "gibbs"))]
)
def test_each_model_is_traced_once_and_each_fit_is_its_own(method, monkeypatch):
    owner = (gibbs.GibbsChain, "step") if method == "gibbs" else (em_step, "_Iteration")
    traces = count_calls(monkeypatch, *owner)
    cases = [(a, y) for y in np.random.default_rng(0).normal(size=(2, 20, 1)) for a in (0.2, 0.9)]

    def draws(coefficient, y):
        return short_fit(autoregression(coefficient), y, method).record.draws.values["r"]

    found = [draws(*case) for case in cases[:2]]
    assert (first_traces := len(traces)) >= 2
    found += [draws(*case) for case in cases[2:]]
    assert len(traces) == first_traces
    assert len({x.tobytes() for x in found}) == len(cases)
    for case, reused in zip(cases[1:], found[1:], strict=True):
        reuse.forget()
        np.testing.assert_array_equal(reused, draws(*case))


@slow
def test_models_that_differ_only_in_their_fixed_zeros_share_no_code():
    def with_zeros(allowed):
        def model(y):
            C = numpyro.param("C", 1.0 * allowed, constraint=WithZeros(allowed))
            dynamics = ssm.LinearDynamics(
                np.eye(1) / 2, noise_var=1.0, initial_cov=np.eye(1), num_steps=len(y)
            )
            z = numpyro.sample("z", dynamics)
            numpyro.sample("y", ssm.GaussianEmission(z, C, noise_var=1.0), obs=y)

        return model

    y = oracle.random_system(0, 20, 1, 2)[1]
    for allowed in np.eye(2, dtype=bool)[..., None]:
        found = short_fit(with_zeros(allowed), y, "em").params["C"]
        np.testing.assert_array_equal(found != 0, allowed)


@slow
def test_options_that_change_an_iteration_share_no_code():
    model, y = ssm.zoo.dynamic_factor(2), oracle.random_system(0, 30, 2, 3)[1]
    rotated, plain = (short_fit(model, y, "vbem", rotate=x) for x in (True, False))
    assert rotated.objective[-1] != plain.objective[-1]
    assert len(short_fit(model, y, "vbem", num_samples=7).record.draws) == 7


def trials(is_counts):
    """Of unequal lengths, with gaps."""
    y = oracle.with_gaps(oracle.random_system(0, 60, 2, 4)[1], 0.1).reshape(2, 30, 4)
    y[0, 20:] = np.nan
    return np.round(np.abs(y)) if is_counts else y


@slow
@pytest.mark.parametrize(
    ("model", "method", "is_counts"),
    [
        (ssm.zoo.dynamic_factor(2), "vbem", False),
        (ssm.zoo.dynamic_factor(2, lags=2), "em", False),
        (ssm.zoo.poisson_lds(2), "em", True),
    ],
)
def test_states_are_ordered_by_the_smoothers_sizes_without_it(
    model, method, is_counts, monkeypatch
):
    records = []
    monkeypatch.setattr(
        runs, "strongest_first", lambda x: records.append(x) or factors.strongest_first(x)
    )
    smoothers = count_calls(monkeypatch, factors, "measure")
    diagnoses = count_calls(monkeypatch, draw_checks, "_diagnose")
    short_fit(model, trials(is_counts), method)
    assert not smoothers + diagnoses
    program, draws = records[0].model.program, records[0].draws
    (path,) = program.trace.paths.values()
    found = factors.found_sizes(records[0], path, factors.find_symmetry(program, path))
    assert_trees_close(found, measure(program, draws, path).sizes())


@slow
def test_em_finds_the_faults_that_the_solver_would():
    y = trials(is_counts=True)
    y[1, 7, 2] = 1e6
    record = short_fit(ssm.zoo.poisson_lds(1), y, "em", max_iter=1).record
    known = record.outcome.found.diagnostics
    problems = draw_checks.solver_problems(record.model, record.draws, {})
    assert known
    assert problems
    assert draw_checks.solver_problems(record.model, record.draws, known) == problems


def test_the_inverse_of_a_change_of_basis_and_its_derivatives():
    matrix, tangent = np.random.default_rng(0).normal(size=(2, 4, 4))

    def by_lu(matrix):
        return jnp.linalg.inv(matrix), jnp.linalg.slogdet(matrix)[1]

    found, expected = (
        jax.jit(lambda x, f=f: jax.jvp(f, (x,), (tangent,)))(matrix)
        for f in (inverse_and_log_det, by_lu)
    )
    assert_trees_close(found, expected)
