"""Small outputs beside large ones, and what a model remembers of how its data was described."""

import pickle

import jax
import numpy as np
import pytest

import dcjax
from tests import toys

UNITS = np.array([1e6, 1, 1e-2, 1e-5, 1e-9])[:, None]


def mixed(x, bias=0.0):
    """Each row of the field is a quantity of its own, which the others do not reveal."""
    a, b = np.asarray(x).T[:, :, None, None]
    row, t = np.arange(1, 6)[:, None], np.linspace(0, 1, 6)
    return UNITS * (np.sin(row * a + (6 - row) * b * t / 3) + bias * a * t)


@pytest.fixture(scope="module")
def units(data):
    return data[0], [mixed(data[0][0], 0.2), mixed(data[0][1])]


@pytest.mark.slow
@pytest.mark.parametrize("config", [dcjax.Config(), dcjax.Config(rank=3), dcjax.Config(rank=0.999)], ids=str)
def test_every_cells_error_bar_holds_without_quantities(units, precision, config):
    model, x = dcjax.fit(*units, config), np.random.default_rng(0).uniform(toys.LOW, toys.HIGH, (128, 2))
    mean, var = (np.asarray(part, float) for part in dcjax.predict(model, x))
    assert np.mean(abs(mean - mixed(x)) <= 1.96 * np.sqrt(var), axis=0).min() > 0.8
    for row in range(len(UNITS)):
        assert toys.width((mean, var), mixed(x), row) < 4
    assert (var.mean(0) < 25 * mixed(x).var(0)).all()
    account = dcjax.summary(model)
    assert "100.0" not in account
    assert "lost" in account


def test_no_cell_is_lost_with_quantities(units):
    model = dcjax.fit(*units, quantities=0)
    assert "lost" not in dcjax.summary(model)
    assert toys.judged(dcjax.predict(model, toys.QUERY), mixed(toys.QUERY), 4)[0] < 0.1


@pytest.mark.slow
def test_views_and_draws_of_a_lost_cell_keep_its_error_bar(units):
    model = dcjax.fit(*units)
    expected = dcjax.predict(model, toys.QUERY).var[:, 4, 5]
    for view in (dcjax.probe(model, [29]), dcjax.functional(model, np.eye(30)[29:].reshape(1, 5, 6))):
        np.testing.assert_allclose(dcjax.predict(view, toys.QUERY).var[:, 0], expected, rtol=1e-6)
    draws = dcjax.sample(model, toys.QUERY, jax.random.key(0), 400)[..., 4, 5]
    assert draws.var(0).mean() / expected.mean() == pytest.approx(1, abs=0.2)


def through_a_file(model, path):
    dcjax.save(model, path)
    return dcjax.load(path)


KEPT = {
    "at once": lambda model, _: model,
    "loaded": through_a_file,
    "unpickled": lambda m, _: pickle.loads(pickle.dumps(m)),
}


@pytest.mark.slow
@pytest.mark.parametrize("keep", KEPT.values(), ids=KEPT)
def test_coords_and_quantities_are_remembered(data, keep, tmp_path):
    xs, times = data[0], [np.linspace(1, 0, 9) ** 2, np.linspace(0, 1, 6)]
    s = np.linspace(0, 1, 5)[:, None]
    ys = [UNITS * toys.at_points(x, s, t, bias) for x, t, bias in zip(xs, times, (0.5, 0), strict=True)]
    told = {"coords": [(None, t) for t in times], "quantities": 0}
    model = dcjax.fit(xs, ys, **told)
    kept = keep(model, tmp_path / "model.npz")
    for found in (dcjax.refit(kept, xs, ys), dcjax.refit(dcjax.refit(kept, xs, ys), xs, ys)):
        error = toys.judged(dcjax.predict(found, toys.QUERY), UNITS * toys.field(toys.QUERY), 4)[0]
        assert error < 1.2 * toys.judged(dcjax.predict(model, toys.QUERY), UNITS * toys.field(toys.QUERY), 4)[0] < 0.05
    found, expected = dcjax.leave_one_out(kept, xs, ys, folds=2), dcjax.leave_one_out(model, xs, ys, folds=2, **told)
    np.testing.assert_allclose(found.mean / UNITS, expected.mean / UNITS, atol=1e-6)


def test_what_no_longer_fits_the_fields_gets_a_warning(units):
    xs, ys = units
    model = dcjax.fit(xs, ys, quantities=np.arange(30).reshape(5, 6) // 6)
    with pytest.warns(UserWarning, match="quantities no longer apply"):
        dcjax.refit(model, xs, [y[:, :4] for y in ys])


@pytest.mark.parametrize(("low", "high"), [([0.4, 1.9], [0.45, 2.0]), ([0, 1], [0.1, 3])], ids=["both", "one"])
def test_a_refit_on_a_much_wider_box_is_as_good_as_a_new_fit(data, model, low, high):
    xs = dcjax.nested_design(low, high, [24, 8])
    narrow = dcjax.fit(xs, [toys.field(xs[0], 0.5), toys.field(xs[1])])
    toys.assert_alike(dcjax.predict(dcjax.refit(narrow, *data), toys.QUERY), dcjax.predict(model, toys.QUERY))
