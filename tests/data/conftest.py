"""Reading data gives no deprecation warning."""

import warnings

import pytest


@pytest.fixture(autouse=True)
def no_deprecated_pandas():
    with warnings.catch_warnings():
        for category in (DeprecationWarning, FutureWarning, PendingDeprecationWarning):
            warnings.filterwarnings("error", category=category, module=r"tests\.|ssm_ppl\.")
        yield
