import subprocess
import sys

import pytest

# Every script would wait for these, and few need them.
SLOW_TO_IMPORT = {"arviz", "matplotlib.pyplot", "scipy.signal", "scipy.stats"}


def test_importing_the_package_leaves_the_slow_modules_for_later():
    script = "import sys, ssm_ppl; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert "ssm_ppl.infer.nuts" in loaded
    assert not SLOW_TO_IMPORT.intersection(loaded)


# As a later JAX or NumPyro might be. Their own imports of these modules go on working.
WITHOUT_INTERNALS = """
import builtins, warnings, jax, numpy as np

def without_internals(name, scope=None, *rest, find=builtins.__import__, **options):
    gone = "jax._src", "jax.interpreters", "numpyro.ops", "numpyro.infer.gibbs"
    if name.startswith(gone) and (scope or {}).get("__name__", "").startswith("ssm_ppl"):
        raise ImportError(name)
    return find(name, scope, *rest, **options)

builtins.__import__ = without_internals
with warnings.catch_warnings(record=True) as caught:
    import ssm_ppl
from ssm_ppl.compat import jax as of_jax, lapack
assert any("can hang" in str(x.message) for x in caught) == (jax.__version_info__ < lapack.FIXED_IN)

rate = 1.0
read = lambda: rate
with jax.enable_x64(True):
    assert not of_jax.has_stale_precision(np.ones(2))
    jax.make_jaxpr(read)()
    rate = 2.0
    of_jax.forget_traces([read])
    assert "2.0" in str(jax.make_jaxpr(read)())
"""


@pytest.mark.slow
def test_the_package_outlives_the_private_names_that_it_uses():
    subprocess.run([sys.executable, "-c", WITHOUT_INTERNALS], check=True, timeout=300)
