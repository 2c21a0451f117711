"""`on=` and sensors by position, for models whose runs share their cells."""

import jax
import numpy as np
import pytest
import xarray as xr
from scipy.interpolate import RegularGridInterpolator
from scipy.stats import multivariate_normal

import dcjax
from benchmarks.shapes.meshers import straight
from dcjax._labels.checks import check_data
from dcjax._meshes.meshes import interpolation
from dcjax._meshes.schema import schema_for
from tests import toys
from tests.geometry.bodies import meshed

S, T = (np.linspace(0, 1, size) for size in toys.SHAPE)
PLACES = np.random.default_rng(0).random((40, 2))
XS, YS = toys.runs(24, 8)


@pytest.fixture(scope="module")
def gridded():
    return dcjax.fit(XS, YS, coords=[(S, T)] * 2)


def test_a_grid_is_interpolated_as_by_scipy_and_the_bars_count_that(gridded):
    whole, found = dcjax.predict(gridded, toys.QUERY), dcjax.predict(gridded, toys.QUERY, on=PLACES)
    expected = RegularGridInterpolator((S, T), np.moveaxis(whole.mean, 0, -1))(PLACES).T
    np.testing.assert_allclose(found.mean, expected, atol=1e-12)
    truth = toys.at_points(toys.QUERY, *PLACES.T)
    assert toys.judged(found, truth)[1] > 0.9 and toys.width(found, truth) < 2.5
    assert found.std.mean() > 3 * whole.std.mean()
    np.testing.assert_allclose(dcjax.predict(gridded, toys.QUERY, on=(S, T)), whole, 1e-8)


def test_one_axis_may_be_asked_for_alone_and_beyond_it_is_nan(gridded):
    whole, found = (dcjax.predict_mean(gridded, toys.QUERY, level=0, on=on) for on in (None, (None, [0.1, 1.01])))
    np.testing.assert_allclose(found[..., 0], whole[..., :2].mean(2))
    assert found.shape == (16, 5, 2) and np.isnan(found[..., 1]).all()


def test_known_fields_count_at_positions(gridded):
    known = toys.field(toys.QUERY, 0.5)
    whole = dcjax.predict_mean(gridded, toys.QUERY, known=known)
    np.testing.assert_allclose(
        dcjax.predict_mean(gridded, toys.QUERY, known=known, on=[[0.25, 0.4]])[:, 0], whole[:, 1, 2]
    )


def test_sensors_at_nodes_have_the_likelihood_of_those_cells(gridded):
    cells, x = np.array([[0, 1], [2, 3], [4, 5]]), toys.QUERY[0]
    places, readings = np.c_[S[cells[:, 0]], T[cells[:, 1]]], toys.field(x[None])[0][tuple(cells.T)]
    by_index = dcjax.log_likelihood(gridded, x, readings, 1e-4, cells)
    assert dcjax.log_likelihood(gridded, x, readings, 1e-4, places) == pytest.approx(float(by_index), 1e-6)
    between, readings = dcjax.probe(gridded, PLACES[:3]), toys.at_points(x[None], *PLACES[:3].T)[0]
    draws = dcjax.sample(between, x, jax.random.key(0), 8000)
    expected = multivariate_normal(draws.mean(0), np.cov(draws.T) + 1e-8 * np.eye(3)).logpdf(readings)
    assert dcjax.log_likelihood(between, x, readings, 1e-4) == pytest.approx(expected, abs=0.5)
    with pytest.warns(UserWarning, match="Some sensors lie outside the body"):
        dcjax.log_likelihood(gridded, x, readings, 1e-4, places + [0.2, 0])


@pytest.mark.slow
def test_named_axes_take_their_columns_in_the_order_x_y_and_masks_and_bounds_hold():
    fields = np.where((S[:, None] > 0.9) & (T > 0.9), np.nan, YS[1] ** 2)
    model = dcjax.fit(XS[1:], [xr.DataArray(fields, {"y": S, "x": T}, ("run", "y", "x"))], bounds=(0, None))
    places = np.array([[0.2, 0.75], [0.9, 0.9], [0.8, 1.0]])
    low, high = dcjax.interval(model, XS[1], on=places)
    assert np.isnan(low[:, 1]).all() and (low[:, [0, 2]] >= 0).all()
    at_nodes = np.array(dcjax.interval(model, XS[1]))[..., [3, 4], [1, 4]]
    np.testing.assert_allclose(np.array([low, high])[..., [0, 2]], at_nodes, atol=1e-9)


def test_levels_are_interpolated_through_their_own_cells_and_not_across_a_slit():
    slit = straight([0, 0], [1, 0], [1, 1], [0.505, 1], [0.505, 0.1], [0.505, 0.1 - 1e-9])[:4]
    outline = slit + straight([0.505, 0.1], [0.495, 0.1], [0.495, 1], [0, 1], [0, 0])
    fine = meshed([outline], 0.03)
    # On the coarse mesh the two sides of the slit have their nodes at other heights.
    points = np.array(
        [[0, 0], [1, 0], [1, 1], [0.505, 1], [0.505, 0.1], [0.495, 0.1], [0.495, 1], [0, 1], [0.505, 0.6]]
    )
    coarse = dcjax.Mesh(points, [[0, 1, 4], [0, 4, 5], [1, 8, 4], [1, 2, 8], [2, 3, 8], [0, 5, 7], [5, 6, 7]])
    data = check_data(XS, [np.zeros((len(x), len(mesh.points))) for x, mesh in zip(XS, (coarse, fine), strict=True)])
    found = interpolation(*schema_for(data, [coarse, fine], None).meshes) @ (np.arange(9) == 8)
    assert not found[fine.points[:, 0] < 0.5].any() and found.max() > 0.9


def test_bad_positions_name_their_cause(gridded, model):
    with pytest.raises(ValueError, match="on holds positions.*fit it with coords"):
        dcjax.predict(model, toys.QUERY, on=PLACES)
    with pytest.raises(ValueError, match="several axes.*pass a tuple"):
        dcjax.predict(gridded, toys.QUERY, on=np.linspace(0, 1, 9))
    with pytest.raises(ValueError, match=r"on has the point \[nan, 0.5\]"):
        dcjax.predict(gridded, toys.QUERY, on=[[np.nan, 0.5]])
    with pytest.raises(ValueError, match="transpose it"):
        dcjax.predict(gridded, toys.QUERY, on=PLACES.T)
