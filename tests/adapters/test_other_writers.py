"""Files that other programs wrote go through the README's whole job, and give the simulator's own answers."""

from itertools import dropwhile

import meshio
import numpy as np
import openpyxl
import pandas as pd
import pytest
import pyvista
import xarray as xr
from matplotlib import pyplot

import dcjax
from dcjax.simulators import HEAT_BOUNDS
from tests.test_docs import SNIPPETS

JOB = "\n".join(dropwhile(lambda snippet: "read_table" not in snippet, SNIPPETS["README.md"]))
NAMES = ["left", "right", "conductivity"]
LEVELS = dict(zip(["coarse", "fine"], dcjax.nested_design(*HEAT_BOUNDS, [32, 8]), strict=True))


def solved(level, x, place):
    """The first two inputs each act at their own end, so that each has half of the variance."""
    exact = 300 + x[0] * (1 - place) + x[1] * place + x[2] * place**2 / 100
    return exact if level == "fine" else 0.9 * exact + 0.1 * x[0] * place


def semicolons(level, x):
    table = pd.DataFrame(x, pd.RangeIndex(1, len(x) + 1, name="No."), NAMES)
    (table if level == "fine" else table.iloc[:, ::-1]).to_csv(f"{level}.csv", sep=";", decimal=",", encoding="utf-16")
    return ".csv"


def workbook(level, x):
    book = openpyxl.Workbook()
    for row in (["Wall study"], [], ["Design Point", *NAMES], [None, "[W]", "[W]", "[W/mK]"]):
        book.active.append(row)
    for run, row in enumerate(x.tolist()):
        book.active.append([f"DP {run}", *row])
    book.save(f"{level}.xlsx")
    return ".xlsx"


def netcdf_with_cftime(level, x):
    days = xr.date_range("2001-02-25", periods=7, calendar="360_day", use_cftime=True).values
    place = np.linspace(0, 1, 21) if level == "fine" else np.linspace(1, 0, 9, dtype="f4")
    values = np.array([solved(level, row, place.astype(float)) + np.arange(6)[:, None] for row in x])
    variables = {
        "temperature": (("run", "time", "x"), values, {"units": "K"}),
        "time_bnds": (("time", "bnds"), np.c_[days[:-1], days[1:]]),
    }
    dataset = xr.Dataset(variables, {"time": ("time", days[:-1], {"bounds": "time_bnds"}), "x": place})
    dataset.to_netcdf(f"{level}.nc", encoding={"time": {"units": f"days since {1990 + len(x)}-01-01"}})
    return f'xr.load_dataset("{level}.nc")'


def graded_plate(level):
    across, up = np.meshgrid(np.linspace(0, 1, 25 if level == "fine" else 12) ** 3, np.linspace(0, 1, 4), indexing="ij")
    return pyvista.StructuredGrid(across, up, 0 * up).cast_to_unstructured_grid()


def renumbered_by_meshio(level, x):
    plate = graded_plate(level)
    for run, row in enumerate(x):
        order = np.random.default_rng(run).permutation(plate.n_points)
        points, cells = plate.points[order], [("quad", np.argsort(order)[plate.cell_connectivity.reshape(-1, 4)])]
        meshio.write_points_cells(
            f"{level}-{run}.vtu", points, cells, {"temperature": solved(level, row, points[:, 0])}
        )
    return f'dcjax.vtk.read("{level}-*.vtu", "temperature")'


def partitioned_by_pyvista(level, x):
    plate = graded_plate(level)
    for run, row in enumerate(x):
        plate["temperature"] = solved(level, row, plate.points[:, 0])
        parts = np.split(np.arange(plate.n_cells), [1 + run])
        pyvista.MultiBlock([plate.extract_cells(part) for part in parts]).save(f"{level}_{run}.vtm")
    return f'dcjax.vtk.read("{level}_*.vtm", "temperature")'


@pytest.mark.slow
@pytest.mark.parametrize(
    ("inputs", "fields"),
    [(semicolons, netcdf_with_cftime), (workbook, renumbered_by_meshio), (semicolons, partitioned_by_pyvista)],
)
def test_the_readmes_whole_job(inputs, fields, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    program, found = JOB, {}
    for level, x in LEVELS.items():
        program = program.replace(f"{level}.csv", level + inputs(level, x))
        program = program.replace(f'xr.open_dataset("{level}.nc")', fields(level, x))
    exec(program, found)
    pyplot.close("all")
    query = {"left": 0.7, "right": -0.4, "conductivity": 0.03}
    mean = dcjax.to_xarray(found["model"], dcjax.predict_mean(found["model"], query))
    mean = mean.temperature[0] if isinstance(mean, xr.Dataset) else mean
    np.testing.assert_allclose(mean, solved("fine", list(query.values()), mean.x), rtol=0, atol=2e-3)
    totals = dcjax.to_xarray(found["model"], found["indices"]).overall_total
    np.testing.assert_allclose(totals.sel(input=NAMES), [0.5, 0.5, 0], atol=0.02)
    assert (tmp_path / "sensitivity.png").stat().st_size > 5000
