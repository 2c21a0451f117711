"""Propagation, sensitivity, calibration and the choice of the next run."""

import jax
import numpy as np
import pytest
from SALib.analyze import sobol as analyze
from SALib.sample import sobol as saltelli
from scipy import stats

import dcjax
from tests import toys

KEY = jax.random.key(0)


def test_propagation_matches_predicting_every_sample(rough):
    x = np.random.default_rng(0).uniform(toys.LOW, toys.HIGH, (3000, 2))
    found, each = dcjax.propagate(rough, x, (0.1, 0.9)), dcjax.predict(rough, x)
    np.testing.assert_allclose(found.mean, each.mean.mean(0), atol=1e-9)
    np.testing.assert_allclose(found.input_var, each.mean.var(0), rtol=1e-6)
    np.testing.assert_allclose(found.emulator_var, each.var.mean(0), rtol=1e-6)
    np.testing.assert_allclose(found.var, found.input_var + found.emulator_var)
    for share, quantile in zip((0.1, 0.9), found.quantiles, strict=True):
        np.testing.assert_allclose(stats.norm.cdf(quantile, each.mean, each.std).mean(0), share, atol=0.02)


def test_many_samples_share_the_draws_and_keep_the_moments(rough):
    x = np.random.default_rng(0).uniform(toys.LOW, toys.HIGH, (3000, 2))
    few, many = (dcjax.propagate(rough, samples) for samples in (x, np.tile(x, (7, 1))))
    np.testing.assert_allclose(many.mean, few.mean, atol=2e-3)
    np.testing.assert_allclose(many.var, few.var, rtol=0.01)
    np.testing.assert_allclose(many.emulator_var, few.emulator_var, rtol=0.1)


