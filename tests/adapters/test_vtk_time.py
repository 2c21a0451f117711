"""Transients get a time axis, and OpenFOAM's boundary faces are not cells."""

import json

import meshio
import numpy as np
import pytest
import pyvista as pv
from vtkmodules.util.vtkAlgorithm import VTKPythonAlgorithmBase
from vtkmodules.vtkCommonExecutionModel import vtkStreamingDemandDrivenPipeline as Pipeline
from vtkmodules.vtkIOExodus import vtkExodusIIWriter
from vtkmodules.vtkIOHDF import vtkHDFWriter

import dcjax
from tests.adapters.test_vtk_meshes import X, as_first_released, field, partitions, plate, points_of, saved, written

TIMES = np.array([0, 0.1, 0.5])


def collection(path, steps, times=TIMES, suffix=".vtu"):
    """Each step is a list of parts."""
    entries = ""
    for time, parts in zip(times, steps, strict=True):
        for k, part in enumerate(parts):
            file = saved(path.with_name(f"{path.stem}_{time}_{k}{suffix}"), part)
            entries += f'<DataSet timestep="{time}" part="{k}" file="{file.name}"/>'
    path.write_text(f'<VTKFile type="Collection"><Collection>{entries}</Collection></VTKFile>')
    return path


def series(path, meshes):
    files = [{"name": saved(path.with_name(f"{k}.vtu"), mesh).name, "time": TIMES[k]} for k, mesh in enumerate(meshes)]
    path.write_text(json.dumps({"file-series-version": "1.0", "files": files}))


def xdmf(path, meshes):
    with meshio.xdmf.TimeSeriesWriter(path) as writer:
        writer.write_points_cells(meshes[0].points, [("quad", meshes[0].cells_dict[pv.CellType.QUAD])])
        for time, mesh in zip(TIMES, meshes, strict=True):
            writer.write_data(time, point_data={"T": mesh["T"]})


def ensight(path, meshes):
    def lines(values):
        return "".join(f"{value:12.5e}\n" for value in values)

    quads = "".join("".join(f"{k + 1:10d}" for k in cell) + "\n" for cell in meshes[0].cells_dict[pv.CellType.QUAD])
    part, points = f"part\n{1:10d}\n", f"coordinates\n{35:10d}\n{lines(meshes[0].points.T.ravel())}"
    path.with_name("a.geo").write_text(
        f"a\nb\nnode id off\nelement id off\n{part}plate\n{points}quad4\n{24:10d}\n{quads}"
    )
    for k, mesh in enumerate(meshes):
        path.with_name(f"T.{k}").write_text(f"T\n{part}coordinates\n{lines(mesh['T'])}")
    path.write_text(
        "FORMAT\ntype: ensight gold\nGEOMETRY\nmodel: a.geo\nVARIABLE\nscalar per node: 1 T T.*\nTIME\ntime set: 1\n"
        "number of steps: 3\nfilename start number: 0\nfilename increment: 1\ntime values: 0 0.1 0.5\n"
    )


class Steps(VTKPythonAlgorithmBase):
    def __init__(self, meshes):
        super().__init__(nInputPorts=0, outputType="vtkUnstructuredGrid")
        self.meshes = dict(zip(TIMES, meshes, strict=True))

    def RequestInformation(self, request, inputs, outputs):
        outputs.GetInformationObject(0).Set(Pipeline.TIME_STEPS(), TIMES, len(TIMES))
        outputs.GetInformationObject(0).Set(Pipeline.TIME_RANGE(), TIMES[[0, -1]], 2)
        return 1

    def RequestData(self, request, inputs, outputs):
        time, output = outputs.GetInformationObject(0).Get(Pipeline.UPDATE_TIME_STEP()), self.GetOutputData(outputs, 0)
        output.ShallowCopy(self.meshes[time])
        output.GetInformation().Set(output.DATA_TIME_STEP(), time)
        return 1


def by_vtk(path, meshes):
    source, writer = Steps(meshes), vtkHDFWriter() if path.suffix == ".vtkhdf" else vtkExodusIIWriter()
    writer.SetInputConnection(source.GetOutputPort())
    writer.SetFileName(str(path))
    writer.SetWriteAllTimeSteps(True)
    writer.Write()


