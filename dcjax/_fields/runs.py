"""A level's fields a few whole runs at a time, wherever they lie."""

import operator
from collections.abc import Iterator
from math import prod
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int

from dcjax._runtime.arrays import namespace
from dcjax._runtime.compiling import compiled
from dcjax._runtime.devices import in_numpy_if_local
from dcjax._runtime.processes import on_host
from dcjax._runtime.regions import contains, whole
from dcjax._runtime.stored import chunk_shape, fetch, is_stored, on_scratch, slabs

# Values that are read at once.
BATCH_VALUES = 2**19
# A chunk that holds more runs would be read as many times.
MOST_RUNS_IN_CHUNK = 2

rows_on_devices = compiled()(operator.getitem)


def by_runs(y: Any, name: str) -> Any:
    """The fields, in a form that gives one run without reading many others."""
    return on_scratch(y, name) if is_stored(y) and chunk_shape(y)[0] > MOST_RUNS_IN_CHUNK else y


def _run(y: Any, row: int) -> Float[np.ndarray, "*field"]:
    if isinstance(y, jax.Array):
        return on_host(rows_on_devices(y, row))
    return fetch(y, (slice(row, row + 1), *whole(y.shape[1:])))[0]


def batches(y: Any, rows: Int[np.ndarray, " rows"]) -> Iterator[tuple[slice, Float[np.ndarray, "_ *field"]]]:
    """A few of the rows at a time: where they stand among them, and their fields."""
    step = max(1, BATCH_VALUES // prod(y.shape[1:]))
    for start in range(0, len(rows), step):
        yield slice(start, start + step), np.array([_run(y, int(row)) for row in rows[start : start + step]], float)


def values_at(
    y: Any, rows: Int[np.ndarray, " rows"], cells: Int[np.ndarray, " cells"]
) -> Float[np.ndarray, "rows cells"]:
    """Some runs at some flat indices. No more than that leaves a device."""
    index = np.broadcast_arrays(rows[:, None], *(np.unravel_index(cells, y.shape[1:]) if y.shape[1:] else ()))
    if not is_stored(y):
        y = in_numpy_if_local(y)
        return (on_host(rows_on_devices(y, tuple(index))) if isinstance(y, jax.Array) else y[tuple(index)]).astype(
            float
        )
    found, flat = np.empty(index[0].shape), np.ravel_multi_index(index, y.shape)
    for region in slabs(y):
        if (inside := contains(region, flat, y.shape)).any():
            found[inside] = fetch(y, region)[
                tuple(own[inside] - part.start for own, part in zip(index, region, strict=True))
            ]
    return found


def _extremes(values: Float[Any, "runs *cells"]) -> Float[Any, "2 runs"]:
    xp, cells = namespace(values), tuple(range(1, values.ndim))
    finite = xp.isfinite(values)
    return xp.stack([xp.where(finite, values, xp.inf).min(cells), xp.where(finite, values, -xp.inf).max(cells)])


_extremes_on_devices = compiled()(_extremes)


def extremes(y: Any) -> Float[np.ndarray, "2 runs"]:
    """The least and the greatest finite value of each run."""
    if isinstance(y, jax.Array):
        return on_host(_extremes_on_devices(y)).astype(float)
    low, high = np.full(y.shape[0], np.inf), np.full(y.shape[0], -np.inf)
    for region in slabs(y):
        own, rows = _extremes(fetch(y, region)), region[0]
        low[rows], high[rows] = np.minimum(low[rows], own[0]), np.maximum(high[rows], own[1])
    return np.stack([low, high])
