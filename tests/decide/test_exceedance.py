"""Failure probabilities, beside closed forms and brute force."""

import jax
import numpy as np
import pytest
from scipy import stats

import dcjax
from dcjax import plot
from dcjax._decide import exceedance
from dcjax._decide.rare import rare_samples
from tests import toys

NORMALS = {"b": stats.norm(), "a": stats.norm()}
BELLS = [stats.beta(4, 4), stats.beta(4, 4, 1, 2)]
REGIONS = {
    "a plane": (2, lambda u: u[:, 0] - 4.75, stats.norm.sf(4.75)),
    "a plane among 40 inputs": (40, lambda u: u.sum(1) / 40**0.5 - 4.75, stats.norm.sf(4.75)),
    "two sides": (10, lambda u: abs(u[:, 0]) - 4.5, 2 * stats.norm.sf(4.5)),
    "six corners": (3, lambda u: abs(u).max(1) - 4.5, 1 - (1 - 2 * stats.norm.sf(4.5)) ** 3),
    "a shell": (4, lambda u: (u**2).sum(1) - 30, stats.chi2(4).sf(30)),
    "an island": (2, lambda u: 1e-5 - ((u - 1) ** 2).sum(1), stats.ncx2(2, 2).cdf(1e-5)),
    # The slope leads to a region that is 300 times less likely than the cliff.
    "a cliff": (3, lambda u: np.maximum(u[:, 0] - 5.2, 30 * (u[:, 1] - 4)), stats.norm.sf(4) + stats.norm.sf(5.2)),
}


def total(field, x):
    return field[2]


def peak(field, x):
    return field.max()


@pytest.mark.parametrize("name", REGIONS)
def test_the_samples_measure_every_region(name):
    inputs, margin, truth = REGIONS[name]
    for seed in range(3):
        found, _ = rare_samples(lambda u: (margin(u), np.zeros(len(u))), inputs, 8192, np.random.default_rng(seed))
        assert found.weights @ (found.mean > 0) == pytest.approx(truth, rel=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("truth", [1 - 1e-5, 0.3, 1e-3, 1e-6])
def test_the_interval_of_an_exact_model_is_the_samplings(plane, truth):
    found = dcjax.exceedance(plane, total, 2**0.5 * stats.norm.isf(truth), distributions=NORMALS)
    rarer, width = min(truth, 1 - truth), found.high - found.low
    assert abs(found.probability - truth) < width < 0.35 * rarer
    assert found.low < found.probability < found.high
    assert found.outside < 0.2


def test_the_tail_is_that_of_every_limit_on_the_way(plane):
    found = dcjax.exceedance(plane, total, 6.0, distributions=NORMALS)
    limits, low, middle, high = found.tail
    truth = stats.norm.sf(limits / 2**0.5)
    np.testing.assert_allclose(middle[limits <= 6], truth[limits <= 6], rtol=0.25)
    assert np.mean((low <= truth) & (truth <= high)) > 0.8
    np.testing.assert_array_equal(plot.tail(found).lines[0].get_xydata(), np.c_[limits, middle])


def test_failure_beyond_the_runs_is_reported_and_visited(plane):
    with pytest.warns(UserWarning, match="lies outside the design, mostly along 'b'"):
        found = dcjax.exceedance(plane, total, 7.0, distributions={"a": 0.0, "b": stats.norm(0, 2)})
    assert found.outside > 0.99
    np.testing.assert_allclose(found.next_runs, np.tile([0, 7], (8, 1)), atol=0.3)


def test_a_limit_that_cannot_be_passed_gets_a_bound(plane):
    with pytest.warns(UserWarning, match="No failure was found"):
        found = dcjax.exceedance(plane, total, 3.0, [0, 0], [1, 1])
    assert found.probability == found.low == 0 < found.high < 1e-8


@pytest.mark.parametrize("limit", [np.nan, [1.0, 2.0]])
def test_a_limit_is_one_number(plane, limit):
    with pytest.raises(ValueError, match="limit is .* one finite number"):
        dcjax.exceedance(plane, total, limit, distributions=NORMALS)


@pytest.mark.slow
def test_the_interval_is_that_of_whole_function_draws_and_a_shared_error(monkeypatch):
    model = dcjax.fit(*toys.runs(10, 4))
    x, keys = dcjax.nested_design(distributions=BELLS, runs=[256])[0], jax.random.split(jax.random.key(0), 200)
    peaks = np.array([dcjax.sample_function(model, key)(x).max((1, 2)) for key in keys])
    limit = np.quantile(peaks, 0.85)
    expected = np.quantile(np.mean(peaks > limit, axis=1), [0.025, 0.5, 0.975])
    wider = dcjax.exceedance(model, peak, limit, distributions=BELLS)
    monkeypatch.setattr(exceedance, "SHARED_ERROR", 0)
    found = dcjax.exceedance(model, peak, limit, distributions=BELLS)
    assert np.ptp(expected) > 0.05
    np.testing.assert_allclose([found.low, found.probability, found.high], expected, atol=0.25 * np.ptp(expected))
    assert 1.1 < (wider.high - wider.low) / (found.high - found.low) < 3


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*outside the design")
def test_the_next_runs_narrow_the_interval_more_than_a_longer_design():
    peaks = toys.field(dcjax.nested_design(distributions=BELLS, runs=[2**18])[0]).max((1, 2))
    limit, gains, held = np.quantile(peaks, 1 - 2e-3), [], []
    for seed in range(3):
        xs, ys = toys.runs(12, 4, seed=seed)
        first = dcjax.exceedance(dcjax.fit(xs, ys), peak, limit, distributions=BELLS)
        widths = []
        for more in (first.next_runs[:3], toys.runs(15, 4, seed=seed)[0][0][12:]):
            grown = [np.r_[x, more] for x in xs]
            model = dcjax.fit(grown, [toys.field(grown[0], 0.5), toys.field(grown[1])])
            found = dcjax.exceedance(model, peak, limit, distributions=BELLS)
            widths.append(found.high - found.low)
            held.append(found.low <= 2e-3 <= found.high)
        gains.append(widths[0] / widths[1])
    assert np.median(gains) < 0.5
    assert sum(held) >= 5
