"""Each run has its own mesh: fitting, the predicted shape, and every call that takes such a model."""

from dataclasses import replace

import jax
import numpy as np
import pytest
import xarray as xr
from scipy.integrate import solve_ivp

import dcjax
from dcjax import plot
from tests import toys
from tests.geometry.bodies import HIGH, LOW, block, heat, plate, plates

X = np.random.default_rng(3).uniform([0.38, 0.11], [0.62, 0.21], (4, 2))
KEY = jax.random.key(0)
# The first lies in the hole of every shape here, and the last beyond the plate.
PLACES = np.array([[0.5, 0.5], [0.1, 0.9], [0.9, 0.45], [0.5, 0.2], [1.1, 0.5]])
CENTRE = np.array([0.51, 0.17])


@pytest.fixture(scope="module")
def runs():
    return plates()


@pytest.fixture(scope="module")
def moving(runs):
    return dcjax.fit(*runs[:2], coords=runs[2])


def judged(mean, var, truth):
    """The relative error, the share inside the 95% intervals, and the predicted error over the real one."""
    misses = np.asarray(mean) - truth
    size = np.linalg.norm(misses)
    return size / np.linalg.norm(truth), np.mean(abs(misses) <= 1.96 * np.sqrt(var)), np.sqrt(np.sum(var)) / size


def test_the_field_on_a_new_mesh_is_accurate_and_honest(moving):
    meshes = [plate(x, 0.04) for x in X]
    mean, var = np.hstack([dcjax.predict(moving, x, on=mesh) for x, mesh in zip(X, meshes, strict=True)])
    error, inside, width = judged(mean, var, np.hstack([heat(x, one.points) for x, one in zip(X, meshes, strict=True)]))
    assert error < 0.004 and inside > 0.9 and width < 4


def test_the_predicted_mesh_has_the_hole_and_carries_the_field(moving):
    mesh, mean = dcjax.predict_mesh(moving, X), dcjax.predict_mean(moving, X)
    for x, points, field in zip(X, np.asarray(mesh.points), mean, strict=True):
        assert np.linalg.norm(points - [x[0], 0.5], axis=1).min() == pytest.approx(x[1], abs=0.004)
        sizes = np.linalg.det(points[mesh.cells[:, 1:]] - points[mesh.cells[:, :1]]) / 2
        assert abs(sizes.sum()) == abs(sizes).sum() == pytest.approx(1 - np.pi * x[1] ** 2, abs=0.004)
        np.testing.assert_allclose(field, heat(x, points), atol=0.04)


@pytest.mark.slow
def test_outside_is_nan_in_predictions_intervals_and_draws(moving):
    prediction, (low, high) = dcjax.predict(moving, CENTRE, on=PLACES), dcjax.interval(moving, CENTRE, on=PLACES)
    draws = dcjax.sample(moving, CENTRE, KEY, 400, on=PLACES)
    for found in (*prediction, low, high, *draws):
        np.testing.assert_array_equal(np.isnan(found), [1, 0, 0, 0, 1])
    np.testing.assert_allclose(prediction.mean[1:4], heat(CENTRE, PLACES[1:4]), atol=0.02)
    np.testing.assert_allclose(high - low, 2 * 1.96 * prediction.std, 0.1)
    np.testing.assert_allclose(draws.std(0), prediction.std, 0.35)


def test_gradients_flow_through_the_field_and_the_shape(moving):
    def area(x):
        mesh = dcjax.predict_mesh(moving, x)
        edges = mesh.points[mesh.cells[:, 1:]] - mesh.points[mesh.cells[:, :1]]
        return abs(edges[:, 0, 0] * edges[:, 1, 1] - edges[:, 0, 1] * edges[:, 1, 0]).sum() / 2

    np.testing.assert_allclose(jax.grad(area)(CENTRE), [0, -2 * np.pi * CENTRE[1]], atol=0.04)
    place, steps = PLACES[2:3], 1e-6 * np.eye(2)
    read = jax.jit(jax.grad(lambda model, x, at: dcjax.predict(model, x, on=at).mean[0], (1, 2)))
    by_inputs, by_place = read(moving, CENTRE, place)
    np.testing.assert_allclose(
        by_inputs, [(heat(CENTRE + h, place) - heat(CENTRE, place))[0] / 1e-6 for h in steps], 0.1
    )
    np.testing.assert_allclose(by_place[0], (heat(CENTRE, place + steps) - heat(CENTRE, place)) / 1e-6, atol=0.3)


