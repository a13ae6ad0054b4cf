"""Which channel may load on which factor, from a labelled table."""

from collections import Counter
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np


class Blocks(NamedTuple):
    allowed: np.ndarray  # (channel, factor)
    channels: list[str] | None
    names: list[Any]
    is_ordered: bool  # a table's rows may stand for unnamed channels, and a dict's lists may not

    def of_channels(self, labels: list[str] | None, count: int) -> np.ndarray:
        """The rows in the order of the data. Without labels on both sides, that is their own."""
        allowed = self.allowed
        if labels is None and not self.is_ordered:
            labels = list(map(str, range(count)))
        if labels is not None and self.channels is not None:
            if repeated := _repeated(labels):
                raise ValueError(f"Two channels are named {repeated[0]!r}. For blocks, rename one.")
            for row, label in zip(allowed, self.channels, strict=True):
                if label not in labels and row.any():
                    raise ValueError(
                        f"The block {self.names[row.argmax()]!r} holds {label!r}, which is no "
                        f"channel of y. Drop it, or choose from {labels[:40]}."
                    )
            if absent := [label for label in labels if label not in self.channels]:
                raise ValueError(
                    f"The channels {absent} are in no block. Add them to blocks, or drop them."
                )
            allowed = allowed[list(map(self.channels.index, labels))]
        elif len(allowed) != count:
            raise ValueError(
                f"blocks has {len(allowed)} rows, but y has {count} channels. Without names to "
                "match, it needs a row for each monthly channel and then each quarterly one."
            )
        if not (loaded := allowed.any(1)).all():
            lone = (labels or self.channels or range(count))[loaded.argmin()]
            raise ValueError(f"The channel {lone!r} is in no block. Add it to one, or drop it.")
        return allowed

    def factor_names(self) -> list[str] | None:
        """Those of the blocks, with a number where a block has several factors."""
        if not all(isinstance(name, str) for name in self.names):
            return None
        counts = [self.names[: i + 1].count(name) for i, name in enumerate(self.names)]
        return [
            f"{name} {count}" if self.names.count(name) > 1 else name
            for name, count in zip(self.names, counts, strict=True)
        ]

    def interactions(self) -> np.ndarray:
        """Factors with the same channels make up one block, and may drive one another."""
        return (self.allowed[:, :, None] == self.allowed[:, None, :]).all(0)


def _repeated(labels: list[str]) -> list[str]:
    return [label for label, count in Counter(labels).items() if count > 1]


def _as_table(blocks: Any) -> tuple[np.ndarray, list[str] | None, list[Any]]:
    if isinstance(blocks, Mapping):
        members = [[x] if isinstance(x, str) else list(map(str, x)) for x in blocks.values()]
        listed = list(dict.fromkeys(label for own in members for label in own))
        cells = np.array([[label in own for own in members] for label in listed])
        return cells.reshape(len(listed), len(members)), listed, list(blocks)
    cells = np.asarray(blocks, object)
    if cells.ndim != 2:
        raise ValueError(
            "blocks must be a table of channels by factors, or a dict of lists of channels, but "
            f"has shape {cells.shape}."
        )
    if not hasattr(blocks, "columns"):
        return cells, None, list(range(cells.shape[1]))
    is_named = list(blocks.index) != list(range(len(cells)))
    return cells, list(map(str, blocks.index)) if is_named else None, list(blocks.columns)


def read_blocks(blocks: Any, num_factors: int) -> Blocks:
    cells, channels, names = _as_table(blocks)
    for name, column in zip(names, cells.T, strict=True):
        if not set(column.tolist()) <= {0, 1}:
            raise ValueError(
                f"blocks must hold only 0 and 1, but its column {name!r} does not. Make the "
                "channels its index, with a column for each factor."
            )
        if not column.astype(bool).any():
            raise ValueError(f"The block {name!r} names no channel. Give it some, or drop it.")
    if len(names) != num_factors:
        raise ValueError(
            f"blocks needs a column for each of the {num_factors} factors, but has {names[:40]}. "
            f"Set num_factors={len(names)}, and repeat a column to give its block several factors."
        )
    if repeated := _repeated(channels or []):
        raise ValueError(f"blocks has two rows for the channel {repeated[0]!r}. Keep one.")
    return Blocks(cells.astype(bool), channels, names, not isinstance(blocks, Mapping))
