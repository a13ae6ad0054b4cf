"""A method from outside the package: the posterior mode, by Nelder and Mead's search."""

from scipy.optimize import minimize

from ssm_ppl.infer.flat_density import flatten_model
from ssm_ppl.methods.outcome import Outcome


def simplex(program, request, *, tol=1e-6):
    flat = flatten_model(program, tuple(program.trace.values()), jacobian=False)
    density = program.compile(flat.log_density, flat.fixed, flat.start)
    found = minimize(
        lambda x: -float(density(flat.fixed, x)), flat.start, method="Nelder-Mead", tol=tol
    )
    values = program.compile(flat.values, flat.fixed, found.x)(flat.fixed, found.x)
    return Outcome.of_point(
        values, [-found.fun], problems=() if found.success else (found.message,)
    )
