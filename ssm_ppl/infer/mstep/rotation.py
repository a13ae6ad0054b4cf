"""Parameter expansion: change the state to R z + c, and every weight with it.

That leaves the data's density alone, but not the priors, nor a state noise that is held fixed. With
the ARD precisions and the state noise at their best for each R (integrated out, under Gibbs), the
objective is a cheap function of R. EM and VBEM climb it. Gibbs takes Metropolis steps on it, in
which its log-determinant term is the Jacobian of the move.

A change is held as the matrix [[R, c], [0, 1]]. In a companion form it acts on every lag alike.
"""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import block_diag

from ssm_ppl.filtering.linalg import as_index, diagonal, inverse_and_log_det, submatrix, symmetrize
from ssm_ppl.infer.mstep import noise
from ssm_ppl.infer.mstep.estimate import Estimate, Extraction, extract_noise, extract_precision
from ssm_ppl.infer.mstep.plan import CORRELATED, Noise, Plan, Uses, Weights, has_zeros
from ssm_ppl.infer.mstep.regression import Regression
from ssm_ppl.infer.mstep.statistics import Statistics
from ssm_ppl.infer.mstep.sweep import AllStatistics, Sweep, residual_scatter, weight_variances
from ssm_ppl.infer.mstep.weights import Layout, kept_weights, weight_prior
from ssm_ppl.infer.relevance import precision_posterior
from ssm_ppl.priors.conjugate import ConjugateNormal
from ssm_ppl.program.model_trace import ModelTrace, Values, fixed_zeros, has_prior
from ssm_ppl.program.structure import Use


def _recurrent_sites(uses: Uses, path: str) -> tuple[str, ...]:
    """The state weights and the transition probabilities, if both are sites with no other use."""
    roles = [[Use(path, argument, True)] for argument in ("state_weights", "transition_probs")]
    found = tuple(name for role in roles for name, own in uses.items() if own == role)
    return found if len(found) == len(roles) else ()


def obstacle(plan: Plan, trace: ModelTrace, uses: Uses, path: str) -> str | None:
    """Why the path's state cannot be rotated, if it cannot."""
    own = [x for x in plan.regressions if x.path == path]
    if not own:
        return "it has only regimes"
    regimes = trace.paths[path].regimes
    if regimes and regimes.chain.is_recurrent and not _recurrent_sites(uses, path):
        return "the transitions of its regimes depend on it, and are no sites of their own"
    if trace.paths[path].dynamics.diffuse:
        return "its start is diffuse"
    if own[0].is_singular(trace):
        return "its initial covariance is singular"
    if (companion := own[0].companion) and not (
        companion.num_lags and all(x.is_corner for x in companion.places)
    ):
        return "its sites do not fill whole lags of a vector autoregression"
    for regression in own:
        blocks = [x for x in plan.weights if regression in x.regressions]

        if regression in plan.touched and (regression.is_latent or regression in plan.restated):
            return f'"{regression.site}" depends on a site that has no closed form'
        if not regression.is_latent and not any("loadings" in x.arguments for x in blocks):
            return f'the loadings of "{regression.site}" are not a conjugate site'

        if regression.kind == "lagged" and (
            regression.distribution(trace).num_factors != own[1].num_rows(trace)
        ):
            return f'"{regression.site}" loads on only some of the states'

        users = [x.regressions for x in plan.weights] + [x.regressions for x in plan.noises]
        sharing = any(regression in x and len(x) > 1 for x in users)
        leading = list(regression.leading_shape(trace))
        if regression.switches:
            del leading[-2]
        if set(leading) != {1} or sharing:
            return f'the matrices of "{regression.site}" vary by step or trial, or are shared'
        drawn, sites = {x.weights for x in plan.indicators}, trace.free_sites()
        if any(
            has_zeros(trace, name) and name not in drawn and not fixed_zeros(sites[name])
            for x in blocks
            for name in x.sites
        ):
            return f'the weights of "{regression.site}" have fixed zeros'
        correlated = any(has_prior(trace, name, *CORRELATED) for x in blocks for name in x.sites)
        scaled = any(
            has_prior(trace, name, ConjugateNormal)
            and trace.prior(name).noise_cov is not None
            and not (x.scaled_by and regression.kind == "start")
            for x in blocks
            for name in x.sites
        )
        if (
            correlated
            or scaled
            or (regression.kind == "transition" and any(x.scaled_by for x in blocks))
        ):
            return f'the weights of "{regression.site}" have a correlated prior'
    return None


