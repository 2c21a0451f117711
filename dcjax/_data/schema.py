"""What a model remembers of how its data was described: names, positions and quantities."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from dcjax._data.checks import Data
from dcjax._data.meshes import Mesh, describe_meshes
from dcjax._data.names import Names
from dcjax._runtime.reporting import warn


@dataclass(frozen=True, eq=False, repr=False)
class Schema:
    """A static part of a model, so that it is never rounded or traced. Two are equal if their contents are."""

    inputs: Names
    fields: tuple[Names, ...]
    meshes: tuple[Mesh, ...]
    """Of the fields that were fitted, even in a view."""
    one_mesh: bool
    """Whether a cell is the same place at every level."""
    view: bool = False
    """Whether `probe` or `functional` has changed the fields."""

    @cached_property
    def _digest(self) -> bytes:
        digest = hashlib.blake2b(repr((self.inputs, self.fields, self.one_mesh, self.view)).encode())
        for mesh in self.meshes:
            digest.update(mesh.digest)
        return digest.digest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Schema) and self._digest == other._digest

    def __hash__(self) -> int:
        return hash(self._digest)


def _recalled(meshes: Sequence[Mesh], earlier: Schema, coords: Any, quantities: Any) -> list[Mesh]:
    """The meshes, with an earlier model's positions and quantities unless new ones were given."""
    pairs = list(zip(meshes, earlier.meshes, strict=True))
    if coords is None and any(axis is not None for old in earlier.meshes for axis in old.axes):
        if all(new.shape == old.shape for new, old in pairs):
            pairs = [(replace(new, sizes=old.sizes, axes=old.axes), old) for new, old in pairs]
        else:
            warn("The fields have changed shape, so the model's coords no longer apply; pass new ones.")
    if quantities is None and any(old.quantities.any() for old in earlier.meshes):
        if all(new.can_hold(old.quantities) for new, old in pairs):
            pairs = [(replace(new, quantities=old.quantities), old) for new, old in pairs]
        else:
            warn("The fields have changed shape, so the model's quantities no longer apply; pass new ones.")
    return [new for new, _ in pairs]


def schema_for(data: Data, coords: Sequence | None, quantities: Any, earlier: Schema | None = None) -> Schema:
    """The schema of this data, from the arguments of `fit`. What they leave out comes from an earlier one."""
    meshes = describe_meshes(data, coords, quantities)
    if earlier is not None:
        meshes = _recalled(meshes, earlier, coords, quantities)
    return Schema(data.inputs, tuple(data.fields), tuple(meshes), all(mesh.same_as(meshes[-1]) for mesh in meshes))
