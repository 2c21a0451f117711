"""Runs and inputs are matched by their names, in every kind of table."""

from collections import namedtuple

import jax
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import xarray as xr

import dcjax
from dcjax._labels.checks import check_data
from tests import toys

(X0, X1), (Y0, Y1) = toys.runs(24, 8)
NAMES, ORDER = ["mach", "angle"], [3, 0, 6, 1, 7, 2, 5, 4]
TABLE = pd.DataFrame(X1, [f"run{k}" for k in range(8)], NAMES)
FIELDS = pd.DataFrame(Y1.reshape(8, -1), TABLE.index)
Point = namedtuple("Point", NAMES[::-1])


@pytest.fixture(scope="module")
def named():
    return dcjax.fit([pd.DataFrame(X0, columns=NAMES), TABLE], [Y0, Y1])


TABLES = {
    "an Arrow table": lambda x: pa.Table.from_pandas(x),
    "an Arrow batch": lambda x: pa.RecordBatch.from_pandas(x, preserve_index=False),
    "a structured array": lambda x: x.to_records(index=False),
    "named tuples": lambda x: [Point(**row) for row in x.to_dict("records")],
    "a named tuple of columns": lambda x: Point(**x),
    "itertuples": lambda x: list(x.itertuples()),
    "dicts": lambda x: x.to_dict("records"),
}
SPELLINGS = {
    "other case and spaces": lambda x: x.rename(columns={"mach": " Mach", "angle": "ANGLE "}),
    "the same in a dict": lambda x: dict(x.rename(columns=str.upper)),
    "series in different orders": lambda x: {"angle": x.angle, "mach": x.mach.iloc[ORDER]},
}


@pytest.mark.parametrize("form", (TABLES | SPELLINGS).values(), ids=TABLES | SPELLINGS)
def test_columns_in_another_order(named, form):
    table = form(TABLE[NAMES[::-1]])
    np.testing.assert_array_equal(dcjax.predict_mean(named, table), dcjax.predict_mean(named, X1))
    np.testing.assert_array_equal(check_data([pd.DataFrame(X0, columns=NAMES), table], [Y0, Y1]).xs[1], X1)


@pytest.mark.parametrize("form", TABLES.values(), ids=TABLES)
def test_every_table_gives_the_model_its_names(form):
    data = check_data([form(TABLE[NAMES[::-1]])], [Y1])
    assert data.inputs.labels == (("angle", "mach"),)
    np.testing.assert_array_equal(data.xs[0], X1[:, ::-1])


def test_a_named_tuple_is_a_point_and_a_bound(named, model):
    def total(x):
        return dcjax.predict_mean(named, x).sum()

    slope = jax.grad(total)(Point(angle=2.0, mach=0.5))
    np.testing.assert_allclose([slope.mach, slope.angle], jax.grad(total)(np.array([0.5, 2.0])))
    np.testing.assert_array_equal(dcjax.predict_mean(model, Point(0.5, 2.0)), dcjax.predict_mean(model, [0.5, 2.0]))
    design = dcjax.nested_design({"mach": 0, "angle": 1}, Point(angle=3, mach=1), [8])[0]
    np.testing.assert_array_equal(design, X1)


def test_case_counts_where_two_inputs_differ_only_in_it():
    data = check_data([pd.DataFrame(X0, columns=["T", "t"]), pd.DataFrame(X1[:, ::-1], columns=["t ", " T"])], [Y0, Y1])
    np.testing.assert_array_equal(data.xs[1], X1)


def test_a_misspelt_column_does_not_displace_the_others(named):
    with pytest.warns(UserWarning, match="'mahc' for 'mach'"):
        found = dcjax.predict_mean(named, TABLE[NAMES[::-1]].rename(columns={"mach": "mahc"}))
    np.testing.assert_array_equal(found, dcjax.predict_mean(named, X1))
    with pytest.warns(UserWarning, match="'x1' for 'x0', 'x2' for 'x1'"):
        data = check_data([pd.DataFrame(X0, columns=["x0", "x1"]), pd.DataFrame(X1, columns=["x1", "x2"])], [Y0, Y1])
    np.testing.assert_array_equal(data.xs[1], X1)


def test_fields_in_tables_are_matched_by_their_columns():
    frame = pd.DataFrame(Y0[:, 0, :2], columns=NAMES)
    for form in ("an Arrow table", "a structured array", "named tuples"):
        data = check_data([X0, X1], [TABLES[form](frame[NAMES[::-1]]), frame[:8]])
        np.testing.assert_array_equal(data.ys[0], frame)


