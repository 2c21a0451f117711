"""Posteriors, beside closed forms and sums over a grid."""

import jax
import numpy as np
import pytest
from scipy import stats

import dcjax
from dcjax import plot
from dcjax._decide import chains
from tests import toys

NORMALS = [stats.norm(0.5, 1), stats.norm(-1, 2)]
SENSORS = np.array([[0, 0], [2, 3], [4, 5], [4, 1]])


@pytest.fixture(scope="module")
def bowl():
    """Its field is (a², b, a² + b²)."""
    (x,) = dcjax.nested_design([-2, -2], [2, 2], [24])
    return dcjax.fit([x], [np.c_[x[:, 0] ** 2, x[:, 1], (x**2).sum(1)]])


def test_a_linear_model_has_the_conjugate_posterior(plane):
    readings, matrix, prior = np.array([1.0, 0.2, 1.5]), np.array([[1, 0], [0, 1], [1, 1]]), np.diag([1, 1 / 4])
    covariance = np.linalg.inv(prior + matrix.T @ matrix / (0.3**2 + 0.16))
    mean = covariance @ (prior @ [0.5, -1] + matrix.T @ readings / (0.3**2 + 0.16))
    found = dcjax.calibrate(plane, readings, 0.3, discrepancy=0.16, distributions=NORMALS)
    assert found.draws.shape == (2048, 2)
    np.testing.assert_allclose(found.draws.mean(0), mean, atol=0.04)
    np.testing.assert_allclose(np.cov(found.draws.T), covariance, atol=0.015)
    np.testing.assert_array_equal(plot.pairs(found)[1, 0].lines[0].get_xydata(), found.draws)


def test_readings_that_no_input_explains_get_a_warning(plane):
    with pytest.warns(UserWarning, match="No input explains the readings"):
        found = dcjax.calibrate(plane, [1, 1, 3], 0.1, discrepancy=0.0, distributions={"a": stats.norm(), "b": 1.0})
    # The two readings of a disagree by 1, or by 7.07 of their deviations, and the prior adds 1.5².
    assert found.implausibility == pytest.approx(stats.norm.isf(stats.chi2(3).sf(52.24) / 2), abs=0.02)
    assert (found.draws[:, 1] == 1).all()


@pytest.mark.slow
def test_two_modes_have_the_weights_of_their_priors(bowl):
    prior = stats.norm(0.3, 0.7)
    found = dcjax.calibrate(bowl, [1.0, 0.5, 1.25], 0.01, distributions=[prior, stats.uniform(-2, 4)])
    assert np.mean(found.draws[:, 0] > 0) == pytest.approx(prior.pdf(1) / prior.pdf([-1, 1]).sum(), abs=0.04)
    assert abs(found.draws[:, 0]).std() == pytest.approx(0.01 / 2.4**0.5 / 3**0.5, rel=0.25)


@pytest.mark.slow
def test_a_ring_is_sampled_all_the_way_round(bowl):
    found = dcjax.calibrate(bowl, [1.0], 0.02, [2], low=[-2, -2], high=[2, 2])
    angles = np.arctan2(*found.draws.T)
    assert stats.kstest(angles, stats.uniform(-np.pi, 2 * np.pi).cdf).statistic < 0.08
    assert (found.draws**2).sum(1).std() == pytest.approx(0.02, rel=0.15)


@pytest.mark.slow
def test_chains_that_cannot_move_get_a_warning(bowl, monkeypatch):
    stuck = chains.Jumps(np.zeros(1), np.full((1, 2), 5.0), np.eye(2)[None] / 100, np.eye(2)[None] * 100)
    monkeypatch.setattr(chains, "_jumps", lambda modes: stuck)
    with pytest.warns(UserWarning, match="The chains have not mixed"):
        found = dcjax.calibrate(bowl, [1.0, 0.5, 1.25], 0.01, low=[-2, -2], high=[2, 2])
    assert found.r_hat > 2


@pytest.mark.slow
def test_the_posterior_of_a_rough_model_is_that_on_a_grid(rough):
    readings = toys.field(toys.QUERY[:1])[0][tuple(SENSORS[:2].T)]
    (grid,) = dcjax.nested_design(toys.LOW, toys.HIGH, [2**14])
    weights = np.asarray(jax.nn.softmax(dcjax.log_likelihood(rough, grid, readings, 0.03, SENSORS[:2])))
    found = dcjax.calibrate(rough, readings, 0.03, SENSORS[:2], low=toys.LOW, high=toys.HIGH)
    for column, drawn in zip(grid.T, found.draws.T, strict=True):
        shares = [weights @ (column < value) for value in np.quantile(drawn, [0.1, 0.3, 0.5, 0.7, 0.9])]
        np.testing.assert_allclose(shares, [0.1, 0.3, 0.5, 0.7, 0.9], atol=0.06)


@pytest.mark.slow
def test_the_truth_ranks_uniformly_among_the_draws(model):
    rng, ranks = np.random.default_rng(0), []
    for x in rng.uniform(toys.LOW, toys.HIGH, (40, 2)):
        image = toys.field(x[None])[0] + rng.normal(0, 0.2, toys.SHAPE)
        found = dcjax.calibrate(model, image, 0.2, low=toys.LOW, high=toys.HIGH, draws=1024)
        ranks.append(np.mean(found.draws < x, axis=0))
    assert stats.kstest(np.ravel(ranks), "uniform").pvalue > 0.01
    assert np.std(stats.norm.ppf(np.clip(ranks, 1e-3, 1 - 1e-3))) == pytest.approx(1, abs=0.2)
