"""A model's field at the positions that a user asks for."""

from collections.abc import Iterator, Sequence
from functools import reduce
from math import prod
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from dcjax._decode.basis import Basis
from dcjax._decode.decoder import Cells, Decoder
from dcjax._decode.resampling import Interpolated, Located, reads_masked
from dcjax._geometry.bodies import Body
from dcjax._geometry.taps import Taps, joined_taps, product_taps, taps_at
from dcjax._labels.legend import Legend
from dcjax._model.model import Model
from dcjax._predict.axes import Axis
from dcjax._predict.requests import Request, is_moving, steps_for
from dcjax._runtime.arrays import as_working, namespace, working_dtype
from dcjax._runtime.compiling import compiled
from dcjax._runtime.padding import repeated_to_power_of_two


def _fixed_taps(axes: list[Axis], request: Request | None, strides: list[int]) -> tuple[Taps, Bool[Any, " positions"]]:
    """With steps from a cell's start as their `index`, and whether each position lies outside."""
    if request is None:
        return Taps(np.zeros((1, 1), int), np.ones((1, 1)), np.zeros((1, 0, 1))), np.zeros(1, bool)
    columns = namespace(request.positions).split(request.positions, len(request.axes), axis=1)
    taps, outside = zip(
        *(taps_at(axes[k].body, own) for k, own in zip(request.axes, columns, strict=True)), strict=True
    )
    return product_taps(taps, strides), reduce(lambda a, b: a | b, outside)


@compiled("all_levels")
def restricted(decoder: Decoder, cells: Cells, all_levels: bool) -> Decoder:
    """`Decoder.at_cells`."""
    return decoder.at_cells(cells, all_levels)


class Placed(NamedTuple):
    """A decoder whose flat field starts with the wanted one."""

    decoder: Decoder
    legend: Legend

    def trimmed(self, fields: Float[Array, "*batch padded"]) -> Float[Array, "*batch_and_field"]:
        """Its results in their own shape."""
        return fields[..., : prod(self.legend.shape)].reshape(*fields.shape[:-1], *self.legend.shape)


def _rounded_up(rows: Any) -> Any:
    """So that meshes of about one size share a compiled program."""
    return rows[repeated_to_power_of_two(np.arange(rows.shape[0]))]


class _Layout(NamedTuple):
    """How the new cells of one variable read the old field."""

    starts: Int[np.ndarray, " cells"]
    """The old cell at the first site."""
    rows: Int[np.ndarray, " cells"]
    """The position."""
    strides: list[int]
    """From one site to the next, along each axis that is asked for."""


def _layouts(variables: Sequence[list[Axis]], requests: Sequence[Request | None]) -> Iterator[_Layout]:
    cells = 0
    for axes, request in zip(variables, requests, strict=True):
        sizes = [axis.size for axis in axes]
        old, cells = cells + np.arange(prod(sizes)).reshape(sizes), cells + prod(sizes)
        if request is None:
            yield _Layout(old.ravel(), np.zeros(old.size, int), [])
            continue
        first = old[tuple(slice(1) if k in request.axes else slice(None) for k in range(len(axes)))]
        rows = np.arange(request.positions.shape[0]).reshape(-1, *[1] * (len(axes) - 1 - min(request.axes)))
        starts, rows = (part.ravel() for part in np.broadcast_arrays(first, rows))
        yield _Layout(starts, rows, [prod(sizes[k + 1 :]) for k in request.axes])


def _located(
    inner: Decoder, layouts: list[_Layout], positions: Any, nodes: Basis, body: Body, from_level: int
) -> Decoder:
    each = [(one.rows, one.starts, np.full(len(one.rows), sum(one.strides))) for one in layouts]
    rows, starts, strides = (as_working(_rounded_up(np.concatenate(parts))) for parts in zip(*each, strict=True))
    return Located(inner, rows, 0 * rows, from_level, nodes, as_working(_rounded_up(positions)), starts, strides, body)


def _interpolated(
    inner: Decoder, layouts: list[_Layout], found: list[tuple[Taps, Any]], from_level: int, whole: bool
) -> Decoder:
    taps, xp = joined_taps([own for own, _ in found]), namespace(found)
    outside = xp.concatenate([own for _, own in found])
    first_rows = np.cumsum([0, *(len(own) for _, own in found[:-1])])
    rows = _rounded_up(np.concatenate([one.rows + first for one, first in zip(layouts, first_rows, strict=True)]))
    index = _rounded_up(np.concatenate([one.starts for one in layouts]))[:, None] + taps.index[rows]
    offset = jnp.where(outside[rows] | reads_masked(inner.like, index, taps.weights[rows]), jnp.nan, 0)
    if not whole and xp is np and 2 * len(needed := np.unique(index)) < inner.like.size:
        index, cells = np.searchsorted(needed, index), np.unravel_index(_rounded_up(needed), inner.like.shape)
        inner = restricted(inner, cells, from_level == 0)
    fixed = Taps(index, _rounded_up(taps.weights), _rounded_up(taps.checks))
    return Interpolated(inner, as_working(rows), as_working(offset), from_level, as_working(fixed))


def placed(model: Model, level: int, on: Any, name: str, whole: bool = False) -> Placed:
    """Unless the `whole` field is needed, as it is beside known ones, only the cells that are read are kept."""
    decoder, (steps, legend) = model.decoder.at_level(level), steps_for(model, level, on, name)
    from_level, geometry = 0 if model.plan.schema.one_mesh else level, model.geometry
    if not steps:
        raise ValueError(f"{name} has no positions; pass some along at least one axis.")
    for variables, requests in steps:
        layouts = list(_layouts(variables, requests))
        # Indices are held as floats, which count exactly only so far.
        if max(decoder.like.size, sum(len(one.rows) for one in layouts)) > 2 / np.finfo(working_dtype()).eps:
            raise ValueError(f"The field has too many cells for {name} in float32; switch on jax_enable_x64.")
        if geometry and (body := geometry.bodies[level]) and is_moving(requests, variables, body):
            positions = next(filter(None, requests)).positions
            decoder = _located(decoder, layouts, positions, geometry.nodes.at_level(level), body, from_level)
        else:
            found = list(map(_fixed_taps, variables, requests, (one.strides for one in layouts)))
            decoder = _interpolated(decoder, layouts, found, from_level, whole)
    return Placed(decoder, legend)
