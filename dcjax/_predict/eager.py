"""Drives a prediction from Python, where its values are known and lie on a CPU, so that few programs are compiled.

The inputs go through a compiled program in batches of a few fixed sizes, and their results are gathered in NumPy.
"""

import threading
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import numpy as np

from dcjax._model.model import Model
from dcjax._predict.latents import BATCH_VALUES
from dcjax._runtime.arrays import aligned, is_staging, is_traced
from dcjax._runtime.devices import on_one_cpu, sharding_of
from dcjax._runtime.regions import extent
from dcjax._runtime.threads import in_parallel, serial_blas

Result = TypeVar("Result")
# The batch for up to so many inputs. A program takes as long to compile as some thousands of inputs to predict.
BATCHES = ((1, 1), (4096, 32), (np.inf, 512))


def is_eager(model: Model, *arguments: Any) -> bool:
    """Whether the functions here can take these arrays."""
    if is_traced((model, arguments)) or is_staging() or not jax.sharding.get_abstract_mesh().empty:
        return False
    fields = [basis.vectors for basis in model.bases]
    if any(isinstance(sharding_of(array), jax.NamedSharding) for array in fields):  # Results must share that mesh.
        return False
    return all(on_one_cpu(array) and array.size for array in (*fields, *jax.tree.leaves(arguments)))


def gathered(piece: Callable[..., Any], parts: Sequence[tuple[slice, ...]], sizes: tuple[int, ...], label: str) -> Any:
    """Arrays whose first axes have these sizes, from a pytree of pieces for each part. Pieces may be padded."""
    whole: list = []
    making = threading.Lock()

    def fill(part: tuple[slice, ...]) -> None:
        pieces, wanted = jax.tree.map(np.asarray, piece(*part)), tuple(map(slice, extent(part)))
        with making:
            if not whole:
                whole.append(jax.tree.map(lambda one: aligned(sizes + one.shape[len(sizes) :]), pieces))
        for array, one in zip(jax.tree.leaves(whole), jax.tree.leaves(pieces), strict=True):
            array[part] = one[wanted]

    if len(parts) == 1:
        fill(parts[0])
    else:
        with serial_blas():
            list(in_parallel(fill, parts, label))
    return whole[0]


def slices(count: int, step: int) -> list[slice]:
    """Of this length, but for the last."""
    return [slice(start, min(start + step, count)) for start in range(0, count, step)]


def batch_of(rows: Result, start: int, size: int) -> Result:
    """From a pytree of NumPy's rows. The last batch is filled up with repeats."""
    return jax.tree.map(lambda leaf: leaf.take(np.arange(start, start + size), axis=0, mode="clip"), rows)


def in_fixed_batches(program: Callable[[Any], Result], rows: Any, values_each: int) -> Result:
    """A compiled function of a pytree of rows, in NumPy."""
    rows = jax.tree.map(np.asarray, rows)
    count = len(jax.tree.leaves(rows)[0])
    size = next(size for most, size in BATCHES if count <= most)
    size = min(size, max(1, BATCH_VALUES // values_each))
    parts = [(part,) for part in slices(count, size)]
    return gathered(lambda part: program(batch_of(rows, part.start, size)), parts, (count,), "predicting")


def as_result(model: Model, arrays: Result, bare: bool = False) -> Result:
    """On the model's device. A bare point gives the first row alone."""
    home = sharding_of(model.bases[-1].vectors)
    return jax.tree.map(lambda array: jax.device_put(array[0] if bare else array, home), arrays)
