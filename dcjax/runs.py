"""Checks the user's arrays, merges repeated runs, and pairs runs across fidelities."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from dcjax.host import working_dtype

# Tolerances on inputs that have been mapped to [−1, 1].
SAME_INPUT = 1e-5
LOOSEST_MATCH = 2e-3


class Runs(NamedTuple):
    """One level's distinct runs, in an order that does not depend on the user's."""

    x: Float[np.ndarray, "n varying"]
    merge: sparse.csr_array
    """Averages the user's rows into the distinct runs."""
    pairs: list[Int[np.ndarray, " n"]]
    """For each lower level, its run at the same input, or −1."""


class Box(NamedTuple):
    """Maps the inputs that vary onto [−1, 1]."""

    centre: Float[np.ndarray, " inputs"]
    radius: Float[np.ndarray, " inputs"]
    varying: tuple[int, ...]


def real_array(values: Any, name: str) -> np.ndarray:
    """A NumPy array of real numbers, NaN where masked, sharing the caller's memory where it can."""
    if np.ma.isMaskedArray(values):
        return np.where(np.ma.getmaskarray(values), np.nan, real_array(values.data, name))
    if isinstance(values, list | tuple):
        rows: list = [v if np.isscalar(v) else real_array(v, f"{name}, run {i},") for i, v in enumerate(values)]
        shapes = [np.shape(row) for row in rows]
        if len(set(shapes)) > 1:
            usual = max(dict.fromkeys(shapes), key=shapes.count)
            run = next(i for i, shape in enumerate(shapes) if shape != usual)
            raise ValueError(
                f"{name} has shape {shapes[run]} in run {run} and {usual} in others; mend or remove that run."
            )
        values = rows
    array = np.asarray(values)
    if array.dtype.kind in "OUS":
        for index, value in np.ndenumerate(array):
            if isinstance(value, str | bytes | complex) or not (value is None or hasattr(value, "__float__")):
                where = f" in run {index[0]}" if index else ""
                raise TypeError(f"{name} holds {value!r}{where}; convert it to real numbers, or remove it.")
        return array.astype(float)
    check_real(array.dtype, name)
    return array


def check_real(dtype: np.dtype, name: str) -> None:
    """Raise unless this is a type of real numbers."""
    if dtype.kind == "c":
        raise TypeError(f"{name} is complex; stack its real and imaginary parts as real numbers.")
    if dtype.kind not in "biuf" and not jax.dtypes.issubdtype(dtype, np.floating):
        raise TypeError(f"{name} has dtype {dtype}; convert it to real numbers.")


def _inputs(x: Any, level: int) -> Float[np.ndarray, "runs inputs"]:
    name = f"xs[{level}] (level {level})"
    x = real_array(x, name).astype(float)
    x = x[:, None] if x.ndim == 1 else x
    if x.ndim != 2:
        raise ValueError(f"{name} has shape {x.shape}; pass one row a run, as (runs, inputs).")
    if x.size == 0:
        raise ValueError(f"{name} is empty; add runs to that level, or remove it from xs and ys.")
    if not np.isfinite(x).all():
        run, column = np.argwhere(~np.isfinite(x))[0]
        raise ValueError(f"{name} is {x[run, column]} in run {run}, input {column}; mend or remove that run.")
    if np.abs(x).max() > np.finfo(working_dtype()).max:
        raise ValueError(f"{name} is too large for {working_dtype()}; rescale it, or switch on jax_enable_x64.")
    return x


def _fields(y: Any, level: int) -> Any:
    """An array that can be sliced: left on disk or on its devices if that is where it is."""
    name = f"ys[{level}] (level {level})"
    named = isinstance(getattr(y, "dims", None), tuple)  # xarray has `chunks` too, even in memory.
    stored = hasattr(y, "chunks") and hasattr(y, "dtype") and not named
    if stored or (isinstance(y, jax.Array) and not y.is_fully_replicated):
        check_real(np.dtype(y.dtype), name)
    else:
        y = real_array(y, name)
    if len(y.shape) == 0 or 0 in y.shape:
        raise ValueError(f"{name} has shape {y.shape}; pass at least one value for each run, as (runs, *field).")
    return y


def check_levels(xs: Sequence, ys: Sequence) -> None:
    """Raise unless both are lists with one entry for each level."""
    for name, levels in (("xs", xs), ("ys", ys)):
        if not isinstance(levels, list | tuple):
            raise TypeError(f"{name} is a {type(levels).__name__}; pass a list with one array a level, cheapest first.")
    if len(xs) != len(ys) or not xs:
        raise ValueError(f"xs has {len(xs)} levels and ys has {len(ys)}; pass inputs and fields for each level.")


