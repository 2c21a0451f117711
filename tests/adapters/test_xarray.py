"""An xarray brings its coordinates, variables and units to a fit, and `to_xarray` puts them on the results."""

import warnings

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib import pyplot

import dcjax
from dcjax import plot
from tests import toys

KEY = jax.random.key(0)
NAMES = ["mach", "angle"]
QUERY = pd.DataFrame(toys.QUERY, columns=NAMES)
XS = [pd.DataFrame(x, columns=NAMES) for x in toys.runs(24, 8)[0]]
# The coarse mesh is uneven and runs backward, so only its coordinates can tell where its cells lie.
DEPTHS = np.linspace(1, 0, 7) ** 2, np.linspace(0, 1, 5)
TIMES = np.linspace(0, 1, 6)


def heat(x, level=1):
    values = toys.at_points(x, DEPTHS[level][:, None], TIMES, bias=0.5 * (1 - level))
    coords = {"depth": ("depth", DEPTHS[level], {"units": "m"}), "time": ("time", TIMES, {"units": "s"})}
    return xr.DataArray(values, dims=("case", "depth", "time"), coords=coords, name="T", attrs={"units": "K"})


def flow(x, level=1):
    """Variables of three shapes, and of very different sizes."""
    field, (a, b) = heat(x, level), np.asarray(x).T
    pressure = 1e6 * np.cos(3 * a[:, None] * DEPTHS[level] + b[:, None])
    return xr.Dataset(
        {
            "T": field,
            "p": (("case", "depth"), pressure, {"units": "kg m-1 s-2"}),
            "drag": ("case", 1e-4 * (a * b + 0.1 * level * a)),
            "area": ("depth", 1 + DEPTHS[level]),
        }
    )


def through_file(model, folder):
    dcjax.save(model, folder / "model.npz")
    loaded = dcjax.load(folder / "model.npz")
    assert jax.tree.structure(loaded) == jax.tree.structure(model)
    return loaded


@pytest.fixture(scope="module")
def of_array(tmp_path_factory):
    return through_file(dcjax.fit(XS, list(map(heat, XS, (0, 1)))), tmp_path_factory.mktemp("array"))


@pytest.fixture(scope="module")
def of_dataset(tmp_path_factory):
    coarse = flow(XS[0], 0)[["drag", "p", "T"]].transpose("time", "depth", "case")
    return through_file(dcjax.fit(XS, [coarse, flow(XS[1])]), tmp_path_factory.mktemp("dataset"))


def relative_error(found, truth):
    return float(np.sqrt(((found - truth) ** 2).mean() / truth.var("case").mean()))


def test_coordinates_become_coords(of_array):
    ys = [heat(x, f).values for f, x in enumerate(XS)]
    by_hand = dcjax.fit(XS, ys, coords=[(depths, TIMES) for depths in DEPTHS])
    np.testing.assert_allclose(dcjax.predict(of_array, QUERY), dcjax.predict(by_hand, QUERY), rtol=1e-9)
    assert toys.error(of_array) < toys.error(dcjax.fit(XS, ys)) / 2
    named = dcjax.to_xarray(by_hand, dcjax.predict_mean(by_hand, QUERY))
    np.testing.assert_array_equal(named["dim_0"], DEPTHS[1])


def test_a_prediction_has_the_users_labels(of_array):
    prediction = dcjax.predict(of_array, QUERY)
    assert isinstance(prediction.mean, jax.Array)
    found = dcjax.to_xarray(of_array, prediction, QUERY[NAMES[::-1]])
    assert found["mean"].dims == found["var"].dims == ("case", "depth", "time")
    assert (found["mean"].units, found["var"].units, found.depth.units) == ("K", "K^2", "m")
    np.testing.assert_array_equal(found["var"], prediction.var)
    np.testing.assert_array_equal(found.angle, QUERY.angle)
    xr.testing.assert_identical(found.depth, heat(QUERY).depth)
    coarse = dcjax.to_xarray(of_array, dcjax.predict_mean(of_array, QUERY, level=0), level=0)
    assert relative_error(coarse, heat(QUERY, 0)) < 0.02
    assert (coarse.name, coarse.units) == ("T", "K")


