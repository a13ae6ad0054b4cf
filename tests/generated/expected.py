"""What a program should give, by NumPy, SciPy and the dense oracle alone."""

import numpy as np
from scipy import linalg, stats

from tests import oracle
from tests.generated.generator import FIXED, PYTREES

LOG_DENSITIES = {
    "Normal": stats.norm.logpdf,
    "Logistic": stats.logistic.logpdf,
    "LogNormal": lambda x, loc, scale: stats.lognorm.logpdf(x, scale, scale=np.exp(loc)),
    "HalfNormal": lambda x, scale: stats.halfnorm.logpdf(x, scale=scale),
    "Gamma": lambda x, shape, rate: stats.gamma.logpdf(x, shape, scale=1 / rate),
    "InverseGamma": lambda x, shape, rate: stats.invgamma.logpdf(x, shape, scale=rate),
    "Uniform": lambda x, low, high: stats.uniform.logpdf(x, low, high - low),
    "Beta": stats.beta.logpdf,
}
TRANSFORMS = {
    "direct": np.asarray,
    "square": np.square,
    "exp": np.exp,
    "tanh": np.tanh,
    "sin": np.sin,
}


def param_names(program, role):
    """The entries of `fit.params` whose sum is a site's value."""
    kind, name = program.sites[role].kind, f"unit/{role}" if program.scoped else role
    if kind in FIXED:
        return []
    return [f"{name}.base", f"{name}.shift"] if kind in PYTREES else [name]


def _posterior(system, y):
    """Where there is almost no noise, the dense formula would cancel most of its digits."""
    return (
        oracle.precise(system, y)[1:] if system["r"].min() < 1e-6 else oracle.posterior(system, y)
    )


class Expected:
    """A program at a fit's `params`, or else at the values in its spec."""

    def __init__(self, program, params=None):
        self.program, self.values, self.arguments = program, {}, {}
        for role, site in program.sites.items():
            names = param_names(program, role) if params else []
            self.values[role] = sum(params[name] for name in names) if names else site.value
            self.arguments[role] = TRANSFORMS[site.transform](self.values[role])

    def objective(self):
        program = self.program
        total = self.score(program.data)
        for role, site in program.sites.items():
            if site.has_prior:
                terms = LOG_DENSITIES[site.prior.family](self.values[role], *site.prior.arguments)
                total += site.scale * terms.sum()
        if targets := program.constants.get("targets"):
            total -= 0.02 * np.sum((targets.value - self.arguments["state_var"].mean()) ** 2)
        return program.scale * total

    def score(self, data):
        total = 0.0
        for system, y in self._trials(data.y):
            # The oracle's own log density would compile anew for each number of seen cells.
            _, _, errors, cov, _ = oracle.joint(system, y)
            cov = stats.Covariance.from_cholesky(linalg.cholesky(cov, lower=True))
            total += stats.multivariate_normal.logpdf(errors, cov=cov)
        if self.program.has_side_site:
            total += stats.norm.logpdf(data.readings, self.arguments["drift"].mean(), 1.5).sum()
        return total

    def states(self):
        """The mean and the sd, stacked."""
        K, _, T, trials = self.program.shape
        means, covs = zip(
            *(_posterior(*trial) for trial in self._trials(self.program.data.y)), strict=True
        )
        sds = np.sqrt(np.einsum("ntktk->ntk", np.array(covs)))
        return np.reshape([means, sds], (2, *trials, T, K))

    def _trials(self, y):
        """Each trial's system, in the oracle's letters, and its data."""
        program, K = self.program, self.program.shape.states
        for trial in np.ndindex(program.shape.trials):
            own = {
                role: x[trial] if program.sites[role].per_trial else x
                for role, x in self.arguments.items()
            }
            system = {
                "A": np.diag(own["decay"]) if "decay" in own else own["transition"],
                "b": own["drift"],
                "Q": np.diag(own["state_var"]),
                "C": own["loadings"],
                "d": program.constants["offset"].value,
                "r": own["noise_var"],
                "m": np.zeros(K),
                "P": program.constants["spread"].value * np.eye(K),
            }
            yield system, y[trial] - y[trial][0] if program.reads_with_numpy else y[trial]
