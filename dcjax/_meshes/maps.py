"""Maps from aligned coordinates t to a chart's coordinates s. They never fold.

A map is one pass for each moving axis (Catmull and Smith, 1980). Pass k sets sₖ = tₖ + shift(t₁ … tₖ, sₖ₊₁ …), where
the shift is multilinear between knots and constant beyond them. Each pass rises along its own axis, so it has an
inverse in closed form, and so has the map.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from dcjax._meshes.grids import Axis, Grid, Line, on_line, product, taps
from dcjax._runtime.arrays import namespace

# No stretch of an axis is squeezed to less than this share of its length.
LEAST_SLOPE = 0.05


def moving(axes: Sequence[Axis]) -> list[int]:
    """The axes that have a pass, in order."""
    return [k for k, axis in enumerate(axes) if axis.moves]


def spacing(axis: Axis) -> float:
    """Between two knots."""
    return 1 / (axis.knots if axis.periodic else max(axis.knots - 1, 1))


def knot_line(axis: Axis) -> Line:
    """Where the knots lie."""
    return Line(0.0, spacing(axis), axis.knots)


def hats(position: Float[np.ndarray, " points"], axis: Axis) -> Float[np.ndarray, "points knots"]:
    """The weight of each knot at these coordinates."""
    knots = knot_line(axis).points
    distance = (position if axis.periodic else position.clip(0, knots[-1]))[:, None] - knots
    distance = (distance + 0.5) % 1 - 0.5 if axis.periodic else distance
    return np.maximum(1 - abs(distance) / spacing(axis), 0)


def along_axes(values: Float[Any, "runs *old"], matrices: Sequence[Float[Any, "new old"]]) -> Float[Any, "runs *new"]:
    """A matrix applied along each axis after the first."""
    xp = namespace(values)
    for matrix in matrices:
        values = xp.tensordot(values, matrix.astype(values.dtype), ([1], [1]))
    return values


def slopes(shifts: Float[Any, "*shape"], k: int, axis: Axis) -> Float[Any, "..."]:
    """Of a pass, from each knot to the next along dimension `k` of its shifts."""
    xp = namespace(shifts)
    steps = xp.roll(shifts, -1, k) - shifts if axis.periodic else xp.diff(shifts, axis=k)
    return 1 + steps / spacing(axis)


def _unfolded_pass(shifts: Float[Any, "maps *knots"], k: int, axis: Axis) -> Float[Any, "maps *knots"]:
    xp, shifts = namespace(shifts), namespace(shifts).moveaxis(shifts, k, -1)
    excess = xp.maximum(slopes(shifts, -1, axis) - LEAST_SLOPE, 0)
    if axis.periodic:  # One turn must stay one turn.
        excess = (excess * (1 - LEAST_SLOPE) / excess.mean(-1, keepdims=True))[..., :-1]
    steps = (excess + LEAST_SLOPE - 1) * spacing(axis)
    rising = xp.cumsum(xp.concatenate([0 * steps[..., :1], steps], axis=-1), axis=-1)
    return xp.moveaxis(rising + (shifts - rising).mean(-1, keepdims=True), -1, k)


def unfolded(shifts: Float[Any, "maps passes *knots"], axes: Sequence[Axis]) -> Float[Any, "maps passes *knots"]:
    """The shifts, with every slope raised to `LEAST_SLOPE` at least."""
    passes = [_unfolded_pass(shifts[:, own], k + 1, axes[k]) for own, k in enumerate(moving(axes))]
    return namespace(shifts).stack(passes, axis=1)


def sources(shifts: Float[Any, "runs *knots"], k: int, grid: Grid, axes: Sequence[Axis]) -> Float[Any, "runs *grid"]:
    """Where the pass along axis `k` reads, for each point of the grid that it writes."""
    moved = along_axes(shifts, [hats(line.points, axis) for line, axis in zip(grid, axes, strict=True)])
    return moved + grid[k].points.reshape(-1, *[1] * (len(grid) - 1 - k)).astype(moved.dtype)


def aligned(
    fields: Float[Any, "runs *old"],
    shifts: Float[Any, "runs passes *knots"],
    old: Grid,
    new: Grid,
    axes: Sequence[Axis],
) -> Float[Any, "runs *new"]:
    """Fields on a grid of the chart, as functions of the aligned coordinates."""
    xp, shifts = namespace(fields, shifts), unfolded(shifts, axes)
    for own, k in enumerate(moving(axes)):
        position = sources(shifts[:, own], k, new[: k + 1] + old[k + 1 :], axes)
        around = taps(position, old[k], axes[k])
        fields = sum(xp.take_along_axis(fields, index, k + 1) * weight for index, weight in around)
    return fields


def _inverse(place: Float[Any, "maps cells"], shift_at: Callable[[Any], Any], axis: Axis) -> Float[Any, "maps cells"]:
    """The t at which t + shift(t) is this place, by bisection over the knots."""
    xp, step, last = namespace(place), spacing(axis), axis.knots - 2 + axis.periodic
    knot = xp.zeros(place.shape, np.int32)
    inside = place - xp.floor(place - shift_at(knot)) if axis.periodic else place
    for bit in reversed(range(last.bit_length())):
        further = xp.minimum(knot + 2**bit, last)
        knot = xp.where(step * further.astype(place.dtype) + shift_at(further) <= inside, further, knot)
    start, end = shift_at(knot), shift_at(on_line(knot + 1, knot_line(axis), axis))
    share = xp.clip((inside - step * knot.astype(place.dtype) - start) / (step + end - start), 0, 1)
    return place - start - share * (end - start)


def _along_pass(
    shifts: Float[Any, "maps *knots"], k: int, coordinates: Sequence[Float[Any, "maps cells"]], axes: Sequence[Axis]
) -> Callable[[Int[Any, "maps cells"]], Float[Any, "maps cells"]]:
    """A function from a knot along axis `k` to the shift there, at these coordinates along the others."""
    flat = namespace(shifts).moveaxis(shifts, k + 1, -1).ravel()
    corners: list[tuple[Any, Any]] = [(np.arange(len(shifts), dtype=np.int32)[:, None], 1)]
    for other, axis in enumerate(axes):
        if other != k and axis.knots > 1:
            own = taps(coordinates[other], knot_line(axis), axis._replace(moves=True), cubic=False)
            corners = product(corners, own, axis.knots)
    return lambda knot: sum(flat[index * axes[k].knots + knot] * weight for index, weight in corners)


def origins(
    shifts: Float[Any, "maps passes *knots"], places: Float[Any, "axes cells"], axes: Sequence[Axis]
) -> list[Float[Any, "maps cells"]]:
    """The aligned coordinates of some places, under each map."""
    xp, shifts = namespace(shifts, places), unfolded(shifts, axes)
    found = [xp.broadcast_to(place, (len(shifts), len(place))) for place in places]
    for own, k in enumerate(moving(axes)):
        found[k] = _inverse(found[k], _along_pass(shifts[:, own], k, found, axes), axes[k])
    return found
