"""What speaks against a solver's result, and how that is put into words."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ssm_ppl.validation import first_index


class Complaint(NamedTuple):
    problem: str  # with {where} for the step
    remedy: str


class SolverDiagnostics(NamedTuple):
    failed: Any  # whether the solver failed at each step
    absurd: Any = 0.0  # each step's innovation in sd where that is absurd, and otherwise zero
    collapsed: Any = False  # the particles that correct the states

    def describe(self, path: str, of_failure: Complaint) -> str | None:
        """The first fault, if there is one."""
        if np.any(self.failed):
            index, (problem, remedy) = first_index(self.failed), of_failure
        elif np.any(self.absurd):
            index = first_index(self.absurd)
            problem = f"the innovation is absurd, {float(self.absurd[index]):.3g} sd at {{where}}"
            remedy = (
                "Look there for an outlier, too little noise, a start far from the data, or an "
                "angle that needs NonlinearEmission(angles=)."
            )
        elif self.collapsed:
            return (
                f'the particles that correct the states of "{path}" collapsed, so those may be '
                'biased. Sample that path, with infer={"marginalize": False} on its site.'
            )
        else:
            return None
        *trial, step = index
        where = f"step {step}" + (f" of trial {', '.join(map(str, trial))}" if trial else "")
        return f'{problem.format(where=where)} on the path "{path}". {remedy}'


# Computes them when it is called, since that may cost as much as the result.
Diagnosis = Callable[[], SolverDiagnostics]
