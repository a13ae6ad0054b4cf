"""A new solver, emission and method each take one file, and at most one line of registration."""

import ast
from pathlib import Path

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy.optimize import minimize_scalar
from scipy.stats import lognorm, multivariate_normal

import ssm_ppl as ssm
from ssm_ppl.distributions.dynamics import Dynamics
from ssm_ppl.distributions.emissions import Emission
from ssm_ppl.methods.dispatch import METHODS, Method
from ssm_ppl.solvers import choice
from ssm_ppl.solvers.base import Solver
from ssm_ppl.solvers.beliefs import Belief
from tests.extension.grid_solver import GridSolver
from tests.extension.reading_emission import ReadingEmission
from tests.extension.simplex_method import simplex

T, AHEAD = 20, 3
Y = np.random.default_rng(0).normal(size=(T, 1))
Y[7] = np.nan
SEEN = np.flatnonzero(~np.isnan(Y))
PATH_COV = 0.8 ** np.abs(np.subtract.outer(*[np.arange(T + AHEAD)] * 2))


def model(y):
    scale = numpyro.sample("scale", dist.LogNormal(np.zeros(1)).to_event(1))
    dynamics = ssm.LinearDynamics(
        0.8 * np.eye(1), noise_var=0.36, initial_cov=np.eye(1), num_steps=len(y)
    )
    numpyro.sample("y", ReadingEmission(numpyro.sample("z", dynamics), scale), obs=y)


def dense_answer():
    """The mode of the scale, and there the path's mean and variance."""

    def data_cov(scale):
        return PATH_COV[np.ix_(SEEN, SEEN)] + scale**2 * np.eye(len(SEEN))

    def loss(scale):
        return -multivariate_normal(cov=data_cov(scale)).logpdf(Y[SEEN, 0]) - lognorm(1).logpdf(
            scale
        )

    scale = minimize_scalar(loss, bounds=(0.1, 3), options={"xatol": 1e-9}).x
    gain = np.linalg.solve(data_cov(scale), PATH_COV[SEEN]).T
    return scale, gain @ Y[SEEN, 0], np.diag(PATH_COV - gain @ PATH_COV[SEEN])


@pytest.mark.slow
def test_a_solver_an_emission_and_a_method_from_outside(monkeypatch, tmp_path):
    monkeypatch.setattr(choice, "SOLVERS", [GridSolver, *choice.SOLVERS])
    monkeypatch.setitem(METHODS, "simplex", Method(simplex))
    fit = ssm.fit(model, Y, method="simplex", progress=False)
    scale, mean, variance = dense_answer()
    np.testing.assert_allclose(fit.params["scale"], scale, rtol=1e-4)
    states = fit.states().squeeze()
    np.testing.assert_allclose(
        [states["mean"], states["sd"] ** 2], [mean[:T], variance[:T]], atol=1e-4
    )

    # The emission gives no moments, so these come from 4000 draws, and the forecast's from 1000.
    sd = np.sqrt(variance + scale**2)
    for found, steps, count in (
        (fit.predict(), slice(T), 4000),
        (fit.forecast(AHEAD), slice(T, None), 800),
    ):
        errors = np.array([found["mean"][:, 0] - mean[steps], found["sd"][:, 0] - sd[steps]])
        assert (np.abs(errors) < 4 * sd[steps] / np.sqrt(count)).all()
    assert "by grid" in str(fit)
    assert "simplex" in str(fit).lower()
    fit.save(tmp_path / "fit.nc")
    assert ssm.load(tmp_path / "fit.nc", model).states().identical(fit.states())
    with pytest.raises(TypeError, match="It takes tol"):
        ssm.fit(model, Y, method="simplex", max_iter=3)


def descendants(*classes):
    return {
        x for own in classes for child in own.__subclasses__() for x in {child} | descendants(child)
    }


def test_no_caller_asks_which_solver_belief_emission_or_dynamics_it_holds():
    kinds = {x.__name__ for x in descendants(Solver, Belief, Emission, Dynamics)}
    package, found = Path(ssm.__file__).parent, []
    for file in package.rglob("*.py"):
        if file.relative_to(package).parts[0] in ("solvers", "distributions"):
            continue
        for node in ast.walk(ast.parse(file.read_text("utf-8"))):
            is_check = getattr(getattr(node, "func", None), "id", "") in (
                "isinstance",
                "issubclass",
            )
            if is_check or isinstance(node, ast.Compare | ast.MatchClass):
                names = {getattr(x, "id", getattr(x, "attr", None)) for x in ast.walk(node)}
                found += [f"{file.name}:{node.lineno} {name}" for name in names & kinds]
    assert {"Kalman", "Cloud", "PoissonEmission", "LinearDynamics"} <= kinds
    assert not found
