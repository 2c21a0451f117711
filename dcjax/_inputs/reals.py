"""The user's values as arrays of real numbers, or an error that says what else they are."""

from math import prod
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from dcjax._inputs.records import without_records
from dcjax._runtime.arrays import is_traced, like_numpy
from dcjax._runtime.compiling import compiled
from dcjax._runtime.devices import eagerly
from dcjax._runtime.memory import require_memory
from dcjax._runtime.processes import on_host, spans_processes
from dcjax._runtime.regions import whole
from dcjax._runtime.stored import fetch, is_stored


def real_array(values: Any, name: str) -> np.ndarray:
    """A NumPy array of real numbers, NaN where masked, sharing the caller's memory where it can."""
    values = without_records(values)
    if is_stored(values):
        require_memory(8 * prod(values.shape), f"Reading {name}", "pass less of it at a time", on_host=True)
        values = fetch(values, whole(values.shape))
    if np.ma.isMaskedArray(values):
        return np.where(np.ma.getmaskarray(values), np.nan, real_array(values.data, name))
    if isinstance(values, list | tuple):
        rows: list = [v if np.isscalar(v) else real_array(v, f"{name}, run {i},") for i, v in enumerate(values)]
        shapes = [np.shape(row) for row in rows]
        if len(set(shapes)) > 1:
            usual = max(dict.fromkeys(shapes), key=shapes.count)
            run = next(i for i, shape in enumerate(shapes) if shape != usual)
            raise ValueError(
                f"{name} has shape {shapes[run]} in run {run} and {usual} in others; mend or remove that run. If "
                "these are fields and each run has its own mesh, list the meshes in coords, and fit will interpolate."
            )
        values = rows
    array = on_host(values)
    if array.dtype.kind in "OUS":
        numbers = np.full(array.shape, np.nan)
        for index, value in np.ndenumerate(array):
            if value is None or type(value).__name__ == "NAType":  # The latter is pandas.NA.
                continue
            if isinstance(value, str | bytes | complex) or not hasattr(value, "__float__"):
                where = f" in run {index[0]}" if index else ""
                raise TypeError(f"{name} holds {value!r}{where}; convert it to real numbers, or remove it.")
            numbers[index] = value
        return numbers
    check_real(array.dtype, name)
    return array


def in_place(values: Any, name: str) -> Any:
    """A real array: JAX's if it is traced or on devices, else NumPy's."""
    if not (isinstance(values, jax.Array) or is_traced(values)):
        return real_array(values, name)
    values = values if isinstance(values, jax.Array) else jnp.asarray(values)
    check_real(values.dtype, name)
    return values


def as_real(values: Any, name: str) -> Any:
    """A real array: JAX's if it is traced, else NumPy's."""
    return in_place(values, name) if is_traced(values) else real_array(values, name)


@compiled()
@like_numpy()
def _broken(values: Float[Array, "runs *field"], mask: Float[Array, "*field"] | None) -> Bool[Array, " runs"]:
    masked = jnp.isnan(values).all(0) if mask is None else jnp.isnan(mask)
    return jnp.any(~jnp.isfinite(values) & ~masked[None], axis=tuple(range(1, values.ndim)))


def first_broken_run(values: Float[Any, "runs *field"], mask: Float[Any, "*field"] | None = None) -> int | None:
    """The first run that is not finite outside the masked cells: those that are NaN in `mask`, or in every run."""
    if isinstance(values, np.ndarray) and not spans_processes(mask) and np.isfinite(values).all():
        return None
    with eagerly():
        return next(iter(np.flatnonzero(on_host(_broken(values, mask))).tolist()), None)


def check_real(dtype: np.dtype, name: str) -> None:
    """Raise unless this is a type of real numbers."""
    if dtype.kind == "c":
        raise TypeError(f"{name} is complex; stack its real and imaginary parts as real numbers.")
    if dtype.kind not in "biuf" and not jax.dtypes.issubdtype(dtype, np.floating):
        raise TypeError(f"{name} has dtype {dtype}; convert it to real numbers.")
