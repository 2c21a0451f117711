"""The field at mesh size zero."""

import jax
import numpy as np
import pytest
from scipy.linalg import solve_banded

import dcjax
from dcjax._plan.convergence import study
from tests import toys

XS = dcjax.nested_design(toys.LOW, toys.HIGH, [24, 16, 12])
S, SIZES = np.linspace(0, 1, 21), [0.2, 0.08, 0.05]


def exact(x, s=S):
    return toys.at_points(x, s, 0.5)


def solved(x, size, order=1.5):
    a, b = np.hsplit(x, 2)
    return exact(x) + size**order * (1 + a) * np.cos(b * S) + size ** (order + 1) * np.sin(5 * S + a)


@pytest.fixture(scope="module")
def levels():
    return dcjax.fit(XS, list(map(solved, XS, SIZES)))


@pytest.fixture(scope="module")
def limit(levels):
    return dcjax.extrapolate(levels, SIZES)


@pytest.mark.parametrize("order", [1, 1.5, 4])
def test_a_pure_power_gives_its_order_and_its_limit_at_uneven_ratios(order):
    pattern = np.random.default_rng(0).normal(size=(5, 9))
    fields = [3 + size**order * pattern for size in SIZES]
    found = study(fields, SIZES, None)
    assert found.order == pytest.approx(order)
    np.testing.assert_allclose(fields[2] + found.factor * (fields[2] - fields[1]), 3)


@pytest.mark.slow
def test_the_limit_is_near_the_exact_field_and_its_bars_hold_it(levels, limit):
    truth, found = exact(toys.QUERY), dcjax.predict(limit, toys.QUERY)
    assert toys.judged(dcjax.predict(levels, toys.QUERY), truth)[1] < 0.6
    assert toys.error(limit, truth) < 0.25 * toys.error(levels, truth)
    assert toys.judged(found, truth)[1] > 0.95 and toys.width(found, truth) < 6
    assert "with the estimated order 1.5" in dcjax.summary(limit)
    np.testing.assert_allclose(*(dcjax.predict(one, toys.QUERY, level=1) for one in (levels, limit)))


def test_two_levels_take_the_order_from_the_user(levels):
    given = dcjax.extrapolate(levels, [None, *SIZES[1:]], order=1.5)
    coarse, fine = (dcjax.predict_mean(levels, toys.QUERY, level=f) for f in (1, 2))
    np.testing.assert_allclose(dcjax.predict_mean(given, toys.QUERY), fine + (fine - coarse) / (1.6**1.5 - 1))


@pytest.mark.slow
def test_draws_sums_and_files_agree_with_predict(limit, tmp_path):
    x, weights = toys.QUERY[0], np.linspace(1, 2, len(S))
    found, draws = dcjax.predict(limit, x), dcjax.sample(limit, x, jax.random.key(0), 2000)
    np.testing.assert_allclose(draws.mean(0), found.mean, atol=0.15 * found.std.max())
    np.testing.assert_allclose(draws.std(0), found.std, 0.15)
    total = dcjax.predict(dcjax.functional(limit, weights), x)
    assert total.mean == pytest.approx(float(found.mean @ weights)) and 0.9 < total.std / (draws @ weights).std() < 2
    np.testing.assert_allclose(dcjax.predict(dcjax.probe(limit, [3, 7]), x), np.array(found)[:, [3, 7]])
    dcjax.save(limit, tmp_path / "limit.npz")
    np.testing.assert_array_equal(dcjax.predict(dcjax.load(tmp_path / "limit.npz"), x), found)


