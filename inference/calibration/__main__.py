import jax

from inference.calibration import models, sbc
from inference.calibration.routes import any_likelihood, sampled_paths
from inference.calibration.structural import impact, structural
from inference.likelihoods import studies
from inference.report import check, run

REPLICATIONS = 200
GIBBS = {"method": "gibbs", "num_chains": 1, "num_warmup": 200, "num_samples": 99, "thinning": 15}
NUTS = {"method": "nuts", "num_chains": 1, "num_warmup": 200, "num_samples": 297}


def study(label, model, **options):
    """An exact sampler must pass at the 1% level. An approximate one is only described."""
    for kind, ranks in sbc.ranks(model, REPLICATIONS, **options).items():
        exact = options["method"] in ("gibbs", "nuts") and not kind
        check(
            f"{label} {kind}",
            sbc.uniformity(ranks),
            least=0.01 if exact else None,
            note=sbc.coverage(ranks),
        )


def gibbs():
    """p-values of uniform ranks"""
    study("lds", models.lds(), **GIBBS)
    study("dynamic_factor", models.dynamic_factor(), **GIBBS)
    study("dynamic_factor, sparse", models.dynamic_factor(sparse=True), **GIBBS)


def wrong():
    """the p-value of a Gibbs sampler with a wrong gamma shape, which the study must catch"""
    jax.clear_caches()
    with sbc.with_wrong_shape():
        ranks = sbc.ranks(models.tight_dynamic_factor(), REPLICATIONS, **GIBBS)[""]
    jax.clear_caches()
    check("dynamic_factor", sbc.uniformity(ranks), most=0.01, note=sbc.coverage(ranks))


def nuts():
    """p-values of uniform ranks"""
    study("lds", models.lds(), **NUTS)


def counts():
    """p-values of uniform ranks, under NUTS with and without the importance correction"""
    study("poisson_lds", models.poisson_lds(), **NUTS)


def variational():
    """how far the approximations fall short"""
    study("lds by VBEM", models.lds(), method="vbem", num_samples=99, tol=1e-5, num_starts=1)
    study("lds by SVI", models.lds(), method="svi", num_samples=99)


PARTS = gibbs, wrong, nuts, counts, variational, structural, impact, any_likelihood, sampled_paths
run({part.__name__: part for part in (*PARTS, *studies.PARTS)})
