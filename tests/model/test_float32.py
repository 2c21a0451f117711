"""A model keeps its accuracy and its error bars in the other precision, however it gets there."""

import pickle

import jax
import joblib
import numpy as np
import pytest

import dcjax
from dcjax import simulators
from tests import toys

RELEASED = toys.ROOT / "tests" / "released"


@pytest.fixture(scope="module")
def smooth():
    """So many runs that a float64 fit has next to no noise, and weights that rounding would destroy."""
    data = toys.runs(64, 16)
    with jax.enable_x64(False):
        native = toys.judged(dcjax.predict(dcjax.fit(*data), toys.QUERY))[0]
    return dcjax.fit(*data), native


def predicted(model):
    return dcjax.predict(model, toys.QUERY)


def loaded(model, path):
    dcjax.save(model, path)
    return predicted(dcjax.load(path))


def exported(model, _):
    function = jax.export.export(jax.jit(lambda x: tuple(dcjax.predict(model, x))))(toys.QUERY.astype(np.float32))
    return jax.export.deserialize(function.serialize()).call(toys.QUERY.astype(np.float32))


def rounded(model):
    return jax.tree.map(lambda leaf: np.asarray(leaf, np.float32), model)


def in_a_worker(model, _):
    return joblib.Parallel(2)([joblib.delayed(dcjax.predict)(model, toys.QUERY)])[0]


ROUTES = {
    "as it is": lambda model, _: predicted(model),
    "loaded": loaded,
    "unpickled": lambda model, _: predicted(pickle.loads(pickle.dumps(model))),
    "in a joblib worker": in_a_worker,
    "closed over": lambda model, _: jax.jit(lambda: predicted(model))(),
    "traced": lambda model, _: jax.jit(predicted)(model),
    "exported": exported,
    "cast by hand": lambda model, _: predicted(rounded(model)),
    "cast by hand, then saved": lambda model, path: loaded(rounded(model), path),
}


@pytest.mark.slow
@pytest.mark.parametrize("route", ROUTES.values(), ids=ROUTES)
def test_a_float64_model_where_jax_is_in_float32(smooth, route, tmp_path):
    model, native = smooth
    with jax.enable_x64(False):
        found = route(model, tmp_path / "model.npz")
    error, inside = toys.judged(found)
    assert found[0].dtype == np.float32
    assert error < 3 * native
    assert inside > 0.9
    assert toys.width(found) < 5


def test_a_function_exported_in_float64_for_float32_inputs(smooth):
    model, native = smooth
    x = toys.QUERY.astype(np.float32)
    function = jax.export.export(jax.jit(lambda x: tuple(dcjax.predict(model, x))))(x)
    with jax.enable_x64(False):
        assert toys.judged(jax.export.deserialize(function.serialize()).call(x))[0] < 3 * native


@pytest.mark.slow
def test_everything_that_takes_a_model_survives_rounding(smooth, data):
    model, key, truth = smooth[0], jax.random.key(0), toys.field(toys.QUERY)
    function, indices = dcjax.sample_function(model, key), dcjax.sobol_indices(model, toys.LOW, toys.HIGH, samples=256)
    with jax.enable_x64(False):
        fields = [
            dcjax.predict_mean(model, toys.QUERY),
            dcjax.sample(model, toys.QUERY, key, 1)[0],
            dcjax.sample_function(model, key)(toys.QUERY),
            pickle.loads(pickle.dumps(function))(toys.QUERY),
            dcjax.predict_mean(dcjax.probe(model, np.arange(30)), toys.QUERY),
            dcjax.predict_mean(dcjax.functional(model, np.eye(30).reshape(30, 5, 6)), toys.QUERY),
            dcjax.predict_mean(dcjax.refit(model, *toys.runs(64, 16)), toys.QUERY),
        ]
        for found in fields:
            np.testing.assert_allclose(np.reshape(found, truth.shape), truth, atol=0.03)
        np.testing.assert_allclose(dcjax.propagate(model, toys.QUERY).mean, truth.mean(0), atol=0.01)
        total = dcjax.sobol_indices(model, toys.LOW, toys.HIGH, samples=256).overall_total
        np.testing.assert_allclose(total, np.asarray(indices.overall_total), atol=0.02)
        assert np.argmax(dcjax.log_likelihood(model, toys.QUERY, truth[3], 0.01)) == 3


