"""Stochastic simulators, whose repeated runs differ."""

import jax
import numpy as np
import pytest

import dcjax
from tests import toys

COUNTS = np.tile([25, 1, 2], 8)
DISTINCT = toys.runs(24)[0][0]
X = np.repeat(DISTINCT, COUNTS, axis=0)


def run(x, seed, common=0.2, own=0.1):
    """Noise that all cells share, and noise of each cell's own."""
    rng = np.random.default_rng(seed)
    return toys.field(x) + common * rng.normal(size=(len(x), 1, 1)) + own * rng.normal(size=(len(x), *toys.SHAPE))


@pytest.fixture(scope="module")
def noisy():
    return dcjax.fit([X], [run(X, 0)])


def added_by_noise(model, x=toys.QUERY):
    return np.asarray(dcjax.predict(model, x, noise=True).var - dcjax.predict(model, x).var)


def test_a_mean_of_many_repeats_counts_for_more(noisy):
    def error(seed, without):
        return toys.error(dcjax.fit([X], [run(X, seed)], dcjax.Config(without=without)))

    assert np.mean([error(seed, []) / error(seed, ["repeats"]) for seed in range(6)]) < 0.75
    assert toys.judged(dcjax.predict(noisy, toys.QUERY))[1] > 0.88
    assert toys.width(dcjax.predict(noisy, toys.QUERY)) < 3
    assert dcjax.predict(noisy, toys.QUERY).var.mean() < 0.05 / 2
    assert "noise=True" in dcjax.summary(noisy)


def test_a_new_run_has_the_variance_of_the_simulator(noisy):
    np.testing.assert_allclose(added_by_noise(noisy).mean(0), 0.2**2 + 0.1**2, rtol=0.25)
    x = np.repeat(toys.QUERY, 8, axis=0)
    assert 0.92 < dcjax.metrics.coverage(*dcjax.predict(noisy, x, noise=True), run(x, 1)) < 0.995
    assert toys.width(dcjax.predict(noisy, x, noise=True), run(x, 1)) < 3


def test_shared_noise_survives_a_mean_over_the_field_and_the_rest_averages_out(noisy):
    mean = dcjax.functional(noisy, np.full(toys.SHAPE, 1 / 30))
    assert added_by_noise(mean).mean() == pytest.approx(0.2**2 + 0.1**2 / 30, rel=0.2)
    np.testing.assert_allclose(added_by_noise(dcjax.probe(noisy, [7]))[:, 0], added_by_noise(noisy)[:, 1, 1])


def test_the_scatter_follows_the_inputs():
    size = 0.05 * np.exp(2 * X[:, 0, None, None])
    model = dcjax.fit([X], [run(X, 2, size, size)])
    x = np.array([[0.1, 2.0], [0.9, 2.0]])
    np.testing.assert_allclose(added_by_noise(model, x).mean((1, 2)), 2 * 0.05**2 * np.exp(4 * x[:, 0]), rtol=0.35)


@pytest.mark.slow
def test_the_scatter_survives_a_file_and_a_traced_refit(noisy, tmp_path):
    dcjax.save(noisy, tmp_path / "noisy.npz")
    loaded = dcjax.load(tmp_path / "noisy.npz")
    np.testing.assert_array_equal(added_by_noise(loaded), added_by_noise(noisy))
    doubled = jax.jit(lambda y: dcjax.refit(loaded, [X], [2 * y]))(run(X, 0))
    np.testing.assert_allclose(added_by_noise(doubled), 4 * added_by_noise(noisy), rtol=1e-6)


def test_without_repeats_noise_changes_nothing(model):
    assert not added_by_noise(model).any()
