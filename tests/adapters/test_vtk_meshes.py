"""Points and cells are matched by position, whatever their numbering, partitions, precision and masks."""

import jax
import meshio
import numpy as np
import pytest
import pyvista as pv
import xarray

import dcjax

X = np.linspace(1, 2, 6)[:, None]
UTM = np.array([512345.678, 5412345.678, 0])


def field(points):
    return 1 + points[:, 0] + 10 * points[:, 1] ** 2


def plate(x=1.0, cracked=False):
    """6 by 4 unit squares. The crack runs along y = 2 from x = 0 to 4, and T jumps by 100 (x - 1) across it."""
    mesh = pv.ImageData(dimensions=(7, 5, 1)).cast_to_unstructured_grid()
    points, cells = mesh.points.astype(float), mesh.cells_dict[pv.CellType.PIXEL][:, [0, 1, 3, 2]]
    if cracked:
        points = np.r_[points, points[14:18]]
        cells[12:] = np.where((cells[12:] >= 14) & (cells[12:] < 18), cells[12:] + 21, cells[12:])
    mesh = pv.UnstructuredGrid({pv.CellType.QUAD: cells}, points)
    mesh.point_data["T"] = x * field(points) + 100 * (x - 1) * (np.arange(len(points)) >= 35)
    mesh.cell_data["q"] = x * field(mesh.cell_centers().points)
    return mesh


def renumbered(mesh, seed):
    rng = np.random.default_rng(seed)
    points, cells = rng.permutation(mesh.n_points), rng.permutation(mesh.n_cells)
    corners = np.argsort(points)[mesh.cells_dict[pv.CellType.QUAD][cells]]
    found = pv.UnstructuredGrid({pv.CellType.QUAD: corners}, mesh.points[points])
    found.point_data["T"], found.cell_data["q"] = mesh["T"][points], mesh["q"][cells]
    return found


def partitions(mesh, seed, ghosts=None):
    """Three parts of scattered cells. Their ghosts, if any, are "current" or "stale"."""
    ranks, parts = np.random.default_rng(seed).permutation(mesh.n_cells) % 3, []
    corners, owner = mesh.cells_dict[pv.CellType.QUAD], np.zeros(mesh.n_points, int)
    for rank in range(3):
        owner[corners[ranks == rank]] = rank
    for rank in range(3):
        touching = np.isin(corners, corners[ranks == rank]).any(1)
        part = mesh.extract_cells(touching if ghosts else ranks == rank).copy()
        if ghosts:
            part.cell_data["vtkGhostType"] = flags = (ranks[part["vtkOriginalCellIds"]] != rank).astype("u1")
            part["q"][flags > 0] *= ghosts != "stale"
            part.point_data["vtkGhostType"] = flags = (owner[part["vtkOriginalPointIds"]] != rank).astype("u1")
            part["T"][flags > 0] *= ghosts != "stale"
        del part.point_data["vtkOriginalPointIds"], part.cell_data["vtkOriginalCellIds"]
        parts.append(part)
    return parts


def saved(path, mesh):
    """A list is a mesh's partitions."""
    if path.suffix == ".pvtu":
        for k, part in enumerate(mesh):
            part.save(path.with_name(f"{path.stem}_{k}.vtu"))
        ghosts = '<PDataArray type="UInt8" Name="vtkGhostType"/>' * ("vtkGhostType" in part.cell_data)
        path.write_text(
            '<VTKFile type="PUnstructuredGrid"><PUnstructuredGrid GhostLevel="0">'
            f'<PPointData><PDataArray type="Float64" Name="T"/>{ghosts}</PPointData>'
            f'<PCellData><PDataArray type="Float64" Name="q"/>{ghosts}</PCellData>'
            '<PPoints><PDataArray type="Float64" NumberOfComponents="3"/></PPoints>'
            + "".join(f'<Piece Source="{path.stem}_{k}.vtu"/>' for k in range(len(mesh)))
            + "</PUnstructuredGrid></VTKFile>"
        )
    elif path.suffix == ".vtm":
        pv.MultiBlock([mesh[0], None, pv.MultiBlock(mesh[1:])]).save(path)
    else:
        (pv.PartitionedDataSet(mesh) if path.suffix == ".vtpd" else mesh).save(path)
    return path


def run(folder, k, form, cracked=False):
    mesh = renumbered(plate(X[k, 0], cracked), k)
    parts = mesh if form == ".vtu" else partitions(mesh, k, "stale" if "ghosts" in form else None)
    return saved(folder / f"run{k}{form}", parts)


def points_of(level, prefix=""):
    return np.stack([level[prefix + axis] for axis in "xyz"], axis=1)


