"""The value and gradient of the likelihood, through the handler, beside dynamax."""

from functools import partial

import jax
import numpy as np

from inference.benchmarks.systems import assert_same, our_gradient, peer_gradient, system
from inference.benchmarks.timing import milliseconds, once, side_by_side
from inference.report import check

SHAPES = [(1, 1), (2, 2), (4, 8), (8, 8), (16, 50), (5, 100)]
BETWEEN = [(2, 1), (3, 3), (2, 50), (6, 6), (6, 20), (9, 9), (12, 30), (15, 15), (16, 1), (16, 16)]


def likelihood():
    """times faster than dynamax, for (states, channels) and 1000 steps"""
    ratios = {}
    for shape in SHAPES + BETWEEN:
        (p, y), (_, gappy), widest = system(*shape), system(*shape, missing=0.1), shape == (5, 100)
        ours, theirs = our_gradient(), peer_gradient()
        jax.clear_caches()
        first = [once(partial(f, p, y)) for f in (ours, theirs)]
        assert_same(ours(p, y), theirs(p, y))
        fast, slow, peer = side_by_side(
            partial(ours, p, y), partial(ours, p, gappy), partial(theirs, p, y)
        )
        ratios[shape] = peer / fast
        check(f"{shape}", peer / fast, least=600 if widest else 25, note=milliseconds(fast, peer))
        check(
            f"{shape}, a tenth missing",
            peer / slow,
            least=150 if widest else 4,
            note=milliseconds(slow),
        )
        check(
            f"{shape}, first call over dynamax's",
            first[0] / first[1],
            most=2,
            note=milliseconds(*first),
        )
    check(
        "geometric mean of the six", np.exp(np.mean([np.log(ratios[x]) for x in SHAPES])), least=80
    )


def trials():
    """times faster than dynamax under vmap, for 100 trials of 100 steps"""
    (p, y), ours, theirs = system(8, 50, (100, 100)), our_gradient(), peer_gradient()
    assert_same(ours(p, y), theirs(p, y))
    times = side_by_side(partial(ours, p, y), partial(theirs, p, y))
    check("(8, 50)", times[1] / times[0], least=20, note=milliseconds(*times))