RESULTS = {
    "one point": (lambda m: dcjax.predict(m, toys.QUERY[0]), "T_var", ("depth", "time")),
    "draws": (lambda m: dcjax.sample(m, QUERY, KEY, 3), "p", ("draw", "case", "depth")),
    "interval": (lambda m: dcjax.interval(m, QUERY), "drag_high", ("case",)),
    "moments": (lambda m: dcjax.propagate(m, QUERY), "p_input_var", ("depth",)),
    "quantiles": (lambda m: dcjax.propagate(m, QUERY, (0.1, 0.9)), "T_quantiles", ("quantile", "depth", "time")),
    "indices": (lambda m: dcjax.sobol_indices(m, toys.LOW, toys.HIGH, samples=256), "p_total", ("input", "depth")),
}


@pytest.mark.slow
@pytest.mark.parametrize(("result", "name", "dims"), RESULTS.values(), ids=RESULTS)
def test_every_result_writes_to_netcdf(of_dataset, result, name, dims, tmp_path):
    found = dcjax.to_xarray(of_dataset, result(of_dataset))
    assert found[name].dims == dims
    assert list(found.coords.get("quantile", [0.1, 0.9])) == [0.1, 0.9]
    assert list(found.coords.get("input", NAMES)) == NAMES
    found.to_netcdf(tmp_path / "result.nc")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "result.nc"), found)


def test_each_variable_of_a_dataset_is_emulated_in_its_own_units(of_dataset):
    found, truth = dcjax.to_xarray(of_dataset, dcjax.predict(of_dataset, QUERY)), flow(QUERY)
    alone = dcjax.fit(XS[1:], [flow(XS[1])])
    alone = dcjax.to_xarray(alone, dcjax.predict_mean(alone, QUERY))
    for name in ("T", "p", "drag"):
        assert relative_error(found[f"{name}_mean"], truth[name]) < relative_error(alone[name], truth[name]) / 2
        assert (abs(found[f"{name}_mean"] - truth[name]) <= 2 * found[f"{name}_var"] ** 0.5).mean() > 0.85
        assert toys.width((found[f"{name}_mean"], found[f"{name}_var"]), truth[name]) < 7
    assert found["p_var"].units == "(kg m-1 s-2)^2"
    np.testing.assert_array_equal(found.area, truth.area)
    assert "T (K) [depth: 5, time: 6]; p (kg m-1 s-2) [depth: 5]; drag" in dcjax.summary(of_dataset)


def test_variables_of_one_shape_are_an_axis_of_quantities():
    ys = [xr.Dataset({"T": heat(x, f), "c": 1e-6 * heat(x, f).transpose() ** 2}) for f, x in enumerate(XS)]
    stacked = [np.stack([y["T"], y["c"].transpose()], axis=1) for y in ys]
    by_hand = dcjax.fit(XS, stacked, coords=[(None, depths, TIMES) for depths in DEPTHS], quantities=0)
    runs = [run.squeeze("case") for _, run in ys[0][["c", "T"]].groupby(xr.DataArray(range(24), dims="case"))]
    model = dcjax.fit(XS, [runs, ys[1]])
    np.testing.assert_allclose(dcjax.predict_mean(model, QUERY), dcjax.predict_mean(by_hand, QUERY), rtol=1e-9)


@pytest.mark.parametrize("cheap", [["T"], ["drag", "T", "extra"], ["extra"]])
def test_a_cheap_level_may_have_other_variables(cheap):
    coarse = flow(XS[0], 0).assign(extra=lambda y: y["T"].mean("depth"))[cheap]
    model = dcjax.fit(XS, [coarse, flow(XS[1])[["T", "drag"]]])
    found = dcjax.to_xarray(model, dcjax.predict_mean(model, QUERY))
    assert relative_error(found["T"], heat(QUERY)) < (0.05 if "T" in cheap else 0.4)
    assert set(dcjax.to_xarray(model, dcjax.predict_mean(model, QUERY, level=0), level=0)) == set(cheap)


