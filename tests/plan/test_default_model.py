"""What the default model can do beyond the paper's."""

import numpy as np
import pytest
from scipy.stats import qmc

import dcjax
from dcjax import simulators
from dcjax.config import INGREDIENTS
from tests import toys

TRUTH = toys.field(toys.QUERY)


@pytest.fixture(scope="module")
def alone(data):
    return toys.error(dcjax.fit(data[0][1:], data[1][1:]))


def test_it_beats_the_paper_model_and_the_fine_runs_alone(data, model, alone):
    assert toys.error(model) < toys.error(dcjax.fit(*data, dcjax.Config.paper()))
    assert toys.error(model) < alone / 10
    assert model.left_out == ()


@pytest.mark.slow
def test_three_fine_runs_are_enough_and_more_help():
    errors = [toys.error(dcjax.fit(*toys.runs(64, fine))) for fine in (3, 8, 64)]
    assert errors[0] < 0.1 * TRUTH.std()
    # Eight runs already leave only the error of the cheap level.
    assert errors[1] < errors[0] / 10
    assert errors[2] < 1.1 * errors[1]


def test_error_bars_hold_and_grow_away_from_the_data(model):
    assert dcjax.metrics.coverage(*dcjax.predict(model, toys.QUERY), TRUTH) > 0.88
    assert toys.width(dcjax.predict(model, toys.QUERY)) < 3
    bars = dcjax.predict(model, [[a, 2.0] for a in (0.5, 1.1, 1.4)]).std.mean((1, 2))
    assert bars[0] < bars[1] / 2 < bars[2] / 4


@pytest.mark.parametrize("shared", [0, 4])
def test_designs_need_not_be_nested(data, alone, shared):
    xs, ys = data
    fine = np.r_[xs[1][:shared], dcjax.nested_design(toys.LOW, toys.HIGH, [8 - shared], seed=3)[0]]
    model = dcjax.fit([xs[0], fine], [ys[0], toys.field(fine)])
    assert toys.error(model) < alone / 4
    assert dcjax.metrics.coverage(*dcjax.predict(model, toys.QUERY), TRUTH) > 0.88
    assert toys.width(dcjax.predict(model, toys.QUERY)) < 4
    with pytest.raises(ValueError, match=rf"level 1, run {shared}.*nested"):
        dcjax.fit([xs[0], fine], [ys[0], toys.field(fine)], dcjax.Config.paper())


@pytest.mark.parametrize("kind", ["coarser grid", "no common grid", "scattered points"])
def test_each_level_has_its_own_mesh(data, alone, kind):
    (xs, ys), coords = data, None
    points = qmc.Halton(2, seed=0).random(40)
    cheap = toys.field(xs[0], 0.5, (4, 4)) if kind == "coarser grid" else toys.at_points(xs[0], *points.T, 0.5)
    if kind == "scattered points":
        coords = [points, (np.linspace(0, 1, 5), np.linspace(0, 1, 6))]
        coords[1] = np.stack(np.meshgrid(*coords[1], indexing="ij"), axis=-1)
    model = dcjax.fit(xs, [cheap, ys[1]], coords=coords)
    assert toys.error(model) < alone / 2
    assert dcjax.predict_mean(model, toys.QUERY, level=0).shape[1:] == cheap.shape[1:]
    assert kind == "no common grid" or model.levels[1].rho[0] == pytest.approx(1 / 0.85, abs=0.25)


def test_two_cheap_simulators_feed_one_expensive_one():
    xs = dcjax.nested_design(toys.LOW, toys.HIGH, [24, 24, 6])

    def halves(x):
        return toys.field(x), toys.field(np.c_[(x[:, 1] - 1) / 2, 1 + 2 * x[:, 0]])[:, ::-1]

    ys, truth = [*halves(xs[0]), sum(halves(xs[2]))], sum(halves(toys.QUERY))
    both = dcjax.fit(xs, ys)
    assert both.left_out == ()
    assert toys.error(both, truth) < toys.error(dcjax.fit(xs[1:], ys[1:]), truth) / 5


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["noise", "unrelated"])
@pytest.mark.parametrize("fine", [4, 16])
def test_a_misleading_level_is_left_out(kind, fine):
    (xs, ys), rng = toys.runs(24, fine), np.random.default_rng(0)
    wrong = np.sin(xs[0] @ rng.normal(0, 6, (2, 30))).reshape(ys[0].shape)
    model = dcjax.fit(xs, [rng.normal(size=wrong.shape) if kind == "noise" else wrong, ys[1]])
    assert toys.error(model) <= 1.25 * toys.error(dcjax.fit(xs[1:], ys[1:]))
    assert model.left_out == (0,)
    assert "Level 0 was left out" in dcjax.summary(model)
    with pytest.warns(UserWarning, match="changes nothing"):
        dcjax.predict_mean(model, xs[0][:16], known=wrong[:16])