FORMS = [".vtu", ".pvtu", ".vtm", ".vtpd", "ghosts.pvtu", "ghosts.vtm"]


@pytest.mark.parametrize("first", range(len(FORMS)), ids=FORMS)
def test_each_run_may_have_its_own_numbering_and_partitions(first, tmp_path):
    level = dcjax.vtk.read([run(tmp_path, k, FORMS[first - k]) for k in range(6)], ["T", "q"])
    assert dict(level.sizes) == {"run": 6, "point": 35, "cell": 24}
    np.testing.assert_allclose(level["T"], X * field(points_of(level)))
    np.testing.assert_allclose(level["q"], X * field(points_of(level, "cell_")))
    shares = np.where(level.x % 6, 1, 0.5) * np.where(level.y % 4, 1, 0.5)
    np.testing.assert_allclose(level.point_size, shares)
    np.testing.assert_allclose(level.cell_size, 1)
    assert (level["T"].cell_measures, level["q"].cell_measures) == ("area: point_size", "area: cell_size")


@pytest.mark.parametrize("form", [".vtu", ".pvtu", ".vtm"])
def test_the_faces_of_a_crack_stay_apart_though_it_is_closed_in_the_first_run(form, tmp_path):
    level = dcjax.vtk.read([run(tmp_path, k, form, cracked=True) for k in range(6)], "T")
    is_upper = ((level.y == 2) & (level.x < 4) & (level.side_1 > 0)).values
    assert (level.sizes["point"], is_upper.sum()) == (39, 4)
    np.testing.assert_allclose(level, X * field(points_of(level)) + 100 * (X - 1) * is_upper)


@pytest.mark.parametrize("whole", [None, 0, 3])
@pytest.mark.parametrize("cracked", [False, True])
def test_the_partitions_copies_of_a_point_are_averaged(cracked, whole, tmp_path):
    def level_with(error):
        files = []
        for k in range(6):
            mesh = plate(X[k, 0], cracked)
            cut = mesh.cell_centers().points[:, 0] < 1 + k % 5
            parts = [mesh.extract_cells(cut), mesh.extract_cells(~cut)]
            for part, sign in zip(parts, (1, -1), strict=True):
                part["T"] = part["T"] + sign * error * (part.points[:, 0] == 1 + k % 5)
            files.append(saved(tmp_path / f"{k}.vtu", mesh) if k == whole else saved(tmp_path / f"{k}.pvtu", parts))
        return dcjax.vtk.read(files, "T")

    with pytest.warns(UserWarning, match="Partitions give 'T' different values"):
        notable = level_with(5)
    for level in (notable, level_with(0.01)):
        is_upper = ((level.y == 2) & (level.x < 4) & (level.side_1 > 0)).values if cracked else 0
        assert level.sizes["point"] == 35 + 4 * cracked
        np.testing.assert_allclose(level, X * field(points_of(level)) + 100 * (X - 1) * is_upper)


def test_scattered_partitions_with_values_of_their_own_give_one_entry_for_a_point(tmp_path):
    files = []
    for k in range(12):  # With fewer, some two neighbouring cells are parted in every run, as by a crack.
        for rank, part in enumerate(parts := partitions(plate(), k)):
            part["T"] = part["T"] + 0.01 * rank
        files.append(saved(tmp_path / f"{k}.vtm", parts))
    level = dcjax.vtk.read(files, "T")
    np.testing.assert_allclose(level - field(points_of(level)), np.full((12, 35), 0.01), atol=0.0101)


def test_a_crack_that_the_first_run_lacks_is_kept(tmp_path):
    whole, cracked = dcjax.vtk.read([run(tmp_path, 0, ".vtu"), saved(tmp_path / "run1.vtm", [plate(2, True)])], "T")
    assert whole.shape == (35,)
    np.testing.assert_array_equal(cracked, plate(2, True)["T"])


def test_a_whole_file_keeps_its_repeated_points(tmp_path):
    mesh = pv.MultiBlock(partitions(plate(), 0)).combine()
    np.testing.assert_array_equal(dcjax.vtk.read([saved(tmp_path / "a.vtu", mesh)] * 2, "T")[1], mesh["T"])


def test_overlapping_blocks_of_a_grid_far_from_the_origin_count_once(tmp_path):
    blocks = [pv.ImageData(dimensions=(5, 3, 1), spacing=(0.1,) * 3, origin=UTM + [x, 0, 0]) for x in (0, 0.3)]
    for block, dtype in zip(blocks, ("f4", "f8"), strict=True):
        block["T"] = field(block.points - UTM).astype(dtype)
    level = dcjax.vtk.read([saved(tmp_path / "a.vtm", blocks)], "T")
    assert level.shape == (1, 24)
    np.testing.assert_allclose(level[0], field(points_of(level) - UTM), 1e-6)
    np.testing.assert_allclose(level.point_size.sum(), 0.7 * 0.2, 1e-6)


