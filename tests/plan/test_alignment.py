"""With no options, a fit follows moving features on every kind of mesh, and leaves other fields alone."""

import h5py
import jax
import numpy as np
import pytest

import dcjax
from dcjax._plan import aligning, registering
from tests import toys

X, PLAIN = np.random.default_rng(3).uniform(toys.LOW, toys.HIGH, (24, 2)), dcjax.Config(without=["alignment", "root"])


def line(level):
    return np.linspace(0, 1, (48, 120)[level])


def scattered(level):
    rng, side = np.random.default_rng(level), (16, 30)[level]
    centres = (np.indices((side, side)).reshape(2, -1).T + 0.5) / side
    return rng.permutation(centres + rng.uniform(-0.3, 0.3, centres.shape) / side)


def turns(level):
    return np.random.default_rng(level).permutation(np.linspace(0, 1, (60, 160)[level], endpoint=False))


def blob(x, level, *axes):
    centres = [0.3 + 0.4 * x[:, 0], 0.25 + 0.125 * x[:, 1], 0.4 + 0.2 * x[:, 0]]
    squares = sum(
        (axis - centre.reshape(-1, *[1] * len(axes))) ** 2 for axis, centre in zip(axes, centres, strict=False)
    )
    return np.exp(-squares / (0.014, 0.01)[level])


def square(x, level, dimensions):
    sides = {2: (18, 32), 3: (12, 18)}[dimensions]
    return blob(x, level, *np.meshgrid(*[np.linspace(0, 1, sides[level])] * dimensions, indexing="ij", sparse=True))


def pulse(x, level, s):
    """On a ring. It passes the seam."""
    return np.exp(-(((s - 0.75 - 0.4 * x[:, :1] + 0.5) % 1 - 0.5) ** 2) / (0.003, 0.002)[level]) * x[:, 1:]


def masked(x, level):
    fields = square(x, level, 2)
    fields[:, -3:, -3:] = np.nan
    return fields


def stretched(level):
    return np.sinh(2 * line(level)) / np.sinh(2)


def two_speeds(x, level):
    s, width = line(level), (0.03, 0.015)[level]
    return np.tanh((s - 0.35 + 0.1 * x[:, 1:]) / width) - 0.5 * np.tanh((s - 0.55 - 0.3 * x[:, :1]) / width)


def quantities(x, level):
    return np.stack([1e5 * toys.front(x, line(level), 0, 0.03), toys.front(x, line(level)[::-1], 0, 0.03)], axis=2)


def ellipse(level):
    return np.c_[np.cos(2 * np.pi * turns(level)), 0.3 * np.sin(2 * np.pi * turns(level))]


PROBLEMS = {
    "two speeds": (two_speeds, {}),
    "a ring": (lambda x, level: pulse(x, level, line(level)), {}),
    "a stretched line": (lambda x, level: toys.front(x, stretched(level), 0, 0.03), {"coords": stretched}),
    "two quantities": (quantities, {"quantities": 1}),
    "a masked plane": (masked, {}),
    "a volume": (lambda x, level: square(x, level, 3), {}),
    "a plane mesh in space": (
        lambda x, level: toys.front(x, scattered(level) @ [0.8, 0.2], 0, 0.05),
        {"coords": lambda level: np.pad(scattered(level), ((0, 0), (0, 1)))},
    ),
    "a curve in no order": (lambda x, level: pulse(x, level, turns(level)), {"coords": ellipse}),
}
# The bars over the real error. On the ring, the misses of the maps and of the shapes cancel. On the curve, a run that
# is left out is missed by twice as much as a new one, and the bars follow that.
WIDEST = {"a ring": 3, "a curve in no order": 6.5}


def rmse(mean, truth):
    return np.sqrt(np.nanmean((np.asarray(mean) - truth) ** 2))


@pytest.mark.slow
@pytest.mark.parametrize("name", PROBLEMS)
def test_a_moving_feature_is_followed(name):
    (solve, options), xs = PROBLEMS[name], dcjax.nested_design(toys.LOW, toys.HIGH, [24, 7])
    options = options | ({"coords": [options["coords"](level) for level in (0, 1)]} if "coords" in options else {})
    ys, truth = [solve(x, level) for level, x in enumerate(xs)], solve(X, 1)
    if "quantities" in options:  # Without this, the cheap level would be exact.
        ys[0] = (
            np.roll(ys[0], 1, axis=1) * (np.arange(48) % 47 > 0)[:, None] + ys[0] * (np.arange(48) % 47 == 0)[:, None]
        )
    mean, var = map(np.asarray, dcjax.predict(dcjax.fit(xs, ys, **options), X))
    np.testing.assert_array_equal(np.isnan(mean), np.isnan(truth))
    plain = np.asarray(dcjax.predict_mean(dcjax.fit(xs, ys, PLAIN, **options), X))
    for cells in (np.s_[..., 0], np.s_[..., 1]) if "quantities" in options else (...,):
        assert rmse(mean[cells], truth[cells]) < rmse(plain[cells], truth[cells]) / 2
    feature = abs(mean - truth) > 0.1 * np.nanmax(abs(mean - truth))
    assert np.mean(abs(mean - truth)[feature] < 3 * np.sqrt(var[feature])) > 0.8
    assert np.sqrt(np.nanmean(var)) < WIDEST.get(name, 5) * rmse(mean, truth)