def test_datasets_as_weights_masks_readings_and_known_fields(of_dataset):
    named = dcjax.to_xarray(of_dataset, dcjax.predict_mean(of_dataset, QUERY))
    weights = xr.Dataset({"p": flow(QUERY).area.isel(depth=slice(None, None, -1))})
    found = dcjax.predict_mean(dcjax.functional(of_dataset, weights), QUERY)
    np.testing.assert_allclose(found, (named.p * weights.p).sum("depth"), rtol=1e-9)
    probe = dcjax.probe(of_dataset, xr.Dataset({"p": named.depth > 0.6}))
    np.testing.assert_allclose(dcjax.predict_mean(probe, QUERY), named.p[:, 3:], rtol=1e-9)
    readings = flow(QUERY)[["p"]].isel(case=0).where(named.depth > 0.6)
    np.testing.assert_allclose(
        dcjax.log_likelihood(of_dataset, toys.QUERY[0], readings, xr.Dataset({"T": 1.0, "p": 1e4, "drag": 1.0})),
        dcjax.log_likelihood(probe, toys.QUERY[0], readings.p.values[3:], 1e4),
    )
    sharper = dcjax.predict(of_dataset, QUERY, known=flow(QUERY, 0))
    assert sharper.var.sum() < dcjax.predict(of_dataset, QUERY).var.sum()
    with pytest.raises(ValueError, match=r"lacks the variables \['drag', 'p'\]|lacks the variables \['p', 'drag'\]"):
        dcjax.predict(of_dataset, QUERY, known=flow(QUERY, 0)[["T"]])
    with pytest.raises(ValueError, match=r"\['q'\]"):
        dcjax.functional(of_dataset, weights.assign(q=weights.p))


def test_refit_and_validation_keep_the_labels(of_dataset, of_array):
    ys = [flow(x, f)[["p", "drag", "T"]] for f, x in enumerate(XS)]
    again = dcjax.refit(of_dataset, XS, ys)
    toys.assert_alike(dcjax.predict(again, QUERY), dcjax.predict(of_dataset, QUERY))
    validation = dcjax.leave_one_out(of_dataset, XS, ys, folds=4)
    check = dcjax.to_xarray(of_dataset, validation)
    np.testing.assert_array_equal(check.p_truth, ys[1].p)
    assert 0.5 < check.coverage <= 1
    assert toys.width((check.p_mean, check.p_var), check.p_truth) < 5
    error, share = ((check.p_mean - check.p_truth) ** 2).mean() ** 0.5, relative_error(check.p_mean, check.p_truth)
    assert f"p (kg m-1 s-2): RMSE {float(error):.3g}, or {share:.2%} of the spread" in str(validation)
    assert "same order" not in str(validation)
    assert "same order" in str(validation._replace(truth=validation.truth[::-1]))
    bare = dcjax.refit(of_array, XS, [heat(x, f).values for f, x in enumerate(XS)])
    assert bare.plan.schema == of_array.plan.schema
    fewer = dcjax.refit(of_array, XS, [heat(x, f).isel(time=slice(4)) for f, x in enumerate(XS)])
    assert relative_error(dcjax.to_xarray(fewer, dcjax.predict_mean(fewer, QUERY)), heat(QUERY)) < 0.05


def test_files_that_hold_their_own_inputs(of_dataset, tmp_path):
    for f, x in enumerate(XS):
        flow(x, f).assign({name: ("case", x[name]) for name in NAMES}).to_netcdf(tmp_path / f"{f}.nc")
    with xr.open_dataset(tmp_path / "0.nc", chunks={"case": 5}) as coarse, xr.open_dataset(tmp_path / "1.nc") as fine:
        model = dcjax.fit([coarse[NAMES], fine[NAMES]], [coarse, fine])
        with pytest.warns(UserWarning, match="values of mach in different orders"):
            dcjax.fit([XS[1][::-1]], [fine])
    np.testing.assert_allclose(dcjax.predict_mean(model, QUERY), dcjax.predict_mean(of_dataset, QUERY), rtol=1e-6)


def test_a_list_of_runs_is_checked_for_its_order(of_array):
    runs = [run.assign_attrs(mach=mach) for run, mach in zip(heat(XS[1]), XS[1].mach, strict=True)]
    runs[3] = runs[3].isel(depth=slice(None, None, -1))
    model = dcjax.fit(XS, [heat(XS[0], 0), runs])
    np.testing.assert_allclose(dcjax.predict_mean(model, QUERY), dcjax.predict_mean(of_array, QUERY), rtol=1e-9)
    with pytest.warns(UserWarning, match="values of mach in different orders"):
        dcjax.fit(XS[1:], [runs[::-1]])
    with pytest.warns(UserWarning, match="in degC in run 7, and before that in K"):
        dcjax.fit(XS[1:], [[*runs[:7], runs[7].assign_attrs(units="degC")]])
    with pytest.raises(ValueError, match="run 7, reaches from 0 to 2, and most runs from 0 to 1"):
        dcjax.fit(XS[1:], [[*runs[:7], runs[7].assign_coords(time=2 * TIMES)]])


