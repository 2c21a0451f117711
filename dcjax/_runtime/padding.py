"""Few distinct shapes, so that few programs are compiled."""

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


def repeated_to_power_of_two(values: Int[np.ndarray, " n"]) -> Int[np.ndarray, " more"]:
    """The values, then the same again as far as is needed."""
    return np.resize(values, 1 << max(len(values) - 1, 0).bit_length())


def some_rows(runs: int, count: int) -> Int[np.ndarray, " rows"]:
    """A fixed random subset. Unlike a space-filling one, it has the close pairs that reveal noise."""
    return np.sort(np.random.default_rng(0).permutation(runs)[:count])
