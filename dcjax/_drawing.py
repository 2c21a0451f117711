"""One field on Matplotlib axes, with the scales and labels that its legend gives."""

import re
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.mathtext import MathTextParser
from matplotlib.tri import Triangulation
from scipy.spatial import KDTree

from dcjax._geometry.cells import body_of, spanned
from dcjax._geometry.mesh import Mesh
from dcjax._labels.datasets import packed_like
from dcjax._labels.legend import Legend, caption
from dcjax._labels.xarrays import with_cf_coordinates
from dcjax._runtime.processes import on_host
from dcjax._runtime.stored import is_dataset

# A triangle with an edge this many times the spacing of its nodes spans a hole or a notch, and is not drawn.
LONG_EDGE = 2.0
MOST_TICK_LABELS = 24
# A body that is more slender is stretched to fill its axes.
MOST_SLENDER = 5


class Scale(NamedTuple):
    """What is known of one axis of a field."""

    captions: list[str]
    positions: list[np.ndarray] = []
    """Of its entries: none, along a line, or in several dimensions for the nodes of a mesh."""
    labels: tuple[str, ...] | None = None


class Picture(NamedTuple):
    """A field, ready to draw."""

    values: Float[np.ndarray, "*field"]
    scales: list[Scale]
    caption: str = ""
    variable: str | None = None

    def at(self, axis: int, index: int) -> "Picture":
        """One slice."""
        if not -(count := self.values.shape[axis]) <= index < count:
            raise ValueError(f"index is {index}; the field has {count} slices.")
        return self._replace(values=self.values.take(index, axis), scales=self.scales[:axis] + self.scales[axis + 1 :])

    def entry(self, axis: int, index: int) -> str:
        """The name of one slice."""
        scale = self.scales[axis]
        if scale.labels:
            return scale.labels[index]
        if len(scale.positions) != 1:
            return f"slice {index}"
        value = scale.positions[0][index]
        return f"{scale.captions[0]} = {value:.4g}" if value.dtype.kind == "f" else str(value)

    def flat(self, index: int) -> "Picture":
        """With no more axes than can be drawn: `index` picks along the first of three, or along that beside a mesh."""
        if self.values.ndim not in (1, 2, 3):
            raise ValueError(f"The field has shape {self.values.shape}; pass one field, with one to three axes.")
        picture = self.at(0, index) if self.values.ndim == 3 else self
        on_mesh = [len(scale.positions) > 1 for scale in picture.scales]
        if len(on_mesh) == 1 or not any(on_mesh):
            return picture
        other = int(on_mesh[0])
        return picture.at(other, index)._replace(caption=f"{picture.caption}, {picture.entry(other, index)}")


def flattened(pictures: list[Picture], index: int) -> list[Picture]:
    """The same slice of each. The last component of a vector is passed over if it is zero, as in a plane."""
    first = pictures[0]
    if index == -1 and first.values.ndim == 2 and len(first.scales[0].positions) > 1 and first.scales[1].labels:
        shown = np.any([np.nan_to_num(picture.values).any(0) for picture in pictures], axis=0)
        index = int(max(np.flatnonzero(shown), default=-1))
    return [picture.flat(index) for picture in pictures]


def _scale(legend: Legend, dim: str) -> Scale:
    if not (columns := legend.placing(dim)):
        return Scale(["" if dim.startswith("dim_") else dim], labels=legend.labels(dim))
    positions = [one.values if one.values.dtype.kind == "M" else one.numbers for one in columns]
    return Scale(["" if one.name.startswith("dim_") else caption(one) for one in columns], positions)


def picture_of(values: Any, legend: Legend | None, variable: str | None = None) -> Picture:
    """One variable of a field: by default, the first with the most axes."""
    if legend is not None and is_dataset(values):
        values = packed_like(with_cf_coordinates(values), legend, "The field")
    values = on_host(values).astype(float)
    names = [] if legend is None else [one.name for one in legend.variables]
    if variable is not None and variable not in names:
        raise ValueError(f"variable is {variable!r}, and the field has {list(filter(None, names))}; name one of those.")
    if legend is None or values.shape != legend.shape:
        return Picture(values, [Scale([""])] * values.ndim)
    k = names.index(variable) if variable else int(np.argmax([len(one.dims) for one in legend.variables]))
    own = legend.variables[k]
    if variable and not own.dims:
        raise ValueError(f"{variable} is one number a run, so it has no map; read it from dcjax.to_xarray.")
    return Picture(legend.split(values)[k], [_scale(legend, dim) for dim in own.dims], caption(own), own.name)


def _is_formula(text: str) -> bool:
    """Whether its dollar signs enclose TeX, as in `m s$^{-1}$`, and are no currency."""
    spans = text.split("$")[1::2]
    if text.count("$") % 2 or not spans or not all(re.search(r"[\\^_]|^[a-zA-Z]$", span) for span in spans):
        return False
    try:
        MathTextParser("path").parse(text)
    except ValueError:
        return False
    return True


def _keep_text(ax: Axes) -> None:
    """Stop Matplotlib from reading the user's names as formulas, unless that is what they are."""
    labels = [*ax.xaxis.get_majorticklabels(), *ax.yaxis.get_majorticklabels()]
    for text in (ax.title, ax.xaxis.label, ax.yaxis.label, *labels):
        if "$" in text.get_text():
            text.set_parse_math(_is_formula(text.get_text()))