@pytest.mark.parametrize(("dims", "run"), [(("trial", "sample"), "trial"), (("place", "run"), "run")])
def test_the_runs_of_a_square_array(dims, run):
    y = xr.DataArray(toys.field(XS[1], shape=(8, 1))[..., 0], dims=(run, *set(dims) - {run}))
    model = dcjax.fit(XS[1:], [y.transpose(*dims)])
    np.testing.assert_allclose(dcjax.predict_mean(model, XS[1]), y, atol=0.05)


AXES = {
    "dates": pd.date_range("2020-01-01", periods=6),
    "durations": pd.to_timedelta(np.arange(6), "h"),
    "a model's calendar": xr.date_range("2020-02-27", periods=6, calendar="360_day", use_cftime=True),
    "text": list("abcdeé"),
    "float32": np.float32(TIMES),
}


@pytest.mark.parametrize("axis", AXES.values(), ids=AXES)
def test_coordinates_of_every_kind_survive(axis, tmp_path):
    extra = {"latitude": (("depth", "time"), np.ones((5, 6))), "height": 2.0}
    y = heat(XS[1]).assign_coords(time=axis, seed=("case", range(8)), **extra)
    model = through_file(dcjax.fit(XS[1:], [y]), tmp_path)
    found = dcjax.to_xarray(model, dcjax.predict_mean(model, XS[1]))
    xr.testing.assert_identical(found.coords.to_dataset(), y.drop_vars("seed").coords.to_dataset())
    found.to_netcdf(tmp_path / "result.nc")


def meshes(coarse, fine):
    return dcjax.fit(XS, [coarse, fine], dcjax.Config(without=["alignment"])).plan.schema.meshes


def test_coordinates_that_are_no_positions_are_not_used():
    coarse, fine = map(heat, XS, (0, 1))
    counted = meshes(coarse.assign_coords(depth=range(7)), fine.assign_coords(depth=range(5)))
    assert [mesh.axes[0] for mesh in counted] == [None, None]
    for attrs, words in (({"units": "mm"}, "depth in mm, not in m"), ({}, "depth from 0 to 1000, not from 0 to 1")):
        with pytest.warns(UserWarning, match=words):
            assert meshes(coarse.assign_coords(depth=("depth", 1000 * DEPTHS[0], attrs)), fine)[0].axes[0] is None


def test_bad_input_names_its_cause(of_array):
    with pytest.raises(TypeError, match="variable status"):
        dcjax.fit(XS[1:], [flow(XS[1]).assign(status=("case", ["ok"] * 8))])
    with pytest.raises(TypeError, match="open_dataset"):
        dcjax.fit(XS[1:], [["run0.nc"] * 8])
    with pytest.raises(TypeError, match="input 'file'"):
        dcjax.fit([XS[1].assign(file=[f"run{run}.nc" for run in range(8)])], [heat(XS[1])])
    with pytest.warns(UserWarning, match="'run_id' that seems to number the runs"):
        dcjax.fit([XS[1].assign(run_id=range(8))], [heat(XS[1])])
    with pytest.raises(ValueError, match="8 runs in xs.*7 in ys"):
        dcjax.fit(XS[1:], [flow(XS[1][:7])])
    with pytest.raises(ValueError, match="the model and the level that made it"):
        dcjax.to_xarray(of_array, dcjax.predict_mean(of_array, QUERY, level=0))
    with pytest.raises(ValueError, match="x has shape"):
        dcjax.to_xarray(of_array, dcjax.predict(of_array, QUERY), QUERY[:3])
    with pytest.raises(TypeError, match="result is a tuple"):
        dcjax.to_xarray(of_array, tuple(dcjax.predict(of_array, QUERY)))
    with pytest.warns(UserWarning, match="same labels for their runs, in different orders"):
        dcjax.fit([XS[1][::-1]], [heat(XS[1]).assign_coords(case=range(8))])


