from inference.benchmarks.autoregressions import var_forecasts, var_volatility_forecasts
from inference.benchmarks.bands import bands
from inference.benchmarks.counts import particles, spikes, vans
from inference.benchmarks.factors import factors
from inference.benchmarks.first_fits import first_fits
from inference.benchmarks.first_programs import first_processes, first_vars, first_volatilities
from inference.benchmarks.gpfa import gpfa
from inference.benchmarks.likelihood import likelihood, trials
from inference.benchmarks.m3 import m3
from inference.benchmarks.many_series import cluster, m3_by_map, page_views
from inference.benchmarks.nile import nile
from inference.benchmarks.nonlinear import lorenz, pendulum
from inference.benchmarks.nowcasts import (
    extreme_month,
    nowcast_holdout,
    nowcast_iteration,
    nowcast_study,
)
from inference.benchmarks.regimes import regime_recovery, regime_speed, regime_spikes
from inference.benchmarks.scale import memory, scale
from inference.benchmarks.seasons import seasons
from inference.benchmarks.sweeps import sweeps
from inference.benchmarks.volatility import long_series, stochvol, tails, tmb
from inference.benchmarks.waiting import disk_cache, lengths, results, update
from inference.benchmarks.whole_fits import cold_fits, repeated_fits
from inference.report import run

PARTS = (
    likelihood,
    trials,
    sweeps,
    nile,
    factors,
    first_fits,
    seasons,
    m3,
    results,
    repeated_fits,
    cold_fits,
    lengths,
    disk_cache,
    update,
    m3_by_map,
    cluster,
    page_views,
    bands,
    nowcast_iteration,
    nowcast_study,
    nowcast_holdout,
    extreme_month,
    regime_speed,
    regime_recovery,
    regime_spikes,
    spikes,
    vans,
    particles,
    stochvol,
    tmb,
    long_series,
    first_volatilities,
    first_vars,
    first_processes,
    tails,
    var_forecasts,
    var_volatility_forecasts,
    gpfa,
    pendulum,
    lorenz,
    scale,
    memory,
)
run({part.__name__: part for part in PARTS})
