"""`fit_each`, called from the user's own threads."""

import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from unittest.mock import Mock

import numpy as np
import pytest

import ssm_ppl as ssm
from ssm_ppl.results import many
from ssm_ppl.validation import warn


def test_calls_that_overlap_keep_their_own_warnings(monkeypatch):
    both_inside, first_left = threading.Barrier(2, timeout=60), threading.Event()
    first_inside = threading.Event()

    def fit(request, data):
        """The first call to come in is the first to leave, so the two do not nest."""
        number = int(data.first.values[0, 0])
        first_inside.set()
        both_inside.wait()
        assert number == 1 or first_left.wait(60)
        warn(f"from call {number}")
        return Mock()

    def call(number):
        assert number == 1 or first_inside.wait(60)
        fits = ssm.fit_each(ssm.zoo.local_level(), {"s": np.full(5, number)}, progress=False)
        first_left.set()
        return fits.warnings

    monkeypatch.setattr(many, "fit_unbound", fit)
    with pytest.warns(ssm.FitWarning) as caught:  # noqa: PT031
        filters = list(warnings.filters)
        with ThreadPoolExecutor(2) as pool:
            found = list(pool.map(call, (1, 2)))
        warn("afterwards")
        assert warnings.filters == filters
    assert found == [{"s": ["from call 1"]}, {"s": ["from call 2"]}]
    ends = [str(x.message).rpartition(": ")[2] for x in caught if x.category is ssm.FitWarning]
    assert ends == ["from call 1", "from call 2", "afterwards"]