@pytest.mark.slow
def test_a_front_is_found_under_noise_that_hides_it_between_neighbours():
    xs, ys = toys.front_runs(24, 8, cells=(400, 400))
    noisy = [y + np.random.default_rng(0).normal(0, 0.04, y.shape) for y in ys]
    error, plain = (
        rmse(dcjax.predict_mean(dcjax.fit(xs, noisy, config), X), toys.front(X, np.linspace(0, 1, 400)))
        for config in (None, PLAIN)
    )
    assert error < plain / 2


def test_nothing_is_registered_where_nothing_moves(monkeypatch):
    monkeypatch.setattr(registering, "register", lambda *_: pytest.fail("registered"))
    xs, rng = toys.runs(24, 8)[0], np.random.default_rng(0)
    ys = [
        toys.field(x, bias, (20, 20)) + rng.normal(0, 0.05, (len(x), 20, 20))
        for x, bias in zip(xs, (0.5, 0), strict=True)
    ]
    model = dcjax.fit(xs, ys)
    assert "aligned" not in dcjax.summary(model)
    np.testing.assert_array_equal(dcjax.predict_mean(model, X), dcjax.predict_mean(dcjax.fit(xs, ys, PLAIN), X))


@pytest.mark.slow
def test_a_useless_map_does_not_earn_its_place(monkeypatch):
    def scrambled(copies, axes):
        return [np.random.default_rng(0).normal(0, 0.1, (len(one.fields), 1, 1)) + np.zeros(33) for one in copies]

    monkeypatch.setattr(registering, "register", scrambled)
    monkeypatch.setattr(registering, "PROMISING", np.inf)
    assert "motion" not in dcjax.fit(*toys.front_runs(24, 8)).parts


def test_the_papers_model_has_no_such_step():
    model = dcjax.fit(*toys.front_runs(24, 8, cells=(120, 120)), dcjax.Config.paper(4))
    draws = np.asarray(dcjax.predict_mean(model, X))
    assert np.linalg.matrix_rank(draws - draws.mean(0), 1e-8) <= 8


@pytest.mark.slow
def test_a_boundary_condition_holds_beside_a_moving_front():
    xs, ys = toys.front_runs(24, 8)
    ys = [y * np.tanh(30 * line(level)) for level, y in enumerate(ys)]
    model = dcjax.fit(xs, ys)
    assert "motion" in model.parts
    np.testing.assert_array_equal([part[:, 0] for part in dcjax.predict(model, X)], 0)


@pytest.mark.slow
def test_many_stored_runs_are_aligned_through_a_reduced_copy(tmp_path, monkeypatch):
    monkeypatch.setattr(registering, "REGISTERED_RUNS", 16)
    monkeypatch.setattr(aligning, "MOST_IN_MEMORY", 1000)
    xs, ys = toys.front_runs(24, 8, cells=(3000, 20000))
    with h5py.File(tmp_path / "runs.h5", "w") as file:
        stored = [file.create_dataset(str(f), data=y, chunks=(len(y), 500)) for f, y in enumerate(ys)]
        model = dcjax.fit(xs, stored, bounds=(0, None))
    truth = toys.front(X[:6], np.linspace(0, 1, 20000))
    assert rmse(dcjax.predict_mean(model, X[:6]), truth) < 0.005


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1e-8, 1e10])
def test_float32_and_any_unit(unit):
    xs, ys = toys.front_runs(24, 8)
    with jax.enable_x64(False):
        mean, var = dcjax.predict(dcjax.fit(xs, [y * unit for y in ys]), X)
    assert mean.dtype == np.float32
    # Far ahead of the front the field is below float32's rounding, and its variance underflows.
    rounding = np.finfo(np.float32).eps
    error, covered = toys.judged((mean / unit, var / unit**2 + rounding**2), toys.front(X, line(1)))
    assert error < 0.05
    assert covered > 0.9
    assert toys.width((mean / unit, var / unit**2), toys.front(X, line(1))) < 6
