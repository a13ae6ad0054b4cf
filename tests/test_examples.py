"""The examples in the docstrings run, with the names that docs/reference/index.md promises."""

import doctest
import functools
import re
from pathlib import Path

import matplotlib.pyplot as plt
import numpyro
import pytest

import ssm_ppl as ssm

PREAMBLE = Path(__file__).parent.parent / "docs/reference/index.md"
OWNERS = (ssm, ssm.handlers, ssm.infer, ssm.priors, ssm.zoo, ssm.components, ssm.plots)
ENTRIES = {f"{x.__name__}.{name}": getattr(x, name) for x in OWNERS for name in x.__all__}
ENTRIES |= {f"Fit.{name}": getattr(ssm.Fit, name) for name in dir(ssm.Fit) if name[0] != "_"}
EXAMPLES = [name for name, entry in ENTRIES.items() if ">>>" in (entry.__doc__ or "")]


@functools.cache
def given_names():
    names = {}
    with numpyro.handlers.seed(rng_seed=0):
        for block in re.findall(r"```python\n(.*?)```", PREAMBLE.read_text(), re.DOTALL):
            exec(block, names)
    return names


def test_each_model_distribution_handler_and_prior_has_an_example():
    main = [
        f"{x.__name__}.{name}"
        for x in (ssm, ssm.handlers, ssm.priors, ssm.zoo)
        for name in x.__all__
        if callable(getattr(x, name)) and name != "FitWarning"
    ]
    assert sorted(set(main) - set(EXAMPLES)) == []


@pytest.mark.slow
@pytest.mark.parametrize("name", EXAMPLES)
def test_example(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    test = doctest.DocTestParser().get_doctest(ENTRIES[name].__doc__, given_names(), name, None, 0)
    with numpyro.handlers.seed(rng_seed=1):
        result = doctest.DocTestRunner().run(test)
    plt.close("all")
    assert result.attempted
    assert not result.failed
