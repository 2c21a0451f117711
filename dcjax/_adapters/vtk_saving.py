"""Writing VTK files through drafts, since VTK only logs a failure, and an earlier file must survive one."""

import re
import shutil
import string
import tempfile
import uuid
from collections.abc import Iterable
from pathlib import Path
from urllib.parse import quote
from xml.etree import ElementTree
from xml.sax.saxutils import escape

import numpy as np
import pyvista

from dcjax._adapters.vtk_files import MeshFile, bare, unstructured
from dcjax._model.files import writing

# By "point", "cell" or "field", and by name.
Arrays = dict[tuple[str, str], np.ndarray]
# VTK's reader of .vtk files crashes on a longer name.
LONGEST_LEGACY_NAME = 255


def _encoded(name: str, path: Path) -> bytes:
    """A name as the format spells it."""
    if path.suffix != ".vtk":
        return escape(name, {'"': "&quot;", "\n": "&#10;", "\r": "&#13;", "\t": "&#9;"}).encode()
    encoded = quote(name, safe=re.sub('[%"]', "", string.punctuation))
    if len(encoded) > LONGEST_LEGACY_NAME:
        raise ValueError(f"{path} cannot hold a name as long as {name!r}; use .vtu, which holds any.")
    return encoded.encode()


def _draft(draft: Path, mesh: pyvista.DataSet, arrays: Arrays, path: Path) -> None:
    """VTK escapes no markup, and aborts on braces in a .vtk file. So it gets stand-ins for all but plain names."""
    mesh = unstructured([mesh]) if draft.suffix == ".vtu" else bare(mesh)
    prefix, names = uuid.uuid4().hex, list[bytes]()
    for (place, name), values in arrays.items():
        if not re.fullmatch(r"[\w.-]{1,99}", name, re.ASCII):
            name, names = f"{prefix}{len(names)}_", [*names, _encoded(name, path)]
        getattr(mesh, f"{place}_data")[name] = values.astype(np.uint8) if values.dtype == bool else values
    with pyvista.VtkErrorCatcher(raise_errors=True):
        try:
            mesh.save(draft)
        except ValueError as cause:
            raise ValueError(f"{path} cannot hold a {type(mesh).__name__}; use .vtu, which holds any.") from cause
    if names:
        draft.write_bytes(re.sub(rf"{prefix}(\d+)_".encode(), lambda found: names[int(found[1])], draft.read_bytes()))
    unreadable = ValueError(
        f"{path} was not written, since it could not be read back with the arrays {[name for _, name in arrays]}; "
        "take control characters out of those names, and check that the temporary folder has room."
    )
    try:
        found = MeshFile(draft).step().mesh
    except ValueError as cause:
        raise unreadable from cause
    if any(name not in getattr(found, f"{place}_data") for place, name in arrays):
        raise unreadable


def _publish(draft: Path, path: Path) -> None:
    with draft.open("rb") as source, writing(path) as file:
        shutil.copyfileobj(source, file)


def save(path: Path, mesh: pyvista.DataSet, arrays: Arrays) -> None:
    """A mesh with these arrays and no others."""
    with tempfile.TemporaryDirectory() as folder:
        draft = Path(folder) / f"draft{path.suffix}"
        _draft(draft, mesh, arrays, path)
        _publish(draft, path)


def save_collection(path: Path, mesh: pyvista.DataSet, steps: Iterable[tuple[float, Arrays]]) -> None:
    """A .pvd file. Its steps get a folder of their own, where they cannot replace a run's."""
    home, root = path.with_name(f"{path.name}.steps"), ElementTree.Element("VTKFile", type="Collection", version="0.1")
    collection = ElementTree.SubElement(root, "Collection")
    with tempfile.TemporaryDirectory() as folder, writing(path) as file:
        for k, (time, arrays) in enumerate(steps):
            _draft(Path(folder) / f"{k}.vtu", mesh, arrays, path)
            ElementTree.SubElement(collection, "DataSet", timestep=str(time), part="0", file=f"{home.name}/{k}.vtu")
        home.mkdir(exist_ok=True)
        for draft in Path(folder).iterdir():
            _publish(draft, home / draft.name)
        ElementTree.ElementTree(root).write(file, "utf-8", xml_declaration=True)