@pytest.mark.slow
def test_an_unstable_mesh_does_no_harm():
    xs = dcjax.nested_design(*simulators.BURGERS_BOUNDS, [64, 16])
    x = np.linspace(*simulators.BURGERS_BOUNDS, 40)
    ys, truth = [simulators.burgers(xs[0], 8, 20), simulators.burgers(xs[1], 32, 20)], simulators.burgers(x, 32, 20)
    both, fine = (dcjax.metrics.rmse(dcjax.predict_mean(dcjax.fit(xs[f:], ys[f:]), x), truth) for f in (0, 1))
    assert both <= 1.25 * fine


def test_quantities_are_scaled_so_that_a_small_one_is_not_lost():
    (x,), _ = toys.runs(24)

    def two(x):
        return np.stack([1e6 * toys.field(x), np.sin(3 * x[:, 0] * x[:, 1])[:, None, None] * np.ones(toys.SHAPE)], 1)

    plain, scaled = (dcjax.fit([x], [two(x)], dcjax.Config(rank=4), quantities=axis) for axis in (None, 0))
    errors = [abs(dcjax.predict_mean(one, toys.QUERY) - two(toys.QUERY))[:, 1].mean() for one in (plain, scaled)]
    assert errors[1] < errors[0] / 3


def problem(solvers, counts, low=toys.LOW, high=toys.HIGH):
    """The inputs and fields of each level, then inputs to predict at and the truth there."""
    xs, x = dcjax.nested_design(low, high, counts), np.random.default_rng(7).uniform(low, high, (32, len(low)))
    return xs, [solve(one) for solve, one in zip(solvers, xs, strict=True)], x, solvers[-1](x)


def a_function_of_the_middle_field():
    def middle(x):
        return toys.field(x) + 0.1 * x[:, :1, None]

    return problem([toys.field, middle, lambda x: np.sin(2 * middle(x))], [40, 24, 12])


def two_of_many_inputs():
    def solve(x, fine=0):
        a, b, t = x[:, 3:4], x[:, 11:12], np.linspace(0, 1, 10)
        return np.sin(2 * a + b * t) + fine * 0.3 * np.sin(4 * a * t - 3 * b)

    return problem([solve, lambda x: solve(x, 1)], [64, 14], [0] * 16, [1] * 16)


def uneven_repeats():
    x, rng = np.repeat(toys.runs(24)[0][0], np.tile([25, 1, 2], 8), axis=0), np.random.default_rng(0)
    noise = rng.normal(0, 0.2, (len(x), 1, 1)) + rng.normal(0, 0.1, (len(x), *toys.SHAPE))
    return [x], [toys.field(x) + noise], toys.QUERY, TRUTH


def not_nested():
    xs = [toys.runs(24)[0][0], toys.runs(8, seed=3)[0][0]]
    return xs, [toys.field(xs[0], 0.5), toys.field(xs[1])], toys.QUERY, TRUTH


# For each ingredient, a problem on which it acts.
ACTS_ON = {
    "scale": lambda: problem([lambda x: 0.4 * toys.field(x), toys.field], [24, 3]),
    "whole_field": a_function_of_the_middle_field,
    "trend": lambda: problem([lambda x: x @ np.random.default_rng(0).normal(size=(2, 30))], [4]),
    "bend": lambda: problem([lambda x: toys.field(np.c_[np.log(x[:, 0] + 0.1) / 3, x[:, 1]])], [24]),
    "priors": lambda: problem([toys.field], [8]),
    "averaging": lambda: problem([lambda x: abs(toys.field(x))], [24]),
    "selection": lambda: problem([lambda x: np.random.default_rng(0).normal(size=(24, 5, 6)), toys.field], [24, 8]),
    "calibration": lambda: problem([toys.field], [8]),
    "stand_ins": not_nested,
    "directions": two_of_many_inputs,
    "local": lambda: problem([toys.lagging, toys.field], [24, 6]),
    "repeats": uneven_repeats,
    "root": lambda: problem([lambda x: (2.2 + toys.field(x)) ** 3], [24]),
    "alignment": lambda: problem([lambda x: toys.front(x, np.linspace(0, 1, 120))], [12]),
}
# The least factor by which the error grows without it. The others do not lower the error on every design.
GAINS = {
    "scale": 2,
    "trend": 100,
    "bend": 1.5,
    "directions": 1.1,
    "local": 1.1,
    "repeats": 1.1,
    "root": 1.5,
    "alignment": 10,
}
SLOW = ("whole_field", "directions", "alignment")