@pytest.mark.parametrize("form", ["float32", "six digits", "meshio"])
@pytest.mark.parametrize(("origin", "scale"), [(0, 0.01), (3000, 0.7), (UTM, 60)], ids=["near", "offset", "UTM"])
def test_rounding_is_excused_and_a_shift_is_not(form, origin, scale, tmp_path):
    exact = plate().rotate_z(25).scale(scale).translate(np.zeros(3) + origin)
    rounded, paths = renumbered(exact, 1), [saved(tmp_path / "exact.vtu", exact), tmp_path / "rounded.vtu"]
    if form == "meshio":
        meshio.write(paths[1], pv.to_meshio(rounded), binary=False)
    else:
        rounded.points = (
            rounded.points.astype("f4") if form == "float32" else np.char.mod("%g", rounded.points).astype(float)
        )
        rounded.save(paths[1])
    for files in (paths, paths[::-1]):
        level = dcjax.vtk.read(files, ["T", "q"])
        xarray.testing.assert_allclose(*(level.isel(run=k, drop=True) for k in (0, 1)))
    shifted = saved(tmp_path / "shifted.vtu", exact.translate([0, 0.05 * scale, 0]))
    for name in ("T", "q"):
        first, second = dcjax.vtk.read([paths[0], shifted], name)
        y = "y" if name == "T" else "cell_y"
        np.testing.assert_allclose(second[y] - first[y], 0.05 * scale, 1e-5)


def test_what_sampling_missed_is_nan(tmp_path):
    wider = pv.ImageData(dimensions=(9, 5, 1))
    for target in (wider, wider.cast_to_unstructured_grid()):
        level = dcjax.vtk.read([saved(tmp_path / "a.vtu", target.sample(plate()).cast_to_unstructured_grid())], "T")
        np.testing.assert_allclose(level[0], np.where(level.x > 6, np.nan, field(points_of(level))))


@pytest.mark.parametrize("suffix", [".vts", ".vtk", ".vtm"])
def test_blanked_places_are_nan(suffix, tmp_path):
    grid = pv.ImageData(dimensions=(4, 3, 1)).cast_to_structured_grid()
    grid.point_data["T"], grid.cell_data["q"] = np.arange(12.0), np.arange(6)
    unmasked = grid.translate([9, 0, 0])
    grid.hide_cells([1], inplace=True)
    grid.hide_points([11])
    level = dcjax.vtk.read([saved(tmp_path / f"a{suffix}", [grid, unmasked] if suffix == ".vtm" else grid)], ["T", "q"])
    np.testing.assert_array_equal(level["q"][0, :6], [0, np.nan, 2, 3, 4, np.nan])
    np.testing.assert_array_equal(level["T"][0, :12], [*range(11), np.nan])
    np.testing.assert_array_equal(level.cell_x[:6], [0.5, 1.5, 2.5] * 2)


def test_only_cells_of_the_highest_dimension_have_a_size(tmp_path):
    corners = np.r_[np.zeros((1, 3)), 2 * np.eye(3), [[5, 0, 0]]]
    kinds = [("tetra", [[0, 2, 1, 3]]), ("triangle", [[0, 1, 2]]), ("line", [[1, 4]]), ("vertex", [[4]])]
    shares = {"volume": [1 / 3] * 4 + [0], "area": [2 / 3] * 3 + [0, 0], "length": [0, 1.5, 0, 0, 1.5], None: None}
    for k, (measure, wanted) in enumerate(shares.items()):
        meshio.write(path := tmp_path / "a.vtu", meshio.Mesh(corners, kinds[k:], {"T": np.ones(5)}))
        level = dcjax.vtk.read([path], "T")
        assert level.attrs == ({"cell_measures": f"{measure}: point_size"} if measure else {})
        assert np.allclose(level.point_size, wanted) if measure else "point_size" not in level.coords


def test_points_without_cells(tmp_path):
    for k in range(2):
        cloud = pv.PolyData()
        cloud.points = renumbered(plate(), k).points
        cloud["T"] = field(cloud.points)
        cloud.save(tmp_path / f"{k}.vtp")
    level = dcjax.vtk.read(tmp_path / "*.vtp", "T")
    np.testing.assert_array_equal(level[1], field(points_of(level)))


