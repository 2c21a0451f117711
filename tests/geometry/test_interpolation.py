"""Cells of every kind become simplices that fill them, and interpolation goes through those."""

from dataclasses import replace

import numpy as np
import pytest
from matplotlib.tri import LinearTriInterpolator, Triangulation

import dcjax
from dcjax._geometry.bodies import measures_of, twin_faces
from dcjax._geometry.cells import body_of, grid_cells
from dcjax._geometry.lines import resampled
from dcjax._geometry.taps import interpolation_matrix, taps_at
from tests.geometry.bodies import block, plate

RNG = np.random.default_rng(0)
KINDS = {"Line": [9], "Tri": [7, 6], "Quad": [7, 6], "Tet": [5, 4, 6], "Hex": [5, 4, 6]}


def body(kind, counts=None):
    return body_of(dcjax.Mesh(*block(kind, counts or KINDS[kind])), "mesh")


@pytest.mark.parametrize(("kind", "boundary"), [("Tri", 22), ("Quad", 22), ("Tet", 188), ("Hex", 188)])
def test_simplices_fill_the_cells_and_meet_face_to_face(kind, boundary):
    own = body(kind)
    assert measures_of(own.points, own.simplices).sum() == pytest.approx([2, 6][own.dimension - 2])
    assert np.sum(twin_faces(own.simplices) < 0) == boundary


def test_corners_may_come_in_the_order_of_vtk_or_of_a_tensor_product():
    points, cells = np.indices((3, 4, 3)).reshape(3, -1).T, grid_cells((3, 4, 3))
    for order in ([0, 1, 2, 3, 4, 5, 6, 7], [0, 4, 6, 2, 1, 5, 7, 3]):
        own = body_of(dcjax.Mesh(points, cells[:, order]), "mesh")
        np.testing.assert_allclose(np.bincount(own.owners, measures_of(own.points, own.simplices)), 6)


def test_four_corners_in_space_may_be_a_surface_and_kinds_may_mix():
    points, cells = block("Quad", [6, 5])
    dome = np.c_[points, np.sin(points.sum(1))]
    own = body_of(dcjax.Mesh(dome, [cells[1:], cells[0, [[0, 1, 2], [0, 2, 3]]]]), "mesh")
    assert (own.dimension, own.cell_count, len(own.simplices)) == (2, 21, 40)


@pytest.mark.parametrize("kind", KINDS)
def test_a_plane_is_reproduced_from_nodes_and_from_cells(kind):
    own = body(kind)
    positions, slope = RNG.uniform(0.2, 0.8, (200, own.dimension)), np.array([1, -2, 3])[: own.dimension]
    for each, tolerance in ((own, 1e-12), (replace(own, on_cells=True), 0.02)):
        found = interpolation_matrix(each, positions) @ (each.sites @ slope)
        np.testing.assert_allclose(found, positions @ slope, atol=tolerance)


def test_values_and_the_outside_are_those_of_matplotlib():
    own, positions = body_of(plate([0.4, 0.2], 0.05), "mesh"), RNG.uniform(-0.1, 1.1, (3000, 2))
    values = RNG.normal(size=len(own.points))
    expected = LinearTriInterpolator(Triangulation(*own.points.T, own.simplices), values)(*positions.T)
    taps, outside = taps_at(own, positions)
    np.testing.assert_allclose((values[taps.index] * taps.weights).sum(1)[~expected.mask], expected.compressed())
    far = np.maximum(abs(positions - 0.5).max(1) - 0.5, 0.2 - np.linalg.norm(positions - [0.4, 0.5], axis=1)) > 0.015
    assert outside[far].all() and not outside[~expected.mask].any()


def test_bare_points_are_joined_around_a_hole():
    own = body_of(dcjax.Mesh(plate([0.4, 0.2], 0.04).points), "mesh")
    assert measures_of(own.points, own.simplices).sum() / 2 == pytest.approx(1 - np.pi * 0.04, abs=0.003)


@pytest.mark.parametrize("on_cells", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_the_estimated_error_is_near_the_real_one(kind, on_cells):
    own = replace(body(kind, [2 * count for count in KINDS[kind]]), on_cells=on_cells)
    positions = RNG.random((2000, own.dimension))

    def field(points):
        return np.sin(points @ [4, -2, 1][: own.dimension]) + np.exp(points[:, -1])

    taps = taps_at(own, positions)[0]
    around = field(own.sites)[taps.index]
    misses, variances = (
        (around * taps.weights).sum(1) - field(positions),
        ((taps.checks @ around[..., None]) ** 2).sum((1, 2)),
    )
    assert np.mean(misses**2 <= 4 * variances) > (0.75 if on_cells else 0.9)
    assert 0.8 < np.sqrt(variances.mean() / np.mean(misses**2)) < (3.5 if on_cells else 2)


def test_a_smooth_line_gets_a_spline_and_a_jump_does_not_ring():
    line, positions = np.sort(np.r_[0, 6, RNG.uniform(0, 6, 38)]), np.linspace(0, 6, 300)
    found, errors = resampled(line[::-1], np.sin(line[::-1, None]), positions)
    misses = abs(found[:, 0] - np.sin(positions))
    assert misses.max() < 1e-4 and 0.3 < np.linalg.norm(errors) / np.linalg.norm(misses) < 5
    restarted = np.r_[0:3:10j, 3:6:10j]
    found = resampled(restarted, np.repeat([[0.0], [1]], 10, axis=0), positions)[0]
    np.testing.assert_array_equal(found[:, 0], positions > 3)


POINTS, CELLS = block("Tri", [4, 4])


@pytest.mark.parametrize(
    ("mesh", "words"),
    [
        (dcjax.Mesh(POINTS.T, CELLS), "transpose it"),
        (dcjax.Mesh(POINTS, CELLS.T), r"cells of shape \(3, 18\)"),
        (dcjax.Mesh(POINTS, CELLS + 1), "from 1 to 16; count them from zero"),
        (dcjax.Mesh(POINTS, CELLS * 1.0), "dtype float64; pass integers"),
        (dcjax.Mesh(POINTS, [CELLS, CELLS[:, :2]]), r"dimensions \[1, 2\].*leave out those of its boundary"),
        (dcjax.Mesh(np.where(POINTS > 0.9, np.nan, POINTS), CELLS), "has the point .*nan"),
        (dcjax.Mesh(np.zeros((5, 2))), "fill no line"),
    ],
)
def test_a_bad_mesh_names_its_fault(mesh, words):
    with pytest.raises(ValueError, match=f"run 3 .*{words}"):
        body_of(mesh, "run 3")