@pytest.mark.slow
def test_every_other_call_takes_it(limit):
    x, ys = toys.QUERY[0], list(map(solved, XS, SIZES))
    expected = dcjax.predict_mean(limit, toys.QUERY)
    for refit in (dcjax.refit, lambda model, xs, ys: jax.jit(lambda ys: dcjax.refit(model, xs, ys))(ys)):
        np.testing.assert_allclose(dcjax.predict_mean(refit(limit, XS, ys), toys.QUERY), expected, atol=2e-3)
    slopes = jax.jacfwd(lambda x: dcjax.predict_mean(limit, x))(x)
    np.testing.assert_allclose(slopes.T, (exact(x + 1e-6 * np.eye(2)) - exact(x[None])) / 1e-6, atol=0.02)
    near = x + 0.002 * np.array([[0, 0], [1, 0], [-1, 0], [0, 5], [0, -5]])
    assert dcjax.log_likelihood(limit, near, exact(x[None])[0], 1e-4).argmax() == 0
    np.testing.assert_allclose(dcjax.propagate(limit, toys.QUERY).mean, exact(toys.QUERY).mean(0), atol=3e-3)
    assert dcjax.sobol_indices(limit, toys.LOW, toys.HIGH, samples=256).overall_total.min() > 0.05
    np.testing.assert_allclose(dcjax.variance_by_level(limit, x).sum(0), dcjax.predict(limit, x).var)
    assert dcjax.suggest(limit, toys.QUERY, [1, 2, 4]).gain > 0
    with jax.enable_x64(False):
        np.testing.assert_allclose(dcjax.predict_mean(limit, toys.QUERY), expected, atol=0.04)


@pytest.mark.slow
def test_central_differences_on_meshes_of_their_own():
    def solve(x, cells):
        """−u″ + k²u = 1, with zero at both ends."""
        bands = cells**2 * np.array([[-1.0], [2], [-1]]) + [[0], [(3 + x[0] + x[1]) ** 2], [0]]
        return np.pad(solve_banded((1, 1), np.tile(bands, cells - 1), np.ones(cells - 1)), 1)

    counts = [6, 12, 24]
    ys = [np.array([solve(x, cells) for x in own]) for own, cells in zip(XS, counts, strict=True)]
    model = dcjax.fit(XS, ys, coords=[np.linspace(0, 1, cells + 1) for cells in counts])
    limit, k = dcjax.extrapolate(model, 1 / np.array(counts)), 3 + toys.QUERY.sum(1, keepdims=True)
    truth = (1 - np.cosh(k * (np.linspace(0, 1, 25) - 0.5)) / np.cosh(k / 2)) / k**2
    found = dcjax.predict(limit, toys.QUERY)
    assert toys.error(limit, truth) < 0.2 * toys.error(model, truth)
    assert toys.judged(found, truth, slice(1, -1))[1] > 0.9 and toys.width(found, truth) < 5
    assert found.std[:, [0, -1]].max() < 1e-12
    np.testing.assert_allclose(dcjax.predict_mean(limit, toys.QUERY, on=[0.5])[:, 0], truth[:, 12], 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("errors", [(0.02, -0.02, 0.01), (0.04, 0.035, 0.02)], ids=["oscillating", "diverging"])
def test_levels_that_do_not_converge_get_a_warning_and_wide_bars(errors):
    model = dcjax.fit(XS, [exact(x) + error * (1 + S) for x, error in zip(XS, errors, strict=True)])
    with pytest.warns(UserWarning, match="not converging"):
        found = dcjax.predict(dcjax.extrapolate(model, [4, 2, 1]), toys.QUERY)
    np.testing.assert_allclose(found.mean, dcjax.predict(model, toys.QUERY).mean)
    assert toys.judged(found, exact(toys.QUERY))[1] == 1 and toys.width(found, exact(toys.QUERY)) < 8


@pytest.mark.parametrize(
    ("sizes", "order", "words"),
    [
        (SIZES[1:], None, "one for each of the 3 levels"),
        ([16, 32, 64], None, "sizes that fall.*1 / n"),
        ([None, 2, 1], None, "three to estimate the order.*order=2"),
        (SIZES, 0, "order is 0"),
    ],
)
def test_bad_sizes_name_their_cause(levels, sizes, order, words):
    with pytest.raises(ValueError, match=words):
        dcjax.extrapolate(levels, sizes, order=order)
