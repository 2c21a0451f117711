"""The outline of a body: its smooth faces, and the curves that bound them or that bound a plane body."""

from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.sparse import coo_array, csgraph

from dcjax._geometry.bodies import Body, Simplices, boundary_of, edges_of, faces_of, row_keys, twin_faces
from dcjax._labels.matching import Points
from dcjax._runtime.arrays import ratio

# Triangles that turn by more than one of these meet in an edge. The last finds none, which leaves the topology.
FEATURE_ANGLES = np.radians([20, 30, 42, 55, 70, 85, 181])
# A simplex that is thinner than this, for its size, has no orientation to speak of.
SLIVER = 1e-4


class Curve(NamedTuple):
    """It runs between two junctions, or it is a loop, whose last node is its first."""

    nodes: Int[np.ndarray, " nodes"]
    is_free: bool
    """Whether it is a loop without a junction, which may start anywhere."""
    faces: frozenset[int] = frozenset()
    """Those that it bounds."""
    corners: tuple[int, ...] = ()
    """Where among its nodes the reference's corners lie, or −1 for one that it lacks."""


class Outline(NamedTuple):
    """Nodes are numbered as in the body."""

    points: Points
    faces: list[Simplices]
    curves: list[Curve]

    @property
    def signature(self) -> tuple[tuple[int, ...], int, int]:
        """Each face's Euler characteristic, and the numbers of free loops and of other curves."""
        edges = [len(np.unique(row_keys(faces_of(face).reshape(-1, 2)))) for face in self.faces]
        eulers = [len(np.unique(face)) - count + len(face) for face, count in zip(self.faces, edges, strict=True)]
        loops = sum(curve.is_free for curve in self.curves)
        return tuple(sorted(eulers)), loops, len(self.curves) - loops


def unit(vectors: Float[np.ndarray, "*shape dimensions"]) -> Float[np.ndarray, "*shape dimensions"]:
    """Their directions."""
    return ratio(vectors, np.linalg.norm(vectors, axis=-1, keepdims=True))


