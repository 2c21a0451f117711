"""VTK files become a level, and results go back onto the mesh."""

import numpy as np
import pytest
import pyvista as pv
from matplotlib import pyplot

import dcjax
from tests import toys

XS = [dict(zip(["mach", "angle"], x.T, strict=True)) for x in toys.runs(24, 8)[0]]
POINT = {"mach": 0.4, "angle": 2.2}


def solved(x, size, bias=0.0):
    """A plane mesh of triangles, whose nodes are in no order."""
    edge = np.linspace(0, 1, size)
    nodes = np.random.default_rng(size).permutation(np.stack(np.meshgrid(edge, edge, [0.0]), axis=-1).reshape(-1, 3))
    mesh = pv.PolyData(nodes).delaunay_2d().cast_to_unstructured_grid()
    scalar = toys.at_points([x], *mesh.points.T[:2], bias)[0]
    mesh.point_data["T"], mesh.point_data["u"] = scalar, np.c_[scalar * mesh.points[:, 0], -scalar, 0 * scalar]
    mesh.cell_data["q"] = 1e5 * toys.at_points([x], *mesh.cell_centers().points.T[:2], bias)[0]
    mesh.cell_data["region"] = np.arange(mesh.n_cells) % 2
    return mesh


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder, found = tmp_path_factory.mktemp("runs"), [[], []]
    for f, x in enumerate(toys.runs(24, 8)[0]):
        for run, row in enumerate(x):
            found[f].append(folder / f"level{f}_run{run}.vtu")
            solved(row, (7, 11)[f], 0.5 * (1 - f)).save(found[f][-1])
    return found


@pytest.fixture(scope="module")
def of_scalar(files):
    return dcjax.fit(XS, [dcjax.vtk.read(level, "T") for level in files])


@pytest.mark.slow
@pytest.mark.parametrize("array", ["T", "u", "q", ["u", "q"]], ids=str)
def test_a_prediction_and_its_error_bar_go_back_onto_the_mesh(files, array, tmp_path):
    dcjax.save(dcjax.fit(XS, [dcjax.vtk.read(level, array) for level in files]), tmp_path / "model.npz")
    model = dcjax.load(tmp_path / "model.npz")
    assert model.levels[1].rho[0] > 0.5
    prediction = dcjax.predict(model, POINT)
    dcjax.vtk.write(tmp_path / "out.vtu", model, prediction, files[1][0])
    found, truth, names = pv.read(tmp_path / "out.vtu"), solved(list(POINT.values()), 11), np.atleast_1d(array)
    assert set(found.array_names) == {"region", *(f"{name}_{part}" for name in names for part in ("mean", "std"))}
    for name in names:
        assert np.linalg.norm(found[f"{name}_mean"] - truth[name]) < 0.02 * np.linalg.norm(truth[name])
    deviations = np.concatenate([found[f"{name}_std"].ravel() for name in names])
    np.testing.assert_allclose(deviations, prediction.std.ravel())


def test_a_pattern_takes_files_in_the_order_of_their_numbers(files):
    level = dcjax.vtk.read(files[0][0].parent / "level0_*.vtu", "T")
    assert list(level.file) == list(map(str, files[0]))
    np.testing.assert_array_equal(level[10], pv.read(files[0][10])["T"])
    with pytest.warns(UserWarning, match="run19.vtu before .*run2.vtu"):
        dcjax.vtk.read(sorted(files[0]), "T")


@pytest.mark.parametrize("suffix", [".vti", ".vtk", ".vtm"])
def test_other_kinds_of_file(suffix, tmp_path):
    grid = pv.ImageData(dimensions=(3, 4, 2))
    grid.point_data["T"], grid.cell_data["T"] = np.arange(24.0), np.arange(6.0)
    (pv.MultiBlock([grid]) if suffix == ".vtm" else grid).save(path := tmp_path / f"run{suffix}")
    np.testing.assert_array_equal(dcjax.vtk.read([path], "T", on="cell"), [np.arange(6)])
    np.testing.assert_array_equal(dcjax.vtk.read([path], "T", on="point").y, grid.points[:, 1])
    with pytest.raises(ValueError, match="on='point' or on='cell'"):
        dcjax.vtk.read([path], "T")


def without_array(path, good):
    mesh = pv.read(good)
    del mesh.point_data["T"]
    mesh.save(path)


def as_vector(path, good):
    mesh = pv.read(good)
    mesh["T"] = mesh["u"]
    mesh.save(path)


FAULTS = {
    "no point array 'T', only the point arrays \\['u'\\]": without_array,
    "same components": as_vector,
    "does not exist": lambda path, good: None,
    "is a folder": lambda path, good: path.mkdir(),
    "empty": lambda path, good: path.touch(),
    "cut short": lambda path, good: path.write_bytes(good.read_bytes()[:-300]),
    "damaged": lambda path, good: path.write_text("solver diverged"),
}


@pytest.mark.parametrize(("words", "spoil"), FAULTS.items(), ids=FAULTS)
def test_an_error_names_the_file(files, words, spoil, tmp_path, capfd):
    spoil(tmp_path / "bad.vtu", files[1][0])
    with pytest.raises((ValueError, FileNotFoundError), match=f"bad.vtu .*{words}"):
        dcjax.vtk.read([*files[1][:2], tmp_path / "bad.vtu"], "T")
    assert capfd.readouterr().err == ""


@pytest.mark.slow
def test_indices_get_an_array_for_each_input_and_a_map(files, of_scalar, tmp_path):
    indices = dcjax.sobol_indices(of_scalar, toys.LOW, toys.HIGH, samples=256)
    dcjax.vtk.write(tmp_path / "out.vtk", of_scalar, indices, pv.read(files[1][0]))
    np.testing.assert_allclose(pv.read(tmp_path / "out.vtk")["T_total_angle"], indices.total[1])
    ax = dcjax.plot.sensitivity(indices)[1]
    assert (ax.get_xlabel(), ax.get_ylabel(), type(ax.collections[0]).__name__) == ("x", "y", "TriMesh")
    np.testing.assert_array_equal(ax.collections[0].get_array(), indices.total[1])
    pyplot.close("all")


def test_a_plane_vector_is_not_drawn_by_its_zero_component(files):
    vector = dcjax.vtk.read(files[1][:1], "u")[0]
    np.testing.assert_array_equal(dcjax.plot.field(vector).collections[0].get_array(), vector.sel(component="y"))
    pyplot.close("all")


def test_a_model_of_plain_arrays_can_be_written(files, tmp_path):
    model = dcjax.fit(XS[1:], [dcjax.vtk.read(files[1], "q").values])
    dcjax.vtk.write(tmp_path / "out.vtu", model, prediction := dcjax.predict(model, toys.QUERY[:2]), files[1][0])
    np.testing.assert_array_equal(pv.read(tmp_path / "out.vtu").cell_data["mean_1"], prediction.mean[1])


def test_writing_refuses_the_wrong_mesh_and_spares_the_runs(files, of_scalar, tmp_path):
    prediction, before = dcjax.predict(of_scalar, POINT), files[1][0].read_bytes()
    for path, mesh, words in (
        (tmp_path / "out.vtu", files[0][0], "level0_run0.vtu is not the model's mesh"),
        (files[1][0], files[1][0], "would be lost"),
        (tmp_path / "out.stl", files[1][0], "not the name of a VTK file"),
        (tmp_path / "out.vti", files[1][0], "use .vtu"),
    ):
        with pytest.raises(ValueError, match=words):
            dcjax.vtk.write(path, of_scalar, prediction, mesh)
    assert files[1][0].read_bytes() == before
    assert not list(tmp_path.iterdir())
