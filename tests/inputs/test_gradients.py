"""Gradients as data."""

import warnings

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dcjax
from dcjax._inputs.box import enclosing_box
from dcjax._labels.checks import check_data
from dcjax._labels.gradients import with_gradients
from dcjax._meshes.schema import schema_for
from dcjax._plan.gradients import chosen_gradients
from tests import toys

X = toys.runs(8)[0][0]
Y, NAMES = toys.field(X), ["a", "b"]


def gradients_of(solve, x):
    steps = 1e-6 * np.diag(np.ptp(x, axis=0))
    return np.stack([(solve(x + step) - solve(x - step)) / (2 * step.sum()) for step in steps], axis=1)


DY = gradients_of(toys.field, X)


@pytest.fixture(scope="module")
def enhanced():
    return dcjax.fit([X], [Y], gradients=[DY])


@pytest.fixture(scope="module")
def plain_error():
    return toys.error(dcjax.fit([X], [Y]))


def assert_honest(model, truth=None, query=toys.QUERY, cells=..., widest=6):
    prediction = dcjax.predict(model, query)
    assert toys.judged(prediction, truth, cells)[1] > 0.85
    assert toys.width(prediction, truth, cells) < widest


def arranged(x, y, dy, first=None):
    xs, ys = [x] if first is None else [first[0], x], [y] if first is None else [first[1], y]
    return with_gradients(check_data(xs, ys), xs, ys, [None, dy][-len(xs) :]).gradients[-1]


def chosen(x, y, dy, config=None):
    data = with_gradients(check_data([x], [y]), [x], [y], [dy])
    return chosen_gradients(data, enclosing_box(data.xs), schema_for(data, None, None), config or dcjax.Config())[0]


def test_gradients_cut_the_error_with_honest_bars(enhanced, plain_error):
    assert toys.error(enhanced) < plain_error / 10
    assert_honest(enhanced)


def test_the_emulator_has_the_given_gradients_and_a_basis_beyond_its_runs(enhanced):
    found = jax.jit(jax.vmap(jax.jacfwd(lambda x: dcjax.predict_mean(enhanced, x))))(X)
    np.testing.assert_allclose(np.moveaxis(found, -1, 1), DY, atol=0.01 * DY.std())
    assert enhanced.levels[0].posterior.rank > len(X)


def test_a_file_keeps_what_the_gradients_taught(enhanced, tmp_path):
    dcjax.save(enhanced, tmp_path / "model.npz")
    loaded = dcjax.load(tmp_path / "model.npz")
    np.testing.assert_array_equal(dcjax.predict(loaded, toys.QUERY), dcjax.predict(enhanced, toys.QUERY))


def test_a_refit_takes_gradients_and_says_when_they_are_forgotten(enhanced, plain_error):
    doubled = dcjax.refit(enhanced, [X], [2 * Y], gradients=[2 * DY])
    assert toys.error(doubled, 2 * toys.field(toys.QUERY)) == pytest.approx(2 * toys.error(enhanced), rel=0.01)
    with pytest.warns(UserWarning, match="fitted with gradients"):
        assert toys.error(dcjax.refit(enhanced, [X], [Y])) == pytest.approx(plain_error, rel=0.01)
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda y: dcjax.refit(enhanced, [X], [y], gradients=[DY]).loss)(Y)


def test_gradients_follow_the_names_of_inputs_runs_and_cells():
    table, coords = pd.DataFrame(X, columns=NAMES), {"run": list("stuvwxyz"), "s": np.linspace(0, 1, 5)}
    y = xr.DataArray(Y, dims=["run", "s", "t"], coords=coords)
    dy = xr.DataArray(DY, dims=["run", "by", "s", "t"], coords=coords | {"by": NAMES})
    shuffled = dy.isel(run=slice(None, None, -1), by=[1, 0], s=slice(None, None, -1)).transpose("t", "by", "s", "run")
    np.testing.assert_array_equal(arranged(table, y, shuffled), DY)
    np.testing.assert_array_equal(arranged(table[["b", "a"]], Y, DY[:, ::-1], first=(table, Y)), DY)
    np.testing.assert_array_equal(arranged(table, Y, {"b": DY[:, 1]}), np.where([[[0]], [[1]]], DY, np.nan))
    both = arranged(table, xr.Dataset({"p": y, "q": 2 * y}), xr.Dataset({"q": 2 * shuffled}))
    np.testing.assert_array_equal(both, np.stack([np.nan * DY, 2 * DY], axis=2))


@pytest.mark.parametrize(
    ("gradients", "message"),
    [
        (DY, "list with an entry for each"),
        ([np.moveaxis(DY, 1, -1)], r"np.moveaxis\(dy, -1, 1\)"),
        ([DY[:3]], r"\(8, 2, 5, 6\), and put NaN"),
        ([{"c": Y}], "unknown input 'c'"),
        ([{0: Y[:, 0]}], r"that of the fields, \(8, 5, 6\)"),
        ([np.where(DY[4, 1, 2, 3] == DY, np.inf, DY)], "infinite in run 4, input 1"),
    ],
)
def test_gradients_that_cannot_be_used_are_refused(gradients, message):
    with pytest.raises(ValueError, match=message):
        dcjax.fit([X], [Y], gradients=gradients)


