"""Inputs with distributions of their own, and a simulator that differs from the real system."""

import jax
import numpy as np
import pandas as pd
import pytest
from SALib.analyze import sobol as analyze
from SALib.sample import sobol as saltelli
from scipy import stats

import dcjax
from tests import toys

INPUTS = {"load": stats.norm(1, 0.3), "modulus": stats.lognorm(0.4, scale=np.exp(0.2)), "share": stats.beta(2, 5)}


def response(x):
    load, modulus, share = np.asarray(x).T
    return np.stack([load / modulus + share, np.sin(2 * load) * share, load + modulus * share**2], axis=1)


@pytest.fixture(scope="module")
def named():
    xs = [pd.DataFrame(x, columns=list(INPUTS)) for x in dcjax.nested_design(distributions=INPUTS, runs=[128, 24])]
    return dcjax.fit(xs, [0.8 * response(xs[0]) + 0.1 * xs[0].values, response(xs[1])])


@pytest.mark.slow
def test_indices_match_salib_on_the_simulator_itself(named):
    def saltelli_inputs():
        # SALib has no beta distribution, so that input is uniform there and transformed here.
        x = saltelli.sample(problem, 2**14, calc_second_order=False, seed=1)
        return np.c_[x[:, :2], INPUTS["share"].ppf(x[:, 2])]

    bounds = [[1, 0.3], [0.2, 0.4], [0, 1]]
    problem = {"num_vars": 3, "names": list(INPUTS), "bounds": bounds, "dists": ["norm", "lognorm", "unif"]}
    outputs = response(saltelli_inputs()).T
    theirs = [analyze.analyze(problem, y, calc_second_order=False, num_resamples=2, seed=1) for y in outputs]
    ours = dcjax.sobol_indices(named, distributions=dict(reversed(INPUTS.items())))
    assert ours.names == tuple(INPUTS)
    np.testing.assert_allclose(ours.first.T, [one["S1"] for one in theirs], atol=0.02)
    np.testing.assert_allclose(ours.total.T, [one["ST"] for one in theirs], atol=0.02)
    np.testing.assert_array_equal(dcjax.sobol_indices(named, distributions=list(INPUTS.values())).total, ours.total)


def test_a_number_fixes_an_input(named):
    found = dcjax.sobol_indices(named, distributions=INPUTS | {"modulus": 1.0, "load": stats.Normal(mu=1, sigma=0.3)})
    load, share = 0.3**2, INPUTS["share"].var()
    np.testing.assert_allclose(found.total[:, 0], np.array([load, 0, share]) / (load + share), atol=0.01)


def test_a_design_is_nested_and_follows_its_distributions():
    coarse, fine = dcjax.nested_design(distributions=INPUTS, runs=[256, 16], seed=3)
    np.testing.assert_array_equal(fine, coarse[:16])
    for column, distribution in zip(coarse.T, INPUTS.values(), strict=True):
        assert stats.kstest(column, distribution.cdf).statistic <= 1 / 256
    by_bounds = dcjax.nested_design({"a": 0, "b": 1}, {"b": 3, "a": 1}, [8])
    np.testing.assert_allclose(
        by_bounds, dcjax.nested_design(distributions=[stats.uniform(), stats.uniform(1, 2)], runs=[8])
    )


def test_a_distribution_beyond_the_design_gets_a_warning(named):
    with pytest.warns(UserWarning, match="far outside the design.*input 'load'"):
        dcjax.sobol_indices(named, distributions=INPUTS | {"load": stats.norm(1, 3)})


BAD = {
    "Pass either": {},
    "both low and high": {"low": [0] * 3, "high": [1] * 3, "distributions": INPUTS},
    "as distributions=": {"low": list(INPUTS.values()), "high": [1] * 3},
    "each of the 3 inputs": {"distributions": [stats.norm()]},
    r"lacks \['share'\]": {"distributions": {"load": 1, "modulus": stats.norm()}},
    "norm_gen for input 'load'": {"distributions": INPUTS | {"load": stats.norm}},
    "tuple for input 'load'": {"distributions": INPUTS | {"load": (0, 1)}},
    "several at once": {"distributions": INPUTS | {"load": stats.norm([0, 1])}},
    "'share' has quantiles that are not finite": {"distributions": INPUTS | {"share": stats.norm(0, -1)}},
    "every input fixed": {"distributions": [1, 1, 0.3]},
}


@pytest.mark.parametrize(("words", "arguments"), BAD.items(), ids=BAD)
def test_bad_distributions_are_named(named, words, arguments):
    with pytest.raises((ValueError, TypeError), match=words):
        dcjax.sobol_indices(named, **arguments)


SENSORS = [3, 11, 17, 29]
DISCREPANCY = 0.04 * np.exp(-(np.subtract.outer(SENSORS, SENSORS) ** 2) / 400)


@pytest.mark.parametrize("missing", [False, True])
def test_a_discrepancy_adds_to_the_dense_covariance(rough, missing):
    x, cells, noise = toys.QUERY[0], np.eye(30)[SENSORS], np.array([0.01, 0.02, 0.03, 0.04])
    # The emulator's covariance, by polarisation.
    sums = np.asarray(dcjax.predict(dcjax.functional(rough, (cells[:, None] + cells).reshape(-1, 5, 6)), x).var)
    sums, mean = sums.reshape(4, 4), np.ravel(dcjax.predict(rough, x).mean)[SENSORS]
    covariance = (sums - np.diag(sums) / 4 - np.diag(sums)[:, None] / 4) / 2 + np.diag(noise**2)
    readings, seen = mean + [0.2, 0.3, -0.1, 0.1], np.array([True, not missing, True, True])

    def theirs(scale):
        whole = (covariance + scale * DISCREPANCY)[seen][:, seen]
        return stats.multivariate_normal(mean[seen], whole).logpdf(readings[seen])

    def ours(scale):
        return dcjax.log_likelihood(
            rough, x, np.where(seen, readings, np.nan), noise, SENSORS, discrepancy=scale * DISCREPANCY
        )

    assert ours(1.0) == pytest.approx(theirs(1.0), rel=1e-6)
    assert jax.grad(ours)(1.0) == pytest.approx((theirs(1.0001) - theirs(0.9999)) / 0.0002, rel=1e-4)


@pytest.mark.slow
def test_a_singular_discrepancy_far_above_the_noise_stays_finite(rough, precision):
    value = dcjax.log_likelihood(rough, toys.QUERY[0], np.ones(4), 1e-9, SENSORS, discrepancy=np.full((4, 4), 1e6))
    assert np.isfinite(value)


@pytest.mark.parametrize(
    ("words", "matrix"),
    [
        (r"\(4, 4\)", np.eye(3)),
        ("NaN", DISCREPANCY * np.nan),
        ("not symmetric", np.triu(DISCREPANCY)),
        ("semi-definite", 1e-12 * (np.ones((4, 4)) - np.eye(4) / 2)),
    ],
)
def test_a_discrepancy_must_be_a_covariance(rough, words, matrix):
    with pytest.raises(ValueError, match=f"discrepancy.*{words}"):
        dcjax.log_likelihood(rough, toys.QUERY[0], np.ones(4), 0.1, SENSORS, discrepancy=matrix)