def test_sensors_by_position_find_the_shape(moving):
    sensors, steps = np.array([[0.15, 0.5], [0.85, 0.5], [0.5, 0.85], [0.5, 0.36]]), np.indices((7, 7)).reshape(2, -1).T
    candidates = [0.44, 0.1] + 0.02 * steps
    found = dcjax.log_likelihood(moving, candidates, heat([0.52, 0.12], sensors), 0.02, sensors)
    assert np.isfinite(found).all()
    np.testing.assert_allclose(candidates[np.argmax(found)], [0.52, 0.12])


@pytest.mark.slow
def test_a_file_keeps_the_shape_in_either_precision(moving, tmp_path, precision):
    dcjax.save(moving, tmp_path / "model.npz")
    loaded = dcjax.load(tmp_path / "model.npz")
    found = dcjax.predict(loaded, CENTRE, on=PLACES)
    with jax.enable_x64(True):
        expected = dcjax.predict(moving, CENTRE, on=PLACES)
    np.testing.assert_allclose(found.mean, expected.mean, atol=3e-3 if found.mean.dtype == np.float32 else 0)


@pytest.mark.slow
def test_refit_validation_indices_and_plots(moving, runs):
    xs, ys, coords = runs
    mesh = plate(X[0], 0.04)
    more = [xs[0], np.r_[xs[1], X[:1]]], [ys[0], [*ys[1], heat(X[0], mesh.points)]]
    refitted = dcjax.refit(moving, *more, coords=[coords[0], [*coords[1], mesh]])
    shapes = [dcjax.predict_mesh(model, X[0]) for model in (moving, refitted)]
    np.testing.assert_array_equal(shapes[0].cells, shapes[1].cells)
    assert judged(*dcjax.predict(refitted, X[0], on=mesh), heat(X[0], mesh.points))[0] < 0.003
    validation = dcjax.leave_one_out(moving, xs, ys, coords=coords, folds=3)
    assert validation.rmse < 0.03 and validation.coverage > 0.85
    indices = dcjax.sobol_indices(moving, LOW, HIGH, samples=256)
    above = np.linalg.norm(np.asarray(shapes[0].points) - [0.5, 1], axis=1).argmin()
    assert indices.total[1, above] > 0.9
    (image,) = plot.sensitivity(indices, mesh=shapes[0])[0].collections
    np.testing.assert_array_equal(image.get_array(), indices.total[0])
    assert "level 0 ×" in dcjax.summary(moving)
    probed = dcjax.probe(moving, PLACES[1:4])
    np.testing.assert_allclose(dcjax.predict(probed, X).mean, dcjax.predict(moving, X, on=PLACES[1:4]).mean)
    assert dcjax.suggest(probed, X, [1, 10]).gain > 0 and dcjax.variance_by_level(probed, X).shape == (2, 4, 3)


def flow(x, size):
    """A vector at the nodes over time, and a number."""
    points, times = plate(x, size).points, np.linspace(0, 1, 4)
    velocity = heat(x, points)[:, None] * [1, -2] * (1 + times[:, None, None])
    coords = {"x": ("node", points[:, 0], {"units": "m"}), "y": ("node", points[:, 1]), "time": times}
    return xr.Dataset({"u": (("time", "node", "component"), velocity, {"units": "m/s"}), "mass": x.sum()}, coords)


@pytest.mark.slow
def test_a_list_of_datasets_with_vectors_and_times_needs_no_coords():
    (xs,) = dcjax.nested_design(LOW, HIGH, [12])
    model = dcjax.fit([xs], [[flow(x, 0.05) for x in xs]])
    on = (np.array([0.5]), PLACES)
    found = dcjax.to_xarray(model, dcjax.predict(model, CENTRE, on=on), on=on)
    assert found.u_mean.dims == ("time", "node", "component") and found.u_mean.units == "m/s"
    expected = np.where([1, 0, 0, 0, 1], np.nan, heat(CENTRE, PLACES))[:, None] * [1.5, -3]
    np.testing.assert_allclose(found.u_mean[0], expected, atol=0.1)
    np.testing.assert_allclose(found.mass_mean, CENTRE.sum(), 0.01)
    np.testing.assert_array_equal(found.y, PLACES[:, 1])


