"""`Fit`: the result of every method, behind one interface."""

import copy
from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ssm_ppl.analysis import comparison, decomposition, estimates, invariants, regimes, responses
from ssm_ppl.analysis.any_times import at_times
from ssm_ppl.analysis.draws import Basis, Draws
from ssm_ppl.analysis.forecast import forecast
from ssm_ppl.analysis.future import read_horizon
from ssm_ppl.analysis.labels import LabelledModel, file_safe
from ssm_ppl.analysis.news import find_target, news
from ssm_ppl.analysis.other_data import on_other_data
from ssm_ppl.analysis.periods import by_own_period
from ssm_ppl.analysis.prediction_checks import warn_of_unlearned_inputs
from ssm_ppl.analysis.predictive import Kept, predictive_groups, prior_groups
from ssm_ppl.analysis.residuals import residuals
from ssm_ppl.analysis.resources import in_float64, require_room
from ssm_ppl.analysis.sampled import refuse_sampled
from ssm_ppl.analysis.volatility import volatility
from ssm_ppl.compat import arviz
from ssm_ppl.compat.pickling import pack, unpack
from ssm_ppl.data.ahead import split_covariates
from ssm_ppl.data.dataset import read_continuation, read_data
from ssm_ppl.data.vintages import read_vintages
from ssm_ppl.methods.outcome import Correction
from ssm_ppl.results import copying, display, export, factors, left_out, saving, views
from ssm_ppl.results.inclusion import inclusion_probabilities
from ssm_ppl.results.record import Record
from ssm_ppl.results.refits import refit_until
from ssm_ppl.results.updating import update
from ssm_ppl.validation import require_choice, require_count, require_positive, warn

Covariates = Mapping[str, Any] | None


