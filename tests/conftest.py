import os
from pathlib import Path

import jax
import matplotlib
import pytest

from ssm_ppl.program import reuse

matplotlib.use("Agg")
jax.config.update("jax_enable_x64", True)
# Two devices, so that parallel chains and sharding really are split.
jax.config.update("jax_num_cpu_devices", 2)

ROOT = Path(__file__).parent.parent

# Compilation is most of the suite's time, so workers and later runs share what is compiled.
jax.config.update("jax_compilation_cache_dir", str(ROOT / ".jax_cache"))
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)

SLOW_TIMEOUT = 3600


def pytest_collection_modifyitems(items):
    for item in items:
        if item.get_closest_marker("slow") and not item.get_closest_marker("timeout"):
            item.add_marker(pytest.mark.timeout(SLOW_TIMEOUT))


@pytest.fixture(scope="session")
def shared_file():
    """Finds real data that is kept outside the project, and skips the test without it."""
    folder = Path(os.environ.get("SSM_PPL_DATA", ROOT.parent / "shared" / "data"))

    def find(name):
        if not (folder / name).exists():
            pytest.skip(f"{name} is not here; set SSM_PPL_DATA to the folder that holds it")
        return folder / name

    return find


@pytest.fixture(autouse=True)
def traces_of_the_library_as_it_is(request):
    """A trace is reused for as long as the model is the same, and a patch changes the library."""
    if "monkeypatch" not in request.fixturenames:
        yield
        return
    reuse.forget()
    yield
    reuse.forget()


@pytest.fixture(autouse=True, scope="module")
def release_compiled_code():
    """Thousands of compiled programs would otherwise exhaust the process's memory maps."""
    yield
    jax.clear_caches()
