"""Maps from aligned coordinates t to a chart's coordinates s. They never fold.

A map is one pass for each moving axis (Catmull and Smith, 1980). Pass k sets sₖ = tₖ + shift(t₁ … tₖ, sₖ₊₁ …), where
the shift is multilinear between knots and constant beyond them. Each pass rises along its own axis, so it has an
inverse in closed form, and so has the map.
"""

from collections.abc import Sequence
from typing import Any

from jaxtyping import Float

from dcjax._motion.grids import Axis, Grid, taps
from dcjax._runtime.arrays import namespace

# No stretch of an axis is squeezed to less than this share of its length.
LEAST_SLOPE = 0.05


def moving(axes: Sequence[Axis]) -> list[int]:
    """The axes that have a pass, in order."""
    return [k for k, axis in enumerate(axes) if axis.moves]


def spacing(axis: Axis) -> float:
    """Between two knots."""
    return 1 / (axis.knots if axis.periodic else max(axis.knots - 1, 1))


def hats(position: Float[Any, "*shape"], axis: Axis) -> Float[Any, "*shape knots"]:
    """The weight of each knot at these coordinates."""
    xp = namespace(position)
    position = position if axis.periodic else xp.clip(position, 0, 1 if axis.knots > 1 else 0)
    distance = position[..., None] - spacing(axis) * xp.arange(axis.knots, dtype=position.dtype)
    distance = (distance + 0.5) % 1 - 0.5 if axis.periodic else distance
    return xp.maximum(1 - abs(distance) / spacing(axis), 0)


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
    """The shifts as they are if every slope is at least `LEAST_SLOPE`, and otherwise with the lower ones raised to it."""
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


def _inverse(place: Float[Any, "maps cells"], shifts: Float[Any, "maps #cells knots"], axis: Axis) -> Any:
    """The t at which t + shift(t) is this place."""
    xp, step = namespace(place, shifts), spacing(axis)
    lengths = slopes(shifts, -1, axis) * step
    starts = shifts[..., : lengths.shape[-1]] + step * xp.arange(lengths.shape[-1], dtype=shifts.dtype)
    beyond = place - starts[..., 0]
    inside = beyond % 1 if axis.periodic else xp.clip(beyond, 0, lengths.sum(-1))
    passed = xp.clip(((inside + starts[..., 0])[..., None] - starts) / lengths, 0, 1)
    return step * passed.sum(-1) + beyond - inside


def origins(
    shifts: Float[Any, "maps passes *knots"], places: Float[Any, "axes cells"], axes: Sequence[Axis]
) -> list[Float[Any, "maps cells"]]:
    """The aligned coordinates of some places, under each map."""
    xp, shifts = namespace(shifts, places), unfolded(shifts, axes)
    found = [xp.broadcast_to(place, (len(shifts), len(place))) for place in places]
    for own, k in enumerate(moving(axes)):
        row = xp.moveaxis(shifts[:, own], k + 1, -1)[:, None]
        for other in (other for other in range(len(axes)) if other != k):
            weights = hats(found[other], axes[other])
            row = (row * weights.reshape(*weights.shape, *[1] * (row.ndim - 3))).sum(2)
        found[k] = _inverse(found[k], row, axes[k])
    return found