def test_sobol_indices_match_ishigamis_closed_form():
    def ishigami(x, a, b):
        return np.sin(x[:, 0]) * (1 + b * x[:, 2] ** 4) + a * np.sin(x[:, 1]) ** 2

    low, high = [-np.pi] * 3, [np.pi] * 3
    xs = dcjax.nested_design(low, high, [256, 64])
    found = dcjax.sobol_indices(dcjax.fit(xs, [ishigami(xs[0], 5, 0.06), ishigami(xs[1], 7, 0.1)]), low, high)
    first, mixed = np.array([(1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0]), 0.01 * np.pi**8 * 8 / 225
    whole = first.sum() + mixed
    np.testing.assert_allclose(found.first, first / whole, atol=0.03)
    np.testing.assert_allclose(found.total, (first + [mixed, 0, mixed]) / whole, atol=0.03)
    assert (abs(found.total - (first + [mixed, 0, mixed]) / whole) < 4 * found.total_std).all()
    assert (found.total_std < 0.05).all()


@pytest.mark.slow
def test_sobol_maps_match_salib_on_the_simulator(model):
    problem = {"num_vars": 2, "names": ["a", "b"], "bounds": np.c_[toys.LOW, toys.HIGH]}
    fields = toys.field(saltelli.sample(problem, 2048, calc_second_order=False, seed=1)).reshape(-1, 30)
    theirs = [analyze.analyze(problem, y, calc_second_order=False, num_resamples=2, seed=1) for y in fields.T]
    ours = dcjax.sobol_indices(model, toys.LOW, toys.HIGH)
    for name, maps, overall in (("S1", ours.first, ours.overall_first), ("ST", ours.total, ours.overall_total)):
        expected = np.stack([cell[name] for cell in theirs], axis=1)
        np.testing.assert_allclose(maps, expected.reshape(2, *toys.SHAPE), atol=0.02)
        np.testing.assert_allclose(overall, np.average(expected, 1, fields.var(0)), atol=0.02)


@pytest.mark.parametrize("sensors", [[3, 11, 29], None])
def test_the_likelihood_is_the_dense_normal_density(paper, sensors):
    """The covariance comes from predicting the variance of sums of cells, by polarisation."""
    x, cells = toys.QUERY[0], np.eye(30)[sensors or slice(None)]
    sums = dcjax.functional(paper, (cells[:, None] + cells).reshape(-1, *toys.SHAPE))
    of_sums = np.asarray(dcjax.predict(sums, x).var).reshape(len(cells), -1)
    covariance = (of_sums - np.diag(of_sums) / 4 - np.diag(of_sums)[:, None] / 4) / 2
    readings = cells @ toys.field([x]).ravel() + np.random.default_rng(0).normal(0, 0.01, len(cells))
    density = stats.multivariate_normal(
        cells @ dcjax.predict(paper, x).mean.ravel(), covariance + 1e-4 * np.eye(len(cells))
    )
    found = dcjax.log_likelihood(paper, x, readings if sensors else readings.reshape(toys.SHAPE), 0.01, sensors)
    assert found == pytest.approx(density.logpdf(readings), abs=1e-4)


def test_a_missing_reading_is_skipped(paper):
    with_gap = dcjax.log_likelihood(paper, toys.QUERY[0], [0.5, np.nan, 0.1], 0.1, [3, 11, 29])
    assert with_gap == pytest.approx(float(dcjax.log_likelihood(paper, toys.QUERY[0], [0.5, 0.1], 0.1, [3, 29])))


@pytest.mark.slow
def test_credible_intervals_hold_the_truth_about_as_often_as_they_claim():
    xs, rng, sensors = dcjax.nested_design([0], [1], [9, 4]), np.random.default_rng(0), [3, 11, 20, 29]

    def simulate(x, bias=0.0):
        return toys.field(np.c_[x, 2 + np.sin(5 * x)], bias)

    model = dcjax.probe(dcjax.fit(xs, [simulate(xs[0], 0.5), simulate(xs[1])]), sensors)
    grid, truths = np.linspace(0, 1, 1000)[:, None], rng.uniform(size=(60, 1))
    readings = simulate(truths).reshape(60, -1)[:, sensors] + rng.normal(0, 0.01, (60, 4))
    ranks, moments = [], []
    for truth, reading in zip(truths, readings, strict=True):
        posterior = np.asarray(jax.nn.softmax(dcjax.log_likelihood(model, grid, reading, 0.01)))
        ranks.append(posterior[grid[:, 0] < truth].sum())
        moments.append((posterior @ grid, posterior @ (grid - posterior @ grid) ** 2))
    assert np.mean(abs(np.array(ranks) - 0.5) < 0.45) > 0.8
    assert 0.35 < np.mean(abs(np.array(ranks) - 0.5) < 0.25) < 0.8
    assert toys.width(np.swapaxes(moments, 0, 1), truths) < 3


@pytest.fixture(scope="module")
def candidates():
    return dcjax.nested_design(toys.LOW, toys.HIGH, [64], seed=5)[0]


@pytest.mark.slow
def test_a_suggestion_follows_the_costs(rough, candidates):
    assert dcjax.suggest(rough, candidates, [1, 1e6, 1e9]).level == 0
    assert dcjax.suggest(rough, candidates, [1, 1e-3, 1e-3]).level == 2


def test_a_suggestion_goes_into_the_gap_and_removes_the_variance_it_promised():
    x, candidates = np.r_[0:0.4:5j, 0.9:1:2j], np.linspace(0, 1, 41)
    model = dcjax.fit([x], [np.sin(9 * x)], dcjax.Config.paper())
    chosen = dcjax.suggest(model, candidates, [1.0])
    assert 0.55 < chosen.x[0] < 0.8
    more = np.r_[x, chosen.x]
    after = dcjax.refit(model, [more], [np.sin(9 * more)])
    before, after = (
        dcjax.predict(one, candidates).var.mean() / np.sin(9 * at).var() for one, at in ((model, x), (after, more))
    )
    assert chosen.gain == pytest.approx(float(1 - after / before), abs=0.01)


@pytest.mark.slow
def test_a_batch_spreads_out_and_repeats_no_run(model, data, candidates):
    chosen = dcjax.suggest(model, np.r_[data[0][1], candidates], [1, 2], batch=6)
    assert len(np.unique(np.c_[chosen.level, chosen.x], axis=0)) == 6
    assert not np.isin(chosen.x[:, 0], data[0][1][:, 0]).any()
    assert 0 < chosen.gain.sum() < 1


def test_the_design_is_nested_and_stratified():
    cheap, fine = dcjax.nested_design([0, 10], [1, 26], [64, 16])
    np.testing.assert_array_equal(cheap[:16], fine)
    assert sorted(fine[:, 1].astype(int)) == list(range(10, 26))


def test_metrics_by_hand():
    mean, truth = np.array([[1.0, 5.0], [3.0, 5.0]]), np.array([[0.0, np.nan], [0.0, np.nan]])
    assert dcjax.metrics.rmse(mean, truth) == pytest.approx(5**0.5)
    np.testing.assert_array_equal(dcjax.metrics.mae_field(mean, truth), [2, np.nan])
    assert dcjax.metrics.coverage(mean, np.ones((2, 2)), truth) == 0.5
