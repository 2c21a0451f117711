"""Runs that each have their own mesh, carried onto one reference mesh."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import sparse

from dcjax._geometry.bodies import Body, measures_of
from dcjax._geometry.correspondence import Morph, Shape, correspond
from dcjax._geometry.lines import resampled
from dcjax._geometry.taps import interpolation_matrix, taps_at
from dcjax._runtime.arrays import ratio
from dcjax._runtime.padding import some_rows
from dcjax._runtime.reporting import progress

# Stands for the mesh in the plane or in space, whichever axis of a level holds it.
MESH = "the mesh"
# Runs whose interpolation errors are averaged.
ERROR_RUNS = 8
# Nodes that move by less than the first share of the body's size stand still. Below the second, that may be noise.
STILL, SLIGHT = 1e-6, 0.01
Run = dict[Any, tuple[tuple[Hashable, ...], Float[np.ndarray, "*field"]]]
"""The dimensions and the values of each variable."""


class OwnCells(NamedTuple):
    """A level whose runs differ along some dimensions."""

    runs: Sequence[Run]
    shapes: dict[Hashable, Sequence[Shape]]
    """For the `MESH` and for each line, those of every run."""
    dims: dict[Hashable, tuple[Hashable, bool]]
    """For each dimension that differs, its key in `shapes`, and whether it runs over cells."""


class Carried(NamedTuple):
    """Such a level on the reference."""

    runs: list[Run]
    morphs: dict[Hashable, Morph]
    error: Run | None = None
    """The root mean square error of the interpolation, at the top level."""


def _errors(body: Body, positions: np.ndarray, values: Float[np.ndarray, "sites columns"]) -> np.ndarray:
    taps = taps_at(body, positions)[0]
    rows, shape = np.repeat(np.arange(len(positions)), taps.index.shape[1]), (len(positions), len(values))
    checks = (sparse.coo_array((one.ravel(), (rows, taps.index.ravel())), shape) for one in taps.checks.swapaxes(0, 1))
    return np.sqrt(sum(np.nan_to_num(check @ values) ** 2 for check in checks))


def _averaging(body: Body) -> sparse.csr_array:
    """From cells to nodes, by their sizes. A slope continued to the boundary would overshoot a noisy peak."""
    corners, shape = body.dimension + 1, (len(body.points), body.cell_count)
    sizes, cells = (np.repeat(own, corners) for own in (measures_of(body.points, body.simplices), body.owners))
    nodes = body.simplices.ravel()
    return sparse.csr_array((ratio(sizes, np.bincount(nodes, sizes)[nodes]), (nodes, cells)), shape=shape)


class _Carrier:
    """From one run's nodes or cells to the reference's."""

    def __init__(self, shape: Shape, on_cells: bool, morph: Morph, run: int) -> None:
        self.to_nodes = _averaging(shape.body) if on_cells and not morph.reference.on_cells else None
        self.body = replace(shape.body, on_cells=on_cells and morph.reference.on_cells)
        self.positions, self.shares_nodes = morph.reference.sites_for(morph.points[run]), morph.shares_nodes
        is_direct = self.shares_nodes or self.positions.shape[1] == 1
        self.matrix = None if is_direct else interpolation_matrix(self.body, self.positions)

    def _columns(self, columns: Float[np.ndarray, "sites columns"], error: bool) -> Float[np.ndarray, "new columns"]:
        columns = columns if self.to_nodes is None else self.to_nodes @ columns
        if self.shares_nodes:
            return np.zeros(columns.shape) if error else columns
        if self.matrix is None:
            values, errors = resampled(self.body.sites[:, 0], columns, self.positions[:, 0])
            return errors if error else values
        return _errors(self.body, self.positions, columns) if error else self.matrix @ columns

    def __call__(self, values: np.ndarray, axis: int, error: bool = False) -> np.ndarray:
        """The values along one axis, or else the error in them."""
        moved = np.moveaxis(values, axis, 0)
        found = self._columns(moved.reshape(len(moved), -1).astype(float), error)
        return np.moveaxis(found.reshape(-1, *moved.shape[1:]).astype(np.result_type(np.float32, values)), 0, axis)


def _carried(level: OwnCells, morphs: dict[Hashable, Morph], is_top: bool) -> Carried:
    runs, squares = list[Run](), dict[Any, np.ndarray]()
    judged = some_rows(len(level.runs), ERROR_RUNS * is_top)
    for k, run in enumerate(progress(level.runs, "interpolating")):
        carriers = {
            dim: _Carrier(level.shapes[key][k], on_cells, morphs[key], k) for dim, (key, on_cells) in level.dims.items()
        }
        runs.append({})
        for name, (dims, values) in run.items():
            error = np.zeros(values.shape if k in judged else ())
            for axis, carry in ((axis, carriers[dim]) for axis, dim in enumerate(dims) if dim in carriers):
                error = np.hypot(carry(error, axis), carry(values, axis, error=True)) if k in judged else error
                values = carry(values, axis)
            runs[-1][name], squares[name] = (dims, values), squares.get(name, 0) + error**2
    if not is_top:
        return Carried(runs, morphs)
    return Carried(
        runs, morphs, {name: (dims, np.sqrt(squares[name] / len(judged))) for name, (dims, _) in runs[0].items()}
    )


def _check_ranges(shapes: Sequence[Shape]) -> None:
    """A line that ends early in a few runs shows a crash, and no shape that changes."""
    ends = np.array([[shape.body.points.min(), shape.body.points.max()] for shape in shapes])
    usual = np.median(ends, axis=0)
    differs = abs(ends - usual).max(1) > STILL * np.ptp(usual)
    if 0 < differs.mean() < 0.25 or differs.sum() == 1 < len(shapes) - 1:
        (low, high), name = ends[differs.argmax()], shapes[differs.argmax()].name
        raise ValueError(
            f"{name} reaches from {low:.7g} to {high:.7g}, and most runs from {usual[0]:.7g} to {usual[1]:.7g}. If it "
            "stopped early, repeat it or leave it out. Or cut all runs to one range."
        )


def carried(levels: Mapping[int, OwnCells], top: int, earlier: Body | None) -> dict[int, Carried]:
    """The levels that share a key share a reference, which comes from the highest of them."""
    morphs: dict[int, dict[Hashable, Morph]] = {f: {} for f in levels}
    for key in dict.fromkeys(chain(*(level.shapes for level in levels.values()))):
        having = [f for f in sorted(levels) if key in levels[f].shapes]
        shapes = [levels[f].shapes[key] for f in having]
        for own in shapes if key != MESH else ():
            _check_ranges(own)
        columns = sum(values.size for _, values in levels[having[-1]].runs[0].values()) // len(
            shapes[-1][0].body.points
        )
        for f, morph in zip(having, correspond(shapes, earlier, max(columns, 1)), strict=True):
            source = levels[f if morph.shares_nodes else having[-1]]
            # Where there are both, cell data goes to the nodes.
            on_cells = all(own for other, own in source.dims.values() if other == key)
            morphs[f][key] = morph._replace(reference=replace(morph.reference, on_cells=on_cells))
    return {f: _carried(level, morphs[f], f == top) for f, level in levels.items()}


def moving_key(levels: Mapping[int, Carried], top: int) -> Hashable | None:
    """That of the top level's dimension whose nodes change from run to run, if there is one."""
    motions = {}
    for key, morph in levels[top].morphs.items() if top in levels else ():
        each = (level.morphs[key].points for level in levels.values() if key in level.morphs)
        moved = max(abs(points - own[0]).max() for own in each for points in own)
        motions[key] = moved / np.ptp(morph.reference.points, axis=0).max()
    if sum(motion > SLIGHT for motion in motions.values()) > 1:
        raise ValueError(
            f"The runs differ in their extent along two dimensions, {list(motions)}, and only one may; divide a line's "
            "positions by each run's own range, or cut all runs to one range."
        )
    return max((key for key in motions if motions[key] > STILL), key=motions.__getitem__, default=None)