def check_data(xs: Sequence, ys: Sequence) -> tuple[list[np.ndarray], list[Any]]:
    """Inputs and fields of matching shapes. The fields' values are checked later, as they are read."""
    check_levels(xs, ys)
    if any(isinstance(leaf, jax.core.Tracer) for leaf in (*xs, *ys)):
        raise TypeError("fit reads its data in plain Python; inside jit or vmap, call dcjax.fit_traceable.")
    xs, ys = [_inputs(x, f) for f, x in enumerate(xs)], [_fields(y, f) for f, y in enumerate(ys)]
    for f, (x, y) in enumerate(zip(xs, ys, strict=True)):
        if len(x) != y.shape[0]:
            transposed = len(x) in y.shape[1:] or x.shape[1] == y.shape[0]
            remedy = (
                "transpose, so that runs come first" if transposed else "add the missing run, or remove its partner"
            )
            raise ValueError(
                f"level {f} has {len(x)} runs in xs, {x.shape}, and {y.shape[0]} in ys, {y.shape}; {remedy}."
            )
        if x.shape[1] != xs[0].shape[1]:
            raise ValueError(
                f"level {f} has {x.shape[1]} inputs and level 0 has {xs[0].shape[1]}; give all levels the same columns."
            )
    return list(xs), list(ys)


def warn_if_reversed(runs: Sequence[Runs]) -> None:
    """The top level is the one that is emulated, and it seldom has the most runs."""
    first, last = len(runs[0].x), len(runs[-1].x)
    if last > first:
        warnings.warn(
            f"The levels look reversed: level 0 has {first} runs and level {len(runs) - 1} has {last}. "
            "Pass the cheapest fidelity first.",
            stacklevel=5,
        )


def enclosing_box(xs: Sequence[np.ndarray]) -> Box:
    """The box around all runs. An input that differs only by rounding, within and between levels, does not vary."""
    low, high = np.min([x.min(0) for x in xs], axis=0), np.max([x.max(0) for x in xs], axis=0)
    centre, radius = low / 2 + high / 2, high / 2 - low / 2
    within = np.max([np.ptp(x, axis=0) for x in xs], axis=0)
    varies = (within > 4 * np.finfo(float).eps * abs(centre)) | (radius > SAME_INPUT * abs(centre))
    radius = np.where(varies, radius, np.where(centre == 0, 1, abs(centre)))
    # Queries are standardised in the working precision, and must meet the runs there.
    centre, radius = (part.astype(working_dtype()).astype(float) for part in (centre, radius))
    if (radius == 0).any():
        raise ValueError(
            f"input {np.argmin(radius)} is too small for float32; rescale it, or switch on jax_enable_x64."
        )
    return Box(centre, radius, tuple(map(int, np.flatnonzero(varies | ~varies.any()))))


def _distinct(x: Float[np.ndarray, "runs varying"]) -> sparse.csr_array:
    """A matrix that averages runs at the same input, and sorts them."""
    _, first, cell = np.unique(np.round(x / SAME_INPUT), axis=0, return_index=True, return_inverse=True)
    near = KDTree(x[first]).query_pairs(SAME_INPUT, p=np.inf, output_type="ndarray")
    links = sparse.coo_array((np.ones(len(near)), near.T), shape=(len(first),) * 2)
    group = connected_components(links, directed=False)[1][cell.ravel()]
    return sparse.csr_array((1 / np.bincount(group)[group], (group, np.arange(len(x)))))


def pair_runs(xs: Sequence[np.ndarray], box: Box) -> list[Runs]:
    """Each level's distinct runs. Inputs pair across levels if they agree to about six digits."""
    columns = list(box.varying)
    tolerance = np.clip(SAME_INPUT * (abs(box.centre) + box.radius) / box.radius, 2 * SAME_INPUT, LOOSEST_MATCH)[
        columns
    ]
    levels: list[Runs] = []
    for raw in xs:
        raw = ((raw - box.centre) / box.radius)[:, columns]
        merge = _distinct(raw)
        x, pairs = merge @ raw, []
        for below in levels:
            distance, row = KDTree(below.x / tolerance).query(x / tolerance, p=np.inf)
            # Two runs of one level never share a partner: only the nearer is the same run.
            mutual = KDTree(x / tolerance).query(below.x[row] / tolerance, p=np.inf)[1] == np.arange(len(x))
            pairs.append(np.where((distance <= 1) & mutual, row, -1))
            x = np.where(pairs[-1][:, None] >= 0, below.x[row], x)
        levels.append(Runs(x, merge, pairs))
    return levels


def require_nested(runs: Sequence[Runs], shapes: Sequence[tuple[int, ...]]) -> None:
    """Raise unless the data suits the paper's model."""
    for f in range(1, len(runs)):
        if shapes[f] != shapes[0]:
            raise ValueError(
                f"level {f} has fields of shape {shapes[f]} and level 0 of {shapes[0]}; "
                "the paper's model needs one shape, so resample them or use the default Config()."
            )
        if len(lone := np.flatnonzero(runs[f].pairs[-1] < 0)):
            raise ValueError(
                f"level {f}, run {runs[f].merge[lone].indices.min()} has no run at the same input in level {f - 1}; "
                "the paper's model needs a nested design, so add that run or use the default Config()."
            )
