"""The rule that combines rival models, and the rule for their error bars."""

import jax
import numpy as np
import pytest
from scipy import optimize, stats

import dcjax
from dcjax._estimate.calibration import student_factor
from dcjax._estimate.rivals import stacking_weights
from dcjax._process.curvature import effective_number
from dcjax._process.priors import Prior
from tests import toys

S = np.linspace(0, 1, 12)


def misses(runs, *deviations):
    return np.random.default_rng(0).normal(size=(len(deviations), runs, 5)) * np.array(deviations)[:, None, None]


def test_many_runs_give_the_least_squares_weights_on_the_simplex():
    each = misses(4000, 1, 1.4, 0.8)
    each[2] += 1.5 * each[0]  # This one errs as the first does, and more.
    columns = np.vstack([each.reshape(3, -1).T, np.full(3, 1e5)])
    best = optimize.nnls(columns, np.r_[np.zeros(len(columns) - 1), 1e5])[0]
    assert best[2] == 0
    np.testing.assert_allclose(stacking_weights(each), best, atol=0.02)


def test_a_copy_of_a_rival_takes_nothing_from_the_others():
    each = misses(400, 1, 1)
    assert stacking_weights(each[[0, 0, 0, 1]])[3] == pytest.approx(0.5, abs=0.05)


def test_few_runs_or_one_large_miss_leave_the_weights_nearer_even():
    def weight_of_the_better(values):
        return stacking_weights(np.stack([values, 1.1 * values]))[0]

    many = misses(200, 1)[0]
    assert weight_of_the_better(many) > 0.97
    assert 0.5 < weight_of_the_better(many[:3]) < 0.75
    assert 0.5 < weight_of_the_better(np.r_[100 * many[:1], many[1:]]) < 0.75


@pytest.mark.parametrize("unit", [0, 1e-150, 1e150])
def test_weights_need_no_unit(unit):
    each = misses(10, 1, 2)
    np.testing.assert_allclose(stacking_weights(unit * each), stacking_weights(each) if unit else 0.5)


@pytest.mark.parametrize("runs", [2, 5, 30])
def test_the_normal_interval_holds_what_students_does(runs):
    values = np.random.default_rng(0).normal(size=(runs, 100_000))
    scores = values[0] / np.sqrt(np.mean(values[1:] ** 2, axis=0) * student_factor(runs - 1))
    assert np.mean(abs(scores) < stats.norm.ppf(0.975)) == pytest.approx(0.95, abs=0.003)


def test_the_effective_number_is_that_of_a_ridge_regression():
    design, pinned = np.random.default_rng(0).normal(size=(9, 6)), np.arange(6) == 5
    prior = Prior(np.zeros(6), np.full(6, 4.0), np.zeros((1, 6)), np.where(pinned, 0, -1), np.where(pinned, 0, 1), None)
    squares = np.linalg.svd(design[:, :5], compute_uv=False) ** 2
    assert effective_number(design, prior) == pytest.approx(np.sum(squares / (squares + 4)), rel=2e-3)


def buckling(x, limit=0.3):
    """Beyond a load, the shape changes at once."""
    load, length = x[:, :1], x[:, 1:]
    return np.where(load > limit, np.sin(2 * np.pi * S) * length, load * length * np.sin(np.pi * S))


@pytest.fixture(scope="module")
def buckled():
    (x,) = dcjax.nested_design(toys.LOW, toys.HIGH, [64])
    return dcjax.fit([x], [buckling(x)], dcjax.Config(without=["alignment"]))


@pytest.mark.slow
def test_the_bars_are_wide_beside_a_jump_and_narrow_far_from_it():
    x, far_off, widths = np.random.default_rng(0).uniform(toys.LOW, toys.HIGH, (512, 2)), [], []
    for seed, limit in enumerate([0.3, 0.4, 0.5, 0.6, 0.7]):
        (runs,) = dcjax.nested_design(toys.LOW, toys.HIGH, [64], seed)
        model = dcjax.fit([runs], [buckling(runs, limit)], dcjax.Config(without=["alignment"]))
        mean, var = map(np.asarray, dcjax.predict(model, x))
        distance = abs(x[:, 0] - limit)
        assert var[distance < 0.04].mean() > 3 * var[distance > 0.25].mean()
        far_off.append(((mean - buckling(x, limit)) ** 2).mean(1) > 25 * var.mean(1))
        widths.append(toys.width((mean, var), buckling(x, limit)))
    assert np.mean(far_off) < 0.015
    assert 0.65 < np.mean(widths) < 2.5


def test_the_bars_are_not_local_where_the_misses_are_alike():
    (x,) = dcjax.nested_design(toys.LOW, toys.HIGH, [64])
    noisy = np.sin(3 * x[:, 0]) + np.random.default_rng(0).normal(0, 0.1, len(x))
    std = np.asarray(dcjax.predict(dcjax.fit([x], [noisy]), toys.QUERY).std)
    assert 0.08 < std.min() < std.max() < 0.16


@pytest.mark.slow
def test_draws_follow_the_local_bars(buckled):
    x, keys = np.array([[0.31, 2.0], [0.8, 2.0]]), jax.random.split(jax.random.key(0), 400)
    paths = jax.lax.map(lambda key: dcjax.sample_function(buckled, key)(x), keys)
    for draws in (paths, dcjax.sample(buckled, x, keys[0], 400)):
        np.testing.assert_allclose(draws.var(0).sum(1), dcjax.predict(buckled, x).var.sum(1), rtol=0.25)
