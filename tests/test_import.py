import subprocess
import sys

# Every script would wait for these, and few need them.
SLOW_TO_IMPORT = {"arviz", "matplotlib.pyplot", "scipy.signal", "scipy.stats"}


def test_importing_the_package_leaves_the_slow_modules_for_later():
    script = "import sys, ssm_ppl; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert "ssm_ppl.infer.nuts" in loaded
    assert not SLOW_TO_IMPORT.intersection(loaded)
