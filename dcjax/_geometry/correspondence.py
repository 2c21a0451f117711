"""Where each node of a reference mesh lies in every run."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import chain
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from dcjax._geometry.bodies import Body, oriented_measures
from dcjax._geometry.cells import body_of, checked_points, from_points, spanned
from dcjax._geometry.lines import common_line, knots_of
from dcjax._geometry.matching import likenesses, matched
from dcjax._geometry.mesh import Mesh
from dcjax._geometry.morphing import morphed
from dcjax._geometry.outlines import common_outlines, outlines_of, skin_of
from dcjax._geometry.taps import interpolation_matrix, taps_at
from dcjax._labels.matching import Points
from dcjax._runtime.reporting import progress

# Bare points only deform if a triangulation of one run, carried to another, has less than this share turned over.
MOST_TURNED = 0.1


class Shape(NamedTuple):
    """The mesh of one run, once it is checked."""

    body: Body
    landmarks: Points
    reference: Points | None
    name: str
    is_bare: bool
    """Whether it came without cells."""


class Morph(NamedTuple):
    """One level."""

    reference: Body
    points: Sequence[Points]
    """The reference's nodes in each run."""
    shares_nodes: bool = False
    """Whether those are the runs' own, so that their values stay as they are."""


def shape_of(mesh: Mesh | Body, name: str) -> Shape:
    """With its landmarks and its own map."""
    body = mesh if isinstance(mesh, Body) else body_of(mesh, name)
    mesh, dimensions = mesh if isinstance(mesh, Mesh) else Mesh(body.points, body.simplices), body.points.shape[1]
    landmarks = (
        body.points[:0] if mesh.landmarks is None else checked_points(mesh.landmarks, f"{name} in its landmarks")
    )
    if mesh.landmarks is not None and np.shape(mesh.landmarks) == (dimensions,):
        landmarks = landmarks.reshape(1, dimensions)
    reference = None if mesh.reference is None else checked_points(mesh.reference, f"{name} in its reference")
    if landmarks.shape[1] != dimensions or reference is not None and len(reference) != len(body.points):
        raise ValueError(
            f"{name} has points of shape {body.points.shape}; give it landmarks with as many columns, and a reference "
            "with as many rows."
        )
    return Shape(body, landmarks, reference, name, mesh.cells is None)


def _filled_in(shape: Shape, dimension: int) -> Shape:
    """Bare points may look like a curve in one run, where others show that they are a slender body."""
    if shape.is_bare and shape.body.dimension < dimension:
        return shape._replace(body=from_points(shape.body.points, shape.name, may_be_curve=False))
    return shape


def _check_alike(shapes: Sequence[Shape]) -> None:
    def described(shape: Shape) -> str:
        own_map = "no reference" if shape.reference is None else f"a reference in {shape.reference.shape[1]} dimensions"
        cells = f"cells of {shape.body.dimension} dimensions in a space of {shape.body.points.shape[1]}"
        return f"{cells}, {len(shape.landmarks)} landmarks and {own_map}"

    kinds = list(map(described, shapes))
    usual = max(dict.fromkeys(kinds), key=kinds.count)
    for shape, kind in zip(shapes, kinds, strict=True):
        if kind != usual:
            raise ValueError(f"{shape.name} has {kind}, and most runs have {usual}; describe all runs alike.")


def _flattened(body: Body) -> Body:
    """Without a column that is constant, unless the body would then not fit in the rest."""
    columns = spanned(body.points)
    return (
        replace(body, points=body.points[:, columns]) if body.dimension <= len(columns) < body.points.shape[1] else body
    )


def _share_nodes(shapes: Sequence[Shape]) -> bool:
    """Whether the runs of a level are one mesh that only deforms."""
    first = shapes[0].body
    if any(one.body.points.shape != first.points.shape for one in shapes):
        return False
    if not all(one.is_bare for one in shapes):
        return all(np.array_equal(one.body.simplices, first.simplices) for one in shapes)
    before = oriented_measures(first.points, first.simplices)
    turned = ((before * oriented_measures(one.body.points, first.simplices)).sum(0) < 0 for one in shapes)
    return all(own.mean() < MOST_TURNED for own in turned)


def _central(shapes: Sequence[Shape], likeness: Float[np.ndarray, "runs probes"], earlier: Body | None) -> int:
    """The run that was an earlier model's reference, or else the one that is nearest to the mean shape."""
    kept = (k for k, one in enumerate(shapes) if earlier and np.array_equal(one.body.points, earlier.points))
    return next(kept, int(np.linalg.norm(likeness - likeness.mean(0), axis=1).argmin()))


def _deformed(levels: Sequence[Sequence[Shape]], earlier: Body | None) -> list[Morph]:
    """Each level keeps its own mesh, in the shape that is nearest to the top level's reference."""
    for shape in (shape for shape in chain(*levels) if not shape.is_bare):
        if (flat := _flattened(shape.body)).points.shape[1] > 1:
            skin_of(flat, shape.name)
    likeness = likenesses([shape.body.points for shape in chain(*levels)])
    *_, top = by_level = np.split(likeness, np.cumsum([len(shapes) for shapes in levels])[:-1])
    wanted = top[_central(levels[-1], top, earlier)]
    chosen = [
        shapes[np.linalg.norm(own - wanted, axis=1).argmin()] for shapes, own in zip(levels, by_level, strict=True)
    ]
    return [
        Morph(one.body, [shape.body.points for shape in own], True) for one, own in zip(chosen, levels, strict=True)
    ]


