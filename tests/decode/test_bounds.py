"""Fields with limits, and fields that are smoother in a root."""

import jax
import numpy as np
import pytest
from scipy import stats

import dcjax
from tests import toys

X, KEY, NO_ROOT = toys.QUERY, jax.random.key(0), dcjax.Config(without=["root"])


def fraction(x, bias=0.0):
    return np.clip(0.5 + 0.6 * toys.field(x, bias), 0, 1)


def squared(x, bias=0.0):
    return (1.2 + toys.field(x, bias)).clip(0.01) ** 4


@pytest.fixture(scope="module")
def bounded():
    xs = toys.runs(24, 8)[0]
    return dcjax.fit(xs, [fraction(xs[0], 0.5), fraction(xs[1])], NO_ROOT, bounds=(0, 1))


@pytest.fixture(scope="module")
def unbounded():
    xs = toys.runs(24, 8)[0]
    return dcjax.fit(xs, [fraction(xs[0], 0.5), fraction(xs[1])], NO_ROOT)


@pytest.mark.slow
def test_everything_stays_within_the_bounds(bounded, unbounded):
    assert dcjax.predict_mean(unbounded, X).min() < 0
    spread = dcjax.propagate(bounded, X, [0, 1])
    results = [dcjax.predict(bounded, X).mean, dcjax.predict_mean(bounded, X), *dcjax.interval(bounded, X, 0.99)]
    results += [dcjax.sample(bounded, X, KEY, 8), dcjax.sample_function(bounded, KEY)(X), spread.mean, spread.quantiles]
    for values in results:
        assert 0 <= values.min() <= values.max() <= 1
    assert "within the bounds (0.0, 1.0)" in dcjax.summary(bounded)


def test_the_moments_and_intervals_are_those_of_a_censored_normal(bounded, unbounded):
    free, found = dcjax.predict(unbounded, X), dcjax.predict(bounded, X)
    normal = stats.norm(np.asarray(free.mean), np.asarray(free.std))
    values = normal.ppf((np.arange(4000)[:, None, None, None] + 0.5) / 4000).clip(0, 1)
    assert (abs(found.mean - values.mean(0)) < 0.04 * free.std).all()
    assert (abs(found.std - values.std(0)) < 0.04 * free.std).all()
    np.testing.assert_allclose(dcjax.interval(bounded, X, 0.8), np.clip(normal.interval(0.8), 0, 1), atol=1e-6)
    np.testing.assert_allclose(dcjax.interval(unbounded, X, 0.8), normal.interval(0.8), atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("limit", [None, 7])
def test_a_root_is_chosen_where_it_helps(limit, tmp_path):
    xs, solve = toys.runs(24, 12)[0], squared if limit is None else lambda *given: limit - squared(*given)
    ys = [solve(xs[0], 0.2), solve(xs[1])]
    model = dcjax.fit(xs, ys, bounds=(None, limit))
    (error, covered), (linear, _) = (
        toys.judged(dcjax.predict(one, X), solve(X)) for one in (model, dcjax.fit(xs, ys, NO_ROOT))
    )
    assert error < 0.8 * linear
    assert covered > 0.88
    assert toys.width(dcjax.predict(model, X), solve(X)) < 3
    assert "root of its" in dcjax.summary(model)
    assert 0.3 < model.levels[1].diagnostics.loo_rmse / toys.error(model, solve(X)) < 5
    dcjax.save(model, tmp_path / "model.npz")
    for same in (
        dcjax.load(tmp_path / "model.npz"),
        dcjax.refit(model, xs, ys),
        jax.jit(lambda ys: dcjax.refit(model, xs, ys))(ys),
    ):
        toys.assert_alike(dcjax.predict(same, X), dcjax.predict(model, X))


def test_no_root_is_taken_of_a_field_that_is_linear_in_its_inputs():
    xs, rng = toys.runs(24, 8)[0], np.random.default_rng(0)
    ys = [x[:, :1] * np.arange(1, 31) + rng.uniform(0, 0.5, (len(x), 30)) for x in xs]
    assert "root" not in dcjax.summary(dcjax.fit(xs, ys, bounds=(0, None)))


@pytest.mark.parametrize(
    ("bounds", "kind", "words"),
    [
        (0, TypeError, "two numbers"),
        ((0, "1"), TypeError, "two numbers"),
        ((np.zeros(3), None), TypeError, "whole field"),
        ((1, 0), ValueError, "lower limit first"),
        ((np.nan, 1), ValueError, "lower limit first"),
        ((0, None), ValueError, r"level 1, run \d+ reaches -"),
    ],
)
def test_bad_bounds_are_refused(data, bounds, kind, words):
    with pytest.raises(kind, match=words):
        dcjax.fit(*data, bounds=bounds)


def test_a_cheap_level_may_overshoot_and_a_new_fine_run_may_not(bounded):
    xs = toys.runs(24, 8)[0]
    with pytest.warns(UserWarning, match="level 0, run .* outside the bounds"):
        dcjax.refit(bounded, xs, [1.1 * fraction(xs[0], 0.5), fraction(xs[1])])
    with pytest.raises(ValueError, match="reaches 1.1"):
        dcjax.refit(bounded, xs, [fraction(xs[0], 0.5), 1.1 * fraction(xs[1])])


@pytest.mark.parametrize("coverage", [0, 1, 95, "most", [0.5]])
def test_a_bad_coverage_is_refused(model, coverage):
    with pytest.raises(ValueError, match="probability between 0 and 1"):
        dcjax.interval(model, X, coverage)
