"""The map between shapes is found unaided, keeps features on features, and never folds."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial import ConvexHull

import dcjax
from benchmarks.shapes.meshers import arc, straight, tetrahedra
from dcjax._geometry import extension
from dcjax._geometry.bodies import oriented_measures
from dcjax._geometry.correspondence import correspond, shape_of
from tests.geometry.bodies import SQUARE, block, meshed, plate


def morph(meshes):
    return correspond([[shape_of(mesh, f"run {k}") for k, mesh in enumerate(meshes)]])[0]


def least_size(found):
    """Of any simplex in any run, over its size in the reference."""
    sizes = [oriented_measures(points, found.reference.simplices) for points in (found.reference.points, *found.points)]
    return np.min(sizes[1:] / sizes[0])


def followed(found, run, position):
    """In every run, the node that lies at this position in one."""
    return np.array(found.points)[:, np.linalg.norm(found.points[run] - position, axis=1).argmin()]


def turned(points, degrees):
    angle = np.radians(degrees)
    return np.asarray(points) @ [[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]


def test_a_hole_stays_a_hole_as_it_travels_and_grows():
    xs = np.array([[0.5, 0.15], [0.3, 0.08], [0.7, 0.22], [0.3, 0.22], [0.7, 0.08]])
    found = morph([plate(x, 0.04) for x in xs])
    radii = np.linalg.norm(np.array(found.points) - np.c_[xs[:, 0], [0.5] * 5][:, None], axis=2) / xs[:, 1:]
    rim = radii[0] < 1.01
    assert rim.sum() > 15 and abs(radii[:, rim] - 1).max() < 0.04 and least_size(found) > 0.1
    np.testing.assert_allclose(followed(found, 0, [0.65, 0.5])[:, 0], xs.sum(1), atol=0.01)


def bracket(width, height):
    return np.array([[0, 0], [1, 0], [1, height], [width, height], [width, 1], [0, 1], [0, 0]])


def test_corners_go_to_corners():
    corners = np.array([bracket(*x) for x in [(0.4, 0.4), (0.2, 0.6), (0.6, 0.2), (0.25, 0.25), (0.7, 0.65)]])
    found = morph([meshed([straight(*own)], 0.05, k) for k, own in enumerate(corners)])
    for k in range(6):
        np.testing.assert_allclose(followed(found, 0, corners[0, k]), corners[:, k], atol=1e-12)
    assert least_size(found) > 0.05


def test_a_body_is_followed_through_half_a_turn():
    corners = np.array([turned(bracket(0.3, 0.5) - 0.4, degrees) for degrees in range(0, 181, 15)])
    found = morph([meshed([straight(*own)], 0.1, k) for k, own in enumerate(corners)])
    np.testing.assert_allclose(followed(found, 0, corners[0, 1]), corners[:, 1], atol=1e-12)
    assert least_size(found) > 0.9


def test_a_corner_that_some_run_lacks_is_left_out():
    roofs = [straight([0, 0], [1, 0], [1, 1], [0.5, 1 + rise], [0, 1], [0, 0]) for rise in (0.3, 0.4, 0.2, 0, 0.35)]
    found = morph([meshed([roof], 0.1, k) for k, roof in enumerate(roofs)])
    np.testing.assert_allclose(followed(found, 0, [1, 1]), [[1, 1]] * 5, atol=1e-12)
    np.testing.assert_allclose(followed(found, 0, [0.5, 1.3])[:, 0], 0.5, atol=0.01)


def test_landmarks_settle_what_the_shape_cannot():
    tips = np.array([turned([0.5, 0], degrees) for degrees in (0, 50, 100, 170)])
    discs = [meshed([arc([0, 0], [0.5, 0.5])], 0.08, k, landmarks=[tip, -tip]) for k, tip in enumerate(tips)]
    found = morph(discs)
    start = followed(found, 0, [0.2, 0.1])
    np.testing.assert_allclose(start, [turned(start[0], degrees) for degrees in (0, 50, 100, 170)], atol=0.01)


def test_a_landmark_inside_takes_the_mesh_along():
    spots = np.array([[0.5, 0.5], [0.35, 0.55], [0.62, 0.4]])
    found = morph([meshed([SQUARE], 0.06, k, landmarks=spot) for k, spot in enumerate(spots)])
    moved = followed(found, 0, spots[0])
    np.testing.assert_allclose(moved - moved[0], spots - spots[0], atol=1e-12)
    assert least_size(found) > 0


def test_a_map_of_ones_own_is_used_as_it_is():
    def bent(points, power):
        return np.c_[points[:, 0] ** power, points[:, 1]]

    meshes, powers = [meshed([SQUARE], 0.04, k) for k in range(3)], (1, 1.3, 1.6)
    found = morph(
        [replace(one, points=bent(one.points, p), reference=one.points) for one, p in zip(meshes, powers, strict=True)]
    )
    for points, power in zip(found.points, powers, strict=True):
        np.testing.assert_allclose(points, bent(found.points[0], power), atol=0.003)


@pytest.mark.parametrize("kind", ["Quad", "Tet", "Hex"])
def test_an_affine_change_is_found_exactly(kind):
    dimensions, rng = 2 if kind == "Quad" else 3, np.random.default_rng(0)
    maps = np.eye(dimensions) + rng.uniform(-0.15, 0.15, (3, dimensions, dimensions))
    blocks = [block(kind, [4 + k, 6 - k, 5][:dimensions], k) for k in range(3)]
    found = morph([dcjax.Mesh(points @ own, cells) for (points, cells), own in zip(blocks, maps, strict=True)])
    unmapped = np.array(found.points) @ np.linalg.inv(maps)
    np.testing.assert_allclose(unmapped, unmapped[[0, 0, 0]], atol=1e-4)


@pytest.mark.parametrize("most_factorised", [10**6, 0], ids=["factorised", "multigrid"])
def test_a_cavity_stays_a_cavity(most_factorised, monkeypatch):
    monkeypatch.setattr(extension, "MOST_FACTORISED", most_factorised)
    centres, radii = (
        np.array([[0.5] * 3, [0.42, 0.5, 0.55], [0.6, 0.45, 0.5]]),
        np.array([[0.22] * 3, [0.2, 0.27, 0.2], [0.25, 0.2, 0.2]]),
    )
    rng = np.random.default_rng(0)
    found = morph([dcjax.Mesh(*tetrahedra([1, 1, 1], *own, 0.1, rng)) for own in zip(centres, radii, strict=True)])
    scaled = (np.array(found.points) - centres[:, None]) / radii[:, None]
    wall = np.linalg.norm(scaled[0], axis=1) < 1.001
    assert wall.sum() > 50 and abs(scaled[:, wall] - scaled[0, wall]).max() < 0.08
    sizes = np.array([oriented_measures(points, found.reference.simplices) for points in found.points])
    np.testing.assert_allclose(abs(sizes).sum((1, 2)) / 6, 1 - 4 / 3 * np.pi * radii.prod(1), atol=0.006)


def test_a_closed_surface_an_open_one_and_a_curve_are_mapped():
    rng, radii = np.random.default_rng(0), np.array([[1, 1, 1], [1.4, 1, 0.8], [0.9, 1.2, 1.1]])
    spheres = [points / np.linalg.norm(points, axis=1, keepdims=True) for points in rng.normal(size=(3, 900, 3))]
    found = morph([dcjax.Mesh(one * own, ConvexHull(one).simplices) for one, own in zip(spheres, radii, strict=True)])
    assert np.ptp(np.array(found.points) / radii[:, None], axis=0).max() < 0.05

    def dome(points, height):
        return np.c_[points[:, :2], height * np.sin(np.pi * points[:, :2]).prod(1)]

    squares, heights = [meshed([SQUARE], 0.05, k) for k in range(3)], (0.1, 0.2, 0.35)
    found = morph([replace(one, points=dome(one.points, own)) for one, own in zip(squares, heights, strict=True)])
    for points, height in zip(found.points, heights, strict=True):
        np.testing.assert_allclose(points, dome(points, height), atol=0.004)
    assert np.ptp(np.array(found.points)[..., :2], axis=0).max() < 0.06

    def airfoil(count, thickness):
        angles = np.linspace(0, 2 * np.pi, count, endpoint=False)
        return np.c_[np.cos(angles), thickness * np.sin(angles) * np.sin(angles / 2)]

    found = morph([dcjax.Mesh(airfoil(*own)) for own in [(80, 0.2), (101, 0.3), (64, 0.25)]])
    np.testing.assert_allclose(followed(found, 0, [1, 0]), [[1, 0]] * 3, atol=1e-12)
    np.testing.assert_allclose(followed(found, 0, [-1, 0]), [[-1, 0]] * 3, atol=0.02)


def test_a_mesh_that_only_deforms_keeps_its_nodes():
    points, cells = block("Quad", [9, 5])
    each = [points + bend * points[:, ::-1] ** 2 for bend in (0, 0.1, 0.3)]
    for own in (cells, None):
        found = morph([dcjax.Mesh(points, own) for points in each])
        assert found.shares_nodes
        np.testing.assert_array_equal(found.points, each)


def test_a_slender_run_of_bare_points_is_no_curve():
    points = np.indices((8, 12)).reshape(2, -1).T / [7, 11]
    found = morph([dcjax.Mesh(points * [width, 1]) for width in (0.01, 0.3, 0.1)])
    assert found.shares_nodes and found.reference.dimension == 2


def test_a_move_too_large_for_one_step_is_made_in_several():
    def vane(degrees):
        corners = turned([[-0.25, -0.05], [0.25, -0.05], [0.25, 0.05], [-0.25, 0.05], [-0.25, -0.05]], degrees) + 0.5
        return meshed([SQUARE, straight(*corners)], 0.04, degrees + 90)

    found = morph([vane(degrees) for degrees in range(-60, 61, 20)])
    tips = followed(found, 3, [0.75, 0.55])
    np.testing.assert_allclose(
        tips, [turned([0.25, 0.05], degrees) + 0.5 for degrees in range(-60, 61, 20)], atol=1e-12
    )
    assert least_size(found) > 0


def test_what_cannot_be_mapped_names_the_run_and_the_cause():
    meshes = [plate([0.4 + k / 20, 0.15], 0.1) for k in range(4)]
    with pytest.raises(ValueError, match="run 4 has another topology.* 1 closed curves.* 4 other runs has 2 closed"):
        morph([*meshes, meshed([SQUARE], 0.1)])
    points = meshes[2].points.copy()
    points[np.linalg.norm(points - 0.2, axis=1).argmin()] += [0.3, 0]
    with pytest.raises(ValueError, match=r"run 2 is tangled: cell \d+, near \[0\.[234]"):
        morph([*meshes[:2], replace(meshes[2], points=points)])
    with pytest.raises(ValueError, match="run 1 is tangled"):
        morph([meshes[2], replace(meshes[2], points=points)])
    with pytest.raises(ValueError, match="run 3 has .* 1 landmarks.*most runs have .* 0 landmarks"):
        morph([*meshes[:3], replace(meshes[3], landmarks=[[0, 0]])])
    points, cells = block("Hex", [4, 4, 4])
    bored = cells[abs(points[cells].mean(1)[:, :2] - 0.5).max(1) > 0.1]
    with pytest.raises(ValueError, match="run 1 has another topology.* 1 holes through.* 0 holes through"):
        morph([dcjax.Mesh(points, cells), dcjax.Mesh(points, bored), dcjax.Mesh(points, cells)])