@pytest.mark.parametrize("name", ["x", "z", "cell_x", "time", "file", "run", "point", "component", "point_size"])
def test_an_array_may_have_the_name_of_a_coordinate(name, tmp_path):
    mesh = plate()
    mesh.point_data[name], mesh.point_data["u"] = mesh["T"], mesh.points
    level = dcjax.vtk.read([saved(tmp_path / "a.vtu", mesh)], [name, "u", "q"])
    assert list(level.data_vars) == [name, "u", "q"]
    np.testing.assert_array_equal(level[name], [mesh["T"]])
    np.testing.assert_array_equal(level["x_" if name == "x" else "x"], mesh.points[:, 0])
    assert level["u"].cell_measures.split()[1] in level.coords


def written(folder, model, donor, x=1.5):
    dcjax.vtk.write(folder / "out.vtu", model, dcjax.predict(model, [x]), donor)
    return pv.read(folder / "out.vtu")


def as_first_released(paths, name, place):
    """With every copy and ghost, and with nothing but positions."""
    meshes = [mesh.combine() if isinstance(mesh, pv.MultiBlock) else mesh for mesh in map(pv.read, paths)]
    points = meshes[0].points if place == "point" else meshes[0].cell_centers().points
    prefix = "" if place == "point" else "cell_"
    coords = {prefix + axis: (place, np.array(column, float)) for axis, column in zip("xyz", points.T, strict=True)}
    values = [(mesh.point_data if place == "point" else mesh.cell_data)[name] for mesh in meshes]
    return xarray.DataArray(np.array(values), coords, ("run", place), name)


@pytest.mark.slow
@pytest.mark.parametrize("cracked", [False, True])
def test_any_run_can_give_the_mesh(cracked, tmp_path):
    forms = FORMS[3::-1] if cracked else FORMS[::-1]
    files = [run(tmp_path, k, forms[k % len(forms)], cracked) for k in range(6)]
    dcjax.save(dcjax.fit([X], [dcjax.vtk.read(files, ["T", "q"])]), tmp_path / "model.npz")
    model = dcjax.load(tmp_path / "model.npz")
    for donor in (*files[cracked:], pv.MultiBlock(partitions(plate(2, cracked), 9)), renumbered(plate(1, cracked), 9)):
        found = written(tmp_path, model, donor)
        found.cell_data["y"] = found.cell_centers().points[:, 1]
        is_upper = (found.points[:, 1] == 2) & (found.points[:, 0] < 4) & (found.cell_data_to_point_data()["y"] > 2)
        np.testing.assert_allclose(found["T_mean"], 1.5 * field(found.points) + 50 * cracked * is_upper, 1e-2)
        np.testing.assert_allclose(found["q_mean"], 1.5 * field(found.cell_centers().points), 1e-2)


@pytest.mark.slow
@pytest.mark.parametrize("ghosts", [None, "current", "stale"])
@pytest.mark.parametrize(("name", "place"), [("T", "point"), ("q", "cell")])
def test_a_model_of_the_first_release_has_copies_and_ghosts(name, place, ghosts, tmp_path):
    files = [saved(tmp_path / f"{k}.pvtu", partitions(plate(x), 0, ghosts)) for k, x in enumerate(X[:, 0])]
    level = as_first_released(files, name, place)
    # What the basis cannot hold gives each copy its own noise in a draw.
    model = dcjax.fit([X], [level * (1 + 1e-3 * np.sin(99 * level))], dcjax.Config(rank=1))
    others = [plate(), run(tmp_path, 3, ".vtm"), run(tmp_path, 4, "ghosts.pvtu")]
    for donor in [files[2]] + others * (ghosts != "stale"):
        found = written(tmp_path, model, donor)
        points = found.points if place == "point" else found.cell_centers().points
        np.testing.assert_allclose(found[f"{name}_mean"], 1.5 * field(points), 1e-2)
        dcjax.vtk.write(tmp_path / "out.vtu", model, dcjax.sample(model, [1.5], jax.random.key(0), 2), donor)
    if ghosts == "stale":  # Such a model does not know which of two values is a ghost's.
        with pytest.raises(ValueError, match="told apart only by their order"):
            written(tmp_path, model, plate())


@pytest.mark.slow
def test_a_model_of_plain_arrays_goes_onto_partitions(tmp_path):
    files = [run(tmp_path, k, ".pvtu") for k in range(6)]
    found = written(tmp_path, dcjax.fit([X], [dcjax.vtk.read(files, "T").values]), files[0])
    np.testing.assert_allclose(found["mean"], 1.5 * field(found.points), 1e-2)
