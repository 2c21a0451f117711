"""Drives a prediction from Python, where its values are known and lie on a CPU, so that few programs are compiled.

The inputs go through a compiled program in batches of a few fixed sizes. Fields that are linear in the latents are
then plain matrix products, which NumPy takes a block of cells at a time, in the cache.
"""

import threading
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import jax
import numpy as np

from dcjax._model.model import Model, basis_of
from dcjax._predict.latents import BATCH_VALUES
from dcjax._runtime.arrays import aligned, is_staging, is_traced
from dcjax._runtime.devices import on_one_cpu, sharding_of
from dcjax._runtime.threads import cores, in_parallel, serial_blas

Result = TypeVar("Result")
# The batch for up to so many inputs. A program takes as long to compile as some thousands of inputs to predict.
BATCHES = ((1, 1), (4096, 32), (np.inf, 512))
# The values that the work on a block of cells may hold.
BLOCK_VALUES = 2**20
LEAST_CELLS = 64


def is_eager(model: Model, *arguments: Any) -> bool:
    """Whether the functions here can take these arrays."""
    if is_traced((model, arguments)) or is_staging() or not jax.sharding.get_abstract_mesh().empty:
        return False
    fields = [basis.vectors for basis in model.bases]
    if any(isinstance(sharding_of(array), jax.NamedSharding) for array in fields):  # Results must share that mesh.
        return False
    return all(on_one_cpu(array) and array.size for array in (*fields, *jax.tree.leaves(arguments)))


def _gathered(piece: Callable[[slice], Any], parts: Sequence[slice], size: int, axis: int, label: str) -> Any:
    """Arrays with this size along an axis, from a pytree of pieces for each part of it."""
    whole: list = []
    making = threading.Lock()

    def fill(part: slice) -> None:
        pieces = jax.tree.map(np.asarray, piece(part))
        with making:
            if not whole:
                whole.append(jax.tree.map(lambda one: aligned(_resized(one.shape, axis, size)), pieces))
        for array, one in zip(jax.tree.leaves(whole), jax.tree.leaves(pieces), strict=True):
            array.swapaxes(0, axis)[part] = one.swapaxes(0, axis)[: part.stop - part.start]

    if len(parts) == 1:
        fill(parts[0])
    else:
        with serial_blas():
            list(in_parallel(fill, parts, label))
    return whole[0]


def _resized(shape: tuple[int, ...], axis: int, size: int) -> tuple[int, ...]:
    return (size, *shape[1:]) if axis == 0 else (*shape[:-1], size)


def _slices(count: int, step: int) -> list[slice]:
    return [slice(start, min(start + step, count)) for start in range(0, count, step)]


def in_fixed_batches(program: Callable[[Any], Result], rows: Any, values_each: int) -> Result:
    """A compiled function of a pytree of rows, in NumPy. The last batch is filled up with repeats."""
    rows = jax.tree.map(np.asarray, rows)
    count = len(jax.tree.leaves(rows)[0])
    size = next(size for most, size in BATCHES if count <= most)
    size = min(size, max(1, BATCH_VALUES // values_each))

    def of_batch(part: slice) -> Result:
        order = np.minimum(np.arange(part.start, part.start + size), count - 1)
        return program(jax.tree.map(lambda leaf: leaf[order], rows))

    return _gathered(of_batch, _slices(count, size), count, 0, "predicting")


def _with_fields(model: Model, level: int, change: Callable[[Any], Any]) -> Model:
    """The model up to a level, with a change to each array that `fields.py` reads of that level's cells."""
    own = model.levels[level]
    noise = own.noise and replace(own.noise, modes=change(own.noise.modes), std=change(own.noise.std))
    levels = (*model.levels[:level], replace(own, offset=change(own.offset), noise=noise))
    return replace(model, levels=levels, bases=(jax.tree.map(change, basis_of(model, level)),) * len(levels))


def in_blocks(function: Callable[[Model], Result], model: Model, level: int, values_each: int) -> Result:
    """Fields from a function that treats each cell alone. It gets NumPy's view of a linear model in some cells."""
    shape, cells = model.levels[level].offset.shape, model.levels[level].offset.size
    flat = _with_fields(model, level, lambda array: array.reshape(*array.shape[: array.ndim - len(shape)], cells))

    def of_block(part: slice) -> Result:
        with np.errstate(all="ignore"):  # As under XLA: masked cells are NaN, and a failed fit is infinite.
            return function(_with_fields(flat, level, lambda array: array[..., part]))

    blocks = -(-cells // max(BLOCK_VALUES // values_each, LEAST_CELLS))
    blocks += -blocks % min(cores(), blocks)  # So that the threads finish together.
    found = _gathered(of_block, _slices(cells, -(-cells // blocks)), cells, -1, "decoding")
    return jax.tree.map(lambda array: array.reshape(array.shape[:-1] + shape), found)


def in_numpy(model: Model) -> Model:
    """The model's arrays where they lie, without a copy."""
    return jax.tree.map(np.asarray, model)


def as_result(model: Model, arrays: Result, bare: bool = False) -> Result:
    """On the model's device. A bare point gives the first row alone."""
    home = sharding_of(model.bases[-1].vectors)
    return jax.tree.map(lambda array: jax.device_put(array[0] if bare else array, home), arrays)