@pytest.mark.slow
def test_cell_data_in_a_solid_that_grows():
    def run(x, k):
        points, cells = block("Hex", [6 + k % 3, 7 - k % 2, 6], k)
        points = points * [1 + x[0], 1, x[1]]
        return dcjax.Mesh(points, cells), np.sin(points[cells].mean(1) @ [1, x[0], 0.5])

    (xs,) = dcjax.nested_design(toys.LOW, toys.HIGH, [16])
    meshes, fields = zip(*map(run, xs, range(16)), strict=True)
    model, (mesh, truth) = dcjax.fit([xs], [list(fields)], coords=[list(meshes)]), run(toys.QUERY[0], 20)
    error, inside, width = judged(*dcjax.predict(model, toys.QUERY[0], on=mesh), truth)
    assert error < 0.02 and inside > 0.9 and width < 5


@pytest.mark.slow
def test_a_grid_that_only_deforms_is_fitted_as_it_is():
    def nodes(x, count):
        s, t = np.meshgrid(np.linspace(0, 1, count), np.linspace(0, 1, 6), indexing="ij")
        return np.stack([s * x[1], t + x[0] * s**2], axis=-1).reshape(-1, 2)

    xs = dcjax.nested_design(toys.LOW, toys.HIGH, [20, 8])
    coords = [np.array([nodes(x, count) for x in own]) for own, count in zip(xs, (7, 13), strict=True)]
    model = dcjax.fit(xs, [np.sin(own) for own in coords], coords=coords)
    wanted = np.array([nodes(x, 13) for x in toys.QUERY])
    np.testing.assert_allclose(dcjax.predict_mesh(model, toys.QUERY).points, wanted, atol=2e-3)
    np.testing.assert_allclose(dcjax.predict_mean(model, toys.QUERY), np.sin(wanted), atol=0.01)
    np.testing.assert_allclose(dcjax.predict_mean(model, [0.5, 2], on=[1.0, 0.5]), np.sin([[1, 0.5]]), atol=0.01)
    with pytest.raises(ValueError, match="pass the mesh of every run in coords again"):
        dcjax.refit(model, xs, [np.sin(own) for own in coords])


@pytest.mark.parametrize("is_stretched", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_solvers_own_time_steps(is_stretched):
    def decay(x, times=None):
        span = (0, x[1] if is_stretched else 2)
        run = solve_ivp(lambda t, u: -x[1] * u + np.cos(3 * t + x[0]), span, [1.0], t_eval=times, rtol=1e-8, atol=1e-8)
        return run.t, run.y[0]

    (xs,), x = dcjax.nested_design(toys.LOW, toys.HIGH, [24]), np.array([0.4, 1.7])
    times, fields = zip(*map(decay, xs), strict=True)
    model, wanted = dcjax.fit([xs], [list(fields)], coords=[list(times)]), np.linspace(0, 1.7, 30)
    mean, var = dcjax.predict(model, x, on=np.r_[wanted, 2.1])
    error, inside, width = judged(mean[:-1], var[:-1], decay(x, wanted)[1])
    assert np.isnan(mean[-1]) and error < 2e-3 and inside > 0.9 and width < 15


def test_bad_input_names_its_cause(moving, runs):
    xs, ys, coords = (own[1:] for own in runs)
    with pytest.raises(ValueError, match=r"coords\[0\] has 5 entries and ys\[0\] has 6 runs"):
        dcjax.fit(xs, ys, coords=[coords[0][1:]])
    with pytest.raises(ValueError, match=r"coords\[0\], run 4, has \d+ points and \d+ cells.*in one order"):
        dcjax.fit(xs, [[*ys[0][:4], ys[0][4][1:], ys[0][5]]], coords=coords)
    with pytest.raises(ValueError, match=r"coords\[0\], run 5, has another topology"):
        dcjax.fit(xs, ys, coords=[[*coords[0][:5], replace(coords[0][5], cells=coords[0][5].cells[::2])]])
    times = [np.linspace(0, 1 - 0.5 * (k == 2), 9 + k) for k in range(6)]
    with pytest.raises(ValueError, match="run 2, reaches from 0 to 0.5, and most runs from 0 to 1"):
        dcjax.fit(xs, [times], coords=[times])
    with pytest.raises(ValueError, match="on has 3 dimensions and the mesh has 2"):
        dcjax.predict(moving, CENTRE, on=np.eye(3))
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda model: dcjax.refit(model, *runs[:2], coords=runs[2]))(moving)


@pytest.mark.slow
def test_meshes_in_another_order_than_their_inputs_get_a_warning(runs):
    xs, ys, coords = (own[0] for own in runs)
    order = np.random.default_rng(0).permutation(len(xs))
    with pytest.warns(UserWarning, match="The shapes do not follow the inputs"):
        dcjax.fit([xs[order]], [ys], coords=[coords])
