"""Few distinct shapes, so that few programs are compiled."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Int

from dcjax._runtime.arrays import namespace


def bucket(size: int) -> int:
    """The size to pad to. Each lies just above a round number, so that one more run seldom needs a new program."""
    for limit in (24, 72, 136, 264):
        if size <= limit:
            return limit
    return size + -(size - 8) % 64


def padded(array: Any, *shape: int) -> Any:
    """Zeros appended to the leading axes, up to `shape`."""
    shape = (*shape, *array.shape[len(shape) :])
    return namespace(array).pad(array, [(0, new - old) for new, old in zip(shape, array.shape, strict=True)])


def power_of_two(size: int, least: int = 1) -> int:
    """The first that is no smaller than either."""
    return 1 << (max(size, least) - 1).bit_length()


def places_in(counts: Sequence[int], sizes: Sequence[int]) -> Int[np.ndarray, " entries"]:
    """Where the entries of blocks with these counts lie, once each block is padded to its size."""
    starts = np.cumsum([0, *sizes])
    return np.array([start + k for start, count in zip(starts, counts, strict=False) for k in range(count)], int)


def repeated_to_power_of_two(values: Int[np.ndarray, " n"]) -> Int[np.ndarray, " more"]:
    """The values, then the same again as far as is needed."""
    return np.resize(values, power_of_two(len(values)))


def some_rows(runs: int, count: int) -> Int[np.ndarray, " rows"]:
    """A fixed random subset. Unlike a space-filling one, it has the close pairs that reveal noise."""
    return np.sort(np.random.default_rng(0).permutation(runs)[:count])
