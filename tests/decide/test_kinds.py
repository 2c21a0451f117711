"""Every decision on every kind of model, beside the simulator."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dcjax
from tests import toys
from tests.decode import test_limit
from tests.geometry import bodies

pytestmark = pytest.mark.slow
PLACES = np.array([[0.1, 0.9], [0.9, 0.45], [0.5, 0.15]])


def aligned():
    model = dcjax.fit(*toys.front_runs(24, 8), bounds=(0, None))
    assert "Moving features are aligned" in dcjax.summary(model)
    return model, lambda x: toys.front(x, np.linspace(0, 1, 120)), toys.LOW, toys.HIGH


def extrapolated():
    levels = dcjax.fit(test_limit.XS, list(map(test_limit.solved, test_limit.XS, test_limit.SIZES)))
    return dcjax.extrapolate(levels, test_limit.SIZES), test_limit.exact, toys.LOW, toys.HIGH


def remeshed():
    xs, ys, meshes = bodies.plates()
    model = dcjax.fit(xs, ys, coords=meshes)

    def solve(x):
        return np.array([bodies.heat(row, np.asarray(dcjax.predict_mesh(model, row).points)) for row in x])

    return model, solve, bodies.LOW, bodies.HIGH


def single_precision():
    return dcjax.fit(*toys.runs(24, 8)), toys.field, toys.LOW, toys.HIGH


@pytest.mark.filterwarnings("ignore:.*outside the design")
@pytest.mark.parametrize("kind", [aligned, extrapolated, remeshed, single_precision])
def test_each_decision_agrees_with_the_simulator(kind):
    def mean(field, x):
        return jnp.mean(field)

    with jax.enable_x64(kind is not single_precision):
        model, solve, low, high = kind()
        (x,) = dcjax.nested_design(low, high, [512], seed=4)
        means = solve(x).reshape(len(x), -1).mean(1)

        found = dcjax.exceedance(model, mean, np.quantile(means, 0.9), low, high, samples=1024)
        assert 0.02 < found.low < 0.1 < found.high < 0.25

        best = dcjax.optimum(model, minimize=mean, low=low, high=high)
        assert solve(best.x[None]).mean() < means.min() + 0.1 * means.std()
        assert abs(solve(best.x[None]).mean() - best.value) < 4 * best.std < 2 * means.std()
        run = dcjax.suggest(model, x[:64], 4.0 ** np.arange(len(model.levels)), minimize=mean)
        assert solve(run.x[None]).mean() < np.median(means)

        truth, noise = np.average([low, high], 0, [0.6, 0.4]), 0.1 * solve(x).std(0).mean()
        draws = dcjax.calibrate(model, solve(truth[None])[0], noise, low=low, high=high, draws=1024).draws
        assert (abs(draws.mean(0) - truth) < 3 * draws.std(0)).all()
        assert (draws.std(0) < 0.15 * np.subtract(high, low)).all()


def test_sensors_at_fixed_places_tell_the_shape():
    model, truth = remeshed()[0], np.array([0.55, 0.14])
    draws = dcjax.calibrate(model, bodies.heat(truth, PLACES), 0.02, PLACES, low=bodies.LOW, high=bodies.HIGH).draws
    assert (abs(draws.mean(0) - truth) < 3 * draws.std(0)).all()
    assert (draws.std(0) < 0.1 * np.subtract(bodies.HIGH, bodies.LOW)).all()