def three_inputs(x):
    return toys.field(np.c_[0.5 * x[:, 0], 1 + x[:, 1]]) * (1 + x[:, 2, None, None] ** 2)


@pytest.mark.parametrize(
    ("spoil", "message", "left"),
    [
        (
            lambda dy: dy * np.reshape([1, -1, 1], (3, 1, 1)),
            r"in input 1 \(a factor of -\S+ would mend it\), and",
            {0, 2},
        ),
        (lambda dy: dy * np.reshape([1, 1, 1e-3], (3, 1, 1)), r"in input 2 \(a factor of \S+e\+0[23] would", {0, 1}),
        (lambda dy: dy * np.reshape([180 / np.pi, 1, 1], (3, 1, 1)), r"in input 0 \(a factor of 0.01[78]", {1, 2}),
        (lambda dy: dy[:, [2, 1, 0]], "in input 0.*, input 2", {1}),
        (lambda dy: np.moveaxis(dy, 1, -1).reshape(dy.shape), "in input 0.*, input 1.*, input 2", set()),
    ],
    ids=["sign", "millimetres", "degrees", "order", "transposed"],
)
def test_gradients_that_disagree_are_named_and_left_out(spoil, message, left):
    (x,) = dcjax.nested_design([0] * 3, [1] * 3, [16])
    with pytest.warns(UserWarning, match=message):
        found = chosen(x, three_inputs(x), spoil(gradients_of(three_inputs, x)))
    assert set(() if found is None else found.inputs) == left


@pytest.mark.parametrize("runs", [2, 5, 8, 30])
def test_inexact_or_partial_gradients_get_no_warning(runs):
    for seed in range(5):
        rng, (x,) = np.random.default_rng(seed), dcjax.nested_design([0] * 3, [1] * 3, [runs], seed)
        dy = gradients_of(three_inputs, x) * rng.uniform(0.9, 1.1, (3, 1, 1)) * rng.uniform(0.9, 1.1, (runs, 3, 1, 1))
        dy[unknown := rng.random((runs, 3)) < 0.15 * seed] = np.nan
        found = chosen(x, three_inputs(x), dy)
        assert (0 if found is None else len(found.runs)) == np.sum(~unknown)


def test_too_many_rows_are_thinned_along_the_flat_inputs():
    x, slopes = np.random.default_rng(0).random((100, 50)), np.r_[np.ones(5), np.full(45, 0.1)]
    found = chosen(x, x @ slopes, np.tile(slopes, (100, 1)))
    counts = np.bincount(found.inputs)
    assert counts.sum() == 2048 - 100
    assert counts[:5].tolist() == [100] * 5
    assert counts[5:].min() > 25
    assert np.bincount(found.runs).min() > 8
    with pytest.warns(UserWarning, match="inducing points"):
        assert chosen(x, x @ slopes, np.tile(slopes, (100, 1)), dcjax.Config(sparse_above=64)) is None


@pytest.mark.slow
def test_a_run_that_is_left_out_takes_its_gradients_along(enhanced, plain_error):
    spoiled = DY.copy()
    spoiled[3] *= 1.2
    first, second = (dcjax.leave_one_out(enhanced, [X], [Y], gradients=[dy]) for dy in (DY, spoiled))
    np.testing.assert_allclose(first.mean[3], second.mean[3], atol=1e-9)
    assert abs(first.mean - second.mean).max() > 1e-3
    assert first.rmse < plain_error / 2
    assert 1 / 3 < float(enhanced.levels[0].diagnostics.loo_rmse) / first.rmse < 3


@pytest.mark.slow
def test_function_draws_have_the_predicted_spread():
    dy = DY * np.random.default_rng(0).uniform(0.9, 1.1, (2, 1, 1))
    model = dcjax.fit([X], [Y], gradients=[dy])
    keys, (mean, var) = jax.random.split(jax.random.key(0), 200), dcjax.predict(model, toys.QUERY)
    draws = jax.jit(lambda keys: jax.lax.map(lambda key: dcjax.sample_function(model, key)(toys.QUERY), keys))(keys)
    assert float(np.mean((draws - mean) ** 2)) == pytest.approx(float(var.mean()), rel=0.3)
    assert_honest(model)


@pytest.mark.slow
def test_float32_keeps_most_of_the_gain(enhanced, plain_error):
    with jax.enable_x64(False):
        for model in (enhanced, dcjax.fit([X], [Y], gradients=[DY])):
            assert toys.error(model) < plain_error / 5
            assert_honest(model)


@pytest.mark.slow
@pytest.mark.parametrize("unknown", [np.s_[::2], np.s_[:, 0]], ids=["runs", "inputs"])
def test_gradients_of_some_runs_or_inputs_help(unknown, plain_error):
    dy = DY.copy()
    dy[unknown] = np.nan
    model = dcjax.fit([X], [Y], gradients=[dy])
    assert toys.error(model) < 0.8 * plain_error
    assert_honest(model)


