"""The user's data with all runs of a level on the same cells, whatever meshes they came on."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from dcjax._geometry.bodies import Body
from dcjax._geometry.correspondence import Morph
from dcjax._inputs.reals import real_array
from dcjax._labels.checks import Data, check_levels, run_dimensions
from dcjax._labels.common_cells import OtherCells
from dcjax._labels.xarrays import with_cf_coordinates
from dcjax._meshes.carrying import MESH, OwnCells, carried, moving_key
from dcjax._meshes.own_arrays import described, entries_of, plain_runs, stacked
from dcjax._meshes.own_xarrays import described_by_coordinates, rebuilt, xarray_runs
from dcjax._meshes.schema import Schema, schema_for
from dcjax._runtime.arrays import is_traced
from dcjax._runtime.stored import is_labelled, is_list_of_xarrays


class Remeshed(NamedTuple):
    """What the rest of a fit is told."""

    data: Data
    coords: Sequence | None
    morphs: dict[int, Morph] = {}
    """Of the levels whose shape changes from run to run."""
    error: Any = None
    """Of the interpolation, in the form of one top-level run."""
    has_own_meshes: bool = False
    meshed_anew: bool = False

    def schema(self, quantities: Any, earlier: Schema | None = None) -> Schema:
        """As `schema_for` gives it."""
        return replace(schema_for(self.data, self.coords, quantities, earlier), meshed_anew=self.meshed_anew)


def _split(xs: Sequence, ys: Sequence) -> tuple[dict[int, list[Any]], list[Any]]:
    """The runs of each level that is made of xarrays, and the dimension that they were stacked along."""
    dims, found = run_dimensions(xs, ys), {}
    for f, (y, dim) in enumerate(zip(ys, dims, strict=True)):
        if is_list_of_xarrays(y) or is_labelled(y) and y.sizes.get(dim):
            runs = y if dim is None else (y.isel({dim: k}) for k in range(y.sizes[dim]))
            found[f] = list(map(with_cf_coordinates, runs))
    return found, dims


def _by_coordinates(runs: dict[int, list[Any]], top: int) -> dict[int, OwnCells]:
    found: dict[int, OwnCells] = {}
    for f, own in runs.items():
        # The top level joins those below even if its own runs are alike, since it has the reference.
        keys = {key for level in found.values() for key in level.shapes} if f == top else set()
        if level := described_by_coordinates(own, f, keys):
            found[f] = level
    return found


def _restacked(runs: list[Any], dim: Any) -> Any:
    import xarray  # The runs are its own.

    return runs if dim is None else xarray.concat(runs, dim, coords="different", compat="equals")


def on_common_cells(
    xs: Sequence,
    ys: Sequence,
    coords: Sequence | None,
    check: Callable[[Sequence, Any], Data],
    earlier: Body | None = None,
) -> Remeshed:
    """`check` takes the fields and their `coords` to checked data. An `earlier` model's reference stays if it can."""
    check_levels(xs, ys)
    is_listed = isinstance(coords, list | tuple) and len(coords) == len(ys)
    given = list(coords) if coords is not None and is_listed else []
    entries = {f: each for f, pair in enumerate(zip(given, ys, strict=False)) if (each := entries_of(*pair))}
    if entries and is_traced((ys, coords)):
        raise TypeError("Meshes are mapped in plain Python; fit or refit outside jit, vmap and grad.")
    top, refusal = len(ys) - 1, None
    if not entries:
        try:
            return Remeshed(check(ys, coords), coords)
        except OtherCells as cause:
            if coords is not None:
                raise
            refusal = cause
    xarrays, dims = _split(xs, ys)
    # Only where all levels keep their own coordinates can they do without `coords`.
    keeps_labels = not entries or entries.keys() == xarrays.keys() == set(range(len(ys)))
    levels = {
        f: described(xarray_runs(xarrays[f], f) if keeps_labels else plain_runs(xarrays.get(f, ys[f]), own, f), own, f)
        for f, own in entries.items()
    } or _by_coordinates(xarrays, top)
    if refusal and not levels:
        raise refusal
    found, ys, error = carried(levels, top, earlier), list(ys), None
    for f, own in found.items():
        if keeps_labels:
            pairs = zip(xarrays[f], own.runs, strict=True)
            ys[f] = _restacked([rebuilt(run, values, levels[f], own) for run, values in pairs], dims[f])
            error = own.error and rebuilt(xarrays[f][0], own.error, levels[f], own)
        else:
            ys[f], given[f] = stacked(levels[f], own, entries[f], f)
            error = own.error and real_array(own.error[None][1], "error")
    key, coords = moving_key(found, top), None if keeps_labels else given
    morphs = {f: own.morphs[key] for f, own in found.items() if key in own.morphs}
    anew = any(MESH in own.morphs and not own.morphs[MESH].shares_nodes for own in found.values())
    return Remeshed(check(ys, coords), coords, morphs, error, has_own_meshes=True, meshed_anew=anew)
