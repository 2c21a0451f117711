"""More data does not make the answer worse: a poor cheap level, a second one, a gap, or more runs."""

import warnings

import numpy as np
import pytest

import dcjax
from tests import toys

X, S = np.random.default_rng(5).uniform([0.05, 1.1], [0.95, 2.9], (48, 2)), np.linspace(0, 1, 120)


def error(xs, ys, truth, widest=4):
    """Over the truth's spread. The bars must hold, without being huge."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Some runs have gaps")
        found = dcjax.predict(dcjax.fit(xs, ys), X)
    relative, covered = toys.judged(found, truth)
    assert covered > 0.88
    assert toys.width(found, truth) < widest
    return relative


@pytest.mark.parametrize("seed", range(2))
def test_a_linked_level_that_is_harder_to_emulate_than_the_fine_one(seed):
    """It explains the fine runs well where it is known, but its own ripple is not resolved."""
    xs = dcjax.nested_design(toys.LOW, toys.HIGH, [24, 20], seed)
    ripple = 0.1 * np.sin(60 * xs[0][:, :1, None] + 45 * xs[0][:, 1:, None] + np.arange(6))
    ys, truth = [toys.field(xs[0]) + ripple, toys.field(xs[1])], toys.field(X)
    assert error(xs, ys, truth) < 1.15 * error(xs[1:], ys[1:], truth)


POOR = {
    "noisy": lambda x: toys.front(x, S, width=0.04) + np.random.default_rng(1).normal(0, 0.12, (len(x), len(S))),
    "coarse": lambda x: toys.front(x, np.linspace(0, 1, 12)),
    "unrelated": lambda x: np.cos(4 * S * x[:, 1:] + x[:, :1]),
}


@pytest.mark.slow
@pytest.mark.parametrize("cheap", POOR.values(), ids=POOR)
def test_a_poor_cheap_level_under_a_moving_front(cheap):
    xs = dcjax.nested_design(toys.LOW, toys.HIGH, [24, 12])
    ys, truth = [cheap(xs[0]), toys.front(xs[1], S)], toys.front(X, S)
    assert error(xs, ys, truth) < 1.3 * error(xs[1:], ys[1:], truth)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("cheap", "seed"), [(POOR["noisy"], 1), (lambda x: np.cos(2 * np.pi * (S + x[:, :1])), 4)], ids=["noisy", "wave"]
)
def test_a_cheap_level_does_not_decide_whether_the_fine_axis_is_a_ring(cheap, seed):
    xs = dcjax.nested_design(toys.LOW, toys.HIGH, [24, 12], seed)
    ys, truth = [cheap(xs[0]), toys.front(xs[1], S)], toys.front(X, S)
    assert error(xs, ys, truth, widest=5) < 1.15 * error(xs[1:], ys[1:], truth, widest=5)


@pytest.mark.slow
def test_runs_with_gaps_are_aligned():
    xs, ys = toys.front_runs(24, 8)
    gappy = [np.where(np.random.default_rng(0).random(y.shape) < 0.01, np.nan, y) for y in ys]
    gappy[0][3, 30:] = gappy[1][0, 100:] = np.nan
    assert error(xs, gappy, toys.front(X, S)) < 0.03


@pytest.mark.slow
def test_many_runs_keep_the_alignment_that_few_find():
    few, many = (error(*toys.front_runs(*counts), toys.front(X, S)) for counts in ((24, 8), (256, 64)))
    assert many < few


@pytest.mark.slow
def test_the_summary_of_an_aligned_model_speaks_of_the_aligned_fields_and_loses_no_cells():
    text = dcjax.summary(dcjax.fit(*toys.front_runs(24, 8)))
    assert "The other columns describe the aligned fields" in text
    assert "lost" not in text
    assert "quantities" not in text


def test_the_order_of_two_cheap_sources_does_not_matter():
    xs = dcjax.nested_design(toys.LOW, toys.HIGH, [24, 24, 3])
    good, poor, fine = toys.field(xs[0], 0.1), toys.lagging(xs[0]), toys.field(xs[2])
    first, second = (dcjax.fit(xs, [*pair, fine]) for pair in ((good, poor), (poor, good)))
    np.testing.assert_allclose(first.levels[2].rho, second.levels[2].rho[::-1], atol=0.05)
    assert toys.error(first) == pytest.approx(toys.error(second), rel=0.3)


@pytest.mark.parametrize("step", [3e-3, 1e-3])
def test_runs_a_short_step_apart_count(step):
    (centres,), stencil = toys.runs(6)[0], np.indices((3, 3)).reshape(2, -1).T - 1
    x = (centres[:, None] + step * stencil).reshape(-1, 2)
    model = dcjax.fit([x], [toys.field(x)])
    assert model.levels[0].diagnostics.runs == 54
    assert toys.error(model) < toys.error(dcjax.fit([centres], [toys.field(centres)])) / 5


def overtopping(x, crest):
    """The last cells stay dry until the wave is above the crest."""
    return np.where(S[::10] < 0.7, x[:, 1:] * np.cos(3 * S[::10]), 4 * np.maximum(x[:, :1] - crest, 0))


def test_a_cell_that_only_cheap_runs_have_wetted_keeps_an_error_bar():
    (x,) = toys.runs(24)[0]
    dry = x[x[:, 0] < 0.8][:8]
    mean, var = dcjax.predict(dcjax.fit([x, dry], [overtopping(x, 0.55), overtopping(dry, 0.8)]), [1.0, 2.0])
    assert mean[-1] == 0
    assert 0.8 / 2 < var[-1] ** 0.5 < 2


def test_a_cell_that_is_wet_only_in_its_gaps_keeps_an_error_bar():
    (x,) = toys.runs(24)[0]
    y = np.where((overtopping(x, 0.8) > 0) & (S[::10] > 0.7), np.nan, overtopping(x, 0.8))
    with pytest.warns(UserWarning, match="gaps"):
        mean, var = dcjax.predict(dcjax.fit([x], [y]), [0.9, 2.0])
    assert mean[-1] == 0
    assert 0.4 / 4 < var[-1] ** 0.5 < 2
