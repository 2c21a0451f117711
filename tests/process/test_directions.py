"""Kernels that learn combinations of the inputs, and the plane that wins where runs are few."""

import numpy as np
import pytest
from sklearn.gaussian_process.kernels import Matern as Reference
from sklearn.linear_model import RidgeCV

import dcjax
from dcjax._process.input_maps import Directions, Mapped
from dcjax._process.terms import Matern
from tests import toys

S = np.linspace(0, 1, 20)


def test_directions_give_the_kernel_of_a_full_metric():
    rng = np.random.default_rng(0)
    rows, precisions, points = rng.normal(size=(2, 4)), rng.uniform(0.1, 1, 6), rng.normal(size=(7, 4))
    kernel = Mapped(Directions(rows), Matern(np.log(precisions), np.array(0.0), np.array(2.5)))
    metric = np.diag(precisions[:4]) + rows.T @ np.diag(precisions[4:]) @ rows
    np.testing.assert_allclose(kernel(points, points), Reference(nu=2.5)(points @ np.linalg.cholesky(metric)), 1e-12)


def charging(x):
    """A capacitor's voltage depends on three dimensional inputs through one ratio."""
    resistance, capacitance, duration = x.T[:, :, None]
    return 1 - np.exp(-duration * S / (resistance * capacitance))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_a_ratio_of_inputs_is_learned(seed):
    x, tests = np.split(np.random.default_rng(seed).uniform([1e3, 1e-6, 5e-3], [4e3, 4e-6, 2e-2], (264, 3)), [64])
    found, on_axes = (
        dcjax.predict(dcjax.fit([x], [charging(x)], dcjax.Config(without=without)), tests)
        for without in (["root"], ["root", "directions"])
    )
    error, covered = toys.judged(found, charging(tests))
    assert error < toys.judged(on_axes, charging(tests))[0] / 2
    assert covered > 0.88
    assert toys.width(found, charging(tests)) < 4


def test_directions_that_the_runs_could_not_determine_stay_at_zero():
    def directions(runs):
        (x,), (y,) = toys.runs(runs)
        return dcjax.fit([x], [y]).levels[0].posterior.kernels[0].kernel.first.kernel.input_map.rows[-1].any(1).sum()

    assert [directions(runs) for runs in (8, 12, 24)] == [0, 1, 2]


@pytest.mark.slow
def test_few_runs_of_many_inputs_do_as_well_as_ridge_regression():
    ratios, covered, widths = [], [], []
    for seed in range(4):
        rng = np.random.default_rng(seed)
        x, slopes = rng.uniform(-1, 1, (240, 50)), rng.normal(size=(50, 2))
        y = x @ slopes + 0.2 * (x[:, :2] * x[:, 2:4])
        found, ridge = dcjax.predict(dcjax.fit([x[:40]], [y[:40]]), x[40:]), RidgeCV(np.logspace(-3, 3, 13))
        theirs = dcjax.metrics.rmse(ridge.fit(x[:40], y[:40]).predict(x[40:]), y[40:])
        ratios.append(dcjax.metrics.rmse(found.mean, y[40:]) / theirs)
        covered.append(toys.judged(found, y[40:])[1])
        widths.append(toys.width(found, y[40:]))
    assert np.mean(ratios) < 1.1
    assert np.mean(covered) > 0.9
    assert max(widths) < 2


def test_a_refit_on_one_run_fewer_keeps_the_directions():
    x = np.random.default_rng(0).uniform([1e3, 1e-6, 5e-3], [4e3, 4e-6, 2e-2], (18, 3))
    model = dcjax.fit([x], [charging(x)], dcjax.Config(without=["root"]))
    fewer = dcjax.refit(model, [x[1:]], [charging(x[1:])])
    before, after = (one.levels[0].posterior.kernels[0].kernel.first.kernel.input_map.rows for one in (model, fewer))
    assert before[-1].any()
    np.testing.assert_array_equal(after, before)
