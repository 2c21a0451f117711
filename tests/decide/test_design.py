"""The best design and the runs that lead to it, beside closed forms and the simulator."""

import jax
import numpy as np
import pandas as pd
import pytest

import dcjax
from dcjax import plot
from dcjax._decide.crashes import chances_of_success
from tests import toys

(POOL,) = dcjax.nested_design(toys.LOW, toys.HIGH, [256], seed=5)
(SQUARE,) = dcjax.nested_design([-3, -3], [3, 3], [256], seed=5)


def total(field, x):
    return field[2]


def in_disc(field, x):
    return field[0] ** 2 + field[1] ** 2 - 4


def mean(field, x):
    return field.mean()


def too_low(field, x):
    return -0.6 - field.min()


def grown(xs, run):
    xs = [x if f > run.level or (x == run.x).all(1).any() else np.r_[x, run.x[None]] for f, x in enumerate(xs)]
    return xs, [toys.field(xs[0], 0.5), toys.field(xs[1])]


def test_the_best_candidate_is_the_true_one(plane):
    found = dcjax.optimum(plane, pd.DataFrame(SQUARE[:, ::-1], columns=["b", "a"]), total, subject_to=in_disc)
    allowed = SQUARE[(SQUARE**2).sum(1) <= 4]
    np.testing.assert_array_equal(found.x, allowed[allowed.sum(1).argmin()])
    assert abs(found.value - found.x.sum()) < 4 * found.std < 1e-2
    assert (found.feasible, found.names) == (1, ("a", "b"))
    star = plot.search(found)[1].lines[0]
    np.testing.assert_array_equal(star.get_xydata(), [[found.x[1], found.value]])


def test_a_box_is_searched_to_where_two_constraints_meet(plane):
    limits = [in_disc, lambda field, x: -1 - x["b"]]
    found = dcjax.optimum(plane, minimize=total, subject_to=limits, low={"a": -3, "b": -2}, high=[3, 3])
    np.testing.assert_allclose(found.x, [-(3**0.5), -1], atol=2e-3)
    assert found.feasible > 0.98


def test_constraints_may_be_in_any_units(plane):
    limits = [lambda field, x: 1e12 * in_disc(field, x), lambda field, x: 1e-9 * (-0.5 - field[0])]
    allowed = SQUARE[((SQUARE**2).sum(1) <= 4) & (SQUARE[:, 0] >= -0.5)]
    found = dcjax.optimum(plane, SQUARE, total, subject_to=limits)
    np.testing.assert_array_equal(found.x, allowed[allowed.sum(1).argmin()])


def test_without_a_feasible_design_the_nearest_comes_with_a_warning(plane):
    outside = SQUARE[(SQUARE**2).sum(1) > 6]
    with pytest.warns(UserWarning, match="No design is likely to be feasible"):
        found = dcjax.optimum(plane, outside, total, subject_to=in_disc)
    assert found.feasible == 0
    assert (found.x**2).sum() < 6.5


def test_the_error_bar_and_the_chance_are_those_of_draws(rough):
    x = toys.QUERY[:1]
    fields = np.asarray(dcjax.sample(rough, x, jax.random.key(0), 2000))[:, 0]
    limit = np.quantile(fields.max((1, 2)), 0.8)
    found = dcjax.optimum(rough, x, mean, subject_to=lambda field, x: field.max() - limit)
    assert found.std == pytest.approx(fields.mean((1, 2)).std(), rel=0.15)
    assert found.value == pytest.approx(fields.mean(), abs=0.15 * found.std)
    assert found.feasible == pytest.approx(0.8, abs=0.07)


@pytest.mark.slow
def test_the_level_is_that_whose_error_matters_for_its_price():
    (x,) = dcjax.nested_design(toys.LOW, toys.HIGH, [40])
    for counts, wiggle, level in (((40, 5), 0.5, 1), ((7, 6), 0.0, 0)):
        xs = [x[:count] for count in counts]
        model = dcjax.fit(xs, [toys.field(xs[0]), 0.9 * toys.field(xs[1]) + wiggle * np.sin(5 * xs[1][:, :1, None])])
        assert dcjax.suggest(model, POOL, [1, 5], minimize=mean).level == level
    model = dcjax.fit(xs, [toys.field(xs[0]), toys.field(xs[1]) + 0.5 * np.sin(5 * xs[1][:, :1, None])])
    assert [dcjax.suggest(model, POOL, [1, price], minimize=mean).level for price in (1e-3, 1e3)] == [1, 0]


def test_a_batch_repeats_no_run_and_gains_ever_less():
    model = dcjax.fit(*toys.runs(7, 5))
    runs = dcjax.suggest(model, POOL, [1, 1], minimize=mean, subject_to=too_low, batch=4)
    assert len(np.unique(np.c_[runs.x, runs.level], axis=0)) == 4
    assert runs.gain[0] > 2 * runs.gain[-1] >= 0