def _inverted_cell(body: Body, twins: Int[np.ndarray, "simplices corners"]) -> int | None:
    """One whose centre lies on the same side of a face as its neighbour's."""
    own, corner = np.nonzero(twins > np.arange(twins.size).reshape(twins.shape))
    cells = body.owners[np.stack([own, twins[own, corner] // twins.shape[1]])]
    faces = body.simplices[own[:, None], (corner[:, None] + np.arange(1, twins.shape[1])) % twins.shape[1]]
    edges = edges_of(body.points, faces)
    normals = unit(edges[:, 0, ::-1] * [1, -1] if body.dimension == 2 else np.cross(edges[:, 0], edges[:, 1]))
    # The mean of its simplices' centres lies within a cell.
    totals = np.stack([np.bincount(body.owners, column[body.simplices].mean(1)) for column in body.points.T], axis=1)
    ways = ratio(totals, np.bincount(body.owners)[:, None])[cells] - body.points[faces[:, 0]]
    sides = np.einsum("sfd,fd->sf", unit(ways), normals)
    tangled = (sides[0] * sides[1] > 0) & (abs(sides).min(0) > SLIVER) & (cells[0] != cells[1])
    return int(np.bincount(cells[:, tangled].ravel()).argmax()) if tangled.any() else None


def skin_of(body: Body, name: str) -> Simplices:
    """The boundary of a body that fills its space, if that is not tangled. A curve or a surface is its own skin."""
    if body.dimension < body.points.shape[1]:
        return body.simplices
    twins = twin_faces(body.simplices)
    if (cell := _inverted_cell(body, twins)) is not None:
        near = body.points[body.simplices[body.owners == cell]].mean((0, 1))
        raise ValueError(
            f"{name} is tangled: cell {cell}, near {np.array2string(near, precision=4)}, overlaps its neighbour. Check "
            "that its cells number these points from zero, mesh that run again, or leave it out."
        )
    return boundary_of(body.simplices, twins)[0]


def _curves(segments: Mapping[tuple[int, int], frozenset[int]]) -> list[Curve]:
    """Each segment comes with the faces that it bounds. Curves end where other than two meet."""
    ahead = defaultdict[int, list[int]](list)
    for a, b in segments:
        ahead[a].append(b)
        ahead[b].append(a)
    junctions, curves = {node for node, others in ahead.items() if len(others) != 2}, []
    for start in [*sorted(junctions), *ahead]:
        while ahead[start]:
            nodes = [start]
            while len(nodes) == 1 or nodes[-1] != start and nodes[-1] not in junctions:
                nodes.append(ahead[nodes[-1]].pop())
                ahead[nodes[-1]].remove(nodes[-2])
            curves.append(Curve(np.array(nodes), start not in junctions, segments[min(nodes[:2]), max(nodes[:2])]))
    return curves


def outlines_of(points: Points, skin: Simplices) -> list[Outline]:
    """At each of the `FEATURE_ANGLES`, or only one if the skin has no faces."""
    if skin.shape[1] == 2:
        return [Outline(points, [], _curves({(a, b): frozenset() for a, b in np.sort(skin).tolist()}))]
    twins, edges = twin_faces(skin).ravel(), faces_of(skin).reshape(-1, 2)
    along, ways = unit(edges_of(points, edges)[:, 0]), points[skin.ravel()] - points[edges[:, 0]]
    inward = unit(ways - along * (ways * along).sum(1, keepdims=True))
    turns = np.where(twins < 0, np.inf, np.arccos(-(inward * inward[twins]).sum(1).clip(-1, 1)))
    own, outlines = np.arange(skin.size) // 3, list[Outline]()
    for angle in FEATURE_ANGLES:
        smooth = turns < angle
        graph = coo_array((np.ones(smooth.sum()), (own[smooth], twins[smooth] // 3)), shape=(len(skin),) * 2)
        count, labels = csgraph.connected_components(graph, directed=False)
        if outlines and count == len(outlines[-1].faces):
            continue
        # A crease that fades out within one face bounds nothing.
        bounding = (twins < 0) | (labels[own] != labels[twins // 3])
        segments = defaultdict[tuple[int, int], frozenset[int]](frozenset)
        for (a, b), face in zip(edges[bounding].tolist(), labels[own[bounding]].tolist(), strict=True):
            segments[a, b] |= {face}
        faces = np.split(skin[np.argsort(labels, kind="stable")], np.cumsum(np.bincount(labels))[:-1])
        outlines.append(Outline(points, faces, _curves(segments)))
    return outlines


def _described(signature: tuple[tuple[int, ...], int, int]) -> str:
    eulers, loops, others = signature
    words = [f"{loops} closed curves"] * (loops > 0 or not eulers) + [f"{others} open curves"] * (others > 0)
    if eulers:
        handles = max(2 * len(eulers) - loops - sum(eulers), 0) // 2
        words.insert(0, f"{len(eulers)} surfaces with {handles} holes through them")
    return " and ".join(words)


def common_outlines(ladders: list[list[Outline]], names: list[str]) -> list[Outline]:
    """One of each run's outlines, with as many faces as all runs can agree on."""
    signatures = [[outline.signature for outline in ladder] for ladder in ladders]
    topologies = [own[-1] for own in signatures]
    usual = max(dict.fromkeys(topologies), key=topologies.count)
    for name, own in zip(names, topologies, strict=True):
        if own != usual:
            raise ValueError(
                f"{name} has another topology: its outline has {_described(own)}, and that of "
                f"{topologies.count(usual)} other runs has {_described(usual)}. No map can make a hole or a part "
                "appear or vanish. Fit one model for each topology, or mend that mesh if cells are missing or its "
                "points are not joined."
            )
    richest = next(one for one in signatures[0] if all(one in own for own in signatures))
    return [ladder[own.index(richest)] for ladder, own in zip(ladders, signatures, strict=True)]
