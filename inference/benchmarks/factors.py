"""Dynamic factor models on the FRED-MD panel, with a tenth of its cells hidden."""

import warnings
from functools import partial

import jax
import numpy as np

import ssm_ppl as ssm
from inference.benchmarks.timing import milliseconds, once, side_by_side
from inference.report import check, data_file
from models.fred_md import read_panel


def peer_model(y, num_factors):
    from statsmodels.tsa.statespace.dynamic_factor_mq import DynamicFactorMQ

    return DynamicFactorMQ(
        y, factors=num_factors, factor_orders=1, idiosyncratic_ar1=False, standardize=False
    )


def peer_fit(model, count, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return model.fit(maxiter=count, disp=False, **options)


def factors():
    """beside statsmodels' DynamicFactorMQ"""
    if not (file := data_file("fred_md.csv")):
        return
    panel = read_panel(file).to_numpy()
    hidden = (np.random.default_rng(0).random(panel.shape) < 0.1) & ~np.isnan(panel)
    y, key = np.where(hidden, np.nan, panel), jax.random.key(0)

    peer = peer_model(y, 8)
    run = partial(peer_fit, peer, start_params=peer.start_params, tolerance=0, return_params=True)
    peer_time = (once(lambda: run(12)) - once(lambda: run(2))) / 10
    for engine in (
        ssm.infer.EM(ssm.zoo.dynamic_factor(8)),
        ssm.infer.VBEM(ssm.zoo.dynamic_factor(8)),
    ):
        (own,) = side_by_side(partial(engine.update, engine.init(key, y), y))
        check(
            f"{type(engine).__name__} iteration, 8 factors, times faster",
            peer_time / own,
            least=30,
            note=milliseconds(own, peer_time),
        )

    fit = ssm.fit(ssm.zoo.dynamic_factor(24), y, method="vbem", num_samples=100, progress=False)
    imputed = (
        fit.predict()["mean"].to_numpy(),
        peer_fit(peer_model(y, 16), 200).predict(information_set="smoothed"),
    )
    errors = [np.sqrt(np.mean((x - panel)[hidden] ** 2)) for x in imputed]
    check(
        "imputation RMSE, 24 allowed over statsmodels' 16",
        errors[0] / errors[1],
        most=1,
        note="{:.4f} against {:.4f}".format(*errors),
    )

    plain, rotated = (
        ssm.infer.VBEM(ssm.zoo.dynamic_factor(8), rotate=rotate)
        .run(key, count, y, progress_bar=False)
        .objective
        for rotate, count in ((False, 1000), (True, 400))
    )
    reached = np.append(np.flatnonzero(rotated >= plain[-1]) + 1, np.inf)[0]
    check("rotated iterations to match 1000 plain, 8 factors", reached, most=200)