def test_the_classifier_finds_a_border_and_tells_it_from_bad_luck():
    (x,) = dcjax.nested_design(toys.LOW, toys.HIGH, [64])
    for crashed, inside, elsewhere in (
        (x[:, 0] > 0.7, (0, 0.1), (0.95, 1)),
        (np.arange(64) % 13 == 3, (0.7, 1), (0.7, 1)),
    ):
        model = dcjax.fit([x[~crashed]], [toys.field(x[~crashed])])
        chances = chances_of_success(model, x[crashed])(POOL)[0]
        assert inside[0] <= chances[POOL[:, 0] > 0.85].mean() <= inside[1]
        assert elsewhere[0] <= chances[POOL[:, 0] < 0.55].mean() <= elsewhere[1]


def test_a_crash_beside_a_cheap_run_is_the_fine_levels(model, data):
    cheap_only = data[0][0][8:]
    failed = cheap_only[cheap_only[:, 0] > 0.6]
    cheap, fine = chances_of_success(model, failed)(failed)
    assert (cheap == 1).all()
    assert (fine == 0).all()


def test_runs_without_an_objective_also_keep_away_from_crashes():
    (x,) = dcjax.nested_design(toys.LOW, toys.HIGH, [24])
    model = dcjax.fit([x[x[:, 0] < 0.7]], [toys.field(x[x[:, 0] < 0.7])])
    assert dcjax.suggest(model, POOL, [1]).x[0] > 0.8
    assert (dcjax.suggest(model, POOL, [1], failed=x[x[:, 0] >= 0.7], batch=4).x[:, 0] < 0.75).all()


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"candidates": None, "minimize": mean}, "candidates is None.*low= and high="),
        ({"subject_to": too_low}, "need an objective"),
        ({"minimize": mean, "subject_to": [too_low, 3]}, r"subject_to\[1\] is 3"),
        ({"minimize": mean, "failed": np.zeros((2, 3))}, r"failed has shape \(2, 3\)"),
        ({"minimize": mean, "low": toys.LOW}, "both low and high"),
    ],
)
def test_bad_arguments_are_named(model, arguments, words):
    with pytest.raises((TypeError, ValueError), match=words):
        dcjax.suggest(model, **{"candidates": POOL, "costs": [1, 5]} | arguments)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:No design is likely")
@pytest.mark.parametrize("search", [{"candidates": POOL}, {"candidates": None, "low": toys.LOW, "high": toys.HIGH}])
def test_a_loop_finds_the_best_design_that_holds_and_runs(search):
    def crashes(x):
        return x[..., 0] + 0.2 * x[..., 1] > 1.2

    def regret(x):
        fields = toys.field(np.r_[x[None], POOL])
        values = np.where((fields.min((1, 2)) >= -0.6) & ~crashes(np.r_[x[None], POOL]), fields.mean((1, 2)), np.inf)
        return (values[0] - values[1:].min()) / fields.mean((1, 2)).std()

    (first,) = dcjax.nested_design(toys.LOW, toys.HIGH, [10])
    xs, failed = [first[~crashes(first)], first[~crashes(first)][:3]], first[crashes(first)]
    model = dcjax.fit(xs, [toys.field(xs[0], 0.5), toys.field(xs[1])])
    for _ in range(12):
        run = dcjax.suggest(model, costs=[1, 4], minimize=mean, subject_to=too_low, failed=failed, **search)
        if crashes(run.x):
            failed = np.r_[failed, run.x[None]]
        else:
            xs, ys = grown(xs, run)
            model = dcjax.refit(model, xs, ys, train=True)
    assert regret(dcjax.optimum(model, minimize=mean, subject_to=too_low, failed=failed, **search).x) < 0.05
    assert len(failed) - crashes(first).sum() <= 4


@pytest.mark.slow
def test_a_loop_does_not_compile_for_each_run():
    compiled = []

    def listen(event, duration, **_):
        compiled.append(event.endswith("backend_compile_duration"))

    # The ranks grow with the runs, and each lambda is a new object.
    cells = np.linspace(0, 9, 50)
    x, model, counts = dcjax.nested_design(toys.LOW, toys.HIGH, [24])[0], None, []
    jax.monitoring.register_event_duration_secs_listener(listen)
    for runs in range(10, 17):
        compiled.clear()
        xs = [x[: runs + 8], x[:runs]]
        ys = [np.sin(own[:, :1] * cells + own[:, 1:]) + f * np.cos(own[:, 1:] * cells) / 9 for f, own in enumerate(xs)]
        config = dcjax.Config(without=["alignment", "root"])
        model = dcjax.refit(model, xs, ys, train=True) if model else dcjax.fit(xs, ys, config)
        dcjax.suggest(model, POOL, [1, 4])
        dcjax.suggest(model, POOL, [1, 4], minimize=lambda field, x: field.max())
        counts.append(sum(compiled))
    jax.monitoring.unregister_event_duration_listener(listen)
    assert counts[0] > 0
    assert np.count_nonzero(counts[1:]) <= 2, counts
