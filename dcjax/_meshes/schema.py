"""What a model remembers of how its data was described: names, positions, quantities and units."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import repeat
from typing import Any

from dcjax._inputs.names import Names
from dcjax._labels.checks import Data
from dcjax._labels.legend import Legend
from dcjax._meshes.meshes import FieldMesh, describe_meshes, with_bodies
from dcjax._meshes.placing import with_positions, with_quantities
from dcjax._runtime.reporting import warn


@dataclass(frozen=True, eq=False, repr=False)
class Schema:
    """A static part of a model, so that it is never rounded or traced. Two are equal if their contents are."""

    inputs: Names
    fields: tuple[Names, ...]
    meshes: tuple[FieldMesh, ...]
    """Of the fields that were fitted, even in a view."""
    legends: tuple[Legend | None, ...]
    """Of the levels that were xarrays."""
    one_mesh: bool
    """Whether a cell is the same place at every level."""
    view: bool = False
    """Whether `probe` or `functional` has changed the fields."""
    probe_units: str | None = None
    """Of the cells of a `probe`, which has no legend, if they share one unit."""
    meshed_anew: bool = False
    """Whether each run had a mesh of its own, whose error is noise that no other level shares."""

    @cached_property
    def _digest(self) -> bytes:
        digest = hashlib.blake2b(
            repr((self.inputs, self.fields, self.one_mesh, self.view, self.probe_units, self.meshed_anew)).encode()
        )
        for mesh, legend in zip(self.meshes, self.legends, strict=True):
            digest.update(mesh.digest + (legend.digest if legend else b""))
        return digest.digest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Schema) and self._digest == other._digest

    def __hash__(self) -> int:
        return hash(self._digest)


def _has_positions(meshes: Sequence[FieldMesh]) -> bool:
    return any(mesh.parts or any(axis is not None for axis in mesh.axes) for mesh in meshes)


def _has_quantities(meshes: Sequence[FieldMesh]) -> bool:
    return any(mesh.quantities.any() for mesh in meshes)


def _recalled(meshes: Sequence[FieldMesh], earlier: Schema, coords: bool, quantities: bool) -> list[FieldMesh]:
    """The meshes, with an earlier model's positions, its quantities, or both."""
    pairs = list(zip(meshes, earlier.meshes, strict=True))
    if coords and _has_positions(earlier.meshes):
        if all(new.shape == old.shape for new, old in pairs):
            pairs = [
                (replace(new, sizes=old.sizes, axes=old.axes, parts=old.parts, bodies=old.bodies), old)
                for new, old in pairs
            ]
        else:
            warn("The fields have changed shape, so the model's coords no longer apply; pass new ones.")
    if quantities and _has_quantities(earlier.meshes):
        if all(new.can_hold(old.quantities) for new, old in pairs):
            pairs = [(replace(new, quantities=old.quantities), old) for new, old in pairs]
        else:
            warn("The fields have changed shape, so the model's quantities no longer apply; pass new ones.")
    return [new for new, _ in pairs]


def _has_new_cells(legends: Sequence[Legend | None], earlier: Schema) -> bool:
    """Whether an xarray says that its cells are not those of the earlier model."""
    return any(
        not new.same_cells(old) if old else new.shape != mesh.shape
        for new, old, mesh in zip(legends, earlier.legends, earlier.meshes, strict=True)
        if new is not None
    )


def schema_for(data: Data, coords: Sequence | None, quantities: Any, earlier: Schema | None = None) -> Schema:
    """The schema of this data, from the arguments of `fit`, or else from an earlier one, or else from its legends."""
    if coords is not None and any(legend and legend.joined for legend in data.legends):
        raise ValueError("coords cannot place variables of different shapes; give the Dataset coordinates instead.")
    meshes = describe_meshes(data, coords, quantities)
    if coords is None:
        meshes = list(map(with_bodies, with_positions(meshes, data.legends), data.bodies or repeat([])))
    meshes = with_quantities(meshes, data.legends) if quantities is None else meshes
    if earlier is not None:
        moved = _has_new_cells(data.legends, earlier)
        meshes = _recalled(
            meshes,
            earlier,
            coords=coords is None and not (moved and _has_positions(meshes)),
            quantities=quantities is None and not (moved and _has_quantities(meshes)),
        )
    one_mesh = all(mesh.same_as(meshes[-1]) for mesh in meshes)
    return Schema(data.inputs, tuple(data.fields), tuple(meshes), tuple(data.legends), one_mesh)