SHUFFLED = FIELDS.iloc[ORDER]
LEVELS = {
    "a data frame": SHUFFLED,
    "a series": SHUFFLED[7],
    "a list of rows": [row for _, row in SHUFFLED.iterrows()],
    "a DataArray": xr.DataArray(SHUFFLED, dims=("case", "cell")).T,
    "a Dataset": xr.DataArray(SHUFFLED, dims=("case", "cell")).to_dataset(name="T"),
    "characters in another case": xr.DataArray(
        SHUFFLED.values, {"run": np.array(SHUFFLED.index.str.upper(), "S")}, ("run", "cell")
    ),
    "the names of files": xr.DataArray(
        SHUFFLED.values, {"file": ("run", [f"fine/{run}.vtu" for run in SHUFFLED.index])}, ("run", "cell")
    ),
    "the names of folders": xr.DataArray(
        SHUFFLED.values, {"file": ("run", [f"{run}/a/out.vtu" for run in SHUFFLED.index])}, ("run", "cell")
    ),
    "a list of DataArrays": list(xr.DataArray(SHUFFLED, dims=("run", "cell"))),
}


@pytest.mark.parametrize("level", LEVELS.values(), ids=LEVELS)
@pytest.mark.parametrize("table", [TABLE, dict(TABLE)], ids=["frame", "dict"])
def test_runs_in_another_order_are_paired_by_their_labels(table, level):
    data = check_data([table], [level])
    np.testing.assert_array_equal(data.xs[0], X1[ORDER])
    np.testing.assert_array_equal(
        np.asarray(data.ys[0]).reshape(8, -1), SHUFFLED if np.ndim(data.ys[0]) > 1 else SHUFFLED[[7]]
    )


def test_labels_that_leave_a_doubt_get_a_warning():
    with pytest.warns(UserWarning, match="in different orders"):
        data = check_data([TABLE.reset_index(drop=True).iloc[ORDER]], [SHUFFLED.reset_index(drop=True)])
    np.testing.assert_array_equal(data.xs[0], X1[ORDER])
    with pytest.warns(UserWarning, match="differ in the labels of their runs, such as 'run2'"):
        check_data([TABLE], [FIELDS.rename({"run2": "run9"})])
    files = xr.DataArray(
        FIELDS.values, {"file": ("run", [f"level1/case_{k + 1}.vtu" for k in range(8)])}, ("run", "cell")
    )
    check_data([TABLE.set_axis(range(1, 9))], [files])
    with pytest.warns(UserWarning, match="files of ys.* numbered in different orders"):
        check_data([TABLE.set_axis(range(1, 9)).iloc[ORDER]], [files])
    with pytest.warns(UserWarning, match="files of ys.* numbered in different orders"):
        check_data([TABLE.set_axis([f"DP {k + 1}" for k in ORDER])], [files])
    with pytest.warns(UserWarning, match="in different orders"):
        data = check_data([TABLE.set_axis(range(1, 9)).iloc[ORDER]], [SHUFFLED.set_axis(range(1, 9))])
    np.testing.assert_array_equal(data.xs[0], X1[ORDER])


def test_series_are_aligned_by_their_node_numbers():
    runs = [pd.Series(row, pd.RangeIndex(100, 130, name="node")) for row in FIELDS.values]
    shuffled = [runs[0], *(run.sample(frac=1, random_state=k) for k, run in enumerate(runs[1:]))]
    np.testing.assert_array_equal(check_data([X1], [shuffled]).ys[0], FIELDS)
    with pytest.warns(UserWarning, match="different indexes.*give it a name"):
        data = check_data([X1], [[run.rename_axis(None) for run in shuffled]])
    np.testing.assert_array_equal(data.ys[0], [run.values for run in shuffled])


def test_known_fields_and_scores_follow_the_runs_labels(named):
    known = xr.DataArray(toys.field(X1, 0.5), {"case": TABLE.index}, ("case", "a", "b"))
    found, expected = (dcjax.predict_mean(named, TABLE, known=own) for own in (known[ORDER], known.values))
    np.testing.assert_array_equal(found, expected)
    assert dcjax.metrics.rmse(FIELDS, SHUFFLED) == dcjax.metrics.rmse(known, known[ORDER]) == 0


@pytest.mark.parametrize("dtype", ["Float64", "object", "float64[pyarrow]"])
def test_a_missing_value_of_pandas_is_a_gap(dtype):
    fields = FIELDS.astype(dtype)
    fields.iloc[2, 5] = pd.NA
    expected = FIELDS.to_numpy(copy=True)
    expected[2, 5] = np.nan
    np.testing.assert_array_equal(check_data([TABLE], [fields]).ys[0], expected)
    with pytest.raises(ValueError, match="nan in run 2, input 'mach'"):
        check_data([TABLE.assign(mach=fields[5])], [FIELDS])


def test_a_column_that_counts_the_runs_gets_a_warning():
    for table, name in (
        (TABLE.assign(**{"Nr.": np.array(ORDER) + 1.0}), "'Nr.'"),
        (dict(TABLE, k=np.arange(8)), "'k'"),
        (np.c_[np.arange(1, 9), X1], "0"),
    ):
        with pytest.warns(UserWarning, match=f"column {name} that seems to number the runs"):
            check_data([table], [Y1])
    assert check_data([{"blades": np.arange(1, 9)}], [Y1]).xs[0].shape == (8, 1)
