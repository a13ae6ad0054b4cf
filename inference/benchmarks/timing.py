"""Time calls fairly on a noisy machine."""

import time
from collections.abc import Callable

import jax
import numpy as np


def once(call: Callable) -> float:
    began = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - began


def side_by_side(*calls: Callable, rounds: int = 5, burst: float = 0.15) -> list[float]:
    """The median seconds of each call, after a warm-up. The calls take turns, in short bursts."""
    times = [[] for _ in calls]
    for call in calls:
        once(call)
    for _ in range(rounds):
        for call, own in zip(calls, times, strict=True):
            until = time.perf_counter() + burst
            own.append(once(call))
            while time.perf_counter() < until:
                own.append(once(call))
    return [float(np.median(own)) for own in times]


def milliseconds(*seconds: float) -> str:
    return " against ".join(f"{1e3 * x:.3g} ms" for x in seconds)
