"""Pictures draw the values that they are given, and progress bars know when to stay silent."""

import io
import sys

import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.tri import Triangulation

import dcjax
from dcjax import plot
from dcjax._runtime import reporting
from tests import toys

RNG = np.random.default_rng(0)
MESH = Triangulation(*RNG.uniform(size=(2, 12)))


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def drawn(ax):
    return ax.lines[0].get_ydata() if ax.lines else (ax.images or ax.collections)[0].get_array()


@pytest.mark.parametrize(("shape", "mesh"), [((12,), None), ((3, 4), None), ((2, 3, 4), None), ((12,), MESH)])
def test_a_comparison_draws_truth_prediction_error_and_bar(shape, mesh):
    truth, mean, var = RNG.uniform(size=(3, *shape))
    given = pyplot.subplots(2, 2)[1]
    axes = plot.comparison(truth, mean, var, given, mesh=mesh)
    assert list(axes) == list(given.ravel())
    for ax, expected in zip(axes, (truth, mean, mean - truth, 1.96 * var**0.5), strict=True):
        np.testing.assert_allclose(drawn(ax), expected[-1] if len(shape) == 3 else expected, rtol=1e-4)


def test_slices_share_a_colour_scale():
    values = RNG.normal(size=(5, 3, 4))
    first, last = plot.slices(values, [0, 4])
    np.testing.assert_array_equal(drawn(last), values[4])
    assert first.images[0].get_clim() == last.images[0].get_clim()
    with pytest.raises(ValueError, match="indices"):
        plot.slices(values, [5])


@pytest.mark.slow
def test_pictures_of_a_model(model):
    first, second = (drawn(ax) for ax in plot.bases(model, level=1, count=2))
    assert abs(np.vdot(first, second)) < 1e-6 * np.vdot(first, first)
    parts = [drawn(ax) for ax in plot.variance_by_level(model, toys.QUERY[:3])]
    np.testing.assert_allclose(sum(parts), dcjax.predict(model, toys.QUERY[:3]).var.mean(0), rtol=1e-4)
    indices = dcjax.sobol_indices(model, toys.LOW, toys.HIGH)
    np.testing.assert_array_equal(drawn(plot.sensitivity(indices, ["a", "b"])[1]), indices.total[1])


def test_honest_error_bars_follow_the_diagonal():
    truth = RNG.normal(0, 2, (3, 4000))
    claimed, real = plot.coverage(truth, 0 * truth, np.full_like(truth, 4)).lines[0].get_data()
    np.testing.assert_allclose(real, claimed, atol=0.02)
    ax = plot.leave_one_out(dcjax.Validation(0 * truth, np.full_like(truth, 4), truth, 2.0, 0.95))
    np.testing.assert_allclose([line.get_ydata() for line in ax.lines], 2, rtol=0.05)


@pytest.mark.parametrize("terminal", [True, False])
def test_a_bar_shows_on_a_terminal_only(data, monkeypatch, terminal):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(reporting, "QUIET_SECONDS", 0)
    dcjax.fit(*data)
    assert "level 1" in stream.getvalue() if terminal else stream.getvalue() == ""
