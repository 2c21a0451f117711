"""Overall Sobol indices weigh cells by their size, so they do not depend on where a mesh is refined."""

import numpy as np
import pytest
import xarray as xr

import dcjax
from dcjax._labels.checks import check_data
from dcjax._labels.legend import bare_legend
from dcjax._meshes.schema import schema_for
from dcjax._uq import volumes
from dcjax._uq.measures import cell_sizes

X = dcjax.nested_design([0, 0], [1, 1], [32])[0]
RNG = np.random.default_rng(0)
GRADED = np.r_[np.linspace(0, 0.2, 40, endpoint=False), np.linspace(0.2, 1, 17)]


def grid(*axes):
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))


def crowded(count, dimensions):
    """Points in the unit cube, with most of them near its first face."""
    points = dcjax.nested_design([0] * dimensions, [1] * dimensions, [count])[0]
    return np.c_[points[:, 0] ** 3, points[:, 1:]]


def sizes_of(level, coords=None):
    schema = schema_for(check_data([X], [level]), coords, None)
    legend = schema.legends[0] or bare_legend(schema.meshes[0].shape, axes=schema.meshes[0].axes)
    return np.broadcast_to(cell_sizes(schema, legend), legend.shape)


def share(sizes, region):
    return sizes[np.broadcast_to(region, sizes.shape)].sum() / sizes.sum()


def with_a_hole():
    points = grid(GRADED, np.linspace(0, 1, 41))
    points = points[(abs(points - [0.6, 0.5]) > 0.2999).any(1)]
    return points, points[:, 0] < 0.21, 0.225 / (1 - 0.36)


def on_a_circle():
    angle = 2 * np.pi * RNG.permutation(np.linspace(0, 1, 400, endpoint=False) ** 2)
    return np.c_[np.cos(angle), np.sin(angle)], angle < np.pi / 2, 0.25


def on_a_sphere():
    height, angle = (crowded(4096, 2) * [2, 2 * np.pi] - [1, 0]).T
    ring = np.sqrt(1 - height**2)
    return np.c_[ring * np.cos(angle), ring * np.sin(angle), height], height < -0.6, 0.2


def in_a_cube(points, turn=None):
    return points if turn is None else 5e6 + points @ turn, points[:, 0] < 0.2, 0.2


BODIES = {
    "a line": in_a_cube(crowded(256, 1)),
    "a grid in any order": in_a_cube(RNG.permutation(grid(np.linspace(0, 1, 200) ** 3, np.linspace(0, 1, 5)))),
    "a plane": in_a_cube(crowded(2048, 2)),
    "a tilted plane far away": in_a_cube(crowded(2048, 2), np.array([[60.0, 80, 0], [0, 0, 100]])),
    "a solid": in_a_cube(crowded(8192, 3)),
    "a plate with a hole": with_a_hole(),
    "a curve": on_a_circle(),
    "a surface": on_a_sphere(),
}


@pytest.mark.parametrize(("points", "region", "expected"), BODIES.values(), ids=BODIES)
def test_a_regions_share_is_that_of_its_volume(points, region, expected):
    assert region.mean() > expected + 0.2
    assert share(sizes_of(np.zeros((32, len(points))), [points]), region) == pytest.approx(expected, abs=0.025)


def test_points_that_are_too_many_to_triangulate(monkeypatch):
    monkeypatch.setattr(volumes, "MOST_TRIANGULATED", 100)
    points, region, expected = BODIES["a plane"]
    assert share(volumes.volumes_at(points), region) == pytest.approx(expected, abs=0.025)


def test_on_the_globe_the_tropics_are_half():
    lat, lon = np.arange(-89.0, 90, 2), np.arange(0.0, 360, 10)
    level = xr.DataArray(np.zeros((32, 90, 36)), {"lat": lat, "lon": (lon + 180) % 360}, ("run", "lat", "lon"))
    north, east = np.meshgrid(lat, lon, indexing="ij")
    curvilinear = xr.DataArray(level.values, {"lat": (("j", "i"), north), "lon": (("j", "i"), east)}, ("run", "j", "i"))
    nodes = {"lat": ("node", north.ravel()), "lon": ("node", east.ravel())}
    in_radians = {f"{name}Cell": ("node", np.radians(own), {"units": "rad"}) for name, (_, own) in nodes.items()}
    scattered = [xr.DataArray(level.values.reshape(32, -1), own, ("run", "node")) for own in (nodes, in_radians)]
    for form in (level, curvilinear, curvilinear.assign_coords(j=np.arange(90.0), i=np.arange(36.0)), *scattered):
        assert share(sizes_of(form).reshape(90, 36), abs(north) < 30) == pytest.approx(0.5, abs=0.002)


def test_the_numbers_of_stations_are_no_positions():
    for dim, expected in (("station", [1, 1, 1]), ("depth", [0.5, 1, 1.5])):
        np.testing.assert_allclose(
            sizes_of(xr.DataArray(np.zeros((32, 3)), {dim: [10, 20, 50]}, ("run", dim))), expected
        )


def test_stated_sizes_and_bounds_come_first():
    level = xr.Dataset(
        {
            "T": (("run", "depth", "cell"), np.zeros((32, 3, 2)), {"cell_measures": "area: cell_area"}),
            "drag": ("run", X[:, 0]),
            "cell_area": ("cell", [1.0, 3.0]),
            "depth_bnds": (("depth", "two"), [[0.0, 1], [1, 2], [2, 9]]),
        },
        {"depth": ("depth", [0.5, 1.5, 2.5], {"bounds": "depth_bnds"}), "x": ("cell", [0.0, 1.0])},
    )
    np.testing.assert_allclose(sizes_of(level), [*(np.outer([1, 1, 7], [1, 3]).ravel() / 6), 1])


@pytest.mark.slow
@pytest.mark.parametrize("bounds", [None, (-1, None)], ids=["linear", "bounded"])
def test_a_refined_end_does_not_outweigh_the_rest(bounds):
    """The first input moves the first tenth of a rod, where most of its nodes are, and the second moves the rest."""
    place = np.linspace(0, 1, 1500) ** 4
    field = xr.DataArray(np.where(place < 0.1, X[:, :1], X[:, 1:]), {"x": place}, ("run", "x"))
    model = dcjax.fit([X], [xr.Dataset({"u": field, "v": 1e3 * field})], bounds=bounds)
    found = dcjax.to_xarray(model, dcjax.sobol_indices(model, [0, 0], [1, 1], samples=512))
    for name in ("overall_total", "overall_first", "u_overall_total", "v_overall_first"):
        np.testing.assert_allclose(found[name], [0.1, 0.9], atol=0.01)
    assert float(dcjax.summary(model).split("input 0 ")[1].split()[0]) == pytest.approx(0.1, abs=0.03)
