"""The arguments of a model, split into the arrays that compiled code takes and the rest."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from ssm_ppl.compat.jax import is_concrete


class Arguments(NamedTuple):
    """NumPy arrays are copied on the way in and out, since either side may write to them."""

    arrays: list[Any]
    others: list[Any]  # None in the place of each array
    structure: Any

    @classmethod
    def of(cls, args: tuple, kwargs: dict | None) -> "Arguments":
        leaves, structure = jax.tree.flatten((args, kwargs or {}))
        others = [None if isinstance(leaf, Array | np.ndarray) else leaf for leaf in leaves]
        arrays = [_copy(x) for x, other in zip(leaves, others, strict=True) if other is None]
        return cls(arrays, others, structure)

    def joined(self) -> tuple[tuple, dict]:
        supply = map(_copy, self.arrays)
        return self.structure.unflatten([next(supply) if x is None else x for x in self.others])

    def has_arrays_of(self, other: "Arguments") -> bool:
        return len(self.arrays) == len(other.arrays) and all(map(_same, self.arrays, other.arrays))

    def has_rest_of(self, other: "Arguments") -> bool:
        return self.structure == other.structure and all(map(_same, self.others, other.others))


def _copy(array: Any) -> Any:
    return array.copy() if isinstance(array, np.ndarray) else array


def _same(left: Any, right: Any) -> bool:
    if left is right or not (is_concrete(left) and is_concrete(right)):
        return left is right
    left, right = np.asarray(left), np.asarray(right)
    if left.dtype == right.dtype != object:
        return left.shape == right.shape and left.tobytes() == right.tobytes()
    return np.array_equal(left, right, equal_nan=left.dtype.kind == right.dtype.kind == "f")
