"""Runs, levels, weights, readings and scores are matched by their coordinates, and CF files mean what they say."""

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dcjax
from dcjax import baselines, plot
from dcjax._labels.checks import check_data
from dcjax._labels.units import units_differ
from dcjax._meshes.meshes import interpolation
from dcjax._meshes.schema import schema_for
from tests import toys

XS = toys.runs(24, 8)[0]
RNG = np.random.default_rng(0)
UTM = np.array([4.5e5, 5.4e6])
NODES = RNG.random((30, 2))
LAT, LON = np.linspace(-70, 70, 7) + 0.1, np.arange(0, 360, 30.0)


def on_nodes(x, order=slice(None), names=("x", "y"), shift=0.0):
    coords = {name: ("node", own) for name, own in zip(names, (UTM + 100 * NODES[order] + shift).T, strict=True)}
    return xr.DataArray(toys.at_points([x], *NODES[order].T)[0], coords, "node", "T")


def climate(x, bias=0.0, lat=LAT, lon=LON):
    values = toys.at_points(x, (lat[:, None] + 90) / 180, (1 + np.sin(np.radians(lon + 40))) / 2, bias)
    coords = {"lat": ("lat", lat, {"units": "degrees_north"}), "lon": ("lon", lon, {"units": "degrees_east"})}
    return xr.DataArray(values, coords, ("run", "lat", "lon"), "tas", {"units": "K"})


def restated(field):
    """As another centre would store it: north to south, from 180° west, in float32, and transposed."""
    moved = field.assign_coords(lon=((field.lon + 180) % 360 - 180), lat=field.lat.astype("f4"))
    return moved.sortby("lon").sortby("lat", ascending=False).transpose(..., "lon", "lat")


def read(level):
    """The fields as the core sees them, and their legend."""
    data = check_data(XS[1:], [level])
    return np.asarray(data.ys[0]), data.legends[0]


def lifted(coarse, fine):
    """The coarse runs on the fine level's cells."""
    data = check_data(XS, [coarse, fine])
    lift = interpolation(*schema_for(data, None, None).meshes)
    return (np.reshape(np.asarray(data.ys[0]), (24, -1)) @ lift.T).reshape(24, *data.ys[1].shape[1:])


@pytest.fixture(scope="module")
def globe(tmp_path_factory):
    path = tmp_path_factory.mktemp("globe") / "model.npz"
    dcjax.save(dcjax.fit(XS, [climate(XS[0], 0.5), climate(XS[1])]), path)
    return dcjax.load(path)


