"""Large stacks of matrices, on which some releases of jaxlib hang."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from ssm_ppl.compat.lapack import FIXED_IN

# As many callers as XLA has threads, all in LAPACK at once.
CALLERS = """
from concurrent.futures import ThreadPoolExecutor
import jax, jax.numpy as jnp, numpy as np
from jax.scipy.linalg import solve_triangular
from ssm_ppl.infer.chains import num_cores

stack = jnp.asarray(np.eye(6) + np.random.default_rng(0).random((4000, 6, 6)) / 100)
step = lambda _, x: stack + jnp.tanh(solve_triangular(stack, x)) / 100
run = jax.jit(lambda x: jax.lax.fori_loop(0, 10, step, x))
run(stack).block_until_ready()
with ThreadPoolExecutor(num_cores()) as pool:
    list(pool.map(lambda _: run(stack).block_until_ready(), range(30 * num_cores())))
"""


def test_threads_that_all_call_lapack_come_to_an_end():
    subprocess.run([sys.executable, "-c", CALLERS], check=True, timeout=120)


@pytest.mark.parametrize("name", ["cholesky", "inv", "qr", "eig", "eigh", "svd"])
def test_only_large_stacks_are_cut_up_and_only_where_jaxlib_needs_it(name):
    def goes_whole(count):
        text = jax.jit(getattr(jnp.linalg, name)).lower(np.ones((count, 6, 6))).as_text()
        return {f"<{count}x6x6x" in line for line in text.splitlines() if "@lapack_" in line}

    assert goes_whole(10) == {True}
    assert goes_whole(4000) == {jax.__version_info__ >= FIXED_IN}


@pytest.mark.parametrize("shape", [(7, 43, 12, 12), (3, 70, 70)])
def test_a_large_stack_gives_what_numpy_gives(shape):
    x = np.random.default_rng(0).normal(size=shape)
    cov = x @ x.mT + np.eye(shape[-1])

    def results(la):
        return (
            la.cholesky(cov),
            la.solve(cov, x[..., :5]),
            la.slogdet(x)[1],
            la.eigvalsh(cov),
            abs(la.eigvals(x)).max(-1),
            la.svd(x[..., :9], compute_uv=False),
            abs(la.qr(x[..., :9])[0]),
        )

    for found, expected in zip(results(jnp.linalg), results(np.linalg), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-9)
    slope = jax.grad(lambda cov: jnp.linalg.slogdet(cov)[1].sum())(cov)
    np.testing.assert_allclose(slope, np.linalg.inv(cov), atol=1e-9)
