"""Inputs that span decades."""

import jax
import numpy as np
import pytest

import dcjax
from dcjax._inputs.box import knees
from tests import toys


def spread(x):
    """The toy's first input, as a Reynolds number from 1e-3 to 1e5."""
    return np.c_[10 ** (8 * x[:, 0] - 3), x[:, 1]]


@pytest.mark.slow
@pytest.mark.parametrize("sign", [1, -1])
def test_a_logarithmic_input_is_modelled_so(data, model, precision, sign, tmp_path):
    xs, query = [sign * spread(x) for x in data[0]], sign * spread(toys.QUERY)
    dcjax.save(dcjax.fit(xs, data[1]), tmp_path / "model.npz")
    found = dcjax.load(tmp_path / "model.npz")
    assert "logarithm, being spread over decades: Re\n" in dcjax.summary(found, ["Re", "b"])
    for one in (found, dcjax.refit(found, xs, data[1])):
        error, inside = toys.judged(dcjax.predict(one, query))
        assert error < 2 * toys.judged(dcjax.predict(dcjax.fit(*data), toys.QUERY))[0]
        assert inside > 0.9
        assert toys.width(dcjax.predict(one, query)) < 3


def test_slopes_are_in_the_users_units(data):
    model, x = dcjax.fit([spread(x) for x in data[0]], data[1]), np.array([[0.4, 2.0]])
    slope = jax.grad(lambda x: dcjax.predict_mean(model, x).sum())(spread(x))[0, 0]
    nearby = x + [[1e-6, 0]]
    expected = (toys.field(nearby).sum() - toys.field(x).sum()) / (spread(nearby) - spread(x))[0, 0]
    assert slope == pytest.approx(expected, rel=0.02)


def test_a_run_at_zero_beside_a_geometric_sequence(precision):
    x, query = np.r_[0, np.geomspace(1e-6, 1, 23)], np.geomspace(1e-6, 1, 16)
    model = dcjax.fit([x], [x / (x + 1e-3)])
    np.testing.assert_allclose(dcjax.predict_mean(model, query), query / (query + 1e-3), atol=0.01)


def test_a_query_at_zero_or_below_is_far_outside(data):
    model = dcjax.fit([spread(x) for x in data[0]], data[1])
    with pytest.warns(UserWarning, match="far outside.*input 0"):
        assert np.isfinite(dcjax.predict(model, [[-1.0, 2], [0, 2]]).var).all()


def test_distinct_runs_are_never_merged():
    x = np.r_[np.linspace(0.1, 1, 20), 1e-9, 2e-9, 4e-9, 8e-9]
    assert dcjax.fit([x], [np.log(x)]).levels[0].diagnostics.runs == 24


@pytest.mark.parametrize("runs", [5, 12, 50, 400])
def test_the_logarithm_is_chosen_by_the_spread_and_not_by_the_range(runs):
    unit = np.random.default_rng(runs).random((runs, 1000))
    assert np.mean(knees(unit) > 0) < 0.02
    assert not knees(np.linspace([1e-9], 1, runs)).any()
    assert knees(np.geomspace([1e-2], 1, runs)).all()
    assert np.mean(knees(10 ** (6 * unit)) > 0) > (0.95 if runs > 5 else 0.6)
