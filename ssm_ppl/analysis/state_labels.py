"""The labels of a path's states."""

from typing import Any

import numpy as np
import pandas as pd

from ssm_ppl.distributions.structure import DRIFT, ComponentStructure


def labels_of_components(
    structure: ComponentStructure, channels: pd.Index, inputs: pd.Index | None
) -> pd.Index:
    labels = list(structure.labels)
    places = [i for i, owner in enumerate(structure.owners) if owner == structure.regression]
    if inputs is not None and len(inputs) == len(places):
        for place, column in zip(places, inputs, strict=True):
            labels[place] = f"{structure.regression}_{column}" + DRIFT * labels[place].endswith(
                DRIFT
            )
    if (count := structure.num_blocks) == 1:
        return pd.Index(labels)
    blocks = channels if len(channels) == count else range(count)
    return pd.Index([f"{block}: {label}" for block in blocks for label in labels])


def labels_from_names(names: Any, path: str, size: int, num_lags: int) -> pd.Index:
    """Names for the factors of a companion form serve for their lags too."""
    if np.ndim(names) != 1 or not all(isinstance(name, str) for name in names):
        raise TypeError(
            f'The state names of "{path}" must be a list of strings, but are {names!r}.'
        )
    labels = list(map(str, names))
    if len(labels) == size // num_lags:
        labels += [f"{name}, lag {lag}" for lag in range(1, num_lags) for name in names]
    if len(labels) != size or len(set(labels)) < size:
        raise ValueError(
            f'"{path}" needs {size // num_lags} different state names, but got {list(names)}.'
        )
    return pd.Index(labels)