def _triangles(x: Float[np.ndarray, " nodes"], y: Float[np.ndarray, " nodes"]) -> Triangulation | None:
    """Delaunay's, less those that bridge a gap. None if that leaves too few, as along a curve."""
    try:
        mesh = Triangulation(x, y)
    except (ValueError, RuntimeError):
        return None
    points = np.c_[x, y]
    spacing = KDTree(points).query(points, [min(5, len(points))])[0][:, 0]
    corners = points[mesh.triangles]
    longest = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).max(1)
    bridging = longest > LONG_EDGE * spacing[mesh.triangles].max(1)
    mesh.set_mask(bridging)
    return mesh if np.sum(~bridging) > len(points) else None


def _keep_shape(ax: Axes, x: Float[np.ndarray, " nodes"], y: Float[np.ndarray, " nodes"]) -> None:
    if 1 / MOST_SLENDER < np.ptp(x) / np.ptp(y) < MOST_SLENDER:
        ax.set_aspect("equal")


def _on_nodes(ax: Axes, values: Float[np.ndarray, " nodes"], scale: Scale, colours: dict[str, Any]) -> Any:
    """A plane mesh as a surface, and any other as dots, seen along its thinnest direction."""
    extents = np.ptp(scale.positions, axis=1)
    across, up = sorted(np.argsort(-extents, kind="stable")[:2])
    x, y = scale.positions[across], scale.positions[up]
    ax.set(xlabel=scale.captions[across], ylabel=scale.captions[up])
    _keep_shape(ax, x, y)
    if len(extents) == 2 and (mesh := _triangles(x, y)) is not None:
        return ax.tripcolor(mesh, values, shading="gouraud", **colours)
    depth = np.argsort(-extents, kind="stable")[-1]
    if len(extents) > 2:
        ax.set_xlabel(f"{scale.captions[across]}, seen from the highest {scale.captions[depth]}")
    nearest_last = np.argsort(scale.positions[depth], kind="stable")
    return ax.scatter(x[nearest_last], y[nearest_last], c=values[nearest_last], s=12, **colours)


def along(scale: Scale, size: int) -> np.ndarray:
    """Where the entries of an axis are drawn."""
    return scale.positions[0] if len(scale.positions) == 1 else np.arange(size, dtype=float)


def _is_even(positions: np.ndarray) -> bool:
    steps = np.diff(positions)
    return positions.dtype.kind == "f" and bool(np.all(abs(steps - steps[:1]) <= 1e-3 * abs(steps[:1])))


def _image(ax: Axes, picture: Picture, colours: dict[str, Any]) -> Any:
    y, x = map(along, picture.scales, picture.values.shape)
    if not (_is_even(x) and _is_even(y)):
        rows, columns = np.argsort(y), np.argsort(x)
        return ax.pcolormesh(x[columns], y[rows], picture.values[np.ix_(rows, columns)], shading="nearest", **colours)
    edges = []
    for positions in (x, y):
        half = (positions[1] - positions[0]) / 2 if len(positions) > 1 else 0.5
        edges += [positions[0] - half, positions[-1] + half]
    settings: dict[str, Any] = {"origin": "lower", "aspect": "auto", "extent": edges}
    image = ax.imshow(picture.values, **(settings | colours))
    if any(scale.positions for scale in picture.scales):
        ax.set(xlim=sorted(edges[:2]), ylim=sorted(edges[2:]))
    return image


def _on_own_mesh(picture: Picture, mesh: Mesh) -> tuple[Picture, Triangulation | None]:
    """A plane mesh gives triangles, and any other only positions."""
    body, values = body_of(mesh, "mesh"), picture.values
    if values.shape not in ((len(body.points),), (body.cell_count,)):
        raise ValueError(
            f"mesh has {len(body.points)} nodes and the field has shape {values.shape}; pass its own mesh."
        )
    body, columns = replace(body, on_cells=len(values) != len(body.points)), spanned(body.points)
    picture = picture._replace(scales=[Scale(["xyz"[k] for k in columns], list(body.sites[:, columns].T))])
    if body.dimension == len(columns) == 2:
        triangles = Triangulation(body.points[:, columns[0]], body.points[:, columns[1]], body.simplices)
        return picture._replace(values=values[body.owners] if body.on_cells else values), triangles
    return picture, None


def draw(
    ax: Axes, picture: Picture, mesh: Triangulation | Mesh | None, colours: dict[str, Any], title: str = ""
) -> None:
    """A flat picture: as a line, an image, or on a mesh."""
    if isinstance(mesh, Mesh):
        picture, mesh = _on_own_mesh(picture, mesh)
        if mesh is not None:
            _keep_shape(ax, mesh.x, mesh.y)
    values, scales = picture.values, picture.scales
    if mesh is not None:
        if values.shape not in ((len(mesh.x),), (len(mesh.triangles),)):
            raise ValueError(f"mesh has {len(mesh.x)} nodes and the field has shape {values.shape}; pass its own mesh.")
        image: Any = ax.tripcolor(mesh, values, shading="gouraud" if len(values) == len(mesh.x) else "flat", **colours)
        ax.set(**dict(zip(("xlabel", "ylabel"), scales[0].captions if scales[0].positions else (), strict=False)))
    elif len(scales[0].positions) > 1:
        image = _on_nodes(ax, values, scales[0], colours)
    else:
        image = _image(ax, picture, colours) if values.ndim == 2 else None
        if image is None:
            ax.plot(along(scales[0], len(values)), values)
            ax.set_ylabel(picture.caption)
        for axis, scale in zip((ax.xaxis, ax.yaxis), reversed(scales), strict=False):
            axis.set_label_text(scale.captions[0])
            if scale.labels and len(scale.labels) <= MOST_TICK_LABELS:
                axis.set_ticks(range(len(scale.labels)), scale.labels)
    if image is not None:
        _keep_text(ax.figure.colorbar(image, ax=ax, label=picture.caption).ax)
    if title:
        ax.set_title(title)
    _keep_text(ax)
