"""A written file has the user's names, and nothing of its donor that would mislead."""

import meshio
import numpy as np
import pytest
import pyvista as pv

import dcjax
from tests.adapters.test_vtk_meshes import X, field, plate, renumbered

NAMES = ["T<wall>", "heat & mass", 'pipe 2"', "%load", "U(m/s)", "température 温度", "T_{wall}", "&amp;", "%20", "z"]


def grid():
    return pv.ImageData(dimensions=(7, 5, 1))


@pytest.fixture(scope="module")
def named(tmp_path_factory):
    folder = tmp_path_factory.mktemp("runs")
    for k, x in enumerate(X[:, 0]):
        mesh = plate(x)
        mesh.point_data["z"] = mesh["T"]
        mesh.save(folder / f"{k}.vtu")
    level = dcjax.vtk.read(folder / "*.vtu", ["z"])
    return dcjax.fit([X], [level.assign(dict.fromkeys(NAMES, level["z"]))])


DONORS = {
    ".vtu": lambda: renumbered(plate(), 0),
    ".vtk": plate,
    ".vtp": lambda: pv.PolyData(plate().points, plate().cells),
    ".vti": grid,
    ".vtr": lambda: grid().cast_to_rectilinear_grid(),
    ".vts": lambda: grid().cast_to_structured_grid(),
    ".pvd": grid,
}


@pytest.mark.parametrize("suffix", DONORS)
def test_names_are_kept_in_every_format(named, suffix, tmp_path):
    donor, path = DONORS[suffix](), tmp_path / f"a & b{suffix}"
    donor.cell_data["<region>"] = np.arange(24)
    dcjax.vtk.write(path, named, dcjax.predict(named, [1.5]), donor)
    found = dcjax.vtk.read([path], ["<region>", *(f"{name}_mean" for name in NAMES)])
    np.testing.assert_array_equal(found["<region>"], [np.arange(24)])
    for name in NAMES:
        np.testing.assert_allclose(found[f"{name}_mean"][0], 1.5 * field(donor.points), 1e-2)
    if suffix == ".vtu":
        assert "T<wall>_std" in meshio.read(path).point_data


@pytest.mark.parametrize(("file", "name", "words"), [("a.vtu", "\a", "read back"), ("a.vtk", "温" * 30, "use .vtu")])
def test_a_name_that_the_format_cannot_hold_spares_the_earlier_file(named, file, name, words, tmp_path):
    donor, path = plate(), tmp_path / file
    donor.cell_data[name] = np.arange(24)
    path.write_text("earlier")
    with pytest.raises(ValueError, match=words):
        dcjax.vtk.write(path, named, dcjax.predict(named, [1.5]), donor)
    assert path.read_text() == "earlier"


@pytest.mark.parametrize("suffix", [".vts", ".vtu"])
def test_the_donors_field_data_and_masks_stay_behind(named, suffix, tmp_path):
    donor = grid().cast_to_structured_grid().hide_cells([3]).sample(plate().translate([2, 0, 0]))
    donor.field_data["TimeValue"], donor.field_data["iterations"] = [3.0], [250]
    before = donor.array_names
    dcjax.vtk.write(tmp_path / f"a{suffix}", named, dcjax.predict_mean(named, [1.5]), donor)
    found = pv.read(tmp_path / f"a{suffix}")
    assert (set(found.array_names), found.cell_centers().n_points) == (set(NAMES), 24)
    assert donor.array_names == before


@pytest.mark.slow
def test_results_of_one_name_do_not_overwrite_each_other(tmp_path):
    x = np.random.default_rng(0).random((10, 2))
    model = dcjax.fit([{"<a>": x[:, 0], "std_<a>": x[:, 1]}], [x[:, :1] + x[:, 1:] * field(grid().points)])
    indices = dcjax.sobol_indices(model, [0, 0], [1, 1], samples=64)
    with pytest.warns(UserWarning, match="Two results would be named"):
        dcjax.vtk.write(tmp_path / "a.vti", model, indices, grid())
    found = pv.read(tmp_path / "a.vti")
    np.testing.assert_array_equal(found["first_std_<a>"], indices.first[1])
    np.testing.assert_array_equal(found["first_std_<a>_"], indices.first_std[0])