WRITERS = {
    "whole.pvd": lambda path, meshes: collection(path, [[mesh] for mesh in meshes]),
    "parts.pvd": lambda path, meshes: collection(path, map(partitions, meshes, range(3))),
    "pieces.pvd": lambda path, meshes: collection(path, [[partitions(mesh, 0)] for mesh in meshes], suffix=".pvtu"),
    "a.vtu.series": series,
    "a.xdmf": xdmf,
    "a.case": ensight,
    "a.vtkhdf": by_vtk,
    "a.exo": by_vtk,
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_transient_gets_a_time_axis(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)  # meshio puts its HDF5 file there.
    WRITERS[name](path := tmp_path / name, [plate(1 + time) for time in TIMES])
    level = dcjax.vtk.read([path, path], "T")
    assert tuple(level.sizes.items()) == (("run", 2), ("time", 3), ("point", 35))
    np.testing.assert_allclose(level.time, TIMES, 1e-6)
    np.testing.assert_allclose(level[1], (1 + TIMES[:, None]) * field(points_of(level)), 1e-5)
    for time, k in ((0.1, 1), ("first", 0), ("last", 2)):
        step = dcjax.vtk.read([path], "T", time=time)
        np.testing.assert_allclose(step, [(1 + TIMES[k]) * field(points_of(step))], 1e-5)


def test_a_single_step_has_no_time_axis(tmp_path):
    meshio.write(tmp_path / "a.xdmf", pv.to_meshio(plate()))
    files = [collection(tmp_path / f"{time}.pvd", [[plate()]], [time]) for time in (250, 312)]
    np.testing.assert_array_equal(dcjax.vtk.read([*files, tmp_path / "a.xdmf"], "T"), [plate()["T"]] * 3)


def test_other_spans_of_time_and_moving_meshes_are_refused(tmp_path):
    still = [[plate()]] * 3
    first, rounded = (
        collection(tmp_path / "a.pvd", still),
        collection(tmp_path / "b.pvd", still, TIMES.astype("f4").tolist()),
    )
    assert dcjax.vtk.read([first, rounded], "T").shape == (2, 3, 35)
    adaptive = dcjax.vtk.read([first, collection(tmp_path / "c.pvd", still, [0, 0.2, 0.5])], "T")
    assert [run.time.values.tolist() for run in adaptive] == [[0, 0.1, 0.5], [0, 0.2, 0.5]]
    for steps, times, words in (
        (still, [0, 0.1, 0.7], "has other times than .*0.7 for 0.5"),
        (still[:1], [0], "has other times than .*one step in place of 3 times"),
        ([[plate().translate([time, 0, 0])] for time in TIMES], TIMES, "at the time 0.1 .*the mesh moves"),
    ):
        with pytest.raises(ValueError, match=f"bad.pvd {words}"):
            dcjax.vtk.read([first, collection(tmp_path / "bad.pvd", steps, times)], "T")
    for time, words in ((0.3, "a.pvd has no step at the time 0.3"), ("end", "time is 'end'"), ([0, 1], "time is")):
        with pytest.raises(ValueError, match=words):
            dcjax.vtk.read([first], "T", time=time)


@pytest.mark.slow
def test_a_transient_is_written_as_steps_or_as_an_array_for_each_time(tmp_path):
    files = [
        collection(tmp_path / f"run{k}.pvd", [partitions(plate(x + time), k) for time in TIMES])
        for k, x in enumerate(X[:, 0])
    ]
    level = dcjax.vtk.read(files, "T")
    model = dcjax.fit([X], [level])
    dcjax.vtk.write(tmp_path / "out.pvd", model, dcjax.predict(model, [1.5]), files[3])
    steps, single = pv.get_reader(tmp_path / "out.pvd"), written(tmp_path, model, files[4])
    assert steps.time_values == list(TIMES)
    for time in TIMES:
        steps.set_active_time_value(time)
        step = steps.read()[0]
        np.testing.assert_allclose(step["T_mean"], (1.5 + time) * field(step.points), 1e-2)
        np.testing.assert_allclose(single[f"T_mean_time_{time:g}"], (1.5 + time) * field(single.points), 1e-2)
    # The times of a user's own xarray have always been an array's components.
    own = dcjax.fit([X], [level.assign_coords(time=TIMES).drop_attrs()])
    assert written(tmp_path, own, plate())["T_mean"].shape == (35, 3)


def foam_file(path, kind, body):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(f"FoamFile\n{{\nversion 2.0;\nformat ascii;\nclass {kind};\nobject {path.name};\n}}\n{body}\n")


def foam_list(items):
    return f"{len(items)}\n(\n" + "\n".join(map(str, items)) + "\n)"


def foam_duct(folder, cells, fields):
    """Unit cubes in a row along x. `fields` has, for each time, the values of each field."""
    count, corners = len(cells), [(0, 0), (1, 0), (1, 1), (0, 1)]
    points = [f"({x} {y} {z})" for x in range(cells[0], cells[-1] + 2) for y, z in corners]
    across = [tuple(range(4 * k, 4 * k + 4)) for k in range(count + 1)]
    sides = [(4 * k + j, 4 * k + (j + 1) % 4) for k in range(count) for j in range(4)]
    faces = [*across[1:], across[0][::-1], *((a, b, b + 4, a + 4) for a, b in sides)]
    mesh = folder / "constant" / "polyMesh"
    foam_file(mesh / "points", "vectorField", foam_list(points))
    foam_file(mesh / "faces", "faceList", foam_list([f"4({' '.join(map(str, face))})" for face in faces]))
    foam_file(mesh / "owner", "labelList", foam_list([*range(count), 0, *np.repeat(range(count), 4)]))
    foam_file(mesh / "neighbour", "labelList", foam_list(range(1, count)))
    patch = f"walls {{ type wall; nFaces {4 * count + 2}; startFace {count - 1}; }}"
    foam_file(mesh / "boundary", "polyBoundaryMesh", foam_list([patch]))
    for time, named in fields.items():
        for name, values in named.items():
            inside = f"internalField nonuniform List<scalar> {foam_list(np.array(values)[cells])};"
            walls = "boundaryField { walls { type fixedValue; value uniform -7; } }"
            foam_file(folder / str(time) / name, "volScalarField", f"dimensions [0 0 0 1 0 0 0];\n{inside}\n{walls}")


def foam_case(folder, fields, parts=None):
    control = "startTime 0;\nendTime 100;\ndeltaT 1;\nwriteControl timeStep;\nwriteInterval 1;"
    foam_file(folder / "system" / "controlDict", "dictionary", control)
    # A decomposed case keeps its whole mesh and its initial values.
    foam_duct(folder, [0, 1, 2, 3], {0: fields[0]} if parts else fields)
    for k, cells in enumerate(parts or ()):
        foam_duct(folder / f"processor{k}", cells, fields)
    (folder / "case.foam").touch()
    return folder / "case.foam"


FOAM = {0: {"T": [0, 0, 0, 0]}, 1: {"T": [1, 2, 3, 4], "q": [4, 3, 2, 1]}, 2: {"T": [5, 6, 7, 8], "q": [8, 7, 6, 5]}}


def test_an_openfoam_case_has_times_and_no_boundary_faces(tmp_path):
    cases = [foam_case(tmp_path / "a", FOAM, [[1, 2, 3], [0]]), foam_case(tmp_path / "b", FOAM)]
    for name, times in (("T", [0, 1, 2]), ("q", [1, 2])):
        level = dcjax.vtk.read(cases, name).sortby("cell_x")
        np.testing.assert_array_equal(level, [[FOAM[time][name] for time in times]] * 2)
        np.testing.assert_array_equal(level.time, times)
    np.testing.assert_allclose(level.cell_size, 1)
    assert dcjax.vtk.read(cases, "T", on="point").shape == (2, 3, 20)


def test_steady_cases_end_at_times_of_their_own(tmp_path):
    cases = [foam_case(tmp_path / str(end), {0: FOAM[0], end: FOAM[k]}) for k, end in ((1, 250), (2, 312))]
    with pytest.raises(ValueError, match="time='last'"):
        dcjax.vtk.read(cases, "T", on="cell")
    np.testing.assert_array_equal(dcjax.vtk.read(cases, "T", on="cell", time="last"), [FOAM[1]["T"], FOAM[2]["T"]])


@pytest.mark.parametrize("start", [0, 100])
def test_a_case_that_never_left_its_start_gets_a_warning(start, tmp_path):
    files = [collection(tmp_path / f"{n}.pvd", [[plate()]] * n, [start, 250][:n]) for n in (2, 1)]
    with pytest.warns(UserWarning, match="1.pvd, have only their initial values.*250"):
        dcjax.vtk.read(files, "T", time="last")
    assert dcjax.vtk.read(files[1:] * 2, "T", time="last").shape == dcjax.vtk.read(files, "T", time="first").shape


def test_late_times_are_told_apart_in_a_message(tmp_path):
    files = [collection(tmp_path / f"{k}.pvd", [[plate()]] * 3, 1e6 + k + np.arange(3)) for k in range(2)]
    with pytest.raises(ValueError, match="with 1000001 for 1000000"):
        dcjax.vtk.read(files, "T")


@pytest.mark.slow
def test_a_model_of_the_first_release_has_a_cases_boundary_faces(tmp_path):
    cases = [foam_case(tmp_path / str(k), {0: {"T": x * np.arange(1, 5)}}) for k, x in enumerate(X[:, 0])]
    model = dcjax.fit([X], [as_first_released(cases, "T", "cell")])
    np.testing.assert_allclose(written(tmp_path, model, cases[1])["T_mean"], [1.5, 3, 4.5, 6], 1e-2)