@pytest.mark.slow
@pytest.mark.parametrize("config", [dcjax.Config(), dcjax.Config.paper(8)], ids=["default", "paper"])
def test_the_heat_equation_is_loaded_in_float32(config, tmp_path):
    xs, (x,) = (dcjax.nested_design(*simulators.HEAT_BOUNDS, *design) for design in (([64, 8], 0), ([16], 1)))
    *ys, truth = (np.asarray(simulators.heat(*run, 10)) for run in ((xs[0], 16), (xs[1], 32), (x, 32)))
    dcjax.save(dcjax.fit(xs, ys, config), tmp_path / "heat.npz")
    with jax.enable_x64(False):
        predictions = [dcjax.predict(one, x) for one in (dcjax.load(tmp_path / "heat.npz"), dcjax.fit(xs, ys, config))]
    found, native = (toys.judged(one, truth) for one in predictions)
    assert found[0] < 3 * native[0]
    assert found[1] > min(0.9, native[1] - 0.1)
    assert toys.width(predictions[0], truth) < 4


@pytest.mark.slow
@pytest.mark.parametrize("name", ["version1-default", "version1-paper"])
def test_a_version_1_file_is_loaded_in_float32(name):
    expected = np.load(RELEASED / "version1-predictions.npz")
    with jax.enable_x64(False):
        mean, var = jax.device_get(dcjax.predict(dcjax.load(RELEASED / f"{name}.npz"), expected["x"]))
    assert np.nanmax(abs(mean - expected[f"{name}.mean"]) / np.sqrt(var)) < 2
    assert np.nanmean(var) < 9 * np.nanmean(expected[f"{name}.var"])


def test_a_float32_model_is_loaded_in_float64(data, tmp_path):
    with jax.enable_x64(False):
        model = dcjax.fit(*data)
        dcjax.save(model, tmp_path / "model")
        expected = jax.device_get(predicted(model))
    found = predicted(dcjax.load(tmp_path / "model"))
    assert found.mean.dtype == np.float64
    toys.assert_alike(found, expected)


@pytest.mark.slow
@pytest.mark.parametrize("fitted_in_float64", [False, True])
def test_float32_draws_have_the_variance_of_predict(smooth, fitted_in_float64):
    line, keys = np.linspace([0.1, 1.5], [0.9, 2.5], 100), jax.random.split(jax.random.key(0), 100)
    with jax.enable_x64(False):
        model = smooth[0] if fitted_in_float64 else dcjax.fit(*toys.runs(64, 16))
        functions = np.stack([dcjax.sample_function(model, key)(line) for key in keys])
        # Rounding moves the variance of `predict` and `sample` by about the jitter, and hardly that of a function.
        for least, draws in ((0.8, dcjax.sample(model, line, keys[0], 100)), (0.65, functions)):
            assert least < np.median(np.std(draws, 0) / dcjax.predict(model, line).std) < 1.25


@pytest.mark.slow
def test_a_variance_that_float32_cannot_hold_gets_a_warning(data, tmp_path):
    dcjax.save(dcjax.fit(data[0], [1e-25 * y for y in data[1]]), tmp_path / "tiny.npz")
    with jax.enable_x64(False), pytest.warns(UserWarning, match="beyond float32.*jax_enable_x64"):
        dcjax.load(tmp_path / "tiny.npz")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["poisson", "heat", "burgers", "cavity"])
def test_float32_fits_every_simulator(name):
    solve, bounds = getattr(simulators, name), getattr(simulators, f"{name.upper()}_BOUNDS")
    xs, x = dcjax.nested_design(*bounds, [24, 16]), dcjax.nested_design(*bounds, [8], seed=1)[0]
    with jax.enable_x64(False):
        ys, truth = [solve(xs[0], 8, 6), solve(xs[1], 12, 6)], solve(x, 12, 6)
        found = dcjax.predict(dcjax.fit(xs, ys, dcjax.Config(rank=4)), x)
        assert found.mean.dtype == found.var.dtype == np.float32
        assert np.isfinite(found.var).all()
        assert dcjax.metrics.rmse(found.mean, truth) < 0.5 * np.sqrt(truth.var(0).mean())


def test_float32_error_bars_hold_when_the_kernel_is_nearly_singular():
    xs, x = (dcjax.nested_design(*simulators.HEAT_BOUNDS, [runs], seed) for runs, seed in ((256, 2), (32, 0)))
    ys, truth = [np.asarray(simulators.heat(xs[0], 16, 10))], np.asarray(simulators.heat(x[0], 16, 10))
    with jax.enable_x64(False):
        found = dcjax.predict(dcjax.fit(xs, ys, dcjax.Config.paper(rank=8)), x[0])
        assert dcjax.metrics.coverage(found.mean, found.var, truth) > 0.95
        assert toys.width(found, truth) < 3
