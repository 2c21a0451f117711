"""Fill values, masks and cells that are held fixed change nothing elsewhere."""

import dask.array as da
import jax
import netCDF4
import numpy as np
import pytest
import xarray as xr

import dcjax
from tests import toys

LAND = np.zeros(toys.SHAPE, bool)
LAND[0, :3] = LAND[3, 4] = True
CONFIGS = pytest.mark.parametrize("config", [dcjax.Config(), dcjax.Config.paper(4)], ids=["default", "paper"])


def predicted(xs, ys, config=None, **options):
    return dcjax.predict(dcjax.fit(xs, ys, config, **options), toys.QUERY)


def filled(ys, *fills):
    return [y if fill is None else np.where(LAND, fill, y) for y, fill in zip(ys, fills, strict=True)]


@pytest.mark.slow
@CONFIGS
@pytest.mark.parametrize("fills", [(1e20, 1e20), (-9999, 9.96921e36), (np.nan, -1e30), (3e38, 0)], ids=str)
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_fill_value_is_as_good_as_a_mask(data, precision, config, fills, dtype):
    xs, ys = data[0], [(1e-3 * y).astype(dtype) for y in data[1]]
    found = predicted(xs, filled(ys, *fills), config)
    toys.assert_alike(found, predicted(xs, filled(ys, np.nan, np.nan), config), ~LAND)
    np.testing.assert_allclose(np.asarray(found.mean)[:, LAND], fills[1], rtol=1e-6)
    assert not np.asarray(found.var)[:, LAND].any()


@pytest.mark.slow
@CONFIGS
@pytest.mark.parametrize("level", [0, 1])
def test_the_size_of_a_constant_at_one_level_does_not_matter(data, config, level):
    xs, ys = data
    huge, zero = (predicted(xs, filled(ys, *np.roll([fill, None], level)), config) for fill in (1e20, 0))
    toys.assert_alike(huge, zero, ~LAND)
    assert toys.judged(huge, cells=~LAND)[0] < 3 * toys.judged(predicted(xs, ys, config), cells=~LAND)[0]


def test_a_fill_value_does_not_leak_through_interpolation(data):
    xs, ys = data
    coarse = toys.field(xs[0], 0.5, (4, 5))
    found = [predicted(xs, [np.where(np.eye(4, 5), fill, coarse), ys[1]]) for fill in (1e20, 0)]
    toys.assert_alike(*found)
    assert toys.judged(found[0])[1] > 0.9
    assert toys.width(found[0]) < 3


@pytest.mark.slow
def test_a_fill_value_inside_jit(data):
    xs, ys = data
    found, expected = (
        dcjax.predict(jax.jit(dcjax.fit_traceable, static_argnums=2)(xs, ys, dcjax.Config.paper(3)), toys.QUERY)
        for ys in (filled(ys, 1e20, 1e20), filled(ys, 0, 0))
    )
    toys.assert_alike(found, expected, ~LAND)


@pytest.mark.slow
@CONFIGS
def test_a_cell_that_only_the_top_level_holds_fixed(data, precision, config):
    xs, ys = data
    model = dcjax.fit(xs, filled(ys, None, 273.15), config)
    function = dcjax.sample_function(model, jax.random.key(0))
    told = dcjax.predict_mean(model, toys.QUERY, known=toys.field(toys.QUERY, 0.5))
    for fields in (dcjax.predict(model, toys.QUERY).mean, function(toys.QUERY), told):
        np.testing.assert_allclose(np.asarray(fields)[:, LAND], 273.15, rtol=1e-7)
    indices = dcjax.sobol_indices(model, toys.LOW, toys.HIGH, samples=256)
    assert not np.asarray(indices.total)[:, LAND].any()
    assert not np.asarray(indices.first)[:, LAND].any()
    assert toys.judged(dcjax.predict(model, toys.QUERY, level=0), toys.field(toys.QUERY, 0.5), LAND)[0] < 0.1


@pytest.mark.slow
@pytest.mark.parametrize(("without", "widest"), [((), 8), ("alignment", 3)])
def test_a_front_that_no_fine_run_has_reached_keeps_its_error_bar(without, widest):
    x, s = np.linspace(0, 1, 24), np.linspace(0, 1, 30)
    y = np.maximum(x[:, None] - s, 0)
    mean, var = dcjax.predict(dcjax.fit([x, x[:16:2]], [0.9 * y, y[:16:2]], dcjax.Config(without=without)), 1.0)
    assert (2.1 * np.sqrt(var) > abs(mean - y[-1]))[18:29].all()
    assert toys.width((mean[None], var[None]), y[-1:], np.s_[18:29]) < widest


def netcdf_variables(ys, path, dtype="f8", **attributes):
    file = netCDF4.Dataset(path, "w")
    for name, size in zip(("run0", "run1", "s", "t"), (*map(len, ys), *toys.SHAPE), strict=True):
        file.createDimension(name, size)
    for f, y in enumerate(ys):
        variable = file.createVariable(f"y{f}", dtype, (f"run{f}", "s", "t"), fill_value=-32000)
        variable.setncatts(attributes)
        variable[:] = y
    return file


MASKED = {
    "netCDF4": lambda ys, path: list(netcdf_variables(ys, path).variables.values()),
    "packed netCDF4": lambda ys, path: list(netcdf_variables(ys, path, "i4", scale_factor=1e-8).variables.values()),
    "xarray on disk": lambda ys, path: netcdf_variables(ys, path).close() or list(xr.open_dataset(path).values()),
    "dask": lambda ys, _: [da.from_array(y, chunks=(5, 2, 6), asarray=False) for y in ys],
    "xarray on dask": lambda ys, _: [xr.DataArray(y).chunk(3) for y in ys],
    "a list of runs": lambda ys, _: [list(y) for y in ys],
}


@pytest.mark.slow
@pytest.mark.parametrize("store", MASKED.values(), ids=MASKED)
def test_masks_are_honoured(data, store, tmp_path):
    xs, ys = data
    masked = [np.ma.array(y + 5 * LAND * y, mask=np.broadcast_to(LAND, y.shape)) for y in ys]
    found = predicted(xs, store(masked, tmp_path / "runs.nc"))
    assert np.isnan(np.asarray(found.mean)[:, LAND]).all()
    toys.assert_alike(found, predicted(xs, filled(ys, np.nan, np.nan)), ~LAND)
