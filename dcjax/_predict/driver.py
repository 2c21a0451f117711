"""The one driver of prediction. It takes a compiled function of rows of inputs to any number of them.

Known inputs on a CPU go through in batches of a few fixed sizes, on all cores, so that few programs are compiled.
"""

import threading
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from dcjax._model.model import Model
from dcjax._predict.latents import values_per_input
from dcjax._runtime.arrays import aligned, is_staging, is_traced
from dcjax._runtime.devices import on_one_cpu, sharding_of
from dcjax._runtime.loops import BATCH_VALUES
from dcjax._runtime.threads import in_parallel, serial_blas
from dcjax._runtime.trees import length_of

Result = TypeVar("Result")
# The batch for up to so many inputs. A program takes as long to compile as some thousands of inputs to predict.
BATCHES = ((4096, 64), (np.inf, 512))
# The values of each result that one batch may have.
RESULT_VALUES = 2**23


def _in_fixed_batches(like: Any, arguments: Any) -> bool:
    if is_traced((like, arguments)) or is_staging() or not jax.sharding.get_abstract_mesh().empty:
        return False
    # On the user's mesh, the results must share it.
    return on_one_cpu(like) and not isinstance(sharding_of(like), jax.NamedSharding)


def _gathered(program: Callable[[Any], Result], rows: Any, size: int) -> Result:
    count, whole, making = length_of(rows), list[Any](), threading.Lock()

    def fill(start: int) -> None:
        # The last batch is filled up with repeats.
        batch = jax.tree.map(lambda leaf: leaf.take(np.arange(start, start + size), axis=0, mode="clip"), rows)
        pieces = jax.tree.map(np.asarray, program(batch))
        with making:
            if not whole:
                whole.append(jax.tree.map(lambda piece: aligned((count, *piece.shape[1:])), pieces))
        for array, piece in zip(jax.tree.leaves(whole), jax.tree.leaves(pieces), strict=True):
            array[start : start + size] = piece[: count - start]

    with serial_blas():
        list(in_parallel(fill, range(0, count, size), "predicting") if count > size else map(fill, [0]))
    return whole[0]


def drive(
    program: Callable[..., Result], model: Model, level: int, rows: Any, bare: bool, draws: int, *more: Any
) -> Result:
    """`program(model, rows, *more)`, which gives fields of a level. A bare point gives the first row alone."""
    like, count, decoder = model.decoder.leading.like, length_of(rows), model.decoder.at_level(level)
    # Only a decoder that draws nothing runs as fast with the options that compile quickly.
    quick = not decoder.normals_needed
    if count == 1:  # A sampler's call, with nothing to batch or to gather.
        return program(model, rows, *more, bare=bare, quick=quick)
    if not _in_fixed_batches(like, (model, rows, more)) or not count or not all(map(on_one_cpu, jax.tree.leaves(rows))):
        return program(model, rows, *more)
    work = max(values_per_input(model.levels[: level + 1], draws), decoder.values_each(draws))
    size = next(size for most, size in BATCHES if count <= most)
    size = max(1, min(size, BATCH_VALUES // work, RESULT_VALUES // max(1, decoder.like.size)))
    found = _gathered(lambda batch: program(model, batch, *more, quick=quick), jax.tree.map(np.asarray, rows), size)
    return jax.device_put(found, sharding_of(like))