@dataclass
class Rotation:
    """The objective as a function of R, for one path."""

    sweep: Sweep
    estimate: Estimate
    statistics: AllStatistics
    path: str

    def __post_init__(self) -> None:
        plan = self.sweep.plan
        self.trace = self.sweep.program.run(self.estimate.values)
        self.regressions = start, transition, *_ = [
            x for x in plan.regressions if x.path == self.path
        ]
        self.size = transition.num_rows(self.trace)
        self.num_lags = start.num_rows(self.trace) // self.size
        self.blocks = [x for x in plan.weights if x.regressions[0].path == self.path]
        moved = {name for block in self.blocks for name in block.sites}
        self.relevances = [x for x in plan.relevances if moved & set(x.weights)]
        self.noise_priors = {
            x: self.sweep.noise_prior(x, self.trace)
            for x in plan.noises
            if x.regressions[0].is_latent and x.regressions[0].path == self.path
        }
        self.widths = {x: x.arrays(self.trace).weights.shape[-1] for x in self.regressions}
        starts, steps = (self.statistics[x].counts.sum() for x in (start, transition))
        self.num_states = self.num_lags * starts + steps
        is_sparse = any(x.weights in moved for x in plan.indicators)
        is_held = any(fixed_zeros(self.trace.free_sites()[name]) for name in moved)
        self.scale_only = is_held or (is_sparse and self.sweep.step >= self.sweep.schedule.burn_in)
        # A shift moves the matrices into the biases, so each pair must lie in one block.
        moving = [x for x in self.blocks if x.arguments[0] in ("transition", "loadings")]
        self.shifts = all("bias" in x.arguments for x in moving)
        self.turns_once = is_sparse and not is_held and self.sweep.schedule.burn_in > 0
        # What no change affects is worked out here, outside the search's loop.
        self.variances = weight_variances(plan, self.trace, self.estimate)
        self.priors = {
            x: weight_prior(Layout(x, self.trace), self.trace)
            for x in self.blocks
            if not (x.scaled_by and x.regressions[0].is_latent)
        }
        self.sums = {x: self._joint_scatter(x) for x in (start, transition)}

    def _joint_scatter(self, regression: Regression) -> Array:
        """E[Σ u uᵀ], where u stacks a latent regression's residuals e on its regressors v."""
        own = self.statistics[regression]
        ee = residual_scatter(self.sweep.plan, self.trace, self.estimate, regression, own, True)
        ev = own.about(regression.arrays(self.trace).weights).ev
        return jnp.block([[ee, ev], [ev.mT, own.vv[..., 0, :, :]]])

    def on_state(self, change: Array) -> Array:
        """The change of the whole state, with its lags."""
        if self.num_lags == 1:
            return change
        shift = jnp.tile(change[:-1, -1], self.num_lags)
        return block_diag(*[change[:-1, :-1]] * self.num_lags, 1.0).at[:-1, -1].set(shift)

    def _on_targets(self, regression: Regression, change: Array) -> Array:
        return self.on_state(change) if regression.kind == "start" else change

    def _on_regressors(self, regression: Regression, change: Array) -> Array:
        """G such that the regressors become G v."""
        G = jnp.eye(self.widths[regression])
        if regression.kind == "start":
            return G
        own = change if regression.kind == "lagged" else self.on_state(change)
        if len(own) == len(G):
            return own
        own = own[:-1]
        return G.at[: len(own), : len(own)].set(own[:, :-1]).at[: len(own), -1].set(own[:, -1])

    def _moved_block(self, block: Weights, change: Array, inverse: Array) -> tuple[Array, Array]:
        """The block's mean and variances afterwards."""
        layout, regression = Layout(block, self.trace), block.regressions[0]
        columns = regression.columns(self.trace, block.arguments)
        change = self._on_targets(regression, change)
        L = change[:-1, :-1] if regression.is_latent else None
        H = submatrix(self._on_regressors(regression, inverse), columns)
        mean = layout.join(self.estimate.values) @ H
        cov = self.estimate.factors.get(block.sites[0])
        if cov is None:
            variances = jnp.zeros_like(mean)
        elif L is None or block.by_rows:
            variances = ((layout.row_blocks(cov) @ H) * H).sum(-2)
            variances = variances if L is None else L**2 @ variances
        else:
            across = jnp.einsum("...ipjq,pc,qc->...ijc", layout.pairs(cov), H, H)
            variances = jnp.einsum("ai,aj,...ijc->...ac", L, L, across)
        if L is None:
            return mean, variances
        is_constant = columns == self.widths[regression] - 1
        return L @ mean + change[:-1, -1:] * is_constant, variances

    def _moved_statistics(
        self, regression: Regression, change: Array, inverse: Array
    ) -> Statistics:
        G, H = (self._on_regressors(regression, x) for x in (change, inverse))
        change = self._on_targets(regression, change)
        old, R = self.statistics[regression], change[:-1, :-1]
        new = old._replace(origin=old.origin @ H, vv=G @ old.vv @ G.T, ev=old.ev @ G.T)
        if not regression.is_latent:
            return new
        origin = (R @ new.origin).at[..., -1].add(change[:-1, -1])
        return new._replace(origin=origin, ev=R @ new.ev, ee=R @ old.ee @ R.T)

    def _scatter(self, regression: Regression, change: Array, values: Values) -> Array:
        """E[Σ e eᵀ] of a latent regression afterwards. Weights that are constants do not move."""
        targets, sums = self._on_targets(regression, change)[:-1], self.sums[regression]
        R, before = targets[:, :-1], regression.arrays(self.trace).weights
        after, width = before, self.widths[regression]
        for block in (x for x in self.blocks if regression in x.regressions):
            columns = regression.columns(self.trace, block.arguments)
            if len(columns) == width:  # the weights take up the whole change
                return symmetrize(R @ sums[..., :-width, :-width] @ R.T)
            moved = Layout(block, self.trace).join(values)
            after = after.at[..., as_index(columns)].set(moved)
        # The residuals become R e + D v.
        shift = targets[:, -1:] * (jnp.arange(width) == width - 1)
        D = R @ before + shift - after @ self._on_regressors(regression, change)
        both = jnp.concatenate([jnp.broadcast_to(R, D.shape[:-2] + R.shape), D], -1)
        return symmetrize(both @ sums @ both.mT)

    def _noise_belief(self, block: Noise, scatter: Array, values: Values) -> noise.InverseWishart:
        count = self.statistics[block.regressions[0]].counts
        belief = noise.observe(
            block,
            self.noise_priors[block],
            count,
            scatter if block.is_matrix else diagonal(scatter),
        )
        scaled = self.sweep.plan.scaled_weights(block.site)
        children = {name: values[name] for name in (scaled.sites if scaled else ())}
        counts = self.sweep.how is not Extraction.MOMENTS
        return noise.observe_weights(block, belief, self.trace, children, counts)

    def log_jacobian(self, block: Weights, R: Array, log_det: Array) -> Array:
        """How much the move stretches the block, which is also the gain in the entropy of q."""
        regression, how = block.regressions[0], self.sweep.how
        scales_with_noise = how is Extraction.MOMENTS and regression.is_latent and block.scaled_by
        if how is Extraction.MODE or block.flat or scales_with_noise:
            return jnp.zeros(())
        layout = Layout(block, self.trace)
        columns = regression.columns(self.trace, block.arguments)
        # Spread over the states, the determinant serves a full R and a diagonal one alike.
        logs = jnp.where(
            self.scale_only,
            jnp.log(jnp.abs(jnp.where(self.scale_only, jnp.diag(R), 1))),
            log_det / self.size,
        )
        logs = logs if regression.kind == "lagged" else jnp.tile(logs, self.num_lags)
        by_column = jnp.pad(logs, (0, columns.max() + 1))[columns] * (regression.kind != "start")
        by_row = logs[: layout.num_rows, None] if regression.is_latent else 0
        return (kept_weights(layout, self.trace) * (by_row - by_column)).sum()

    def _moved_odds(self, inverse: Array) -> Values:
        """The sites of regimes that depend on the state, which keep their probabilities."""
        if not (names := _recurrent_sites(self.sweep.program.uses, self.path)):
            return {}
        W, P = (self.estimate.values[name] for name in names)
        odds = jnp.log(P) + W @ inverse[:-1, -1]
        return dict(zip(names, (W @ inverse[:-1, :-1], jax.nn.softmax(odds)), strict=True))

    def evaluate(self, change: Array) -> tuple[Array, Values, dict]:
        """The objective, the moved weights, and the conditionals of what was optimised out."""
        plan = self.sweep.plan
        inverse, log_det = inverse_and_log_det(change)
        total = self.num_states * log_det
        values = dict(self.estimate.values)
        beliefs = dict[Any, Any]()
        variances = dict(self.variances)
        with_relevance = {name for x in self.relevances for name in x.weights}
        for block in self.blocks:
            layout = Layout(block, self.trace)
            mean, spread = self._moved_block(block, change, inverse)
            values |= layout.split(mean)
            variances |= {
                k: x[:, None] if x.ndim == 1 else x for k, x in layout.split(spread).items()
            }
            total += self.log_jacobian(block, change[:-1, :-1], log_det)
            if prior := self.priors.get(block):
                fixed = layout.join({name: name not in with_relevance for name in block.sites})
                squares = fixed * prior.kept * ((mean - prior.mean) ** 2 + spread)
                total -= (layout.unstack(diagonal(prior.precision)) * squares).sum() / 2
        for name, value in self._moved_odds(inverse).items():
            own, values[name] = self.trace.sites[name], value
            total += own["fn"].log_prob(value).sum() if own["type"] == "sample" else 0
        for relevance in self.relevances:
            beliefs[relevance] = concentration, rate = precision_posterior(
                relevance, self.trace, values, variances
            )
            total -= (concentration * jnp.log(rate)).sum()
        for regression in (x for x in self.regressions if x.is_latent):
            scatter = self._scatter(regression, change, values)
            site = next((x for x in plan.noises if regression in x.regressions), None)
            if site is None:
                linear = regression.arrays(self.trace)
                total -= (
                    linear.precision() * (diagonal(scatter) if linear.diagonal else scatter)
                ).sum() / 2
            else:
                beliefs[site] = belief = self._noise_belief(site, scatter, values)
                at_mode = self.sweep.how is Extraction.MODE or site.flat
                power = belief.dof[..., 0, 0] + at_mode * (belief.size + 1)
                total -= (power * belief.log_det_scale()).sum() / 2
        return total, values, beliefs

    def apply(self, change: Array) -> tuple[Estimate, AllStatistics]:
        """The covariances of the weights go stale here; the sweep that follows replaces them."""
        _, values, beliefs = self.evaluate(change)
        estimate, how, random = self.estimate.with_values(values), self.sweep.how, self.sweep.random
        for block, belief in beliefs.items():
            if isinstance(block, Noise):
                estimate = extract_noise(estimate, block, belief, how, random)
            else:
                estimate = extract_precision(estimate, block.site, belief, how, random)
        inverse = inverse_and_log_det(change)[0]
        moved = {
            x: self._moved_statistics(x, change, inverse)
            for x in self.regressions
            if x in self.statistics
        }
        return estimate, {**self.statistics, **moved}