class Fit:
    """A fitted model, made by `ssm.fit` or `ssm.load`.

    Methods that take `y` use the training data if it is None. New data is matched to the training
    columns by name and needs its own `covariates`; it never changes the parameters. `site` picks
    among several paths or emissions.

    Example:
        >>> fit = ssm.fit(ssm.zoo.local_level(), ssm.datasets.nile())
        >>> fit.summary().index.tolist()
        ['state_noise_var[0]', 'obs_noise_var[flow]']
        >>> fit.states()["mean"].dims
        ('time', 'state')
    """

    def __init__(self, record: Record) -> None:
        self.record = record

    @property
    def _model(self) -> LabelledModel:
        return self.record.model

    @property
    def _draws(self) -> Draws:
        return self.record.draws

    @property
    def method(self) -> str:
        return self.record.method

    @cached_property
    @in_float64
    def params(self) -> dict[str, np.ndarray]:
        """Each free site's value, the optimum or the posterior mean; and any diffuse weights."""
        return self.record.params | self.record.integrated

    @property
    def objective(self) -> np.ndarray | None:
        """An optimiser's history, in which higher is better. None for a sampler."""
        return self.record.outcome.objective

    @property
    @in_float64
    def problems(self) -> tuple[str, ...]:
        """The checks that the run failed, each with its remedy."""
        return self.record.problems

    @property
    def converged(self) -> bool:
        """Whether the run passed all of its checks."""
        return not self.problems

    @property
    def correction(self) -> Correction | None:
        """The importance correction that follows NUTS on a Laplace marginal."""
        return self.record.outcome.correction

    @cached_property
    @in_float64
    def posterior(self) -> xr.Dataset:
        """The labelled draws of `idata.posterior`, without the work of the other groups."""
        return export.posterior_group(self.record)

    @cached_property
    @in_float64
    def idata(self) -> Any:
        """ArviZ's own container. Its `log_likelihood` holds leave-one-step-out terms."""
        is_new = "sample_stats" not in self.record.groups
        groups = export.all_groups(self.record, self.posterior)
        if is_new and (reason := groups["sample_stats"].attrs.get("no_log_likelihood")):
            warn(f"idata has no log_likelihood group: {reason}")
        return arviz.container(groups)

    @property
    def raw(self) -> "Fit":
        """This fit with its draws as the engine gave them, not aligned."""
        return Fit(views.with_bases(views.unnamed(self.record), {})) if self.record.bases else self

    @in_float64
    def align(
        self,
        method: str | None = None,
        *,
        form: str | None = None,
        reference: "Fit | Mapping[str, Any] | None" = None,
        site: str | None = None,
    ) -> "Fit":
        """This fit with every draw in one basis of the state. No draw's likelihood changes.

        Regimes get the same labels in every draw, too.

        Args:
            method: "procrustes" rotates, "permutation" only flips and reorders, and "varimax"
                rotates towards simple loadings. By default the first that the model allows.
            form: "identity_noise" for Q = I, "unit_noise_variance" for diag(Q) = 1, or
                "orthonormal_loadings".
            reference: Another fit to the same channels, or values of the sites such as
                `ssm.simulate` returns, whose basis this fit takes.
            site: The path, if the model has several.
        """
        if not isinstance(reference, Fit | Mapping | None):
            raise TypeError(
                "reference must be a Fit or a dict of the sites' values, but is a "
                f"{type(reference).__name__}."
            )
        target = reference.record if isinstance(reference, Fit) else reference
        return Fit(views.aligned(views.unnamed(self.record), site, method, form, target))

    def name_states(self, names: Sequence[str], *, site: str | None = None) -> "Fit":
        """This fit with a name for each state, which its results, figures and file then carry.

        Align first: another basis has other states, so `align` and `raw` drop these names. A model
        names its own states with `infer={"state_names": [...]}` on the path's site.

        Example:
            >>> level = fit.name_states(["level"]).states().sel(state="level")
        """
        return Fit(views.named(self.record, self._model.path(site), names))

    @in_float64
    def states(
        self,
        y: Any = None,
        *,
        covariates: Covariates = None,
        filtered: bool = False,
        one_step: bool = False,
        cov: bool = False,
        lag_cov: bool = False,
        site: str | None = None,
        times: Any = None,
    ) -> xr.Dataset:
        """The `mean` and `sd` of the states, parameter uncertainty included.

        `filtered` conditions each step on the data up to it only, and `one_step` on the data before
        it. `cov` adds covariances. `lag_cov` adds Cov(z[t], z[t-1]) given all of the data, which is
        zero at the first step. A particle filter adds its `effective_size` at each step. A model
        with uneven times gives its states at any `times`.

        Example:
            >>> in_1900 = fit.states(filtered=True).sel(time=1900)
        """
        if lag_cov and (filtered or one_step or times is not None):
            raise ValueError(
                "lag_cov is given all of the data. Leave filtered, one_step and times off."
            )
        when, bases = self._when(filtered, one_step), self.record.bases

        def compute(model: LabelledModel) -> xr.Dataset:
            return estimates.states(model, self._draws, bases, model.path(site), when, cov, lag_cov)

        return at_times(self._bind(y, covariates), self._draws, times, compute)

    @in_float64
    def predict(
        self,
        y: Any = None,
        *,
        covariates: Covariates = None,
        filtered: bool = False,
        one_step: bool = False,
        cov: bool = False,
        site: str | None = None,
        times: Any = None,
    ) -> xr.Dataset:
        """The `mean` and `sd` of a fresh observation of every cell, given the `states`.

        With `one_step`, this is the forecast of each step from the data before it. A model with
        uneven times predicts at any `times`. Data of a longer period is labelled by that.

        Example:
            >>> one_year_ahead = fit.predict(one_step=True)["mean"]
        """
        options = self._draws, site, self._when(filtered, one_step), cov
        model = self._bind(y, covariates)
        warn_of_unlearned_inputs(self._model, self._draws, model.data)
        found = at_times(model, self._draws, times, lambda x: estimates.predictions(x, *options))
        return by_own_period(found, model, site)

    @in_float64
    def residuals(
        self,
        y: Any = None,
        *,
        covariates: Covariates = None,
        site: str | None = None,
        seed: int = 0,
    ) -> xr.DataArray:
        """Each cell's error in a forecast from the step before, over that forecast's sd.

        For data that is not Gaussian, it is the normal score of the cell's place in that forecast,
        with ties broken at random by `seed`. A sampled path stands at one of its draws.
        """
        model = self._bind(y, covariates)
        return by_own_period(residuals(model, self._draws, site, seed), model, site)

    @in_float64
    def sample_states(
        self,
        num_draws: int,
        y: Any = None,
        *,
        covariates: Covariates = None,
        site: str | None = None,
        seed: int = 0,
    ) -> xr.DataArray:
        """Joint draws of a path, or of a deterministic `site` that depends on one.

        Example:
            >>> fit.sample_states(100).shape
            (100, 100, 1)
        """
        require_count("num_draws", num_draws)
        model = _with_room(self._bind(y, covariates))
        return estimates.path_draws(model, self._draws, self.record.bases, site, num_draws, seed)

    @in_float64
    def forecast(
        self,
        num_steps: Any = None,
        *,
        y: Any = None,
        given: Any = None,
        times: Any = None,
        covariates: Covariates = None,
        num_draws: int = 1000,
        site: str | None = None,
        seed: int = 0,
    ) -> xr.Dataset:
        """The `mean`, `sd` and joint `draws` of the next steps, for which `covariates` holds rows.

        A single series goes on from its last row, and each trial from its last observed row.
        A model with uneven times takes the `times` that are wanted, in place of `num_steps`. A site
        whose data has a longer period, such as quarters among months, counts in those.

        With `y`, it goes on from the end of that data, at the same parameters, and `covariates`
        covers its rows and then the future. `given` is a table of cells to come, in which the
        others are NaN or absent; the forecast is then conditional on those.

        Example:
            >>> dry_decade = (fit.forecast(10)["draws"].mean("time") < 750).mean()
            >>> after_a_flood = fit.forecast(3, given={1971: 1300.0})
        """
        horizon, model = read_horizon(self._model, num_steps, times), self._model
        if y is not None:
            past, covariates = split_covariates(covariates, model.data, horizon, y)
            model = on_other_data(model, read_continuation(y, past, model.data), self._draws.at(0))
        options = horizon, covariates, site, num_draws, seed, given
        return forecast(model, self._draws, *options, trained=self._model)

    @in_float64
    def update(self, y: Any, *, covariates: Covariates = None, progress: bool = True) -> "Fit":
        """A new fit for all of the data as it now stands, with rows added or revised.

        A sampler's draws are reweighted, as the new fit's `correction` shows. Once Pareto's k
        passes 0.7, or too few draws are left, it samples again from where it was. An optimiser
        goes on from its old result. The priors keep the scales of the first training data. Data
        that begins elsewhere, as a rolling window does, is fitted afresh.

        Example:
            >>> flow = ssm.datasets.nile()
            >>> today = ssm.fit(ssm.zoo.local_level(), flow[:-1]).update(flow)
        """
        data = read_continuation(y, covariates, self._model.data)
        return Fit(update(self.record, data, progress))

    @in_float64
    def components(
        self,
        y: Any = None,
        *,
        num_steps: int | None = None,
        covariates: Covariates = None,
        site: str | None = None,
    ) -> xr.Dataset:
        """The `mean` and `sd` of each component by time and channel, on the scale of their sum.

        With `num_steps`, they are those of the next steps, for which `covariates` holds rows.
        """
        if num_steps is None:
            return decomposition.components(self._bind(y, covariates), self._draws, site)
        require_count("num_steps", num_steps)
        if y is not None:
            raise ValueError("A forecast goes on from the training data. Give y or num_steps.")
        require_room(self._model.program, self._model.emission(site)[0], num_steps)
        return decomposition.future_components(
            self._model, self._draws, num_steps, covariates, site
        )

    @in_float64
    def news(
        self,
        y: Any,
        *,
        channel: Any,
        time: Any,
        site: str | None = None,
        since: Any = None,
        covariates: Covariates = None,
        trial: Any = None,
    ) -> pd.DataFrame:
        """How far each cell that is new in `y` moved the prediction of `channel` at `time`.

        A row holds the cell's `actual` and `expected` value, its `weight` and its `impact`. The
        table's `attrs` hold the prediction `before`, the effect of `revisions` to older cells, and
        the prediction `after`, which is the sum of all that. `since` is the older data, by default
        the training data. The `covariates` are those of `y`, and serve for both.
        """
        own, values = self._model, self._draws.at(0)
        target = find_target(own, site, channel, trial)
        old, new, step = read_vintages(own.data, since, y, covariates, time, target.site)
        return news(own.on(old, values), own.on(new, values), self._draws, target, step)

    @in_float64
    def regimes(
        self,
        y: Any = None,
        filtered: bool = False,
        *,
        covariates: Covariates = None,
        site: str | None = None,
    ) -> xr.DataArray:
        """The probability of each regime at each step; if `filtered`, given the data up to it."""
        model = self._bind(y, covariates)
        return regimes.probabilities(
            model, self._draws, regimes.switching_path(model, site), filtered
        )

    @in_float64
    def likeliest_regimes(
        self, y: Any = None, *, covariates: Covariates = None, site: str | None = None
    ) -> xr.DataArray:
        """The most probable sequence of regimes as a whole, by Viterbi's algorithm."""
        model = self._bind(y, covariates)
        return regimes.likeliest(model, self._draws, regimes.switching_path(model, site))

    @in_float64
    def durations(self, *, site: str | None = None) -> pd.DataFrame:
        """Each regime's `expected_duration` in steps, its `share` of them, and if it is `used`."""
        return regimes.durations(
            self._model, self._draws, regimes.switching_path(self._model, site)
        )

    @in_float64
    def score(self, y: Any, *, covariates: Covariates = None) -> float:
        """The joint log predictive density of new sequences, each from its own start.

        It covers every site with `obs=`, with no `scale`. It is exact under `kalman`, and otherwise
        as approximate as the handler.
        """
        return comparison.score(self._bind(y, covariates), self._draws)

    @in_float64
    def step_log_likelihood(
        self, y: Any = None, *, covariates: Covariates = None, site: str | None = None
    ) -> xr.DataArray:
        """log p(y[t] | earlier steps, parameters) for each draw, over all of a path's emissions.

        A point estimate is one draw. A step with no data has zero.
        """
        model = self._bind(y, covariates)
        return comparison.step_log_likelihood(model, self._draws, model.path(site))

    @in_float64
    def leave_future_out(
        self, min_steps: int, *, horizon: int = 1, largest_k: float = 0.7
    ) -> xr.Dataset:
        """The log density of each `horizon` steps given those before, from `min_steps` on.

        The Dataset holds `elpd`, `pareto_k` and `refit` by step, and the total as `attrs["elpd"]`.
        Importance sampling spares a refit while Pareto's k is at most `largest_k`.

        Example:
            >>> last_ten_years = fit.leave_future_out(90).attrs["elpd"]
        """
        require_count("min_steps", min_steps)
        require_count("horizon", horizon)
        if len(self._draws) == 1 and self._draws.values:
            raise ValueError(
                f'leave_future_out reweights posterior draws, which method="{self.method}" does '
                "not give."
            )
        refit = partial(refit_until, self.record)
        return comparison.leave_future_out(refit, self._model, min_steps, horizon, largest_k)

    @in_float64
    def sample_posterior_predictive(
        self,
        num_draws: int | None = None,
        *,
        new_states: bool = False,
        keep_start: bool = False,
        leave_out: bool = False,
        seed: int = 0,
    ) -> Any:
        """Add the group `posterior_predictive` to `idata`, and return that.

        Args:
            num_draws: By default one for each posterior draw, or 500 for a point estimate.
            new_states: Draw each path afresh from the dynamics, which tests those too. Otherwise
                the replicates share the path that the data implies, and test only the noise.
            keep_start: Begin each new path at a posterior draw of the first state, and not at one
                from its prior. That keeps what never moves, such as an intercept or a fixed season.
                It does not work with regimes.
            leave_out: Draw each observed step given all the others, as `az.loo_pit` needs. This
                returns a container of its own, and leaves `idata` as it is. It takes one channel.
            seed: The same seed gives the same draws.

        Example:
            >>> idata = fit.sample_posterior_predictive(new_states=True, keep_start=True)
        """
        if leave_out:
            if num_draws is not None or new_states or keep_start:
                raise ValueError(
                    "leave_out makes one replicate for each posterior draw, with no path. Leave "
                    "num_draws, new_states and keep_start out."
                )
            return arviz.container(left_out.groups(self.record, self.posterior, seed))
        num_draws = 500 if num_draws is None and len(self._draws) == 1 else num_draws
        if num_draws is not None:
            require_count("num_draws", num_draws)
        if keep_start and not new_states:
            raise ValueError("keep_start applies to new paths. Set new_states=True too.")
        if new_states and not keep_start:
            for path in self._model.trace.paths.values():
                path.dynamics.refuse_diffuse("prior to draw a path from, so set keep_start=True")
        kept: Kept = "start" if keep_start else "nothing" if new_states else "path"
        model = self._model if kept == "nothing" else _with_room(self._model)
        replicates, _ = predictive_groups(model, self._draws, num_draws, kept, seed)
        return self._add_groups(posterior_predictive=replicates)

    @in_float64
    def sample_prior_predictive(self, num_draws: int = 500, *, seed: int = 0) -> Any:
        """Add the groups `prior` and `prior_predictive` to `idata`, and return that."""
        require_count("num_draws", num_draws)
        return self._add_groups(**prior_groups(self._model, self._draws, num_draws, seed))

    @in_float64
    def eigenvalues(self, *, site: str | None = None) -> xr.Dataset:
        """The transition's modes in each draw, slowest first. They do not depend on the basis.

        The Dataset holds `real`, `imag`, `modulus`, and `time_constant` and `period` in steps.
        """
        return invariants.eigenvalues(self._model, self._draws, self._model.path(site))

    @in_float64
    def factors(
        self, threshold: float = invariants.ACTIVE_SHARE, *, site: str | None = None
    ) -> pd.DataFrame:
        """Each state's `variance_explained`, and whether that exceeds `threshold`, as `active`.

        The share is of each channel's variance, averaged over channels; for counts, of the
        predictors'.
        """
        require_positive("threshold", threshold, allow_zero=True)
        return factors.shares(self.record, self._model.path(site), threshold)

    @in_float64
    def loadings(self, *, site: str | None = None) -> xr.DataArray:
        """An emission's mean loadings, from draws in one basis, whatever sites they are made of."""
        found = invariants.loadings(self._model, self._draws, self._basis(site), site)
        return found.mean("draw", skipna=False)

    @in_float64
    def impulse_response(
        self,
        num_steps: int,
        *,
        to: str = "state",
        prob: float = 0.9,
        site: str | None = None,
        time: Any = None,
        num_draws: int | None = None,
    ) -> xr.Dataset:
        """Each channel's response by lag: `mean`, `sd`, and a central band `lower` to `upper`.

        With `to="state"` the impulses are shocks of one sd, made independent in the order of the
        states. With `to="input"` they are one unit of each input. Counts and flows respond in their
        predictor. Shocks whose size moves are taken at `time`; under a sampled volatility, by
        default at the last step. `num_draws` adds `draws`, which a VAR has by default.
        """
        require_choice("to", to, ("state", "input"))
        if num_draws is not None:
            require_count("num_draws", num_draws)
        asked = responses.Question(site, num_steps, prob, time).checked()
        basis = self._basis(site) if to == "state" else None
        return responses.impulse_response(self._model, self._draws, basis, asked, to, num_draws)

    @in_float64
    def variance_decomposition(
        self, num_steps: int, *, prob: float = 0.9, site: str | None = None, time: Any = None
    ) -> xr.Dataset:
        """Each shock's share of each channel's forecast variance, by the steps ahead.

        The forecast is from a known state, and the shocks and the result are as for
        `impulse_response`. The data's own noise, if it has any, is the last shock, "noise".

        Example:
            >>> of_level = fit.variance_decomposition(10)["mean"].sel(shock=0)
        """
        asked = responses.Question(site, num_steps, prob, time).checked()
        return responses.variance_decomposition(self._model, self._draws, self._basis(site), asked)

    @in_float64
    def volatility(self, *, site: str | None = None) -> xr.Dataset:
        """The `mean` and `sd` of each standard deviation that moves, by time and shock.

        They come from 1000 draws of the model's deterministic site "volatility", or of `site`.
        """
        return volatility(_with_room(self._model), self._draws, site)

    def inclusion_probabilities(self) -> xr.Dataset:
        """For each weight with a spike-and-slab prior, the probability that it is not zero."""
        return inclusion_probabilities(self.record)

    def summary(self, **options: Any) -> pd.DataFrame:
        """ArviZ's table, which takes the `options`. Only Markov chains get R-hat and ESS."""
        paths = [] if "var_names" in options else self._model.trace.sampled_paths()
        # A path that bears the name of its own axis has an underscore added.
        names = (file_safe(x) + "_" * (file_safe(x) in self.posterior.dims) for x in paths)
        shown = self.posterior.drop_vars(list(names))
        return display.summary_table(shown, self.record.is_sampled, options)

    @in_float64
    def save(self, path: str | PathLike) -> None:
        """Write one NetCDF file for `ssm.load` and ArviZ. A failure leaves any old file whole."""
        saving.save(self.record, self.posterior, path)

    @in_float64
    def __repr__(self) -> str:
        return display.as_text(self.record)

    @in_float64
    def _repr_html_(self) -> str:
        return display.as_html(self.record)

    @in_float64
    def __getstate__(self) -> bytes:
        return pack(vars(self) | {"record": copying.for_pickle(self.record)}, "This fit's model")

    def __setstate__(self, packed: bytes) -> None:
        vars(self).update(unpack(packed))

    @in_float64
    def __deepcopy__(self, memo: dict[int, Any]) -> "Fit":
        other = memo[id(self)] = object.__new__(type(self))
        memo[id(self._model)] = copying.for_copy(self._model, memo)
        vars(other).update(copy.deepcopy(vars(self), memo))
        return other

    def __copy__(self) -> "Fit":
        # A shallow copy would share the groups that later calls add.
        return copy.deepcopy(self)

    def _bind(self, y: Any, covariates: Covariates) -> LabelledModel:
        if y is not None:
            data = read_data(y, covariates, like=self._model.data)
            return on_other_data(self._model, data, self._draws.at(0))
        if covariates is not None:
            raise ValueError(
                "covariates belong to new data. Pass y too, or neither for the training data."
            )
        return self._model

    def _basis(self, site: str | None) -> Basis | None:
        return views.basis_of(self.record, self._model.emission(site)[0])

    def _when(self, filtered: bool, one_step: bool) -> "estimates.Given":
        if filtered and one_step:
            raise ValueError(
                "filtered includes each step's own data, and one_step does not. Set one."
            )
        if filtered or one_step:
            refuse_sampled(
                self._model.trace, "filtered or one-step results", "Leave those options off."
            )
        return "predicted" if one_step else "filtered" if filtered else "smoothed"

    def _add_groups(self, **groups: xr.Dataset) -> Any:
        self.record.groups.update(groups)
        vars(self)["idata"] = arviz.container(export.all_groups(self.record, self.posterior))
        return self.idata


def _with_room(model: LabelledModel) -> LabelledModel:
    for path in model.trace.paths.values():
        require_room(model.program, path)
    return model