FORMS = {
    "DataArrays": list,
    "Datasets": lambda runs: [run.to_dataset() for run in runs],
    "one DataArray": lambda runs: xr.concat(runs, "run", coords="all"),
    "one Dataset": lambda runs: xr.concat(runs, "run", coords="all").to_dataset().transpose("node", "run"),
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
@pytest.mark.parametrize("names", [("x", "y"), ("eta", "xi")])
def test_each_run_may_number_its_nodes_in_its_own_way(form, names):
    orders = [np.arange(30), *(RNG.permutation(30) for _ in range(7))]
    runs = [on_nodes(x, order, names).assign_coords(node=range(30)) for x, order in zip(XS[1], orders, strict=True)]
    fields, legend = read(form(runs))
    np.testing.assert_array_equal(fields, toys.at_points(XS[1], *NODES.T))
    np.testing.assert_array_equal(legend.named(names[1]).values, UTM[1] + 100 * NODES[:, 1])


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_runs_on_other_cells_are_refused(form):
    runs = [on_nodes(x, shift=2.0 * (k == 5)).assign_coords(node=range(30)) for k, x in enumerate(XS[1])]
    with pytest.raises(ValueError, match=r"run 5, does not lie on the cells of run 0.*x, y elsewhere.*interpolate"):
        read(form(runs))


def test_renumbered_positions_may_be_data_variables():
    runs = [on_nodes(x, RNG.permutation(30) if k else slice(None)).reset_coords() for k, x in enumerate(XS[1])]
    np.testing.assert_array_equal(read(runs)[0], toys.at_points(XS[1], *NODES.T))
    pulses = np.eye(8, 30)
    np.testing.assert_array_equal(read([xr.Dataset({"y": ("node", pulse)}) for pulse in pulses])[0], pulses)


def test_runs_with_their_own_node_counts_or_time_steps_are_refused():
    with pytest.raises(ValueError, match="run 1, .*has 29 values of x, y, not 30.*own mesh"):
        read([on_nodes(x, slice(30 - k)) for k, x in enumerate(XS[1])])
    with pytest.raises(ValueError, match="run 1, .*values of time elsewhere"):
        read([xr.DataArray(np.ones(5), {"time": np.arange(5) * (1 + k)}) for k in range(8)])


def test_what_merely_lies_along_a_labelled_axis_may_differ():
    years = np.arange(2000, 2006)
    runs = [xr.DataArray(years + k, {"year": years, "co2": ("year", 0.1 * k + years)}, "year") for k in range(8)]
    fields, legend = read([run[::-1] if k == 3 else run for k, run in enumerate(runs)])
    np.testing.assert_array_equal(fields, years + np.arange(8)[:, None])
    assert [one.name for one in legend.coordinates] == ["year"]


def test_a_run_in_another_convention_keeps_the_levels_coordinates():
    level = climate(XS[1])
    fields, legend = read([restated(run) if k % 2 else run for k, run in enumerate(level)])
    np.testing.assert_array_equal(fields, level)
    np.testing.assert_array_equal(legend.index("lon").values, LON)


def test_curvilinear_and_stacked_grids():
    level = climate(XS[1])
    lat, lon = xr.broadcast(level.lat + level.lon / 100, level.lon)
    bent = xr.DataArray(
        level.values, {"lat": (("j", "i"), lat.values), "lon": (("j", "i"), lon.values)}, ("run", "j", "i")
    )
    np.testing.assert_array_equal(read([run[::-1] if k else run for k, run in enumerate(bent)])[0], level)
    with pytest.raises(ValueError, match="run 1, .*lat, lon elsewhere"):
        read([run.assign_coords(lat=run.lat + k) for k, run in enumerate(bent)])
    stacked = level.rename(lon="time").stack(cell=("time", "lat"))
    np.testing.assert_array_equal(read([run[::-1] if k else run for k, run in enumerate(stacked)])[0], stacked)


def test_an_index_of_intervals():
    level = climate(XS[1]).assign_coords(lat=pd.interval_range(0, 7))
    np.testing.assert_array_equal(read([run[::-1] if k else run for k, run in enumerate(level)])[0], level)
    with pytest.raises(ValueError, match="run 7, .*other values of lat"):
        read([*level[:7], level[7].assign_coords(lat=pd.interval_range(1, 8))])


def test_a_level_in_another_convention_is_lifted_exactly():
    coarse = climate(XS[0], 0.5)
    np.testing.assert_array_equal(lifted(restated(coarse), climate(XS[1])), coarse)


def test_so_is_one_whose_cells_have_no_positions_along_its_axes():
    def curvilinear(level):
        lat, lon = (one.values for one in xr.broadcast(level.lat + level.lon / 100, level.lon))
        return xr.DataArray(level.values, {"lat": (("j", "i"), lat), "lon": (("j", "i"), lon)}, ("run", "j", "i"))

    coarse = curvilinear(climate(XS[0], 0.5))
    np.testing.assert_array_equal(
        lifted(coarse[:, ::-1].roll(i=5, roll_coords=True), curvilinear(climate(XS[1]))), coarse
    )
    coarse, fine = (xr.concat([on_nodes(row, names=("eta", "xi")) for row in x], "run") for x in XS)
    np.testing.assert_array_equal(lifted(coarse[:, RNG.permutation(30)], fine), coarse)


def test_a_refit_and_a_validation_keep_the_models_order_of_cells(globe):
    ys = [climate(XS[0], 0.5), climate(XS[1])]
    others = [restated(ys[0]), list(restated(ys[1]))]
    toys.assert_alike(*(dcjax.predict(dcjax.refit(globe, XS, own), toys.QUERY) for own in (others, ys)))
    np.testing.assert_array_equal(dcjax.leave_one_out(globe, XS, others, folds=2).truth, ys[1])


def test_a_region_that_straddles_the_seam():
    west, east = np.linspace(-20, 20, 21), np.linspace(-19, 19, 12)
    found = lifted(climate(XS[0], lon=west), climate(XS[1], lon=east % 360))
    np.testing.assert_allclose(found, climate(XS[0], lon=east), atol=1e-4)


def test_small_cells_far_from_the_origin_are_interpolated_as_near_it():
    def level(x, nodes):
        coords = {name: ("node", own) for name, own in zip(("easting", "northing"), (UTM + nodes).T, strict=True)}
        return xr.DataArray(x[:, :1] * nodes[:, 0] + nodes[:, 1], coords, ("run", "node"))

    coarse, fine = np.r_[RNG.random((400, 2)), [[0, 0], [0, 1], [1, 0], [1, 1]]], NODES
    np.testing.assert_allclose(lifted(level(XS[0], coarse), level(XS[1], fine)), level(XS[0], fine), atol=1e-7)


def daily(x, time):
    return xr.DataArray(toys.at_points(x, np.linspace(0, 3, 20), 0.5), {"time": time}, ("run", "time"))


DAYS = np.arange(20.0)
CLOCKS = {
    "another epoch": ("time", DAYS + 365, {"units": "days since 2000-03-01"}),
    "hours": ("time", 24 * DAYS, {"units": "hours since 2001-03-01 00:00:00"}),
    "undecoded 360_day": ("time", DAYS + 420, {"units": "days since 2000-01-01", "calendar": "360_day"}),
    "noleap": xr.date_range("2001-03-01", periods=20, calendar="noleap", use_cftime=True),
    "decoded": pd.date_range("2001-03-01", periods=20),
}


@pytest.mark.parametrize("clock", CLOCKS.values(), ids=CLOCKS)
@pytest.mark.parametrize(
    "own", [("time", DAYS, {"units": "days since 2001-03-01"}), CLOCKS["decoded"]], ids=["raw", "dates"]
)
def test_dates_are_compared_as_dates(clock, own):
    fine, coarse = daily(XS[1], own), daily(XS[0], clock)
    np.testing.assert_allclose(lifted(coarse, fine[:, 4:15]), coarse[:, 4:15], atol=1e-9)
    runs = [daily(XS[1], clock)[k, ::-1] if k % 2 else fine[k] for k in range(8)]
    np.testing.assert_array_equal(read(runs)[0], fine)


def test_equal_numbers_from_other_epochs_are_other_dates():
    early, late = (daily(XS[1], ("time", DAYS, {"units": f"days since {year}-01-01"})) for year in (1850, 2000))
    with pytest.raises(ValueError, match="run 7, .*time elsewhere"):
        read([*early[:7], late[7]])
    with pytest.warns(UserWarning, match="months since 1850-01-01, which cftime cannot convert"):
        lifted(daily(XS[0], ("time", DAYS, {"units": "months since 1850-01-01"})), late)


FIELD = climate(toys.QUERY)
CALLS = {
    "weights": lambda model, form: dcjax.predict_mean(dcjax.functional(model, form(FIELD[0])), toys.QUERY),
    "a mask": lambda model, form: dcjax.predict_mean(dcjax.probe(model, form(FIELD[0] > 0.3)), toys.QUERY),
    "readings": lambda model, form: dcjax.log_likelihood(model, toys.QUERY, form(FIELD[0]), form(0.1 + FIELD[1] ** 2)),
    "known": lambda model, form: dcjax.predict_mean(model, toys.QUERY, known=form(climate(toys.QUERY, 0.5))),
    "metrics": lambda _, form: dcjax.metrics.mae_field(1.1 * FIELD, form(FIELD)),
    "pictures": lambda _, form: plot.comparison(FIELD[0], form(FIELD[1]), form(FIELD[2] ** 2))[2].images[0].get_array(),
}


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_every_field_that_a_call_takes_is_matched(globe, call):
    np.testing.assert_allclose(call(globe, restated), call(globe, np.asarray), rtol=1e-12)
    with pytest.warns(UserWarning, match="does not lie on the same cells.*values of lat"):
        call(globe, lambda field: field.assign_coords(lat=LAT + 5))


@pytest.mark.parametrize("name", ["weights", "readings", "known", "metrics"])
def test_a_latitude_is_known_under_another_name(globe, name):
    found = CALLS[name](globe, lambda field: restated(field).rename(lat="latitude", lon="longitude"))
    np.testing.assert_allclose(found, CALLS[name](globe, np.asarray), rtol=1e-12)


@pytest.mark.parametrize("name", ["weights", "readings"])
def test_a_data_frame_is_matched_by_its_index_and_its_columns(globe, name):
    found = CALLS[name](globe, lambda field: restated(field).T.to_pandas())
    np.testing.assert_allclose(found, CALLS[name](globe, np.asarray), rtol=1e-12)
    frame = FIELD[0].to_pandas()
    assert dcjax.metrics.rmse(frame, frame.iloc[::-1, ::-1]) == 0


TIMES = {
    "dates": pd.date_range("2001-03-01", periods=20),
    "periods": pd.period_range("2001-03", periods=20, freq="M"),
    "a time zone": pd.date_range("2001-03-01", periods=20, tz="Asia/Tokyo"),
}


@pytest.mark.parametrize("times", TIMES.values(), ids=TIMES)
def test_times_of_every_kind_are_matched(times):
    series = daily(XS[1], times)[0]
    assert dcjax.metrics.rmse(series, series[::-1]) == 0
    with pytest.warns(UserWarning, match="values of time elsewhere"):
        dcjax.metrics.rmse(series, series.assign_coords(time=times.shift(40)))


def test_other_things_that_tell_cells_apart():
    values, order = toys.at_points(XS[1], *NODES.T), RNG.permutation(30)
    named = xr.DataArray(values, {"name": ("station", [f"s{k}" for k in range(30)])}, ("run", "station"))
    np.testing.assert_array_equal(read([run[order] if k else run for k, run in enumerate(named)])[0], values)
    frames = [pd.DataFrame({"T": row}, pd.RangeIndex(100, 130, name="node")) for row in values]
    np.testing.assert_array_equal(read([frames[0], *(frame.iloc[order] for frame in frames[1:])])[0][..., 0], values)
    runs = [xr.Dataset({"T": ("node", row)}, {"place": (("node", "axis"), NODES)}) for row in values]
    with pytest.warns(UserWarning, match="other values of place in run 7"):
        read([*runs[:7], runs[7].isel(node=order)])
    with pytest.raises(ValueError, match="run 1, .*has x in km, not in m"):
        read([xr.DataArray(values[0], {"x": ("x", NODES[:, 0], {"units": "km" if k else "m"})}) for k in range(8)])


def test_static_variables_of_each_runs_file_are_not_emulated():
    static = {
        "lat": ("ncol", 90 * NODES[:, 0], {"units": "degrees_north"}),
        "area": ("ncol", NODES[:, 1]),
        "Times": ("time", np.array(["2001-01", "2001-02"], "S")),
    }
    runs = [
        xr.Dataset({"T": (("time", "ncol"), np.full((2, 30), k), {"cell_measures": "area: area"})} | static)
        for k in range(8)
    ]
    legend = read(runs)[1]
    assert ([one.name for one in legend.variables], {one.name for one in legend.coordinates}) == (["T"], set(static))


def test_positions_that_were_given_as_coords_count_too():
    model = dcjax.fit(XS[1:], [climate(XS[1]).values], coords=[(LAT, LON)])
    weights = FIELD[0].isel(lat=slice(None, None, -1))
    np.testing.assert_allclose(CALLS["weights"](model, lambda _: weights), CALLS["weights"](model, np.asarray))


def test_sensors_readings_are_matched_to_the_sensors(globe):
    cells = np.array([5, 1, 3, 1]), np.array([0, 11, 7, 2])
    readings = FIELD[0].isel(lat=("gauge", cells[0]), lon=("gauge", cells[1]))
    found, expected = (
        dcjax.log_likelihood(globe, toys.QUERY, own, 0.1, cells) for own in (readings[::-1], readings.values)
    )
    np.testing.assert_allclose(found, expected)


def test_the_rival_methods_match_their_levels_too():
    coarse, fine = climate(XS[0], 0.5), climate(XS[1])
    found, expected = (
        baselines.predict(baselines.fit("AR1", XS, [y, fine], 2), toys.QUERY) for y in (restated(coarse), coarse)
    )
    np.testing.assert_allclose(found, expected, atol=1e-6)


def test_fields_in_other_units_get_a_warning(globe, tmp_path):
    celsius, x = (FIELD - 273.15).assign_attrs(units="degC"), toys.QUERY
    dcjax.save(dcjax.probe(globe, (np.zeros(12, int), np.arange(12))), tmp_path / "probe.npz")
    for call in (
        lambda: dcjax.log_likelihood(globe, x, celsius[0], 0.1),
        lambda: dcjax.log_likelihood(globe, x, celsius[0, 0], 0.1, np.arange(12)),
        lambda: dcjax.log_likelihood(dcjax.load(tmp_path / "probe.npz"), x, celsius[0, 0], 0.1),
        lambda: dcjax.predict_mean(globe, x, known=celsius),
        lambda: dcjax.metrics.rmse(FIELD, celsius),
        lambda: dcjax.refit(globe, XS, [climate(XS[0], 0.5), climate(XS[1]).assign_attrs(units="degC")]),
    ):
        with pytest.warns(UserWarning, match="in the units degC, and the field in K"):
            call()
    assert dcjax.metrics.coverage(FIELD, (FIELD**2).assign_attrs(units="K^2"), FIELD.assign_attrs(units="kelvin")) == 1


def test_a_unit_has_many_spellings():
    for spellings in (
        ("m/s", "m s-1", "m s**-1", "meters/second", "m·s⁻¹"),
        ("°C", "degC", "degrees Celsius"),
        ("mm/day", "mm d-1"),
    ):
        assert not any(units_differ(spellings[0], other) for other in spellings)
    for pair in (("Pa", "hPa"), ("mPa", "MPa"), ("m/s", "m s"), ("m2", "m"), ("1", "%"), ("K", "degC"), ("1e-3", "1")):
        assert units_differ(*pair)


def cf_file(path, x, calendar):
    """One run as a climate model writes it."""
    edges = xr.date_range("2001-01-01", periods=4, freq="MS", calendar=calendar, use_cftime=True).values
    run = (
        (climate([x])[0] * xr.DataArray([1.0, 2, 3], {"time": edges[:-1]}))
        .transpose("time", ...)
        .to_dataset(name="tas")
    )
    run.tas.attrs = {"units": "K", "grid_mapping": "crs", "valid_range": [-9.0, 9.0], "mach": x[0], "height": 2.0}
    run["time_bnds"], run["lat_bnds"] = (
        (("time", "bnds"), np.c_[edges[:-1], edges[1:]]),
        (("lat", "bnds"), LAT[:, None] + [-9, 9]),
    )
    run["crs"] = (
        (),
        np.int32(0),
        {"grid_mapping_name": "latitude_longitude", "radius": 6371229.125, "towgs84": np.float32([1, 2])},
    )
    run.time.attrs["bounds"], run.lat.attrs["bounds"] = "time_bnds", "lat_bnds"
    run.to_netcdf(path, encoding={"time": {"units": "days since 1850-01-01"}})
    return path


OPENINGS = {
    "a file a run": lambda paths: list(map(xr.load_dataset, paths)),
    "all coordinates decoded": lambda paths: [xr.load_dataset(path, decode_coords="all") for path in paths],
    "times undecoded": lambda paths: [xr.load_dataset(path, decode_times=False) for path in paths],
    "concatenated": lambda paths: xr.concat(map(xr.load_dataset, paths), "run", "all", combine_attrs="drop_conflicts"),
}


@pytest.mark.slow
@pytest.mark.parametrize("opened", OPENINGS.values(), ids=OPENINGS)
@pytest.mark.parametrize("calendar", ["standard", "360_day"])
def test_a_cf_file_keeps_its_bounds_and_its_projection(opened, calendar, tmp_path):
    paths = [cf_file(tmp_path / f"{run}.nc", x, calendar) for run, x in enumerate(XS[1])]
    fitted = dcjax.fit(XS[1:], [opened(paths)])
    dcjax.save(fitted, tmp_path / "model.npz")
    model = dcjax.load(tmp_path / "model.npz")
    assert jax.tree.structure(model) == jax.tree.structure(fitted)
    dcjax.to_xarray(model, dcjax.predict(model, XS[1][2])).to_netcdf(tmp_path / "out.nc")
    found, truth = (xr.load_dataset(path, decode_coords="all") for path in (tmp_path / "out.nc", paths[2]))
    assert set(found) == {"tas_mean", "tas_var"}
    np.testing.assert_allclose(found.tas_mean, truth.tas, atol=0.02)
    xr.testing.assert_identical(found.coords.to_dataset(), truth.coords.to_dataset())
    assert (found.tas_mean.encoding["grid_mapping"], found.crs.towgs84.dtype) == ("crs", np.float32)
    bare = dcjax.to_xarray(model, dcjax.predict_mean(model, XS[1][2]))
    assert bare.tas.attrs == {"units": "K", "grid_mapping": "crs", "height": 2.0}
    assert dcjax.log_likelihood(model, XS[1][2], xr.load_dataset(paths[2]), 0.1) > 0


@pytest.mark.parametrize("form", [restated, lambda labels: [restated(labels), labels[::-1]]], ids=["one", "per level"])
def test_labels_of_quantities_are_matched_to_each_levels_cells(form):
    labels = (FIELD[0] > 0.3).astype(int)
    data = check_data(XS, [climate(XS[0], 0.5).sortby("lat", ascending=False), climate(XS[1])])
    coarse, fine = schema_for(data, None, form(labels)).meshes
    np.testing.assert_array_equal(fine.labels, labels)
    np.testing.assert_array_equal(coarse.labels, labels[::-1])


@pytest.mark.parametrize("form", [np.asarray, pd.Series, lambda row: xr.DataArray(row, dims="node")])
def test_runs_with_bare_meshes_of_their_own_get_advice_that_suits_remeshing(form):
    runs = [form(np.ones(30 + (k == 5))) for k in range(8)]
    with pytest.raises(ValueError, match=r"run 5.*own mesh.*interpolate"):
        read(runs)


def test_so_do_coords_for_each_run():
    data = check_data(XS[1:], [toys.at_points(XS[1], *NODES.T)])
    with pytest.raises(ValueError, match=r"coords\[0\].*own mesh.*interpolate"):
        schema_for(data, [[NODES * (1 + k) for k in range(8)]], None)