def test_a_query_may_be_a_dict(of_array, model):
    expected = dcjax.predict_mean(of_array, toys.QUERY)
    for query in (QUERY[NAMES[::-1]].to_dict("list"), QUERY.to_dict("records"), QUERY.to_xarray()):
        np.testing.assert_allclose(dcjax.predict_mean(of_array, query), expected)
    point = QUERY.iloc[0].to_dict()
    np.testing.assert_allclose(dcjax.predict_mean(of_array, point), expected[0])
    np.testing.assert_allclose(dcjax.predict_mean(of_array, point | {"mach": QUERY.mach})[0], expected[0])
    by_name, by_place = map(jax.grad(lambda x: dcjax.predict_mean(of_array, x).sum()), (point, toys.QUERY[0]))
    np.testing.assert_allclose([by_name[name] for name in NAMES], by_place)
    with pytest.raises(ValueError, match=r"lacks \['angle'\] and has the unknown \['angel'\]"):
        dcjax.predict(of_array, {"mach": 0.5, "angel": 2})
    with pytest.raises(ValueError, match=r"has the unknown \['file'\]"):
        dcjax.predict(of_array, QUERY.assign(file="a"))
    with pytest.raises(ValueError, match="vectors of one length"):
        dcjax.predict(of_array, {"mach": [0.5, 0.6], "angle": [1, 2, 3]})
    with pytest.raises(ValueError, match="the model's have none"):
        dcjax.predict(model, point)


def test_one_named_input_gives_a_bare_field():
    model = dcjax.fit([{"mach": XS[1].mach}], [np.outer(XS[1].mach, [1, 2])])
    np.testing.assert_allclose(dcjax.predict_mean(model, {"mach": 0.5}), [0.5, 1], atol=1e-3)


def test_messages_name_the_input(of_array):
    with pytest.warns(UserWarning, match="input 'angle'"):
        dcjax.predict_mean(of_array, {"mach": 0.5, "angle": 40})
    with pytest.raises(ValueError, match="input 'mach'"):
        dcjax.predict_mean(of_array, {"mach": np.nan, "angle": 2})
    with pytest.raises(ValueError, match="run 0, input 'angle'"):
        dcjax.fit([XS[1].assign(angle=np.inf)], [heat(XS[1])])


def test_a_notebook_shows_the_summary(data):
    model = dcjax.fit([{"a<b": data[0][1][:, 0], "c": data[0][1][:, 1]}], data[1][1:])
    assert model._repr_html_() == "<pre>" + dcjax.summary(model).replace("<", "&lt;").replace("'", "&#x27;") + "</pre>"
    assert jax.tree.map(np.zeros_like, model)._repr_html_() is None


def test_each_variable_has_overall_indices_of_its_own(of_dataset):
    indices = dcjax.sobol_indices(of_dataset, toys.LOW, toys.HIGH, samples=256)
    named = dcjax.to_xarray(of_dataset, indices)
    only_p = dcjax.probe(of_dataset, xr.Dataset({"p": True}))
    alone = dcjax.sobol_indices(only_p, toys.LOW, toys.HIGH, samples=256)
    np.testing.assert_allclose(named.p_overall_total, alone.overall_total, atol=0.01)  # A cell's is clipped at 1.
    np.testing.assert_allclose(named.drag_overall_first, named.drag_first)
    assert abs(named.p_overall_total - named.overall_total).max() > 0.02
    assert (
        plot.sensitivity(indices, variable="p")[0].get_title() == f"mach: {named.p_overall_total.values[0]:.2f} overall"
    )


def test_pictures_take_their_labels_from_the_names(of_dataset):
    indices = dcjax.sobol_indices(of_dataset, toys.LOW, toys.HIGH, samples=256)
    named, (first, second) = dcjax.to_xarray(of_dataset, indices), plot.sensitivity(indices)
    assert (first.get_xlabel(), first.get_ylabel(), second.get_title()[:6]) == ("time (s)", "depth (m)", "angle:")
    np.testing.assert_array_equal(second.images[0].get_array(), named.T_total.sel(input="angle"))
    np.testing.assert_allclose(second.images[0].get_extent(), [-0.1, 1.1, -0.125, 1.125])
    line = plot.sensitivity(indices, variable="p")[0].lines[0]
    np.testing.assert_array_equal(line.get_data(), [DEPTHS[1], named.p_total.sel(input="mach")])
    uneven = plot.field(heat(QUERY, 0)[0]).collections[0]
    np.testing.assert_array_equal(uneven.get_array(), heat(QUERY, 0)[0, ::-1])
    assert uneven.colorbar.ax.get_ylabel() == "T (K)"
    assert plot.slices(heat(QUERY)[0], [1])[0].get_title() == "depth (m) = 0.25"
    truth = heat(QUERY)[0]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert not plot.comparison(truth, truth.T, np.ones((5, 6)))[2].images[0].get_array().any()
    with pytest.raises(ValueError, match=r"\['T', 'p', 'drag'\]"):
        plot.bases(of_dataset, variable="q")
    pyplot.close("all")
