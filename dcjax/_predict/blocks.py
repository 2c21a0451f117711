"""Decodes a linear model's fields on a CPU, a block of cells at a time, so that the work stays in the cache.

NumPy drives a small job, which is over before a program could compile. For a large one XLA loops over the blocks, and
each core runs that loop on its own stretch of cells. Both apply the same function.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from dcjax._model.model import Model, basis_of
from dcjax._predict.eager import batch_of, gathered, slices
from dcjax._runtime.arrays import LONG_ROWS
from dcjax._runtime.compiling import compiled
from dcjax._runtime.threads import cores, meanwhile

Decoder = Callable[[Model, int, Any], Callable[[Model], Any]]
"""From a model, a level and a pytree with a row for each input, to a function of the model's view in some cells."""
# The values that NumPy's work on a block may hold.
BLOCK_VALUES = 2**20
LEAST_CELLS = 64
# Inputs × cells × latents² from which a variance is worth a program. NumPy takes some ten milliseconds for it.
COMPILED_WORK = 2**30
# Up to this many inputs XLA takes one at a time, on long blocks. More go in batches, on short ones.
FEW_INPUTS = 32
BATCH = 128
BATCH_CELLS = 256
# What one call returns of each field. More would be fresh memory at every call, with its page faults.
STRETCH_VALUES = 2**20
# Only to tell when a program is worth compiling ahead.
_compiled_shapes: set[int] = set()


def _with_fields(model: Model, level: int, change: Callable[[Any], Any]) -> Model:
    """The model up to a level, with a change to each array that `fields.py` reads of that level's cells."""
    own = model.levels[level]
    noise = own.noise and replace(own.noise, modes=change(own.noise.modes), std=change(own.noise.std))
    levels = (*model.levels[:level], replace(own, offset=change(own.offset), noise=noise))
    return replace(model, levels=levels, bases=(jax.tree.map(change, basis_of(model, level)),) * len(levels))


def _flat(model: Model, level: int) -> Model:
    axes, cells = model.levels[level].offset.ndim, model.levels[level].offset.size
    return _with_fields(model, level, lambda array: array.reshape(*array.shape[: array.ndim - axes], cells))


def _as_fields(model: Model, level: int, found: Any) -> Any:
    return jax.tree.map(lambda array: array.reshape(len(array), *model.levels[level].offset.shape), found)


def _even_parts(size: int, most: int) -> int:
    """The length, up to `most`, of parts that let the threads finish together."""
    count = -(-size // most)
    return -(-size // (count + -count % min(cores(), count)))


def in_numpy(decoder: Decoder, model: Model, level: int, rows: Any, values_each: int) -> Any:
    """The fields at every row, from work that holds this many values for each cell."""
    model = jax.tree.map(np.asarray, model)
    cells, count = model.levels[level].offset.size, len(jax.tree.leaves(rows)[0])
    quietly = partial(np.errstate, all="ignore")  # As under XLA: masked cells are NaN, and a failed fit is infinite.
    with quietly():
        flat, decode = _flat(model, level), decoder(model, level, rows)

    def of_block(_: slice, block: slice) -> Any:
        with quietly():
            return decode(_with_fields(flat, level, lambda array: array[..., block]))

    size = _even_parts(cells, max(BLOCK_VALUES // values_each, LEAST_CELLS))
    parts = [(slice(0, count), block) for block in slices(cells, size)]
    return _as_fields(model, level, gathered(of_block, parts, (count, cells), "decoding"))


class Stretch(NamedTuple):
    """What one call of the compiled loop decodes."""

    inputs: int
    blocks: int
    cells: int
    """In each block."""


def stretch_for(count: int, cells: int, latents: int) -> Stretch | None:
    """For the variance at this many inputs, if that is worth a program. All counts share two stretches."""
    if count * cells * latents**2 < COMPILED_WORK or cells < 2 * LONG_ROWS:
        return None
    inputs, least = (1, LONG_ROWS) if count <= FEW_INPUTS else (BATCH, BATCH_CELLS)
    length = _even_parts(cells, min(STRETCH_VALUES // inputs, max(least, cells // max(2, cores()))))
    blocks = max(1, length // least)
    return Stretch(inputs, blocks, -(-length // blocks))


@compiled("decoder", "level", "stretch")
def _decoded(decoder: Decoder, model: Model, level: int, stretch: Stretch, rows: Any, first: int) -> Any:
    flat, decode = _flat(model, level), decoder(model, level, rows)

    def of_block(start: Array) -> Any:
        cut = partial(jax.lax.dynamic_slice_in_dim, start_index=start, slice_size=stretch.cells, axis=-1)
        return decode(_with_fields(flat, level, cut))

    found = jax.lax.map(of_block, first + stretch.cells * np.arange(stretch.blocks))
    return jax.tree.map(lambda blocks: blocks.swapaxes(0, 1).reshape(stretch.inputs, -1), found)


def compiling(decoder: Decoder, model: Model, level: int, stretch: Stretch, like: Any) -> AbstractContextManager:
    """A context during which `through_program` compiles, for rows `like` these, if it has not yet."""
    leaves, structure = jax.tree.flatten((model, like))
    shapes = hash((decoder, level, stretch, structure, *map(jax.typeof, leaves)))
    if shapes in _compiled_shapes:
        return nullcontext()
    _compiled_shapes.add(shapes)
    return meanwhile(lambda: _decoded(decoder, model, level, stretch, batch_of(like, 0, stretch.inputs), 0, quick=True))


def through_program(decoder: Decoder, model: Model, level: int, stretch: Stretch, rows: Any) -> Any:
    """The fields at every row."""
    cells, count = model.levels[level].offset.size, len(jax.tree.leaves(rows)[0])
    length = stretch.blocks * stretch.cells
    # NumPy's arrays would be copied at every call.
    model = jax.tree.map(lambda leaf: leaf if isinstance(leaf, jax.Array) else jax.device_put(leaf), model)

    def of_stretch(batch: slice, part: slice) -> Any:
        first = min(part.start, cells - length)  # The last stretch overlaps the one before it.
        found = _decoded(decoder, model, level, stretch, batch_of(rows, batch.start, stretch.inputs), first, quick=True)
        return jax.tree.map(lambda array: np.asarray(array)[:, part.start - first :], found)

    parts = [(batch, part) for batch in slices(count, stretch.inputs) for part in slices(cells, length)]
    return _as_fields(model, level, gathered(of_stretch, parts, (count, cells), "decoding"))