@pytest.mark.slow
def test_gradients_of_one_quantity_leave_an_unrelated_one_as_it_was():
    def two(x):
        return np.stack([toys.field(x), 1e4 * np.cos(5 * x[:, :1, None] * x[:, 1:, None] / 3 + Y[0])], axis=1)

    dy, truth = gradients_of(two, X), two(toys.QUERY)
    dy[:, :, 1] = np.nan
    models = [dcjax.fit([X], [two(X)], quantities=0, gradients=[one]) for one in (dy, None)]
    for quantity, share in ((0, 0.3), (1, 1.2)):
        found, without = (toys.judged(dcjax.predict(one, toys.QUERY), truth, quantity)[0] for one in models)
        assert found < share * without
        assert_honest(models[0], truth, cells=quantity, widest=10)


@pytest.mark.slow
def test_scattered_gaps_are_filled_from_the_other_cells(plain_error):
    model = dcjax.fit([X], [Y], gradients=[np.where(np.random.default_rng(0).random(DY.shape) < 0.2, np.nan, DY)])
    assert toys.error(model) < plain_error / 3
    assert_honest(model)


@pytest.mark.slow
def test_gradients_help_at_either_level_on_meshes_that_differ():
    def cheap(x):
        return toys.field(x, 0.5, (9, 11)) + 0.03 * np.sin(3 * x[:, :1, None] + x[:, 1:, None])

    xs = toys.runs(12, 3)[0]
    ys, dys = [cheap(xs[0]), toys.field(xs[1])], [gradients_of(cheap, xs[0]), gradients_of(toys.field, xs[1])]
    models = [dcjax.fit(xs, ys, gradients=one) for one in (None, [dys[0], None], dys)]
    without, below, both = map(toys.error, models)
    assert below < without / 1.2
    assert both < below / 1.5
    assert_honest(models[2])


@pytest.mark.slow
def test_gradients_pass_through_a_root_a_logarithm_an_angle_and_a_category():
    def solve(x):
        a, turn = np.log10(x[:, :1]), np.radians(x[:, 1:2])
        return (2.2 + a * np.linspace(0, 0.5, 7) + np.sin(turn + np.linspace(0, 1, 7)) + 0.3 * x[:, 2:]) ** 3

    unit = dcjax.nested_design([0] * 3, [1] * 3, [52])[0]
    x, query = np.split(np.c_[10 ** (4 * unit[:, 0] - 2), 360 * unit[:, 1], unit[:, 2] > 0.5], [12])
    x[:, 0] = np.random.default_rng(0).permutation(np.geomspace(0.01, 100, 12))
    steps = [1e-6 * x * [1, 0, 0], 1e-4 + 0 * x * [0, 1, 0]]
    dy = {
        k: (solve(x + step * np.eye(3)[k]) - solve(x - step * np.eye(3)[k])) / (2 * step[:, [k]])
        for k, step in enumerate(steps)
    }
    without = dcjax.fit([x], [solve(x)], periods={1: 360}, categorical=[2], bounds=(0, None))
    model = dcjax.refit(without, [x], [solve(x)], gradients=[dy])
    assert model.plan.transform.power == 3
    assert model.box.knee[0] > 0
    assert model.levels[0].posterior.tangents.any(1).sum() == 2 * len(x)
    # Its root is a plane in the model's coordinates, so derivatives that were carried wrongly would show as noise.
    kernels = model.levels[0].posterior.kernels[0]
    assert max(leaf[0] for leaf in jax.tree.leaves(kernels.derivative_error)) < np.log(1e-8)
    assert toys.judged(dcjax.predict(model, query), solve(query))[0] < 1e-5


@pytest.mark.slow
def test_one_run_with_its_gradients_gives_the_tangent_plane():
    model, step = dcjax.fit([X[:1]], [Y[:1]], gradients=[DY[:1]]), np.array([0.01, -0.02])
    change = dcjax.predict_mean(model, X[0] + step) - Y[0]
    np.testing.assert_allclose(change, np.tensordot(step, DY[0], 1), atol=0.05 * abs(change).max())


@pytest.mark.slow
def test_an_alignment_and_meshes_of_their_own_say_that_they_cannot_use_gradients():
    def solve(x):
        return toys.front(x, np.linspace(0, 1, 120))

    x = toys.runs(12)[0][0]
    with warnings.catch_warnings(record=True, action="always") as caught:
        model = dcjax.fit([x], [solve(x)], gradients=[gradients_of(solve, x)])
    assert any("cannot use them" in str(one.message) for one in caught)
    assert toys.judged(dcjax.predict(model, toys.QUERY), solve(toys.QUERY))[0] < 0.1
    times = [np.linspace(0, 1, 30 + run) for run in range(len(X))]
    ys = [toys.at_points(one[None], own, 0.5)[0] for one, own in zip(X, times, strict=True)]
    with pytest.warns(UserWarning, match="meshes of their own"):
        dcjax.fit([X], [ys], coords=[times], gradients=[[np.ones((2, len(y))) for y in ys]])