@pytest.mark.parametrize(
    "ingredient", [pytest.param(name, marks=[pytest.mark.slow] if name in SLOW else []) for name in INGREDIENTS]
)
def test_any_ingredient_can_be_switched_off(ingredient):
    (xs, ys, x, truth), without = ACTS_ON[ingredient](), dcjax.Config(without=[ingredient])
    default = dcjax.fit(xs, ys)
    if ingredient == "stand_ins":
        with pytest.raises(ValueError, match="nested"):
            dcjax.fit(xs, ys, without)
        return
    switched = dcjax.fit(xs, ys, without)
    on, off = dcjax.predict(default, x), dcjax.predict(switched, x)
    error = dcjax.metrics.rmse(on.mean, truth)
    moved = dcjax.metrics.rmse(off.mean, on.mean) / error
    assert moved < 0.01 if ingredient == "calibration" else moved > 0.05
    if ingredient in GAINS:
        assert dcjax.metrics.rmse(off.mean, truth) > GAINS[ingredient] * error
    if ingredient == "averaging":
        assert 0.65 < toys.width(on, truth) < 2.5
    if ingredient == "calibration":
        assert off.var.mean() < 0.8 * on.var.mean()
    if ingredient == "selection":
        assert (default.left_out, switched.left_out) == ((0,), ())


@pytest.mark.slow
@pytest.mark.parametrize("ingredient", INGREDIENTS)
def test_it_beats_the_fine_runs_alone_without_any_one_ingredient(data, alone, ingredient):
    assert toys.error(dcjax.fit(*data, dcjax.Config(without=[ingredient]))) < alone / 2


@pytest.mark.slow
def test_leave_one_out_is_a_refit_that_never_saw_the_run(data, model):
    xs, ys = data
    validation = dcjax.leave_one_out(model, xs, ys)
    spoilt = dcjax.leave_one_out(model, xs, [np.r_[y[:1] + 100, y[1:]] for y in ys])
    np.testing.assert_allclose(spoilt.mean[0], validation.mean[0], atol=1e-9)
    assert 0.2 < validation.rmse / toys.error(model) < 10
    assert validation.coverage > 0.8
    assert toys.width((validation.mean, validation.var), validation.truth) < 4
    assert 0.3 < model.levels[1].diagnostics.loo_rmse / validation.rmse < 3


def test_the_summary_ranks_the_inputs():
    (x,), _ = toys.runs(24)
    text = dcjax.summary(dcjax.fit([x], [np.sin(3 * x[:, 1]) + 0.05 * np.cos(4 * x[:, 0])]), ["minor", "major"])
    assert "major 1.00, minor 0.00" in text
    assert "Training converged" in text


@pytest.mark.slow
def test_a_bend_goes_on_beyond_the_runs():
    """A resistance is a reciprocal. Continued straight from the last run, it misses by many deviations."""

    def resistance(x):
        return np.c_[1 / x[:, 0] + x[:, 1], x[:, 1] / x[:, 0]]

    beyond, errors = np.c_[np.full(5, 0.8), np.linspace(0.1, 0.9, 5)], []
    for seed in range(6):
        (x,) = dcjax.nested_design([1, 0], [3, 1], [32], seed)
        mean, var = dcjax.predict(dcjax.fit([x], [resistance(x)]), beyond)
        errors.append(abs(mean / resistance(beyond) - 1).max())
        if seed == 0:
            assert np.max(abs(mean - resistance(beyond)) / var**0.5) < 3
            assert toys.width((mean, var), resistance(beyond)) < 3
    assert np.mean(errors) < 0.007
