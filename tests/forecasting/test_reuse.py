"""Traces and compiled code are reused, in a process and on disk, but never for another model."""

import json
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import ssm_ppl as ssm
from ssm_ppl.program.binding import bind
from ssm_ppl.program.program import Program
from tests.program import walk
from tests.program.walk import emit, fit, positive, walk_data

Y = walk_data(20)


def with_noise(r):
    return lambda y: emit(y, positive("q"), r)


def key_of(model):
    program = bind(model, (Y,), {}, "fit")
    return program.at(program.trace.values()).key


def test_a_model_is_traced_once_for_all_data_and_never_serves_another():
    traces = []

    def density(program, values):
        traces.append(None)
        return Program.log_joint(program, values)

    for r, y in [(1.0, Y), (1.0, walk_data(20, seed=1)), (2.0, Y), (1.0, 3 * Y)]:
        program = bind(with_noise(r), (y,), {}, "fit").at(values := {"q": np.array(0.5)})
        found = program.compile(density, values, name=density)(values)
        np.testing.assert_allclose(found, walk.log_likelihood(y, 0.5, r))
    assert len(traces) == 2


def with_slope(slope):
    same = jax.custom_jvp(lambda x: x)
    same.defjvp(lambda primals, tangents: (primals[0], slope * tangents[0]))
    return lambda y: emit(y, same(positive("q")), 1.0)


def with_own_class(shift):
    class Shifted(dist.Exponential):
        def sample(self, key, sample_shape=()):
            return super().sample(key, sample_shape) + shift

    return lambda y: emit(y, numpyro.sample("q", Shifted()), 1.0)


def with_wiring(choice):
    def model(y):
        dynamics = ssm.LinearDynamics(
            np.eye(1), noise_var=1.0, initial_cov=np.eye(1), num_steps=len(y)
        )
        paths = [numpyro.sample(name, dynamics) for name in ("first", "second")]
        for name, z in zip("ab", paths[:: 1 if choice == 1 else -1], strict=True):
            numpyro.sample(name, ssm.GaussianEmission(z, np.eye(1), noise_var=1.0), obs=y)

    return model


@pytest.mark.parametrize(
    "make",
    [
        with_wiring,
        with_slope,
        with_own_class,
        lambda x: lambda y: emit(y, numpyro.sample("q", dist.Uniform(x, x + 1)), 1.0),
        lambda x: lambda y: emit(y, numpyro.sample("q", dist.HalfNormal(x).mask(False)), 1.0),
        lambda x: ssm.handlers.particle_filter(with_noise(1.0), num_particles=int(10 * x)),
        lambda x: ssm.zoo.structural(ssm.components.level(1.0, name=f"part {x}")),
    ],
)
def test_what_a_density_does_not_show_tells_models_apart(make):
    assert key_of(make(1.0)) != key_of(make(2.0))


def test_the_rules_of_jax_and_numpyro_prevent_no_reuse():
    def make():
        return lambda y: emit(y, jax.nn.relu(numpyro.sample("q", dist.Beta(2.0, 2.0))), 1.0)

    assert key_of(make()) == key_of(make())


def test_a_change_is_seen_though_nothing_needs_tracing():
    setting = {"r": 1.0}
    found = fit(lambda y: emit(y, 1.0, setting["r"]), Y)
    found.states()
    setting["r"] = 2.0
    with pytest.raises(ValueError, match="has changed since"):
        found.states()


SCRIPT = """
import json, sys, jax, ssm_ppl as ssm
from tests.program.walk import emit, fit, positive, walk_data
assert jax.config.jax_compilation_cache_dir is None
jax.numpy.ones(3) + 1  # JAX has compiled before the cache is set
events = []
jax.monitoring.register_event_listener(lambda name, **_: events.append(name))
ssm.enable_cache(sys.argv[1])
found = fit(lambda y: emit(y, positive("q"), float(sys.argv[2])), walk_data(20, int(sys.argv[3])))
print(json.dumps([float(found.params["q"]), sum(x.endswith("cache_misses") for x in events)]))
"""


@pytest.mark.slow
def test_later_processes_compile_nothing_and_get_their_own_answers(tmp_path):
    misses = []
    for r, seed in [(1.0, 0), (1.0, 1), (0.5, 0)]:
        command = [sys.executable, "-c", SCRIPT, str(tmp_path / "code"), str(r), str(seed)]
        output = subprocess.check_output(command, cwd=Path(__file__).parents[2], text=True)
        q, count = json.loads(output)
        np.testing.assert_allclose(q, walk.best_q(walk_data(20, seed), r), rtol=1e-3)
        misses.append(count)
    assert misses[1] == 0 < misses[2] < misses[0]


def test_a_cache_that_cannot_be_written_is_refused(tmp_path):
    before = jax.config.jax_compilation_cache_dir
    (tmp_path / "file").touch()
    with pytest.raises(OSError, match="Give it another path"):
        ssm.enable_cache(tmp_path / "file" / "code")
    assert jax.config.jax_compilation_cache_dir == before