def _along_line(shapes: Sequence[Shape], top: int, columns: int) -> tuple[Body, list[Points]]:
    """The reference has the mean range and landmarks of the top level's runs, or lies along the users' own map."""
    lines, maps = [shape.body.points[:, 0] for shape in shapes], []
    knots = [knots_of(line, shape.landmarks[:, 0], shape.name) for line, shape in zip(lines, shapes, strict=True)]
    usual = knots[top] + np.mean(np.array(knots[top:]) - knots[top], axis=0)
    for shape, line, own in zip(shapes, lines, knots, strict=True):
        order = np.argsort(line, kind="stable")
        maps.append((own, usual) if shape.reference is None else (line[order], shape.reference[order, 0]))
        if (np.diff(maps[-1][1]) < 0).any():
            raise ValueError(f"{shape.name} has a reference that folds; pass one that rises along the line.")
    common = common_line([np.interp(line, *own) for line, own in zip(lines[top:], maps[top:], strict=True)], columns)
    points = [np.interp(common, there, here)[:, None] for here, there in maps]
    mean = points[top] + np.mean(np.array(points[top:]) - points[top], axis=0)
    return from_points(mean, shapes[top].name), points


def _by_own_map(shapes: Sequence[Shape], reference: int) -> list[Points]:
    wanted, found = np.asarray(shapes[reference].reference), []
    for shape in progress(shapes, "mapping meshes"):
        mapped = replace(shape.body, points=np.asarray(shape.reference))
        skin_of(_flattened(mapped), f"The reference of {shape.name}")
        if (outside := taps_at(mapped, wanted[:: 1 + len(wanted) // 1024])[1].mean()) > MOST_TURNED:
            raise ValueError(
                f"{shape.name} has a reference that misses {outside:.0%} of the nodes of {shapes[reference].name}; map "
                "every run onto the same shape."
            )
        found.append(interpolation_matrix(mapped, wanted) @ shape.body.points)
    return found


def _by_outlines(shapes: Sequence[Shape], top: int, earlier: Body | None) -> tuple[Body, list[Points]]:
    names, dimensions = [shape.name for shape in shapes], shapes[0].body.points.shape[1]
    columns = np.unique(np.concatenate([spanned(shape.body.points) for shape in shapes]))
    kept = columns if 1 < len(columns) < dimensions else slice(None)
    bodies = [replace(shape.body, points=shape.body.points[:, kept]) for shape in shapes]
    skins = [skin_of(body, name) for body, name in zip(progress(bodies, "finding boundaries"), names, strict=True)]
    likeness = likenesses([body.points[np.unique(skin)] for body, skin in zip(bodies, skins, strict=True)])
    reference = top + _central(shapes[top:], likeness[top:], earlier)
    if shapes[0].reference is not None:
        return shapes[reference].body, _by_own_map(shapes, reference)
    outlines = common_outlines(
        [outlines_of(body.points, skin) for body, skin in zip(bodies, skins, strict=True)], names
    )
    landmarks = [shape.landmarks[:, kept] for shape in shapes]
    # Landmarks tell apart the runs whose shapes are alike.
    likeness = np.c_[likeness / np.sqrt(likeness.shape[1]), np.reshape(landmarks, (len(shapes), -1))]
    moved = morphed(
        bodies[reference], matched(outlines, landmarks, likeness, reference, names), landmarks, reference, names
    )
    for run, shape in enumerate(shapes):
        whole = np.tile(shape.body.points[0], (len(moved[run]), 1))
        whole[:, kept], moved[run] = moved[run], whole
    return shapes[reference].body, moved


def correspond(levels: Sequence[Sequence[Shape]], earlier: Body | None = None, columns: int = 1) -> list[Morph]:
    """Of each level. The reference is the mesh of a run of the last, and stays that of an `earlier` model if it can.

    A line is refined less if each of its points has many `columns` of values.
    """
    dimension = max(shape.body.dimension for shape in chain(*levels))
    levels = [[_filled_in(shape, dimension) for shape in level] for level in levels]
    shapes = list(chain(*levels))
    _check_alike(shapes)
    is_line, top = shapes[0].body.points.shape[1] == 1, len(shapes) - len(levels[-1])
    is_guided = shapes[0].reference is not None or len(shapes[0].landmarks) > 0
    if not is_line and not is_guided and all(map(_share_nodes, levels)):
        return _deformed(levels, earlier)
    reference, points = _along_line(shapes, top, columns) if is_line else _by_outlines(shapes, top, earlier)
    ends = np.cumsum([len(level) for level in levels])
    return [Morph(reference, points[end - len(level) : end]) for level, end in zip(levels, ends, strict=True)]
