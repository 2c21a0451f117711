"""From files that each have their own mesh to a file with the field on a new shape."""

import numpy as np
import pytest
import pyvista as pv
from pyvista.examples.cells import QuadraticTetrahedron

import dcjax
from dcjax._adapters.vtk_cells import as_grid
from dcjax._labels.xarrays import bodies_in
from tests.geometry.bodies import HIGH, LOW, block, heat, plate

(XS,) = dcjax.nested_design(LOW, HIGH, [12])
NEW = np.array([0.45, 0.19])


def solved(x):
    grid = as_grid(plate(x, 0.05))
    grid["T"], grid["u"] = heat(x, grid.points), grid.points * x[1]
    grid.cell_data["stress"] = heat(x, grid.cell_centers().points) + 1
    return grid


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("remeshed")
    for k, x in enumerate(XS):
        solved(x).save(folder / f"run{k}.vtu")
    solved(NEW).save(folder / "new.vtu")
    return folder


def test_points_cells_and_vectors_go_to_the_predicted_shape_and_to_a_given_mesh(folder, tmp_path):
    model = dcjax.fit([XS], [dcjax.vtk.read(folder / "run*.vtu", ["T", "u", "stress"])])
    mesh, reference = dcjax.vtk.read_mesh(folder / "new.vtu"), dcjax.to_xarray(model, dcjax.predict(model, NEW))
    areas = np.array([solved(x).area for x in XS])
    assert abs(areas - float(reference.point_size.sum())).min() < 1e-9
    for result, own in (
        (dcjax.predict(model, NEW), dcjax.predict_mesh(model, NEW)),
        (dcjax.predict(model, NEW, on=mesh), mesh),
    ):
        dcjax.vtk.write(tmp_path / "out.vtu", model, result, own)
        grid = pv.read(tmp_path / "out.vtu")
        assert grid.area == pytest.approx(1 - np.pi * NEW[1] ** 2, abs=0.004)
        np.testing.assert_allclose(grid["T_mean"], heat(NEW, grid.points), atol=0.06)
        np.testing.assert_allclose(grid["u_mean"], grid.points * NEW[1], atol=0.005)
    misses = abs(grid["stress_mean"] - solved(NEW).cell_data_to_point_data()["stress"])
    assert np.sqrt(np.mean(misses**2)) < 0.02 and np.mean(misses < 2 * grid["stress_std"]) > 0.85
    assert grid["stress_mean"].max() < solved(NEW)["stress"].max() + 0.01
    dcjax.vtk.write(tmp_path / "by_file.vtu", model, result, folder / "new.vtu")
    np.testing.assert_array_equal(pv.read(tmp_path / "by_file.vtu")["T_mean"], grid["T_mean"])
    with pytest.raises(TypeError, match="read_mesh"):
        dcjax.predict(model, NEW, on=folder / "new.vtu")
    with pytest.warns(UserWarning, match="far outside"), pytest.warns(UserWarning, match="folds over itself"):
        dcjax.predict_mesh(model, [0.95, 0.3])
    with pytest.raises(ValueError, match="mesh has .* predict on this one with on=mesh"):
        dcjax.vtk.write(tmp_path / "out.vtu", model, dcjax.predict(model, NEW), mesh)


@pytest.mark.slow
def test_cell_data_alone_stays_on_cells(folder, tmp_path):
    model = dcjax.fit([XS], [dcjax.vtk.read(folder / "run*.vtu", "stress")])
    mesh = dcjax.vtk.read_mesh(folder / "new.vtu")
    dcjax.vtk.write(tmp_path / "out.vtu", model, dcjax.predict(model, NEW, on=mesh), mesh)
    np.testing.assert_allclose(pv.read(tmp_path / "out.vtu").cell_data["stress_mean"], solved(NEW)["stress"], atol=0.06)


@pytest.mark.parametrize("form", ["hexahedra", "voxels", "quadratic", "partitions"])
def test_cells_of_any_kind_are_read_as_simplices_that_fill_them(form, tmp_path):
    grid = (
        pv.ImageData(dimensions=(5, 5, 5), spacing=(0.25,) * 3)
        if form == "voxels"
        else as_grid(dcjax.Mesh(*block("Hex", [5] * 3)))
    )
    if form == "quadratic":
        grid = QuadraticTetrahedron()
    volume, grid["T"] = abs(grid.volume), grid.points[:, 0]
    if form == "partitions":
        grid = pv.MultiBlock([grid.extract_cells(range(start, start + 32)) for start in (0, 32)])
    grid.save(path := tmp_path / {"voxels": "a.vti", "partitions": "a.vtm"}.get(form, "a.vtu"))
    (body,) = bodies_in(level := dcjax.vtk.read([path], "T"))
    assert body.sizes.sum() / 24 == pytest.approx(volume)
    np.testing.assert_array_equal(body.points[:, 0], level[0])
